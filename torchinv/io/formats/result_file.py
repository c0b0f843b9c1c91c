"""Reads and writes torchinv's result and model files. docs/formats.md gives the layouts."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from os import PathLike
from typing import Any

import h5py
import numpy as np

from torchinv.data import Atmosphere, Finding, Grid, InputError, Result, Tally, WindowFit
from torchinv.data.pointing import Pointing
from torchinv.data.result import criterion_maps
from torchinv.io.files import hdf5
from torchinv.sun import FIELD_UNITS

#: A function that turns a dataset into an array, either at once or lazily.
_Read = Callable[[h5py.Dataset], np.ndarray]
#: The fields of a `Result` that are stored as JSON attributes.
_JSON_FIELDS = ("regularization", "config", "statistics", "metadata", "versions")
#: The fields of a `Tally` that are stored as datasets.
_TALLY_FIELDS = ("squares", "used", "set_aside")


def write_model(model: Atmosphere, path: str | PathLike[str]) -> None:
    """Write a model file, which has a result file's layout but holds only the atmosphere."""
    with hdf5.create(path, "model", _version(model)) as file:
        _write_atmosphere(file, model)


def write_result(
    result: Result, path: str | PathLike[str], source: str | PathLike[str] | None = None
) -> None:
    """Write a result to an HDF5 file, atomically. Its `observation` is not written.

    Args:
        source: an HDF5 file whose further members and attributes are copied into the new file.
    """
    with hdf5.create(path, "result", _version(result.model)) as file:
        file.attrs.update(chi2=result.chi2, status=result.status)
        _write_atmosphere(file, result.model)
        file.attrs.update({name: hdf5.to_json(getattr(result, name)) for name in _JSON_FIELDS})
        file.attrs["diagnosis"] = hdf5.to_json({"findings": list(map(asdict, result.diagnosis))})
        _write_maps(file, "uncertainty", result.uncertainty, result.model.unit)
        if result.field:
            _write_maps(file, "field", result.field, lambda name: FIELD_UNITS.get(name, ""))
        if result.pixel_status is not None:
            hdf5.write(file, "pixel_status", result.pixel_status)
        for name, values in criterion_maps(result).items():
            hdf5.write(file, name, values)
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
            if fit.set_aside is not None:
                hdf5.write(group, "set_aside", fit.set_aside)
            if fit.tally is not None:
                group.update({f"tally/{name}": getattr(fit.tally, name) for name in _TALLY_FIELDS})
                group["tally"].attrs["stokes"] = fit.tally.components
        if source is not None:
            with hdf5.open_hdf5(source) as original:
                _copy_missing(original, file)


def load_result(path: str | PathLike[str], *, defer: bool = False) -> Result:
    """Read a result file, as written by `invert`, `disambiguate` or `save`.

    The file does not hold the observed spectra, so the result's `observation` is None. To read only
    the maps, or an export, use `load_model`.

    Args:
        path: the HDF5 file.
        defer: leave the maps and the fitted spectra on disk. They can then be sliced, and
            `np.asarray` reads them, as long as the file is unchanged.

    Raises:
        InputError: if the file is not a result, is damaged, or needs a newer torchinv.
    """
    read: _Read = hdf5.lazy_dataset if defer else hdf5.read
    with hdf5.open_hdf5(path) as file:
        if (kind := hdf5.kind_of(file)) != "result":
            raise InputError(
                f"`format` is {kind or 'missing'}, not result. Give a file that invert wrote."
            )

        def read_optional(name: str) -> np.ndarray | None:
            return read(file[name]) if name in file else None

        attrs = hdf5.attributes(file)
        result = Result(
            model=read_atmosphere(file, read),
            uncertainty=_read_maps(file.get("uncertainty", {}), read),
            fits={name: _read_fit(group, read) for name, group in file.get("fit", {}).items()},
            chi2=hdf5.number(attrs, "chi2", np.nan),
            status=str(attrs.get("status", "")),
            mu=hdf5.number(attrs, "mu", 1.0),
            pixel_status=read_optional("pixel_status"),
            solved=read_atmosphere(file["solved"], read) if "solved" in file else None,
            observation=None,
            diagnosis=_read_diagnosis(attrs),
            field=_read_maps(file.get("field", {}), read),
            effective_parameters=read_optional("effective_parameters"),
            bic=read_optional("bic"),
            **{name: hdf5.from_json(attrs, name) for name in _JSON_FIELDS},
        )
        return _upgrade_pointing(result)


def _upgrade_pointing(result: Result) -> Result:
    """Move the pointing from where earlier releases' `disambiguate` stored it to "world".

    Those releases kept it only in `metadata["field"]`.
    """
    field_metadata = result.metadata.get("field")
    if not (isinstance(field_metadata, dict) and "world" in field_metadata):
        return result
    assumed = {} if result.pointing and not result.pointing.is_assumed else {"assumed": True}
    pointing = Pointing.of(field_metadata["world"] | assumed).centred(
        result.model.grid, field_metadata["offset"]
    )
    return replace(result, metadata=result.metadata | {"world": pointing.as_world()})


def read_atmosphere(parent: h5py.Group, read: _Read = hdf5.read) -> Atmosphere:
    """Read the maps in the group `parent`/model, on the grid in the attributes of `parent`."""
    members = hdf5.members(parent)
    group = members.get("model")
    maps = _read_maps(group, read) if isinstance(group, h5py.Group) else {}
    time, log_tau = (hdf5.read(members[n]) if n in members else None for n in ("time", "log_tau"))
    shape = next((values.shape for values in maps.values()), ())
    if log_tau is not None:
        shape = shape[: 2 if time is None else 3]
    if len(shape) not in (2, 3):
        raise InputError("`model` holds no maps. Give a result or a model file.")
    attrs = hdf5.attributes(parent)
    ny, nx = shape[-2:]
    scale, offset = _read_pair(attrs, "pixel_scale", 1.0), _read_pair(attrs, "offset", 0.0)
    if min(scale) <= 0:
        raise InputError(f"`pixel_scale` is {scale}. Give a positive (dy, dx) in arcsec.")
    grid = Grid((ny, nx), scale, offset, hdf5.number(attrs, "rotation", 0.0))
    stated = {name: hdf5.attributes(members["model"][name]).get("unit") for name in maps}
    units = {name: str(unit) for name, unit in stated.items() if unit is not None}
    mu_map = read(members["mu_map"]) if "mu_map" in members else None
    mu, world = hdf5.number(attrs, "mu", 1.0), hdf5.from_json(attrs, "metadata").get("world")
    return Atmosphere(maps, grid, time, log_tau, units, mu, mu_map, world)


def _copy_missing(original: h5py.Group, copy: h5py.Group) -> None:
    """Copy all members and attributes of `original` that `copy` lacks, recursively."""
    for name in set(original.attrs) - set(copy.attrs):
        copy.attrs[name] = original.attrs[name]
    for name, member in original.items():
        if name not in copy:
            original.copy(name, copy)
        elif isinstance(member, h5py.Group) and isinstance(copy[name], h5py.Group):
            _copy_missing(member, copy[name])


def _version(model: Atmosphere) -> int:
    """Return the format version that a model needs: 2 if it is stratified, and otherwise 1.

    A reader of version 1 would mistake the depth axis for a spatial one.
    """
    return 1 if model.log_tau is None else 2


def _write_atmosphere(parent: h5py.Group, model: Atmosphere) -> None:
    grid = model.grid
    parent.attrs.update(pixel_scale=grid.pixel_scale, offset=grid.offset, rotation=grid.rotation)
    _write_maps(parent, "model", model.maps, model.unit)
    parent.attrs["mu"] = model.mu
    if model.world is not None:
        parent.attrs["metadata"] = hdf5.to_json({"world": model.world})
    if model.mu_map is not None:
        hdf5.write(parent, "mu_map", model.mu_map)
    for name, axis in (("time", model.time), ("log_tau", model.log_tau)):
        if axis is not None:
            parent[name] = axis


def _write_maps(
    parent: h5py.Group, name: str, maps: Mapping[str, np.ndarray], unit: Callable[[str], str]
) -> None:
    """Write maps into a new group `name`, each with the attribute "unit" that `unit` gives."""
    group = parent.create_group(name, track_order=True)
    for parameter, values in maps.items():
        hdf5.write(group, parameter, values).attrs["unit"] = unit(parameter)


def _read_maps(group: Mapping[str, Any], read: _Read) -> dict[str, np.ndarray]:
    return {name: read(dataset) for name, dataset in group.items()}


def _read_fit(group: h5py.Group, read: _Read) -> WindowFit:
    attrs = hdf5.attributes(group)
    return WindowFit(
        stokes=read(group["stokes"]),
        chi2=read(group["chi2"]),
        offset=_read_pair(attrs, "offset", 0.0),
        rotation=hdf5.number(attrs, "rotation", 0.0),
        sigma=hdf5.read(group["sigma"]) if "sigma" in group else None,
        calibration={k: tuple(v) for k, v in hdf5.from_json(attrs, "calibration").items()},
        set_aside=read(group["set_aside"]) if "set_aside" in group else None,
        tally=_read_tally(group["tally"]) if "tally" in group else None,
    )


def _read_tally(group: h5py.Group) -> Tally:
    return Tally(
        str(hdf5.attributes(group)["stokes"]), *(hdf5.read(group[k]) for k in _TALLY_FIELDS)
    )


def _read_diagnosis(attrs: Mapping[str, Any]) -> tuple[Finding, ...]:
    entries = hdf5.from_json(attrs, "diagnosis").get("findings", ())
    return tuple(Finding(e["kind"], e["message"], e.get("window")) for e in entries)


def _read_pair(attrs: Mapping[str, Any], name: str, default: float) -> tuple[float, float]:
    """Return the attribute `name` as (y, x) in arcsec. One number serves for both."""
    values = np.ravel(attrs.get(name, default))
    if values.dtype.kind not in "fiu" or values.size not in (1, 2) or not np.isfinite(values).all():
        raise InputError(f"`{name}` is {attrs[name]!r}. Give (y, x) in arcsec.")
    return float(values[0]), float(values[-1])
