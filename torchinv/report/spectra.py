"""The observed and the fitted spectra at one place."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from torchinv.data import Grid, InputError, Observation, Result, Window, WindowFit
from torchinv.report import style
from torchinv.report.style import styled


@styled
def spectra_figure(
    observation: Observation, pixel: tuple[int, int], result: Result | None = None
) -> Figure:
    """A row for each window that sees the place, with the fit and its residual if there is one.

    Args:
        pixel: (row, column) of the model's grid, or without a result of the finest window's.
    """
    grid = observation.finest.grid if result is None else result.model.grid
    if not all(0 <= index < n for index, n in zip(pixel, grid.shape, strict=True)):
        raise InputError(
            f"pixel {list(pixel)} is outside the {grid.shape[0]} x {grid.shape[1]} map. "
            "Give [row,column], counted from 0."
        )
    y, x = grid.position(*pixel)
    rows = []
    for window in observation.windows:
        fit = None if result is None else result.fits[window.name]
        placed = window.grid
        if fit is not None:
            placed = Grid(placed.shape, placed.pixel_scale, fit.offset, fit.rotation)
        i, j = (round(float(index)) for index in placed.index(y, x))
        if 0 <= i < placed.shape[0] and 0 <= j < placed.shape[1]:
            rows.append((window, fit, (i, j)))
    if not rows:
        raise InputError(f"pixel {list(pixel)} is seen by no window. Choose another.")
    figure = Figure((style.PAGE, 2.0 * len(rows) + 0.2))
    figure.suptitle(f"Pixel [{pixel[0]}, {pixel[1]}] at x = {x:.2f}″, y = {y:.2f}″")
    for part, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        _draw_window(part, *row)
    if result is not None:
        figure.legend(handles=figure.subfigs[0].axes[0].lines[:2], loc="upper right", ncols=2)
    return figure


def strongest_pixel(observation: Observation, grid: Grid) -> tuple[int, int]:
    """The pixel of `grid` where the best polarimeter sees most polarisation, else its centre."""
    window = max(observation.windows, key=lambda window: len(window.components))
    polarised = [s for s, letter in enumerate(window.components) if letter != "I"]
    indices = np.rint(grid.index(*window.grid.centres())).astype(int)
    inside = ((indices >= 0) & (indices < np.reshape(grid.shape, (2, 1, 1)))).all(0)
    signal = inside * sum(np.nansum(np.abs(window.stokes[:, :, s]), -1) for s in polarised)
    if not signal.any():
        return grid.shape[0] // 2, grid.shape[1] // 2
    i, j = indices.reshape(2, -1)[:, signal.argmax()]
    return int(i), int(j)


def _draw_window(
    figure: SubFigure, window: Window, fit: WindowFit | None, pixel: tuple[int, int]
) -> None:
    order = np.argsort(window.wavelength)
    wavelength = window.wavelength[order]
    if window.wavelength_shift is not None:
        wavelength = wavelength + window.wavelength_shift[pixel]
    origin = round(float(wavelength.mean()), 1)
    heights = [3] if fit is None else [3, 1]
    grid = figure.subplots(
        len(heights), len(window.components), sharex=True, squeeze=False, height_ratios=heights
    )
    quality = "" if fit is None else rf", $\chi^2$ = {fit.chi2[pixel]:.2f}"
    figure.suptitle(f"{style.literal(window.name)}, pixel [{pixel[0]}, {pixel[1]}]{quality}")
    sigma = window.sigma if fit is None or fit.sigma is None else fit.sigma
    for s, letter in enumerate(window.components):
        observed = window.stokes[pixel][s, order]
        top, bottom = grid[0, s], grid[-1, s]
        top.plot(wavelength - origin, observed, "o", color="black", ms=1.6, label="observed")
        top.set_title(f"Stokes ${letter}$")
        bottom.set_xlabel(rf"$\lambda$ $-$ {origin:.1f} [Å]")
        bottom.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if fit is not None:
            fitted = fit.stokes[pixel][s, order]
            top.plot(wavelength - origin, fitted, color=style.RED, label="fitted", zorder=1)
            noise = None if sigma is None else np.broadcast_to(sigma, window.stokes.shape)[pixel][s]
            _draw_residual(bottom, wavelength - origin, observed - fitted, noise, order)
    grid[0, 0].set_ylabel("Data's unit")
    if fit is not None:
        grid[1, 0].set_ylabel("Residual" if sigma is None else r"Residual / $\sigma$")


def _draw_residual(
    axes: Axes, x: np.ndarray, residual: np.ndarray, noise: np.ndarray | None, order: np.ndarray
) -> None:
    if noise is not None:
        residual = residual / noise[order]
        axes.axhspan(-1, 1, color="0.88", linewidth=0)
    axes.plot(x, residual, color=style.BLUE, linewidth=0.6)
