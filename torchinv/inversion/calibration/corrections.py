"""What a set of instrument parameters does to a window.

The instrument records gain ((1 - f) S + f H S), where S is the sky through the PSF and the pixels,
f the share of stray light, and H a wide Gaussian. Any parameter that is absent is as given.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchinv.data import InputError, Observation, Result, Window
from torchinv.operators import telescope_psf

Values = Mapping[str, float]


def calibrated(observation: Observation, result: Result) -> Observation:
    """`observation` with the instrument parameters that `result` fitted built into it.

    It must have the windows and pixels of the one that was fitted, but may have other frames.
    """
    windows = []
    for window in observation.windows:
        fit = result.fits.get(window.name)
        if fit is None or fit.chi2.shape[-2:] != window.grid.shape:
            raise InputError(
                f"window {window.name!r} is not among those of the result, or has other pixels. "
                "Give the observation that was calibrated."
            )
        values = {name: value for name, (value, _) in fit.calibration.items()}
        windows.append(_corrected(window, values))
    return replace(observation, windows=tuple(windows))


def with_optics(window: Window, values: Values) -> Window:
    """`window` with the given geometry and PSF."""
    pixel = np.multiply(window.pixel_scale, values.get("scale", 1))
    psf, psf_pixel, metadata = window.psf, window.psf_pixel_scale, window.metadata
    if "defocus" in values:
        assert psf is not None
        pupil = metadata["pupil"] | {"defocus": values["defocus"]}
        psf, metadata = _defocused(window, psf, pupil), metadata | {"pupil": pupil}
    if "psf_width" in values:
        psf_pixel = tuple(values["psf_width"] * np.array(psf_pixel or pixel))
        metadata = {key: entry for key, entry in metadata.items() if key != "pupil"}
    return replace(
        window,
        offset=(values.get("offset_y", window.offset[0]), values.get("offset_x", window.offset[1])),
        rotation=values.get("rotation", window.rotation),
        pixel_scale=tuple(pixel),
        psf=psf,
        psf_pixel_scale=psf_pixel,
        metadata=metadata,
    )


def throughput(values: Values) -> float:
    """gain (1 - f): the factor with which the sky appears in the data."""
    return values.get("gain", 1.0) * (1 - values.get("stray_light", 0.0))


def scattered(window: Window, values: Values) -> np.ndarray:
    """gain f H S, the stray light in the window's data; it broadcasts to `stokes`.

    It follows from the data alone, as f H / (1 - f + f H) of them, so the solved area need not
    be as wide as the halo. Beyond the field, the sky is taken to be the field's mirror image.
    """
    from scipy.fft import dctn, idctn

    share, dtype = values.get("stray_light", 0.0), window.stokes.dtype
    if not share:
        return np.zeros((), dtype)
    sigma = values["stray_light_fwhm"] / math.sqrt(8 * math.log(2)) / np.array(window.pixel_scale)
    ky, kx = (np.pi * s * np.arange(n) / n for s, n in zip(sigma, window.grid.shape, strict=True))
    halo = np.exp(-(ky[:, None] ** 2 + kx**2) / 2)
    transfer = (halo / (1 - share + share * halo)).astype(dtype)[..., None]

    def spread(images: np.ndarray) -> np.ndarray:
        return idctn(dctn(images, axes=(-3, -2)) * transfer, axes=(-3, -2))

    light = np.empty_like(window.stokes)
    for s in range(len(window.components)):
        images = window.stokes[..., s, :]
        seen = np.isfinite(images)
        cover = 1 if seen.all() else np.maximum(spread(seen.astype(dtype)), 1e-3)
        light[..., s, :] = share * spread(np.where(seen, images, 0)) / cover
    return light


def _corrected(window: Window, values: Values) -> Window:
    if not values:
        return window
    factor = throughput(values)
    return replace(
        with_optics(window, values),
        stokes=(window.stokes - scattered(window, values)) / factor,
        sigma=None if window.sigma is None else window.sigma / factor,
        wavelength=window.wavelength + values.get("wavelength_shift", 0.0),
    )


def _defocused(window: Window, psf: np.ndarray, pupil: dict) -> np.ndarray:
    """The pupil's diffraction pattern, on the pixels of `psf` and cut off where that is."""
    size, scale = max(psf.shape), window.psf_pixel_scale or window.pixel_scale
    wavelength = float(np.median(window.wavelength))
    image = telescope_psf(wavelength=wavelength, pixel_scale=scale, size=size, **pupil)
    rows, columns = (slice(size // 2 - n // 2, size // 2 - n // 2 + n) for n in psf.shape)
    return image[rows, columns] * (psf != 0)
