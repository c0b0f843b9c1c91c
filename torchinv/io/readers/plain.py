"""Reads plain cubes: spectra of no particular instrument in FITS, NumPy, HDF5 or IDL files.

P-MILOS's cubes are read here too, and `read_array` also serves arrays in memory.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchinv.data import STOKES, InputError, check_choice
from torchinv.io import observer
from torchinv.io.draft import WindowDraft
from torchinv.io.files.arrays import (
    StoredArray,
    as_array,
    open_arrays,
    read_non_numeric_arrays,
    table_columns,
)
from torchinv.io.files.fitsfile import number
from torchinv.io.options import LoadOptions
from torchinv.io.readers.common.axes import (
    CTYPES,
    check_not_reversed,
    header_axes,
    inferred_axes,
    stated_axes,
)
from torchinv.io.readers.common.cube import Cube, read_draft
from torchinv.io.readers.common.spectral_axis import header_wavelengths, linear_values
from torchinv.io.readers.common.wavelength_option import Wavelengths, given_wavelength
from torchinv.io.readers.common.wavelength_row import find_wavelength_row, shared_wavelengths
from torchinv.io.readers.common.world_grid import place_by_header
from torchinv.utils.dates import as_seconds, parse_date

#: The names of an array of wavelengths.
_WAVELENGTH_NAME = re.compile(r"(.*/)?(wave?s?|wavelengths?|wvl|wl|lambda|ll)", re.IGNORECASE)
#: The names that are preferred for the spectra, if a file has several cubes.
_SPECTRA_NAME = re.compile(r"(.*/)?(stokes|data|primary)", re.IGNORECASE)
#: The names of an array that holds one Stokes parameter, such as I, si or STOKES_I.
_COMPONENT_NAME = re.compile(r"(?P<prefix>(.*/)?(s|stokes_?)?)(?P<letter>[iquv])", re.IGNORECASE)
#: The key, in the header of a cube that was joined from such arrays, of the list of their names.
_JOINED = "joined arrays"
#: The names of an array of times.
_TIME_NAME = re.compile(r"(.*/)?times?", re.IGNORECASE)
#: The length of each unit of time in seconds.
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86400}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_SECONDS |= {"sec": 1, "second": 1, "minute": 60, "hour": 3600, "day": 86400}


def read(files: list[Path], options: LoadOptions) -> list[WindowDraft]:
    """Read a file's cube as one draft, with any wavelengths and times that the file holds."""
    with open_arrays(files[0]) as arrays:
        array = choose_cube(arrays, options)
        stored = stored_wavelength(arrays, array) if options.wavelength is None else None
        if _JOINED in array.header and options.axes and "s" not in options.axes.lower():
            options = options.changed({"axes": f"s{options.axes}"})
        draft = read_array(array, options, window_name(files[0]), stored)
        if _JOINED in array.header:
            draft.note("dataset", array.header[_JOINED], f"joined {array.header[_JOINED]}")
        if draft.series and options.cadence is None:
            _read_times(draft, arrays, array, files[0])
    return [draft]


def window_name(path: Path) -> str:
    """Return the name of a file's window: the file's own, without suffixes or a scan's number."""
    return re.sub(r"\W+", "_", re.sub(r"_t\d{3,}$", "", path.name.split(".")[0])) or "window"


def read_array(
    array: StoredArray, options: LoadOptions, name: str, stored: Wavelengths | None = None
) -> WindowDraft:
    """Read a cube with its axes in any order into a draft.

    The cube may hold its own wavelengths, as one more entry of its Stokes axis.

    Args:
        name: the name of the window, unless `options.name` gives one.
        stored: the wavelengths that came with the cube, if any.
    """
    shape = array.shape
    known = header_axes(array) if options.axes is None else stated_axes(options.axes, shape)
    has_wavelengths = stored is not None or options.wavelength is not None
    named = options.completed({"stokes": _header_components(array)})
    if (row := find_wavelength_row(array, named, known, has_wavelengths)) is None:
        axes = _axes(array, options, stored, known)
    else:
        axes = known or row.axes(len(shape))
        if not has_wavelengths:
            stored = Wavelengths(row.wavelengths(array))
        array = row.spectra(array)
    draft = read_draft(Cube.of(array.shape, axes, array.read), options, name)
    _copy_header(draft, array, axes, stored)
    if known is None:
        draft.note("axes", axes, f"took the axes of the shape {shape} as {axes}")
    if row is not None:
        message = f"took entry {row.index} of the Stokes axis for wavelengths, not for spectra"
        draft.note("wavelength_row", row.index, message)
    return draft


def choose_cube(arrays: dict[str, StoredArray], options: LoadOptions) -> StoredArray:
    """Return the array of spectra: the one that `options.dataset` names, or that with most axes.

    Arrays that are named after the Stokes parameters are joined into one.
    """
    if options.dataset is not None:
        wanted = options.dataset.lower().strip("/")
        by_name = {name.lower(): array for name, array in arrays.items()}
        # IDL's users write a structure's tag with a dot.
        wanted = wanted if wanted in by_name else wanted.replace(".", "/")
        members = {n: array for n, array in arrays.items() if n.lower().startswith(f"{wanted}/")}
        if wanted not in by_name and members:
            return choose_cube(members, replace(options, dataset=None))
        check_choice("data.dataset", wanted, by_name)
        return by_name[wanted]
    names = [name for name in arrays if not _WAVELENGTH_NAME.fullmatch(name) and arrays[name].shape]
    if not names:
        raise InputError("holds no array of spectra. Objects and text are never loaded.")
    max_ndim = max(len(arrays[name].shape) for name in names)
    names = [name for name in names if len(arrays[name].shape) == max_ndim]
    names = [name for name in names if _SPECTRA_NAME.fullmatch(name)] or names
    if len(names) == 1:
        return arrays[names[0]]
    if (joined := _join_components({name: arrays[name] for name in names}, options)) is None:
        raise InputError(f"holds several cubes: {', '.join(names)}. Choose with data.dataset.")
    return joined


def _join_components(arrays: dict[str, StoredArray], options: LoadOptions) -> StoredArray | None:
    """Stack the arrays that each hold one Stokes parameter along a new first axis.

    They are those that `options.stokes` names, or all. Return None unless there are several, one
    for each parameter, of one shape and in one group, table or structure.
    """
    matches = [match for name in arrays if (match := _COMPONENT_NAME.fullmatch(name))]
    names = {match["letter"].upper(): match[0] for match in matches}
    kinds = {(match["prefix"].lower(), arrays[match[0]].shape) for match in matches}
    if len(kinds) != 1 or not 1 < len(names) == len(matches):
        return None
    letters = (options.stokes or "".join(letter for letter in STOKES if letter in names)).upper()
    if missing := set(letters) - set(names):
        raise InputError(f"has no array for Stokes {min(missing)}. Correct data.stokes.")
    parts = [arrays[names[letter]] for letter in letters]
    shape = (len(parts), *parts[0].shape)
    header = parts[0].header | {"STOKES": letters, f"CTYPE{len(shape)}": "STOKES"}
    header[_JOINED] = ", ".join(names[letter] for letter in letters)

    def read_parts(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([part.read(index[1:]) for part in parts[index[0]]])

    return StoredArray(shape, read_parts, header, parts[0].hdus)


def stored_wavelength(arrays: dict[str, StoredArray], cube: StoredArray) -> Wavelengths | None:
    """Return a cube's wavelengths from a suitably named array, an attribute or its FITS header.

    Failing those, they may be a table's column, or be repeated for every pixel.
    """
    named = _wavelength_array(arrays, cube)
    if named is not None and np.prod(named.shape) == max(named.shape, default=0):
        values = np.array(named.read(()), np.float64).ravel()
        if 1 < np.unique(values).size <= values.size / 2 and cube.shape[-1] == values.size:
            raise InputError(
                "its wavelengths repeat, as in a table with a row for each pixel and wavelength. "
                "Store the spectra with an axis for the pixels, or give data.wavelength."
            )
        return Wavelengths(values, named.unit)
    header = cube.header
    if isinstance(header.get("WAVELENGTH"), list):
        return Wavelengths(np.array(header["WAVELENGTH"], np.float64))
    if (from_header := header_wavelengths(cube)) is not None:
        return from_header
    if named is None and cube.hdus is not None:
        named = _wavelength_array(table_columns(cube.hdus), cube)
    if named is None or not named.shape or named.shape[-1] not in cube.shape:
        return None
    pixels = tuple(slice(None, None, 1 + n // 64) for n in named.shape[:-1])
    return Wavelengths(shared_wavelengths(named.read((*pixels, slice(None)))), named.unit)


def _wavelength_array(arrays: dict[str, StoredArray], cube: StoredArray) -> StoredArray | None:
    """Return the only array that is named like wavelengths, or the only one in the cube's group."""
    names = [name for name in arrays if _WAVELENGTH_NAME.fullmatch(name)]
    if len(names) > 1:
        own = next((name for name in arrays if arrays[name] is cube), None)
        group = (own or str(cube.header.get(_JOINED)).split(", ")[0]).rpartition("/")[0]
        names = [name for name in names if name.rpartition("/")[0] == group]
    return arrays[names[0]] if len(names) == 1 else None


def _read_times(
    draft: WindowDraft, arrays: dict[str, StoredArray], cube: StoredArray, path: Path
) -> None:
    """Set the draft's times from the file, if it has any.

    They come from an array called time or times, a linear FITS axis, or the date of a single scan.
    """
    named = [array for name, array in arrays.items() if _TIME_NAME.fullmatch(name)]
    origin = parse_date(cube.header.get("DATEREF"))
    if named:
        values = np.array(named[0].read(()), np.float64)
        unit: str | None
        unit, _, since = (named[0].unit or "s").partition(" since ")  # As netCDF states dates.
        origin = parse_date(since) or origin
    elif dated := read_non_numeric_arrays(path, _TIME_NAME):
        values, origin = as_seconds(next(iter(dated.values())), "`time`")
        values, unit = as_array("`time`", values), "s"
    elif (axis := _linear_axis(cube, CTYPES["t"])) is not None:
        values, unit = axis
    else:
        if draft.scan_count == 1 and (date := observer.header_date(cube.header)):
            draft.set_times(np.zeros(1), date)
        return
    nt, nx = draft.scan_count, draft.field_shape[1]
    if nt == 1 and values.shape in ((), (nx,)):
        values = values[None]
    factor = _SECONDS.get(re.sub(r"(?<=\w{3})s$", "", (unit or "s").lower()))
    if factor is None or values.shape not in ((nt,), (nt, nx)):
        raise InputError(
            f"`time` has shape {values.shape} and the unit {unit or 's'!r}. Store {(nt,)} or, for "
            f"a raster, {(nt, nx)} seconds, or give data.cadence."
        )
    seconds = factor * values[(draft.frames, draft.columns)[: values.ndim]]
    draft.set_times(seconds, origin)


def _linear_axis(cube: StoredArray, kinds: tuple[str, ...]) -> tuple[np.ndarray, str | None] | None:
    """Return the values and the unit of the linear FITS axis of one of the CTYPEn prefixes `kinds`.

    Return None if the header has no such axis.
    """
    header = cube.header
    for n, length in enumerate(cube.shape[::-1], 1):
        is_kind = str(header.get(f"CTYPE{n}")).upper().startswith(kinds)
        if is_kind and f"CRVAL{n}" in header and header.keys() & {f"CDELT{n}", f"CD{n}_{n}"}:
            return linear_values(header, n, length), header.get(f"CUNIT{n}") or None
    return None


def _axes(
    array: StoredArray, options: LoadOptions, stored: Wavelengths | None, known: str | None
) -> str:
    """Return the order of a cube's axes: that `known` from the options or the header, if any."""
    if options.wavelength is None and stored is None:
        raise InputError(
            f"its array of shape {array.shape} comes without wavelengths. Give data.wavelength: "
            "a file, a list, or {start:6301.0,step:0.0215}."
        )
    wavelengths = stored if options.wavelength is None else given_wavelength(options)
    count = None if wavelengths is None else wavelengths.values.size
    if known is not None:
        if options.axes is not None:
            check_not_reversed(known, array.shape, count)
        return known
    if _JOINED in array.header:  # Its first axis is Stokes, whatever the values.
        return inferred_axes(array, count, array.shape[0], stokes_axis=0)
    return inferred_axes(array, count, len(options.stokes or "") or None)


def _header_components(array: StoredArray) -> str | None:
    """Return the Stokes parameters that the keyword or attribute STOKES names, if any."""
    names = array.header.get("STOKES")
    return "".join(re.findall("[IQUV]", names.upper())) or None if isinstance(names, str) else None


def _copy_header(
    draft: WindowDraft, array: StoredArray, axes: str, stored: Wavelengths | None
) -> None:
    """Copy the wavelengths, grid, Stokes parameters and mu that came with a cube to its draft."""
    if stored is not None:
        draft.wavelength, draft.wavelength_unit = stored.values, stored.unit
        draft.vacuum = stored.vacuum
    header = array.header
    if "x" in axes and "y" in axes and header_axes(array) == axes:
        place_by_header(draft, header, (len(axes) - axes.index("x"), len(axes) - axes.index("y")))
    stokes_axis = _linear_axis(array, CTYPES["s"])
    if stokes_axis is not None and set(stokes_axis[0]) <= {1, 2, 3, 4} and np.ptp(stokes_axis[0]):
        draft.components = "".join(STOKES[int(code) - 1] for code in stokes_axis[0])
    if isinstance(header.get("STOKES"), str):
        draft.components = _header_components(array)
    if "MU" in header:
        draft.mu = number(header, "MU")
    if "PIXEL_SCALE" in header:
        draft.defaults["pixel_scale"] = header["PIXEL_SCALE"]
