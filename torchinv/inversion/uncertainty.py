"""The covariance of each pixel's unknowns after a coupled fit."""

import torch
from torch import Tensor

from torchinv.inversion.errors import ignorance, physical_errors
from torchinv.inversion.problem import CoupledLinearization, Misfit
from torchinv.inversion.risk import Risk, penalty_curvature
from torchinv.optim import ConjugateGradient
from torchinv.optim.levenberg_marquardt import solve_damped

#: Sampling needs the weakly determined modes too, which a Newton step can do without.
_SAMPLER = ConjugateGradient(max_iterations=200, tolerance=0.02)


def coupled_errors(model: CoupledLinearization, point: Misfit) -> Tensor:
    """Standard deviations (p, n) of the physical parameters in the owned pixels of the job's grid."""
    problem, x = model.problem, point.x
    job, index = problem.job, problem.core.flatten().nonzero()[:, 0]
    free = (problem.lower < problem.upper).expand_as(x)
    risk = Risk.at(model, point)
    if job.settings.uncertainty.method == "sampled":
        covariance = _sampled(model, free)[..., index]
    else:
        covariance = _local(risk, free.flatten(1), index)
    return physical_errors(job, x.flatten(1)[:, index], covariance)


def _local(risk: Risk, free: Tensor, index: Tensor) -> Tensor:
    """(p, p, n) the mean over waves of A⁻¹ (s² (A - C) + C P C) A⁻¹, with C the penalties."""
    model, modes = risk.model, risk.model.problem.modes
    penalty = penalty_curvature(model, model.problem.weights)
    excess = (penalty * (penalty * risk.power - risk.noise))[..., None]
    parts = []
    for inverse in modes.covariances(model.information, penalty, free, index):
        covariance = risk.noise * inverse
        for row, factor in zip(inverse, excess, strict=True):
            covariance.addcmul_(row[:, None], row * factor)
        parts.append(modes.share @ covariance)
    return torch.cat(parts, -1)


def _sampled(model: CoupledLinearization, free: Tensor) -> Tensor:
    """(p, p, n) from solutions of the linearised problem for random data and a random prior."""
    problem, x = model.problem, model.x
    settings = problem.job.settings
    generator = torch.Generator("cpu").manual_seed(settings.seed + problem.strip.rows.start)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu").to(like)

    floor = float(ignorance(problem.job).min())
    total = x.new_zeros(len(x), *x.flatten(1).shape)
    for _ in range(settings.uncertainty.samples):
        b = noise(x) * (model.diagonal + floor).sqrt()[:, None, None, None]
        for window in model.windows:
            for some in window.term.blocks(len(window.weight)):
                root = window.weight[some].sqrt()
                window.add_adjoint(root * noise(root), some, b)
        for part in model.roughness:
            pairs = zip(part.gains, part.roughness.differences(x), strict=True)
            part.roughness.add_adjoint([gain.sqrt() * noise(d) for gain, d in pairs], b)
        draw = solve_damped(problem, model, b, floor, free, _SAMPLER).x.flatten(1)
        total.addcmul_(draw, draw[:, None])
    return total / settings.uncertainty.samples
