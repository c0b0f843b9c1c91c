"""Cuts a job into as few pieces as its memory budget allows."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from torchinv.cluster.pieces import Part, Piece, is_plain, shape_of
from torchinv.cluster.ranks import Ranks
from torchinv.data import InputError
from torchinv.data.deferred import Deferred
from torchinv.inversion.job import Job
from torchinv.inversion.layout import lay_out, optics_of
from torchinv.inversion.memory import available, footprint

#: Bytes of a process that has loaded torch and the kernels, or of a CUDA context.
INTERPRETER = 0.45e9
#: The share of the free memory that a run takes by default.
_SHARE = 0.85
#: Pixels and frames by which a tile reaches into its neighbours, at least.
_OVERLAP, _TIME_OVERLAP = 12, 4
#: The most pixels in one block of a pixel-wise fit, which is what a kill can cost.
_BLOCK = {"cpu": 1 << 16, "cuda": 1 << 22}
_AXES = ("frames", "rows", "columns")


@dataclass(frozen=True)
class Plan:
    """An even division of the maps; every tuple runs over (frames, rows, columns).

    Attributes:
        counts: of pieces.
        seen, solved: how far those boxes of a `Piece` reach beyond its core.
        before, after: how far data count beyond the ends of the maps.
    """

    shape: tuple[int, ...]
    counts: tuple[int, ...]
    seen: tuple[int, ...]
    solved: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, index: int) -> Piece:
        boxes = []
        for axis, k in enumerate(np.unravel_index(index, self.counts)):
            size, seen, solved = self.shape[axis], self.seen[axis], self.solved[axis]
            start, stop = (int(j) * size // self.counts[axis] for j in (k, k + 1))
            first = start - seen if start > seen else -self.before[axis]
            end = stop + seen if stop + seen < size else size + self.after[axis]
            around = slice(max(start - solved, 0), min(stop + solved, size))
            boxes.append((slice(start, stop), slice(first, end), around))
        return Piece(*zip(*boxes, strict=True))

    @property
    def work(self) -> float:
        """Pixels solved for, over those of the maps."""
        axes = zip(self.shape, self.counts, self.solved, strict=True)
        return math.prod(1 + 2 * reach * (count - 1) / size for size, count, reach in axes)

    def describe(self, job: Job) -> str:
        """The pieces, in words."""
        if len(self) == 1:
            return "one piece"
        first = 0 if job.frames > 1 else 1
        axes = list(zip(self.shape, self.counts, self.solved, _AXES, strict=True))[first:]
        size = " x ".join(f"{math.ceil(n / count)} {name}" for n, count, _, name in axes)
        if job.settings.method == "pixelwise":
            return f"{len(self)} blocks of {size}"
        reach = " and ".join(f"{r} {name}" for _, count, r, name in axes if count > 1)
        return f"{len(self)} overlapping tiles of {size}, each {reach} wider on every side"


def budget(ranks: Ranks, given: float | None) -> float:
    """Bytes for each rank, the interpreter included: `given`, or what the fullest device has."""
    sharers = ranks.neighbours if ranks.device.type == "cpu" else 1
    free = available(ranks.device) / sharers
    own = INTERPRETER + _SHARE * free if given is None else min(given, INTERPRETER + free)
    return min(row[0] for row in ranks.numbers([own]))


def peak(job: Job, plan: Plan, ranks: int = 1) -> float:
    """Bytes that one of `ranks` needs for the largest piece, the interpreter included."""
    middle = int(np.ravel_multi_index([count // 2 for count in plan.counts], plan.counts))
    parts = [Part.cut(job, plan[index]).job for index in {0, middle, len(plan) - 1}]
    sharers = 1 if job.settings.method == "pixelwise" else ranks
    needs = [footprint(part, sharers) + _data(part, True) / sharers for part in parts]
    return INTERPRETER + _data(job, False) + max(needs)


def make_plan(job: Job, memory: float, ranks: int = 1) -> Plan:
    """The division with the least repeated work whose pieces fit in `memory` bytes on each rank."""
    plan = whole_plan(job)
    if job.settings.method == "pixelwise":
        plan = _in_blocks(job, plan, ranks)
    if (needed := peak(job, plan, ranks)) <= memory:
        return plan
    axes = zip(plan.shape, plan.solved, plan.counts, strict=True)
    most = tuple(max(count, size // max(reach, 1)) for size, reach, count in axes)
    if (least := peak(job, replace(plan, counts=most), ranks)) > memory:
        raise InputError(
            f"memory: {memory / 1e9:.3g} GB is too little. This inversion needs {needed / 1e9:.3g} "
            f"GB on each rank, or {least / 1e9:.3g} GB in the smallest pieces. Give it more, "
            "crop the data with data.crop, or convert them so that they can stay on disk."
        )
    while needed > memory:
        options = []
        for axis, count in enumerate(plan.counts):
            if count < most[axis]:
                counts = list(plan.counts)
                counts[axis] = min(most[axis], max(count + 1, int(1.2 * count)))
                option = replace(plan, counts=tuple(counts))
                size = peak(job, option, ranks)
                # In a near tie the earlier axis wins: whole rows and frames are read faster.
                saving = math.log(needed / max(size, memory)) * 0.8**axis
                options.append((saving / (math.log(option.work / plan.work) + 1e-3), size, option))
        _, needed, plan = max(options, key=lambda entry: entry[0])
    return plan


def whole_plan(job: Job) -> Plan:
    """One piece, with the overlaps that more would have."""
    windows, shape, scale = job.observation.windows, shape_of(job), min(job.grid.pixel_scale)
    in_time, in_space = (
        all(flags) for flags in zip(*(is_plain(job, w) for w in windows), strict=True)
    )
    coarsest = math.ceil(max(max(window.pixel_scale) for window in windows) / scale - 1e-6)
    model, stray = job.settings.model, 0
    if isinstance(model.stray_light, str) and model.stray_light == "local":
        stray = math.ceil(model.stray_light_radius / scale) + coarsest
    if job.settings.method == "pixelwise":
        near = stray + (0 if in_space else 2 * coarsest)
        far, frames = near + (0 if in_space else coarsest), 0 if in_time else 1 + _lag(job)
        seen, beyond = (frames, near, near), (0, near, near)
        return Plan(shape, (1, 1, 1), seen, (frames, far, far), beyond, beyond)
    layout = lay_out(job, quiet=True)
    blur = max(_blur(optics_of(job, window).kernel(job.grid)) for window in windows)
    reach = (_TIME_OVERLAP, *[max(_OVERLAP, 2 * blur, stray)] * 2)
    corner = np.round(job.grid.index(*layout.fitted.position(0, 0))).astype(int)
    after = corner + layout.fitted.shape - job.grid.shape
    return Plan(shape, (1, 1, 1), reach, reach, (0, *(-corner).tolist()), (0, *after.tolist()))


def _in_blocks(job: Job, plan: Plan, ranks: int) -> Plan:
    """Small enough to be lost without regret, and equally many for each rank."""
    nt, ny, nx = plan.shape
    most = _BLOCK.get(job.like.device.type, _BLOCK["cuda"])
    wanted = ranks * math.ceil(nt * ny * nx / most / ranks)
    counts = []
    for size, reach in zip(plan.shape, plan.solved, strict=True):
        counts.append(min(wanted, max(1, size // max(8 * reach, 1))))
        wanted = math.ceil(wanted / counts[-1])
    return replace(plan, counts=tuple(counts))


def _data(job: Job, on_disk: bool) -> int:
    """Bytes of the job's spectra and noise that are on disk, or else of those in memory."""
    if job.like.device.type != "cpu":
        return 0
    pairs = ((window.stokes, window.sigma) for window in job.observation.windows)
    arrays = [a for a in itertools.chain(*pairs) if a is not None]
    return sum(a.size * a.dtype.itemsize for a in arrays if isinstance(a, Deferred) == on_disk)


def _blur(kernel: np.ndarray) -> int:
    """The half-width in pixels of the square that holds half of the kernel's light."""
    distance = np.maximum(
        *(abs(i - n // 2) for i, n in zip(np.indices(kernel.shape), kernel.shape, strict=True))
    )
    return int(np.argmax(np.bincount(distance.ravel(), kernel.ravel()).cumsum() >= 0.5)) + 1


def _lag(job: Job) -> int:
    """Frames of the model that one raster lasts."""
    assert job.time is not None
    rasters = [w.time for w in job.observation.windows if w.time is not None and w.time.ndim == 2]
    spans = [np.ptp(np.searchsorted(job.time, time), axis=1).max() for time in rasters]
    return int(max(spans, default=0))
