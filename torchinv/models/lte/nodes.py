"""Where in depth each quantity is solved for."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from torchinv.data import InputError, check_choice

#: The number of nodes by default.
COUNTS = {"temperature": 14, "b_los": 6, "b_trans": 4, "velocity": 8, "microturbulence": 1}
#: For each of those, a parameter that has its nodes, and the most of them in the first cycle.
FIRST_CYCLE = {
    "temperature": ("temperature", 4),
    "b_los": ("field_strength", 2),
    "b_trans": ("azimuth", 1),
    "velocity": ("velocity", 2),
    "microturbulence": ("microturbulence", 1),
}
#: Nodes lie this many times closer at the surface than at log tau = -4, since the lines and the
#: continuum tell the most there.
_CROWDING = 2.5


def placed_nodes(
    given: Mapping[str, Any], log_tau: Sequence[float]
) -> dict[str, tuple[float, ...]]:
    """The log tau of each parameter's nodes, from `model.options.nodes`."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"model.options.nodes is {given!r}. Give such as {{temperature:5,velocity:3}}."
        )
    for key in given:
        check_choice("model.options.nodes", key, COUNTS)
    nodes = {FIRST_CYCLE[k][0]: _placed(k, v, log_tau) for k, v in {**COUNTS, **given}.items()}
    return nodes | {"inclination": nodes["azimuth"]}


def _placed(key: str, value: Any, log_tau: Sequence[float]) -> tuple[float, ...]:
    top, bottom, most = log_tau[0], log_tau[-1], len(log_tau) // 2
    if isinstance(value, Integral) and 1 <= int(value) <= most:
        density = np.interp(log_tau, (-4, 0), (1, _CROWDING))
        share = np.r_[0, (density[1:] + density[:-1]).cumsum()]
        spread = np.interp(np.linspace(0, share[-1], int(value)), share, log_tau)
        return (-1.0,) if value == 1 else (top, *spread[1:-1].round(2).tolist(), bottom)
    try:
        depths = np.sort(np.array(value, float))
    except (TypeError, ValueError):
        depths = np.empty(0)
    is_apart = depths.ndim == 1 and (np.diff(depths) > 0.99 * (log_tau[1] - top)).all()
    if not (is_apart and 0 < depths.size <= most and top <= depths[0] and depths[-1] <= bottom):
        raise InputError(
            f"model.options.nodes.{key} is {value!r}. Give a number from 1 to {most}, or a list of "
            f"log tau from {top:g} to {bottom:g} that lie at least a step of the grid apart."
        )
    return tuple(depths.tolist())
