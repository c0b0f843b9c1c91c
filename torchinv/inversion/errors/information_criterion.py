"""The Bayesian information criterion (BIC) of a fit, as a map on the model's grid.

For Gaussian noise of known size, and up to a constant that depends on the data alone,

    BIC = sum of squared weighted residuals + k ln n,

with k parameters and n samples. Here each pixel counts as a problem of its own: k is its effective
number of parameters, and n the number of samples per pixel. A sample that was set aside as bad
counts as the smallest residual that can be set aside, so that dropping samples does not pay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torchinv.data import Grid, Tally, Window
from torchinv.inversion.problem.outliers import OUTLIER_SIGMAS
from torchinv.inversion.setup.domain import Domain
from torchinv.inversion.setup.regrid import lies_on
from torchinv.utils.lazy_array import Index, LazyArray

#: The squared weighted residual that the BIC counts for a sample that was set aside.
SET_ASIDE_COST = OUTLIER_SIGMAS**2


def samples_per_pixel(windows: Sequence[Window], tallies: Sequence[Tally], domain: Domain) -> int:
    """Return n, the samples of all windows in the area of one finest pixel and in one frame.

    It counts the Stokes parameters and wavelengths that have weight. It does not depend on the
    model's grid, nor on which samples a fit set aside.
    """
    areas = [math.prod(window.placement.spacing) for window in windows]
    total = 0.0
    for window, tally, area in zip(windows, tallies, areas, strict=True):
        exposures = len(window.frame_times) / domain.frames
        total += np.count_nonzero(tally.used + tally.set_aside) * exposures * min(areas) / area
    return max(round(total), 1)


def bic_map(
    domain: Domain,
    windows: Sequence[Window],
    misfits: Sequence[np.ndarray],
    effective_parameters: np.ndarray,
    samples: int,
) -> Any:
    """Return the BIC ([nt,] ny, nx) of each pixel of `domain`, as a `LazyArray`.

    Each window's misfit is shared out among the model's pixels and frames, so the map adds up to
    the BIC of the whole fit. It is NaN where data were not fitted, or the parameters are NaN.

    Args:
        misfits: for each window, the sum ([mt,] my, mx) of each pixel's squared weighted residuals.
        effective_parameters: ([nt,] ny, nx) k.
        samples: n.
    """
    shares = [_Shares.of_pixels(window, domain.grid) for window in windows]
    times = np.zeros(1) if domain.time is None else domain.time
    exposures = [_Shares.of_frames(window.frame_times, times) for window in windows]

    def frame(t: int) -> np.ndarray:
        total = _read_frame(effective_parameters, t) * math.log(samples)
        for misfit, pixels, frames in zip(misfits, shares, exposures, strict=True):
            for exposure, share in frames.sources_of(t):
                values = _read_frame(misfit, exposure).ravel()
                total += share * pixels.apply(values).reshape(total.shape)
        return total

    return _frame_by_frame(frame, domain, effective_parameters.dtype)


def fold_margin(values: np.ndarray, solved: Grid, domain: Domain) -> Any:
    """Crop a map ([nt,] ...) on `solved` to `domain`, and add each outer pixel to the nearest one.

    The result is a `LazyArray` with the same sum. NaN outside the domain counts as 0.
    """
    top, left = np.rint(solved.index(*domain.grid.position(0, 0))).astype(int)
    ny, nx = domain.grid.shape
    core = slice(top, top + ny), slice(left, left + nx)

    def frame(t: int) -> np.ndarray:
        whole = _read_frame(values, t)
        rows = np.add.reduceat(np.nan_to_num(whole), np.r_[0, top + 1 : top + ny], 0)
        folded = np.add.reduceat(rows, np.r_[0, left + 1 : left + nx], 1)
        return np.where(np.isnan(whole[core]), np.nan, folded)

    return _frame_by_frame(frame, domain, values.dtype)


@dataclass(frozen=True)
class _Shares:
    """A sparse matrix that shares out values among `size` targets, and conserves their sum.

    A source is divided equally among the targets to which it is the nearest source. If there is no
    such target, all of it goes to the target that is nearest to it.

    Attributes:
        targets, sources, shares: the row, the column and the value of each entry.
    """

    size: int
    targets: np.ndarray
    sources: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, nearest_source: np.ndarray, nearest_target: np.ndarray) -> "_Shares":
        """Build the matrix from each target's and each source's nearest partner; -1 is none."""
        targets = np.flatnonzero(nearest_source >= 0)
        sources = nearest_source[targets]
        uses = np.bincount(sources, minlength=len(nearest_target))
        rest = np.flatnonzero((uses == 0) & (nearest_target >= 0))
        sources = np.r_[sources, rest]
        shares = 1 / uses[sources].clip(min=1)
        return cls(len(nearest_source), np.r_[targets, nearest_target[rest]], sources, shares)

    @classmethod
    def of_pixels(cls, window: Window, grid: Grid) -> "_Shares":
        """Share out the window's pixels, at their places in its first frame, over `grid`."""
        if lies_on(window, grid):
            same = np.arange(grid.size)
            return cls(grid.size, same, same, np.ones(1))
        placement, centres = window.placement, grid.centres()
        nearest = np.ravel_multi_index(placement.nearest(*centres), window.shape)
        index = np.rint(grid.index(*placement.centres()))[:, 0]
        i, j = np.nan_to_num(index).astype(int)
        below = np.ravel_multi_index((i, j), grid.shape, mode="clip")
        return cls.of(
            np.where(placement.field.holds(*centres), nearest, -1).ravel(),
            np.where(np.isnan(index[0]), -1, below).ravel(),
        )

    @classmethod
    def of_frames(cls, exposures: np.ndarray, frames: np.ndarray) -> "_Shares":
        """Share out a window's exposures over the model's frames, given the times of both."""

        def nearest(times: np.ndarray, among: np.ndarray) -> np.ndarray:
            return np.rint(np.interp(times, among, np.arange(len(among)))).astype(int)

        return cls.of(nearest(frames, exposures), nearest(exposures, frames))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return what each target gets of the sources' `values`."""
        return np.bincount(self.targets, self.shares * values[self.sources], self.size)

    def sources_of(self, target: int) -> list[tuple[int, float]]:
        """List the sources of one target, each with the share of it that the target gets."""
        chosen = self.targets == target
        return list(zip(self.sources[chosen].tolist(), self.shares[chosen].tolist(), strict=True))


def _read_frame(values: np.ndarray, t: int) -> np.ndarray:
    """Read the frame `t` of a map ([nt,] ny, nx) in double precision."""
    return np.asarray(values[t] if values.ndim == 3 else values, float)


def _frame_by_frame(frame: Callable[[int], np.ndarray], domain: Domain, dtype: Any) -> Any:
    """Return a `LazyArray` ([nt,] ny, nx) that holds one `frame` in memory at a time."""
    latest = lru_cache(1)(frame)

    def fetch(index: Index) -> np.ndarray:
        values = np.empty(np.broadcast_to(False, domain.shape)[index].shape, dtype)
        for k, t in enumerate(range(domain.frames)[index[0]]):
            values[k] = latest(t)[index[1:]]
        return values

    whole = LazyArray.of(fetch, domain.shape, dtype)
    return whole[0] if domain.time is None else whole
