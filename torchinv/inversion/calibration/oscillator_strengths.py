"""The oscillator strengths that `calibrate=[log_gf]` fits, and their fit to independent pixels.

The spectra depend on gf times the abundance, which a change of the atmosphere can mimic. So only
the ratios between the lines of one element are fitted. A coupled fit steps them together with the
instrument. A pixel-wise fit finds them beforehand, on a sample of the pixels, by variable
projection: each step of the strengths is followed by a new fit of those pixels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import Grid
from torchinv.data.settings import replace_settings
from torchinv.inversion.calibration.unknowns import InstrumentUnknowns
from torchinv.inversion.calibration.variable_projection import DIFFERENCE_STEP, solve_step
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.methods.pixelwise import Keep
from torchinv.inversion.methods.simpler_models import fit_pixels
from torchinv.inversion.problem.pixelwise_problem import PixelwiseProblem, WindowPixels, data_gram
from torchinv.inversion.setup.constraints import bounds_of_unknowns, encode_model
from torchinv.inversion.setup.job import Job
from torchinv.optim import small_matrices
from torchinv.optim.problem import free_unknowns_mask

#: The most pixels that are fitted. With more, errors of the model would far exceed the noise's.
_MAX_PIXELS = 1024
#: The most steps of the oscillator strengths, each of which follows a fit of the pixels.
_MAX_STEPS = 8
#: The fit ends with a step below this fraction of the uncertainty, or of an unknown's scale.
_NEGLIGIBLE, _SMALLEST = 0.5, 3e-3
#: The number of regions, each a run of the pixels, whose scatter gives an uncertainty.
_REGIONS = 16


def fit_log_gf(
    unknowns: InstrumentUnknowns, guess: FirstGuess, keep: Keep, after_step: Callable[[float], None]
) -> tuple[Tensor, Tensor, float]:
    """Fit the oscillator strengths to pixels that are spread evenly over the job's field of view.

    Args:
        keep: a function that is called whenever pixels have finished.
        after_step: a function that is given the median chi2 after each fit of the pixels.

    Returns:
        The unknowns (k,) of the oscillator strengths, their standard deviations, and the last
        median chi2.
    """
    whole = unknowns.job
    settings = replace_settings(whole.settings, {"uncertainty": {"method": "none"}})
    grid = _sample_grid(whole.domain.grid, max(_MAX_PIXELS / whole.domain.frames, _REGIONS))
    job = replace(whole, settings=settings, domain=whole.domain.with_grid(grid))
    u = unknowns.start(guess.calibration)
    for _ in range(_MAX_STEPS):
        job = replace(job, physics=unknowns.physics_at(u))
        model = fit_pixels(job, guess, keep=keep).groups["model"]
        guess = FirstGuess.of(model)
        x = encode_model(model, job.physics, job.domain, job.work, "the fit").flatten(1)
        step, errors, chi2 = _propose_step(job, unknowns, u, x)
        u = u + step
        after_step(chi2)
        if (step.abs() <= (_NEGLIGIBLE * errors).clamp(min=_SMALLEST)).all():
            break
    return u, errors, chi2


def _sample_grid(grid: Grid, most: float) -> Grid:
    """Return a grid whose centres are those of at most about `most` evenly spread pixels."""
    stride = 1
    while math.prod(-(-n // stride) for n in grid.shape) > most:
        stride += 1
    ny, nx = (-(-n // stride) for n in grid.shape)
    pairs = zip(grid.shape, (ny, nx), strict=True)
    # The sample is centred as far as whole pixels allow.
    centre = [(n - 1 - (m - 1) * stride) // 2 + (m - 1) * stride / 2 for n, m in pairs]
    y, x = map(float, grid.position(*centre))
    dy, dx = grid.pixel_scale
    return Grid((ny, nx), (stride * dy, stride * dx), (y, x), grid.rotation)


def _propose_step(
    job: Job, unknowns: InstrumentUnknowns, u: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, float]:
    """Return the Gauss-Newton step of `u`, its uncertainty, and the median chi2 of the pixels.

    `x` (p, n) holds each pixel's best unknowns for `u`, or NaN. Let b be the derivative of a
    pixel's weighted residuals r by u, J that by x, and g and H the gradient and the Gauss-Newton
    matrix of its merit function. The best x then moves by v = -H⁻¹ Jᵀb for a unit of u. The pixel
    adds the Schur complement bᵀb + vᵀJᵀb to the normal matrix of u, and bᵀr + vᵀg to its gradient.
    """
    physics = job.physics
    problem = PixelwiseProblem(job.windows, job.forward, job.weighting, job.domain)
    channels = _with_models(problem, job)
    is_fitted = x.isfinite().all(0) & (problem.counts > 0)
    x = x.where(is_fitted, physics.coordinates.encode(physics.starts(x))[:, None])
    everyone = torch.arange(x.shape[1], device=x.device)
    misfit = data_gram(channels, x, everyone, problem.linalg)
    merit = misfit.clone()
    if problem.depth_regularizer is not None:
        problem.depth_regularizer.add_to(merit, x)
    curvature = merit[1:, 1:].double()
    small_matrices.diagonal(curvature).add_(physics.coordinates.uniform_prior_precision(x)[:, None])
    lower, upper = (
        bound.expand(-1, *job.domain.shape).flatten(1)
        for bound in bounds_of_unknowns(physics, job.domain, job.work)
    )
    free = free_unknowns_mask(x, merit[0, 1:], lower, upper)
    covariance = small_matrices.invert_free_(curvature, free)
    spectra = [channel.model.spectra(x, channel.inputs) for channel in channels]
    columns, projections = [], []
    for change in DIFFERENCE_STEP * torch.eye(len(u), dtype=u.dtype, device=u.device):
        changed = _with_models(problem, replace(job, physics=unknowns.physics_at(u + change)))
        others = [channel.model.spectra(x, channel.inputs) for channel in changed]
        columns.append(_residuals(channels, others, spectra) / DIFFERENCE_STEP)
        # With the changed spectra as the data, the residuals are -b times the step.
        moved = [replace(c, data=other) for c, other in zip(channels, others, strict=True)]
        projections.append(data_gram(moved, x, everyone, problem.linalg)[0, 1:] / -DIFFERENCE_STEP)
    b, jtb = torch.stack(columns).double(), torch.stack(projections).double()
    residual = _residuals(channels, spectra, [channel.data for channel in channels]).double()
    v = -torch.einsum("pqn,kqn->kpn", covariance, jtb)
    normals = torch.einsum("knf,lnf->kln", b, b) + torch.einsum("kpn,lpn->kln", v, jtb)
    slopes = (b * residual).sum(2) + (v * merit[0, 1:]).sum(1)
    chi2 = misfit[0, 0] / problem.counts
    is_fitted &= slopes.isfinite().all(0) & (normals.diagonal() > 0).all(1)
    # A pixel that fits badly, as in a false minimum or with a spike, must not decide the outcome.
    weight = 1 / chi2.clamp(min=1)
    normal, slopes = (normals * weight)[..., is_fitted].sum(2), (slopes * weight)[:, is_fitted]
    regions = slopes.tensor_split(int(np.clip(slopes.shape[1], 1, _REGIONS)), 1)
    by_region = torch.stack([part.sum(1) for part in regions], 1)
    step, errors, _ = solve_step(unknowns, u, normal.cpu(), by_region.cpu(), variance=1.0)
    return step, errors, float(chi2[is_fitted].nanmedian())


def _with_models(problem: PixelwiseProblem, job: Job) -> list[WindowPixels]:
    """Return the data of `problem` with the models of `job`, compiled where that pays."""
    pairs = zip(problem.channels, problem.windows, strict=True)
    channels = [replace(channel, model=job.forward.model(window)) for channel, window in pairs]
    kernels = [kernel for channel in channels for kernel in channel.model.kernel.compiled]
    warm_up(kernels, job.domain.size, job.settings.compile)
    return channels


def _residuals(
    channels: Sequence[WindowPixels], spectra: Sequence[Tensor], data: Sequence[Tensor]
) -> Tensor:
    """Return the weighted differences (n, samples) of `spectra` and `data`, over all windows."""
    parts = [(a - b) * c.weight for c, a, b in zip(channels, spectra, data, strict=True)]
    return torch.cat([part.flatten(1) for part in parts], 1)
