"""Reads an atmosphere from the files of torchinv, pyMilne, P-MILOS, SIR, SPINOR, or an export."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from torchinv.data import PARAMETERS, UNITS, Atmosphere, Grid, InputError, Observation
from torchinv.io.exports import pymilne_pmilos, sir_model
from torchinv.io.exports.netcdf_maps import read_netcdf
from torchinv.io.exports.numpy_maps import read_archive
from torchinv.io.files import hdf5
from torchinv.io.files.arrays import StoredArray, open_arrays
from torchinv.io.files.fitsfile import number
from torchinv.io.files.guards import prefixing_errors
from torchinv.io.files.sniffing import container_format, unpacked
from torchinv.io.formats.result_file import read_atmosphere
from torchinv.io.readers import spinor_model


def load_model(path: str | PathLike[str], like: Observation | None = None) -> Atmosphere:
    """Read the maps of a model atmosphere from a file, for example to use as a first guess.

    Args:
        path: a result or model file, a FITS, NumPy or netCDF export, a file with one array for each
            name in `PARAMETERS`, pyMilne's (ny, nx, 9) or P-MILOS's (13, ny, nx) array, a .mod
            file of P-MILOS or SIR, or SPINOR's inverted_atmos_maptau.1.fits. The format is
            recognised from the content.
        like: the observation that the model is meant for. A model without a grid is put on the
            field of view of the finest window, and a model of one pixel is repeated over it.
            Another code's azimuth, which counts from +Q, is converted to the common frame. SIR's
            optical depths, which run along the ray, are converted to vertical ones at its mu.

    Raises:
        InputError: if the file holds no model, or if a model without a grid does not match `like`.
    """
    path = Path(path).expanduser()
    kind = container_format(path)
    with prefixing_errors(path), unpacked(path) as plain:
        if kind == "hdf5":
            with hdf5.open_hdf5(plain) as file:
                hdf5.kind_of(file)
                model = read_atmosphere(file)
                has_grid = "pixel_scale" in hdf5.attributes(file)
            return model if has_grid else _on_observed_grid(model, like)
        if kind == "netcdf":
            return read_netcdf(plain)
        if kind == "text" and sir_model.is_mod(plain):
            model = sir_model.read_mod(plain, 1.0 if like is None else like.mu)
            azimuth = (model["azimuth"] + (0 if like is None else like.finest.q_angle)) % 180
            return _on_observed_grid(replace(model, maps=model.maps | {"azimuth": azimuth}), like)
        if kind == "text":
            maps, q_angle = pymilne_pmilos.read_mod(plain), None
        else:
            with open_arrays(plain) as arrays:
                if kind == "numpy" and (exported := read_archive(plain)) is not None:
                    return exported
                if set(PARAMETERS) <= set(arrays):
                    return _from_named_arrays(arrays, like)
                first = next(iter(arrays.values()), None)
                if first is not None and spinor_model.is_model_header(first.header):
                    model = spinor_model.read_model(first, like.finest.q_angle if like else 0.0)
                    return _on_observed_grid(replace(model, mu=like.mu if like else 1.0), like)
                is_marked = any("PARAM" in array.header for array in arrays.values())
                if is_marked or {name.upper() for name in PARAMETERS} <= set(arrays):
                    from torchinv.io.exports.fits_maps import read_maps

                    return read_maps(plain)
                maps, q_angle = _read_other_code(arrays)
        if q_angle is None:
            q_angle = 0.0 if like is None else like.finest.q_angle
        return _from_bare_maps(maps | {"azimuth": (maps["azimuth"] + q_angle) % 180}, like)


def _read_other_code(arrays: dict[str, StoredArray]) -> tuple[pymilne_pmilos.Maps, float | None]:
    """Return the maps in pyMilne's or P-MILOS's array, and the direction of +Q in degrees.

    The direction is None unless the header has QANGLE, as torchinv's exports do.
    """
    array = next(iter(arrays.values()), StoredArray.of(np.zeros(0)))
    shape, layout = array.shape, array.header.get("LAYOUT")
    q_angle = number(array.header, "QANGLE") if "QANGLE" in array.header else None
    is_pymilne = len(shape) in (1, 3, 4) and shape[-1] == 9 and layout in (None, "pymilne")
    is_pmilos = len(shape) == 3 and shape[0] in (11, 12, 13) and layout in (None, "pmilos")
    if not (is_pymilne or is_pmilos):
        raise InputError(
            f"has shape {shape}. Give a result, pyMilne's (ny, nx, 9) or P-MILOS's (13, ny, nx)."
        )
    values = np.array(array.read(()), np.float64)
    # If the shape fits both layouts, the values decide: pyMilne's [..., 1] is an angle in
    # radians, while that slice of P-MILOS's array includes field strengths in G.
    if is_pmilos and (not is_pymilne or np.nanmax(np.abs(values[..., 1])) > 2 * np.pi):
        return pymilne_pmilos.from_pmilos(values), q_angle
    return pymilne_pmilos.from_pymilne(values[None, None] if values.ndim == 1 else values), q_angle


def _from_named_arrays(arrays: dict[str, StoredArray], like: Observation | None) -> Atmosphere:
    """Build a Milne-Eddington model from one array per parameter.

    Users save models in this form, and so did release 0.1.
    """
    values = {name: np.array(array.read(())) for name, array in arrays.items()}
    maps = {name: values[name] for name in UNITS if name in values and name != "continuum"}
    if not {"pixel_scale", "offset", "rotation"} <= set(values):
        return _from_bare_maps(maps, like, values.get("time"))
    (dy, dx), (y, x) = values["pixel_scale"].tolist(), values["offset"].tolist()
    ny, nx = maps[PARAMETERS[0]].shape[-2:]
    grid = Grid((ny, nx), (dy, dx), (y, x), float(values["rotation"]))
    return Atmosphere(maps, grid, values.get("time"))


def _from_bare_maps(
    maps: pymilne_pmilos.Maps, like: Observation | None, time: np.ndarray | None = None
) -> Atmosphere:
    """Build an atmosphere from maps ([nt,] ny, nx) that have no grid, and perhaps no times.

    The grid and any missing times are taken from `like`.
    """
    *frames, ny, nx = next(iter(maps.values())).shape
    if time is None and frames == [1]:
        maps = {name: values[0] for name, values in maps.items()}
    elif time is None and frames:
        time = np.arange(frames[0], dtype=np.float64) if like is None else like.frame_times
        if len(time) != frames[0]:
            raise InputError(
                f"the model has {frames[0]} frames and no times of its own, while the observation "
                f"has {len(time)}. Give a model of the same frames, or of one."
            )
    return _on_observed_grid(Atmosphere(maps, Grid((ny, nx)), time), like)


def _on_observed_grid(model: Atmosphere, like: Observation | None) -> Atmosphere:
    """Put a model on the field of view of the finest window of `like`, if that is given.

    The model has that window's pixels, a whole subdivision of them, or one pixel, which is
    repeated.
    """
    if like is None:
        return model
    grid, shape = like.finest.grid, model.grid.shape
    row_axis = len(model.shape) - 2
    if shape == (1, 1):
        ny, nx = grid.shape
        repeated = {
            name: v.repeat(ny, row_axis).repeat(nx, row_axis + 1) for name, v in model.maps.items()
        }
        return replace(model, maps=repeated, grid=grid, mu_map=None)
    grid = grid.refined(max(1, shape[0] // grid.shape[0]))
    if grid.shape != shape:
        raise InputError(
            f"the model has shape {shape} and no grid of its own, while the observation has "
            f"{like.finest.grid.shape}. Give a model of the same pixels; data.crop does not apply "
            "to it."
        )
    return replace(model, grid=grid)
