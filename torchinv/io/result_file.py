"""Our own result and model files; docs/formats.md has the layouts."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import h5py
import numpy as np

from torchinv.data import UNITS, Atmosphere, Grid, InputError, Result, WindowFit
from torchinv.io import hdf5

_Read = Callable[[h5py.Dataset], np.ndarray]
_DICTIONARIES = ("regularization", "config", "statistics", "metadata", "versions")


def write_model(model: Atmosphere, path: str | PathLike[str]) -> None:
    """Write a model file: a result file with nothing but its maps and their grid."""
    with hdf5.create(path, "model") as file:
        _write_atmosphere(file, model)


def write_result(result: Result, path: str | PathLike[str]) -> None:
    """Write every field of `result`."""
    with hdf5.create(path, "result") as file:
        file.attrs.update(chi2=result.chi2, status=result.status, mu=result.mu)
        file.attrs.update({name: hdf5.to_json(getattr(result, name)) for name in _DICTIONARIES})
        _write_atmosphere(file, result.model)
        _write_maps(file, "uncertainty", result.uncertainty)
        if result.pixel_status is not None:
            hdf5.write(file, "pixel_status", result.pixel_status)
        if result.solved is not None:
            _write_atmosphere(file.create_group("solved"), result.solved)
        fits = file.create_group("fit", track_order=True)
        for name, fit in result.fits.items():
            group = fits.create_group(name)
            hdf5.write(group, "stokes", fit.stokes)
            hdf5.write(group, "chi2", fit.chi2)
            group.attrs.update(offset=fit.offset, rotation=fit.rotation)
            group.attrs["calibration"] = hdf5.to_json(fit.calibration)
            if fit.sigma is not None:
                group["sigma"] = fit.sigma


def load_result(path: str | PathLike[str], *, defer: bool = False) -> Result:
    """Read a result file. `defer` leaves its maps and spectra on disk, as `Deferred` arrays."""
    read: _Read = hdf5.deferred if defer else hdf5.read
    with hdf5.opened(path) as file:
        if (kind := hdf5.kind_of(file)) != "result":
            raise InputError(
                f"`format` is {kind or 'missing'}, not result. Give a file that invert wrote."
            )
        found = hdf5.attributes(file)
        return Result(
            model=read_atmosphere(file, read),
            uncertainty=_read_maps(file.get("uncertainty", {}), read),
            fits={name: _read_fit(group, read) for name, group in file.get("fit", {}).items()},
            chi2=hdf5.number(found, "chi2", np.nan),
            status=str(found.get("status", "")),
            mu=hdf5.number(found, "mu", 1.0),
            pixel_status=read(file["pixel_status"]) if "pixel_status" in file else None,
            solved=read_atmosphere(file["solved"], read) if "solved" in file else None,
            **{name: hdf5.from_json(found, name) for name in _DICTIONARIES},
        )


def read_atmosphere(parent: h5py.Group, read: _Read = hdf5.read) -> Atmosphere:
    """The maps under `parent`/model, on the grid that the attributes of `parent` give."""
    inside = hdf5.members(parent)
    group = inside.get("model")
    maps = _read_maps(group, read) if isinstance(group, h5py.Group) else {}
    shapes = [values.shape for values in maps.values()]
    if not shapes or len(shapes[0]) not in (2, 3):
        raise InputError("`model` holds no maps. Give a result or a model file.")
    found = hdf5.attributes(parent)
    ny, nx = shapes[0][-2:]
    scale, offset = _pair(found, "pixel_scale", 1.0), _pair(found, "offset", 0.0)
    if min(scale) <= 0:
        raise InputError(f"`pixel_scale` is {scale}. Give a positive (dy, dx) in arcsec.")
    grid = Grid((ny, nx), scale, offset, hdf5.number(found, "rotation", 0.0))
    return Atmosphere(maps, grid, hdf5.read(inside["time"]) if "time" in inside else None)


def _write_atmosphere(parent: h5py.Group, model: Atmosphere) -> None:
    grid = model.grid
    parent.attrs.update(pixel_scale=grid.pixel_scale, offset=grid.offset, rotation=grid.rotation)
    _write_maps(parent, "model", model.maps)
    if model.time is not None:
        parent["time"] = model.time


def _write_maps(parent: h5py.Group, name: str, maps: Mapping[str, np.ndarray]) -> None:
    group = parent.create_group(name, track_order=True)
    for parameter, values in maps.items():
        hdf5.write(group, parameter, values).attrs["unit"] = UNITS.get(parameter, "")


def _read_maps(group: Mapping[str, Any], read: _Read) -> dict[str, np.ndarray]:
    return {name: read(dataset) for name, dataset in group.items()}


def _read_fit(group: h5py.Group, read: _Read) -> WindowFit:
    found = hdf5.attributes(group)
    return WindowFit(
        stokes=read(group["stokes"]),
        chi2=read(group["chi2"]),
        offset=_pair(found, "offset", 0.0),
        rotation=hdf5.number(found, "rotation", 0.0),
        sigma=hdf5.read(group["sigma"]) if "sigma" in group else None,
        calibration={k: tuple(v) for k, v in hdf5.from_json(found, "calibration").items()},
    )


def _pair(found: Mapping[str, Any], name: str, default: float) -> tuple[float, float]:
    values = np.ravel(found.get(name, default))
    if values.dtype.kind not in "fiu" or values.size not in (1, 2) or not np.isfinite(values).all():
        raise InputError(f"`{name}` is {found[name]!r}. Give (y, x) in arcsec.")
    return float(values[0]), float(values[-1])
