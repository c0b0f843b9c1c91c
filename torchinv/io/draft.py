"""The mutable form of a window, which a reader creates and the preparation steps complete."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from torchinv.data import STOKES, Grid, InputError, SpectralProfile
from torchinv.geometry.placement import Placement
from torchinv.utils.dates import parse_date
from torchinv.utils.lazy_array import LazyArray

log = logging.getLogger(__name__)

#: The distance in Å from a shift map's median beyond which a value counts as a fill value.
_MAX_SHIFT = 1.0


@dataclass
class WindowDraft:
    """A window that has been read but not yet prepared.

    Fields that `Window` also has mean the same as there. None means that a value is not known.

    Attributes:
        stokes: the spectra (nt, ny, nx, ns, nw) of the chosen scans and pixels.
        sample: the spectra (n, ns, nw) of pixels from all over the first chosen frame. What is
            inferred from them does not depend on the crop. Bad samples in it are set to NaN.
        field_shape: the size (ny, nx) of the field of view before the crop.
        frames, rows, columns: the slices of the input that `stokes` holds.
        series: whether the window keeps its time axis.
        scan_count: the number of scans in the input, chosen or not.
        grid: the pixel grid of the field of view before the crop.
        irregular_placement: for pixels on no regular grid, their placement and the value of `grid`
            when it was set. When `grid` is moved, the pixels move with it.
        area: for a window with an operator, the cropped area of the operator's source grid. All
            pixels of such a window are read.
        has_scale: whether the pixel size is known; false once `grid` has assumed 1 arcsec.
        mirrored: whether the columns run against the x axis of `grid`.
        pointing_error: the possible error of the world coordinates, in arcsec.
        world: the date and the observer. With them the common frame is helioprojective.
        intensity_scale: which continuum has the intensity 1; see `Observation.intensity_scale`.
        wavelength: the wavelengths (nw,) in `wavelength_unit`, absolute or as offsets from a line.
        vacuum: whether the file says that the wavelengths are in vacuum. The positions of the lines
            may overrule it.
        wavelength_shift: the shift (nt or 1, ny, nx) of each pixel's wavelengths, in Å.
        mean_shift: the mean of that shift in Å over the uncropped first frame. The mean spectrum of
            `sample` is displaced by it.
        has_given_shift: whether the reader has already applied the option `wavelength_shift`.
        tuning_drift: the amount (nt,) in Å by which each scan is tuned to the red of `wavelength`.
        observer_velocity: the observer's velocity (nt, 3) in km/s: away from the Sun, westward and
            northward.
        may_have_blends: whether the lines that the spectrum shows are to be added to `lines`.
        defaults: the `LoadOptions` that the file implies. They take precedence over the preset's.
        inherited_metadata: the observation's metadata if the input is a torchinv file, and
            otherwise None.
    """

    stokes: np.ndarray
    sample: np.ndarray
    field_shape: tuple[int, int]
    frames: slice
    rows: slice
    columns: slice
    series: bool
    name: str = "window"
    scan_count: int = 1
    components: str | None = None
    grid: Grid | None = None
    irregular_placement: tuple[Placement, Grid] | None = None
    area: Grid | None = None
    has_scale: bool = True
    mirrored: bool = False
    pointing_error: float = 60.0
    world: dict[str, Any] | None = None
    mu: float | None = None
    intensity_scale: str | None = None
    time: np.ndarray | None = None
    wavelength: np.ndarray | None = None
    wavelength_unit: str | None = None
    vacuum: bool | None = None
    wavelength_shift: np.ndarray | None = None
    mean_shift: float = 0.0
    has_given_shift: bool = False
    tuning_drift: np.ndarray | None = None
    observer_velocity: np.ndarray | None = None
    lines: tuple[str, ...] = ()
    may_have_blends: bool = False
    q_angle: float = 0.0
    sigma: np.ndarray | None = None
    psf: np.ndarray | None = None
    psf_pixel_scale: Any = None
    psf_span: Any = None
    spectral_fwhm: float | None = None
    spectral_profile: SpectralProfile | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    inherited_metadata: dict[str, Any] | None = None

    @property
    def placement(self) -> Placement:
        """The positions of the chosen pixels in the common frame."""
        assert self.grid is not None
        if self.irregular_placement is not None:
            return self.irregular_placement[0].transform(self.irregular_placement[1], self.grid)
        is_whole = self.stokes.shape[1:3] == self.field_shape
        return Placement(self.grid if is_whole else self.grid.region(self.rows, self.columns))

    @property
    def has_operator(self) -> bool:
        """Whether a given operator describes the window's optics, in place of a PSF and a grid."""
        return (
            self.irregular_placement is not None
            and self.irregular_placement[0].operator is not None
        )

    def place(self, whole: Placement) -> None:
        """Set where the pixels lie, from the placement `whole` of the uncropped field of view."""
        self.grid, self.irregular_placement = whole.grid, None
        if not whole.is_regular:
            part = whole.part(self.frames, self.rows, self.columns)
            if part.position is not None and part.position.ndim == 4 and not self.series:
                part = Placement(part.stored, part.position[0])
            self.irregular_placement = part, whole.grid

    @property
    def intensity_index(self) -> int | None:
        """The index of Stokes I along the Stokes axis, or None if it was not observed."""
        names = self.components or STOKES
        return names.index("I") if "I" in names else None

    def stokes_v(self, spectra: np.ndarray) -> np.ndarray | None:
        """Return Stokes V (..., nw) of `spectra` (..., ns, nw), or None if V was not observed."""
        names = self.components or STOKES
        return spectra[..., names.index("V"), :] if "V" in names else None

    @property
    def time_origin(self) -> datetime | None:
        """The date from which `time` counts, or None if it is not known."""
        return parse_date(self.metadata.get("time_origin"))

    def set_times(self, seconds: np.ndarray, origin: datetime | None) -> None:
        """Set the times, (nt,) or for a raster (nt, nx), in seconds after the date `origin`.

        With an origin, several inputs can be put on one clock.
        """
        self.time = seconds
        if origin is not None:
            self.metadata["time_origin"] = origin.isoformat()

    def note(self, key: str, value: Any, message: str, level: int = logging.INFO) -> None:
        """Store an inferred `value` in `metadata["inferred"][key]`, and log `message` about it."""
        self.metadata.setdefault("inferred", {})[key] = value
        log.log(level, "%s: %s", self.name, message)

    def set_shift(self, shift: np.ndarray) -> None:
        """Set `wavelength_shift` from a map (nt or 1, ny, nx) in Å of the uncropped field of view.

        NaN and fill values are replaced by the map's median.
        """
        shift = np.array(shift[self.frames] if len(shift) > 1 else shift, np.float64)
        plausible = shift[np.abs(shift) < 100 * _MAX_SHIFT]
        median = float(np.median(plausible)) if plausible.size else 0.0
        is_bad = ~(np.abs(shift - median) < _MAX_SHIFT)
        finite = shift[np.isfinite(shift)]
        # Fill values are all alike, while a map in the wrong unit has many distinct outliers.
        if np.unique(shift[is_bad & np.isfinite(shift)]).size > max(3, 0.1 * finite.size):
            raise InputError(
                f"its shifts of wavelength run from {finite.min():.3g} to {finite.max():.3g} Å. "
                "Check data.wavelength_shift_unit."
            )
        shift[is_bad] = median
        self.wavelength_shift = shift[:, self.rows, self.columns].copy()
        self.mean_shift = float(shift[0].mean())

    def add_shift(self, shift: np.ndarray) -> None:
        """Add a shift (nt or 1, ny, nx) in Å to the wavelengths of the chosen pixels."""
        previous = self.wavelength_shift
        self.wavelength_shift = shift if previous is None else previous + shift

    def map_spectra(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply a pixel-by-pixel function to `stokes`: at once, or on reading if it is on disk."""
        stokes = self.stokes
        self.stokes = (
            stokes.map_spectra(function) if isinstance(stokes, LazyArray) else function(stokes)
        )

    def mask_wavelengths(self, samples: np.ndarray) -> None:
        """Set the spectra to NaN at the wavelengths where the mask `samples` (nw,) is true."""

        def set_nan(stokes: np.ndarray) -> np.ndarray:
            stokes[..., samples] = np.nan
            return stokes

        self.map_spectra(set_nan)
        set_nan(self.sample)

    def keep_samples(self, kept: np.ndarray) -> None:
        """Drop all wavelengths but those at the indices `kept`."""
        count = self.stokes.shape[-1]
        self.map_spectra(lambda stokes: stokes[..., kept])
        self.sample = self.sample[..., kept]
        if self.wavelength is not None:
            self.wavelength = self.wavelength[kept]
        if self.sigma is not None and self.sigma.shape[-1:] == (count,):
            self.sigma = np.asarray(self.sigma)[..., kept]
        if (profile := self.spectral_profile) is not None and profile.transmission.ndim == 2:
            self.spectral_profile = SpectralProfile(profile.offset, profile.transmission[kept])
