"""Takes an inversion from its data to its result file, on any number of ranks."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from torchinv.cluster.budget import budget, make_plan
from torchinv.cluster.calibrating import calibrate_centre
from torchinv.cluster.execution import Execution
from torchinv.cluster.fingerprint import digest, fingerprint
from torchinv.cluster.folder import Checkpoint
from torchinv.cluster.instrument import FittedInstrument
from torchinv.cluster.keeper import Keeper
from torchinv.cluster.mosaic import preview
from torchinv.cluster.opening import Facts, Opening
from torchinv.cluster.plan import Plan
from torchinv.cluster.ranks import Ranks
from torchinv.cluster.stopping import RankLost, Stopped, shielded, stop_on_signals
from torchinv.cluster.watching import Relay
from torchinv.data import Callback, InputError, Observation, Result, Settings
from torchinv.data.settings import describe
from torchinv.inversion.api import check
from torchinv.inversion.job import Job, prepare
from torchinv.inversion.memory import within
from torchinv.inversion.precision import exact_matmul
from torchinv.io import load

log = logging.getLogger(__name__)


@dataclass
class Runner:
    """One run's output and the means that it may use. Work within `with runner.running():`.

    Attributes:
        memory: bytes for each rank; None takes most of what is free.
        resume: True insists that an existing checkpoint fits, None goes on from one that does,
            and False starts again.
        checkpoints: whether to save the solver's state between steps.
    """

    output: Path
    ranks: Ranks
    memory: float | None = None
    resume: bool | None = None
    checkpoints: bool = True
    folder: Checkpoint = field(init=False)

    def __post_init__(self) -> None:
        self.folder = Checkpoint(self.output.resolve())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Hold the checkpoint's folder, stop on signals, and say what a stop has left."""
        with ExitStack() as stack:
            stack.enter_context(stop_on_signals())
            if self.ranks.is_first:
                stack.enter_context(self.folder.held())
                stack.enter_context(self._leaving_work())
            try:
                yield
            except torch.OutOfMemoryError as error:
                raise MemoryError(str(error)) from None

    def read_once(self, read: Callable[[], Observation]) -> Observation:
        """Have the first rank read and convert what cannot be read in parts."""
        if self.ranks.size == 1:
            return read()
        self.ranks.once(lambda: read().save(self.folder.observation))
        with _silence("torchinv.io"):
            return load(self.folder.observation, defer=True, padding=False)

    def invert(
        self,
        observation: Observation,
        settings: Settings,
        init: Any = None,
        callbacks: Sequence[Callback] = (),
        config: Mapping[str, Any] | None = None,
    ) -> Result | None:
        """Fit, and write the result with `config` added to its own.

        Returns:
            On the first rank the result, or its `preview` if it was never in memory; None on
            the others, and if there was nothing left to do.
        """
        began, ranks = time.perf_counter(), self.ranks
        job = prepare(observation, replace(settings, device=str(ranks.device)))
        check(job)
        job = within(job, memory := budget(ranks, self.memory))
        # A run that cannot fit is refused before its data are read for their checksum.
        plan = ranks.once(lambda: asdict(make_plan(job, memory, ranks.size, init)))
        fresh = {"plan": plan, "problem": fingerprint(observation, settings, init, ranks)}
        opening = Opening(job, init, self.output, self.folder, ranks.size, memory)
        if (facts := ranks.once(lambda: opening.begin(fresh, self.resume))) is None:
            return None
        relay = Relay(callbacks if ranks.is_first else ())
        with torch.no_grad(), exact_matmul():
            facts = self._calibrated(opening, facts, relay)
            result, is_in_memory = self._solve(job, init, facts, relay)
        if result is None:
            return None
        totals = {"ranks": ranks.size, "seconds": time.perf_counter() - began}
        result = replace(
            result,
            config={**describe(settings), **(config or {})},
            metadata=result.metadata | {"fingerprint": digest(facts["problem"])},
            statistics=result.statistics | totals,
        )
        return self._finish(result, is_in_memory)

    def _calibrated(self, opening: Opening, facts: Facts, relay: Relay) -> Facts:
        """`facts` with the instrument, if that cannot be fitted together with the whole."""
        ranks, plan = self.ranks, Plan.of(facts["plan"])
        if not plan.centre or (ranks.size == 1 and plan.centre == plan.shape):
            return facts
        alone = Keeper(self.folder, Ranks(ranks.device), self.checkpoints)
        table = calibrate_centre(opening.job, plan.centre, opening.init, alone, relay, ranks)
        return ranks.once(lambda: opening.with_instrument(facts, table))

    def _solve(self, job: Job, init: Any, facts: Facts, relay: Relay) -> tuple[Result | None, bool]:
        """The result on the first rank, and whether it is in memory."""
        plan = Plan.of(facts["plan"])
        instrument = FittedInstrument(job, facts.get("instrument", {}))
        keeper = Keeper(self.folder, self.ranks, self.checkpoints)
        execution = Execution(instrument, plan, init, keeper, relay)
        if (result := execution.run()) is not None:
            statistics = result.statistics | {"pieces": len(plan)}
            result = replace(instrument.noted_in(result), statistics=statistics)
        return result, execution.is_in_memory

    def _finish(self, result: Result, is_in_memory: bool) -> Result:
        """The result is built in the folder, so that a kill leaves nothing half done beside it."""
        with shielded():
            result.save(self.folder.result)
            shown = result if is_in_memory else preview(result)
            try:
                self.folder.result.replace(self.output.resolve())
            except OSError as error:
                raise InputError(
                    f"{self.output}: cannot be written ({error.strerror}). The result is in "
                    f"{self.folder.result}."
                ) from None
            self.folder.clear()
        return shown

    @contextmanager
    def _leaving_work(self) -> Iterator[None]:
        try:
            yield
        except (Stopped, RankLost):
            if self.folder.has_work:
                log.warning(
                    "The work so far is saved. To go on, run the same command with "
                    "output=%s resume=true",
                    self.output,
                )
            raise


@contextmanager
def _silence(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    logger.disabled, before = True, logger.disabled
    try:
        yield
    finally:
        logger.disabled = before
