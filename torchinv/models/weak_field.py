"""The weak-field approximation: polarisation from the derivatives of the unsplit line."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchinv.data.lines import Line
from torchinv.models.base import Band, ForwardModel
from torchinv.models.coordinates import Maps
from torchinv.models.parameters import FIELD, VELOCITY, Parameter
from torchinv.models.radiation.faddeeva import faddeeva
from torchinv.models.radiation.zeeman import LARMOR, LIGHT_SPEED, pattern
from torchinv.models.values import Values


class WeakField(ForwardModel):
    """The weak-field approximation, for a Zeeman splitting well below the line's width.

    With the splitting Δ = 4.67e-13 λ² B, for λ in Å and B in G, the spectra are

        I = continuum (1 - depth t / (1 + t)),  t = opacity H(damping, (λ - λ0) / width)
        V = -Δ g cos(inc) t' dI/dt
        (Q, U) = -Δ² G sin²(inc) (cos, sin)(2 azi) t'' dI/dt / 4

    H is the Voigt function, primes are derivatives with respect to λ, and g and G are the effective
    Landé factors of first and second order. Blended lines add their t. `line_width` is in km/s.
    """

    def parameters(self, line: Line) -> Sequence[Parameter]:
        unit = self.survey.unit
        return (
            *FIELD,
            VELOCITY,
            Parameter("line_width", 1.5, 1, 0.2, 30, unit="km/s", thermal=True),
            Parameter("line_opacity", 10, 1, 0.01, 1e4, form="log", thermal=True),
            Parameter("line_damping", 0.25, 0.2, 0, 5, thermal=True),
            Parameter("line_depth", 0.75, 0.3, -10, 1, thermal=True),
            Parameter("continuum", unit, 0.3 * unit, 0, 100 * unit, unit="data", thermal=True),
        )

    def spectra(self, p: Values, band: Band) -> Mapping[str, Tensor]:
        terms = [self._opacities(p, band, line) for line in band.lines]
        opacity, circular, linear = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
        transmitted = torch.reciprocal(1 + opacity)
        field = p.field
        contrast = p["continuum"] * p["line_depth"]
        response = contrast * transmitted * transmitted  # -dI/dt
        return {
            "I": p["continuum"] - contrast * (1 - transmitted),
            "Q": response * linear * field.linear_q,
            "U": response * linear * field.linear_u,
            "V": response * circular * field.cos,
        }

    def continuum(self, p: Values, mu: Tensor) -> Tensor:
        return p["continuum"]

    def derived(self, p: Values, mu: Tensor) -> Maps:
        return {}

    def _opacities(self, p: Values, band: Band, line: Line) -> tuple[Tensor, Tensor, Tensor]:
        """Return a line's opacity and its first- and second-order Zeeman terms, each (n, nf)."""
        doppler = line.wavelength / LIGHT_SPEED
        a = p["line_damping"]
        inverse_width = torch.reciprocal(doppler * p["line_width"])
        x = (band.offset(line) - doppler * p["velocity"]) * inverse_width
        voigt, faraday = faddeeva(x, a, band.tensor([1.0]))
        # The Faddeeva function obeys w' = 2i / sqrt(pi) - 2 z w, and w'' = -2 (w + z w').
        voigt_slope = 2 * (a * faraday - x * voigt)
        faraday_slope = 2 / math.sqrt(math.pi) - 2 * (a * voigt + x * faraday)
        voigt_curvature = -2 * (voigt + x * voigt_slope - a * faraday_slope)
        # As a tensor, the ratio is an argument of compiled code, and may change without compiling.
        ratio = band.tensor([10 ** (line.log_gf - p.references["line_opacity"].log_gf)])
        peak = p["line_opacity"] * ratio
        split = LARMOR * line.wavelength**2 * p.field.strength * inverse_width
        sigma, pi = (sum(share * g * g for g, share in pattern(line, jump)) for jump in (1, 0))
        first, second = line.effective_lande * split, (sigma - pi) / 4 * split * split
        return peak * voigt, peak * first * voigt_slope, peak * second * voigt_curvature
