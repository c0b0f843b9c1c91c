"""Half the Hessian of a coupled merit, without the shortcuts that a mere LM step can afford.

    H = Jᵀ Dᵀ W D J  +  sum of (Dᵀ W residual) S''  +  the penalties' Hessian

The middle term, which Gauss-Newton leaves out, couples no pixels: it is one p x p block each.
"""

from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchinv.inversion.forward import WindowModel
from torchinv.inversion.problem import CoupledProblem, Misfit
from torchinv.inversion.term import WindowTerm
from torchinv.optim import Linearization
from torchinv.optim.conjugate_gradient import Map
from torchinv.physics import tracing

#: Pixels times samples whose second derivatives are taken together.
_RUN = 100_000


class Curvature(Linearization):
    """The quadratic model at `point`, from the whole Jacobian and the true weights.

    Attributes:
        exact: whether the second derivatives count. It may be switched off later.
        is_indefinite: whether a direction of negative curvature has come up.
    """

    def __init__(self, problem: CoupledProblem, point: Misfit, exact: bool) -> None:
        self.problem, self.exact, self.is_indefinite = problem, exact, False
        self.compressed = problem.linearize(point)
        self.gradient, self.metric = self.compressed.gradient, self.compressed.metric
        self.tangents = [Tangent(term, point.x) for term in problem.terms]
        if exact:
            pairs = zip(problem.terms, point.residuals, strict=True)
            self.blocks = sum(_second_derivatives(term, point.x, r) for term, r in pairs)
            self.x = point.x.detach().requires_grad_()
            self.force = penalty_gradient(problem, self.x, problem.weights)

    def normal(self, v: Tensor) -> Tensor:
        total = torch.stack([t.adjoint(t.apply(v)) for t in self.tangents]).sum(0)
        if not self.exact:
            return total + sum(penalty.normal(v) for penalty in self.compressed.penalties)
        total += (self.blocks * v.flatten(1)).sum(1).view_as(v)
        total += _derivative(self.force, self.x, v)
        self.is_indefinite |= bool(self.problem.inner(v, total) < 0)
        return total

    def preconditioner(self, damping: float, free: Tensor) -> Map:
        return self.compressed.preconditioner(damping, free)


class Tangent:
    """The derivative weight D J of one window's residuals, at x."""

    def __init__(self, term: WindowTerm, x: Tensor) -> None:
        blocks = term.model.chunks(x.flatten(1), term.inputs, jacobian=True)
        self.jacobian = torch.cat([block[:, 1:] for _, block in blocks])
        self.shape, self.seen = x.shape, term.data.isfinite()
        # J v is itself a pixel-wise model, so the window can observe it as it does any other.
        self.term = copy(term)
        shared = {entry.name: getattr(term.model, entry.name) for entry in fields(WindowModel)}
        self.term.model = _LinearModel(**shared, jacobian=self.jacobian)

    def apply(self, v: Tensor) -> Tensor:
        """(p, nt, ny, nx) -> planes, 0 where there are no data."""
        return (self.term.predict(v) * self.term.weight).where(self.seen, 0)

    def adjoint(self, planes: Tensor) -> Tensor:
        """The transpose of `apply`."""
        back = _pulled_back(self.term, planes).flatten(1)
        return (back[:, None] @ self.jacobian.flatten(2).mT)[:, 0].T.reshape(self.shape)


@dataclass(frozen=True)
class _LinearModel(WindowModel):
    jacobian: Tensor = field(kw_only=True)

    def chunks(self, x: Tensor, inputs: Any, jacobian: bool = False) -> Any:
        values = x.T[:, None] @ self.jacobian.flatten(2)
        yield slice(None), values.view(len(values), *self.jacobian.shape[2:])


@torch.enable_grad()
def penalty_gradient(problem: CoupledProblem, x: Tensor, weights: Tensor) -> Tensor:
    """Half the gradient of all penalties, with its own graph back to x, `weights` and a prior."""
    pairs = zip(problem.roughness, weights, strict=True)
    parts = [roughness.squares(x, weight) @ weight for roughness, weight in pairs]
    parts += [penalty.residual(x).double().square().sum() for penalty in problem.penalties]
    total = torch.stack(parts).sum() / 2
    return _derivative(total, x, torch.ones_like(total), create_graph=True)


def _pulled_back(term: WindowTerm, planes: Tensor) -> Tensor:
    """Dᵀ weight `planes` on the kernel's own samples, as (n, ns, nf)."""
    model, back = term.model, term.pull_back(planes).permute(2, 0, 1)
    if term.shares is not None:
        return back
    if model.response is None:
        return pad(back, (0, model.kernel.samples - model.size))
    return back @ model.response


def _second_derivatives(term: WindowTerm, x: Tensor, residual: Tensor) -> Tensor:
    """(p, p, n): each pixel's Hessian of its spectra, weighted by the residuals they cause."""
    kernel, back, flat = term.model.kernel, _pulled_back(term, residual), x.flatten(1)
    blocks, size = [], max(1, _RUN // kernel.samples)
    for start in range(0, flat.shape[1], size):
        run = slice(start, start + size)
        some = flat[:, run].detach().requires_grad_()
        with torch.enable_grad():
            inputs = [values[run] for values in term.inputs]
            spectra = tracing.values(kernel.function, some, inputs, kernel.constants)
            slopes = _derivative(spectra, some, back[run], create_graph=True)
        axes = torch.eye(len(x), dtype=x.dtype, device=x.device)[..., None].expand(-1, *some.shape)
        blocks.append(torch.stack([_derivative(slopes, some, axis) for axis in axes]))
    return torch.cat(blocks, -1)


def _derivative(y: Tensor, x: Tensor, direction: Tensor, create_graph: bool = False) -> Tensor:
    """directionᵀ dy/dx, which is 0 where y does not depend on x."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(y, x, direction, True, create_graph, materialize_grads=True)[0]
