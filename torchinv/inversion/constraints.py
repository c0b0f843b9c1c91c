"""Bounds and fixed values of the unknowns, and models given on other grids."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Atmosphere, Grid, InputError
from torchinv.inversion.job import Job
from torchinv.inversion.parameters import FIELD, Coordinates
from torchinv.inversion.regrid import interpolate, meets, overlap, retime

#: G. A field component whose sign is not observed is kept positive, and away from zero, where
#: its derivative vanishes.
_LEAST_FIELD = 5.0


def bounds(job: Job, grid: Grid) -> tuple[Tensor, Tensor]:
    """Lower and upper bounds of x (p, nt, ny, nx) on `grid`; they broadcast to that shape."""
    coordinates = job.coordinates
    lower, upper = (bound.to(job.like).reshape(-1, 1, 1, 1) for bound in coordinates.bounds())
    if job.custom is None and not job.sees_azimuth:
        lower[2] = upper[2] = 0
        if coordinates.cartesian:
            lower[1] = least = _LEAST_FIELD / coordinates.unknowns[1].scale
            lower[0] = lower[0] if job.sees("V") else least
    for name, value in job.settings.model.fixed.items():
        k = coordinates.names.index(name)
        x = coordinates.unknowns[k].encode(_fixed_map(job, name, value, grid))
        if not x.isfinite().all() or (name == "doppler_width" and (x <= 0).any()):
            raise InputError(f"model.fixed.{name} holds an impossible value. Give finite ones.")
        if x.numel() > 1:
            lower, upper = (b.expand(-1, job.frames, *grid.shape).clone() for b in (lower, upper))
        lower[k] = upper[k] = x
    return lower, upper


def encode_model(job: Job, model: Atmosphere, grid: Grid, setting: str) -> Tensor:
    """`model` as unknowns (p, nt, ny, nx) on `grid`. NaN stays NaN, and its edge repeats."""
    parameters = job.coordinates.parameters
    missing = [p.name for p in parameters[: None if job.custom else 9] if p.name not in model.maps]
    if missing:
        raise InputError(f"{setting}: the model lacks {', '.join(missing)}. Give a whole model.")
    model = _around(job, model, grid, setting)
    shape = model[parameters[0].name].shape
    maps = [model.maps.get(p.name, np.full(shape, p.start)) for p in parameters]
    # Angles cannot be interpolated, so the field travels in Cartesian form.
    carrier = Coordinates(parameters, job.coordinates.physical_names[:3] == FIELD)
    x = _moved(job, carrier.encode(job.tensor(np.stack(maps))), model, grid, setting)
    return x if carrier == job.coordinates else job.coordinates.encode(carrier.decode(x))


def _fixed_map(job: Job, name: str, value: object, grid: Grid) -> Tensor:
    setting = f"model.fixed.{name}"
    if not isinstance(value, Atmosphere):
        try:
            array = np.asarray(value, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{setting} is {value!r}. Give a number or a map.") from None
        if array.ndim == 0:
            return job.tensor(array)
        whole = job.whole or job.grid
        if array.shape != whole.shape:
            raise InputError(f"{setting} has shape {array.shape}. Give it as {whole.shape}.")
        value = Atmosphere({name: array}, whole)
    if name not in value.maps:
        raise InputError(f"{setting}: the model has no map of {name}. Give one that has.")
    value = _around(job, value, grid, setting)
    values = job.tensor(value[name])
    if name != "azimuth":
        return _moved(job, values[None], value, grid, setting)[0]
    turn = 2 * values.deg2rad()
    cos, sin = _moved(job, torch.stack([turn.cos(), turn.sin()]), value, grid, setting)
    return torch.atan2(sin, cos).rad2deg() / 2


def _around(job: Job, model: Atmosphere, grid: Grid, setting: str) -> Atmosphere:
    """The part of `model` that `grid` needs, which for a strip or a tile is a small one."""
    whole = job.whole or job.grid
    if model.grid == Grid(whole.shape):  # a bare array of the right shape has no geometry
        model = replace(model, grid=whole)
    if not meets(model.grid, whole):
        raise InputError(f"{setting}: the model lies outside the field. Check its `offset`.")
    return model.crop(*overlap(model.grid, grid, 1))


def _moved(job: Job, maps: Tensor, model: Atmosphere, grid: Grid, setting: str) -> Tensor:
    """(k, [nt,] ny, nx) on the model's grid and times -> (k, nt, my, mx) on the job's."""
    source = model.grid
    values = maps.reshape(len(maps), -1, *source.shape).movedim(0, -1).cpu().numpy()
    if model.time is not None and len(model.time) > 1:
        if job.time is None:
            raise InputError(f"{setting} is a time series, and the data are not. Give one frame.")
        values = retime(values, model.time, job.time)
    moved = job.tensor(interpolate(values, source, grid)).movedim(-1, 0)
    return moved.expand(-1, job.frames, -1, -1).contiguous()
