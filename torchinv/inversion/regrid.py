"""Moves data and models between grids and times, for starts and pixel-wise fits."""

from dataclasses import replace

import numpy as np

from torchinv.data import Grid, Window
from torchinv.operators.interpolation import taps
from torchinv.operators.retiming import time_taps


def same_pixels(a: Grid, b: Grid) -> bool:
    """Whether the two grids coincide."""
    tolerance = 1e-4 * min(a.pixel_scale)
    return a.shape == b.shape and np.allclose(a.corners(), b.corners(), rtol=0, atol=tolerance)


def covered(source: Grid, target: Grid, slack: float = 0.0) -> np.ndarray:
    """Which `target` pixels are centred within `slack` pixels of the `source` field."""
    i, j = source.index(*target.centres())
    ny, nx = source.shape
    return (abs(i - (ny - 1) / 2) <= ny / 2 + slack) & (abs(j - (nx - 1) / 2) <= nx / 2 + slack)


def meets(source: Grid, target: Grid) -> bool:
    """Whether any `target` pixel is centred in the `source` field; a few rows usually tell."""
    rows, columns = overlap(target, source)
    order = sorted(range(rows.start, rows.stop), key=lambda row: row % 64)
    return any(covered(source, target.region(slice(row, row + 1), columns)).any() for row in order)


def interpolate(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Bilinear (nt, ny, nx, ...) -> (nt, my, mx, ...). The edge repeats, and NaN is left out."""
    if same_pixels(source, target):
        return values
    y, x = source.index(*target.centres())
    (i, wy), (j, wx) = taps(y, source.shape[0], "bilinear"), taps(x, source.shape[1], "bilinear")
    shape = (len(values), target.size, *values.shape[3:])
    total, share = np.zeros(shape, values.dtype), np.zeros(shape, values.dtype)
    for a, b in np.ndindex(2, 2):
        corner = values[:, i[:, a], j[:, b]]
        weight = (wy[:, a] * wx[:, b]).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 3))
        seen = np.isfinite(corner)
        total += weight * np.where(seen, corner, 0)
        share += weight * seen
    mean = np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0.25)
    return mean.reshape(len(values), *target.shape, *values.shape[3:])


def retime(values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Linear in time, (nt, ny, nx, ...) -> (mt, ny, nx, ...). Times are (n,) or (n, nx)."""
    nx = values.shape[2]
    source, target = (
        np.broadcast_to(t.reshape(len(t), -1), (len(t), nx)) for t in (source, target)
    )
    result = np.empty((len(target), *values.shape[1:]), values.dtype)
    for column in range(nx):
        index, weight = time_taps(source[:, column], target[:, column])
        weight = weight.reshape(*weight.shape, *[1] * (values.ndim - 2))
        result[:, :, column] = np.where(weight > 0, weight * values[index, :, column], 0).sum(1)
    return result


def frames(window: Window, values: np.ndarray, trailing: int) -> np.ndarray:
    """`values`, which broadcast to the window's pixels, as (nt, ny, nx, *`trailing` axes)."""
    pixels = (1 if window.time is None else len(window.time), *window.grid.shape)
    values = values.reshape((1,) * (3 + trailing - values.ndim) + values.shape)
    return np.broadcast_to(values, pixels + values.shape[3:])


def on_grid(window: Window, grid: Grid, time: np.ndarray | None) -> Window:
    """`window` interpolated to the pixels of `grid` and to `time`; NaN beyond its field.

    The noise grows or shrinks with the number of pixels that now share one measurement, so that
    every measurement still counts once.
    """
    simultaneous = time is None or np.array_equal(window.frame_times, time)
    if same_pixels(window.grid, grid) and simultaneous:
        return window
    window = window.crop(*overlap(window.grid, grid, 2))

    def move(values: np.ndarray, trailing: int) -> np.ndarray:
        values = frames(window, values, trailing)
        if not simultaneous:
            assert window.time is not None and time is not None
            values = retime(values, window.time, time)
        values = interpolate(values, window.grid, grid)
        return values[0] if time is None else values

    stokes = np.where(covered(window.grid, grid)[..., None, None], move(window.stokes, 2), np.nan)
    sigma, shift = window.sigma, window.wavelength_shift
    if sigma is not None:
        sigma = move(sigma, 2) if np.prod(sigma.shape[:-2]) > 1 else sigma
        sigma = sigma * float(np.sqrt(max(1.0, window.grid.pixel_area / grid.pixel_area)))
    return replace(
        window,
        stokes=stokes,
        sigma=sigma,
        wavelength_shift=None if shift is None else move(shift, 0),
        time=time,
        pixel_scale=grid.pixel_scale,
        offset=grid.offset,
        rotation=grid.rotation,
        psf=None,
    )


def overlap(source: Grid, target: Grid, slack: int = 0) -> tuple[slice, slice]:
    """The rows and columns of `source` around the field of `target`; at least one pixel."""
    spans = []
    for index, size in zip(source.index(*target.corners()), source.shape, strict=True):
        start = int(np.clip(np.floor(index.min() + 0.5) - slack, 0, size - 1))
        spans.append(
            slice(start, int(np.clip(np.ceil(index.max() + 0.5) + slack, start + 1, size)))
        )
    return spans[0], spans[1]
