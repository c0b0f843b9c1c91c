"""Writes a result in the formats that other programs read; docs/export.md has the layouts."""

import logging
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import UNITS, InputError, Result, check_choice
from torchinv.io import hdf5, peers, world
from torchinv.io.atomic import atomic_write

log = logging.getLogger(__name__)

#: Each format's default file name.
EXPORTS = {
    "fits": "maps.fits",
    "numpy": "maps.npz",
    "pymilne": "model.fits",
    "pmilos": "model_mod.fits",
}
_SUFFIXES = {".fits": "fits", ".fts": "fits", ".npz": "numpy", ".npy": "pymilne", ".mod": "pmilos"}
_ALLOWED = {
    "fits": (".fits",),
    "numpy": (".npz",),
    "pymilne": (".fits", ".npy"),
    "pmilos": (".fits", ".mod"),
}


def export(
    result: Result, path: str | PathLike[str], format: str | None = None, frame: int | None = None
) -> None:
    """Write `result` for another program, atomically.

    Args:
        format: "fits", "numpy", "pymilne" or "pmilos"; by default what the suffix suggests.
        frame: the one frame of a time series to write.
    """
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix.replace(".fts", ".fits")
    format = format or _SUFFIXES.get(suffix, "fits")
    check_choice("format", format, EXPORTS)
    if suffix not in _ALLOWED[format] or (path.suffix == ".gz" and suffix != ".fits"):
        raise InputError(
            f"{path}: {format} is written as {' or '.join(_ALLOWED[format])}. Rename it."
        )
    result = result if frame is None else _one_frame(result, frame)
    with atomic_write(path) as temporary:
        if format == "fits":
            from torchinv.io.fits_maps import map_hdus

            map_hdus(result, _labelled_maps(result)).writeto(temporary, checksum=True)
        elif format == "numpy":
            with temporary.open("wb") as stream:
                np.savez_compressed(stream, **_numpy_arrays(result))
        else:
            _write_for_peer(result, format, suffix, temporary)


def _labelled_maps(result: Result) -> dict[str, tuple[np.ndarray, str]]:
    """Every map on the model grid, with its unit."""
    model = result.model
    maps = {name: (values, UNITS.get(name, "")) for name, values in model.maps.items()}
    maps |= {f"{name}_error": (e, UNITS.get(name, "")) for name, e in result.uncertainty.items()}
    maps |= {"b_los": (model.b_los, "G"), "b_trans": (model.b_trans, "G")}
    maps["continuum"] = model.continuum(result.mu), "data"
    on_grid = [
        fit.chi2
        for fit in result.fits.values()
        if fit.chi2.shape == model["s0"].shape and np.allclose(fit.offset, model.grid.offset)
    ]
    if on_grid:
        maps["chi2"] = np.mean(on_grid, 0), ""
    if result.pixel_status is not None:
        maps["pixel_status"] = result.pixel_status, ""
    return maps


def _numpy_arrays(result: Result) -> dict[str, Any]:
    grid, maps = result.model.grid, _labelled_maps(result)
    arrays: dict[str, Any] = {name: values for name, (values, _) in maps.items()}
    arrays |= {"pixel_scale": grid.pixel_scale, "offset": grid.offset, "rotation": grid.rotation}
    arrays |= {"mu": result.mu, "format": "torchinv-maps", "version": hdf5.VERSION}
    arrays["units"] = hdf5.to_json({name: unit for name, (_, unit) in maps.items()})
    arrays["metadata"] = hdf5.to_json(result.metadata)
    return arrays | ({} if result.model.time is None else {"time": result.model.time})


def _write_for_peer(result: Result, format: str, suffix: str, path: Path) -> None:
    q_angle = float(result.metadata.get("q_angle", 0.0))
    maps = result.model.maps | {"azimuth": (result.model["azimuth"] - q_angle) % 180}
    if format == "pmilos" and result.model.time is not None:
        raise InputError("P-MILOS keeps one scan in a file. Choose it with frame=N.")
    if suffix == ".mod":
        if result.model.grid.size > 1:
            raise InputError("a .mod file holds one pixel. Give an output that ends in .fits.")
        path.write_text(peers.mod_text(maps), encoding="ascii")
        return
    if format == "pymilne":
        if extra := {"macroturbulence", "filling_factor"} & set(maps):
            log.warning("pyMilne's layout has no place for %s", " or ".join(sorted(extra)))
        values = peers.to_pymilne(maps).astype(np.float64)
    else:
        steps = np.full(result.model.grid.shape, result.statistics.get("steps", 0))
        chi2 = _labelled_maps(result).get("chi2", (np.full(steps.shape, result.chi2),))[0]
        values = np.concatenate([peers.to_pmilos(maps), [steps, chi2]]).astype(np.float32)
    if suffix == ".npy":
        with path.open("wb") as stream:
            np.save(stream, values)
        return
    from astropy.io import fits

    cards = [
        ("LAYOUT", format, "order of the parameters"),
        ("FORMATV", hdf5.VERSION, "version of torchinv's export"),
        ("QANGLE", q_angle, "[deg] add to the azimuth for the common frame"),
    ]
    fits.writeto(path, values, fits.Header(cards))


def _one_frame(result: Result, frame: int) -> Result:
    model = result.model
    if model.time is None or not -len(model.time) <= frame < len(model.time):
        count = "no time axis" if model.time is None else f"{len(model.time)} frames"
        raise InputError(f"frame is {frame}, but the result has {count}. Leave it out or lower it.")
    # Only a window with the model's own frames has a chi2 for this one.
    fits = {name: fit for name, fit in result.fits.items() if len(fit.chi2) == len(model.time)}
    return replace(
        result,
        model=replace(model, maps={n: v[frame] for n, v in model.maps.items()}, time=None),
        uncertainty={name: values[frame] for name, values in result.uncertainty.items()},
        fits={name: replace(fit, chi2=fit.chi2[frame]) for name, fit in fits.items()},
        pixel_status=None if result.pixel_status is None else result.pixel_status[frame],
        metadata=result.metadata | {"world": world.frame_observers(result)[frame]},
    )
