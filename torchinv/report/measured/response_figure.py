"""The figure of one pixel's response functions in one window."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchinv.report import style
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import choose_map_style, escape_mathtext, typeset_unit
from torchinv.report.measured.unseen_depths import read_unseen, unseen_spans
from torchinv.report.pixel_figure import UNSEEN_SHADE, unseen_legend_entry
from torchinv.report.style import with_figure_style

#: The height in inches of one row of panels.
_ROW_HEIGHT = 1.05
_COLOURS = "RdBu_r"


@with_figure_style
def response_figure(
    source: PlotSource,
    pixel: tuple[int, int],
    frame: int,
    window: str,
    responses: Mapping[str, np.ndarray],
    figure: Figure | None = None,
) -> tuple[Figure, np.ndarray]:
    """Draw response functions, with a row for each map and a column for each Stokes parameter.

    Each is an image over wavelength and depth on a scale of its own, or a curve if nz is 1.

    Args:
        pixel, frame, window: the (row, column), the frame and the window that they belong to.
        responses: (nz, ns, nw) the response functions, by the name of their map.
        figure: an empty figure to draw in; by default a new one.

    Returns:
        The figure, and its axes (maps, ns).
    """
    assert source.model is not None
    observed, log_tau = source.window_views[window].window, source.model.log_tau
    order = np.argsort(observed.wavelength)
    origin = round(float(observed.wavelength.mean()), 1)
    offsets = observed.wavelength[order] - origin
    is_image = len(next(iter(responses.values()))) > 1
    columns = len(observed.components)
    width = style.PAGE_WIDTH * min(1, 0.3 * columns + 0.3)
    figure = style.resize_figure(figure, width, _ROW_HEIGHT * len(responses) + 0.7)
    grid = figure.subplots(len(responses), columns, sharex=True, sharey=is_image, squeeze=False)
    is_shaded = False
    for row, (name, values) in zip(grid, responses.items(), strict=True):
        map_style = choose_map_style(name, source.model.unit(name))
        unit = typeset_unit(map_style.unit)
        per_unit = f"per {unit}" if unit else ""
        planes = values[..., order].swapaxes(0, 1)
        if is_image:
            assert log_tau is not None
            spans = unseen_spans(log_tau, read_unseen(source, name, frame, pixel))
            is_shaded |= bool(spans)
            for axes, plane in zip(row, planes, strict=True):
                _draw_image(axes, offsets, log_tau, plane, per_unit, spans)
        else:
            for axes, plane in zip(row, planes, strict=True):
                axes.axhline(0, color="0.8", linewidth=0.5)
                axes.plot(offsets, plane[0], color=style.RED)
        row[0].set_ylabel(f"{map_style.title}\n" + (r"$\log\,\tau$" if is_image else per_unit))
    for top, bottom, letter in zip(grid[0], grid[-1], observed.components, strict=True):
        top.set_title(f"Stokes ${letter}$")
        bottom.set_xlabel(rf"$\lambda$ $-$ {origin:.1f} [Å]")
        bottom.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    figure.suptitle(
        f"Response functions of {escape_mathtext(window)}, pixel [{pixel[0]}, {pixel[1]}]"
    )
    if is_image:
        scale = ScalarMappable(Normalize(-1, 1), _COLOURS)
        size: dict[str, Any] = {
            "aspect": 8 * len(responses),
            "pad": 0.015,
            "shrink": min(1, 3 / len(responses)),
        }
        figure.colorbar(
            scale, ax=grid, label="Response / the panel's peak", ticks=[-1, 0, 1], **size
        )
    if is_shaded:
        figure.legend(handles=[unseen_legend_entry()], loc="outside lower center")
    return figure, grid


def _draw_image(
    axes: Axes,
    offsets: np.ndarray,
    log_tau: np.ndarray,
    values: np.ndarray,
    per_unit: str,
    unseen: Sequence[tuple[float, float]],
) -> None:
    """Draw `values` (nz, nw) with the top of the atmosphere up, and shade the `unseen` depths."""
    peak = float(np.abs(values).max())
    limit = peak or 1.0
    x, y = _cell_edges(offsets), _cell_edges(log_tau)
    axes.pcolormesh(x, y, values, cmap=_COLOURS, vmin=-limit, vmax=limit, rasterized=True)
    for span in unseen:
        axes.axhspan(*span, **UNSEEN_SHADE)
    axes.set_ylim(log_tau.max(), log_tau.min())
    label = (
        f"peak {peak:.1e} {per_unit}".replace("e-", "e\N{MINUS SIGN}") if peak else "no response"
    )
    axes.text(0.02, 0.03, label, fontsize=5.5, va="bottom", transform=axes.transAxes)


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges (n + 1,) of cells around `centres`; a single cell is 0.01 wide."""
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.005])
    return np.r_[centres[0] - halves[0], centres[:-1] + halves, centres[-1] + halves[-1]]
