"""The response functions of one pixel of a result, as values and as images to draw."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchinv.data import InputError, Observation, Result
from torchinv.io.fitted_observation import fitted_observation
from torchinv.report.layers import PlotSource
from torchinv.report.pixel import check_pixel

if TYPE_CHECKING:
    from torchinv.inversion.responses import ResponseModel


class ResponseFunctions(dict[str, np.ndarray]):
    """The response functions (rows, nz, ns, nw) of one pixel, in a dictionary by window name.

    Attributes:
        rows: the name of the map that each row belongs to.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], rows: tuple[str, ...]) -> None:
        super().__init__(arrays)
        self.rows = rows


def response_functions(
    result: Result,
    y: int,
    x: int,
    observation: Any = None,
    *,
    frame: int = 0,
    forward: Any = None,
) -> ResponseFunctions:
    """Return the derivatives of one pixel's spectra with respect to its maps at each depth.

    They are in the unit of the fitted data, per unit of the map, for a change at one depth of
    `result.model.log_tau`. Divide them by its step to get the response per unit of log tau. They
    include the pixel's mu, macroturbulence and filling factor, each window's spectral profile,
    direction of +Q and wavelength shift, and any calibrated gain, shift and log gf. They do not
    include the spatial blur, which spreads the response over the pixels around.

    Args:
        result: what `invert` or `load_result` returned.
        y, x: the pixel's row and column in the result's maps, counted from 0.
        observation: the observation that was fitted, or its file. It is needed only if the result
            neither holds it nor can find it.
        frame: the index of the frame of a time series.
        forward: the forward model of the fit, as for `invert`, if it is not built in.

    Returns:
        A dictionary of arrays (rows, nz, ns, nw) by window name, whose attribute `rows` names the
        maps. In LTE there are the six rows of `LTE.response_functions`: the temperature (per K,
        with the hydrostatic change of the pressure), the field strength (per G), the inclination
        and the azimuth (per degree), the velocity and the microturbulence (per km/s). The maps of a
        second component follow those of the first. A model without depths has nz = 1, and a row for
        each of its parameters.

    Raises:
        InputError: if the pixel is outside the maps or has no fit, or if the observation or the
            forward model is missing.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"response_functions takes a Result, and was given {type(result).__name__}. For an "
            "atmosphere of your own, use torchinv.LTE.response_functions."
        )
    check_pixel(PlotSource(result.model, result), (y, x), frame)
    model = response_model(result, fitted_observation(result, observation), forward)
    return ResponseFunctions(model.at((y, x), frame), model.rows)


def response_model(
    result: Result, observation: Observation, forward: Any = None
) -> "ResponseModel":
    """Set up the `ResponseModel` of a result. Only this imports torch, which takes seconds."""
    from torchinv.inversion.responses import ResponseModel

    return ResponseModel(result, observation, forward)
