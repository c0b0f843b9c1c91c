"""What the simulator needs to know of a telescope and its spectropolarimeter."""

import math
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from torchinv.data import Grid, InputError, Window
from torchinv.data.lines import catalogue

_ARCSEC = math.pi / 648_000


@dataclass(frozen=True, eq=False)
class Instrument:
    """The recipe for one simulated window. `Window` explains the fields that the two share.

    Attributes:
        grid: the detector's pixels on the sky.
        aperture: diameter in m of an ideal telescope, in place of a `psf` image. With neither,
            only the pixels blur.
        obscuration: diameter of the central obscuration over `aperture`.
        defocus: in waves, from the pupil's centre to its edge.
        psf_radius: arcsec at which the aperture's PSF is cut off; by default 4 λ/D.
        psf_pixel_scale: of `psf`, or at which the aperture's PSF is stored.
        noise: standard deviation, as a fraction of the mean continuum.
    """

    name: str
    grid: Grid
    wavelength: np.ndarray
    lines: tuple[str, ...]
    components: str = "IQUV"
    aperture: float | None = None
    obscuration: float = 0.0
    defocus: float = 0.0
    psf_radius: float | None = None
    psf: np.ndarray | None = None
    psf_pixel_scale: tuple[float, float] | None = None
    spectral_fwhm: float | None = None
    q_angle: float = 0.0
    noise: float = 1e-3

    def __post_init__(self) -> None:
        if self.aperture is not None and self.psf is not None:
            self._refuse("aperture", "Give an aperture or a `psf` image, not both")
        for name in ("aperture", "psf_radius"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                self._refuse(name, "Give a positive number")
        if not 0 <= self.obscuration < 1:
            self._refuse("obscuration", "Give a ratio of diameters in [0, 1)")
        if not 0 <= self.noise < math.inf:
            self._refuse("noise", "Give a fraction of the continuum, such as 1e-3")
        if min(self.grid.shape) < 1:
            self._refuse("grid", "Give at least one pixel along each axis")

    def blank_window(self) -> Window:
        """The window that this instrument records, with its PSF and with zeros for data."""
        shape = (*self.grid.shape, len(self.components), np.size(self.wavelength))
        window = Window(
            self.name,
            np.broadcast_to(np.float32(0), shape),
            self.wavelength,
            self.lines,
            self.components,
            self.grid.pixel_scale,
            self.grid.offset,
            self.grid.rotation,
            self.q_angle,
            psf=self.psf,
            psf_pixel_scale=self.psf_pixel_scale,
            spectral_fwhm=self.spectral_fwhm,
        )
        if self.aperture is None:
            return window
        # By default, whole fractions of a pixel that sample λ/D twice, give or take 1 %.
        dy, dx = (d / math.ceil(1.98 * d * self.cutoff) for d in window.pixel_scale)
        scale = window.psf_pixel_scale or (dy, dx)
        pupil = {name: getattr(self, name) for name in ("aperture", "obscuration", "defocus")}
        psf = self._diffraction_pattern(scale)
        return replace(window, psf=psf, psf_pixel_scale=scale, metadata={"pupil": pupil})

    @property
    def cutoff(self) -> float:
        """D/λ in cycles per arcsec; infinite without an aperture."""
        return (self.aperture or math.inf) / (float(np.mean(self.wavelength)) * 1e-10) * _ARCSEC

    def _diffraction_pattern(self, scale: tuple[float, float]) -> np.ndarray:
        """|Fourier transform of the pupil|², sampled at `scale` out to `psf_radius`."""
        radius = self.psf_radius or 4 / self.cutoff
        samples = max(256, math.ceil(8 * radius * self.cutoff))
        across = (np.arange(samples) + 0.5) / samples - 0.5
        rho = 2 * np.hypot(across[:, None], across)
        is_open = (rho <= 1) & (rho >= self.obscuration)
        pupil = is_open * np.exp(2j * np.pi * self.defocus * rho**2)
        v, u = (d * np.arange(-int(radius / d), int(radius / d) + 1) for d in scale)
        rows, columns = (np.exp(2j * np.pi * self.cutoff * np.outer(a, across)) for a in (v, u))
        psf = np.abs(rows @ pupil @ columns.T) ** 2 * (np.hypot(v[:, None], u) <= radius)
        return psf / psf.sum()

    def _refuse(self, name: str, remedy: str) -> NoReturn:
        raise InputError(f"instrument {self.name!r}: `{name}` is {getattr(self, name)}. {remedy}.")


def paper_instruments(
    shape: tuple[int, int] = (216, 216),
    *,
    noise: float = 1e-3,
    samples: int = 64,
    aperture: float = 1.0,
) -> tuple[Instrument, Instrument]:
    """The paper's pair: Stokes I of 6301.5 Å, and IQUV of 6302.5 Å at half the resolution.

    Args:
        shape: (ny, nx) of the finer window.
        noise: as a fraction of the mean continuum.
        samples: wavelengths across the 0.8 Å of each window.
        aperture: of the larger telescope in m. The pixels, 0.065" at 1 m, scale with it.
    """
    if min(shape) < 2 or samples < 2 or not 0 < aperture < math.inf:
        raise InputError(
            f"the field is {tuple(shape)} pixels with {samples} samples through {aperture} m. "
            "Give at least 2 pixels a side, at least 2 samples and a positive aperture."
        )
    pixel = 0.065 / aperture
    offsets = (np.arange(samples) - (samples - 1) / 2) * 0.8 / samples

    def telescope(line: str, components: str, binning: int) -> Instrument:
        return Instrument(
            f"{line}_{100 * aperture / binning:.0f}cm",
            Grid((shape[0] // binning, shape[1] // binning), (binning * pixel,) * 2),
            catalogue()[line].wavelength + offsets,
            ("fe6301", "fe6302"),
            components,
            aperture=aperture / binning,
            obscuration=math.sqrt(0.11),  # 11 % of the area
            defocus=1 / 16,
            psf_radius=min(12, max(min(shape) // 6, 4)) * pixel * 1.001,
            psf_pixel_scale=(pixel, pixel),
            spectral_fwhm=0.02,
            noise=noise,
        )

    return telescope("fe6301", "I", 1), telescope("fe6302", "IQUV", 2)
