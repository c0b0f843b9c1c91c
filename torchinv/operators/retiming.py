"""Interpolation in time."""

import numpy as np

from torchinv.operators.base import coo_matrix
from torchinv.operators.sparse import SparseOperator


class Retiming(SparseOperator):
    """Frames (nt, ny, nx) at the times `source`, interpolated linearly to the times `target`.

    Args:
        source: (nt,) increasing. Before the first and after the last frame, that frame holds.
        target: (mt,), or (mt, nx) for a raster, whose columns each have their own time.
        shape: (ny, nx).
    """

    def __init__(self, source: np.ndarray, target: np.ndarray, shape: tuple[int, int]) -> None:
        in_shape, out_shape = (len(source), *shape), (len(target), *shape)
        frame, weight = time_taps(source, target.reshape(len(target), 1, -1))
        pixel = np.arange(shape[0] * shape[1]).reshape(*shape, 1)
        rows = np.arange(len(target)).reshape(-1, 1, 1, 1) * pixel.size + pixel
        matrix = coo_matrix(rows, frame * pixel.size + pixel, weight, out_shape, in_shape)
        super().__init__(matrix, in_shape, out_shape)


def time_taps(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices into `source` and their weights, each (*target.shape, 2)."""
    position = np.interp(target, source, np.arange(len(source)))
    before = np.floor(position).astype(int)
    index = np.stack([before, np.minimum(before + 1, len(source) - 1)], -1)
    return index, np.stack([1 - (position - before), position - before], -1)
