"""Makes pieces that are solved apart agree with each other."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import Callback
from torchinv.inversion.methods.coupled import CoupledFit
from torchinv.inversion.methods.two_grids import TwoGridFit
from torchinv.inversion.problem.merit import CoupledProblem
from torchinv.inversion.setup.job import Job
from torchinv.inversion.setup.layout import lay_out
from torchinv.parallel.ranks import Ranks
from torchinv.parallel.strip import Strip


def for_pieces(job: Job) -> Job:
    """Settle what each piece would otherwise decide from its own pixels."""
    settings, windows = job.settings, job.windows
    kernels = [
        k
        for w in windows
        for k in job.forward.model(w, settings.method != "pixelwise").kernel.compiled
    ]
    steps = min(15, settings.solver.max_steps + 1)
    warm_up(kernels, steps * job.domain.size, settings.compile)
    if (stray := job.forward.stray_light) is None or stray.source != "mean":
        return job
    means = [stray.profile(window, job.domain)[0] for window in windows]
    model = replace(settings.model, stray_light=np.concatenate(means))
    return replace(job, settings=replace(settings, model=model))


def tile_fit(
    job: Job,
    ranks: Ranks,
    callbacks: Sequence[Callback],
    penalties: Sequence[Callable[[Tensor], Tensor]] = (),
) -> TwoGridFit | None:
    """The fit of this rank's strip of a tile or of the whole; None for a tile without data."""
    is_whole = job.domain.grid == job.domain.whole
    layout = lay_out(job.domain, job.windows, quiet=not is_whole)
    problem = CoupledProblem(job, layout, Strip(layout.solved, ranks), penalties)
    return TwoGridFit(CoupledFit(problem, callbacks)) if problem.count else None
