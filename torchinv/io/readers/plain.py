"""Plain cubes in FITS, NumPy or HDF5 files, P-MILOS's among them, and arrays in memory."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np

from torchinv.data import InputError, check_choice
from torchinv.io import world
from torchinv.io.arrays import Stored, open_arrays
from torchinv.io.draft import Cube, Draft, read_part
from torchinv.io.fitsfile import number
from torchinv.io.options import LoadOptions
from torchinv.io.readers.axes import header_axes, inferred_axes, stated_axes
from torchinv.io.wavelengths import Wavelengths, given_wavelength

_WAVELENGTH = re.compile(r"(.*/)?(wave?s?|wavelengths?|wvl|wl|lambda|ll)", re.IGNORECASE)
_SPECTRA = re.compile(r"(.*/)?(stokes|data|primary)", re.IGNORECASE)
_TIME = re.compile(r"(.*/)?times?", re.IGNORECASE)
_SERIES = re.compile(r"(.*)_t\d{3,}\.fits(\.gz)?")


def series_name(path: Path) -> str | None:
    """What the files of a P-MILOS time series, NAME_tNNN.fits, have in common."""
    match = _SERIES.fullmatch(path.name)
    return match and match[1]


def read(files: list[Path], options: LoadOptions) -> list[Draft]:
    """One cube, or the files of a series as its scans."""
    name = re.sub(r"\W+", "_", series_name(files[0]) or files[0].name.split(".")[0]) or "window"
    with open_arrays(files[0]) as arrays:
        array = _choose(arrays, options)
        stored = _stored_wavelength(arrays, array)
        if len(files) == 1:
            draft = read_array(array, options, name, stored)
            times = [a for key, a in arrays.items() if _TIME.fullmatch(key) and len(a.shape) == 1]
            if draft.series and times:
                draft.time = np.array(times[0].read(draft.frames), np.float64)
            return [draft]
        axes = _axes(array, options, stored)
    draft = read_part(_series(files, array.shape, axes, options), options, name)
    _describe(draft, array, axes, stored)
    dates = []
    for path in files[draft.frames]:
        with open_arrays(path) as arrays:
            dates.append(world.header_date(_choose(arrays, options).header))
    if len(known := [date for date in dates if date]) == len(set(dates)) == len(dates):
        draft.time = np.array([(date - known[0]) / timedelta(seconds=1) for date in known])
    return [draft]


def read_array(
    array: Stored, options: LoadOptions, name: str, stored: Wavelengths | None = None
) -> Draft:
    """A cube with its axes in any order; `stored` are the wavelengths that came with it."""
    axes = _axes(array, options, stored)
    draft = read_part(Cube.of(array.shape, axes, array.read), options, name)
    _describe(draft, array, axes, stored)
    if options.axes is None and header_axes(array) is None:
        draft.note("axes", axes, f"took the axes of the shape {array.shape} as {axes}")
    return draft


def _choose(arrays: dict[str, Stored], options: LoadOptions) -> Stored:
    if options.dataset is not None:
        by_name = {name.lower(): array for name, array in arrays.items()}
        check_choice("data.dataset", options.dataset.lower().strip("/"), by_name)
        return by_name[options.dataset.lower().strip("/")]
    names = [name for name in arrays if not _WAVELENGTH.fullmatch(name) and arrays[name].shape]
    if not names:
        raise InputError("holds no array of spectra. Objects and text are never loaded.")
    most = max(len(arrays[name].shape) for name in names)
    names = [name for name in names if len(arrays[name].shape) == most]
    names = [name for name in names if _SPECTRA.fullmatch(name)] or names
    if len(names) > 1:
        raise InputError(f"holds several cubes: {', '.join(names)}. Choose with data.dataset.")
    return arrays[names[0]]


def _stored_wavelength(arrays: dict[str, Stored], cube: Stored) -> Wavelengths | None:
    """An array by a telling name, an attribute, or a linear axis of a FITS header."""
    named = [array for name, array in arrays.items() if _WAVELENGTH.fullmatch(name)]
    if len(named) == 1 and np.prod(named[0].shape) == max(named[0].shape, default=0):
        return Wavelengths(np.array(named[0].read(()), np.float64).ravel(), named[0].unit)
    header = cube.header
    if isinstance(header.get("WAVELENGTH"), list):
        return Wavelengths(np.array(header["WAVELENGTH"], np.float64))
    for n, length in enumerate(cube.shape[::-1], 1):
        is_spectral = str(header.get(f"CTYPE{n}")).upper().startswith(("WAVE", "AWAV", "LAMB"))
        if is_spectral and f"CRVAL{n}" in header and header.keys() & {f"CDELT{n}", f"CD{n}_{n}"}:
            step = number(header, f"CDELT{n}", 1.0) * number(header, f"PC{n}_{n}", 1.0)
            pixels = np.arange(1, length + 1) - number(header, f"CRPIX{n}", 1.0)
            values = number(header, f"CRVAL{n}") + number(header, f"CD{n}_{n}", step) * pixels
            return Wavelengths(values, header.get(f"CUNIT{n}") or None)
    return None


def _axes(array: Stored, options: LoadOptions, stored: Wavelengths | None) -> str:
    if options.wavelength is None and stored is None:
        raise InputError(
            f"its array of shape {array.shape} comes without wavelengths. Give data.wavelength: "
            "a file, a list, or {start:6301.0,step:0.0215}."
        )
    if options.axes is not None:
        return stated_axes(options.axes, array.shape)
    if axes := header_axes(array):
        return axes
    known = stored if options.wavelength is None else given_wavelength(options)
    count = None if known is None else known.values.size
    return inferred_axes(array, count, len(options.stokes or "") or None)


def _describe(draft: Draft, array: Stored, axes: str, stored: Wavelengths | None) -> None:
    if stored is not None:
        draft.wavelength, draft.wavelength_unit = stored.values, stored.unit
    header = array.header
    if "x" in axes and "y" in axes and header_axes(array) == axes:
        world.place_by_header(
            draft, header, (len(axes) - axes.index("x"), len(axes) - axes.index("y"))
        )
    if isinstance(header.get("STOKES"), str):
        draft.components = "".join(re.findall("[IQUV]", header["STOKES"].upper())) or None
    if "MU" in header:
        draft.mu = number(header, "MU")
    if "PIXEL_SCALE" in header:
        draft.defaults["pixel_scale"] = header["PIXEL_SCALE"]


def _series(files: list[Path], shape: tuple[int, ...], axes: str, options: LoadOptions) -> Cube:
    def fetch(frames: slice, rows: slice, columns: slice) -> np.ndarray:
        parts = []
        for path in files[frames]:
            with open_arrays(path) as arrays:
                array = _choose(arrays, options)
                if array.shape != shape or "t" in axes:
                    raise InputError(f"has shape {array.shape}. Give a series of equal scans.")
                parts.append(Cube.of(shape, axes, array.read).fetch(slice(None), rows, columns))
        return np.concatenate(parts)

    return Cube((len(files), *Cube.of(shape, axes, np.asarray).shape[1:]), fetch)
