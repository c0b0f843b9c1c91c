"""Adam in the eigenbasis of each weight matrix's gradients (the SOAP optimiser).

A guess is only worth having if it is precise, and plain Adam gains the last digits slowly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

#: Memories of the mean gradient, and of its square and its covariances.
_FIRST, _SECOND = 0.95, 0.99
#: Steps between two updates of the bases.
_REFRESH = 20


class Soap(torch.optim.Optimizer):
    """A kernel counts as a matrix with one row for each output; vectors get plain Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move every parameter that has a gradient."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.flatten(1) if parameter.ndim > 1 else parameter.grad
                    change = _direction(self.state[parameter], gradient)
                    parameter.sub_(change.view_as(parameter), alpha=group["lr"])


def _begin(state: dict[str, Tensor], gradient: Tensor) -> None:
    state["step"] = torch.zeros((), device="cpu")
    state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
    if gradient.ndim == 2:
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            state[side] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
            state[f"{side}_moment"] = torch.zeros_like(state[side])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        _begin(state, gradient)
    step, is_matrix = int(state["step"].add_(1)), gradient.ndim == 2
    mean = state["mean"].lerp_(gradient, 1 - _FIRST)
    if is_matrix:
        state["left_moment"].addmm_(gradient, gradient.T, beta=_SECOND)
        state["right_moment"].addmm_(gradient.T, gradient, beta=_SECOND)
        if step % _REFRESH == 0:
            _refresh(state)
        gradient, mean = (state["left"].T @ g @ state["right"] for g in (gradient, mean))
    square = state["square"].lerp_(gradient.square(), 1 - _SECOND)
    direction = mean / (1 - _FIRST**step) / ((square / (1 - _SECOND**step)).sqrt() + 1e-8)
    return state["left"] @ direction @ state["right"].T if is_matrix else direction


def _refresh(state: dict[str, Tensor]) -> None:
    """One power iteration for each basis. The mean squares follow it into the new one."""
    turns = []
    for side in ("left", "right"):
        basis, moment = state[side], state[f"{side}_moment"]
        # The small shift leaves directions without any gradient where they are.
        image = moment @ basis + (1e-6 * moment.trace() + 1e-30) * basis
        order = (basis * image).sum(0).argsort(descending=True, stable=True)
        state[side] = torch.linalg.qr(image[:, order]).Q.contiguous()
        turns.append((basis.T @ state[side]).square())
    state["square"] = turns[0].T @ state["square"] @ turns[1]
