"""The figure of one pixel: its observed and fitted spectra, stratification and parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchinv.data import InputError
from torchinv.report import style
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import escape_mathtext, format_with_error, typeset_unit
from torchinv.report.measured.unseen_depths import unseen_spans
from torchinv.report.pixel import PixelSpectra, PixelValue, spectra_at, values_at
from torchinv.report.style import with_figure_style

#: The number of plots against depth in one row.
_CURVE_COLUMNS = 4
#: The number of columns in the table of parameters.
_TEXT_COLUMNS = 3
#: The style of the band over the depths that the lines do not see.
UNSEEN_SHADE: dict[str, Any] = {"color": "0.45", "alpha": 0.22, "linewidth": 0}


@with_figure_style
def pixel_figure(
    source: PlotSource, pixel: tuple[int, int], frame: int = 0, figure: Figure | None = None
) -> tuple[Figure, list[Axes]]:
    """Draw the spectra at one pixel, a row for each window, and below them the model's values.

    Args:
        pixel: a (row, column) of the model's grid, or without a model of the finest window's.
        frame: the index of the frame of a time series.
        figure: an empty figure to draw in; by default a new one.

    Returns:
        The figure, and the axes of the Stokes profiles, window by window.
    """
    rows = spectra_at(source, pixel, frame)
    pixel_values = values_at(source, pixel, frame)
    if not rows and source.observation is not None:
        raise InputError(f"pixel {list(pixel)} is seen by no window. Choose another.")
    curves = {
        name: pixel_value for name, pixel_value in pixel_values.items() if pixel_value.value.ndim
    }
    numbers = {
        name: pixel_value for name, pixel_value in pixel_values.items() if name not in curves
    }
    heights = [2.0] * len(rows)  # The heights of the subfigures are in inches.
    if curves:
        heights.append(1.25 * math.ceil(len(curves) / _CURVE_COLUMNS) + 0.25)
    if numbers:
        heights.append(0.15 * math.ceil(len(numbers) / _TEXT_COLUMNS) + 0.12)
    figure = style.resize_figure(figure, style.PAGE_WIDTH, sum(heights) + 0.2)
    y, x = source.grid.position(*pixel)
    prefix = "solar " if source.is_solar else ""
    place = f"{prefix}x = {x:.2f}″, y = {y:.2f}″"
    figure.suptitle(f"Pixel [{pixel[0]}, {pixel[1]}] at {place}")
    subfigures = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    profiles = [axes for spectra in rows for axes in _draw_window(next(subfigures), spectra)]
    if curves:
        assert source.model is not None and source.model.log_tau is not None
        _draw_curves(next(subfigures), source.model.log_tau, curves)
    if numbers:
        _draw_numbers(next(subfigures), numbers)
    if rows and rows[0].fitted is not None:
        lines = {line.get_label(): line for axes in profiles for line in axes.lines}
        figure.legend(handles=list(lines.values()), loc="upper right", ncols=3)
    return figure, profiles


def draw_profiles(axes: Sequence[Axes], spectra: PixelSpectra) -> None:
    """Draw each Stokes profile in its own one of `axes`: observed as dots, fitted as a line.

    Crosses mark the bad samples that the fit set aside.
    """
    origin = _wavelength_origin(spectra)
    x = spectra.wavelength - origin
    size = 0.27 * style.marker_size()
    for s, (panel_axes, letter) in enumerate(zip(axes, spectra.components, strict=True)):
        panel_axes.plot(x, spectra.observed[s], "o", color="black", ms=size, label="observed")
        if spectra.fitted is not None:
            panel_axes.plot(x, spectra.fitted[s], color=style.RED, label="fitted", zorder=1)
        if spectra.set_aside is not None and (bad := spectra.set_aside[s]).any():
            y = spectra.observed[s, bad]
            panel_axes.plot(x[bad], y, "x", color=style.BLUE, ms=3 * size, label="set aside")
        panel_axes.set(title=f"Stokes ${letter}$", xlabel=rf"$\lambda$ $-$ {origin:.1f} [Å]")
        panel_axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def unseen_legend_entry() -> Patch:
    """Return the entry of a legend that explains `UNSEEN_SHADE`."""
    return Patch(label="depths that the lines do not see", **UNSEEN_SHADE)


def _wavelength_origin(spectra: PixelSpectra) -> float:
    """Return the zero of the wavelength axis: the mean wavelength, rounded to 0.1 Å."""
    return round(float(spectra.wavelength.mean()), 1)


def _draw_window(figure: SubFigure, spectra: PixelSpectra) -> list[Axes]:
    """Draw one window's profiles with any residuals below them, and return the profiles' axes."""
    heights = [3] if spectra.fitted is None else [3, 1]
    grid = figure.subplots(
        len(heights), len(spectra.components), sharex=True, squeeze=False, height_ratios=heights
    )
    quality = "" if spectra.chi2 is None else rf", $\chi^2$ = {spectra.chi2:.2f}"
    exposure = f", {spectra.exposure}" if spectra.exposure else ""
    figure.suptitle(
        f"{escape_mathtext(spectra.window)}, pixel {list(spectra.pixel)}{exposure}{quality}"
    )
    draw_profiles(grid[0], spectra)
    grid[0, 0].set_ylabel("Data's unit")
    if spectra.fitted is not None:
        residuals = spectra.observed - spectra.fitted
        if spectra.set_aside is not None:
            residuals = np.where(spectra.set_aside, np.nan, residuals)
        if spectra.sigma is not None:
            residuals = residuals / spectra.sigma
        for top, bottom, residual in zip(*grid, residuals, strict=True):
            if spectra.sigma is not None:
                bottom.axhspan(-1, 1, color="0.88", linewidth=0)
            x = spectra.wavelength - _wavelength_origin(spectra)
            bottom.plot(x, residual, color=style.BLUE, linewidth=0.6)
            bottom.set_xlabel(top.get_xlabel())
            top.set_xlabel("")
        grid[1, 0].set_ylabel("Residual" if spectra.sigma is None else r"Residual / $\sigma$")
    return list(grid[0])


def _draw_curves(figure: SubFigure, log_tau: np.ndarray, curves: Mapping[str, PixelValue]) -> None:
    """Plot each stratified quantity against log tau, with a band of one standard deviation.

    The depths that the lines do not see are shaded.
    """
    columns = min(_CURVE_COLUMNS, len(curves))
    rows = math.ceil(len(curves) / columns)
    for k, pixel_value in enumerate(curves.values()):
        axes = figure.add_subplot(rows, columns, k + 1)
        value = pixel_value.value
        axes.plot(log_tau, value, color=style.RED)
        title = f"{pixel_value.map_style.label} {pixel_value.remark}"
        axes.set(
            title=style.wrap_title(title, style.PAGE_WIDTH / columns),
            xmargin=0,
            yscale=pixel_value.axis_scale,
        )
        if k >= len(curves) - columns:
            axes.set_xlabel(r"$\log\,\tau$")
        if pixel_value.error is not None:
            band = value - pixel_value.error, value + pixel_value.error
            axes.fill_between(log_tau, *band, color=style.RED, alpha=0.18, linewidth=0)
        if (axis_limits := pixel_value.axis_limits) is not None:
            axes.set_ylim(axis_limits)
        for span in unseen_spans(log_tau, pixel_value.unseen):
            axes.axvspan(*span, zorder=0, **UNSEEN_SHADE)
    if any(curve.unseen is not None and curve.unseen.any() for curve in curves.values()):
        figure.legend(handles=[unseen_legend_entry()], loc="outside lower center")


def _draw_numbers(figure: SubFigure, numbers: Mapping[str, PixelValue]) -> None:
    """Write the quantities that do not vary with depth in columns, as value ± error and unit."""
    rows = math.ceil(len(numbers) / _TEXT_COLUMNS)
    for k, pixel_value in enumerate(numbers.values()):
        error = None if pixel_value.error is None else float(pixel_value.error)
        digits = format_with_error(float(pixel_value.value), error).replace("-", "\N{MINUS SIGN}")
        text = (
            f"{pixel_value.map_style.title} = {digits} {typeset_unit(pixel_value.map_style.unit)}"
        )
        text = f"{text.rstrip()} {pixel_value.remark}"
        column, row = divmod(k, rows)
        x = 0.05 + 0.95 * column / _TEXT_COLUMNS
        y = 1 - (row + 1) / (rows + 0.5)
        figure.text(x, y, text.rstrip(), fontsize=6.5)
