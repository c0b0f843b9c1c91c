"""Preconditioned conjugate gradients for a symmetric positive definite operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
Inner = Callable[[Tensor, Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """sum(a b) as a scalar tensor, left on its device."""
    return torch.dot(a.flatten(), b.flatten())


class Solution(NamedTuple):
    """`x`, the `decrease` 2 bᵀx - xᵀA x that it achieves, and the `iterations` it took."""

    x: Tensor
    decrease: Tensor
    iterations: int


@dataclass(frozen=True)
class ConjugateGradient:
    """Solves A x = b by minimising the quadratic xᵀA x - 2 bᵀx.

    It stops when the quadratic stops falling (Nash and Sofer 1990): when iteration k gains less
    than `tolerance` / k of all that has been gained. A Newton step needs no more than that.
    It also stops when it meets NaN, and then returns a `decrease` that is NaN.

    Attributes:
        negligible: it also stops when iteration k gains less than this / k.
        check_every: iterations between two looks at that rule. Each look waits for the device,
            and nothing else in the loop does. None means 1 on a CPU and 4 elsewhere.
    """

    max_iterations: int = 100
    tolerance: float = 0.1
    negligible: float = 0.0
    check_every: int | None = None

    def __call__(
        self, apply: Map, b: Tensor, precondition: Map = torch.clone, inner: Inner = dot
    ) -> Solution:
        """`apply` is A, `precondition` approximates A⁻¹, and `inner` is the inner product."""
        check_every = self.check_every or (1 if b.device.type == "cpu" else 4)
        x, residual = torch.zeros_like(b), b.clone()
        direction = precondition(residual)
        alignment = inner(residual, direction)
        decrease = torch.zeros_like(alignment)
        for k in range(1, self.max_iterations + 1):
            image = apply(direction)
            curvature = inner(direction, image)
            length = _ratio(alignment, curvature.clamp(min=0))
            x.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
            decrease.addcmul_(length, alignment)
            if k == self.max_iterations or k % check_every == 0:
                decrease.add_(curvature, alpha=0)  # which is NaN if the curvature is not finite
                if k == self.max_iterations:
                    break
                excess = (-self.tolerance * decrease).addcmul_(length, alignment, value=k)
                if not float(excess) > self.negligible:
                    break
            corrected = precondition(residual)
            alignment, previous = inner(residual, corrected), alignment
            direction = corrected.addcmul_(direction, _ratio(alignment, previous))
        return Solution(x, decrease, k)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero once the system is solved exactly, so that later iterations change nothing."""
    return (top / bottom).nan_to_num_(0, 0, 0)
