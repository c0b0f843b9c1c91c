"""Drive an installed pyMilne (jaimedelacruz/pyMilne) through its Python interface.

pyMilne's models are (ny, nx, 9): G, radians, radians, km/s, Å, eta0, damping, s0, s1.
"""

import importlib.util

import numpy as np
from scipy import ndimage

START = np.array([1000.0, 1.0, 1.0, 0.01, 0.02, 20.0, 0.1, 0.2, 0.7])
RELATIVE_WEIGHTS = np.array([1, 1, 1, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01])
UNOBSERVED = 1e32


def available() -> bool:
    """Whether pyMilne's wrapper and its extension are on the import path."""
    return all(importlib.util.find_spec(name) for name in ("MilneEddington", "pyMilne"))


def solver(regions: list, lines: list[str], threads: int, precision: str = "float32"):
    """A solver for `regions`, a list of [wavelength, spectral kernel or None]."""
    import MilneEddington

    labels = [int(name[2:]) for name in lines]
    return MilneEddington.MilneEddington(regions, labels, nthreads=threads, precision=precision)


def to_radians(model: np.ndarray) -> np.ndarray:
    """torchinv's parameters in pyMilne's units."""
    return model * np.array([1, np.pi / 180, np.pi / 180, 1, 1, 1, 1, 1, 1], model.dtype)


def to_degrees(model: np.ndarray) -> np.ndarray:
    """pyMilne's parameters in torchinv's units."""
    return model * np.array([1, 180 / np.pi, 180 / np.pi, 1, 1, 1, 1, 1, 1], model.dtype)


def pixelwise(window, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """One start and 30 iterations in float32. Returns the model and the fitted spectra."""
    peer = solver([[window.wavelength, None]], list(window.lines), threads)
    start = peer.repeat_model(START, *window.stokes.shape[:2])
    model, spectra, _ = peer.invert(
        start, window.stokes, float(np.mean(window.sigma)), nRandom=1, nIter=30
    )
    return to_degrees(model), spectra


def coupled(windows: list, threads: int) -> np.ndarray:
    """The paper's recipe: a smoothed pixel-wise fit, then a strong and a weak regularisation.

    The windows cover one field, the finest first, with their PSFs on its pixels.
    """
    shape = windows[0].stokes.shape[:2]
    regions = [[w.wavelength, _gaussian(w)] for w in windows]
    peer = solver(regions, list(windows[0].lines), threads, "float64")
    cubes, sigmas = zip(*map(_full_stokes, windows), strict=True)
    upsampled = [
        ndimage.zoom(
            c, (*np.divide(shape, c.shape[:2]), 1, 1), order=1, mode="nearest", grid_mode=True
        )
        for c in cubes
    ]
    model, _, _ = peer.invert(
        peer.repeat_model(START, *shape),
        np.concatenate(upsampled, -1),
        np.concatenate(sigmas, -1),
        nRandom=4,
        nIter=15,
    )
    model = _smooth(model)
    spatial = [
        [c, s, w.psf / w.psf.sum(), 0.99] for c, s, w in zip(cubes, sigmas, windows, strict=True)
    ]
    for iterations, alpha, damping in ((10, 100.0, 10.0), (12, 4.0, 1.0)):
        model, *_ = peer.invert_spatially_coupled(
            model,
            spatial,
            nIter=iterations,
            alpha=alpha,
            alphas=RELATIVE_WEIGHTS,
            init_lambda=damping,
        )
    return to_degrees(model)


def _gaussian(window) -> np.ndarray:
    step = window.wavelength[1] - window.wavelength[0]
    kernel = np.exp(-4 * np.log(2) * (np.arange(-4, 5) * step / window.spectral_fwhm) ** 2)
    return kernel / kernel.sum()


def _full_stokes(window) -> tuple[np.ndarray, np.ndarray]:
    ny, nx, _, nw = window.stokes.shape
    rows = ["IQUV".index(name) for name in window.components]
    cube, sigma = np.zeros((ny, nx, 4, nw)), np.full((4, nw), UNOBSERVED)
    cube[:, :, rows], sigma[rows] = window.stokes, np.mean(window.sigma)
    return cube, sigma


def _smooth(model: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(model, (1.7, 1.7, 0))
    turn = ndimage.gaussian_filter(np.exp(2j * model[..., 2]), 1.7)
    smooth[..., 2] = np.angle(turn) / 2 % np.pi
    return smooth
