"""The Unno-Rachkovsky solution of the polarised transfer equation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.physics.faddeeva import faddeeva


class Medium(NamedTuple):
    """An atmosphere in the form that the transfer equation uses. Every field is (n,).

    The angles enter only through cos(inc), sin²(inc), sin²(inc) cos(2 azi) and
    sin²(inc) sin(2 azi), which stay smooth where the azimuth is undefined.
    """

    field_strength: Tensor
    cos: Tensor
    sin_squared: Tensor
    linear_q: Tensor
    linear_u: Tensor
    velocity: Tensor
    doppler_width: Tensor
    eta0: Tensor
    damping: Tensor
    s0: Tensor
    s1: Tensor

    @classmethod
    def from_parameters(cls, parameters: Sequence[Tensor]) -> "Medium":
        """From the nine physical parameters, each (n,)."""
        strength, inclination, azimuth, *rest = parameters
        inclination, turn = torch.deg2rad(inclination), 2 * torch.deg2rad(azimuth)
        sin_squared = torch.sin(inclination) * torch.sin(inclination)
        linear = sin_squared * torch.cos(turn), sin_squared * torch.sin(turn)
        return cls(strength, torch.cos(inclination), sin_squared, *linear, *rest)


class Spectrograph(NamedTuple):
    """What the solution needs to know of the lines and the observer.

    Attributes:
        detuning, splitting, strength: see `zeeman.component_table`.
        viewing: (4,) mu, the reference line's Doppler shift in Å per km/s, and the cosine and
            sine of twice the angle of +Q.
    """

    detuning: Tensor
    splitting: Tensor
    strength: Tensor
    viewing: Tensor

    def shapes(self, samples: int) -> list[tuple[int, ...]]:
        """Of the four tables, with `samples` in place of nw."""
        groups = tuple(self.strength.shape)
        return [(*groups, samples), groups, groups, (4,)]


def emergent(
    medium: Medium, spectrograph: Spectrograph, shift: Tensor, components: str
) -> list[Tensor]:
    """Stokes spectra S0 e + mu S1 K⁻¹ e, with e = (1, 0, 0, 0) and K the propagation matrix.

    Args:
        shift: (n,) in Å, added to each pixel's wavelengths.
        components: which of I, Q, U and V to return, each as (n, nw).
    """
    mu, doppler, cos_frame, sin_frame = (spectrograph.viewing[k] for k in range(4))
    absorption, dispersion = _profiles(medium, spectrograph, shift - doppler * medium.velocity)
    total, eta_linear, eta_circular = _combine(absorption)
    _, rho_linear, rho_circular = _combine(dispersion)

    # K in the frame whose +Q lies along the transverse field, where eta_U = rho_U = 0.
    half = 0.5 * medium.eta0
    linear, circular = (half * medium.sin_squared)[:, None], (half * medium.cos)[:, None]
    eta_q, rho_q = linear * eta_linear, linear * rho_linear
    eta_v, rho_v = circular * eta_circular, circular * rho_circular
    eta_i = half[:, None] * total + eta_q + 1
    square = eta_i * eta_i
    product = eta_q * rho_q + eta_v * rho_v
    positive = square + rho_q * rho_q + rho_v * rho_v
    determinant = square * (positive - eta_q * eta_q - eta_v * eta_v) - product * product
    gain = (mu * medium.s1)[:, None] * torch.reciprocal(determinant)

    stokes = {"I": medium.s0[:, None] + gain * (eta_i * positive)}
    if "V" in components:
        stokes["V"] = -gain * (square * eta_v + product * rho_v)
    if "Q" in components or "U" in components:
        along = gain * (square * eta_linear + product * rho_linear)
        across = gain * (eta_i * (eta_linear * rho_v - rho_linear * eta_v))
        cos = (-half * (medium.linear_q * cos_frame + medium.linear_u * sin_frame))[:, None]
        sin = (-half * (medium.linear_u * cos_frame - medium.linear_q * sin_frame))[:, None]
        stokes["Q"], stokes["U"] = along * cos - across * sin, along * sin + across * cos
    return [stokes[name] for name in components]


def _profiles(medium: Medium, lines: Spectrograph, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Absorption and dispersion profiles of the blue, pi and red groups, each (n, 3, nw)."""
    inverse = torch.reciprocal(medium.doppler_width)[:, None, None, None]
    centre = medium.field_strength[:, None, None] * lines.splitting - shift[:, None, None]
    x = (lines.detuning - centre[..., None]) * inverse
    voigt, faraday = faddeeva(x, medium.damping[:, None, None, None], lines.strength[..., None])
    return voigt.sum(2), faraday.sum(2)


def _combine(profiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """blue + red, pi - (blue + red) / 2 and red - blue."""
    blue, pi, red = profiles[:, 0], profiles[:, 1], profiles[:, 2]
    sigma = blue + red
    return sigma, pi - 0.5 * sigma, red - blue
