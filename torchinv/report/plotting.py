"""The implementation of the plotting methods of results, models and observations.

`torchinv.data.display_methods.PlotMixin` and `Result` document their arguments. New figures are
made through pyplot, so that a notebook shows them and `plt.show()` works.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchinv.data import Atmosphere, InputError, Observation, Result, check_choice
from torchinv.io.fitted_observation import fitted_observation
from torchinv.report import map_figures, pixel_figure, style
from torchinv.report.layers import PlotSource
from torchinv.report.measured.pixel_responses import response_functions
from torchinv.report.measured.response_figure import response_figure
from torchinv.report.panels import PanelOptions, select_panels
from torchinv.report.pixel import spectra_at, strongest_pixel
from torchinv.utils.numeric_input import in_unit

#: The kinds of object that can be plotted.
Value = Result | Atmosphere | Observation


def plot(
    value: Value,
    names: Sequence[str],
    ax: Any,
    limits: Mapping[str, Sequence[float]] | Sequence[float] | None,
    region: Any,
    frame: int,
    log_tau: float | Sequence[float] | None,
    wavelength: float | None,
) -> Any:
    """Draw maps of `value`, and return the axes of a single map or an array of axes.

    `PlotMixin.plot` documents the arguments.
    """
    source = PlotSource.of(value, value.observation if isinstance(value, Result) else None)
    if any(name.partition("/")[0] in ("observed", "fitted", "residual") for name in names):
        source = _source_with_spectra(value, None)
    if limits is not None and not isinstance(limits, Mapping):
        limits = dict.fromkeys(names or source.layers, limits)
    units = {name: layer.map_style.unit for name, layer in source.layers.items()}
    limits = {k: in_unit(v, units.get(k), f"limits of {k}") for k, v in (limits or {}).items()}
    region = in_unit(region, "arcsec", "region")
    wavelength = in_unit(wavelength, "Angstrom", "wavelength")
    depths = [] if log_tau is None else np.ravel(log_tau).tolist()
    region = None if region is None else tuple(region)
    options = PanelOptions(frame, depths, wavelength, region, limits)
    if names:
        panels = select_panels(source, names, options)
    else:
        panels = map_figures.overview_panels(source, options)
    if ax is None:
        columns = map_figures.depth_columns(panels, options)
        figure = _new_figure()
        axes = map_figures.draw_gallery(
            panels, source.is_solar, options.region, columns, figure
        ).axes
    else:
        axes = _check_axes(ax, len(panels), "map")
        for panel_axes, panel in zip(axes, panels, strict=True):
            style.draw_panel(panel_axes, *panel, options.region)
            panel_axes.set(**style.axis_labels(source.is_solar, panel.grid))
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot_pixel(
    value: Value,
    y: int | None,
    x: int | None,
    ax: Any,
    frame: int,
    observation: Observation | None,
) -> np.ndarray:
    """Draw the spectra and parameters of one pixel, and return the axes of its Stokes profiles.

    `PlotMixin.plot_pixel` documents the arguments.
    """
    source = _source_with_spectra(value, observation)
    pixel = _chosen_pixel(source, y, x, frame)
    rows = spectra_at(source, pixel, frame)
    if ax is None:
        return np.array(pixel_figure.pixel_figure(source, pixel, frame, _new_figure())[1])
    axes = _check_axes(
        ax, sum(len(row.components) for row in rows), "Stokes profile of every window"
    )
    unused = iter(axes)
    for row in rows:
        pixel_figure.draw_profiles([next(unused) for _ in row.components], row)
    return np.array(axes)


def plot_responses(
    result: Result,
    y: int | None,
    x: int | None,
    names: Sequence[str] | None,
    window: str | None,
    frame: int,
    observation: Any,
    forward: Any,
) -> np.ndarray:
    """Draw the response functions of one pixel in one window, and return their axes (maps, ns).

    `Result.plot_responses` documents the arguments.
    """
    source = _source_with_spectra(result, observation)
    pixel = _chosen_pixel(source, y, x, frame)
    window = next(iter(result.fits)) if window is None else window
    check_choice("window", window, result.fits)
    responses = response_functions(result, *pixel, source.observation, frame=frame, forward=forward)
    by_name = dict(zip(responses.rows, responses[window], strict=True))
    names = [names] if isinstance(names, str) else names or responses.rows
    for name in names:
        check_choice("names", name, by_name)
    chosen = {name: by_name[name] for name in names}
    return response_figure(source, pixel, frame, window, chosen, _new_figure())[1]


def _chosen_pixel(source: PlotSource, y: int | None, x: int | None, frame: int) -> tuple[int, int]:
    """Return the user's (row, column), or by default that of the most polarised pixel."""
    source.check_frame(frame)
    if (y is None) != (x is None):
        raise InputError("a pixel needs both y and x. Give its row and its column, or neither.")
    return strongest_pixel(source, frame) if y is None or x is None else (y, x)


def _source_with_spectra(value: Value, observation: Observation | None) -> PlotSource:
    """Build the `PlotSource` of `value`; for a result, find the observation that was fitted."""
    if not isinstance(value, Result):
        return PlotSource.of(value)
    return PlotSource.of(value, fitted_observation(value, observation))


def _new_figure() -> Figure:
    """Create an empty pyplot figure in torchinv's style, at the resolution for a screen."""
    from matplotlib import pyplot

    # pyplot's first figure sets up a notebook's backend. That must happen outside the style's
    # context, whose end would undo the backend's settings.
    pyplot.close(pyplot.figure())
    return style.with_figure_style(pyplot.figure)(dpi=style.SCREEN_DPI)


def _check_axes(ax: Any, count: int, purpose: str) -> list[Axes]:
    """Return the user's `ax` as a flat list, or raise `InputError` unless it holds `count` axes."""
    axes = list(np.ravel(ax))
    if len(axes) != count or not all(isinstance(entry, Axes) for entry in axes):
        raise InputError(
            f"`ax` has {len(axes)} entries. Give {count} axes, one for each {purpose}."
        )
    return axes
