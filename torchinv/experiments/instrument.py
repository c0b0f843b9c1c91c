"""The description of a simulated telescope and spectropolarimeter, and the paper's two."""

import math
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from torchinv.data import Grid, InputError, Window
from torchinv.data.lines import catalogue, custom_line_tables, find_lines

#: One arcsec in radians.
_ARCSEC = math.pi / 648_000


@dataclass(frozen=True, eq=False)
class Instrument:
    """A telescope with a spectropolarimeter, from which `simulate` makes one window of data.

    The PSF is either computed from `aperture` or given as `psf`. With neither, the only blur is the
    average over each pixel.

    Attributes:
        name: the name of the window that it records.
        grid: the detector's pixels on the sky: their number, size, position and rotation.
        wavelength: the sampled wavelengths (nw,), in Å in air.
        lines: the catalogue's names of the lines to synthesise, such as ("fe6301", "fe6302").
        components: the Stokes parameters that it records, such as "IQUV", "I" or "IV".
        aperture: the diameter D of the telescope's circular pupil, in m.
        obscuration: the diameter of the pupil's central obscuration, as a fraction of `aperture`.
        defocus: the phase error of the defocus at the pupil's edge, relative to its centre, in
            waves.
        psf_radius: the radius in arcsec at which the aperture's PSF is cut off; by default 4 λ/D.
        psf: the image of a point source along the grid's axes, centred at index length // 2,
            without the average over a pixel.
        psf_pixel_scale: the pixel size (dy, dx) of the PSF in arcsec. By default `psf` has the
            grid's pixels, and an aperture's PSF a whole fraction of them, about λ/2D or less.
        spectral_fwhm: the FWHM of a Gaussian spectral profile in Å, or None for no spectral blur.
        q_angle: the direction of +Q, in degrees counter-clockwise from the sky's +x axis.
        noise: the standard deviation of the Gaussian noise in every sample, as a fraction of the
            scene's mean continuum.
        catalogue: the path of a file with more spectral lines, as for `model.catalogue`. The
            window keeps the atomic data of those that it uses.

    >>> wavelength = 6302.49 + np.linspace(-0.3, 0.3, 25)
    >>> grid = Grid((16, 20), pixel_scale=(0.13, 0.13))
    >>> imager = Instrument("imager", grid, wavelength, ("fe6302",), aperture=0.5)
    >>> imager.blank_window().stokes.shape
    (16, 20, 4, 25)
    >>> round(1 / imager.cutoff, 2)  # λ/D in arcsec
    0.26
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
    catalogue: str | None = None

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
        """Return the window that this instrument records, with its PSF and with zeros for data."""
        shape = (*self.grid.shape, len(self.components), np.size(self.wavelength))
        tables = custom_line_tables(find_lines(self.lines, self.catalogue))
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
            metadata={"catalogue": tables} if tables else {},
        )
        if self.aperture is None:
            return window
        # By default the pixel is divided by a whole number, to at most λ/2D with a margin of 1 %.
        dy, dx = (d / math.ceil(1.98 * d * self.cutoff) for d in window.pixel_scale)
        scale = window.psf_pixel_scale or (dy, dx)
        pupil = {name: getattr(self, name) for name in ("aperture", "obscuration", "defocus")}
        psf = self._diffraction_pattern(scale)
        return replace(window, psf=psf, psf_pixel_scale=scale, metadata={"pupil": pupil})

    @property
    def cutoff(self) -> float:
        """The diffraction limit D/λ at the mean wavelength, in cycles per arcsec.

        It is infinite without an aperture.
        """
        return (self.aperture or math.inf) / (float(np.mean(self.wavelength)) * 1e-10) * _ARCSEC

    def _diffraction_pattern(self, scale: tuple[float, float]) -> np.ndarray:
        """Return the aperture's PSF, of unit sum, on pixels of `scale` arcsec out to `psf_radius`.

        It is the Fraunhofer pattern |FT(P exp(2πi defocus rho²))|², where P is the annular pupil
        and rho the radius in units of D/2. The transform is a matrix product, not an FFT, so that
        any pixel size can be sampled.
        """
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
        """Raise the `InputError` for a bad value of the field `name`."""
        raise InputError(f"instrument {self.name!r}: `{name}` is {getattr(self, name)}. {remedy}.")


def paper_instruments(
    shape: tuple[int, int] = (216, 216),
    *,
    noise: float = 1e-3,
    samples: int = 64,
    aperture: float = 1.0,
) -> tuple[Instrument, Instrument]:
    """Return the two instruments of de la Cruz Rodríguez (2019), Sect. 3.2 and Table 1.

    The first records Stokes I of Fe I 6301.5 Å. The second records I, Q, U and V of Fe I 6302.5 Å,
    with half the aperture and pixels twice as large. Both have 11 % of the pupil's area obscured, a
    defocus of 1/16 wave, and a Gaussian spectral profile with a FWHM of 20 mÅ. Pass the pair to
    `simulate`.

    Args:
        shape: the number of pixels (ny, nx) of the first instrument. The second has half as many
            along each axis.
        noise: the standard deviation of the noise, as a fraction of the mean continuum.
        samples: the number of wavelengths across the 0.8 Å of each window.
        aperture: the diameter of the first telescope in m. Its pixels are 0.065 arcsec divided by
            this number.

    >>> [(one.name, one.grid.shape, one.components) for one in paper_instruments((48, 48))]
    [('fe6301_100cm', (48, 48), 'I'), ('fe6302_50cm', (24, 24), 'IQUV')]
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
