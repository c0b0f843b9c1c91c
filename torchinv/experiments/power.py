"""Spatial power spectra of maps. Frequencies are in cycles per arcsec."""

import numpy as np
from scipy import fft

from torchinv.data import Grid

_TAPER = 0.15  # of each side


def power_spectrum(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """(frequency, power) of an (ny, nx) map, averaged in rings up to the Nyquist frequency.

    The power is a density, in the map's unit² arcsec²: its integral over the plane is the variance.
    """
    step = 1 / np.multiply(grid.shape, grid.pixel_scale).min()
    rings = np.rint(_frequency(grid) / step).astype(int).ravel()
    density = np.abs(_spectrum(values)).ravel() ** 2 * grid.pixel_area / grid.size
    last = int(0.5 / max(grid.pixel_scale) / step + 1e-6)
    mean = np.bincount(rings, density) / np.bincount(rings).clip(1)
    return step * np.arange(1, last + 1), mean[1 : last + 1]


def band_recovery(
    found: np.ndarray, true: np.ndarray, grid: Grid, band: tuple[float, float]
) -> tuple[float, float]:
    """Within a band of frequencies, `found`'s power over `true`'s, and their correlation.

    Noise has power too; the correlation tells whether it is the right structure.
    """
    inside = (_frequency(grid) > band[0]) & (_frequency(grid) <= band[1])
    a, b = _spectrum(found)[inside], _spectrum(true)[inside]
    aa, bb, ab = (np.vdot(first, second).real for first, second in ((a, a), (b, b), (a, b)))
    return float(aa / bb) if bb else np.nan, float(ab / np.sqrt(aa * bb)) if aa * bb else np.nan


def _frequency(grid: Grid) -> np.ndarray:
    fy, fx = map(fft.fftfreq, grid.shape, grid.pixel_scale)
    return np.hypot(fy[:, None], fx)


def _spectrum(values: np.ndarray) -> np.ndarray:
    """The FFT with tapered edges, whose jumps would otherwise swamp the high frequencies."""
    inward = (0.5 - np.abs((np.arange(n) + 0.5) / n - 0.5) for n in values.shape)
    rows, columns = (np.sin(np.pi / 2 * (d / _TAPER).clip(max=1)) ** 2 for d in inward)
    taper = np.outer(rows, columns)
    centred = np.nan_to_num(values - np.nanmean(values, dtype=float))
    return fft.fft2(centred * taper / np.sqrt(np.mean(taper**2)))
