"""Works through the pieces of a plan that are not yet done."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchinv.cluster.keeper import Keeper
from torchinv.cluster.mosaic import Share, assemble
from torchinv.cluster.pieces import Part
from torchinv.cluster.plan import Plan
from torchinv.cluster.ranks import Ranks
from torchinv.cluster.solving import for_pieces, solve_block, tile_fit, tile_share, typical_tile
from torchinv.cluster.stopping import check_signals, shielded
from torchinv.cluster.watching import Relay
from torchinv.data import Callback, InputError, Progress, Result
from torchinv.inversion.calibration import coupled_fit
from torchinv.inversion.coupled import CoupledFit, Cursor
from torchinv.inversion.job import Job
from torchinv.inversion.pixelwise import invert_pixelwise
from torchinv.io.checkpoint import Checkpoint, read_record, write_record
from torchinv.optim import Status

log = logging.getLogger(__name__)


class Execution:
    """One rank's way through `plan`.

    Attributes:
        is_in_memory: one process solves everything at once, so no pieces are written.
    """

    def __init__(
        self, job: Job, plan: Plan, ranks: Ranks, folder: Checkpoint, keeps_state: bool
    ) -> None:
        self.job, self.plan, self.ranks, self.folder = job, plan, ranks, folder
        self.keeper = Keeper(folder.state if keeps_state else None, ranks.is_first)
        done = ranks.once(lambda: sorted(folder.pieces()))
        self.left = sorted(set(range(len(plan))) - set(done))
        self.is_in_memory = len(plan) == 1 and ranks.size == 1 and not done

    def run(self, init: Any, callbacks: Sequence[Callback]) -> Result | None:
        """The result, on the first rank."""
        is_pixelwise = self.job.settings.method == "pixelwise"
        with self.keeper.saving_on_exit():
            if self.is_in_memory:
                job = Part.cut(self.job, self.plan[0]).loaded().job
                if is_pixelwise:
                    return invert_pixelwise(job, init, callbacks)
                fit = coupled_fit(job, callbacks)
                return fit.result(self._converge(0, fit, init))
            job = for_pieces(self.job) if len(self.plan) > 1 else self.job
            (self._blocks if is_pixelwise else self._tiles)(job, init, callbacks)
        if not self.ranks.is_first:
            return None
        pieces = self.folder.pieces()
        if len(pieces) < len(self.plan):
            raise InputError(
                f"{self.folder.folder}: lacks pieces that other ranks wrote. Choose an output on "
                "a file system that all nodes share."
            )
        records = [read_record(path) for paths in pieces.values() for path in paths]
        if not any(record.facts["points"] for record in records):
            raise InputError("`stokes`: no observed point lies within the model grid. Check it.")
        return assemble(self.job, records)

    def _blocks(self, job: Job, init: Any, callbacks: Sequence[Callback]) -> None:
        """In rounds of one block for each rank, after each of which a lost rank is noticed."""
        began, totals, ranks = time.perf_counter(), np.zeros(2), self.ranks
        for start in range(0, len(self.left), ranks.size):
            facts = {"squares": 0.0, "points": 0}
            for index in self.left[start : start + ranks.size][ranks.rank :][:1]:
                facts = self._write(solve_block(Part.cut(job, self.plan[index]), init), index)
            totals += np.sum(ranks.numbers([facts["squares"], facts["points"]]), 0)
            done = len(self.plan) - max(0, len(self.left) - start - ranks.size)
            scalars = {"seconds/total": time.perf_counter() - began}
            chi2 = float(totals[0] / max(totals[1], 1))
            for callback in callbacks if ranks.is_first else ():
                callback(Progress("blocks of pixels", done, chi2, scalars, done / len(self.plan)))

    def _tiles(self, job: Job, init: Any, callbacks: Sequence[Callback]) -> None:
        """One after another, each on all ranks. The first chooses the weights for all."""
        ranks, count, relay = self.ranks, len(self.plan), Relay(callbacks, self.ranks)
        lead = ranks.once(lambda: typical_tile(job, self.plan)) if count > 1 else 0
        order = sorted(self.left, key=lambda index: index != lead)
        weights = None
        for number, index in enumerate(order, count - len(order) + 1):
            if index != lead and weights is None:
                weights = ranks.once(lambda: self._weights_of(lead))
            relay.label, relay.offset = f"tile {number} of {count}, " * (count > 1), relay.step
            part = Part.cut(job, self.plan[index])
            self._write(
                self._tile(index, part, init, relay, weights), index, ranks.rank, ranks.size
            )
            ranks.numbers([0])

    def _tile(self, index: int, part: Part, init: Any, relay: Relay, weights: Any) -> Share:
        part = part.loaded() if self.ranks.size == 1 else part
        fit = tile_fit(part, self.ranks, [relay], weights)
        return (
            Share(part) if fit is None else tile_share(part, fit, self._converge(index, fit, init))
        )

    def _converge(self, index: int, fit: CoupledFit, init: Any) -> Cursor:
        if (cursor := self.keeper.restore(index, fit)) is None:
            cursor = fit.start(init)
        else:
            log.info("Going on after step %d.", cursor.steps)
        while cursor.status is Status.RUNNING:
            check_signals()
            cursor = fit.step(cursor)
            self.keeper.keep(index, fit, cursor)
        return cursor

    def _weights_of(self, index: int) -> Any:
        records = map(read_record, self.folder.pieces().get(index, ()))
        return next((r.facts["weights"] for r in records if "weights" in r.facts), None)

    def _write(self, share: Share, index: int, rank: int = 0, ranks: int = 1) -> dict[str, Any]:
        with shielded():
            write_record(self.folder.piece(index, rank, ranks), share.facts, share.patches)
        return share.facts
