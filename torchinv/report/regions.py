"""Conversions between places on the sky and pixels, and checks of a user's region and frame."""

import numpy as np

from torchinv.data import Grid, InputError
from torchinv.utils.subsampling import subsampling_step

#: A rectangle (y0, y1, x0, x1) on the sky, in arcsec in the frame that all windows share.
Region = tuple[float, float, float, float]


def pixel_at(grid: Grid, y: float, x: float) -> tuple[int, int] | None:
    """Return the (row, column) of the pixel at the point (y, x) in arcsec; None off the grid."""
    i, j = (round(float(index)) for index in grid.index(y, x))
    return (i, j) if 0 <= i < grid.shape[0] and 0 <= j < grid.shape[1] else None


def grid_bounds(grid: Grid) -> Region:
    """Return the smallest region (y0, y1, x0, x1) in arcsec that holds the whole grid.

    >>> grid_bounds(Grid((4, 6), pixel_scale=(0.5, 0.5), offset=(10, 0)))
    (9.0, 11.0, -1.5, 1.5)
    """
    y, x = grid.corners()
    return float(y.min()), float(y.max()), float(x.min()), float(x.max())


def region_slices(grid: Grid, region: Region, max_side: int | None = None) -> tuple[slice, slice]:
    """Return the slices of the rows and columns of `grid` that `region` touches.

    With `max_side`, their steps leave at most that many rows and columns. A slice is empty if the
    region misses the grid along its axis.
    """
    y0, y1, x0, x1 = region
    rows, columns = grid.clip_box(*grid.bounding_box([y0, y0, y1, y1], [x0, x1, x0, x1]))

    def with_step(span: slice) -> slice:
        step = 1 if max_side is None else subsampling_step(span.stop - span.start, max_side)
        return slice(span.start, span.stop, step)

    return with_step(rows), with_step(columns)


def check_region(region: Region, grid: Grid) -> None:
    """Raise `InputError` unless `region` is a valid (y0, y1, x0, x1) that overlaps `grid`."""
    extent = ",".join(f"{edge:.5g}" for edge in grid_bounds(grid))
    remedy = f"Give [y0,y1,x0,x1] in arcsec; the field is [{extent}]."
    is_box = len(region) == 4 and np.isfinite(region).all()
    if not (is_box and region[0] < region[1] and region[2] < region[3]):
        raise InputError(f"region is {list(region)}. {remedy}")
    if any(span.start >= span.stop for span in region_slices(grid, region)):
        raise InputError(f"region {list(region)} is outside the maps. {remedy}")


def check_frame(frame: int, count: int) -> None:
    """Raise `InputError` unless `frame` is an index into a series of `count` frames."""
    if frame not in range(count):
        raise InputError(f"frame is {frame}. Give one from 0 to {count - 1}.")
