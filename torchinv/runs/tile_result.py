"""What one rank contributes to the result from one tile: its maps, spectra and misfit."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Atmosphere, PixelStatus
from torchinv.inversion.errors.information_criterion import SET_ASIDE_COST
from torchinv.inversion.methods.outcome import FitOutcome, FittedSpectra
from torchinv.inversion.problem.outliers import OUTLIER_SIGMAS, outliers, residual_totals
from torchinv.io.formats.checkpoint_file import ArrayPart, CheckpointRecord
from torchinv.runs.tiling import TileJob

#: The number of rows whose residuals are computed together, which keeps the temporaries small.
_ROWS_AT_ONCE = 16


class TileResult:
    """One rank's contribution to the result from one tile.

    Attributes:
        arrays: parts of the result's arrays, under names such as "model/velocity" or
            "fit/WINDOW/stokes". Each has a time axis.
        facts: JSON-compatible values. "squares" is the sum of the squared weighted residuals,
            and "points" is their number.
    """

    def __init__(self, tile: TileJob) -> None:
        self.tile = tile
        self.arrays: dict[str, ArrayPart] = {}
        self.facts: dict[str, Any] = {"squares": 0.0, "points": 0}

    @classmethod
    def of(cls, tile: TileJob, outcome: FitOutcome, is_shared: bool) -> "TileResult":
        """Keep what belongs to `tile` of a fit's `outcome`; see `add_spectra` for `is_shared`."""
        result = cls(tile)
        for group, maps in outcome.groups.items():
            result.add_maps(group, maps)
        for spectra in outcome.spectra:
            result.add_spectra(spectra, is_shared)
        result.facts |= outcome.facts
        return result

    @property
    def record(self) -> CheckpointRecord:
        """The arrays and facts in the form in which they are stored."""
        return CheckpointRecord(self.facts, self.arrays)

    def add_maps(self, group: str, maps: Atmosphere) -> None:
        """Keep the maps' pixels in the tile's core, and those that lie beyond the whole field."""
        bounds, whole = self.tile.bounds, self.tile.whole
        spans = zip(bounds.core, whole.domain.shape, strict=True)
        low = [span.start if span.start else -np.inf for span in bounds.core]
        high = [span.stop if span.stop < size else np.inf for span, size in spans]
        corner = np.round(whole.domain.grid.index(*maps.grid.position(0, 0))).astype(int)
        origin = np.r_[bounds.solved[0].start, corner]
        shape = (1, *maps.shape)[-3:]
        start, stop = (np.clip(end - origin, 0, shape).astype(int) for end in (low, high))
        if not (stop > start).all():
            return
        has_time = maps.time is not None
        for name, values in maps.maps.items():
            if (group, name) == ("pixel", "status") and whole.disc:
                marked = whole.disc.mask_off_limb(values, maps.grid, has_time, PixelStatus.OFF_LIMB)
                values = np.asarray(marked)
            kept = (values if has_time else values[None])[*map(slice, start, stop)]
            self.arrays[f"{group}/{name}"] = ArrayPart(tuple((origin + start).tolist()), kept)

    def add_spectra(self, spectra: FittedSpectra, is_shared: bool) -> None:
        """Keep the fitted spectra and the misfit of the window's pixels that the tile owns.

        Args:
            is_shared: whether other ranks fit parts of the same tile. Their pixels are NaN in
                `spectra`, and are not counted here.
        """
        window, corner, stokes, known_outliers = spectra
        if window.name not in self.tile.starts:
            return
        owned = self.tile.owned_pixels(window)
        if not owned.any():
            return
        fit = stokes if stokes.ndim == 5 else stokes[None]
        data = np.asarray(window.stokes).reshape(fit.shape)
        counted = owned & np.isfinite(fit[..., 0, 0]) if is_shared else owned
        weight = self.tile.job.weighting(window)
        chi2, cost, sums, set_aside = _measure_misfit(fit, data, weight, counted, known_outliers)
        fit[~owned] = np.nan
        self.facts["squares"] += float(sums[0].sum())
        self.facts["points"] += int(sums[1].sum())
        self.arrays[f"tally/{window.name}"] = ArrayPart((), sums)
        spans = [np.flatnonzero(owned.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(span[0], span[-1] + 1) for span in spans)
        start = np.add(self.tile.starts[window.name], (0, *corner)) + [span[0] for span in spans]
        arrays = {"stokes": fit, "chi2": chi2, "cost": cost, "set_aside": set_aside}
        for name, values in arrays.items():
            if values is not None:
                part = ArrayPart(tuple(start.tolist()), values[box])
                self.arrays[f"fit/{window.name}/{name}"] = part


class _Misfit(NamedTuple):
    """The misfit of fitted spectra (nt, ny, nx, ns, nw), without the bad samples.

    Attributes:
        chi2: (nt, ny, nx) the mean squared weighted residual of each pixel; NaN without data.
        cost: (nt, ny, nx) each pixel's term of the BIC: the sum of those squares, and a charge for
            each bad sample. It is 0 without data, and NaN if there are data but no fitted spectra.
        sums: (3, ns, nw) the three arrays of a `Tally`.
        set_aside: a mask of the bad samples, in the spectra's shape; None if there are none.
    """

    chi2: np.ndarray
    cost: np.ndarray
    sums: np.ndarray
    set_aside: np.ndarray | None


def _measure_misfit(
    fit: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    counted: np.ndarray,
    known_outliers: np.ndarray | None,
) -> _Misfit:
    """Sum the squared weighted residuals of the `counted` pixels (nt, ny, nx).

    Bad samples are left out. Those that the screening found are infinite in `data`. The fit's own
    outliers are `known_outliers`, or are found again from the residuals. Pixels that are not
    counted only serve as neighbours in that search.
    """
    weight = np.broadcast_to(weight, fit.shape)
    chi2 = np.full(counted.shape, np.nan, fit.dtype)
    cost = chi2.copy()
    sums = np.zeros((3, *fit.shape[-2:]))
    set_aside = None
    starts = range(0, fit.shape[1], _ROWS_AT_ONCE)
    chunks = [(frame, slice(k, k + _ROWS_AT_ONCE)) for frame in range(len(fit)) for k in starts]

    def residuals(rows: tuple[int, slice]) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore", over="ignore"):
            values = (fit[rows] - data[rows]) * weight[rows]
        used = np.isfinite(values) & (weight[rows] > 0)
        values[~used] = 0
        return values, used

    @cache
    def field_totals() -> Tensor:
        return torch.stack(
            [residual_totals(_as_planes(residuals(rows)[0])) for rows in chunks]
        ).sum(0)

    for rows in chunks:
        first = max(rows[1].start - 1, 0)
        with_neighbours = rows[0], slice(first, rows[1].stop + 1)
        residual, used = residuals(with_neighbours)
        bad = np.isinf(data[with_neighbours])
        if known_outliers is not None:
            bad |= np.broadcast_to(known_outliers, fit.shape)[with_neighbours]
        elif max(residual.max(), -residual.min()) > OUTLIER_SIGMAS:
            s, w, _, y, x = (k.numpy() for k in outliers(_as_planes(residual), field_totals()))
            bad[y, x, s, w] = True
        used[bad] = False
        residual[bad] = 0
        inner = slice(rows[1].start - first, rows[1].stop - first)
        squares = np.square(residual[inner], dtype=float)
        used, bad = used[inner], bad[inner]
        for values in (squares, used, bad):
            values[~counted[rows]] = 0
        count = used.sum((-2, -1))
        total = squares.sum((-2, -1))
        np.divide(total, count, out=chi2[rows], where=count > 0)
        is_known = counted[rows].copy()
        empty = count == 0
        is_known[empty] &= ~(np.isfinite(data[rows][empty]) & (weight[rows][empty] > 0)).any((1, 2))
        cost[rows] = np.where(is_known, total, np.nan)
        sums[0] += squares.sum((0, 1))
        sums[1] += used.sum((0, 1))
        if bad.any():
            if set_aside is None:
                set_aside = np.zeros(fit.shape, bool)
            set_aside[rows] = bad & (weight[rows] > 0)
            sums[2] += set_aside[rows].sum((0, 1))
            cost[rows] += SET_ASIDE_COST * set_aside[rows].sum((-2, -1))
    return _Misfit(chi2, cost, sums, set_aside if sums[2].any() else None)


def _as_planes(rows: np.ndarray) -> Tensor:
    """View spectra (ny, nx, ns, nw) as a tensor (ns, nw, 1, ny, nx)."""
    return torch.from_numpy(rows).permute(2, 3, 0, 1)[:, :, None]
