"""The solved grid in strips of rows, one for each rank, and the exchange of their edges."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.cluster.ranks import Ranks
from torchinv.data import Grid, InputError
from torchinv.inversion.strip import Halo, Strip
from torchinv.operators.convolution import fast_size

#: Second differences reach two rows ahead.
_FEWEST_ROWS = 2


def strip_of(grid: Grid, ranks: Ranks) -> Strip:
    """This rank's rows of `grid`."""
    return Strip(grid) if ranks.size == 1 else RankStrip(grid, ranks)


class RankStrip(Strip):
    """This rank's share of the rows.

    Attributes:
        edges: (size + 1,) the first row of each rank, and the end.
    """

    def __init__(self, whole: Grid, ranks: Ranks, edges: np.ndarray | None = None) -> None:
        ny = whole.shape[0]
        if ny < _FEWEST_ROWS * ranks.size:
            raise InputError(
                f"the model has {ny} rows, too few for {ranks.size} ranks. "
                f"Use at most {max(1, ny // _FEWEST_ROWS)}."
            )
        self.whole, self.ranks = whole, ranks
        unit = 2 if self.can_bin else 1
        shares = np.arange(ranks.size + 1) * (ny // unit) // ranks.size * unit
        self.edges = shares if edges is None else edges
        self.rows = slice(*self.edges[ranks.rank : ranks.rank + 2].tolist())

    @property
    def can_bin(self) -> bool:
        return super().can_bin and self.whole.shape[0] >= 2 * _FEWEST_ROWS * self.ranks.size

    def binned(self) -> Strip:
        return RankStrip(self.whole.binned(2), self.ranks, self.edges // 2)

    def periodic_halo(self, width: int) -> Halo:
        start, stop, ny = self.rows.start - width, self.rows.stop + width, self.whole.shape[0]
        height = fast_size(stop - start)
        return RankHalo(self, 0, ny) if height >= ny else RankHalo(self, start, stop, height)

    def bounded_halo(self, width: int) -> Halo:
        stop = min(self.rows.stop + width, self.whole.shape[0])
        return RankHalo(self, max(self.rows.start - width, 0), stop)

    def following_halo(self, width: int) -> Halo:
        if not width:
            return Halo(self.grid, slice(0, self.grid.shape[0]))
        return RankHalo(self, self.rows.start, min(self.rows.stop + width, self.whole.shape[0]))

    def sum(self, value: Tensor) -> Tensor:
        return self.ranks.sum(value)

    def agreed(self, value: Tensor) -> Tensor:
        return self.ranks.agreed(value)

    def gather(self, x: Tensor) -> Tensor:
        heights = np.diff(self.edges).tolist()
        parts = self.ranks.stack(torch.nn.functional.pad(x, (0, 0, 0, max(heights) - x.shape[-2])))
        return torch.cat([part[..., :n, :] for part, n in zip(parts, heights, strict=True)], -2)


class _Run(NamedTuple):
    """Consecutive rows: where they lie in their owner's strip, and in an extended image."""

    owned: slice
    extended: slice


class RankHalo(Halo):
    """The rows start <= i < stop of the periodic grid, then zeros up to `height`.

    They may belong to any number of ranks. All ranks make their halos together.
    """

    def __init__(self, strip: RankStrip, start: int, stop: int, height: int | None = None) -> None:
        rows, self.ranks, self.filled = strip.rows, strip.ranks, stop - start
        span = slice(start, start + (height or self.filled))
        grid = strip.whole.region(span, slice(0, strip.whole.shape[1]))
        super().__init__(grid, slice(rows.start - start, rows.stop - start))
        me, wanted = self.ranks.rank, np.array(self.ranks.numbers([start, stop]), int).tolist()
        peers = [peer for peer in range(self.ranks.size) if peer != me]
        self.borrowed = {p: runs for p in peers if (runs := _runs(strip, p, *wanted[me]))}
        self.lent = {p: runs for p in peers if (runs := _runs(strip, me, *wanted[p]))}

    def extend(self, x: Tensor) -> Tensor:
        image = x.new_empty(*x.shape[:-2], *self.grid.shape)
        image[..., self.owned, :] = x
        image[..., self.filled :, :] = 0
        sent = {peer: [run.owned for run in runs] for peer, runs in self.lent.items()}
        due = {peer: [run.extended for run in runs] for peer, runs in self.borrowed.items()}
        for rows, part in self._swap(x, sent, due):
            image[..., rows, :] = part
        return image

    def fold(self, x: Tensor) -> Tensor:
        total = x[..., self.owned, :].clone(memory_format=torch.contiguous_format)
        sent = {peer: [run.extended for run in runs] for peer, runs in self.borrowed.items()}
        due = {peer: [run.owned for run in runs] for peer, runs in self.lent.items()}
        for rows, part in self._swap(x, sent, due):
            total[..., rows, :] += part
        return total

    def _swap(
        self, x: Tensor, sent: dict[int, list[slice]], due: dict[int, list[slice]]
    ) -> list[tuple[slice, Tensor]]:
        """Send rows of x, in one message for each peer, and return the rows that are due."""
        heights = {peer: [rows.stop - rows.start for rows in due[peer]] for peer in due}
        outgoing = {p: torch.cat([x[..., r, :] for r in sent[p]], -2).contiguous() for p in sent}
        incoming = {p: x.new_empty(*x.shape[:-2], sum(heights[p]), x.shape[-1]) for p in due}
        self.ranks.exchange(outgoing, incoming)
        return [
            pair
            for p in due
            for pair in zip(due[p], incoming[p].split(heights[p], -2), strict=True)
        ]


def _runs(strip: RankStrip, owner: int, start: int, stop: int) -> list[_Run]:
    """Which of the rows start <= i < stop, counted round the grid, belong to `owner`."""
    (first, end), ny = strip.edges[owner : owner + 2].tolist(), strip.whole.shape[0]
    runs = []
    for turn in (-ny, 0, ny):
        low, high = max(first + turn, start), min(end + turn, stop)
        if low < high:
            owned = slice(low - turn - first, high - turn - first)
            runs.append(_Run(owned, slice(low - start, high - start)))
    return runs
