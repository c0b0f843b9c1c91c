"""Error bars of the physical parameters, from the covariance of the unknowns."""

import torch
from torch import Tensor

from torchinv.inversion.job import Job
from torchinv.optim import small_matrices

#: The standard deviation, in units of its scale, of an unknown without bounds or data.
_UNBOUNDED = 10.0


def ignorance(job: Job) -> Tensor:
    """(p,) the inverse variance of an unknown that may lie anywhere between its bounds."""
    lower, upper = job.coordinates.bounds()
    spread = ((upper - lower) / 12**0.5).clamp(1e-3, _UNBOUNDED)
    return spread.pow(-2).to(job.like)


def covariance_(job: Job, curvature: Tensor, free: Tensor) -> Tensor:
    """Turn `curvature` (p, p, n) into its inverse. Only `free` unknowns vary."""
    small_matrices.diagonal(curvature).add_(ignorance(job)[:, None])
    return small_matrices.invert_free_(curvature, free)


def physical_errors(job: Job, x: Tensor, covariance: Tensor) -> Tensor:
    """Standard deviations (p, n) of decode(x), for x (p, n) with `covariance` (p, p, n).

    None exceeds that of a value spread evenly over the parameter's whole range.
    """
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        rows = job.coordinates.decode(x)
        slopes = [torch.autograd.grad(row.sum(), x, retain_graph=True)[0] for row in rows]
    variance = torch.stack([((covariance * s).sum(1) * s).sum(0) for s in slopes])
    parameters = job.coordinates.parameters
    widest = job.tensor([min(p.upper - p.lower, p.period or torch.inf) for p in parameters])
    errors = torch.minimum(variance.clamp(min=0).sqrt(), widest[:, None] / 12**0.5)
    if job.custom is None and not job.sees_azimuth and "azimuth" not in job.settings.model.fixed:
        errors[2] = 180 / 12**0.5
    return errors
