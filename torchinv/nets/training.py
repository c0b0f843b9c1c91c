"""The training loop, with its stages, learning-rate schedule, ranks and checkpoints."""

import json
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed, nn

from torchinv.data import Callback, InputError, Observation, Progress
from torchinv.data.settings import replace_settings
from torchinv.data.training_settings import TrainingSettings
from torchinv.devices import selection
from torchinv.devices.precision import exact_matmul
from torchinv.inversion.setup.job import Job, prepare
from torchinv.nets import checkpoints
from torchinv.nets.network import Network
from torchinv.nets.soap import Soap
from torchinv.nets.stages import PatchStage, PixelStage, SyntheticStage, TrainingStage
from torchinv.nets.trained_instrument import TrainedInstrument
from torchinv.nets.training_data import Synthesiser, seeded_generator
from torchinv.utils.version import VERSION

log = logging.getLogger(__name__)

#: The most progress reports in one stage.
_MAX_REPORTS = 100
_SECONDS_BETWEEN_CHECKPOINTS = 10.0


def train(
    observation: Observation,
    settings: TrainingSettings | None = None,
    *,
    start: Network | None = None,
    catalogue: str | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **changes: Any,
) -> Network:
    """Train a network that gives first guesses for the instrument that made `observation`.

    It learns from synthetic spectra of random Milne-Eddington atmospheres, and is then fine-tuned
    on the observed spectra if `finetune.steps` is above 0. Without fine-tuning, the observed
    spectra only give their noise, their unit and which samples exist.

    Where `torch.distributed` is initialised, every rank must call this. The ranks share each step
    by DistributedDataParallel, and only the first one reports and writes.

    Args:
        settings: the `TrainingSettings`; None gives the defaults.
        start: a trained network to go on from. It is not changed.
        catalogue: the path of a file with more spectral lines, as for `model.catalogue`.
        callbacks: functions that are called with a `Progress`, up to a hundred times in a stage.
        checkpoint: the path of a file in which the training's state is saved every 10 seconds.
        resume: whether to go on from `checkpoint`, if it exists. The weights are then those of an
            uninterrupted run.
        changes: fields of `settings` to change, such as `finetune={"steps": 300}`.

    Returns:
        The trained network, in evaluation mode.
    """
    settings = replace_settings(settings or TrainingSettings(), changes)
    if start is None and not settings.steps:
        raise InputError("steps is 0, so there is nothing to fine-tune. Give start=WEIGHTS.")
    inversion = replace_settings(settings.inversion_settings(), {"model": {"catalogue": catalogue}})
    job = prepare(observation, inversion)
    if start is not None:
        job = job.with_windows(job.windows[k] for k in start.match(job))
    log.info("Running on %s.", selection.describe_device(job.work.like.device))
    training = _Training(job, settings, start, callbacks)
    with torch.enable_grad(), exact_matmul(job.work.like.device):
        return training.run(None if checkpoint is None else Path(checkpoint).expanduser(), resume)


class _Training:
    """One rank's part of a training. Steps are counted through both stages."""

    def __init__(
        self,
        job: Job,
        settings: TrainingSettings,
        start: Network | None,
        callbacks: Sequence[Callback],
    ) -> None:
        self.job, self.settings, self.callbacks = job, settings, callbacks
        self.is_distributed = distributed.is_available() and distributed.is_initialized()
        self.rank = distributed.get_rank() if self.is_distributed else 0
        self.size = distributed.get_world_size() if self.is_distributed else 1
        if settings.batch < 2 * self.size:
            raise InputError(f"batch is {settings.batch}. Give at least 2 for each process.")
        instrument = TrainedInstrument.of(job)
        if start is not None and not settings.steps:
            instrument = start.instrument
        work = settings.steps * settings.batch
        self.source = Synthesiser(job, instrument, settings.atmospheres, work)
        self.network = self._initial_network(instrument, start)
        self.began = time.perf_counter()
        self.saved = time.monotonic()
        self.step = 0

    def run(self, checkpoint: Path | None, resume: bool) -> Network:
        """Train through the synthetic stage and the fine-tuning, and return the network."""
        settings, network = self.settings, self.network
        identity = checkpoints.identity(self.job, settings, network)
        moments = None
        if resume and checkpoint is not None and checkpoint.exists():
            self.step, moments = checkpoints.restore(checkpoint, identity, network)
            log.info("Resuming after step %d.", self.step)

        def save(optimiser: Soap) -> None:
            if checkpoint is not None and self.rank == 0:
                checkpoints.save(checkpoint, identity, self.step, network, optimiser)
            self.saved = time.monotonic()

        synthetic = range(settings.steps)
        observed = range(settings.steps, settings.steps + settings.finetune.steps)
        for steps, make in ((synthetic, self._synthetic_stage), (observed, self._finetuning_stage)):
            if self.step < steps.stop:
                stage, rate = make()
                optimiser = Soap(network.parameters(), rate)
                if moments is not None and self.step > steps.start:
                    checkpoints.restore_moments(optimiser, moments)
                self._train_stage(stage, optimiser, steps, save)
        record = {"settings": json.loads(json.dumps(asdict(settings))), "torchinv": VERSION}
        network.training_record = network.training_record | record
        return network.requires_grad_().eval()

    def _initial_network(self, instrument: TrainedInstrument, start: Network | None) -> Network:
        """Make the initial network: a seeded random one, or one with the weights of `start`."""
        shape = self.settings.network
        if start is not None:
            kind = "convolutional" if start.sharpener is not None else shape.kind
            shape = replace(start.shape, kind=kind)
            reads = [
                [(c.used, c.samples) for c in i.channels] for i in (instrument, start.instrument)
            ]
            if reads[0] != reads[1]:
                raise InputError(
                    "start: that network reads other samples than these data have. Use its "
                    "noise.mask and noise.weights, or give steps=0 to fine-tune only."
                )
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.settings.seed)
            network = Network(instrument, shape).to(self.job.work.like)
        if start is None:
            network.fit_whitening(self.source.batch(4096, seeded_generator(self.settings.seed))[0])
        else:
            network.load_state_dict(start.state_dict(), strict=False)
            network.training_record = {"start": start.training_record}
        return network

    def _synthetic_stage(self) -> tuple[TrainingStage, float]:
        """Freeze any sharpener, and return the synthetic stage and its learning rate."""
        network = self.network.requires_grad_()
        rate = self.settings.learning_rate
        if network.sharpener is not None:
            network.sharpener.requires_grad_(False)
        stage = SyntheticStage(self.source, self.settings, self.rank, self.size)
        return stage, rate

    def _finetuning_stage(self) -> tuple[TrainingStage, float]:
        """Return the fine-tuning stage and its learning rate. A sharpener is trained alone."""
        network = self.network.requires_grad_()
        settings = self.settings
        rate = settings.finetune.learning_rate
        if network.sharpener is None:
            return PixelStage(self.job, settings, self.rank, self.size), rate
        network.requires_grad_(False)
        network.sharpener.requires_grad_()
        return PatchStage(self.job, settings, self.rank), rate

    def _train_stage(
        self,
        stage: TrainingStage,
        optimiser: Soap,
        steps: range,
        save: Callable[[Soap], None],
    ) -> None:
        """Take the remaining `steps` of one stage, saving checkpoints and reporting on the way."""
        objective: nn.Module = _Objective(self.network, stage)
        if self.is_distributed:
            objective = nn.parallel.DistributedDataParallel(objective)
        while self.step < steps.stop:
            done = self.step - steps.start
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * _learning_rate_factor(
                done, len(steps)
            )
            optimiser.zero_grad()
            loss = objective(self.step)
            loss.backward()
            if not nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
                raise InputError(
                    f"the training diverged in step {self.step + 1} ({stage.name}). Lower "
                    "learning_rate or finetune.learning_rate, or narrow the `atmospheres`."
                )
            optimiser.step()
            self.step += 1
            if time.monotonic() - self.saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                save(optimiser)
            if (done + 1) % math.ceil(len(steps) / _MAX_REPORTS) == 0 or self.step == steps.stop:
                self._report(stage, loss, (done + 1) / len(steps), optimiser)

    @torch.no_grad()
    def _report(self, stage: TrainingStage, loss: Tensor, fraction: float, optimiser: Soap) -> None:
        """Give the first rank's callbacks the progress, with `fraction` of the stage done."""
        if self.rank or not self.callbacks:
            return
        scalars = stage.metrics(self.network) | {
            f"loss/{stage.name}": float(loss),
            "learning_rate": optimiser.param_groups[0]["lr"],
            "seconds/total": time.perf_counter() - self.began,
        }
        progress = Progress(stage.name, self.step, scalars.pop("chi2"), scalars, fraction)
        for callback in self.callbacks:
            callback(progress)


class _Objective(nn.Module):
    """A module whose output is a stage's loss, so that DistributedDataParallel can wrap it."""

    def __init__(self, network: Network, stage: TrainingStage) -> None:
        super().__init__()
        self.network, self.stage = network, stage

    def forward(self, step: int) -> Tensor:
        return self.stage.loss(self.network, step)


def _learning_rate_factor(done: int, total: int) -> float:
    """Return the factor on the learning rate: a warm-up over 3 % of the steps, and linear decay."""
    return min(1.0, (done + 1) / (0.03 * total)) * (1 - done / total)
