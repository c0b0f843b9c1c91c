"""Solves one piece: a tile on all ranks together, or a block of pixels on one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchinv.cluster.pieces import Part
from torchinv.cluster.plan import Plan
from torchinv.cluster.ranks import Ranks
from torchinv.cluster.share import Share
from torchinv.cluster.strips import strip_of
from torchinv.data import Callback, PixelStatus
from torchinv.inversion import outcome
from torchinv.inversion.coupled import CoupledFit, Cursor
from torchinv.inversion.job import Job
from torchinv.inversion.layout import lay_out
from torchinv.inversion.pixelwise import invert_pixelwise
from torchinv.inversion.problem import CoupledProblem
from torchinv.inversion.schedule import Schedule
from torchinv.inversion.stray_light import stray_light
from torchinv.inversion.two_grids import TwoGridFit
from torchinv.physics.kernel import warm_up

#: Rows of each tile from which its amount of structure is judged.
_ROWS = 8


def for_pieces(job: Job) -> Job:
    """Settle what each piece would otherwise decide from its own pixels."""
    settings, windows = job.settings, job.observation.windows
    kernels = [job.model(window, settings.method != "pixelwise").kernel for window in windows]
    steps = min(15, settings.solver.max_steps + 1)
    warm_up(kernels, steps * job.frames * job.grid.size, settings.compile)
    if not (isinstance(settings.model.stray_light, str) and settings.model.stray_light == "mean"):
        return job
    pixel = job.grid.region(slice(0, 1), slice(0, 1))
    means = [stray_light(job, w, pixel)[0, : w.wavelength.size].cpu().numpy() for w in windows]
    model = replace(settings.model, stray_light=np.concatenate(means))
    return replace(job, settings=replace(settings, model=model))


def solve_block(part: Part, init: Any) -> Share:
    """Fit the pixels of `part` independently."""
    part = part.loaded()
    result, share = invert_pixelwise(part.job, init), Share(part)
    assert result.pixel_status is not None
    share.add_maps("model", result.model.maps)
    share.add_maps("uncertainty", result.uncertainty)
    share.add_maps("pixel", {"status": result.pixel_status})
    for window in part.job.observation.windows:
        share.add_fit(window, result.fits[window.name].stokes)
    counts = np.bincount(share.patches["pixel/status"].values.ravel(), minlength=len(PixelStatus))
    share.facts |= {"pixels": counts.tolist(), "statistics": result.statistics}
    return share


def tile_fit(
    part: Part, ranks: Ranks, callbacks: Sequence[Callback], weights: Any = None
) -> CoupledFit | None:
    """The fit of this rank's strip of a tile, or None if the tile has no data.

    Args:
        weights: (len(roughness), p) to use in place of those that the tile would choose.
    """
    job, is_whole = part.job, part.job is part.whole
    layout = lay_out(job, quiet=not is_whole)
    problem = CoupledProblem(job, layout, strip_of(layout.solved, ranks))
    if not problem.count and not is_whole:
        return None
    fit = TwoGridFit(problem, callbacks)
    if weights is not None:
        fit.schedule = _Pinned(job, problem.weights.new_tensor(weights))
    return fit


def tile_share(part: Part, fit: CoupledFit, cursor: Cursor) -> Share:
    """What this rank holds of the solution at `cursor`; of the spectra too, for a lone tile."""
    job, problem, share = part.job, fit.problem, Share(part)
    (rows, columns), own = problem.layout.core, problem.strip.rows
    corner, first = (own.start - rows.start, -columns.start), max(own.start, rows.start)
    share.add_maps("model", outcome.named_maps(job, job.coordinates.decode(cursor.x)), corner)
    if (errors := fit.errors(cursor)) is not None:
        height = max(0, min(own.stop, rows.stop) - first)
        errors = errors.view(len(errors), job.frames, height, job.grid.shape[1])
        share.add_maps("uncertainty", outcome.named_maps(job, errors), (first - rows.start, 0))
    share.add_maps("pixel", {"status": outcome.as_maps(job, fit.pixel_status(cursor))}, corner)
    if job is part.whole:
        fit.model = fit.point = None  # their memory is needed for the spectra
        for term in problem.terms:
            share.add_prediction(term, cursor.x)
    if own.start == 0:
        share.facts |= {
            "status": cursor.status.name,
            "statistics": fit.statistics(cursor),
            "regularization": fit.named_weights(cursor),
            "weights": cursor.weights.tolist(),
        }
    return share


def typical_tile(job: Job, plan: Plan) -> int:
    """The tile whose data vary from pixel to pixel most nearly as those of all tiles do.

    The best weights follow the power of the maps, so this tile's serve for the whole.
    """
    powers = []
    for index in range(len(plan)):
        window = Part.cut(job, plan[index]).job.observation.finest
        middle = 0 if window.time is None else len(window.time) // 2
        frame = window.part(slice(middle, middle + 1), slice(None), slice(None))
        steps = []
        for row in np.unique(np.linspace(0, window.grid.shape[0] - 1, _ROWS).astype(int)):
            line = frame.crop(slice(row, row + 1), slice(None))
            steps.append(np.diff(line.stokes * job.weights(line), axis=-3).ravel())
        seen = (values := np.concatenate(steps))[np.isfinite(values)]
        powers.append((np.square(seen, dtype=float).sum(), seen.size))
    totals, sizes = np.array(powers).T
    mean = totals.sum() / max(sizes.sum(), 1)
    distance = np.abs(totals / np.maximum(sizes, 1) - mean)
    return int(np.argmin(np.where(sizes >= 0.5 * sizes.max(), distance, np.inf)))


class _Pinned(Schedule):
    """Ends at given weights, one for each unknown."""

    def __init__(self, job: Job, weights: Tensor) -> None:
        super().__init__(job)
        self.stages = [stage for stage in self.stages if stage.rule != "choose"]
        self.given = (weights / self.relative / self.stages[-1].factor).nan_to_num(0)
