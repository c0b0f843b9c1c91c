"""The first guess."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchinv.data import Atmosphere, Grid, InputError, Result, Window, check_choice
from torchinv.inversion.constraints import bounds, encode_model
from torchinv.inversion.estimates import classical_estimate
from torchinv.inversion.job import Job
from torchinv.inversion.pixels import Pixels

log = logging.getLogger(__name__)

#: From unknowns (p, nt, ny, nx), the squared residuals (nt, ny, nx) that each pixel causes.
MisfitMap = Callable[[Tensor], Tensor]


@runtime_checkable
class Estimator(Protocol):
    """A first guess that needs to know more of the data than their spectra."""

    def estimate(self, job: Job, windows: Sequence[Window]) -> Tensor:
        """Physical parameters ([nt,] ny, nx, p) for `windows`, which share one grid."""


def starting_point(
    job: Job, init: Any, grid: Grid, pixels: Pixels | None = None, misfit: MisfitMap | None = None
) -> Tensor:
    """Unknowns (p, nt, ny, nx) on `grid`.

    Args:
        init: None for the method's own choice; "constant" or "classical"; an earlier
            `Atmosphere` or `Result`, whose gaps are filled with the constant model; an
            `Estimator`; or a function or module that takes one tensor ([nt,] ny, nx, ns, nw)
            for each window and returns physical parameters ([nt,] ny, nx, p).
        pixels: the job's data on `grid`, if they are at hand.
        misfit: judges a function's guess; by default each pixel's own merit does. A sharp guess
            fits blurred spectra only through the optics.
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
    if isinstance(init, Estimator) or callable(init):
        return _checked_guess(job, init, grid, pixels or Pixels(job, grid), constant, misfit)
    if not isinstance(init, str):
        raise InputError(
            f"init is a {type(init).__name__}. Give 'constant', 'classical', an Atmosphere, a "
            "Result, or a function of the spectra."
        )
    check_choice("init", init, ("constant", "classical"))
    if init == "constant":
        return constant.clone()
    if job.custom:
        raise InputError("init: classical estimates need the built-in model. Use 'constant'.")
    return _classical(job, pixels or Pixels(job, grid)).reshape(shape)


def _constant(job: Job) -> Tensor:
    values = job.tensor([parameter.start for parameter in job.coordinates.parameters])
    if job.custom is None:
        values[8] /= job.observation.mu
    return job.coordinates.encode(values)


def _classical(job: Job, pixels: Pixels) -> Tensor:
    return job.coordinates.encode(classical_estimate(job, pixels.windows))


def _checked_guess(
    job: Job, init: Any, grid: Grid, pixels: Pixels, constant: Tensor, misfit: MisfitMap | None
) -> Tensor:
    """The guess of `init`, or the built-in one in the pixels where that fits better."""
    lower, upper = bounds(job, grid)
    with torch.no_grad():
        guess = job.coordinates.encode(_physical_guess(job, init, pixels.windows))
    spare = constant if job.custom else _classical(job, pixels)
    observed = pixels.counts.view(constant.shape[1:]) > 0
    guess, spare = (
        nearest_observed(x.reshape(constant.shape), observed).clamp(lower, upper)
        for x in (guess, spare)
    )
    usable = guess.isfinite().all(0)
    guess = torch.where(usable, guess, spare)
    merits = [misfit(x) if misfit else pixels.merit(x.flatten(1)) for x in (guess, spare)]
    kept = (merits[0] <= merits[1]).view_as(usable) & usable
    share = float((observed & ~kept).sum() / observed.sum().clamp(min=1))
    log.log(
        logging.WARNING if share > 0.5 else logging.INFO,
        "init: the %s start fits better than the guess, and is used, in %.1f %% of the pixels.",
        "constant" if job.custom else "classical",
        100 * share,
    )
    return nearest_observed(torch.where(kept, guess, spare), observed).clamp(lower, upper)


def _physical_guess(job: Job, init: Any, windows: Sequence[Window]) -> Tensor:
    """(p, n). Macroturbulence and the filling factor may be left to their starting values."""
    if isinstance(init, Estimator):
        values = init.estimate(job, windows)
    else:
        with _evaluating(init, job.like) as like:
            values = init(*(job.tensor(window.stokes).to(like) for window in windows))
    parameters, pixels = job.coordinates.parameters, windows[0].stokes.shape[:-2]
    sizes = {len(parameters)} if job.custom else {9, len(parameters)}
    shape = tuple(getattr(values, "shape", ()))
    if shape not in [(*pixels, size) for size in sizes]:
        raise InputError(
            f"init returned a {type(values).__name__} of shape {shape}. Return "
            f"{(*pixels, len(parameters))}, with {', '.join(p.name for p in parameters)}."
        )
    values = values.to(job.like) if isinstance(values, Tensor) else job.tensor(values)
    rows = values.reshape(-1, shape[-1]).T
    rest = job.tensor([parameter.start for parameter in parameters])[len(rows) :, None]
    return torch.cat([rows, rest.expand(-1, rows.shape[1])])


@contextmanager
def _evaluating(function: Callable[..., Any], like: Tensor) -> Iterator[Tensor]:
    """Hold a module in evaluation mode. Yields a tensor of the kind that it takes."""
    if not isinstance(function, nn.Module):
        yield like
        return
    modes = [(module, module.training) for module in function.modules()]
    function.eval()
    try:
        yield next(function.parameters(), like)
    finally:
        for module, mode in modes:
            module.training = mode


def nearest_observed(x: Tensor, observed: Tensor) -> Tensor:
    """`x` with each pixel that has no data, as in the margin, set to the nearest that has."""
    if observed.all() or not observed.any():
        return x
    from scipy.ndimage import distance_transform_edt

    empty = ~observed.cpu().numpy()
    nearest = distance_transform_edt(empty, return_distances=False, return_indices=True)
    return x[:, *torch.from_numpy(nearest).to(x.device, torch.long)]
