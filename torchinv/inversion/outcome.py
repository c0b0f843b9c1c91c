"""Turns a solver's tensors into a `Result`."""

import platform
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Atmosphere, Grid, PixelStatus, Result, Window, WindowFit
from torchinv.data.settings import describe
from torchinv.data.version import VERSION
from torchinv.inversion.job import Job


def as_maps(job: Job, values: Tensor) -> np.ndarray:
    """(..., nt, ny, nx) as an array, without the time axis where the job has none."""
    return (values.squeeze(-3) if job.time is None else values).cpu().numpy()


def named_maps(job: Job, values: Tensor) -> dict[str, np.ndarray]:
    """(p, nt, ny, nx) under the names of the physical parameters."""
    return dict(zip(job.coordinates.physical_names, as_maps(job, values), strict=True))


def atmosphere(job: Job, x: Tensor, grid: Grid) -> Atmosphere:
    """The physical maps of the unknowns x (p, nt, ny, nx)."""
    return Atmosphere(named_maps(job, job.coordinates.decode(x)), grid, job.time)


def window_fit(job: Job, window: Window, stokes: np.ndarray) -> tuple[WindowFit, float, int]:
    """The fit of `window` by `stokes`, its sum of squared residuals, and their number."""
    weight = np.broadcast_to(job.weights(window), stokes.shape)
    total, count = np.zeros(stokes.shape[:-2]), np.zeros(stokes.shape[:-2], int)
    for start in range(0, window.grid.shape[0], 16):  # in bands, to keep the temporaries small
        rows = (..., slice(start, start + 16), slice(None))
        cube = (*rows, slice(None), slice(None))
        square = np.square((stokes[cube] - window.stokes[cube]) * weight[cube])
        used = np.isfinite(square) & (weight[cube] > 0)
        total[rows], count[rows] = square.sum((-2, -1), where=used), used.sum((-2, -1))
    chi2 = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
    sigma = window.sigma if window.name in job.estimated else None
    fit = WindowFit(stokes, chi2.astype(stokes.dtype), window.offset, window.rotation, sigma)
    return fit, float(total.sum()), int(count.sum())


def result(job: Job, synthetic: Mapping[str, np.ndarray], **fields: Any) -> Result:
    """A result whose fits are `synthetic`, by window name, with the given further `fields`."""
    scored = [window_fit(job, w, synthetic[w.name]) for w in job.observation.windows]
    fits, totals, counts = zip(*scored, strict=True)
    return described(
        job,
        fits={w.name: fit for w, fit in zip(job.observation.windows, fits, strict=True)},
        chi2=sum(totals) / sum(counts) if sum(counts) else float("nan"),
        **fields,
    )


def pixel_summary(counts: Sequence[int]) -> str:
    """The status of a pixel-wise fit, from the number of pixels with each `PixelStatus`."""
    names = (kind.name.lower().replace("_", " ") for kind in PixelStatus)
    return "pixels: " + ", ".join(f"{n} {k}" for n, k in zip(counts, names, strict=True) if n)


def described(job: Job, **fields: Any) -> Result:
    """A result with the given `fields`, and what the job itself says of it."""
    lines = {line.name: line.wavelength for lines in job.lines.values() for line in lines}
    versions = {"torchinv": VERSION, "torch": str(torch.__version__), "numpy": np.__version__}
    return Result(
        mu=job.observation.mu,
        config=describe(job.settings),
        metadata={**job.observation.metadata, "lines": lines},
        versions={**versions, "python": platform.python_version()},
        **fields,
    )
