"""Figures that consist of maps: overviews of a result or an observation, and comparisons."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from torchinv.data import Atmosphere, InputError, Observation
from torchinv.report import style
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import QUANTITIES, escape_mathtext
from torchinv.report.panels import Panel, PanelOptions, observed_panels, select_panels
from torchinv.report.regions import Region
from torchinv.report.slit import SLIT_RATIO, is_slit
from torchinv.report.style import with_figure_style


def overview_panels(source: PlotSource, options: PanelOptions) -> list[Panel]:
    """Read a panel of every map of the model; without a model, an overview of each window."""
    if source.model is not None:
        return select_panels(source, source.names("model"), options)
    return [
        panel for name in source.window_views for panel in observed_panels(source, name, options)
    ]


def depth_columns(panels: Sequence[Panel], options: PanelOptions) -> int | None:
    """Return the number of columns that puts each map's depths in one row; None if any will do."""
    is_one_panel_each = all(panel.curves for panel in panels)
    return len(options.log_tau) if len(options.log_tau) > 1 and not is_one_panel_each else None


def chi2_panels(source: PlotSource, options: PanelOptions) -> list[Panel]:
    """Read a panel of each window's chi2 map, with its mean and its maximum in the title."""
    names = [name for name in source.names("fit") if name.startswith("chi2/")]
    panels = []
    for values, grid, map_style, *_ in select_panels(source, names, options):
        finite = values[np.isfinite(values)]
        mean = f"\nmean {finite.mean():.2f}, largest {finite.max():.3g}" if finite.size else ""
        panels.append(Panel(values, grid, replace(map_style, title=map_style.title + mean)))
    return panels


@with_figure_style
def draw_gallery(
    panels: Sequence[Panel],
    is_solar: bool = False,
    region: Region | None = None,
    columns: int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the panels in rows, each with its title and colour bar, and return the figure.

    A panel of one row or column of pixels is drawn as curves along that slit.

    Args:
        is_solar: whether the coordinates are helioprojective, and so are labelled as solar.
        region: the area (y0, y1, x0, x1) in arcsec that every panel shows; by default all of each.
        columns: the number of panels in a row; by default two to five.
        figure: an empty figure to draw in; by default a new one.
    """
    if not panels:
        raise InputError("the region shows nothing of these maps. Move it, or leave it out.")
    images = [panel for panel in panels if not is_slit(panel.grid.shape)]
    if images:
        columns = columns or (3 if len(panels) in (5, 6, 9) else 4)
        ratio = style.height_ratio(region or images[0].grid)
    else:
        columns, ratio = columns or (2 if len(panels) <= 4 else 3), SLIT_RATIO
    width = style.panel_layout(len(panels), ratio, columns)[1]
    titles = [style.wrap_title(panel.map_style.label, width) for panel in panels]
    lines = 1 + max(title.count("\n") for title in titles)
    figure, axes = style.create_panel_axes(len(panels), ratio, columns, lines, figure)
    style.label_map_axes(figure, is_solar, [panel.grid for panel in panels])
    for panel_axes, panel, title in zip(axes, panels, titles, strict=True):
        style.draw_panel(panel_axes, *panel, region)
        panel_axes.set_title(title)
    # The curves of all stratified panels are at the same depths, so one legend serves them all.
    for legend in [legend for panel_axes in axes if (legend := panel_axes.get_legend())][1:]:
        legend.remove()
    return figure


def observation_figure(observation: Observation) -> Figure:
    """Draw each window's continuum, and its Stokes parameters where they vary most."""
    source = PlotSource.of(observation)
    return draw_gallery(overview_panels(source, PanelOptions()), source.is_solar)


@with_figure_style
def comparison_figure(
    models: Mapping[str, Atmosphere],
    names: Sequence[str] = ("b_los", "b_trans", "azimuth", "velocity", "continuum"),
    notes: Mapping[str, str] | None = None,
) -> Figure:
    """Draw one row of maps for each model, all on the colour scales of the first model.

    Args:
        models: the atmospheres, by the label of their row.
        names: the quantity of each column; each must be in `QUANTITIES`.
        notes: by the label of a row, a text for the corner of its last panel.
    """
    first = next(iter(models.values()))
    height = (style.PAGE_WIDTH - 0.6) / len(names) * style.height_ratio(first.grid)
    figure = Figure((style.PAGE_WIDTH, len(models) * height + 0.7))
    figure.supxlabel("x [arcsec]")
    grid = figure.subplots(len(models), len(names), squeeze=False)
    for row, (label, model) in zip(grid, models.items(), strict=True):
        for axes, name in zip(row, names, strict=True):
            map_style = QUANTITIES[name]
            image = style.draw_map(
                axes, model[name], model.grid, map_style, map_style.limits(first[name])
            )
            axes.label_outer()
            if model is first:
                style.add_colour_bar(axes, image, map_style.label, on_top=True)
        row[0].set_ylabel(f"{escape_mathtext(label)}\ny [arcsec]")
        if notes and label in notes:
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}
            corner = {"ha": "right", "va": "top", "transform": row[-1].transAxes}
            row[-1].text(0.96, 0.96, notes[label], bbox=box, **corner)
    return figure


@with_figure_style
def recovery_figure(observation: Observation, model: Atmosphere, truth: Atmosphere) -> Figure:
    """Draw three rows of panels: observed images, the inverted `model`, and the `truth`.

    The last two rows show the continuum, the velocity, b_los and b_trans, on the truth's scales.
    """
    names = "continuum", "velocity", "b_los", "b_trans"
    source = PlotSource.of(observation)
    observed = observed_panels(source, observation.finest.name, PanelOptions())[:2]
    polarimeter = max(observation.windows, key=lambda window: len(window.components))
    # A window's first two panels show Stokes I.
    polarised = observed_panels(source, polarimeter.name, PanelOptions())[2:]
    observed += reversed(polarised[-2:])
    map_styles = {n: replace(QUANTITIES[n], span=QUANTITIES[n].limits(truth[n])) for n in names}
    observed[0] = observed[0]._replace(
        map_style=replace(observed[0].map_style, span=map_styles["continuum"].span)
    )
    figure, axes = style.create_panel_axes(12, style.height_ratio(truth.grid))
    figure.supxlabel("x [arcsec]")
    rows = {
        "Observed": observed,
        "Inverted": [Panel(model[name], model.grid, map_styles[name]) for name in names],
        "Truth": [Panel(truth[name], truth.grid, map_styles[name]) for name in names],
    }
    for i, (label, panels) in enumerate(rows.items()):
        for panel_axes, panel in zip(axes[4 * i :], panels, strict=False):
            style.draw_panel(panel_axes, *panel)
            panel_axes.label_outer()
        axes[4 * i].set_ylabel(f"{label}\ny [arcsec]")
    return figure
