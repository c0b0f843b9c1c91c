"""The matplotlib style that all figures share, and helpers to lay out and draw maps.

Nothing here uses pyplot, so no backend is chosen and no figure is registered globally.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, ParamSpec, TypeVar

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Affine2D

from torchinv.data import Grid
from torchinv.io import atomic_write
from torchinv.report.arrows import Arrows, draw_arrows
from torchinv.report.map_styles import MISSING_COLOUR, MapStyle
from torchinv.report.regions import Region, grid_bounds
from torchinv.report.slit import SlitCurve, draw_slit, is_slit, slit_coordinate
from torchinv.utils.concurrency import GLOBAL_STATE_LOCK, ignoring_warnings

#: The width in inches of a figure that spans both columns of a journal's page.
PAGE_WIDTH = 7.2
#: The resolution in dots per inch at which a page-wide figure fills a notebook's cell.
SCREEN_DPI = 140
#: Four colours for curves from the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"

#: The matplotlib rcParams of all figures, on top of matplotlib's defaults.
_STYLE: Any = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.linewidth": 0.5,
    "figure.labelsize": 7,
    "figure.titlesize": 8,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.025,
    "figure.constrained_layout.w_pad": 0.025,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "savefig.dpi": 200,
    "savefig.bbox": "tight",
    "savefig.pad_inches": 0.04,
    "pdf.fonttype": 42,
    **{f"{axis}tick.labelsize": 6 for axis in "xy"},
    **{f"{axis}tick.major.size": 2 for axis in "xy"},
    **{f"{axis}tick.major.pad": 1.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.5 for axis in "xy"},
    **{f"{axis}tick.minor.size": 1.2 for axis in "xy"},
    **{f"{axis}tick.minor.width": 0.4 for axis in "xy"},
}
#: The approximate number of letters in one inch of a panel's title.
_TITLE_LETTERS_PER_INCH = 17
#: The largest ratio of a panel's sides. A narrower map is stretched, so that it stays legible.
_MAX_ASPECT_RATIO = 3.0

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def with_figure_style(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate `function` to run with torchinv's matplotlib style, not the user's settings.

    matplotlib's settings are global, so a lock is held during the call.
    """

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with GLOBAL_STATE_LOCK, matplotlib.style.context(_STYLE, after_reset=True):
            return function(*args, **kwargs)

    return wrapper


@with_figure_style
def save_figure(figure: Figure, path: str | PathLike[str], dpi: float | None = None) -> None:
    """Write `figure` atomically, in the format of the path's suffix; by default at 200 dpi."""
    # The names of windows and maps may hold characters that the font lacks.
    with atomic_write(path) as temporary, ignoring_warnings("Glyph .* missing"):
        figure.savefig(temporary, dpi=dpi)


def resize_figure(figure: Figure | None, width: float, height: float) -> Figure:
    """Set the size of `figure` in inches and return it. For None, a new figure is made."""
    figure = figure or Figure()
    figure.set_size_inches(width, height)
    return figure


def panel_layout(count: int, ratio: float, columns: int) -> tuple[int, float]:
    """Return the number of panels in a row of a page-wide figure, and their width in inches.

    Args:
        count: the number of panels in the figure.
        ratio: the height of a map divided by its width.
        columns: the wanted number of panels in a row. Four become five for tall maps.
    """
    columns = min(5 if ratio > 1.5 and columns == 4 else columns, count)
    return columns, PAGE_WIDTH / max(columns, 2 * ratio, 2)


def wrap_title(title: str, inches: float) -> str:
    """Break `title` into lines that fit above a panel that is `inches` wide.

    Lines are never broken within $mathematics$ or within a [unit].

    >>> print(wrap_title("Electron pressure [dyn / cm2]", 1.8))
    Electron pressure
    [dyn / cm2]
    """
    max_letters = int((inches - 0.3) * _TITLE_LETTERS_PER_INCH)
    lines = []
    for paragraph in title.split("\n"):
        length = max_letters  # This makes the first word start a new line.
        for word in re.findall(r"(?:\[[^][]*\]|\\\$|\$[^$]*\$|\S)+", paragraph):
            size = len(re.sub(r"\\[a-z]+|[$^_{}]", "", word))
            if length + 1 + size > max_letters:
                lines.append(word)
                length = size
            else:
                lines[-1] += f" {word}"
                length += 1 + size
    return "\n".join(lines)


def create_panel_axes(
    count: int, ratio: float, columns: int = 4, title_lines: int = 1, figure: Figure | None = None
) -> tuple[Figure, list[Axes]]:
    """Return a figure up to a page wide and its `count` axes, each for a map and its colour bar.

    Args:
        ratio: the height of a map divided by its width.
        columns: the wanted number of panels in a row; see `panel_layout`.
        title_lines: the number of lines to leave room for above each panel.
        figure: an empty figure to use; by default a new one.
    """
    columns, width = panel_layout(count, ratio, columns)
    rows = math.ceil(count / columns)
    height = (width - 0.74) * ratio + 0.24 + 0.12 * title_lines
    figure = resize_figure(figure, width * columns, height * rows + 0.2)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def axis_labels(is_solar: bool, grid: Grid | None = None) -> dict[str, str]:
    """Return the `xlabel` and `ylabel` of a map, which say "Solar" if `is_solar`.

    If `grid` is a slit, there is only an `xlabel`, for the coordinate along it.
    """
    prefix = "Solar " if is_solar else ""
    if grid is not None and is_slit(grid.shape):
        return {"xlabel": f"{prefix}{slit_coordinate(grid)[0]} [arcsec]"}
    return {f"{axis}label": f"{prefix}{axis} [arcsec]" for axis in "xy"}


def label_map_axes(figure: Figure, is_solar: bool = False, grids: Sequence[Grid] = ()) -> None:
    """Label the x and y axes in arcsec, once for all panels if they have the same labels.

    Args:
        grids: the grid of each panel; by default all panels are images.
    """
    each = [axis_labels(is_solar, grid) for grid in grids]
    each = each or [axis_labels(is_solar)] * len(figure.axes)
    if len(each) == 1 or any(labels != each[0] for labels in each):
        for axes, labels in zip(figure.axes, each, strict=True):
            axes.set(**labels)
        return
    shared = each[0] if each else axis_labels(is_solar)  # The panels may not exist yet.
    figure.supxlabel(shared["xlabel"])
    if "ylabel" in shared:
        figure.supylabel(shared["ylabel"])


def height_ratio(area: Grid | Region) -> float:
    """Return the height over the width of a panel that shows `area`, limited to 1/3 to 3."""
    y0, y1, x0, x1 = grid_bounds(area) if isinstance(area, Grid) else area
    return float(np.clip((y1 - y0) / (x1 - x0), 1 / _MAX_ASPECT_RATIO, _MAX_ASPECT_RATIO))


def draw_map(
    axes: Axes,
    values: np.ndarray,
    grid: Grid,
    map_style: MapStyle,
    limits: tuple[float, float] | None = None,
    region: Region | None = None,
) -> AxesImage:
    """Draw `values` (ny, nx) at their place on the sky, in arcsec, and return the image.

    Pixels that are NaN are grey-green.

    Args:
        limits: the ends (low, high) of the colour scale; by default those that `map_style` gives.
        region: the area to show; by default the whole grid.
    """
    y, x = grid.offset
    half_height, half_width = np.multiply(grid.shape, grid.pixel_scale) / 2
    low, high = limits or map_style.limits(values)
    region = region or grid_bounds(grid)
    axes.set_box_aspect(height_ratio(region))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
    image = axes.imshow(
        values,
        matplotlib.colormaps[map_style.colours].with_extremes(bad=MISSING_COLOUR),
        vmin=low,
        vmax=high,
        origin="lower",
        aspect="auto",
        extent=(x - half_width, x + half_width, y - half_height, y + half_height),
        interpolation="nearest" if max(grid.shape) < 600 else "antialiased",
        interpolation_stage="rgba",  # Averaging an azimuth across its wrap would draw seams.
    )
    if grid.rotation:
        image.set_transform(Affine2D().rotate_deg_around(x, y, grid.rotation) + axes.transData)
    axes.set(ylim=region[:2], xlim=region[2:])
    return image


def add_colour_bar(axes: Axes, image: AxesImage, label: str = "", on_top: bool = False) -> None:
    """Add the colour bar of `image` to the right of `axes`, or above it with `on_top`."""
    place = (0.04, 1.04, 0.92, 0.05) if on_top else (1.03, 0.0, 0.05, 1.0)
    ticks: Any = MaxNLocator(4 if on_top else 6, steps=[1, 2, 5, 10])
    if image.get_clim() in ((0, 180), (0, 360)):
        ticks = np.linspace(*image.get_clim(), 5)
    axes.figure.colorbar(
        image,
        cax=axes.inset_axes(place),
        location="top" if on_top else "right",
        label=label,
        ticks=ticks,
        format="{x:g}",
    )


def draw_panel(
    axes: Axes,
    values: np.ndarray,
    grid: Grid,
    map_style: MapStyle,
    arrows: Arrows | None = None,
    curves: Sequence[SlitCurve] = (),
    region: Region | None = None,
) -> None:
    """Draw the map `values` (ny, nx) with its title, its colour bar and any `arrows`.

    A map of one row or column is drawn as `curves`, by default as the one curve of its values.
    """
    axes.set_title(map_style.label)
    if is_slit(grid.shape):
        draw_slit(axes, curves or [SlitCurve(values.ravel())], grid, map_style)
        return
    add_colour_bar(axes, draw_map(axes, values, grid, map_style, region=region))
    if arrows is not None:
        draw_arrows(axes, arrows)
    # A map that was fixed, or that no data constrain, would look faulty without this label.
    if values.size > 1 and (values == values.flat[0]).all():
        box = {"facecolor": "white", "linewidth": 0, "pad": 2}
        axes.text(0.5, 0.5, "constant", ha="center", transform=axes.transAxes, bbox=box)


def marker_size() -> float:
    """Return the marker size in points that matplotlib's current settings give."""
    return float(matplotlib.rcParams["lines.markersize"])
