"""The depths at which the lines hardly respond to a map, so that its values come from the prior."""

from collections.abc import Collection
from typing import Any

import numpy as np

from torchinv.data.result import MIN_SENSITIVITY
from torchinv.report.layers import ALL, PlotSource
from torchinv.report.map_styles import SECOND

_ENDING = "_sensitivity"
#: For a map that may have no sensitivity of its own, the maps whose sensitivities stand in for it.
_STAND_INS = {
    **dict.fromkeys(("field_strength", "inclination"), ("b_los", "b_trans")),
    **dict.fromkeys(("b_los", "b_trans"), ("field_strength", "inclination")),
    "azimuth": ("b_trans",),
    **dict.fromkeys(("gas_pressure", "electron_pressure", "density", "height"), ("temperature",)),
}


def sensitivity_names(name: str, maps: Collection[str]) -> list[str]:
    """Return the names of those `maps` of sensitivity that tell where the lines see the map `name`.

    That is its own if it has one, or else those of the maps that it follows from, or else all of
    its component's.

    >>> maps = ["b_los_sensitivity", "b_los_2_sensitivity", "velocity_2_sensitivity"]
    >>> sensitivity_names("inclination_2", maps), sensitivity_names("microturbulence", maps)
    (['b_los_2_sensitivity'], ['b_los_sensitivity'])
    """
    known = [key.removesuffix(_ENDING) for key in maps if key.endswith(_ENDING)]
    name = name.removesuffix(_ENDING)
    suffix = SECOND if name.endswith(SECOND) else ""
    stand_ins = [other + suffix for other in _STAND_INS.get(name.removesuffix(suffix), ())]
    component = [other for other in known if other.endswith(SECOND) == bool(suffix)]
    for choice in ([name], stand_ins, component, known):
        if found := [other + _ENDING for other in choice if other in known]:
            return found
    return []


def read_unseen(
    source: PlotSource, name: str, frame: int, pixels: tuple[Any, Any], plane: int | slice = ALL
) -> np.ndarray | None:
    """Return a mask of where the sensitivity to the map `name` is below `MIN_SENSITIVITY`.

    It is None if the source has no sensitivities, and false in pixels without a fit.

    Args:
        frame, pixels, plane: the frame, the (rows, columns) and the depths, as for `MapLayer.read`.
    """
    stratified = [key for key in source.names("model") if source.layers[key].is_stratified]
    layers = [source.layers[key] for key in sensitivity_names(name, stratified)]
    if not layers:
        return None
    return np.max([layer.read(frame, *pixels, plane) for layer in layers], 0) < MIN_SENSITIVITY


def unseen_spans(log_tau: np.ndarray, unseen: np.ndarray | None) -> list[tuple[float, float]]:
    """Return the ends in log tau of each run of `unseen` (nz,), halfway to the depths beside it.

    >>> unseen_spans(np.array([-3.0, -2, -1, 0]), np.array([True, True, False, True]))
    [(-3.0, -1.5), (-0.5, 0.0)]
    """
    if unseen is None:
        return []
    edges = np.r_[log_tau[0], (log_tau[1:] + log_tau[:-1]) / 2, log_tau[-1]]
    ends = edges[np.flatnonzero(np.diff(np.r_[False, unseen, False]))].tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))
