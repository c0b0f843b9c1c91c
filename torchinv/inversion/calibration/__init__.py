"""Fits each window's geometry, gain, wavelength scale and PSF together with the atmosphere."""

from torchinv.inversion.calibration.corrections import calibrated
from torchinv.inversion.calibration.fit import coupled_fit

__all__ = ["calibrated", "coupled_fit"]
