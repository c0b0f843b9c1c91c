"""How close a fitted atmosphere is to the truth."""

import numpy as np
from scipy import ndimage

from torchinv.data import Atmosphere, InputError
from torchinv.experiments.simulator import resample

_DETECTED = 300.0  # G of transverse field, above which the azimuth means something
_SPOT = 400.0  # G, averaged over half an arcsec


def score(
    model: Atmosphere, truth: Atmosphere, *, mu: float = 1.0, border: int = 0
) -> dict[str, float]:
    """Errors and contrasts of `model`, which is averaged onto the truth's grid if it is finer.

    Maps of one shape are taken to lie on the same pixels.

    Args:
        border: pixels left out along each edge.

    Returns:
        The rms errors `b_los` and `b_trans` (G), `azimuth` (degrees, where the true B_trans
        exceeds 300 G), `velocity` (km/s) and `continuum`; `contrast_ratio`, the continuum's rms
        contrast over the truth's; and `contrast` and `true_contrast`, of the granulation alone.
    """
    if model.time is not None or truth.time is not None:
        raise InputError("the model or the truth is a time series. Score one frame at a time.")
    if not 0 <= 2 * border < min(truth.grid.shape):
        raise InputError(f"border is {border} on a grid of {truth.grid.shape}. Leave some pixels.")
    if model.grid.shape != truth.grid.shape:
        model = resample(model, truth.grid)
    inner = slice(border, -border or None)
    quiet = granulation(truth)[inner, inner]
    model, truth = model.crop(inner, inner), truth.crop(inner, inner)
    found, true = model.continuum(mu), truth.continuum(mu)
    turn = (model["azimuth"] - truth["azimuth"] + 90) % 180 - 90
    return {
        "b_los": _rms(model.b_los - truth.b_los),
        "b_trans": _rms(model.b_trans - truth.b_trans),
        "azimuth": _rms(turn[truth.b_trans > _DETECTED]),
        "velocity": _rms(model["velocity"] - truth["velocity"]),
        "continuum": _rms(found - true),
        "contrast_ratio": _contrast(found) / (_contrast(true) or np.nan),
        "contrast": _contrast(found[quiet]),
        "true_contrast": _contrast(true[quiet]),
    }


def granulation(truth: Atmosphere) -> np.ndarray:
    """(ny, nx) mask of the pixels outside spots; all of them if a spot fills the field."""
    sigma = np.divide(0.5, truth.grid.pixel_scale)
    quiet = ndimage.gaussian_filter(truth["field_strength"], sigma) < _SPOT
    return quiet if quiet.mean() > 0.05 else np.ones_like(quiet)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else np.nan


def _contrast(continuum: np.ndarray) -> float:
    if not continuum.size:
        return np.nan
    return float(continuum.std(dtype=float) / continuum.mean(dtype=float))
