"""Shows the work of many pieces and ranks to the first rank's callbacks as one run."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchinv.data import Atmosphere, Callback, Grid, Progress
from torchinv.inversion.problem.merit import CoupledProblem
from torchinv.parallel.ranks import Ranks

#: The most pixels along a side of the maps that ranks gather for callbacks.
_SHOWN = 512


class Relay:
    """The callback of a fit on every rank. It holds what it is told until `show` passes it on.

    Attributes:
        label: goes before the name of each stage.
        step: the latest one. Steps count on from fit to fit.
    """

    def __init__(self, callbacks: Sequence[Callback]) -> None:
        self.callbacks = callbacks
        self.label, self.step, self._offset = "", 0, 0
        self._held: list[Progress] = []

    def __call__(self, progress: Progress) -> None:
        self._held.append(progress)

    def begin(self, label: str) -> None:
        """Another fit follows."""
        self.label, self._offset = label, self.step

    def show(self, ranks: Ranks, problem: CoupledProblem, x: Tensor) -> None:
        """Pass on the step that led to the unknowns x. All `ranks` call this."""
        progress = self._held.pop()

        def model() -> Atmosphere:
            """Every rank has a part of the maps, so all must be told that they are wanted."""
            ranks.any(True)
            return _thumbnail(problem, x)

        if ranks.is_first:
            self.step = self._offset + progress.step
            shown = model if ranks.size > 1 else progress.model
            self.tell(replace(progress, stage=self.label + progress.stage, model=shown))
        while ranks.any(False):
            _thumbnail(problem, x)

    def tell(self, progress: Progress) -> None:
        """Pass `progress` on as the latest step's."""
        for callback in self.callbacks:
            callback(replace(progress, step=self.step))


def _thumbnail(problem: CoupledProblem, x: Tensor) -> Atmosphere:
    """The first frame, thinned by each rank before it is shared."""
    job, strip, (rows, columns) = problem.job, problem.strip, problem.layout.core
    grid, step = _thinned(job.domain.grid)
    shown = x.new_zeros(len(x), 1, *grid.shape)
    wanted = range(rows.start, rows.stop, step)
    if own := [k for k, row in enumerate(wanted) if strip.rows.start <= row < strip.rows.stop]:
        first = wanted[own[0]] - strip.rows.start
        thin = x[:, :1, first::step, columns.start : columns.stop : step]
        shown[..., own[0] : own[-1] + 1, :] = thin[..., : len(own), :]
    return job.forward.atmosphere(strip.sum(shown), replace(job.domain, grid=grid, time=None))


def _thinned(grid: Grid) -> tuple[Grid, int]:
    """A grid that is small enough to show, and the step in which it takes rows and columns."""
    step = math.ceil(max(grid.shape) / _SHOWN)
    (ny, nx), (dy, dx) = grid.shape, grid.pixel_scale
    shape = math.ceil(ny / step), math.ceil(nx / step)
    return replace(grid, shape=shape, pixel_scale=(dy * step, dx * step)), step
