"""Builds a calibrated instrument into a job whose data may be on disk, and into its result."""

from collections.abc import Callable, Sequence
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

    def record(self, name: str, spectra: np.ndarray, start: Sequence[int] = (0, 0, 0)) -> None:
        """Turn spectra of the bare sky into what the window `name` shows of them, in place.

        Args:
            spectra: ([nt,] ny, nx, ns, nw), whose first pixel (t, y, x) is at `start`.
        """
        if name not in self.table:
            return
        spectra *= self._throughput(name)
        if (light := self._light(name)) is not None:
            box = tuple(map(slice, start, np.add(start, (1, *spectra.shape)[-5:-2])))
            spectra += np.asarray(light[box[5 - light.ndim :]])

    def noted_in(self, result: Result) -> Result:
        """`result` with the values and their uncertainties, and the noise of the given data."""
        fits = dict(result.fits)
        for name, entries in self.table.items():
            sigma = None if fits[name].sigma is None else self.job.observation[name].sigma
            calibration = {key: (value, error) for key, (value, error) in entries.items()}
            fits[name] = replace(fits[name], sigma=sigma, calibration=calibration)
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
        stokes = _without(window.stokes, self._light(window.name), factor)
        sigma = _without(sigma, None, factor) if isinstance(sigma, Deferred) else sigma / factor
        return replace(window, stokes=stokes, sigma=sigma)

    def _values(self, name: str) -> dict[str, float]:
        return {key: value for key, (value, _) in self.table[name].items()}

    def _throughput(self, name: str) -> float:
        return throughput(self._values(name))

    def _light(self, name: str) -> Any:
        values = self._values(name)
        has_any = values.get("stray_light", 0) > 0
        return scattered_light(self.job.observation[name], values) if has_any else None


def _without(spectra: Any, light: Any, factor: float) -> Any:
    """(spectra - light) / factor as a `Deferred`; `light` may be None."""

    def fetch(index: Index) -> np.ndarray:
        stray = 0 if light is None else np.asarray(light[index])
        return (np.asarray(spectra[index]) - stray) / factor

    return Deferred.of(fetch, spectra.shape, spectra.dtype)
