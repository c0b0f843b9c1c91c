"""The solved grid in strips of rows, one for each rank, and the exchange of their edges."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.cluster.ranks import Parts, Ranks
from torchinv.data import Grid, InputError
from torchinv.inversion.halo import Extended, Halo
from torchinv.inversion.strip import Strip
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

    def periodic_halo(self, above: int, below: int) -> Halo:
        start, stop, ny = self.rows.start - above, self.rows.stop + below, self.whole.shape[0]
        height = fast_size(stop - start)
        return self._halo(0, ny, ny) if height >= ny else self._halo(start, stop, height)

    def bounded_halo(self, above: int, below: int) -> Halo:
        start, stop = np.clip([self.rows.start - above, self.rows.stop + below], 0, self.edges[-1])
        return self._halo(int(start), int(stop), int(stop - start))

    @contextmanager
    def borrowing(self, *images: Extended) -> Iterator[None]:
        lent, borrowed = _shared_rows(images)
        with self.ranks.exchanging(lent, borrowed) as arrivals:
            yield
        for rows, values in arrivals:
            rows.copy_(values)

    @contextmanager
    def repaying(self, *images: Extended) -> Iterator[None]:
        lent, borrowed = _shared_rows(images)
        with self.ranks.exchanging(borrowed, lent) as arrivals:
            yield
        for rows, values in arrivals:
            rows.add_(values)

    def sum(self, value: Tensor) -> Tensor:
        return self.ranks.sum(value)

    def agreed(self, value: Tensor) -> Tensor:
        return self.ranks.agreed(value)

    def gather(self, x: Tensor) -> Tensor:
        heights = np.diff(self.edges).tolist()
        parts = self.ranks.stack(torch.nn.functional.pad(x, (0, 0, 0, max(heights) - x.shape[-2])))
        return torch.cat([part[..., :n, :] for part, n in zip(parts, heights, strict=True)], -2)

    def _halo(self, start: int, stop: int, height: int) -> Halo:
        """The rows start <= i < stop of the periodic grid. All ranks make their halos together."""
        rows, me = self.rows, self.ranks.rank
        wanted = np.array(self.ranks.numbers([start, stop]), int).tolist()
        peers = [peer for peer in range(self.ranks.size) if peer != me]
        return _SharedHalo(
            self.whole.region(slice(start, start + height), slice(0, self.whole.shape[1])),
            slice(rows.start - start, rows.stop - start),
            stop - rows.stop,
            lent=[_Run(p, own) for p in peers for own, _ in self._loans(me, p, *wanted[p])],
            borrowed=[_Run(p, at) for p in peers for _, at in self._loans(p, me, start, stop)],
        )

    def _loans(
        self, owner: int, borrower: int, start: int, stop: int
    ) -> Iterator[tuple[slice, slice]]:
        """The owner's rows among start <= i < stop: in its strip, and in the borrower's fringe."""
        edges, ny = self.edges.tolist(), self.whole.shape[0]
        for turn in (-ny, 0, ny):
            first, end = edges[owner] + turn, edges[owner + 1] + turn
            low, high = max(first, start), min(end, stop)
            skipped = edges[borrower + 1] - edges[borrower] if low > edges[borrower] else 0
            if low < high:
                at = low - start - skipped
                yield slice(low - first, high - first), slice(at, at + high - low)


class _Run(NamedTuple):
    """Consecutive `rows` that go to or come from the rank `peer`."""

    peer: int
    rows: slice


@dataclass(frozen=True)
class _SharedHalo(Halo):
    """With the owned rows that are `lent` to others' halos, and the fringe's `borrowed` ones."""

    lent: list[_Run] = field(kw_only=True)
    borrowed: list[_Run] = field(kw_only=True)


def _shared_rows(images: Sequence[Extended]) -> tuple[Parts, Parts]:
    """Views of the rows that are lent, and of those that are borrowed."""
    lent: Parts = {}
    borrowed: Parts = {}
    for image in images:
        assert isinstance(image.halo, _SharedHalo)
        for peer, rows in image.halo.lent:
            lent.setdefault(peer, []).append(image.own[..., rows, :])
        for peer, rows in image.halo.borrowed:
            borrowed.setdefault(peer, []).append(image.fringe[..., rows, :])
    return lent, borrowed
