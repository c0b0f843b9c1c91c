"""The parameters and spectra of one pixel, and the choice of a pixel that is worth showing."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from torchinv.data import InputError
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import MapStyle
from torchinv.report.measured.unseen_depths import read_unseen
from torchinv.report.regions import grid_bounds, region_slices
from torchinv.report.window_view import WindowView

#: The largest number of pixels of a chi2 map that are read at once.
_MAX_PIXELS_PER_READ = 1 << 18


@dataclass(frozen=True, eq=False)
class PixelSpectra:
    """The observed and fitted spectra of one pixel of a window, sorted by wavelength.

    The viewer's page receives these fields under their names.

    Attributes:
        window: the window's name.
        pixel: the (row, column) among the window's stored pixels.
        components: the Stokes parameters, such as "IQUV".
        wavelength: (nw,) the wavelengths in Å, including the pixel's own shift.
        observed: (ns, nw) the observed spectra in the data's unit.
        fitted: (ns, nw) the fitted spectra in the data's unit; None without a fit.
        sigma: (ns, nw) the standard deviation of the noise in the data's unit; None if unknown.
        chi2: the pixel's mean squared weighted residual; None without a fit.
        set_aside: (ns, nw) true for the bad samples that the fit left out; None if the window's fit
            has no such mask.
        exposure: a text that names the window's own frame and its time. It is empty if the window's
            frames are the model's.
    """

    window: str
    pixel: tuple[int, int]
    components: str
    wavelength: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray | None
    sigma: np.ndarray | None
    chi2: float | None
    set_aside: np.ndarray | None = None
    exposure: str = ""


@dataclass(frozen=True, eq=False)
class PixelValue:
    """The value of one map at one pixel, with its uncertainty.

    Attributes:
        map_style: the map's title and unit.
        value: a 0-d array, or (nz,) for a map that varies with depth.
        error: one standard deviation in the shape and unit of `value`; None if there is none.
        remark: a note for the title, as in `MapLayer`.
        unseen: (nz,) true at the depths where the lines hardly respond to the map; None if it does
            not vary with depth, or if the result has no sensitivities.
    """

    map_style: MapStyle
    value: np.ndarray
    error: np.ndarray | None
    remark: str = ""
    unseen: np.ndarray | None = None

    @property
    def axis_scale(self) -> str:
        """The scale, "log" or "linear", of the axis on which `value` is drawn against depth.

        It is "log" for positive values that span more than a factor of 300, such as a pressure,
        unless their map has a predefined colour scale.
        """
        is_steep = 0 < 300 * self.value.min() < self.value.max()
        return "log" if is_steep and self.map_style.span == "auto" else "linear"

    @property
    def axis_limits(self) -> tuple[float, float] | None:
        """The limits of the axis on which `value` is drawn against depth; None for automatic ones.

        They are the range of the values, plus a margin that is set by the lower quartile of the
        errors. The huge errors at depths to which the lines are insensitive would otherwise
        flatten the curve. On a logarithmic axis the margin is a factor of 2.
        """
        errors = np.zeros(0) if self.error is None else self.error[np.isfinite(self.error)]
        if not (errors.size and np.isfinite(self.value).all()):
            return None
        if self.axis_scale == "log":
            return float(self.value.min() / 2), float(self.value.max() * 2)
        margin = 0.1 * np.ptp(self.value) + 3 * np.percentile(errors, 25)
        return (
            (float(self.value.min() - margin), float(self.value.max() + margin)) if margin else None
        )


def spectra_at(source: PlotSource, pixel: tuple[int, int], frame: int = 0) -> list[PixelSpectra]:
    """Read the spectra of every window that covers the centre of `pixel`.

    `pixel` is a (row, column) of `source.grid`.
    """
    check_pixel(source, pixel, frame)
    y, x = map(float, source.grid.position(*pixel))
    indices = ((view, view.index_at(y, x, frame)) for view in source.window_views.values())
    return [_read_spectra(view, index) for view, index in indices if index]


def values_at(source: PlotSource, pixel: tuple[int, int], frame: int = 0) -> dict[str, PixelValue]:
    """Read the value and error at `pixel` of each map of the model and of `Result.field`, by name.

    `pixel` is a (row, column) of `source.grid`.
    """
    check_pixel(source, pixel, frame)
    result = source.result
    values = {}
    errors = {} if result is None else dict(result.uncertainty)
    if result is not None:
        errors |= {n.removesuffix("_error"): v for n, v in result.field.items() if "_error" in n}
    for name in (*source.names("model"), *source.names("field")):
        layer = source.layers[name]
        error = None
        if name in errors:
            error = source.layer_on_model_grid("errors", layer.map_style, errors[name]).read(
                frame, *pixel
            )
        unseen = read_unseen(source, name, frame, pixel) if layer.is_stratified else None
        value = layer.read(frame, *pixel)
        values[name] = PixelValue(layer.map_style, value, error, layer.remark, unseen)
    return values


def strongest_pixel(source: PlotSource, frame: int = 0, max_side: int = 256) -> tuple[int, int]:
    """Return the (row, column) on `source.grid` of the most strongly polarised pixel.

    That pixel has the largest sum of |Q| + |U| + |V| over wavelength, in the window with the most
    Stokes parameters. At most `max_side` rows and columns of the window are searched. Without any
    polarised spectra, the centre of the grid is returned.
    """
    grid = source.grid
    centre = grid.shape[0] // 2, grid.shape[1] // 2
    if not source.window_views:
        return centre
    view = max(source.window_views.values(), key=lambda view: len(view.window.components))
    box = region_slices(view.grid, grid_bounds(grid), max_side)
    letters = view.window.components
    if letters == "I" or any(span.start >= span.stop for span in box):
        return centre
    cubes = (source.layers[f"observed/{view.window.name}/{s}"] for s in letters if s != "I")
    indices = np.rint(grid.index(*view.grid.sliced_grid(*box).centres())).astype(int)
    inside = ((indices >= 0) & (indices < np.reshape(grid.shape, (2, 1, 1)))).all(0)
    signal = inside * sum(np.nansum(np.abs(cube.read(frame, *box)), -1) for cube in cubes)
    if not signal.any():
        return centre
    i, j = indices.reshape(2, -1)[:, signal.argmax()]
    return int(i), int(j)


def worst_pixel(source: PlotSource) -> tuple[int, int, int] | None:
    """Return the (frame, row, column) on `source.grid` of the largest chi2 of any window.

    Pixels outside that grid are ignored. The result is None if no chi2 map has a value on it.
    """
    largest_chi2 = -np.inf
    worst = None
    layers = (source.layers[name] for name in source.names("fit") if name.startswith("chi2/"))
    for layer in layers:
        if (grid := layer.grid) is None:
            continue
        frames = [0] if layer.frames is None else np.unique(layer.frames, return_index=True)[1]
        step = max(1, _MAX_PIXELS_PER_READ // grid.shape[1])
        for frame, first in product(map(int, frames), range(0, grid.shape[0], step)):
            values = layer.read(frame, slice(first, first + step))
            i, j = np.nonzero(values > largest_chi2)
            y, x = grid.position(first + i, j)
            candidates = np.where(source.grid.holds(y, x), values[i, j], -np.inf)
            if candidates.size and candidates[k := candidates.argmax()] > largest_chi2:
                index = np.rint(source.grid.index(y[k], x[k])).astype(int)
                row, column = index.clip(0, np.subtract(source.grid.shape, 1)).tolist()
                largest_chi2 = candidates[k]
                worst = frame, row, column
    return worst


def check_pixel(source: PlotSource, pixel: tuple[int, int], frame: int) -> None:
    """Raise `InputError` unless `pixel` and `frame` are valid indices into the source's maps."""
    source.check_frame(frame)
    ny, nx = source.grid.shape
    are_integers = all(isinstance(index, int | np.integer) for index in pixel)
    if not (are_integers and 0 <= pixel[0] < ny and 0 <= pixel[1] < nx):
        raise InputError(
            f"pixel [{pixel[0]}, {pixel[1]}] is outside the {ny} x {nx} map. "
            "Give [row,column], counted from 0."
        )


def _read_spectra(view: WindowView, index: tuple[int, ...]) -> PixelSpectra:
    """Read the spectra of the window's stored pixel at `index`, ([frame,] row, column)."""
    window, fit = view.window, view.fit
    order = np.argsort(window.wavelength)
    wavelength = window.wavelength[order]
    if (shift := window.wavelength_shift) is not None:
        wavelength = wavelength + shift[index[-shift.ndim :]]

    def at_pixel(cube: np.ndarray) -> np.ndarray:
        is_whole = cube.shape == window.stokes.shape
        whole = cube if is_whole else np.broadcast_to(cube, window.stokes.shape)
        return np.asarray(whole[index])[:, order]

    sigma = window.sigma if fit is None or fit.sigma is None else fit.sigma
    return PixelSpectra(
        window.name,
        (index[-2], index[-1]),
        window.components,
        wavelength,
        at_pixel(window.stokes),
        None if fit is None else at_pixel(fit.stokes),
        None if sigma is None else at_pixel(sigma),
        None if fit is None else float(np.asarray(fit.chi2[index])),
        None if fit is None or fit.set_aside is None else at_pixel(fit.set_aside).astype(bool),
        view.describe_exposure(index[0], index[-1]),
    )
