"""The Faddeeva function w(z) = exp(-z²) erfc(-iz), in real arithmetic so that it fuses."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor


def faddeeva(x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """The Voigt and Faraday-Voigt profiles (Re w, Im w) at z = x + i a, for a >= 0.

    Absolute errors are below 1e-6 in float32 and 1e-13 in float64. `x` and `a` broadcast.
    """
    return _Faddeeva.apply(x, a)


class _Faddeeva(torch.autograd.Function):
    """Weideman's (1994) rational form, differentiated by w' = -2 z w + 2i / sqrt(pi)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        length, coefficients = _expansion(40 if x.dtype == torch.float64 else 16)
        # With u = 1 / (L - iz) and Z = 2 L u - 1, w = u (2 u p(Z) + 1 / sqrt(pi)).
        depth = a + length
        norm = torch.reciprocal(depth * depth + x * x)
        u_re, u_im = depth * norm, x * norm
        z_re, z_im = u_re * (2 * length) - 1, u_im * (2 * length)
        # Real coefficients allow Goertzel's recurrence, which halves the work of Horner's.
        twice_re, square = z_re + z_re, 1 - (a * (4 * length)) * norm
        high = twice_re * coefficients[0] + coefficients[1]
        low = coefficients[2] - square * coefficients[0]
        for coefficient in coefficients[3:]:
            high, low = twice_re * high + low, coefficient - square * high
        p_re, p_im = z_re * high + low, z_im * high
        t_re = u_re * p_re + 1 / math.sqrt(math.pi) - u_im * p_im
        t_im = u_re * p_im + u_im * p_re
        return u_re * t_re - u_im * t_im, u_re * t_im + u_im * t_re

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs, *output)
        ctx.save_for_forward(*inputs, *output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def jvp(ctx: Any, dx: Tensor | None, da: Tensor | None) -> tuple[Tensor, Tensor]:
        return _times(*_slope(*ctx.saved_tensors), dx, da)

    @staticmethod
    def backward(ctx: Any, d_re: Tensor | None, d_im: Tensor | None) -> Any:
        if d_re is None and d_im is None:
            return None, None
        slope_re, slope_im = _slope(*ctx.saved_tensors)
        return _times(slope_re, -slope_im, d_re, d_im)


def _slope(x: Tensor, a: Tensor, w_re: Tensor, w_im: Tensor) -> tuple[Tensor, Tensor]:
    return 2 * (a * w_im - x * w_re), 2 * (1 / math.sqrt(math.pi) - a * w_re - x * w_im)


def _times(re: Tensor, im: Tensor, x: Tensor | None, y: Tensor | None) -> tuple[Tensor, Tensor]:
    """(re + i im)(x + i y), where a missing factor is zero and costs nothing."""
    if y is None:
        assert x is not None
        return re * x, im * x
    if x is None:
        return im * -y, re * y
    return re * x - im * y, im * x + re * y


@cache
def _expansion(terms: int) -> tuple[float, list[float]]:
    """Weideman's L, and the coefficients of 2 p from the highest power down."""
    length = math.sqrt(terms / math.sqrt(2))
    angle = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = length * np.tan(angle / 2)
    samples = np.exp(-(t**2)) * (length**2 + t**2)
    orders = np.arange(terms, 0, -1)
    return length, (np.cos(np.outer(orders, angle)) @ samples / (2 * terms)).tolist()
