"""Pieces of a result, and the whole that they make. Ranks, tiles and blocks all go this way."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchinv.cluster.pieces import Part, shape_of
from torchinv.cluster.stopping import check_signals
from torchinv.data import Atmosphere, PixelStatus, Result, Window, WindowFit
from torchinv.data.deferred import Deferred, Index
from torchinv.inversion import outcome
from torchinv.inversion.job import Job
from torchinv.io.checkpoint import Patch, Record
from torchinv.optim import Status

#: Statistics that describe the run; the others add up over its pieces.
_NOT_SUMMED = ("compiled", "seconds")


class Share:
    """What one rank contributes of one piece. Every patch has a time axis."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.patches: dict[str, Patch] = {}
        self.facts: dict[str, Any] = {"squares": 0.0, "points": 0}

    def add_maps(
        self, group: str, maps: Mapping[str, np.ndarray], corner: Sequence[int] = (0, 0)
    ) -> None:
        """Keep the piece's core of `maps`, and whatever of them lies beyond the whole field.

        Args:
            corner: of the maps, in pixels from that of the piece's grid.
        """
        piece, sizes = self.part.piece, shape_of(self.part.whole)
        origin = np.add([span.start for span in piece.solved], (0, *corner))
        low = [span.start if span.start else -np.inf for span in piece.core]
        high = [s.stop if s.stop < n else np.inf for s, n in zip(piece.core, sizes, strict=True)]
        for name, values in maps.items():
            values = values if values.ndim == 3 else values[None]
            start, stop = (
                np.clip(end - origin, 0, values.shape).astype(int) for end in (low, high)
            )
            if (stop > start).all():
                kept = values[*map(slice, start, stop)]
                self.patches[f"{group}/{name}"] = Patch(tuple((origin + start).tolist()), kept)

    def add_fit(self, window: Window, stokes: np.ndarray, corner: Sequence[int] = (0, 0)) -> None:
        """Keep the pixels that the piece owns of the fit to a crop of one of its windows.

        Args:
            stokes: shaped like the crop's; it is changed.
            corner: of the crop, in pixels of the piece's window.
        """
        if window.name not in self.part.starts:
            return
        frames = stokes if stokes.ndim == 5 else stokes[None]
        owned = self.part.owns(window)
        frames[~owned] = np.nan
        if not owned.any():
            return
        fit, squares, points = outcome.window_fit(self.part.job, window, stokes)
        self.facts["squares"] += squares
        self.facts["points"] += points
        spans = [np.flatnonzero(owned.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(span[0], span[-1] + 1) for span in spans)
        start = np.add(self.part.starts[window.name], (0, *corner)) + [span[0] for span in spans]
        for name, values in (("stokes", frames), ("chi2", fit.chi2.reshape(owned.shape))):
            self.patches[f"fit/{window.name}/{name}"] = Patch(tuple(start.tolist()), values[box])


def assemble(job: Job, records: Sequence[Record]) -> Result:
    """The result of the whole job, with `Deferred` arrays that are read from `records`."""
    dtype, names = np.dtype(job.settings.dtype), job.coordinates.physical_names

    def array(
        name: str, shape: Sequence[int], corner: Sequence[int] = (0, 0), fill: Any = None
    ) -> Any:
        patches = [record.patches[name] for record in records if name in record.patches]
        fill = dtype.type(np.nan) if fill is None else fill
        whole = _mosaic(patches, shape, (0, *corner), fill)
        return whole[0] if job.time is None else whole

    def maps(group: str, shape: Sequence[int], corner: Sequence[int] = (0, 0)) -> dict[str, Any]:
        return {name: array(f"{group}/{name}", (job.frames, *shape), corner) for name in names}

    fits = {}
    for window in job.observation.windows:
        shape = (1, *window.stokes.shape)[-5:]
        stokes = array(f"fit/{window.name}/stokes", shape)
        chi2 = array(f"fit/{window.name}/chi2", shape[:3])
        sigma = window.sigma if window.name in job.estimated else None
        fits[window.name] = WindowFit(stokes, chi2, window.offset, window.rotation, sigma)
    area = _extent(
        job, (r.patches[key] for r in records if (key := f"model/{names[0]}") in r.patches)
    )
    solved = job.grid.region(*area)
    wider = Atmosphere(maps("model", solved.shape, [span.start for span in area]), solved, job.time)
    facts = [record.facts for record in records]
    points = sum(entry["points"] for entry in facts)
    has_errors = job.settings.uncertainty.method != "none"
    return outcome.described(
        job,
        model=Atmosphere(maps("model", job.grid.shape), job.grid, job.time),
        solved=None if solved.shape == job.grid.shape else wider,
        uncertainty=maps("uncertainty", job.grid.shape) if has_errors else {},
        pixel_status=array("pixel/status", shape_of(job), fill=np.uint8(PixelStatus.NO_DATA)),
        fits=fits,
        chi2=sum(entry["squares"] for entry in facts) / points if points else float("nan"),
        status=_status(facts),
        regularization=next((f["regularization"] for f in facts if f.get("regularization")), {}),
        statistics=_statistics([entry["statistics"] for entry in facts if "statistics" in entry]),
    )


def preview(result: Result, side: int = 512) -> Result:
    """The figures of an assembled result, with a thinned first frame for its maps."""
    grid = result.model.grid
    step = -(-max(grid.shape) // side)
    first = () if result.model.time is None else (0,)
    maps = {n: np.array(v[*first, ::step, ::step]) for n, v in result.model.maps.items()}
    (ny, nx), (dy, dx) = next(iter(maps.values())).shape, grid.pixel_scale
    model = Atmosphere(maps, replace(grid, shape=(ny, nx), pixel_scale=(dy * step, dx * step)))
    return replace(result, model=model, uncertainty={}, fits={}, pixel_status=None, solved=None)


def _mosaic(
    patches: Sequence[Patch], shape: Sequence[int], origin: Sequence[int], fill: Any
) -> Any:
    """An array of `shape` from `origin` on: `fill`, overlaid by the numbers in `patches`."""

    def fetch(index: Index) -> np.ndarray:
        check_signals()
        low = np.add([span.start for span in index[:3]], origin)
        high = np.add([span.stop for span in index[:3]], origin)
        values = np.full((*(high - low), *shape[3:]), fill)
        for patch in patches:
            start = np.maximum(low, patch.start)
            stop = np.minimum(high, np.add(patch.start, patch.values.shape[:3]))
            if (stop > start).all():
                part = np.asarray(
                    patch.values[*map(slice, start - patch.start, stop - patch.start)]
                )
                np.copyto(values[*map(slice, start - low, stop - low)], part, where=~np.isnan(part))
        return values[*(slice(None, None, span.step) for span in index[:3]), *index[3:]]

    return Deferred.of(fetch, shape, fill.dtype)


def _extent(job: Job, patches: Iterable[Patch]) -> list[slice]:
    """The rows and columns that hold the job's grid and all `patches`."""
    ends: list[Any] = [(0, 0), job.grid.shape]
    for patch in patches:
        ends += [patch.start[1:], np.add(patch.start, patch.values.shape)[1:]]
    return list(map(slice, np.min(ends, 0).tolist(), np.max(ends, 0).tolist()))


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
