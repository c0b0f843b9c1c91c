"""Cuts a job into as few tiles as its memory budget allows."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchinv.data import InputError, Observation, Settings
from torchinv.data.result import LOG_GF
from torchinv.devices.selection import find_device
from torchinv.inversion.methods.first_guess import CLASSICAL, FirstGuess
from torchinv.inversion.setup.job import Job, prepare
from torchinv.parallel.ranks import Ranks
from torchinv.runs.coupled_method import CoupledMethod
from torchinv.runs.memory import (
    INTERPRETER_BYTES,
    array_bytes,
    device_budget,
    result_bytes,
    with_memory_budget,
)
from torchinv.runs.method import Method
from torchinv.runs.pixel_order import sort_pixels
from torchinv.runs.pixelwise_method import PixelwiseMethod
from torchinv.runs.tiling import TilePlan, central_tile
from torchinv.utils.lazy_array import LazyArray

log = logging.getLogger(__name__)

#: For each value of the setting `method`, how it is planned and run.
METHODS: dict[str, Method] = {
    "coupled": CoupledMethod(),
    "regularized": CoupledMethod(),
    "pixelwise": PixelwiseMethod(),
}
#: The largest number of pixels on which one rank calibrates while the others wait, by device.
_MAX_CENTRE_PIXELS = {"cpu": 1 << 18, "cuda": 1 << 22}
#: The frames, rows and columns below which that central box is not shrunk.
_MIN_CENTRE_SHAPE = (4, 16, 16)
#: The copies of the residuals that a calibration holds for each of the instrument's unknowns.
_CALIBRATION_COPIES = 2.5


def single_tile_plan(job: Job) -> TilePlan:
    """Plan the whole job as one tile, with the overlaps that several tiles would have."""
    return METHODS[job.settings.method].single_tile_plan(job)


def make_plan(
    job: Job,
    memory: float,
    ranks: int = 1,
    guess: FirstGuess = CLASSICAL,
    on_disk: bool = True,
    host: float = math.inf,
    may_refuse: bool = True,
) -> TilePlan:
    """Find the division with the least overlap whose tiles fit in `memory` bytes on each rank.

    Args:
        guess: the first guess, whose maps take memory too.
        on_disk: whether finished tiles can be written to disk. Otherwise they stay in memory,
            and so does the joined result.
        host: the bytes of host memory that each rank with a GPU may take.
        may_refuse: if even the smallest tiles do not fit, True raises an `InputError`, and
            False returns those tiles with a warning.
    """

    def need(plan: TilePlan) -> float:
        """Return the device's bytes, or the host's scaled to `memory` if they are scarcer."""
        on_device = peak_bytes(job, plan, ranks, guess)
        if math.isinf(host):
            return on_device
        return max(on_device, _host_peak_bytes(job, plan, ranks, on_disk) / max(host, 1) * memory)

    plan = METHODS[job.settings.method].initial_plan(job, ranks, on_disk)
    if job.settings.calibrate:
        centre = _calibration_shape(job, memory - _resident_bytes(job, guess), ranks)
        is_whole = ranks == 1 and centre == plan.shape
        if not is_whole or peak_bytes(job, replace(plan, centre=centre)) > memory:
            job = _with_misaligned_windows(job)
        plan = replace(single_tile_plan(job), centre=centre)
    if (needed := need(plan)) <= memory:
        return plan
    if job.work.like.is_cpu and not on_disk:
        reserved = 2 * result_bytes(job)
        memory -= reserved
        if may_refuse and memory < _resident_bytes(job, guess):
            raise InputError(
                f"memory: this inversion needs about {needed / 1e9:.3g} GB. In tiles its result "
                f"alone needs {reserved / 1e9:.3g} GB. Give output=FILE, so that the result stays "
                "on disk."
            )
    axes = zip(plan.shape, plan.solved, plan.counts, strict=True)
    most = tuple(max(count, size // max(overlap, 1)) for size, overlap, count in axes)
    finest = replace(plan, counts=most)
    if not may_refuse and (least := need(finest)) > memory:
        log.warning(
            "The calibrated windows need %.3g GB, which is beyond `memory`. The run goes on in "
            "the smallest tiles; if it runs out of memory, give it more.",
            least / 1e9,
        )
        return finest
    if math.isfinite(host) and (least := _host_peak_bytes(job, finest, ranks, on_disk)) > host:
        raise InputError(
            f"memory: beside its GPU each rank needs {least / 1e9:.3g} GB of the host's memory, "
            f"and can have {host / 1e9:.3g} GB. Ask the scheduler for more, crop the data with "
            "data.crop, or give output=FILE."
        )
    if (least := peak_bytes(job, finest, ranks, guess)) > memory:
        raise InputError(
            f"memory: {memory / 1e9:.3g} GB is too little. This inversion needs {needed / 1e9:.3g} "
            f"GB on each rank, or {least / 1e9:.3g} GB in the smallest tiles. Give it more, crop "
            "the data with data.crop, or run `torchinv convert` so that they can stay on disk."
        )
    return _refine_plan(plan, needed, most, memory, need)


def peak_bytes(job: Job, plan: TilePlan, ranks: int = 1, guess: FirstGuess = CLASSICAL) -> float:
    """Estimate the bytes that one of `ranks` needs for the largest tile, with the interpreter."""
    method = METHODS[job.settings.method]
    sharers = ranks if method.shares_tiles else 1
    needs = [
        method.device_bytes(tile, sharers) + _loading_bytes(tile) / sharers
        for tile in _sample_tiles(job, plan)
    ]
    if plan.centre:
        needs.append(_calibration_bytes(job, plan.centre))
    return _resident_bytes(job, guess) + max(needs)


def describe_plan(job: Job, plan: TilePlan) -> str:
    """Say in words how `plan` divides the job, as in "4 tiles of 64 rows x 128 columns"."""
    if len(plan) == 1:
        return "one piece"
    axes = list(
        zip(plan.shape, plan.counts, plan.solved, ("frames", "rows", "columns"), strict=True)
    )
    if job.domain.frames == 1:
        axes = axes[1:]
    size = " x ".join(f"{math.ceil(length / count)} {name}" for length, count, _, name in axes)
    if not METHODS[job.settings.method].applies_optics:
        return f"{len(plan)} tiles of {size}"
    overlap = " and ".join(f"{reach} {name}" for _, count, reach, name in axes if count > 1)
    return f"{len(plan)} overlapping tiles of {size}, each {overlap} wider on every side"


def forecast(observation: Observation, settings: Settings, memory: float | None, ranks: int) -> str:
    """Describe the memory and the tiles that each method would need, without running it.

    Args:
        memory: the budget of each rank in bytes, which need not be free on this machine. By
            default it is most of what is free.
    """
    device = find_device(settings.device)
    memory = memory or device_budget(Ranks(device, neighbours=ranks), None)
    sharers = f"each of {ranks} ranks" if ranks > 1 else "one process"
    lines = [f"estimated memory for {sharers} on {device}, with a budget of {memory / 1e9:.3g} GB"]
    try:
        whole = with_memory_budget(prepare(sort_pixels(observation), settings), memory)
    except InputError as error:
        return f"invert would refuse this: {error}"
    for name in ("coupled", "pixelwise"):
        job = replace(whole, settings=replace(settings, method=name))
        try:
            plan = make_plan(job, memory, ranks)
        except InputError as error:
            text = str(error).removeprefix("memory: ")
        else:
            text = f"{peak_bytes(job, plan, ranks) / 1e9:.3g} GB in {describe_plan(job, plan)}"
            if len(plan) > 1 and METHODS[name].applies_optics:
                untiled = peak_bytes(job, single_tile_plan(job), ranks)
                text += f"; {untiled / 1e9:.3g} GB in one piece"
        lines.append(f"  {name:<18}{text}")
    return "\n".join(lines)


def _refine_plan(
    plan: TilePlan,
    needed: float,
    most: Sequence[int],
    memory: float,
    need: Callable[[TilePlan], float],
) -> TilePlan:
    """Add tiles to `plan`, which takes `needed` bytes, until `need` gives at most `memory`.

    The search is greedy: each round divides the axis that saves the most memory for the work that
    it adds. No axis gets more tiles than `most` allows.
    """
    while needed > memory:
        options = []
        for axis, count in enumerate(plan.counts):
            if count >= most[axis]:
                continue
            counts = list(plan.counts)
            counts[axis] = min(most[axis], max(count + 1, int(1.2 * count)))
            finer = replace(plan, counts=tuple(counts))
            size = need(finer)
            # In a near tie the earlier axis wins: whole rows and frames are read faster.
            saving = math.log(needed / max(size, memory)) * 0.8**axis
            added_work = math.log(finer.relative_cost / plan.relative_cost) + 1e-3
            options.append((saving / added_work, size, finer))
        _, needed, plan = max(options, key=lambda option: option[0])
    return plan


def _host_peak_bytes(job: Job, plan: TilePlan, ranks: int, on_disk: bool) -> float:
    """Estimate the host memory that one of `ranks` on GPUs needs, beyond what it holds now."""
    method = METHODS[job.settings.method]
    sharers = ranks if method.shares_tiles else 1
    tiles = [(tile, sharers) for tile in _sample_tiles(job, plan)]
    if plan.centre:
        tiles.append((central_tile(job, plan.centre).job, 1))
    largest = max(
        method.host_bytes(tile, count) + array_bytes(tile.observation, LazyArray) / count
        for tile, count in tiles
    )
    return largest if on_disk or len(plan) == 1 else largest + 2 * result_bytes(job)


def _sample_tiles(job: Job, plan: TilePlan) -> list[Job]:
    """Cut the first, the middle and the last tile. One of those is the largest."""
    method = METHODS[job.settings.method]
    middle = int(np.ravel_multi_index([count // 2 for count in plan.counts], plan.counts))
    return [method.cut(job, plan[index]).job for index in {0, middle, len(plan) - 1}]


def _with_misaligned_windows(job: Job) -> Job:
    """Move the windows off the model's pixels, as a calibration will, since that takes memory."""
    if not {"offset", "rotation", "scale"} & set(job.settings.calibrate):
        return job
    reference = job.settings.calibration.reference or job.observation.finest.name
    step = 0.4 * min(job.domain.grid.pixel_scale)
    windows = []
    for window in job.windows:
        y, x = window.grid.offset
        shifted = replace(window.grid, offset=(y + step, x + step))
        placement = window.placement.transform(window.grid, shifted)
        windows.append(window if window.name == reference else window.placed(placement))
    return job.with_windows(windows)


def _calibration_shape(job: Job, memory: float, ranks: int) -> tuple[int, ...]:
    """Find the largest box that one process can calibrate on. Frames are given up first."""
    shape = list(job.domain.shape)
    if ranks == 1 and _calibration_bytes(job, shape) <= memory:
        return tuple(shape)
    most = _MAX_CENTRE_PIXELS.get(job.work.like.device.type, _MAX_CENTRE_PIXELS["cuda"])
    while math.prod(shape) > most or _calibration_bytes(job, shape) > memory:
        longer_side = 2 if shape[2] > shape[1] else 1
        axis = 0 if shape[0] > _MIN_CENTRE_SHAPE[0] else longer_side
        if shape[axis] <= _MIN_CENTRE_SHAPE[axis]:
            break
        shape[axis] = max(int(0.9 * shape[axis]), _MIN_CENTRE_SHAPE[axis])
    return tuple(shape)


def _calibration_bytes(job: Job, shape: Sequence[int]) -> float:
    """Estimate the bytes that a calibration on a central box of `shape` takes."""
    tile = central_tile(job, shape).job
    residuals = sum(window.stokes.size for window in tile.windows) * job.work.like.element_size()
    # An offset and stray light are two unknowns each.
    unknowns = (len(job.settings.calibrate) + 2) * max(len(job.windows) - 1, 1)
    if LOG_GF in job.settings.calibrate:
        unknowns += len(job.physics.model.survey.lines) - 2
    fit = METHODS[job.settings.method].device_bytes(tile)
    return fit + _loading_bytes(tile) + _CALIBRATION_COPIES * unknowns * residuals


def _resident_bytes(job: Job, guess: FirstGuess) -> float:
    """Count the bytes that are held throughout: the interpreter, and the arrays in memory."""
    if not job.work.like.is_cpu:
        return INTERPRETER_BYTES
    return INTERPRETER_BYTES + array_bytes([job.observation, job.settings, guess.given], np.ndarray)


def _loading_bytes(job: Job) -> int:
    """Count the bytes that reading the job's data from disk would take on its device."""
    return array_bytes(job.observation, LazyArray) if job.work.like.is_cpu else 0
