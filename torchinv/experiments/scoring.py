"""The comparison of a fitted atmosphere with the true one of a simulation."""

import numpy as np
from scipy import ndimage

from torchinv.data import Atmosphere, InputError
from torchinv.experiments.simulator import resample

#: The log tau at which de la Cruz Rodríguez (2019) compares a simulation with fitted maps.
SCORED_DEPTH = -1.0
#: The transverse field in G above which the azimuth is measurable, and so is scored.
_MIN_TRANSVERSE_FIELD = 300.0
#: The field strength in G, smoothed over half an arcsec, above which a pixel is in a spot.
_MIN_SPOT_FIELD = 400.0


def score(
    model: Atmosphere,
    truth: Atmosphere,
    *,
    mu: float = 1.0,
    border: int = 0,
    log_tau: float = SCORED_DEPTH,
) -> dict[str, float]:
    """Return the rms errors and the continuum contrasts of a fitted model against the truth.

    Args:
        model: the fitted atmosphere, such as `result.model`. If its maps have the truth's shape,
            they are taken to lie on the same pixels. Otherwise they are resampled to the truth's.
        truth: the true atmosphere, such as `simulate` returns. Neither may be a time series.
        mu: the cosine of the heliocentric angle at which the continuum, s0 + mu s1, is compared.
        border: the number of pixels to leave out along each edge.
        log_tau: the depth at which a stratified model or truth is taken.

    Returns:
        A dictionary with these entries. A contrast is a standard deviation over a mean.

        - b_los, b_trans: the rms errors of the longitudinal and the transverse field, in G.
        - azimuth: the rms error of the azimuth in degrees, modulo 180, where the true transverse
          field exceeds 300 G. It is NaN if there is no such pixel.
        - velocity: the rms error of the line-of-sight velocity, in km/s.
        - continuum: the rms error of the continuum intensity, in the data's unit.
        - contrast_ratio: the model's continuum contrast over the truth's, on all scored pixels.
        - contrast, true_contrast: the model's and the truth's continuum contrast outside spots.

    >>> from torchinv import Grid
    >>> from torchinv.experiments import make_scene
    >>> truth = make_scene(Grid((16, 16), pixel_scale=(0.1, 0.1)))
    >>> model = Atmosphere(truth.maps | {"velocity": truth["velocity"] + 0.25}, truth.grid)
    >>> scores = score(model, truth)
    >>> round(scores["velocity"], 3), scores["b_los"]
    (0.25, 0.0)
    """
    if model.time is not None or truth.time is not None:
        raise InputError("the model or the truth is a time series. Score one frame at a time.")
    if not 0 <= 2 * border < min(truth.grid.shape):
        raise InputError(f"border is {border} on a grid of {truth.grid.shape}. Leave some pixels.")
    model, truth = model.at_depth(log_tau), truth.at_depth(log_tau)
    if model.grid.shape != truth.grid.shape:
        model = resample(model, truth.grid)
    inner = slice(border, -border or None)
    quiet = granulation_mask(truth)[inner, inner]
    model, truth = model.crop(inner, inner), truth.crop(inner, inner)
    fitted, true = model.continuum(mu), truth.continuum(mu)
    azimuth_error = (model["azimuth"] - truth["azimuth"] + 90) % 180 - 90
    return {
        "b_los": _rms(model.b_los - truth.b_los),
        "b_trans": _rms(model.b_trans - truth.b_trans),
        "azimuth": _rms(azimuth_error[truth.b_trans > _MIN_TRANSVERSE_FIELD]),
        "velocity": _rms(model["velocity"] - truth["velocity"]),
        "continuum": _rms(fitted - true),
        "contrast_ratio": _contrast(fitted) / (_contrast(true) or np.nan),
        "contrast": _contrast(fitted[quiet]),
        "true_contrast": _contrast(true[quiet]),
    }


def granulation_mask(truth: Atmosphere) -> np.ndarray:
    """Return a mask (ny, nx) of the pixels outside spots, or of all if they are 5 % or fewer."""
    sigma = np.divide(0.5, truth.grid.pixel_scale)
    quiet = ndimage.gaussian_filter(truth["field_strength"], sigma) < _MIN_SPOT_FIELD
    return quiet if quiet.mean() > 0.05 else np.ones_like(quiet)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else np.nan


def _contrast(continuum: np.ndarray) -> float:
    """Return the rms contrast: the standard deviation over the mean, or NaN without pixels."""
    if not continuum.size:
        return np.nan
    return float(continuum.std(dtype=float) / continuum.mean(dtype=float))
