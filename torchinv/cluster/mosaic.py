"""Joins the shares of all pieces into one result, which stays on disk."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchinv.cluster.pieces import shape_of
from torchinv.cluster.stopping import check_signals
from torchinv.data import Atmosphere, Grid, PixelStatus, Result, WindowFit
from torchinv.data.deferred import Deferred, Index
from torchinv.inversion import outcome
from torchinv.inversion.job import Job
from torchinv.io.checkpoint import Patch, Record
from torchinv.optim import Status

#: Statistics that describe the run; the others add up over its pieces.
_NOT_SUMMED = ("compiled", "seconds")
#: The most pixels along a side of the maps that callbacks are shown.
_SHOWN = 512


def assemble(job: Job, records: Sequence[Record]) -> Result:
    """The result of the whole job, with `Deferred` arrays that are read from `records`."""
    fits, shape = {}, shape_of(job)
    for window in job.observation.windows:
        cube = (1, *window.stokes.shape)[-5:]
        stokes = _array(job, records, f"fit/{window.name}/stokes", cube)
        chi2 = _array(job, records, f"fit/{window.name}/chi2", cube[:3])
        sigma = window.sigma if window.name in job.estimated else None
        fits[window.name] = WindowFit(stokes, chi2, window.offset, window.rotation, sigma)
    solved, facts = solution(job, records), [record.facts for record in records]
    has_errors = job.settings.uncertainty.method != "none"
    return outcome.described(
        job,
        model=Atmosphere(_maps(job, records, "model", shape), job.grid, job.time),
        solved=None if solved.grid.shape == job.grid.shape else solved,
        uncertainty=_maps(job, records, "uncertainty", shape) if has_errors else {},
        pixel_status=_array(
            job, records, "pixel/status", shape, fill=np.uint8(PixelStatus.NO_DATA)
        ),
        fits=fits,
        chi2=sum(entry["squares"] for entry in facts) / sum(entry["points"] for entry in facts),
        status=_status(facts),
        regularization=next((f["regularization"] for f in facts if f.get("regularization")), {}),
        statistics=_statistics([entry["statistics"] for entry in facts if "statistics" in entry]),
    )


def solution(job: Job, records: Sequence[Record]) -> Atmosphere:
    """`Deferred` maps of all that was solved for, which may be more than the job's grid."""
    ends: list[Any] = [(0, 0), job.grid.shape]
    for patch in _patches(records, f"model/{job.coordinates.physical_names[0]}"):
        ends += [patch.start[1:], np.add(patch.start, patch.values.shape)[1:]]
    corner = np.min(ends, 0).tolist()
    grid = job.grid.region(*map(slice, corner, np.max(ends, 0).tolist()))
    maps = _maps(job, records, "model", (job.frames, *grid.shape), corner)
    return Atmosphere(maps, grid, job.time)


def preview(result: Result) -> Result:
    """The figures of an assembled result, with a thinned first frame for its maps."""
    grid, step = thinned(result.model.grid)
    first = () if result.model.time is None else (0,)
    maps = {name: np.asarray(v[*first, ::step, ::step]) for name, v in result.model.maps.items()}
    model = Atmosphere(maps, grid)
    return replace(result, model=model, uncertainty={}, fits={}, pixel_status=None, solved=None)


def thinned(grid: Grid) -> tuple[Grid, int]:
    """A grid that is small enough to show, and the step in which it takes rows and columns."""
    step = math.ceil(max(grid.shape) / _SHOWN)
    (ny, nx), (dy, dx) = grid.shape, grid.pixel_scale
    shape = math.ceil(ny / step), math.ceil(nx / step)
    return replace(grid, shape=shape, pixel_scale=(dy * step, dx * step)), step


def _maps(
    job: Job,
    records: Sequence[Record],
    group: str,
    shape: Sequence[int],
    corner: Sequence[int] = (0, 0),
) -> dict[str, Any]:
    names = job.coordinates.physical_names
    return {name: _array(job, records, f"{group}/{name}", shape, corner) for name in names}


def _array(
    job: Job,
    records: Sequence[Record],
    name: str,
    shape: Sequence[int],
    corner: Sequence[int] = (0, 0),
    fill: Any = None,
) -> Any:
    """An array (nt, ny, nx, ...) from `corner` on: `fill` or NaN, overlaid by the patches `name`.

    It loses its first axis if the job has no times.
    """
    patches, origin = _patches(records, name), (0, *corner)
    fill = np.dtype(job.settings.dtype).type(np.nan) if fill is None else fill

    def fetch(index: Index) -> np.ndarray:
        check_signals()
        spans = zip(index, origin, strict=False)
        wanted = [range(span.start + at, span.stop + at, span.step) for span, at in spans]
        values = np.full((*map(len, wanted), *shape[3:]), fill)
        for patch in patches:
            _overlay(values, wanted, patch)
        return values[:, :, :, *index[3:]]

    whole = Deferred.of(fetch, shape, fill.dtype)
    return whole[0] if job.time is None else whole


def _overlay(values: np.ndarray, wanted: Sequence[range], patch: Patch) -> None:
    """Copy the numbers of `patch` to `values`, the `wanted` frames, rows and columns."""
    target, source = [], []
    for axis, start, size in zip(wanted, patch.start, patch.values.shape, strict=False):
        first, end = bisect_left(axis, start), bisect_left(axis, start + size)
        if first == end:
            return
        target.append(slice(first, end))
        source.append(slice(axis[first] - start, axis[end - 1] - start + 1, axis.step))
    part = np.asarray(patch.values[*source])
    np.copyto(values[*target], part, where=~np.isnan(part))


def _patches(records: Sequence[Record], name: str) -> list[Patch]:
    return [record.patches[name] for record in records if name in record.patches]


def _status(facts: Sequence[Mapping[str, Any]]) -> str:
    """How many pixels ended in each way, or the worst way in which a tile did."""
    if counts := [entry["pixels"] for entry in facts if "pixels" in entry]:
        return outcome.pixel_summary(np.sum(counts, 0).tolist())
    endings = Counter(Status[entry["status"]] for entry in facts if "status" in entry)
    worst = max(endings, key=list(Status).index)
    tiles = f" in {endings[worst]} of {endings.total()} tiles" if len(endings) > 1 else ""
    return worst.value + tiles


def _statistics(parts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = [name for name in parts[0] if name not in _NOT_SUMMED]
    totals = {name: sum(part.get(name, 0) for part in parts) for name in names}
    return totals | {"compiled": all(part["compiled"] for part in parts)}
