"""Draws slit data, whose maps have a single row or column, as curves along the slit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchinv.data import Grid
from torchinv.report.map_styles import MapStyle

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The depths at which a stratified slit is drawn by default, as log tau.
SLIT_DEPTHS = (0.0, -1.0, -2.0)
#: The height of a panel of curves divided by its width.
SLIT_RATIO = 0.7
#: The colours of successive curves, from the Okabe-Ito palette for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
#: The number of pixels up to which the points of a curve are drawn large.
_FEW_PIXELS = 60


class SlitCurve(NamedTuple):
    """One quantity along a slit of n pixels.

    Attributes:
        values: (n,) its value in each pixel.
        errors: (n,) one standard deviation of each value, if that is known.
        label: the curve's entry in the legend, such as its depth; empty for none.
    """

    values: np.ndarray
    errors: np.ndarray | None = None
    label: str = ""


def is_slit(shape: Sequence[int]) -> bool:
    """Tell whether a map of `shape` (ny, nx) is one row or one column of several pixels.

    >>> is_slit((384, 1)), is_slit((384, 2)), is_slit((1, 1))
    (True, False, False)
    """
    return min(shape) == 1 < max(shape)


def slit_coordinate(grid: Grid) -> tuple[str, np.ndarray]:
    """Return the axis, "x" or "y", that a slit is nearest to, and its pixels' (n,) arcsec on it.

    >>> axis, arcsec = slit_coordinate(Grid((3, 1), pixel_scale=(0.5, 0.5), offset=(10, 0)))
    >>> axis, arcsec.tolist()
    ('y', [9.5, 10.0, 10.5])
    """
    y, x = (values.ravel() for values in grid.position(*np.indices(grid.shape)))
    return ("y", y) if np.ptp(y) > np.ptp(x) else ("x", x)


def curve_limits(curves: Sequence[SlitCurve], map_style: MapStyle) -> tuple[float, float]:
    """Return the ends of the axis of values: those that `map_style` fixes, or else the curves'.

    The range allows for the median error only, since a few huge errors would flatten the curves.
    """
    if not isinstance(map_style.span, str):
        return map_style.span
    ends = []
    for values, errors, _ in curves:
        errors = np.zeros(0) if errors is None else errors[np.isfinite(errors)]
        error = np.median(errors) if errors.size else 0.0
        if (finite := values[np.isfinite(values)]).size:
            ends += [finite.min() - error, finite.max() + error]
    low, high = float(min(ends, default=0)), float(max(ends, default=0))
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    return (0.0 if map_style.span == "positive" and low >= 0 else low - margin), high + margin


def draw_slit(axes: "Axes", curves: Sequence[SlitCurve], grid: Grid, map_style: MapStyle) -> None:
    """Draw `curves` against the position along the slit in arcsec, with any legend."""
    # The summary of a result needs this module too, and must not wait for matplotlib.
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    draw_curves(axes, curves, grid, map_style)
    position = slit_coordinate(grid)[1]
    half_pixel = abs(position[1] - position[0]) / 2
    axes.set_xlim(position.min() - half_pixel, position.max() + half_pixel)
    axes.set_ylim(curve_limits(curves, map_style))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
    axes.yaxis.offsetText.set_horizontalalignment("right")  # Clear of the title.
    axes.grid(color="0.9", linewidth=0.4)
    axes.set_axisbelow(True)
    if any(curve.label for curve in curves):
        compact: dict[str, Any] = {"handlelength": 1, "labelspacing": 0.15, "borderpad": 0.2}
        axes.legend(fontsize="x-small", frameon=True, edgecolor="none", **compact)


def draw_curves(axes: "Axes", curves: Sequence[SlitCurve], grid: Grid, map_style: MapStyle) -> None:
    """Add `curves` to `axes`, as joined points with error bars of one standard deviation."""
    position = slit_coordinate(grid)[1]
    size = 2.5 if len(position) <= _FEW_PIXELS else 0.9
    # An azimuth wraps around, so lines between its points would cross the whole panel.
    line = "none" if map_style.colours == "twilight" else "-"
    for k, (values, errors, label) in enumerate(curves):
        colour = _COLOURS[k % len(_COLOURS)]
        if errors is not None:
            ends = values - errors, values + errors
            axes.vlines(position, *ends, colors=colour, linewidth=0.3 * size + 0.2, alpha=0.35)
        points: dict[str, Any] = {"marker": "o", "markersize": size, "markeredgewidth": 0}
        axes.plot(position, values, color=colour, ls=line, lw=0.6, label=label, **points)
