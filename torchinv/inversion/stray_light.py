"""The unpolarised profile that fills the non-magnetic part of a pixel."""

import numpy as np
from torch import Tensor

from torchinv.data import Grid, InputError, Window, check_choice
from torchinv.inversion.job import Job, sample
from torchinv.inversion.regrid import frames, interpolate, overlap, retime
from torchinv.physics.sampling import LANES


def stray_light(job: Job, window: Window, grid: Grid) -> Tensor:
    """Stokes I (n, nw) for each pixel of `grid`, with nw padded as the kernel's samples are."""
    choice, size = job.settings.model.stray_light, window.wavelength.size
    if not isinstance(choice, str):
        profile = _given(job, window, choice)
    elif "I" not in window.components:
        profile = np.zeros(size)
    else:
        check_choice("model.stray_light", choice, ("local", "mean"))
        intensity = sample(window)[..., window.components.index("I"), :].reshape(-1, size)
        seen = np.isfinite(intensity)
        profile = np.where(seen, intensity, 0).sum(0, float) / np.maximum(seen.sum(0), 1)
        if choice == "local":
            local = _local(job, window, grid).reshape(-1, size)
            profile = np.where(np.isfinite(local), local, profile)
    padded = np.pad(np.atleast_2d(profile), ((0, 0), (0, -size % LANES)))
    return job.tensor(padded).expand(job.frames * grid.size, -1)


def _given(job: Job, window: Window, profile: object) -> np.ndarray:
    sizes = {w.name: w.wavelength.size for w in job.observation.windows}
    values = np.asarray(profile, np.float64)
    if values.shape != (sum(sizes.values()),) or not np.isfinite(values).all():
        raise InputError(
            f"model.stray_light has shape {values.shape} or is not finite. Give Stokes I at the "
            f"{sum(sizes.values())} observed wavelengths, one window after another."
        )
    return np.split(values, np.cumsum(list(sizes.values())))[list(sizes).index(window.name)]


def _local(job: Job, window: Window, grid: Grid) -> np.ndarray:
    """The mean over a square that reaches `stray_light_radius` from each pixel."""
    from scipy.ndimage import uniform_filter

    reach = np.maximum(
        1, np.round(job.settings.model.stray_light_radius / np.array(window.pixel_scale))
    )
    window = window.crop(*overlap(window.grid, grid, int(reach.max()) + 2))
    intensity = frames(window, window.stokes, 2)[..., window.components.index("I"), :]
    seen, box = np.isfinite(intensity), (1, *(2 * reach.astype(int) + 1), 1)
    total = uniform_filter(np.where(seen, intensity, 0), box, mode="constant")
    share = uniform_filter(seen.astype(total.dtype), box, mode="constant")
    mean = np.divide(total, share, out=np.full_like(total, np.nan), where=share > 1e-4)
    if window.time is not None and job.time is not None:
        mean = retime(mean, window.time, job.time)
    return interpolate(mean, window.grid, grid)
