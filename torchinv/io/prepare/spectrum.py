"""What the mean spectrum tells: where the continuum is, which pixels are quiet, and the lines."""

import numpy as np


def mean_of_finite(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean without NaN and infinity; NaN where there is nothing else."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(finite, values, 0).sum(axis, np.float64) / finite.sum(axis)


def continuum_samples(spectra: np.ndarray) -> np.ndarray:
    """(nw,) true where the mean of the (n, nw) `spectra` is within 1.5 % of its top."""
    mean = mean_of_finite(spectra, 0)
    if np.isnan(mean).all():
        return np.ones(mean.shape, bool)
    # In a long spectrum the very highest sample may be noise.
    top = np.nanpercentile(mean, 100 if mean.size < 20 else 92)
    return mean >= top - 0.015 * abs(top)


def quiet_pixels(spectra: np.ndarray) -> np.ndarray:
    """(n,) true where the continuum is no darker than intergranular lanes are."""
    level = mean_of_finite(spectra[:, continuum_samples(spectra)], 1)
    if not (level > 0).any():
        return np.zeros(level.shape, bool)
    return level > 0.75 * np.percentile(level[level > 0], 90)


def quiet_spectrum(spectra: np.ndarray) -> np.ndarray:
    """(nw,) the mean of the quiet ones among `spectra`."""
    return mean_of_finite(spectra[quiet_pixels(spectra)], 0)


def measure_line(
    wavelength: np.ndarray, spectrum: np.ndarray, near: float | None = None, reach: float = np.inf
) -> tuple[float, float, float] | None:
    """(centre, width, depth) of the deepest line within `reach` of `near`.

    The centre is the middle of a chord, which also holds for a split or coarsely sampled line.
    """
    order = np.argsort(wavelength)
    order = order[np.isfinite(spectrum[order])]
    if order.size < 3 or spectrum[order].max() <= 0:
        return None
    x, depth = wavelength[order], 1 - spectrum[order] / spectrum[order].max()
    inside = np.abs(x - (near or 0)) <= reach
    core = int(np.argmax(np.where(inside, depth, -1)))
    if not inside.any() or depth[core] < 0.05:
        return None

    def chord(fraction: float) -> tuple[float, float] | None:
        level = fraction * depth[core]
        deep = np.flatnonzero(inside & (depth > level)) if near is not None else np.array([core])
        blue, red = (
            np.flatnonzero(depth[: deep[0]] <= level),
            np.flatnonzero(depth[deep[-1] :] <= level),
        )
        if not (blue.size and red.size):
            return None
        i, j = blue[-1], deep[-1] + red[0]
        left = np.interp(level, depth[[i, i + 1]], x[[i, i + 1]])
        return float(left), float(np.interp(level, depth[[j, j - 1]], x[[j, j - 1]]))

    if (half := chord(0.5)) is None:
        return None
    # Convection shifts the wings to the blue, so the core is used if enough samples show it.
    is_resolved = ((x > half[0]) & (x < half[1])).sum() >= 5
    centre = np.mean((is_resolved and chord(0.8)) or half)
    return float(centre), half[1] - half[0], float(depth[core])
