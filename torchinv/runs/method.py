"""The interface between a run and its method of inversion, and the state that both share."""

import gc
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import InputError, Result
from torchinv.inversion.calibration.fitted_instrument import FittedInstrument
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.setup.job import Job
from torchinv.io.formats.checkpoint_file import CheckpointRecord
from torchinv.runs.assembly import assemble
from torchinv.runs.checkpoints.checkpointer import Checkpointer
from torchinv.runs.checkpoints.folder import TileStore
from torchinv.runs.progress_forwarder import ProgressForwarder
from torchinv.runs.tiling import TileBounds, TileJob, TilePlan


class RunContext:
    """What one rank needs while it works through the tiles of a plan.

    Attributes:
        job: the whole job. Once the instrument is calibrated, its data are corrected for that.
        instrument: the calibration, whether it was made beforehand or by the fit itself.
        penalties: the user's own terms of the merit function.
        store: holds the finished tiles.
    """

    def __init__(
        self,
        job: Job,
        instrument: FittedInstrument,
        plan: TilePlan,
        guess: FirstGuess,
        checkpointer: Checkpointer,
        progress: ProgressForwarder,
        penalties: Sequence[Callable[[Tensor], Tensor]] = (),
    ) -> None:
        self.plan = plan
        self.guess = guess
        self.checkpointer = checkpointer
        self.progress = progress
        self.penalties = penalties
        self.ranks = checkpointer.ranks
        self.store = TileStore(checkpointer.folder, self.ranks, len(plan))
        self.apply_calibration(job, instrument)

    def apply_calibration(self, job: Job, instrument: FittedInstrument) -> None:
        """Go on with `job`, whose windows are corrected for the calibrated `instrument`."""
        self.instrument = instrument
        self.job = job
        if instrument.table:
            settings = replace(job.settings, calibrate=[])
            physics = job.physics.with_log_gf(instrument.log_gf)
            windows = instrument.corrected_windows()
            self.job = job.with_windows(windows, settings=settings, physics=physics)

    def free_earlier_tiles(self) -> None:
        """Collect garbage, since a model and its kernel form a cycle that keeps a tile's data."""
        if len(self.plan) > 1:
            gc.collect()


class Method(ABC):
    """How a method of inversion divides a job into tiles, what they cost, and how it solves them.

    Attributes:
        applies_optics: whether the model's spectra are degraded to the pixels and times of the
            data. If not, the data are interpolated to the pixels and times of the model.
        shares_tiles: whether all ranks work on each tile together. If not, each takes its own.
    """

    applies_optics: bool
    shares_tiles: bool

    @abstractmethod
    def check(self, job: Job, has_penalties: bool) -> None:
        """Raise an `InputError` if the job asks for something that the method cannot do."""

    @abstractmethod
    def single_tile_plan(self, job: Job) -> TilePlan:
        """Plan the whole job as one tile, with the overlaps that several tiles would have."""

    def initial_plan(self, job: Job, ranks: int, on_disk: bool) -> TilePlan:
        """Return the plan to use if memory is no limit.

        Args:
            on_disk: whether finished tiles can be written to disk.
        """
        return self.single_tile_plan(job)

    @abstractmethod
    def device_bytes(self, job: Job, ranks: int = 1) -> float:
        """Estimate the peak memory of one of the `ranks` that share a tile's `job`.

        The interpreter and the observation itself are not counted.
        """

    @abstractmethod
    def host_bytes(self, job: Job, ranks: int = 1) -> float:
        """Estimate the host memory that the same rank needs besides, if it works on a GPU."""

    @abstractmethod
    def solve_tiles(self, job: Job, context: RunContext) -> None:
        """Solve the tiles that are still missing, and put them in `context.store`."""

    def stored_records(self, context: RunContext) -> list[CheckpointRecord]:
        """Return all that `solve_tiles` has stored, from all ranks."""
        return context.store.records(TileStore.SOLUTION)

    def cut(self, job: Job, bounds: TileBounds) -> TileJob:
        """Cut one tile out of `job`, with the data that this method needs for it."""
        return TileJob.cut(job, bounds, interpolates_data=not self.applies_optics)

    def run(self, context: RunContext) -> Result | None:
        """Solve all tiles, and return their joint result on the first rank and None on others.

        The result's arrays may be lazy ones, which read from `context.store`.
        """
        job = context.job
        self.solve_tiles(self._settle_for_tiles(job) if len(context.plan) > 1 else job, context)
        if not context.ranks.is_first:
            return None
        records = self.stored_records(context)
        if not any(record.facts["points"] for record in records):
            raise InputError(
                "`stokes`: no observed point was fitted. Check that some lie within the model "
                "grid, and that the model gives finite spectra."
            )
        return context.instrument.annotate_result(assemble(context.job, records))

    def _settle_for_tiles(self, job: Job) -> Job:
        """Decide from the whole field what each tile would otherwise decide from its own pixels.

        That is whether the forward model is worth compiling, and the mean stray-light profile.
        """
        settings = job.settings
        models = [job.forward.model(window, self.applies_optics) for window in job.windows]
        kernels = [kernel for model in models for kernel in model.kernel.compiled]
        warm_up(kernels, job.expected_steps * job.domain.size, settings.compile)
        stray_light = job.forward.stray_light
        if stray_light is None or stray_light.source != "mean":
            return job
        means = [stray_light.profile(window, job.domain)[0] for window in job.windows]
        model = replace(settings.model, stray_light=np.concatenate(means))
        return replace(job, settings=replace(settings, model=model))
