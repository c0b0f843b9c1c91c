"""Picks one frame of a time series, for the figures."""

from dataclasses import replace

import numpy as np

from torchinv.data import Atmosphere, InputError, Observation, Result, Window


def model_frame(model: Atmosphere, frame: int) -> Atmosphere:
    """The maps at one time."""
    _check(frame, 1 if model.time is None else len(model.time))
    return Atmosphere({k: _pick(v, frame, 2) for k, v in model.maps.items()}, model.grid)


def result_frame(result: Result, frame: int, observation: Observation | None = None) -> Result:
    """The result at one time. Each window gives its nearest frame, which `observation` tells.

    Without it, a window's frames are taken to be spread evenly over the series.
    """
    model = model_frame(result.model, frame)
    count = 1 if result.model.time is None else len(result.model.time)
    own = {name: frame * len(fit.chi2) // count for name, fit in result.fits.items()}
    own |= {} if observation is None else _nearest(observation, frame)
    fits = {
        name: replace(
            fit,
            stokes=_pick(fit.stokes, own[name], 4),
            chi2=_pick(fit.chi2, own[name], 2),
            sigma=None if fit.sigma is None else _pick(fit.sigma, own[name], 4),
        )
        for name, fit in result.fits.items()
    }
    errors = {name: _pick(values, frame, 2) for name, values in result.uncertainty.items()}
    status = None if result.pixel_status is None else _pick(result.pixel_status, frame, 2)
    return replace(result, model=model, uncertainty=errors, fits=fits, pixel_status=status)


def observation_frame(observation: Observation, frame: int) -> Observation:
    """The observation at one frame of the window that has the most; others give their nearest."""
    own = _nearest(observation, frame)
    return replace(observation, windows=tuple(_window(w, own[w.name]) for w in observation.windows))


def _nearest(observation: Observation, frame: int) -> dict[str, int]:
    clock = observation.frame_times
    _check(frame, len(clock))
    return {w.name: int(np.abs(w.frame_times - clock[frame]).argmin()) for w in observation.windows}


def _window(window: Window, frame: int) -> Window:
    sigma, shift = window.sigma, window.wavelength_shift
    return replace(
        window,
        stokes=_pick(window.stokes, frame, 4),
        sigma=None if sigma is None else _pick(sigma, frame, 4),
        wavelength_shift=None if shift is None else _pick(shift, frame, 2),
        time=None,
    )


def _pick(values: np.ndarray, frame: int, axes: int) -> np.ndarray:
    return values[min(frame, len(values) - 1)] if values.ndim > axes else values


def _check(frame: int, count: int) -> None:
    if not 0 <= frame < count:
        raise InputError(f"frame is {frame}. Give one from 0 to {count - 1}.")
