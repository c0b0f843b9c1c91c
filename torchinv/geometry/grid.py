"""A rectangular grid of pixels, and the conversion between its indices and sky coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from torchinv.utils.numeric_input import in_unit

#: The unit of each field of a `Grid` that has one.
GRID_UNITS = {"pixel_scale": "arcsec", "offset": "arcsec", "rotation": "deg"}
#: The distance in pixels within which a point is taken to lie on a pixel's border.
_BORDER_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Grid:
    """A rectangular grid of pixels with its size, position and rotation on the sky.

    Positions are in arcsec in the common frame, the coordinate system that all windows and maps of
    an observation share. Every pair is ordered (y, x). With u = (j - (nx - 1) / 2) dx and v = (i -
    (ny - 1) / 2) dy, the pixel [i, j] holds the average over its area and is centred at

        x = offset_x + u cos(rotation) - v sin(rotation),
        y = offset_y + u sin(rotation) + v cos(rotation).

    Attributes:
        shape: the numbers (ny, nx) of rows and columns.
        pixel_scale: the size (dy, dx) of a pixel in arcsec.
        offset: the position (y, x) of the grid's centre in arcsec.
        rotation: the angle of the grid's axes in degrees, counter-clockwise.

    >>> grid = Grid((4, 6), pixel_scale=(0.5, 0.5), offset=(10.0, 20.0))
    >>> [float(coordinate) for coordinate in grid.position(0, 0)]
    [9.25, 18.75]
    >>> grid.binned(2)
    Grid(shape=(2, 3), pixel_scale=(1.0, 1.0), offset=(10.0, 20.0), rotation=0.0)
    """

    shape: tuple[int, int]
    pixel_scale: tuple[float, float] = (1.0, 1.0)
    offset: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0

    def __post_init__(self) -> None:
        for name, unit in GRID_UNITS.items():
            value = in_unit(getattr(self, name), unit, f"the grid's `{name}`")
            is_array = isinstance(value, np.ndarray) and value.ndim == 1
            object.__setattr__(self, name, tuple(value.tolist()) if is_array else value)

    @property
    def size(self) -> int:
        """The number of pixels, ny times nx."""
        return self.shape[0] * self.shape[1]

    @property
    def pixel_area(self) -> float:
        """The area of one pixel in arcsec²."""
        return self.pixel_scale[0] * self.pixel_scale[1]

    def is_as_fine_as(self, other: "Grid") -> bool:
        """Tell whether these pixels have at most the area of those of `other`, give or take 1 %."""
        return self.pixel_area <= 1.01 * other.pixel_area

    def position(self, i: ArrayLike, j: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Convert the fractional row and column indices (i, j) to positions (y, x) in arcsec."""
        v = (np.asarray(i) - (self.shape[0] - 1) / 2) * self.pixel_scale[0]
        u = (np.asarray(j) - (self.shape[1] - 1) / 2) * self.pixel_scale[1]
        cos, sin = self._cos_sin()
        return self.offset[0] + u * sin + v * cos, self.offset[1] + u * cos - v * sin

    def index(self, y: ArrayLike, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Convert positions (y, x) in arcsec to fractional row and column indices (i, j)."""
        y, x = np.asarray(y) - self.offset[0], np.asarray(x) - self.offset[1]
        cos, sin = self._cos_sin()
        return (
            (y * cos - x * sin) / self.pixel_scale[0] + (self.shape[0] - 1) / 2,
            (x * cos + y * sin) / self.pixel_scale[1] + (self.shape[1] - 1) / 2,
        )

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions (y, x) in arcsec of all pixels' centres, as two arrays (ny, nx)."""
        return self.position(*np.indices(self.shape))

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions (y, x) in arcsec of the grid's outer corners, as two arrays (4,)."""
        top, right = self.shape[0] - 0.5, self.shape[1] - 0.5
        return self.position([-0.5, -0.5, top, top], [-0.5, right, right, -0.5])

    def holds(self, y: ArrayLike, x: ArrayLike, slack: float = 0.0) -> np.ndarray:
        """Tell for each point (y, x), in arcsec, whether it lies on the grid.

        Args:
            slack: a margin in pixels by which the grid is extended on each side.
        """
        i, j = self.index(y, x)
        ny, nx = self.shape
        return (abs(i - (ny - 1) / 2) <= ny / 2 + slack) & (abs(j - (nx - 1) / 2) <= nx / 2 + slack)

    def region(self, rows: slice, columns: slice) -> "Grid":
        """Return the grid of the pixels [rows, columns], which keep their positions on the sky.

        Both slices need a start and a stop. Indices do not wrap: a negative start or a stop beyond
        the shape extends the grid.
        """
        y, x = self.position(
            (rows.start + rows.stop - 1) / 2, (columns.start + columns.stop - 1) / 2
        )
        shape = (int(rows.stop - rows.start), int(columns.stop - columns.start))
        return replace(self, shape=shape, offset=(float(y), float(x)))

    def bounding_box(self, y: ArrayLike, x: ArrayLike, margin: float = 0.0) -> tuple[slice, slice]:
        """Return the fewest rows and columns whose pixels cover the points (y, x), in arcsec.

        The box reaches beyond the grid if the points do; `clip_box` cuts it back. A point on the
        border between two pixels does not add the outer one.

        Args:
            margin: further pixels to include on each side.

        >>> grid = Grid((10, 10))
        >>> grid.bounding_box(*Grid((2, 4), offset=(0, 5)).corners())
        (slice(4, 6, None), slice(8, 12, None))
        """
        rows, columns = (
            slice(
                math.floor(index.min() + 0.5 - margin + _BORDER_TOLERANCE),
                math.ceil(index.max() + 0.5 + margin - _BORDER_TOLERANCE),
            )
            for index in self.index(y, x)
        )
        return rows, columns

    def clip_box(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """Return the part of a box of rows and columns that lies on the grid; it may be empty."""
        rows, columns = (
            slice(min(max(span.start, 0), size), min(max(span.stop, 0), size))
            for span, size in zip((rows, columns), self.shape, strict=True)
        )
        return rows, columns

    def sliced_grid(self, rows: slice, columns: slice) -> "Grid":
        """Return the grid of `image[rows, columns]`, whose slices may have steps.

        The pixels that are taken keep their centres, and grow by the steps.
        """
        i, j = range(self.shape[0])[rows], range(self.shape[1])[columns]
        y, x = self.position((i[0] + i[-1]) / 2, (j[0] + j[-1]) / 2)
        scale = self.pixel_scale[0] * i.step, self.pixel_scale[1] * j.step
        return Grid((len(i), len(j)), scale, (float(y), float(x)), self.rotation)

    def refined(self, factor: int) -> "Grid":
        """Return the grid of the same area with each pixel divided into `factor` x `factor`."""
        ny, nx = self.shape
        dy, dx = self.pixel_scale
        return replace(
            self, shape=(ny * factor, nx * factor), pixel_scale=(dy / factor, dx / factor)
        )

    def binned(self, factor: int) -> "Grid":
        """Return the grid whose pixels are blocks of `factor` x `factor` of these pixels.

        The last rows and columns are dropped if they do not fill a block.
        """
        ny, nx = (n // factor for n in self.shape)
        dy, dx = self.pixel_scale
        whole = self.region(slice(0, ny * factor), slice(0, nx * factor))
        return replace(whole, shape=(ny, nx), pixel_scale=(dy * factor, dx * factor))

    def _cos_sin(self) -> tuple[float, float]:
        """Return the cosine and the sine of the rotation."""
        angle = math.radians(self.rotation)
        return math.cos(angle), math.sin(angle)
