"""One Gauss-Newton step of the instrument, with the atmosphere eliminated by variable projection.

Let r be the weighted residuals, J their Jacobian with respect to the atmosphere's unknowns x, A the
normal operator including the penalties, and b the derivative of r with respect to one of the
instrument's k unknowns u. Then

    v = -A⁻¹ Jᵀ b    is the change of the best-fitting atmosphere, and
    z = b + J v      is the part of b that the atmosphere cannot absorb.

With these as the columns of V and Z, the step of u minimises |r + Z step|², and x moves by V step.
This is the variable projection of Golub and Pereyra, as described in
https://www.mdpi.com/1999-4893/10/3/78, applied to the linearised problem.

The penalties enter v, but not the sum that the step minimises. Minimising the whole merit function
would favour the instrument that lets the maps be smoothest, which has too little blur and stray
light.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchinv.data.result import LOG_GF
from torchinv.inversion.calibration.unknowns import PSF_WIDTH_SCALE, InstrumentUnknowns
from torchinv.inversion.problem.gauss_newton import CoupledLinearization
from torchinv.inversion.problem.merit import CoupledProblem, EvaluatedPoint
from torchinv.inversion.problem.window_jacobian import WindowJacobian
from torchinv.inversion.problem.window_term import WindowTerm
from torchinv.optim import ConjugateGradient
from torchinv.optim.levenberg_marquardt import solve_damped
from torchinv.optim.problem import free_unknowns_mask

#: The step of u in the finite differences.
DIFFERENCE_STEP = 0.02
#: The conjugate-gradient tolerance and the damping of the solve for v. Since z is a small remainder
#: of b, v must be more accurate than a Newton step.
_TOLERANCE, _DAMPING = 0.01, 1e-3
#: The prior standard deviation of an entry of u, which remains if the data do not constrain it.
_PRIOR_SIGMA = 3.0
#: The largest change of an entry of u in one step.
_MAX_MOVE = 1.5
#: The number of regions along each side of the field of view. The scatter between the steps that
#: they favour gives an uncertainty.
_REGIONS_PER_SIDE = 4


@dataclass(frozen=True)
class InstrumentStep:
    """A proposed step of the instrument's unknowns u, with their uncertainties.

    Attributes:
        step: (k,) the change of u.
        atmosphere: (p, nt, ny, nx) the change of the atmosphere's unknowns that goes with it.
        errors: (k,) the standard deviations of u: the larger of those from the residuals and from
            the scatter between regions of the field of view.
        noise: (k,) the standard deviations of u from the stated noise of the data alone.
    """

    step: Tensor
    atmosphere: Tensor
    errors: Tensor
    noise: Tensor


def propose_step(
    instrument: InstrumentUnknowns,
    given: Sequence[WindowTerm],
    u: Tensor,
    linearization: CoupledLinearization,
    point: EvaluatedPoint,
) -> InstrumentStep:
    """Compute the instrument's Gauss-Newton step from its unknowns `u` and the atmosphere `point`.

    Args:
        given: the windows' terms before any correction.
        linearization: the problem at `point`, with those terms corrected for `u`.
    """
    problem = linearization.problem
    columns = [
        _projected_column(instrument, given, u, k, linearization, point) for k in range(len(u))
    ]
    normal, slopes = _normal_equations(problem, [z for _, z in columns], point.residuals)
    # Residuals above the noise level make the instrument less certain too.
    variance = max(sum(point.squares) / problem.count, 1.0)
    step, errors, noise = solve_step(instrument, u, normal, slopes, variance)
    if len(given) == 1:
        bias = _blur_bias(instrument, given[0], noise)
        errors, noise = torch.hypot(errors, bias), torch.hypot(noise, bias)
    atmosphere = torch.stack([v * float(s) for (v, _), s in zip(columns, step, strict=True)]).sum(0)
    return InstrumentStep(step, atmosphere, errors, noise)


def solve_step(
    instrument: InstrumentUnknowns, u: Tensor, normal: Tensor, slopes: Tensor, variance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `step`, the `errors` and the `noise` of an `InstrumentStep` from `u`.

    Args:
        normal: (k, k) ZᵀZ.
        slopes: (k, regions) Zᵀr in each region of the field of view.
        variance: that of the weighted residuals.
    """
    normal = normal + variance / _PRIOR_SIGMA**2 * torch.eye(len(u), dtype=u.dtype, device=u.device)
    step = _bounded_step(normal, slopes.sum(1), u, instrument.lower, instrument.upper)
    inverse = torch.linalg.inv(normal)
    noise = inverse.diagonal().sqrt()
    errors = variance**0.5 * noise
    if (regions := slopes.shape[1]) > 1:
        # Errors of the model are alike in neighbouring pixels, and do not average out like noise.
        errors = torch.fmax(errors, (inverse @ slopes).std(1) * regions**0.5)
    return step, errors, noise


def _blur_bias(instrument: InstrumentUnknowns, term: WindowTerm, noise: Tensor) -> Tensor:
    """Estimate the bias (k,) of the unknowns that set the PSF of a fit's only window.

    Behind a narrower PSF the maps can fit more of the noise: the sum of squares falls by about 2
    for each pixel and unit of ln(width). That moves its minimum by pixels × variance(ln(width)).

    Args:
        noise: (k,) the standard deviations of u from the noise.
    """
    pixels = math.prod(term.window.stokes.shape[:-2])
    is_blur = noise.new_tensor([name != LOG_GF for name, _ in instrument.unknowns])
    return (is_blur * pixels * PSF_WIDTH_SCALE * noise**2).clamp(max=_PRIOR_SIGMA)


def residuals(terms: Sequence[WindowTerm], x: Tensor) -> list[Tensor]:
    """Return each term's weighted residuals for the atmosphere's unknowns x."""
    return [term.residual(term.predict(x)) for term in terms]


def _projected_column(
    instrument: InstrumentUnknowns,
    given: Sequence[WindowTerm],
    u: Tensor,
    k: int,
    linearization: CoupledLinearization,
    point: EvaluatedPoint,
) -> tuple[Tensor, list[Tensor]]:
    """Return the columns v and z (see the module's docstring) of u[k]; z is a list by window.

    z is a finite difference of full syntheses, so an inexact v does not spoil it.
    """
    problem = linearization.problem
    x = point.x
    delta = DIFFERENCE_STEP if u[k] + DIFFERENCE_STEP <= instrument.upper[k] else -DIFFERENCE_STEP
    terms = list(problem.terms)
    perturbed = u.clone()
    perturbed[k] += delta
    gradient = torch.zeros_like(x)
    for w in (w for w, term in enumerate(given) if instrument.affects(k, term.name)):
        terms[w] = instrument.adjust_term(given[w], perturbed)
        change = _finite_difference(residuals([terms[w]], x)[0], point.residuals[w], delta)
        gradient += _apply_adjoint(linearization.windows[w], change, x)
    free = free_unknowns_mask(x, linearization.gradient, problem.lower, problem.upper)
    solver = ConjugateGradient(problem.job.settings.solver.cg_iterations, _TOLERANCE)
    v = solve_damped(problem, linearization, -gradient, _DAMPING, free, solver).x
    pairs = zip(residuals(terms, problem.advance(x, delta * v)), point.residuals, strict=True)
    return v, [_finite_difference(after, before, delta) for after, before in pairs]


def _finite_difference(after: Tensor, before: Tensor, delta: float) -> Tensor:
    """Return (after - before) / delta, overwriting `after`.

    It is 0 where `before` is 0, so that the outliers that were left out there stay out.
    """
    return after.sub_(before).div_(delta).masked_fill_(before == 0, 0)


def _apply_adjoint(window: WindowJacobian, change: Tensor, like: Tensor) -> Tensor:
    """Apply one window's transposed Jacobian to `change`, within the fit's spectral basis."""
    weight = window.term.weight
    spectra = torch.where(weight > 0, change / weight, 0).flatten(2)
    planes = torch.cat([rows @ part for rows, part in zip(window.basis, spectra, strict=True)])
    planes = window.term.spatial_operator.adjoint(
        planes.unflatten(1, change.shape[2:]) * window.weight
    )
    return window.add_adjoint(planes, torch.zeros_like(like))


def _normal_equations(
    problem: CoupledProblem, columns: Sequence[Sequence[Tensor]], misfit: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Return ZᵀZ (k, k), and Zᵀr (k, regions) for each region that holds data, on the CPU."""
    size = len(columns)
    normal = misfit[0].new_zeros(size, size, dtype=torch.float64)
    slopes = normal.new_zeros(size, _REGIONS_PER_SIDE**2)
    for w, (term, residual) in enumerate(zip(problem.terms, misfit, strict=True)):
        centres = np.nan_to_num(np.mean(term.window.placement.centres(), 1))
        index = problem.layout.fitted.index(*centres)
        row, column = (
            np.clip((i + 0.5) * _REGIONS_PER_SIDE // n, 0, _REGIONS_PER_SIDE - 1)
            for i, n in zip(index, problem.layout.fitted.shape, strict=True)
        )
        region = problem.work.tensor(row * _REGIONS_PER_SIDE + column).flatten().long()
        for s in range(len(residual)):  # one Stokes parameter at a time keeps the copies small
            z = torch.stack([parts[w][s] for parts in columns]).double()
            normal += z.flatten(1) @ z.flatten(1).T
            slopes.index_add_(1, region, (z * residual[s]).sum((1, 2)).flatten(1))
    normal, slopes = (problem.strip.sum(total).cpu() for total in (normal, slopes))
    return normal, slopes[:, slopes.any(0)]


def _bounded_step(normal: Tensor, slope: Tensor, u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the Gauss-Newton step of u within its bounds and within `_MAX_MOVE`.

    It minimises stepᵀ normal step / 2 + slopeᵀ step, by bounded-variable least squares.
    """
    from scipy.optimize import lsq_linear

    factor = torch.linalg.cholesky(normal)
    target = torch.linalg.solve_triangular(factor, -slope[:, None], upper=False)[:, 0]
    box = (lower - u).clamp(min=-_MAX_MOVE).numpy(), (upper - u).clamp(max=_MAX_MOVE).numpy()
    return torch.from_numpy(lsq_linear(factor.T.numpy(), target.numpy(), box, method="bvls").x)
