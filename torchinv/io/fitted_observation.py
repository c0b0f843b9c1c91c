"""Finds the observation that a result was fitted to, and checks it against a stored signature.

A result file does not hold the observed spectra. It records where they came from, the options that
they were read with, and a `signature` of each window: a few numbers that change with the spectra
but not with rounding. `fitted_observation` reads the data again and compares the two.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import InputError, Observation, Result, Window
from torchinv.io.discovery import file_kind
from torchinv.io.loading import load
from torchinv.io.options import LoadOptions
from torchinv.utils.subsampling import subsampling_step

log = logging.getLogger(__name__)

# Results store signatures, so neither these constants nor the numbers in `signature` may change.

#: The number of values above which a window's rows are subsampled for its signature.
_MAX_SIGNATURE_VALUES = 1 << 18
#: The number of signed sums in a signature.
_SIGNATURE_SUMS = 8


def signature(window: Window) -> list[float]:
    """Return ten numbers that identify a window's spectra and wavelengths.

    They are ln(level), the mean wavelength in Å, and eight random projections of the spectra. The
    level is the median of the nonzero |x| over the values x. Each projection is sum(±asinh(x /
    level)) / sqrt(m) over the m values in one eighth of the data, with fixed pseudo-random signs.
    Large windows are subsampled in frames and rows.

    The scheme is the project's own. Unlike a checksum, it can be compared within a tolerance, so it
    survives the rounding of another machine or precision.
    """
    stokes = window.stokes
    if stokes.ndim == 5:
        stokes = stokes[:: subsampling_step(len(stokes), 16)]
    rows = slice(None, None, subsampling_step(stokes.size, _MAX_SIGNATURE_VALUES))
    values = np.asarray(stokes[..., rows, :, :, :], np.float64).ravel()
    values = np.where(np.isfinite(values), values, 0)
    sizes = np.abs(values[values != 0][:: 1 + values.size // 50021])
    level = float(np.median(sizes)) if sizes.size else 1.0
    # asinh is linear for small values and logarithmic for large ones, so the sums respond to
    # the noise and are not dominated by a fill value.
    values = np.arcsinh(values / level)
    values *= 1 - 2.0 * (np.arange(values.size) ** 2 % 1000003 % 2)
    sums = [
        part.sum() / math.sqrt(max(part.size, 1))
        for part in np.array_split(values, _SIGNATURE_SUMS)
    ]
    return [math.log(level), float(window.wavelength.mean()), *map(float, sums)]


def noise_signature(window: Window) -> list[float]:
    """Return two numbers for each Stokes parameter that identify a window's noise sigma.

    They are the fraction of the samples whose sigma is positive, and the mean of their ln(sigma).
    A large array of sigma is subsampled in frames and rows.
    """
    assert window.sigma is not None
    sigma = window.sigma
    if sigma.ndim == 5:
        sigma = sigma[:: subsampling_step(len(sigma), 16)]
    if sigma.ndim > 3:
        sigma = sigma[..., :: subsampling_step(sigma.size, _MAX_SIGNATURE_VALUES), :, :, :]
    values = np.asarray(sigma, np.float64) * np.ones((len(window.components), 1))
    numbers = []
    for part in np.moveaxis(values, -2, 0):
        usable = part[np.isfinite(part) & (part > 0)]
        numbers += [usable.size / part.size, float(np.log(usable).sum() / max(usable.size, 1))]
    return numbers


def with_signatures(result: Result, observation: Observation) -> Result:
    """Return `result` with the `signature` of each window of `observation` in its metadata."""
    signatures = {window.name: signature(window) for window in observation.windows}
    return replace(result, metadata=result.metadata | {"signature": signatures})


def has_signature(window: Window, stored: Sequence[float]) -> bool:
    """Tell whether the window's signature equals `stored` to within rounding errors."""
    return same_signature(signature(window), stored)


def same_signature(first: Sequence[float], second: Sequence[float]) -> bool:
    """Tell whether two signatures are equal to within rounding errors."""
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=0, atol=1e-4))


class DataMismatchError(InputError):
    """The data have the result's windows and shapes, but not the values that were fitted.

    Attributes:
        observation: the data that were read, reduced to the windows of the result.
    """

    observation: Observation


def fitted_observation(
    result: Result, source: Any = None, options: LoadOptions | None = None, strict: bool = False
) -> Observation:
    """Return the observation that `result` was fitted to, read as it was for the fit.

    Only the fitted windows are returned. The spectra of an observation file stay on disk.

    Args:
        source: an observation, or its files. The default is the observation that the result holds
            in memory, or else the input that it records.
        options: the options to read `source` with. The default is those that the result records.
        strict: raise an error, not just a warning, if a given `source` has the right shapes but
            other spectra than the fitted ones.
    """
    has_explicit_source = bool(source)
    faults = []
    source = source or result.observation or result.config.get("input")
    for candidate in _candidate_options(result, source, options):
        try:
            return _load_and_verify(result, source, candidate)
        except InputError as fault:
            faults.append(fault)
    mismatches = [fault for fault in faults if isinstance(fault, DataMismatchError)]
    if mismatches and has_explicit_source and not strict:
        log.warning("%s", mismatches[0])
        return mismatches[0].observation
    raise InputError(
        f"{(mismatches or faults)[0]} Give observation=FILE, the data that were fitted."
    )


def _candidate_options(
    result: Result, source: Any, options: LoadOptions | None
) -> list[LoadOptions]:
    """Return the options to try for reading `source`, the most likely first.

    An observation file other than the recorded input has probably been converted with the recorded
    options already, so it is first tried without them.
    """
    defaults = LoadOptions()
    recorded = result.config.get("data")
    if (options or defaults) != defaults or not isinstance(recorded, dict):
        return [options or defaults]
    if isinstance(source, Observation) or source == result.config.get("input"):
        return [defaults.changed(recorded)]
    is_converted = False
    if isinstance(source, str | PathLike):
        with suppress(InputError):
            is_converted = file_kind(Path(source)) == "observation"
    return (
        [defaults, defaults.changed(recorded)]
        if is_converted
        else [defaults.changed(recorded), defaults]
    )


def _load_and_verify(result: Result, source: Any, options: LoadOptions) -> Observation:
    """Load `source`, and return the fitted windows if their shapes and signatures match."""
    if not source:
        raise InputError("the result does not say which observation it was fitted to.")
    observation, label = source, "the observation"
    if not isinstance(source, Observation):
        observation, label = load(source, defer=True, **asdict(options)), source
    shapes = {window.name: window.stokes.shape for window in observation.windows}
    if not result.fits or any(shapes.get(n) != f.stokes.shape for n, f in result.fits.items()):
        raise InputError(f"{label}: its windows are not those that the result fits.")
    fitted = replace(observation, windows=tuple(observation[name] for name in result.fits))
    for name, stored in result.metadata.get("signature", {}).items():
        if observation is not result.observation and not has_signature(observation[name], stored):
            fault = DataMismatchError(
                f"{label}: window {name!r} does not hold the spectra that were fitted. It has "
                "been replaced, or is read with other `data` keys."
            )
            fault.observation = fitted
            raise fault
    return fitted
