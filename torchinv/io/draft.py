"""What a reader hands on: the chosen part of a file, before it is prepared."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from torchinv.data import STOKES, Grid, SpectralProfile
from torchinv.data.deferred import Deferred
from torchinv.io.world import parse_date

log = logging.getLogger(__name__)


@dataclass
class Draft:
    """A window in the making. Fields that `Window` also has mean the same; None is unknown.

    Attributes:
        stokes: (nt, ny, nx, ns, nw) of the chosen `frames`, `rows` and `columns`.
        sample: (n, ns, nw) pixels from all over the first chosen frame, so that what is
            inferred from them does not depend on the crop.
        field_shape: (ny, nx) before the crop.
        series: whether the window keeps its time axis.
        scan_count: how many scans the input holds.
        grid: of the whole field.
        has_scale: false once `grid` has had to assume pixels of 1 arcsec.
        mirrored: whether the columns run against the x axis of `grid`.
        world: date and observer; with them the common frame is helioprojective.
        wavelength: in `wavelength_unit`, and perhaps offsets.
        wavelength_shift: (nt or 1, ny, nx) in Å.
        mean_shift: its mean over the whole of the first frame, which `sample` has in it.
        tuning_drift: (nt,) Å by which each scan is tuned to the red of `wavelength`.
        observer_velocity: (nt, 3) km/s away from the Sun, westward and northward.
        defaults: options that this file calls for; they outrank the preset's.
        inherited: the metadata of our own observation file; None for any other format.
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
    has_scale: bool = True
    mirrored: bool = False
    world: dict[str, Any] | None = None
    mu: float | None = None
    time: np.ndarray | None = None
    wavelength: np.ndarray | None = None
    wavelength_unit: str | None = None
    wavelength_shift: np.ndarray | None = None
    mean_shift: float = 0.0
    tuning_drift: np.ndarray | None = None
    observer_velocity: np.ndarray | None = None
    lines: tuple[str, ...] = ()
    q_angle: float = 0.0
    sigma: np.ndarray | None = None
    psf: np.ndarray | None = None
    psf_pixel_scale: Any = None
    spectral_fwhm: float | None = None
    spectral_profile: SpectralProfile | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    inherited: dict[str, Any] | None = None

    @property
    def intensity(self) -> int | None:
        """Where Stokes I is along the Stokes axis."""
        names = self.components or STOKES
        return names.index("I") if "I" in names else None

    @property
    def time_origin(self) -> datetime | None:
        """The date that `time` counts from."""
        return parse_date(self.metadata.get("time_origin"))

    def set_times(self, seconds: np.ndarray, origin: datetime | None) -> None:
        """(nt,) or (nt, nx) `seconds` after `origin`, which puts several inputs on one clock."""
        self.time = seconds
        if origin is not None:
            self.metadata["time_origin"] = origin.isoformat()

    def note(self, key: str, value: Any, message: str, level: int = logging.INFO) -> None:
        """Log something that was inferred, and store it in the metadata."""
        self.metadata.setdefault("inferred", {})[key] = value
        log.log(level, "%s: %s", self.name, message)

    def set_shift(self, shift: np.ndarray) -> None:
        """Take the chosen part of a map (nt or 1, ny, nx) of the whole field, in Å."""
        shift = np.nan_to_num(shift[self.frames] if len(shift) > 1 else shift)
        self.wavelength_shift = shift[:, self.rows, self.columns].copy()
        self.mean_shift = float(shift[0].mean())

    def add_shift(self, shift: np.ndarray) -> None:
        """Add (nt or 1, ny, nx) Å to the wavelengths of the chosen pixels."""
        known = self.wavelength_shift
        self.wavelength_shift = shift if known is None else known + shift

    def change(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Pass the spectra through a function of single pixels, now or when they are read."""
        stokes = self.stokes
        self.stokes = stokes.then(function) if isinstance(stokes, Deferred) else function(stokes)

    def keep_samples(self, kept: np.ndarray) -> None:
        """Drop all wavelengths but those at the indices `kept`."""
        count = self.stokes.shape[-1]
        self.change(lambda stokes: stokes[..., kept])
        self.sample = self.sample[..., kept]
        if self.wavelength is not None:
            self.wavelength = self.wavelength[kept]
        if self.sigma is not None and self.sigma.shape[-1:] == (count,):
            self.sigma = np.asarray(self.sigma)[..., kept]
        if (profile := self.spectral_profile) is not None and profile.transmission.ndim == 2:
            self.spectral_profile = SpectralProfile(profile.offset, profile.transmission[kept])
