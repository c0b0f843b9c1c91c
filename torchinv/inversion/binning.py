"""Data and maps on pixels twice as large."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchinv.data import Window
from torchinv.inversion.job import Job
from torchinv.inversion.strip import Strip


def window_binning(job: Job, window: Window) -> int:
    """How many of the window's pixels, along each axis, the job fits as one."""
    is_finer = (np.divide(job.grid.pixel_scale, window.pixel_scale) > 1.4).all()
    return job.binning if is_finer and min(window.grid.shape) >= job.binning else 1


def binned_window(window: Window, factor: int) -> Window:
    """The means of `factor` x `factor` pixels. A gap in one of them is a gap in their mean."""
    if factor == 1:
        return window
    assert window.sigma is not None
    grid, shift, time = window.grid.binned(factor), window.wavelength_shift, window.time
    sigma = window.sigma.reshape(
        (1,) * (window.stokes.ndim - window.sigma.ndim) + window.sigma.shape
    )
    variance = _means(np.where(sigma > 0, sigma**2, np.inf), factor, (-4, -3))
    return replace(
        window,
        stokes=_means(window.stokes, factor, (-4, -3)),
        sigma=np.sqrt(variance) / factor,
        pixel_scale=grid.pixel_scale,
        offset=grid.offset,
        psf_pixel_scale=window.psf_pixel_scale or window.pixel_scale,
        wavelength_shift=None if shift is None else _means(shift, factor, (-2, -1)),
        time=time if time is None or time.ndim == 1 else _means(time, factor, (-1,)),
    )


def repeated(x: Tensor) -> Tensor:
    """(..., ny, nx) -> (..., 2 ny, 2 nx), from which [..., ::2, ::2] gives x back."""
    return x.repeat_interleave(2, -2).repeat_interleave(2, -1)


def interpolated(job: Job, x: Tensor, strip: Strip) -> Tensor:
    """Like `repeated`, but smooth, for the unknowns (p, nt, ny, nx) on the rows of `strip`."""
    halo = strip.bounded_halo(2, 2)
    fine = interpolate(strip.extend(halo, x), scale_factor=2, mode="bicubic")
    fine = fine[..., 2 * halo.owned.start : 2 * halo.owned.stop, :]
    wraps = job.tensor([bool(unknown.period) for unknown in job.coordinates.unknowns]) > 0
    return torch.where(wraps[:, None, None, None], repeated(x), fine)


def _means(array: np.ndarray, factor: int, axes: tuple[int, ...]) -> np.ndarray:
    """An axis of length 1 is one that broadcasts, and stays."""
    for axis in axes:
        if array.shape[axis] > 1:
            blocks = np.moveaxis(array, axis, 0)
            blocks = blocks.reshape(-1, factor, *blocks.shape[1:])
            array = np.moveaxis(blocks.mean(1), 0, axis)
    return array
