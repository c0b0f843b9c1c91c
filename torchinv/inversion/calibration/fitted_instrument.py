"""The application of fitted instrument parameters to an observation and to its result.

The observation may be on disk.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchinv.data import InputError, Observation, Result, Window
from torchinv.data.lines import custom_line_tables, find_lines
from torchinv.data.result import LOG_GF, calibration_table
from torchinv.inversion.calibration.corrections import (
    Values,
    compute_scattered_light,
    throughput,
    with_optics,
)
from torchinv.utils.lazy_array import Index, LazyArray

#: One window's instrument parameters: (value, uncertainty) by parameter name.
CalibrationEntries = dict[str, tuple[float, float]]
#: The instrument parameters of all calibrated windows, by window name.
CalibrationTable = dict[str, CalibrationEntries]


def calibrated(observation: Observation, result: Result) -> Observation:
    """Return `observation` corrected for the instrument parameters that `result` fitted.

    The windows get the fitted geometry, PSF and wavelengths, and the gain and the stray light are
    removed from their data, which are read into memory. They keep their lines with any fitted
    log gf, which only `model.catalogue` overrides. `observation` must have the windows and pixels
    of the one that was fitted, but may have other frames.
    """
    for window in observation.windows:
        fit = result.fits.get(window.name)
        if fit is None or fit.chi2.shape[-2:] != window.stokes.shape[-4:-2]:
            raise InputError(
                f"window {window.name!r} is not among those of the result, or has other pixels. "
                "Give the observation that was calibrated."
            )
    table = calibration_table(result)
    instrument = FittedInstrument(observation.windows, table)
    windows = [window.loaded() for window in instrument.corrected_windows()]
    if instrument.log_gf:
        catalogue = result.config.get("model", {}).get("catalogue")
        windows = [_with_log_gf(window, instrument.log_gf, catalogue) for window in windows]
    return replace(observation, windows=tuple(windows))


def _with_log_gf(window: Window, log_gf: Mapping[str, float], catalogue: str | None) -> Window:
    """Return `window` with its lines from `catalogue`, and their `log_gf`, in its metadata."""
    lines = find_lines(window.lines, catalogue, window.metadata)
    tables = custom_line_tables(replace(k, log_gf=log_gf.get(k.name, k.log_gf)) for k in lines)
    return replace(window, metadata=window.metadata | {"catalogue": tables})


@dataclass(frozen=True)
class FittedInstrument:
    """A fitted instrument, which records `throughput` times the sky, plus stray light.

    Attributes:
        windows: the windows as they were given, without any correction.
        table: the fitted parameters. A window that is not in it is left unchanged.
        scatter: the function that computes a window's stray light, as an array or a `LazyArray`.
    """

    windows: Sequence[Window]
    table: CalibrationTable
    scatter: Callable[[Window, Values], Any] = compute_scattered_light

    @property
    def log_gf(self) -> dict[str, float]:
        """The fitted oscillator strengths by line."""
        return self._values(LOG_GF) if LOG_GF in self.table else {}

    def aligned_windows(self) -> list[Window]:
        """Return the windows with the fitted geometry, PSF and wavelengths, and unchanged data."""
        return [self._align(w) if w.name in self.table else w for w in self.windows]

    def corrected_windows(self) -> list[Window]:
        """Return the `aligned_windows` with the gain and stray light removed from their data."""
        return [self._correct(w) if w.name in self.table else w for w in self.aligned_windows()]

    def apply_to_spectra(self, name: str, spectra: np.ndarray, start: Sequence[int]) -> None:
        """Apply the gain and the stray light of the window `name` to synthetic spectra, in place.

        Args:
            spectra: ([mt,] my, mx, ns, nw) the spectra of a box of the window's pixels.
            start: the index (t, y, x) of the box's first pixel in the whole window.
        """
        if name not in self.table:
            return
        spectra *= throughput(self._values(name))
        if (light := self._stray_light(name)) is not None:
            box = tuple(map(slice, start, np.add(start, (1, *spectra.shape)[-5:-2])))
            spectra += np.asarray(light[box[5 - light.ndim :]])

    def annotate_result(self, result: Result) -> Result:
        """Return `result` with the fitted parameters, and the noise of the uncorrected data."""
        fits = dict(result.fits)
        for window in (window for window in self.windows if window.name in self.table):
            fit = fits[window.name]
            entries = self.table[window.name]
            calibration = {key: (value, error) for key, (value, error) in entries.items()}
            sigma = None if fit.sigma is None else window.sigma
            fits[window.name] = replace(fit, sigma=sigma, calibration=calibration)
        strengths = {line: list(pair) for line, pair in self.table.get(LOG_GF, {}).items()}
        metadata = result.metadata | ({LOG_GF: strengths} if strengths else {})
        return replace(result, fits=fits, metadata=metadata)

    def _align(self, window: Window) -> Window:
        """Return one window with the fitted geometry, PSF and wavelengths."""
        values = self._values(window.name)
        wavelength = window.wavelength + values.get("wavelength_shift", 0.0)
        return replace(with_optics(window, values), wavelength=wavelength)

    def _correct(self, window: Window) -> Window:
        """Return one window with the gain and stray light removed lazily, and its noise scaled."""
        factor = throughput(self._values(window.name))
        sigma = window.sigma
        if sigma is not None:
            sigma = (
                _lazy_correction(sigma, None, factor)
                if isinstance(sigma, LazyArray)
                else sigma / factor
            )
        stokes = _lazy_correction(window.stokes, self._stray_light(window.name), factor)
        return replace(window, stokes=stokes, sigma=sigma)

    def _values(self, name: str) -> dict[str, float]:
        """Return the parameters of the window `name` without their uncertainties."""
        return {key: value for key, (value, _) in self.table[name].items()}

    def _stray_light(self, name: str) -> Any:
        """Return the stray light in the data of the window `name`, or None if it has none."""
        values = self._values(name)
        (window,) = (w for w in self.windows if w.name == name)
        return self.scatter(window, values) if values.get("stray_light", 0) > 0 else None


def _lazy_correction(spectra: Any, light: Any, factor: float) -> Any:
    """Return (spectra - light) / factor as a `LazyArray`; `light` may be None."""

    def fetch(index: Index) -> np.ndarray:
        stray = 0 if light is None else np.asarray(light[index])
        return (np.asarray(spectra[index]) - stray) / factor

    return LazyArray.of(fetch, spectra.shape, spectra.dtype)
