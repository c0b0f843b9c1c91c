"""From an instrument's description to the tensors that the transfer solution needs."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.data import SpectralProfile
from torchinv.data.lines import Line
from torchinv.physics import spectral
from torchinv.physics.transfer import Spectrograph
from torchinv.physics.zeeman import LIGHT_SPEED, component_table

#: Internal grids are padded to a multiple of this, so that vector loops have no remainder.
LANES = 16


def strongest(lines: Sequence[Line]) -> Line:
    """The reference line: the one with the largest gf."""
    return max(lines, key=lambda line: line.log_gf)


def instrumental_profile(
    fwhm: float | None, profile: SpectralProfile | None
) -> SpectralProfile | None:
    """The tabulated profile, or else the Gaussian, or None for a perfect spectrograph."""
    if fwhm and profile:
        raise ValueError("give spectral_fwhm or spectral_profile, not both")
    return spectral.gaussian_profile(fwhm) if fwhm else profile


def sampling(
    wavelength: np.ndarray,
    lines: Sequence[Line],
    reference: Line,
    mu: float,
    q_angle: float = 0.0,
    profile: SpectralProfile | None = None,
    padding: float | None = None,
) -> tuple[Spectrograph, Tensor | None]:
    """The tables for an internal grid of nf wavelengths, and the (nw, nf) spectral response.

    The response is None where the first nw internal samples are the observed ones. Everything
    is float64 on the CPU. See `spectral.response` for `profile` and `padding`.
    """
    internal, response = wavelength, None
    if profile is not None or padding is not None:
        internal, matrix = spectral.response(wavelength, profile, padding)
        response = torch.from_numpy(np.pad(matrix, ((0, 0), (0, -internal.size % LANES))))
    internal = np.pad(internal, (0, -internal.size % LANES), mode="edge")
    turn = 2 * math.radians(q_angle)
    viewing = np.array([mu, reference.wavelength / LIGHT_SPEED, math.cos(turn), math.sin(turn)])
    tables = (*component_table(lines, reference, internal), viewing)
    return Spectrograph(*(torch.from_numpy(table.copy()) for table in tables)), response
