"""Draws the differences between the maps of two fits, and the map of the preferred model."""

from collections.abc import Sequence
from dataclasses import replace

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchinv.data import Grid, InputError, Result, check_choice
from torchinv.inversion.setup.regrid import grids_overlap, interpolate
from torchinv.report import style
from torchinv.report.comparison.comparable import block_sums
from torchinv.report.comparison.ranking import Comparison
from torchinv.report.layers import MapLayer, PlotSource
from torchinv.report.map_figures import draw_gallery
from torchinv.report.map_styles import MISSING_COLOUR, MapStyle, escape_mathtext
from torchinv.report.panels import DEFAULT_LOG_TAU, Panel, depth_label, nearest_depth
from torchinv.report.slit import SLIT_RATIO, SlitCurve, is_slit
from torchinv.report.style import with_figure_style

#: The period of the azimuth in degrees.
_AZIMUTH_PERIOD = 180.0
#: The most fits that get distinct colours from a qualitative palette.
_PALETTE_SIZE = 10


def difference_panels(
    result: Result,
    reference: Result,
    names: Sequence[str] = (),
    log_tau: Sequence[float] = (),
    frame: int = 0,
) -> list[Panel]:
    """Return panels of `result` minus `reference`, on the coarser of their two grids.

    A map that varies with depth in either fit gets a panel for each `log_tau`, by default -1. There
    are no panels if the fields of view do not overlap.

    Args:
        names: the maps to draw, if both fits have them in the same unit; by default all such maps.
        frame: the frame of `reference`. That of `result` is the nearest in time.
    """
    own, other = PlotSource.of(result), PlotSource.of(reference)
    other.check_frame(frame)
    own_frame = int(np.abs(own.frame_times - other.frame_times[frame]).argmin())
    grid = max(other.grid, own.grid, key=lambda grid: grid.pixel_area)
    if not (grids_overlap(own.grid, grid) and grids_overlap(other.grid, grid)):
        return []
    shared = shared_maps(result, reference)
    panels = []
    for name in (name for name in names or shared if name in shared):
        first, second = own.layers[name], other.layers[name]
        is_stratified = first.is_stratified or second.is_stratified
        is_azimuth = name.startswith("azimuth") and first.map_style.unit == "degree"
        for depth in (log_tau or [DEFAULT_LOG_TAU]) if is_stratified else [DEFAULT_LOG_TAU]:
            a = _read_on_grid(first, own_frame, depth, grid, is_azimuth)
            b = _read_on_grid(second, frame, depth, grid, is_azimuth)
            values = np.angle(a * b.conj(), True) * _AZIMUTH_PERIOD / 360 if is_azimuth else a - b
            title = rf"$\Delta$ {first.map_style.title}"
            title = f"{depth_label(depth)}\n{title}" if is_stratified else title
            map_style = MapStyle(title, first.map_style.unit, "RdBu_r", "signed")
            panels.append(Panel(values, grid, map_style))
    return panels


def shared_maps(result: Result, reference: Result) -> list[str]:
    """Name the stored and derived maps that both fits have in one unit, without sensitivities."""
    own, other = PlotSource.of(result), PlotSource.of(reference)
    return [
        name
        for name in other.names("model")
        if name in own.names("model")
        and own.layers[name].map_style.unit == other.layers[name].map_style.unit
        and not name.endswith("_sensitivity")
    ]


def _read_on_grid(
    layer: MapLayer, frame: int, log_tau: float, grid: Grid, is_azimuth: bool
) -> np.ndarray:
    """Read a map at `log_tau` on `grid`, with NaN beyond its own field of view.

    It is interpolated linearly in depth, averaged over blocks if its pixels are finer, and then
    interpolated bilinearly. An azimuth is returned as a complex number that turns once in a period.
    """

    def read(plane: int) -> np.ndarray:
        values = layer.read(frame, plane=plane).astype(float)
        return np.exp(2j * np.pi * values / _AZIMUTH_PERIOD) if is_azimuth else values

    if layer.planes is None:
        values = read(0)
    else:
        nearest_depth(layer.planes, log_tau)  # This refuses a depth outside the model.
        order = np.argsort(layer.planes)
        place = np.interp(log_tau, layer.planes[order], np.arange(len(order)))
        below, above = read(order[int(np.floor(place))]), read(order[int(np.ceil(place))])
        values = below + place % 1 * (above - below)
    source = layer.grid
    assert source is not None
    ratio = min(np.divide(grid.pixel_scale, source.pixel_scale))
    factor = int(np.clip(ratio + 1e-6, 1, min(source.shape)))
    binned = source.binned(factor)
    values = values[: binned.shape[0] * factor, : binned.shape[1] * factor]
    parts = [
        interpolate(block_sums(part, binned.shape)[None] / factor**2, binned, grid)[0]
        for part in ((values.real, values.imag) if is_azimuth else (values,))
    ]
    values = parts[0] + 1j * parts[1] if is_azimuth else parts[0]
    return np.where(source.holds(*grid.centres()), values, np.nan)


@with_figure_style
def difference_figure(panels: Sequence[Panel], title: str, is_solar: bool) -> Figure:
    """Draw the `difference_panels` of two fits under a `title`, which is shown literally."""
    figure = draw_gallery(panels, is_solar)
    figure.set_figheight(figure.get_figheight() + 0.2)
    figure.suptitle(escape_mathtext(title), wrap=True)
    return figure


@with_figure_style
def preference_figure(comparison: Comparison, name: str, frame: int = 0) -> Figure:
    """Draw which fit of the group of `name` has the lowest BIC in each pixel, and by how much.

    For a slit, each fit gets a curve of its BIC minus the lowest.
    """
    maps = comparison.bic_maps(name, frame)
    stack = np.array(list(maps.values()))
    shared = np.isfinite(stack).all(0)
    stack[:, ~shared] = np.nan
    preferred = np.where(shared, stack.argmin(0), np.nan)
    lowest, second = np.sort(stack, 0)[:2]
    source = PlotSource.of(comparison.results[name])
    dy, dx = np.multiply(source.grid.pixel_scale, source.grid.shape) / preferred.shape
    grid = replace(source.grid, shape=preferred.shape, pixel_scale=(dy, dx))
    labels = style.axis_labels(source.is_solar, grid)
    if len(maps) <= _PALETTE_SIZE:
        colours = matplotlib.colormaps["tab10"](np.arange(len(maps)))
    else:
        colours = matplotlib.colormaps["turbo"](np.linspace(0, 1, len(maps)))

    if is_slit(grid.shape):
        figure, (axes,) = style.create_panel_axes(1, SLIT_RATIO)
        curves = [SlitCurve((values - lowest).ravel()) for values in stack]
        excess = MapStyle("BIC minus the lowest", "", "viridis", "positive")
        style.draw_panel(axes, lowest, grid, excess, curves=curves)
        for line, colour in zip(axes.lines, colours, strict=True):
            line.set(color=colour, clip_on=False)
        axes.set(**labels)
    else:
        figure, (left, right) = style.create_panel_axes(2, style.height_ratio(grid))
        image = style.draw_map(left, preferred, grid, MapStyle(""), (-0.5, len(maps) - 0.5))
        image.set_cmap(ListedColormap(colours).with_extremes(bad=MISSING_COLOUR))
        left.set(title="Preferred model", **labels)
        # Leads of 10 and of 10,000 both matter, so the scale is logarithmic.
        lead = np.maximum(second - lowest, 1)
        image = style.draw_map(right, lead, grid, MapStyle("", "", "viridis"))
        image.set_norm(LogNorm(1, lead[shared].max(initial=100)))
        figure.colorbar(image, cax=right.inset_axes((1.03, 0.0, 0.05, 1.0)))
        right.set(title="Its lead in BIC", xlabel=labels["xlabel"])
    handles = []
    for k, (member, colour) in enumerate(zip(maps, colours, strict=True)):
        share = (preferred == k).sum() / max(shared.sum(), 1)
        label = f"{100 * share:.0f} % of the pixels: {escape_mathtext(member)}"
        handles.append(Patch(color=colour, label=label))
    # The legend hangs below the figure, which is extended to hold it when it is saved.
    figure.legend(handles=handles, loc="upper left", bbox_to_anchor=(0.04, 0))
    return figure


def comparison_figures(
    comparison: Comparison, names: Sequence[str] = (), log_tau: Sequence[float] = (), frame: int = 0
) -> tuple[dict[str, Figure], list[str]]:
    """Draw all figures of a comparison. The arguments are those of `difference_panels`.

    Each fit is drawn minus the fit of its group that has the lowest BIC. A fit that is ranked with
    no other is drawn minus the first fit.

    Returns:
        The figures "preferred", or "preferred_GROUP", and "difference_FIT", with the numbers of the
        table; and the names of the fits that share no map or no area with their reference.
    """
    results = comparison.results
    references = dict.fromkeys(results, next(iter(results)))
    figures, skipped = {}, []
    for number, group in enumerate(comparison.groups, 1):
        if len(group) > 1:
            references |= dict.fromkeys(group, group[0])
            key = "preferred" if len(comparison.groups) == 1 else f"preferred_{number}"
            figures[key] = preference_figure(comparison, group[0], frame)
    pairs = {name: other for name, other in references.items() if name != other}
    known = {m: None for a, b in pairs.items() for m in shared_maps(results[a], results[b])}
    for name in names if pairs else ():
        check_choice("a panel that the fits share", name, known)
    if log_tau and all(result.model.log_tau is None for result in results.values()):
        raise InputError("log_tau is given, but no map varies with depth. Leave it out.")
    for name, other in pairs.items():
        if panels := difference_panels(results[name], results[other], names, log_tau, frame):
            figures[f"difference_{list(results).index(name) + 1}"] = difference_figure(
                panels, f"{name}  minus  {other}", PlotSource.of(results[other]).is_solar
            )
        else:
            skipped.append(name)
    return figures, skipped
