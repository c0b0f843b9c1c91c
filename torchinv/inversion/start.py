"""The first guess."""

from typing import Any

import torch
from torch import Tensor

from torchinv.data import Atmosphere, Grid, InputError, Result, check_choice
from torchinv.inversion.constraints import encode_model
from torchinv.inversion.estimates import classical_estimate
from torchinv.inversion.job import Job
from torchinv.inversion.pixels import Pixels


def starting_point(job: Job, init: Any, grid: Grid, pixels: Pixels | None = None) -> Tensor:
    """Unknowns (p, nt, ny, nx) on `grid`.

    Args:
        init: None for the method's own choice, "constant", "classical", or an earlier
            `Atmosphere` or `Result`, whose gaps are filled with the constant model.
        pixels: the job's data on `grid`, if they are at hand.
    """
    shape = (-1, job.frames, *grid.shape)
    constant = _constant(job).reshape(-1, 1, 1, 1).expand(shape)
    if init is None:
        init = "classical" if job.settings.method == "pixelwise" and not job.custom else "constant"
    if isinstance(init, Result):
        init = init.solved or init.model
    if isinstance(init, Atmosphere):
        x = encode_model(job, init, grid, "init")
        return torch.where(x.isfinite().all(0), x, constant)
    check_choice("init", init, ("constant", "classical"))
    if init == "constant":
        return constant.clone()
    if job.custom:
        raise InputError("init: classical estimates need the built-in model. Use 'constant'.")
    pixels = pixels or Pixels(job, grid)
    return job.coordinates.encode(classical_estimate(job, pixels.windows)).reshape(shape)


def _constant(job: Job) -> Tensor:
    values = job.tensor([parameter.start for parameter in job.coordinates.parameters])
    if job.custom is None:
        values[8] /= job.observation.mu
    return job.coordinates.encode(values)
