"""The figures' common look, and the pieces that they are made of.

Figures are made without pyplot, so no backend or global state is touched.
"""

import functools
import math
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any, ParamSpec, TypeVar

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from torchinv.data import Grid
from torchinv.io import atomic_write
from torchinv.report.quantities import Quantity

#: Inches across both columns of a journal's page.
PAGE = 7.2
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"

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
_LONGEST = 3.0  # A field more oblong than this is stretched, or it would be a line.

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def styled(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Run `function` in the house style, whatever the user's matplotlibrc says."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with matplotlib.style.context(_STYLE, after_reset=True):
            return function(*args, **kwargs)

    return wrapped


@styled
def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write `figure` atomically, in the format of the path's suffix."""
    with atomic_write(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A user's name in any script.
        figure.savefig(temporary)


def panels(
    count: int, grid: Grid, columns: int = 4, title_lines: int = 1
) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` axes, each with room for a map and its colour bar."""
    columns = min(5 if height_ratio(grid) > 1.5 else columns, count)
    rows = math.ceil(count / columns)
    width = PAGE / max(columns, 2 * height_ratio(grid), 2)
    height = (width - 0.74) * height_ratio(grid) + 0.24 + 0.12 * title_lines
    figure = Figure((width * columns, height * rows + 0.2))
    label_field(figure)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label_field(figure: Figure) -> None:
    """Name the axes of all of the figure's maps at once."""
    figure.supxlabel("x [arcsec]")
    figure.supylabel("y [arcsec]")


def height_ratio(grid: Grid) -> float:
    """Height over width of the grid's panel."""
    height, width = np.multiply(grid.shape, grid.pixel_scale)
    return float(np.clip(height / width, 1 / _LONGEST, _LONGEST))


def draw_map(
    axes: Axes,
    values: np.ndarray,
    grid: Grid,
    quantity: Quantity,
    limits: tuple[float, float] | None = None,
) -> AxesImage:
    """Show (ny, nx) `values` with y up, in arcsec along the grid's axes; NaN is grey-green.

    The coordinates of a rotated grid count from its centre.
    """
    y, x = grid.offset if grid.rotation == 0 else (0.0, 0.0)
    dy, dx = np.multiply(grid.shape, grid.pixel_scale) / 2
    low, high = limits or quantity.limits(values)
    axes.set_facecolor("#9db3a4")
    axes.set_box_aspect(height_ratio(grid))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
    return axes.imshow(
        values,
        quantity.colours,
        vmin=low,
        vmax=high,
        origin="lower",
        aspect="auto",
        extent=(x - dx, x + dx, y - dy, y + dy),
        interpolation="nearest" if max(grid.shape) < 600 else "antialiased",
        interpolation_stage="rgba",  # Averaging an azimuth across its wrap would draw seams.
    )


def colour_bar(axes: Axes, image: AxesImage, label: str = "", on_top: bool = False) -> None:
    """Put the scale of `image` to the right of `axes`, or above it."""
    bounds = (0.04, 1.04, 0.92, 0.05) if on_top else (1.03, 0.0, 0.05, 1.0)
    ticks: Any = MaxNLocator(4 if on_top else 6, steps=[1, 2, 5, 10])
    if image.get_clim() == (0, 180):
        ticks = [0, 45, 90, 135, 180]
    axes.figure.colorbar(
        image,
        cax=axes.inset_axes(bounds),
        location="top" if on_top else "right",
        label=label,
        ticks=ticks,
        format="{x:g}",
    )


def draw_panel(axes: Axes, values: np.ndarray, grid: Grid, quantity: Quantity) -> None:
    """A map with its own title and colour bar."""
    colour_bar(axes, draw_map(axes, values, grid, quantity))
    axes.set_title(quantity.label)
    # A map that was fixed, or that nothing sees, would otherwise look broken.
    if values.size > 1 and (values == values.flat[0]).all():
        box = {"facecolor": "white", "linewidth": 0, "pad": 2}
        axes.text(0.5, 0.5, "constant", ha="center", transform=axes.transAxes, bbox=box)


def literal(text: str) -> str:
    """A user's text, safe from mathtext."""
    return text.encode(errors="replace").decode().replace("$", r"\$")
