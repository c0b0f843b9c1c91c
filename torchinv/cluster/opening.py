"""Decides whether a run goes on from a checkpoint, and makes its folder ready."""

import logging
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchinv.cluster.budget import make_plan, peak
from torchinv.cluster.fingerprint import differences, digest
from torchinv.cluster.folder import Checkpoint
from torchinv.cluster.instrument import FittedInstrument, Table
from torchinv.cluster.plan import Plan
from torchinv.cluster.stopping import shielded
from torchinv.data import InputError
from torchinv.inversion.job import Job
from torchinv.io import hdf5
from torchinv.io.checkpoint import read_record, write_record

log = logging.getLogger(__name__)

#: What the folder's `run` file holds: the "problem" as a fingerprint, the "plan" as a dictionary,
#: and the "instrument" once it has been calibrated on a central part.
Facts = dict[str, Any]


@dataclass(frozen=True)
class Opening:
    """The first rank's duties before the work.

    Attributes:
        memory: the budget in bytes of each of `ranks`.
    """

    job: Job
    init: Any
    output: Path
    folder: Checkpoint
    ranks: int
    memory: float

    def begin(self, fresh: Facts, resume: bool | None) -> Facts | None:
        """The facts to follow, a checkpoint's or else `fresh`; None if the result is there."""
        earlier = None if resume is False else self._earlier(fresh["problem"], bool(resume))
        if earlier is None and resume:
            if _fingerprint_of(self.output) == digest(fresh["problem"]):
                log.info("%s is finished already; there is nothing to resume.", self.output)
                return None
            log.warning("%s has no checkpoint; starting from the beginning.", self.output)
        facts = earlier or fresh
        plan = Plan.of(facts["plan"])
        self._check_disk(plan)
        self.folder.clear(keep_work=earlier is not None)
        if earlier is None:
            self._write(facts)
        if not plan.centre:
            self._announce(self.job, plan)
        return facts

    def with_instrument(self, facts: Facts, table: Table) -> Facts:
        """Note the calibration, and plan again for the windows where they now lie."""
        job = FittedInstrument(self.job, table).aligned()
        plan = make_plan(job, self.memory, self.ranks, self.init)
        self._write(facts := facts | {"plan": asdict(plan), "instrument": table})
        self._announce(job, plan)
        return facts

    def _earlier(self, problem: dict[str, str], insists: bool) -> Facts | None:
        """The facts of a checkpoint that this run can go on from."""
        if not self.folder.has_work:
            return None
        facts, where = read_record(self.folder.run).facts, self.folder.path
        if changed := differences(problem, facts["problem"]):
            names = ", ".join(changed[:4]) + (", ..." if len(changed) > 4 else "")
            fault = f"{where}: was made from other data or settings ({names})"
            if insists:
                raise InputError(f"{fault}. Restore them, or start again with resume=false.")
            log.warning("%s; starting from the beginning.", fault)
            return None
        plan = Plan.of(facts["plan"])
        if (needed := peak(self.job, plan, self.ranks, self.init)) > self.memory:
            raise InputError(
                f"{where}: was made in {plan.describe(self.job)}, which takes {needed / 1e9:.3g} "
                f"GB on each rank, and the budget is {self.memory / 1e9:.3g} GB. Give it more "
                "memory or more ranks, or start again with resume=false."
            )
        log.info("Resuming from %s.", where)
        return facts

    def _check_disk(self, plan: Plan) -> None:
        """Find a full disk now, and not after the work."""
        job, size = self.job, self.job.like.element_size()
        maps = size * job.frames * job.grid.size * len(job.coordinates.names)
        spectra = size * sum(window.stokes.size for window in job.observation.windows)
        result = 3 * maps + spectra  # The model, its errors and the solved area.
        pieces = result if len(plan) > 1 or self.ranks > 1 else 0
        needed = result + pieces + 2 * maps / len(plan)  # The last is the state, old and new.
        work = [*self.folder.path.glob("piece-*"), *self.folder.path.glob("fit-*")]
        free = shutil.disk_usage(self.folder.path).free + sum(path.stat().st_size for path in work)
        if needed > free:
            raise InputError(
                f"{self.output}: the result and its checkpoints need {needed / 1e6:,.1f} MB, and "
                f"{free / 1e6:,.1f} MB are free. Make room, or choose another output."
            )

    def _write(self, facts: Facts) -> None:
        with shielded():
            write_record(self.folder.run, facts, {})

    def _announce(self, job: Job, plan: Plan) -> None:
        log.log(
            logging.DEBUG if len(plan) == self.ranks == 1 else logging.INFO,
            "Solving in %s, on %s: about %.3g GB of a budget of %.3g GB.",
            plan.describe(job),
            "one rank" if self.ranks == 1 else f"{self.ranks} ranks, for each",
            peak(job, plan, self.ranks, self.init) / 1e9,
            self.memory / 1e9,
        )


def _fingerprint_of(result: Path) -> str | None:
    with suppress(InputError), hdf5.opened(result) as file:
        return hdf5.from_json(hdf5.attributes(file), "metadata").get("fingerprint")
    return None
