"""Works through the pieces of a plan that are not yet done."""

import logging
import time
from typing import Any

import numpy as np

from torchinv.cluster.instrument import FittedInstrument
from torchinv.cluster.keeper import Keeper
from torchinv.cluster.mosaic import assemble
from torchinv.cluster.pieces import Part
from torchinv.cluster.plan import Plan
from torchinv.cluster.share import Share
from torchinv.cluster.solving import for_pieces, solve_block, tile_fit, tile_share, typical_tile
from torchinv.cluster.stopping import check_signals, shielded
from torchinv.cluster.synthesis import Synthesis
from torchinv.cluster.watching import Relay
from torchinv.data import InputError, Progress, Result
from torchinv.inversion.calibration import coupled_fit
from torchinv.inversion.coupled import CoupledFit, Cursor
from torchinv.inversion.job import Job
from torchinv.inversion.pixelwise import invert_pixelwise
from torchinv.io.checkpoint import Record, read_record, write_record
from torchinv.optim import Status

log = logging.getLogger(__name__)


def converge(name: str, fit: CoupledFit, init: Any, keeper: Keeper, relay: Relay) -> Cursor:
    """Run `fit`, whose callback is `relay`, to its end: from its saved state, or from `init`."""
    if (cursor := keeper.restore(name, fit)) is None:
        cursor = fit.start(init)
    else:
        log.info("Going on after step %d.", cursor.steps)
    with keeper.saving_on_exit():
        while cursor.status is Status.RUNNING:
            check_signals()
            cursor = fit.step(cursor)
            relay.show(keeper.ranks, fit, cursor.x)
            keeper.keep(name, fit, cursor)
    return cursor


class Execution:
    """One rank's way through `plan`.

    Attributes:
        done: the names of the work that earlier runs finished.
        is_in_memory: one process solves everything at once, so no pieces are written.
    """

    def __init__(
        self, instrument: FittedInstrument, plan: Plan, init: Any, keeper: Keeper, relay: Relay
    ) -> None:
        self.instrument, self.job, self.plan = instrument, instrument.corrected(), plan
        self.init, self.keeper, self.relay = init, keeper, relay
        self.ranks, self.folder = keeper.ranks, keeper.folder
        self.done = set(self.ranks.once(lambda: list(self.folder.finished())))
        self.is_in_memory = len(plan) == self.ranks.size == 1 and "piece-0" not in self.done

    def run(self) -> Result | None:
        """The result, on the first rank."""
        if self.is_in_memory:
            return self._whole()
        job = for_pieces(self.job) if len(self.plan) > 1 else self.job
        is_pixelwise = job.settings.method == "pixelwise"
        (self._blocks if is_pixelwise else self._tiles)(job)
        if is_tiled := len(self.plan) > 1 and not is_pixelwise:
            self._synthesise(job)
        if not self.ranks.is_first:
            return None
        records = self._records("piece") + (self._records("fit") if is_tiled else [])
        if not any(record.facts["points"] for record in records):
            raise InputError("`stokes`: no observed point lies within the model grid. Check it.")
        return assemble(self.job, records)

    def _whole(self) -> Result:
        job = Part.cut(self.job, self.plan[0]).loaded().job
        if job.settings.method == "pixelwise":
            return invert_pixelwise(job, self.init, self.relay.callbacks)
        name = "calibration" if job.settings.calibrate else "0"
        fit = coupled_fit(job, [self.relay])
        result = fit.result(converge(name, fit, self.init, self.keeper, self.relay))
        for window, found in result.fits.items():
            self.instrument.record(window, found.stokes)
        return result

    def _blocks(self, job: Job) -> None:
        """In rounds of one block for each rank, after each of which a lost rank is noticed."""
        began, totals, ranks, left = (
            time.perf_counter(),
            np.zeros(2),
            self.ranks,
            self._left("piece"),
        )
        while left:
            dealt, left = left[: ranks.size], left[ranks.size :]
            misfit = [0.0, 0]
            if ranks.rank < len(dealt):
                misfit = self._block(job, dealt[ranks.rank])
            totals += np.sum(ranks.numbers(misfit), 0)
            self.relay.step = done = len(self.plan) - len(left)
            chi2 = float(totals[0] / max(totals[1], 1))
            scalars = {"seconds/total": time.perf_counter() - began}
            self.relay.tell(
                Progress("blocks of pixels", done, chi2, scalars, done / len(self.plan))
            )

    def _block(self, job: Job, index: int) -> list[float]:
        """Returns its sum of squared residuals, and their number."""
        share = solve_block(Part.cut(job, self.plan[index]), self.init)
        with shielded():
            write_record(self.folder.share(f"piece-{index}"), share.facts, share.patches)
        return [share.facts["squares"], share.facts["points"]]

    def _tiles(self, job: Job) -> None:
        """One after another, each on all ranks. The first chooses the weights for all."""
        ranks, count = self.ranks, len(self.plan)
        lead = ranks.once(lambda: typical_tile(job, self.plan)) if count > 1 else 0
        order = sorted(self._left("piece"), key=lambda index: index != lead)
        for number, index in enumerate(order, count - len(order) + 1):
            weights = None if index == lead else ranks.once(lambda: self._weights_of(lead))
            self.relay.begin(f"tile {number} of {count}, " if count > 1 else "")
            self._write(f"piece-{index}", self._tile(job, index, weights))

    def _tile(self, job: Job, index: int, weights: Any) -> Share:
        part = Part.cut(job, self.plan[index])
        part = part.loaded() if self.ranks.size == 1 else part
        if (fit := tile_fit(part, self.ranks, [self.relay], weights)) is None:
            return Share(part)
        share = tile_share(part, fit, converge(str(index), fit, self.init, self.keeper, self.relay))
        share.facts["tile"] = index
        return share

    def _synthesise(self, job: Job) -> None:
        """Light crosses the tiles' borders, so the fitted spectra come from the joined maps."""
        log.info("Synthesising the spectra of the joined tiles.")
        synthesis = Synthesis(job, self.plan, self._records("piece"), self.ranks)
        for index in self._left("fit"):
            self._write(f"fit-{index}", synthesis.share(index))

    def _left(self, kind: str) -> list[int]:
        return [index for index in range(len(self.plan)) if f"{kind}-{index}" not in self.done]

    def _records(self, kind: str) -> list[Record]:
        """All ranks' shares of all pieces."""
        work = [paths for name, paths in self.folder.finished().items() if name.startswith(kind)]
        if len(work) < len(self.plan):
            raise InputError(
                f"{self.folder.path}: lacks pieces that other ranks wrote. Choose an output on "
                "a file system that all nodes share."
            )
        return [read_record(path) for paths in work for path in paths]

    def _weights_of(self, index: int) -> Any:
        records = map(read_record, self.folder.finished().get(f"piece-{index}", ()))
        return next((r.facts["weights"] for r in records if "weights" in r.facts), None)

    def _write(self, name: str, share: Share) -> None:
        """All ranks call this, and go on when all have written."""
        for window in self.job.observation.windows:
            if patch := share.patches.get(f"fit/{window.name}/stokes"):
                self.instrument.record(window.name, patch.values, patch.start)
        path = self.folder.share(name, self.ranks.rank, self.ranks.size)
        with shielded():
            write_record(path, share.facts, share.patches)
        self.ranks.wait()
