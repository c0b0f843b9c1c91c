"""Spectra and Jacobians of a pixel function, by forward-mode autograd."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: (p parameters, each (n,); inputs, each (n, ...); constants) -> planes, each (n, nw).
PixelFunction = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]], list[Tensor]]


def values(
    function: PixelFunction, x: Tensor, inputs: Sequence[Tensor], constants: Sequence[Tensor]
) -> Tensor:
    """The planes at `x` (p, n), as (n, ns, nw)."""
    return torch.stack(function(x.unbind(), inputs, constants), 1)


def linearization(
    function: PixelFunction, x: Tensor, inputs: Sequence[Tensor], constants: Sequence[Tensor]
) -> Tensor:
    """The planes and then their derivative by each parameter, as (n, (1 + p) ns, nw).

    Pixels are independent, so one JVP gives one Jacobian column for all of them.
    """

    def along(direction: Tensor) -> tuple[Tensor, ...]:
        tangent = direction[:, None].expand_as(x).contiguous()
        return torch.func.jvp(lambda x: values(function, x, inputs, constants), (x,), (tangent,))

    directions = torch.eye(len(x), dtype=x.dtype, device=x.device)
    value, columns = torch.func.vmap(along)(directions)
    return torch.cat([value[0], *columns], 1)


def unrolled_linearization(
    function: PixelFunction, x: Tensor, inputs: Sequence[Tensor], constants: Sequence[Tensor]
) -> Tensor:
    """`linearization` in the form that records best.

    Each JVP holds the other parameters constant, so no arithmetic is spent on zero tangents.
    The primal is repeated p times, and recording merges the copies.
    """
    parameters = [
        row.clone() for row in x.unbind()
    ]  # a view would tie its tangent to the layout of x
    planes = list(function(parameters, inputs, constants))
    for k, parameter in enumerate(parameters):

        def vary(value: Tensor, k: int = k) -> list[Tensor]:
            return function([*parameters[:k], value, *parameters[k + 1 :]], inputs, constants)

        planes += torch.func.jvp(vary, (parameter,), (torch.ones_like(parameter),))[1]
    return torch.stack(planes, 1)
