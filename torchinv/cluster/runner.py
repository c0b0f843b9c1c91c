"""Takes an inversion from its data to its result file, on any number of ranks."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from torchinv.cluster.execution import Execution
from torchinv.cluster.fingerprint import differences, digest, fingerprint
from torchinv.cluster.mosaic import preview
from torchinv.cluster.plan import Plan, budget, make_plan, peak
from torchinv.cluster.ranks import Ranks
from torchinv.cluster.stopping import RankLost, Stopped, shielded, stop_on_signals
from torchinv.data import Callback, InputError, Observation, Result, Settings
from torchinv.inversion.api import check
from torchinv.inversion.job import Job, prepare
from torchinv.inversion.memory import within
from torchinv.inversion.precision import exact_matmul
from torchinv.io import hdf5, load
from torchinv.io.checkpoint import Checkpoint, read_record, write_record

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
        fresh = ranks.once(lambda: asdict(self._plan(job, memory)))
        facts = {"plan": fresh, "problem": fingerprint(observation, settings, init, ranks)}
        if (chosen := ranks.once(lambda: self._begin(job, facts, memory))) is None:
            return None
        with torch.no_grad(), exact_matmul():
            execution = Execution(job, _plan(chosen), ranks, self.folder, self.checkpoints)
            if (result := execution.run(init, callbacks)) is None:
                return None
        totals = {"ranks": ranks.size, "pieces": len(execution.plan)}
        result = replace(
            result,
            config={**result.config, "device": settings.device, **(config or {})},
            metadata=result.metadata | {"fingerprint": digest(facts["problem"])},
            statistics=result.statistics | totals | {"seconds": time.perf_counter() - began},
        )
        return self._finish(result, execution.is_in_memory)

    def _plan(self, job: Job, memory: float) -> Plan:
        plan = make_plan(job, memory, self.ranks.size)
        if job.settings.calibrate and (self.ranks.size > 1 or len(plan) > 1):
            cause = "on several ranks" if self.ranks.size > 1 else "in tiles, as memory demands"
            raise InputError(
                f"calibrate: the instrument is common to the whole field, and cannot be fitted "
                f"{cause}. Calibrate on a data.crop in one process, and correct the data by that."
            )
        return plan

    def _begin(self, job: Job, facts: dict[str, Any], memory: float) -> dict[str, Any] | None:
        """Make the folder ready, and return the plan to follow; None if the result is there."""
        earlier = self._earlier_plan(job, facts["problem"], memory)
        if earlier is None and self.resume:
            if _fingerprint_of(self.output) == digest(facts["problem"]):
                log.info("%s is finished already; there is nothing to resume.", self.output)
                return None
            log.warning("%s has no checkpoint; starting from the beginning.", self.output)
        plan = earlier or _plan(facts["plan"])
        self._check_disk(job, plan)
        self.folder.clear(keep_work=earlier is not None)
        if earlier is None:
            with shielded():
                write_record(self.folder.run, facts, {})
        level = logging.DEBUG if len(plan) == 1 and self.ranks.size == 1 else logging.INFO
        log.log(
            level,
            "Solving in %s, on %s: about %.3g GB of a budget of %.3g GB.",
            plan.describe(job),
            "one rank" if self.ranks.size == 1 else f"{self.ranks.size} ranks, for each",
            peak(job, plan, self.ranks.size) / 1e9,
            memory / 1e9,
        )
        return asdict(plan)

    def _earlier_plan(self, job: Job, problem: dict[str, str], memory: float) -> Plan | None:
        """The plan of a checkpoint that this run is to go on from."""
        if self.resume is False or not self.folder.has_work:
            return None
        facts, where = read_record(self.folder.run).facts, self.folder.folder
        if changed := differences(problem, facts["problem"]):
            names = ", ".join(changed[:4]) + (", ..." if len(changed) > 4 else "")
            fault = f"{where}: was made from other data or settings ({names})"
            if self.resume:
                raise InputError(f"{fault}. Restore them, or start again with resume=false.")
            log.warning("%s; starting from the beginning.", fault)
            return None
        plan = _plan(facts["plan"])
        if (needed := peak(job, plan, self.ranks.size)) > memory:
            raise InputError(
                f"{where}: was made in {plan.describe(job)}, which takes {needed / 1e9:.3g} GB on "
                f"each rank, and the budget is {memory / 1e9:.3g} GB. Give it more memory or more "
                "ranks, or start again with resume=false."
            )
        log.info("Resuming from %s.", where)
        return plan

    def _check_disk(self, job: Job, plan: Plan) -> None:
        """Find a full disk now, and not after the work."""
        maps = job.frames * job.grid.size * len(job.coordinates.names)
        fits = sum(window.stokes.size for window in job.observation.windows)
        size = job.like.element_size()
        # The maps, their errors and the solved area; its pieces; the state, old and new.
        result = size * (3 * maps + fits)
        pieces = result * (len(plan) > 1 or self.ranks.size > 1)
        needed = result + pieces + 2 * size * maps / len(plan)
        work = [path for paths in self.folder.pieces().values() for path in paths]
        free = shutil.disk_usage(self.folder.folder).free + sum(p.stat().st_size for p in work)
        if needed > free:
            raise InputError(
                f"{self.output}: the result and its checkpoints need {needed / 1e6:,.1f} MB, and "
                f"{free / 1e6:,.1f} MB are free. Make room, or choose another output."
            )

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


def _plan(fields: Mapping[str, Sequence[int]]) -> Plan:
    return Plan(**{name: tuple(values) for name, values in fields.items()})


def _fingerprint_of(result: Path) -> str | None:
    with suppress(InputError), hdf5.opened(result) as file:
        return hdf5.from_json(hdf5.attributes(file), "metadata").get("fingerprint")
    return None


@contextmanager
def _silence(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    logger.disabled, before = True, logger.disabled
    try:
        yield
    finally:
        logger.disabled = before
