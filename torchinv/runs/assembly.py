"""Joins the results of all tiles and ranks into one `Result`, whose arrays may stay on disk.

Each `CheckpointRecord` holds one rank's work on one tile: scalar `facts`, and named parts of
arrays, each with the index at which it starts in the whole array.
"""

import platform
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchinv.data import Atmosphere, Grid, PixelStatus, Result, Tally, Window, WindowFit
from torchinv.inversion.errors.information_criterion import bic_map, fold_margin, samples_per_pixel
from torchinv.inversion.setup.job import Job
from torchinv.io.formats.checkpoint_file import ArrayPart, CheckpointRecord
from torchinv.optim import Status
from torchinv.parallel.stopping import check_signals
from torchinv.utils.lazy_array import Index, LazyArray
from torchinv.utils.version import VERSION

#: The statistics that describe the whole run. All others are summed over its tiles.
_NOT_SUMMED = ("compiled", "seconds")


def assemble(job: Job, records: Sequence[CheckpointRecord]) -> Result:
    """Join the `records` of all tiles into the result of the whole job.

    Its arrays may be of the class `LazyArray`, and then read from `records` when they are used.
    """
    fits = {}
    shape = job.domain.shape
    for window in job.windows:
        cube = (1, *window.stokes.shape)[-5:]
        stokes = _join_array(job, records, f"fit/{window.name}/stokes", cube)
        chi2 = _join_array(job, records, f"fit/{window.name}/chi2", cube[:3])
        bad_samples = f"fit/{window.name}/set_aside"
        set_aside = None
        if _array_parts(records, bad_samples):
            set_aside = _join_array(job, records, bad_samples, cube, fill=np.False_)
        sigma = window.sigma if window.name in job.estimated else None
        fits[window.name] = WindowFit(
            stokes,
            chi2,
            window.offset,
            window.rotation,
            sigma,
            set_aside=set_aside,
            tally=_sum_tallies(window, records),
        )
    solved = solved_atmosphere(job, records)
    facts = [record.facts for record in records]
    lines = {line.name: line.wavelength for line in job.physics.model.survey.lines}
    versions = {"torchinv": VERSION, "torch": str(torch.__version__), "numpy": np.__version__}
    model, errors = (
        {
            name: _mask_beyond_limb(job, values)
            for name, values in _join_maps(job, records, group, shape).items()
        }
        for group in ("model", "uncertainty")
    )
    status = _join_array(job, records, "pixel/status", shape, fill=np.uint8(PixelStatus.NO_DATA))
    counts, bic, samples = _information_criterion(job, records, fits, solved.grid)
    return Result(
        model=job.forward.atmosphere_from_arrays(model, job.domain),
        solved=None if solved.grid.shape == job.domain.grid.shape else solved,
        uncertainty=errors,
        pixel_status=_mask_beyond_limb(job, status, PixelStatus.OFF_LIMB),
        effective_parameters=counts,
        bic=bic,
        fits=fits,
        chi2=sum(entry["squares"] for entry in facts) / sum(entry["points"] for entry in facts),
        status=_describe_status(facts),
        regularization=_median_weights(facts),
        statistics=_sum_statistics(
            [entry["statistics"] for entry in facts if "statistics" in entry]
        ),
        mu=job.observation.mu,
        metadata={
            **job.observation.metadata,
            "lines": lines,
            "intensity_scale": job.physics.model.survey.intensity_scale,
            "typical_continuum": job.physics.model.survey.unit,
            "samples_per_pixel": samples,
        },
        versions=versions | {"python": platform.python_version()},
    )


def _information_criterion(
    job: Job, records: Sequence[CheckpointRecord], fits: Mapping[str, WindowFit], solved: Grid
) -> tuple[Any, Any, int | None]:
    """Return the maps of the effective number of parameters and of the BIC, and the BIC's n.

    All are None for a fit without error bars, and if some records come from the checkpoint of a
    release that did not save what the BIC needs.
    """
    name = "pixel/effective_parameters"
    needed = {name: "pixel/status"} | {f"fit/{w}/cost": f"fit/{w}/chi2" for w in fits}
    if any(
        len(_array_parts(records, a)) < len(_array_parts(records, b)) for a, b in needed.items()
    ):
        return None, None, None
    domain = job.domain
    corner = np.rint(domain.grid.index(*solved.position(0, 0))).astype(int).tolist()
    counts = _join_array(job, records, name, (domain.frames, *solved.shape), corner)
    counts = _mask_beyond_limb(job, fold_margin(counts, solved, domain))
    costs = [
        _join_array(job, records, f"fit/{w.name}/cost", (1, *w.stokes.shape)[-5:-2])
        for w in job.windows
    ]
    samples = samples_per_pixel(job.windows, [f.tally for f in fits.values() if f.tally], domain)
    return counts, bic_map(domain, job.windows, costs, counts, samples), samples


def solved_atmosphere(job: Job, records: Sequence[CheckpointRecord]) -> Atmosphere:
    """Join the maps of the whole area that was solved for, which may exceed the job's grid.

    The maps may be of the class `LazyArray`.
    """
    ends: list[Any] = [(0, 0), job.domain.grid.shape]
    for array_part in _array_parts(records, f"model/{job.physics.coordinates.parameters[0].name}"):
        ends += [array_part.start[1:], np.add(array_part.start, array_part.values.shape[:3])[1:]]
    corner = np.min(ends, 0).tolist()
    grid = job.domain.grid.region(*map(slice, corner, np.max(ends, 0).tolist()))
    maps = _join_maps(job, records, "model", (job.domain.frames, *grid.shape), corner)
    return job.forward.atmosphere_from_arrays(maps, job.domain.with_grid(grid))


def read_into_memory(result: Result) -> Result:
    """Return a copy of `result` in which every `LazyArray` has been read into a NumPy array."""

    def read(maps: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in maps.items()}

    def with_arrays_read(value: Any) -> Any:
        arrays = {k: v for k, v in vars(value).items() if isinstance(v, LazyArray)}
        return replace(value, **read(arrays))

    return replace(
        with_arrays_read(result),
        model=replace(with_arrays_read(result.model), maps=read(result.model.maps)),
        solved=result.solved
        and replace(with_arrays_read(result.solved), maps=read(result.solved.maps)),
        uncertainty=read(result.uncertainty),
        fits={name: with_arrays_read(fit) for name, fit in result.fits.items()},
    )


def _mask_beyond_limb(job: Job, values: Any, fill: Any = np.nan) -> Any:
    """Set a map to `fill` beyond the solar limb, where a coupled fit's values have no meaning."""
    grid = job.domain.grid
    has_time = job.domain.time is not None
    return values if job.disc is None else job.disc.mask_off_limb(values, grid, has_time, fill)


def _join_maps(
    job: Job,
    records: Sequence[CheckpointRecord],
    group: str,
    shape: Sequence[int],
    corner: Sequence[int] = (0, 0),
) -> dict[str, Any]:
    """Join each map of `group`, "model" or "uncertainty", and return the maps by name."""
    depths = {name: p.values.shape[3:] for record in records for name, p in record.arrays.items()}
    return {
        name.removeprefix(f"{group}/"): _join_array(job, records, name, (*shape, *depth), corner)
        for name, depth in depths.items()
        if name.startswith(f"{group}/")
    }


def _join_array(
    job: Job,
    records: Sequence[CheckpointRecord],
    name: str,
    shape: Sequence[int],
    corner: Sequence[int] = (0, 0),
    fill: Any = None,
) -> Any:
    """Join the parts of the array `name` in all `records` into one, which is usually lazy.

    The frame axis is dropped if the job has no times.

    Args:
        shape: the shape (frames, rows, columns, ...) of the joined array.
        corner: the row and column of its first pixel, in the indices that the parts use.
        fill: the value where no part has one; by default NaN.
    """
    array_parts = _array_parts(records, name)
    origin = (0, *corner)
    fill = np.dtype(job.settings.dtype).type(np.nan) if fill is None else fill

    if (
        len(array_parts) == 1
        and isinstance(values := array_parts[0].values, np.ndarray)
        and values.shape == tuple(shape)
    ):
        return values[0] if job.domain.time is None else values

    def fetch(index: Index) -> np.ndarray:
        check_signals()
        spans = zip(index, origin, strict=False)
        wanted = [range(span.start + at, span.stop + at, span.step) for span, at in spans]
        values = np.full((*map(len, wanted), *shape[3:]), fill)
        for array_part in array_parts:
            _overlay(values, wanted, array_part)
        return values[:, :, :, *index[3:]]

    whole = LazyArray.of(fetch, shape, fill.dtype)
    return whole[0] if job.domain.time is None else whole


def _overlay(values: np.ndarray, wanted: Sequence[range], array_part: ArrayPart) -> None:
    """Copy `array_part` into `values`, which holds the `wanted` frames, rows and columns.

    NaN and False are not copied, so that they do not overwrite what another part has put there.
    """
    target, source = [], []
    for axis, start, size in zip(wanted, array_part.start, array_part.values.shape, strict=False):
        first, end = bisect_left(axis, start), bisect_left(axis, start + size)
        if first == end:
            return
        target.append(slice(first, end))
        source.append(slice(axis[first] - start, axis[end - 1] - start + 1, axis.step))
    overlap = np.asarray(array_part.values[*source])
    np.copyto(
        values[*target], overlap, where=overlap if overlap.dtype == bool else ~np.isnan(overlap)
    )


def _array_parts(records: Sequence[CheckpointRecord], name: str) -> list[ArrayPart]:
    """List the parts of the array `name` that the records hold."""
    return [record.arrays[name] for record in records if name in record.arrays]


def _sum_tallies(window: Window, records: Sequence[CheckpointRecord]) -> Tally | None:
    """Sum a window's squared residuals and its counts of used and bad samples over all records.

    Return None if some records come from the checkpoint of a release that did not save these sums.
    """
    array_parts = _array_parts(records, f"tally/{window.name}")
    if len(array_parts) < len(_array_parts(records, f"fit/{window.name}/chi2")):
        return None
    zero = np.zeros((3, *window.stokes.shape[-2:]))
    squares, used, set_aside = sum(
        (np.asarray(array_part.values) for array_part in array_parts), zero
    )
    return Tally(window.components, squares, used.astype(int), set_aside.astype(int))


def _describe_status(facts: Sequence[Mapping[str, Any]]) -> str:
    """Describe how the fit ended: by counts of pixels, or by the worst status of any tile."""
    if counts := [entry["pixels"] for entry in facts if "pixels" in entry]:
        kinds = zip(np.sum(counts, 0), PixelStatus, strict=True)
        return "pixels: " + ", ".join(
            f"{n} {k.name.lower().replace('_', ' ')}" for n, k in kinds if n
        )
    endings = Counter(Status[entry["status"]] for entry in facts if "status" in entry)
    worst = max(endings, key=list(Status).index)
    tiles = f" in {endings[worst]} of {endings.total()} tiles" if len(endings) > 1 else ""
    return worst.value + tiles


def _sum_statistics(parts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Sum the solver's counts over the tiles. The run counts as compiled if every tile was."""
    names = [name for name in parts[0] if name not in _NOT_SUMMED]
    totals = {name: sum(part.get(name, 0) for part in parts) for name in names}
    return totals | {"compiled": all(part["compiled"] for part in parts)}


def _median_weights(facts: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Return the median of each regularisation weight over the tiles, which each have their own."""
    tiles = [entry["regularization"] for entry in facts if entry.get("regularization")]
    names = dict.fromkeys(name for tile in tiles for name in tile)
    return {n: float(np.median([tile[n] for tile in tiles if n in tile])) for n in names}
