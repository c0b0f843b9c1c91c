"""How much memory a job takes, from its shapes alone, and how much a device has."""

import math
from dataclasses import replace

import torch

from torchinv.data import InputError, Window
from torchinv.data.host import free_memory
from torchinv.inversion.compression import most_shapes
from torchinv.inversion.job import Job
from torchinv.inversion.layout import lay_out, optics_of
from torchinv.inversion.pixelwise import BATCH
from torchinv.inversion.regrid import overlap
from torchinv.inversion.view import BLOCK_COPIES, block_size
from torchinv.physics.kernel import TEMPORARIES, chunk_samples

#: Bands of the preconditioner, at most.
_BANDS = 4
#: Vectors of unknowns that LM, CG, the penalties and their temporaries hold at once.
_VECTORS = 24
#: The share of a budget that one chunk's temporaries may take, and the bytes that they always may.
_SCRATCH, _LEAST_SCRATCH = 0.05, 80e6
#: Bytes for each row of a bicubic matrix and its transpose, while they are being built.
_SPARSE_ROW = 1200


def available(device: torch.device) -> float:
    """Bytes that this process can still take on `device`."""
    if device.type != "cuda":
        return free_memory()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def footprint(job: Job, ranks: int = 1) -> float:
    """Bytes at the peak of the job, beyond the interpreter and the observation itself.

    Args:
        ranks: processes that share a coupled job; the figure is for one of them.
    """
    is_coupled = job.settings.method != "pixelwise"
    return _coupled(job, ranks) if is_coupled else _pixelwise(job)


def within(job: Job, memory: float) -> Job:
    """`job` with chunks that suit a budget of `memory` bytes."""
    return replace(job, scratch=max(_SCRATCH * memory, _LEAST_SCRATCH))


def in_memory(job: Job) -> Job:
    """`job` sized for its device. If it cannot fit, it is refused before anything is allocated."""
    job = within(job, free := available(job.like.device))
    if (needed := footprint(job)) > free:
        raise InputError(
            f"this inversion needs about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free "
            f"on {job.like.device}. Crop the data, or run `torchinv invert`, which works in tiles."
        )
    return job


def _coupled(job: Job, ranks: int) -> float:
    layout, p = lay_out(job, quiet=True), len(job.coordinates.names)
    (ny, nx), windows = layout.solved.shape, job.observation.windows
    rows = math.ceil(ny / ranks)
    strip = layout.solved.region(slice((ny - rows) // 2, (ny + rows) // 2), slice(0, nx))
    n, whole = job.frames * strip.size, job.frames * ny * nx
    seen = [
        _frames(w) * math.prod(s.stop - s.start for s in overlap(w.grid, strip)) for w in windows
    ]
    data = [pixels * _samples(w) for pixels, w in zip(seen, windows, strict=True)]
    shapes = sum(_shapes(job, window) for window in windows)
    # The data, the present residuals, the spectra and Jacobian, each window's JᵀJ, the remainder.
    held = 2 * sum(data) + n * ((1 + p) * shapes + p * p * (len(windows) + 1))
    reach = max(optics_of(job, window).reach(layout.solved) for window in windows)
    fringe = job.frames * nx * min(2 * math.ceil(reach), ny - rows)
    # An image has its fringe, and a message of that size each way.
    image = n + 3 * fringe
    trial = image * max(map(_planes, windows)) + 2 * sum(data) + 6 * p * n
    solve = image * shapes + n * p * ((p + 2) * _BANDS + _VECTORS)
    block = min(max(2 * (n + fringe), block_size(job)), (n + fringe) * max(map(_samples, windows)))
    # Every rank sees one whole map at a time when it chooses the weights.
    gathered = whole * 10
    numbers = held + max(trial, solve) + BLOCK_COPIES * block + gathered + _chunk(job, n)
    sparse = sum(pixels for pixels, w in zip(seen, windows, strict=True) if _is_warped(job, w))
    return numbers * job.like.element_size() + _SPARSE_ROW * sparse


def _pixelwise(job: Job) -> float:
    n, p = job.frames * job.grid.size, len(job.coordinates.names)
    samples = sum(map(_samples, job.observation.windows))
    # Data, weights, fits and their temporaries; each pixel's Gram matrix and maps; one batch.
    numbers = n * (6 * samples + (p + 1) ** 2 + 10 * p)
    numbers += min(n, BATCH.get(job.like.device.type, BATCH["cuda"])) * 10 * (p + 1) ** 2
    return (numbers + _chunk(job, n)) * job.like.element_size()


def _chunk(job: Job, pixels: int) -> int:
    """The forward model's own temporaries."""
    longest = max(window.wavelength.size for window in job.observation.windows)
    return TEMPORARIES * min(chunk_samples(job.like, job.scratch), 4 * longest * pixels)


def _frames(window: Window) -> int:
    return 1 if window.time is None else len(window.time)


def _samples(window: Window) -> int:
    return len(window.components) * window.wavelength.size


def _planes(window: Window) -> int:
    """Shifted wavelengths are blurred on the finer internal samples."""
    if window.wavelength_shift is None:
        return _samples(window)
    return len(window.components) * max(4 * window.wavelength.size, 96)


def _shapes(job: Job, window: Window) -> int:
    most = most_shapes(len(window.components), len(job.coordinates.names))
    return min(_samples(window), most) if job.settings.solver.compression else _samples(window)


def _is_warped(job: Job, window: Window) -> bool:
    """Whether its pixels are not whole blocks of the model's."""
    y, x = job.grid.index(*window.grid.position([-0.5, -0.5, 0.5], [-0.5, 0.5, -0.5]))
    return any(abs((index + 0.5) - round(index + 0.5)) > 1e-4 for index in (*y, *x))
