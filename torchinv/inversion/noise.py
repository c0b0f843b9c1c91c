"""The noise of a window, estimated from its own data."""

import numpy as np

#: The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


def estimate_noise(stokes: np.ndarray) -> np.ndarray:
    """One standard deviation (ns, 1) for each Stokes parameter of (..., nx, ns, nw).

    Spectra fill few of their nw dimensions and noise fills them all, so the noise is the scatter
    along the weakest principal components. With few wavelengths, differences between neighbours
    remove more of the signal; with few pixels, differences along the spectrum stand in. Leftover
    signal makes the estimate too high, and noise that is correlated makes it too low.
    """
    sigma = np.array([_noise(stokes[..., k, :].astype(float)) for k in range(stokes.shape[-2])])
    # Noise-free data still need finite weights.
    floor = 1e-5 * np.abs(stokes[np.isfinite(stokes)]).max(initial=1e-30)
    return np.fmax(sigma, floor)[:, None]


def _noise(spectra: np.ndarray) -> float:
    seen = np.isfinite(spectra).reshape(-1, spectra.shape[-1]).sum(0)
    spectra = spectra[..., seen >= 0.5 * seen.max()]
    candidates = [_weakest_components(spectra)]
    if spectra.shape[-1] < 16 and spectra.shape[-2] > 2:
        candidates.append(_weakest_components(np.diff(spectra, 2, axis=-2) / np.sqrt(6)))
    if np.isnan(candidates).all() and spectra.shape[-1] > 4:
        candidates.append(_scatter(np.diff(spectra, 4) / np.sqrt(70)))
    return float(np.fmin.reduce(candidates))


def _weakest_components(spectra: np.ndarray) -> float:
    rows = spectra.reshape(-1, spectra.shape[-1])
    rows = rows[np.isfinite(rows).all(1)]
    count, size = rows.shape
    if count < 4 * size:
        return np.nan
    # Components found on one half and measured on the other have not been fitted to the noise.
    train, test = rows[::2], rows[1::2]
    _, vectors = np.linalg.eigh(train.T @ train)
    return _scatter(test @ vectors[:, : max(1, size // 4)])


def _scatter(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(np.abs(values))) / _NORMAL_MEDIAN if values.size else np.nan
