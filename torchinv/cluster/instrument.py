"""Builds a calibrated instrument into a job whose data may be on disk, and into its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchinv.cluster.scatter import scattered_light
from torchinv.data import Result, Window
from torchinv.data.deferred import Deferred, Index
from torchinv.inversion.calibration.corrections import throughput, with_optics
from torchinv.inversion.job import Job

#: Value and uncertainty by parameter, and those by window.
Entries = dict[str, tuple[float, float]]
Table = dict[str, Entries]


@dataclass(frozen=True)
class FittedInstrument:
    """It records `throughput` times the sky, plus stray light. An empty table changes nothing.

    Attributes:
        job: with the windows as they were given.
    """

    job: Job
    table: Table

    def aligned(self) -> Job:
        """The job with the fitted geometry, PSF and wavelengths, and nothing left to calibrate."""
        if not self.table:
            return self.job
        job = replace(self.job, settings=replace(self.job.settings, calibrate=[]))
        return self._changed(job, self._aligned)

    def corrected(self) -> Job:
        """`aligned`, with data that show the bare sky."""
        return self._changed(self.aligned(), self._corrected) if self.table else self.job

    def recorded(self, result: Result) -> Result:
        """The result of the `corrected` job, with fits to the data as they were given."""
        fits = dict(result.fits)
        for name, entries in self.table.items():
            window, fit, factor = self.job.observation[name], fits[name], self._throughput(name)
            fits[name] = replace(
                fit,
                stokes=_combined(fit.stokes, factor, self._light(name), 1),
                sigma=None if fit.sigma is None else window.sigma,
                calibration={key: (value, error) for key, (value, error) in entries.items()},
            )
        return replace(result, fits=fits)

    def _changed(self, job: Job, change: Callable[[Window], Window]) -> Job:
        windows = tuple(change(w) if w.name in self.table else w for w in job.observation.windows)
        return replace(job, observation=replace(job.observation, windows=windows))

    def _aligned(self, window: Window) -> Window:
        values = self._values(window.name)
        wavelength = window.wavelength + values.get("wavelength_shift", 0.0)
        return replace(with_optics(window, values), wavelength=wavelength)

    def _corrected(self, window: Window) -> Window:
        factor, sigma = self._throughput(window.name), window.sigma
        assert sigma is not None
        return replace(
            window,
            stokes=_combined(window.stokes, 1 / factor, self._light(window.name), -1 / factor),
            sigma=_combined(sigma, 1 / factor) if isinstance(sigma, Deferred) else sigma / factor,
        )

    def _values(self, name: str) -> dict[str, float]:
        return {key: value for key, (value, _) in self.table[name].items()}

    def _throughput(self, name: str) -> float:
        return throughput(self._values(name))

    def _light(self, name: str) -> Any:
        values = self._values(name)
        has_any = values.get("stray_light", 0) > 0
        return scattered_light(self.job.observation[name], values) if has_any else None


def _combined(spectra: Any, factor: float, light: Any = None, share: float = 0) -> Any:
    """factor spectra + share light, as a `Deferred`."""

    def fetch(index: Index) -> np.ndarray:
        values = factor * np.asarray(spectra[index])
        if light is not None:
            values += share * np.asarray(light[index])
        return values

    return Deferred.of(fetch, spectra.shape, spectra.dtype)
