"""DKIST ViSP level 1: an ASDF index and its FITS frames, read by the optional dkist package."""

import logging
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import InputError
from torchinv.io import world
from torchinv.io.draft import Draft
from torchinv.io.guards import decoding
from torchinv.io.options import LoadOptions
from torchinv.io.readers.cube import Cube, read_part
from torchinv.io.readers.placing import about_zero, place

#: Words in the names of the pixel axes; data sets differ in their order.
_AXES = {
    "s": ("polarization", "stokes"),
    "w": ("dispersion", "wavelength"),
    "t": ("map", "repeat", "time"),
    "x": ("step", "raster"),
    "y": ("slit",),
}


def recognises(path: Path, header: dict[str, Any]) -> bool:
    """Whether this FITS file is a frame of a data set; `read` asks for its index."""
    return str(header.get("INSTRUME")).upper() == "VISP" and "DNAXIS" in header


def read(files: list[Path], options: LoadOptions) -> list[Draft]:
    """Rows run along the slit and columns along the scan. Frames not downloaded are NaN."""
    if files[0].suffix.lower() == ".fits":
        raise InputError("is one frame of a ViSP data set. Give the data set's .asdf file.")
    try:
        import dkist
    except ImportError:
        raise InputError("reading ViSP needs dkist: pip install 'torchinv[dkist]'.") from None
    with decoding(files[0], "DKIST"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the versions of ASDF extensions.
        dataset = dkist.load_dataset(files[0])
        axes = _axes(dataset)
        cube = Cube.of(dataset.data.shape, axes, lambda index: _compute(dataset.data[index]))
        draft = read_part(cube, options, "visp", copy=False)
        if absent := int(np.isnan(draft.stokes).all((1, 4)).sum()):
            message = f"{absent} frames are not in {files[0].parent}, and are left empty"
            draft.note("missing_frames", absent, message, logging.WARNING)
        _read_coordinates(draft, dataset.wcs, axes)
    draft.defaults = {"instrument": "visp"}
    return [draft]


def _compute(part: Any) -> np.ndarray:
    return np.array(part.astype(np.float32).compute(scheduler="synchronous"))


def _axes(dataset: Any) -> str:
    """Letters of "tyxsw", in the order of the array."""
    names = getattr(getattr(dataset, "wcs", None), "pixel_axis_names", ())[::-1]
    axes = "".join(
        next((axis for axis, words in _AXES.items() if any(w in name.lower() for w in words)), "?")
        for name in names
    )
    if "?" in axes or len(set(axes)) < len(axes) or not {"w", "y"} <= set(axes):
        raise InputError(f"its axes {list(names)} are not a ViSP raster's. Give ViSP level 1.")
    return axes


def _read_coordinates(draft: Draft, wcs: Any, axes: str) -> None:
    from astropy import units

    ny, nx = draft.field_shape
    home = {"t": draft.frames.start, "y": ny // 2, "x": nx // 2, "s": 0, "w": 0}

    def value(kind: str, unit: str, **indices: Any) -> np.ndarray:
        """The world coordinate whose physical type has `kind` in it, at those pixels."""
        pixels = dict(zip(home, np.broadcast_arrays(*(home | indices).values()), strict=True))
        values = wcs.pixel_to_world_values(*(pixels[axis].ravel() * 1.0 for axis in axes[::-1]))
        slot = next(k for k, name in enumerate(wcs.world_axis_physical_types) if kind in name)
        quantity = units.Quantity(values[slot], wcs.world_axis_units[slot])
        return quantity.to_value(unit).reshape(pixels["t"].shape)

    def locate(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Pointing is tabulated for each step, so it is taken at whole ones and fitted by a plane.
        rows, columns = np.meshgrid([0, ny - 1], np.arange(nx), indexing="ij")
        lat, lon = (value(f"projective.{n}", "arcsec", y=rows, x=columns) for n in ("lat", "lon"))
        known = np.stack([np.ones(rows.size), rows.ravel(), columns.ravel()], 1)
        found = np.stack([lat.ravel(), about_zero(lon.ravel())], 1)
        plane = np.linalg.lstsq(known, found, rcond=None)[0]
        if nx == 1:  # One step has no scan direction: take square pixels.
            plane[2] = -plane[1, 1], plane[1, 0]
        y, x = (np.stack([np.ones(i.size), i, j], 1) @ plane).T
        return y, x

    draft.wavelength = value("em.wl", "Angstrom", w=np.arange(draft.stokes.shape[-1]))
    draft.wavelength_unit = "A"
    frames = np.arange(draft.frames.start, draft.frames.stop)[:, None]
    objects = wcs.pixel_to_world(*(home[axis] for axis in axes[::-1]))
    date = next(entry.utc.to_datetime() for entry in objects if hasattr(entry, "isot"))
    seconds = value("time", "s", t=frames, x=np.arange(nx)[draft.columns])
    draft.set_times(seconds, date - timedelta(seconds=value("time", "s").item()))
    draft.world = world.observer({"TELESCOP": "DKIST", "INSTRUME": "ViSP"}, date)
    place(draft, locate)
