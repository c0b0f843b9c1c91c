"""Reads an atmosphere from our own files, our exports, and pyMilne's and P-MILOS's."""

from os import PathLike
from pathlib import Path

import numpy as np

from torchinv.data import PARAMETERS, UNITS, Atmosphere, Grid, InputError, Observation
from torchinv.io import hdf5, peers
from torchinv.io.arrays import Stored, open_arrays
from torchinv.io.fitsfile import number
from torchinv.io.guards import blame
from torchinv.io.result_file import read_atmosphere
from torchinv.io.sniffing import container, unpacked


def load_model(path: str | PathLike[str], like: Observation | None = None) -> Atmosphere:
    """The maps of a result or model file, or of one in pyMilne's or P-MILOS's layout.

    Args:
        like: the observation that it is to start. A model without a grid of its own is put on
            the finest window's, and a peer's azimuth is turned from +Q to the common frame.
    """
    path = Path(path).expanduser()
    kind = container(path)
    with blame(path), unpacked(path) as plain:
        if kind == "hdf5":
            with hdf5.opened(plain) as file:
                hdf5.kind_of(file)
                model = read_atmosphere(file)
                has_grid = "pixel_scale" in hdf5.attributes(file)
            return model if has_grid else _placed(model.maps, like, model.time)
        if kind == "text":
            maps, q_angle = peers.read_mod(plain), None
        else:
            with open_arrays(plain) as arrays:
                if set(PARAMETERS) <= set(arrays):
                    return _from_numpy_export(arrays, like)
                if {name.upper() for name in PARAMETERS} <= set(arrays):
                    from torchinv.io.fits_maps import read_maps

                    return read_maps(plain)
                maps, q_angle = _from_peer(arrays)
        if q_angle is None:
            q_angle = 0.0 if like is None else like.finest.q_angle
        return _placed(maps | {"azimuth": (maps["azimuth"] + q_angle) % 180}, like)


def _from_peer(arrays: dict[str, Stored]) -> tuple[peers.Maps, float | None]:
    """The maps, and the direction of +Q if we wrote the file."""
    array = next(iter(arrays.values()), Stored.of(np.zeros(0)))
    shape, layout = array.shape, array.header.get("LAYOUT")
    q_angle = number(array.header, "QANGLE") if "QANGLE" in array.header else None
    is_pymilne = len(shape) in (1, 3, 4) and shape[-1] == 9 and layout in (None, "pymilne")
    is_pmilos = len(shape) == 3 and shape[0] in (11, 12, 13) and layout in (None, "pmilos")
    if not (is_pymilne or is_pmilos):
        raise InputError(
            f"has shape {shape}. Give a result, pyMilne's (ny, nx, 9) or P-MILOS's (13, ny, nx)."
        )
    values = np.array(array.read(()), np.float64)
    # Where the shape fits both, P-MILOS's second plane is in G, and pyMilne's angles are small.
    if is_pmilos and (not is_pymilne or np.nanmax(np.abs(values[..., 1])) > 2 * np.pi):
        return peers.from_pmilos(values), q_angle
    return peers.from_pymilne(values[None, None] if values.ndim == 1 else values), q_angle


def _from_numpy_export(arrays: dict[str, Stored], like: Observation | None) -> Atmosphere:
    values = {name: np.array(array.read(())) for name, array in arrays.items()}
    maps = {name: values[name] for name in UNITS if name in values}
    if not {"pixel_scale", "offset", "rotation"} <= set(values):
        return _placed(maps, like, values.get("time"))
    (dy, dx), (y, x) = values["pixel_scale"].tolist(), values["offset"].tolist()
    ny, nx = maps["s0"].shape[-2:]
    grid = Grid((ny, nx), (dy, dx), (y, x), float(values["rotation"]))
    return Atmosphere(maps, grid, values.get("time"))


def _placed(
    maps: peers.Maps, like: Observation | None, time: np.ndarray | None = None
) -> Atmosphere:
    """On the finest window's field, which the model may cover with finer pixels or with one."""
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
    if like is None:
        return Atmosphere(maps, Grid((ny, nx)), time)
    grid = like.finest.grid
    if (ny, nx) == (1, 1):
        spread = {name: np.tile(values, grid.shape) for name, values in maps.items()}
        return Atmosphere(spread, grid, time)
    grid = grid.refined(max(1, ny // grid.shape[0]))
    if grid.shape != (ny, nx):
        raise InputError(
            f"the model has shape {(ny, nx)} and no grid of its own, while the observation has "
            f"{like.finest.grid.shape}. Give a model of the same field."
        )
    return Atmosphere(maps, grid, time)
