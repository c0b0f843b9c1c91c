"""The error of each pixel's unknowns after a coupled fit: noise, plus the detail that was lost.

With A the whole curvature, C that of the penalties and P the true power of the maps, the error's
covariance is

    s² A⁻¹ (A - C) A⁻¹  +  A⁻¹ C P C A⁻¹.

Both terms are averaged over the waves of `Modes`. The first can be sampled instead, which is
exact also beside edges and holes.
"""

import torch
from torch import Tensor

from torchinv.inversion.errors import ignorance, physical_errors
from torchinv.inversion.problem import Misfit
from torchinv.inversion.quadratic import CoupledLinearization
from torchinv.inversion.risk import Risk, covariances, penalty_curvature
from torchinv.optim import ConjugateGradient
from torchinv.optim.levenberg_marquardt import solve_damped

#: P is the maps' power raised by at most 1 / this. With it, one sigma covers about two thirds
#: of the pixels in simulated scenes.
_LEAST_GAIN = 0.5
#: Sampling needs the weakly determined waves too, which a Newton step can do without.
_SAMPLER = ConjugateGradient(max_iterations=100, tolerance=0.01)
_SAMPLER_DAMPING = 1e-4


def coupled_errors(model: CoupledLinearization, point: Misfit) -> Tensor:
    """Standard deviations (p, n) of the physical parameters in the job's owned pixels."""
    problem, x = model.problem, point.x
    job, modes, index = problem.job, problem.modes, problem.core.flatten().nonzero()[:, 0]
    free = (problem.lower < problem.upper).expand_as(x)
    sampled = job.settings.uncertainty.method == "sampled"
    risk, penalty = Risk.at(model, point), penalty_curvature(model, problem.weights)
    lost = (penalty.square() * risk.signal / risk.gain.clamp(min=_LEAST_GAIN))[..., None]
    # An unknown that neither the data nor its neighbours hold may lie anywhere in its range.
    unknown = ignorance(job)[:, None, None]
    smoothing = 0 if sampled else risk.noise * penalty[..., None]
    texture, parts = _texture(model, x), [x.new_zeros(len(x), len(x), 0)]
    for run, inverse in covariances(model, free.flatten(1), index):
        covariance = inverse * (0 if sampled else risk.noise)
        factors = lost * texture[:, None, run] - smoothing + unknown
        for row, factor in zip(inverse, factors, strict=True):
            covariance.addcmul_(row[:, None], row * factor)
        parts.append(modes.share @ covariance)
    covariance = torch.cat(parts, -1)
    if sampled:
        covariance += risk.noise * _sampled_noise(model, free)[..., index]
    return physical_errors(job, x.flatten(1)[:, index], covariance)


def _texture(model: CoupledLinearization, x: Tensor) -> Tensor:
    """(p, n) how much more detail each owned pixel has than the average."""
    problem, halo = model.problem, model.problem.strip.bounded_halo(3, 3)
    texture = problem.modes.texture(problem.strip.extend(halo, x))[..., halo.owned, :].flatten(1)
    total = problem.strip.sum((texture * problem.core.flatten()).sum(1, keepdim=True))
    return (texture * (problem.job.frames * problem.job.grid.size / total)).nan_to_num(1)


def _sampled_noise(model: CoupledLinearization, free: Tensor) -> Tensor:
    """(p, p, n) from solutions of the linearised problem for data that are nothing but noise."""
    problem, x = model.problem, model.x
    settings = problem.job.settings
    generator = torch.Generator("cpu").manual_seed(settings.seed + problem.strip.rows.start)
    total = x.new_zeros(len(x), *x.flatten(1).shape)
    for _ in range(settings.uncertainty.samples):
        b = torch.zeros_like(x)
        for window in model.windows:
            noise = torch.randn(window.weight.shape, generator=generator, device="cpu").to(x)
            window.add_adjoint(window.term.view.adjoint(noise.mul_(window.weight.sqrt())), b)
        draw = solve_damped(problem, model, b, _SAMPLER_DAMPING, free, _SAMPLER).x.flatten(1)
        total.addcmul_(draw, draw[:, None])
    return total / settings.uncertainty.samples
