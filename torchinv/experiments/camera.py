"""Blurs and samples images with SciPy alone.

Nothing here comes from `torchinv.operators`: a simulator that shared the inversion's operators
would share their faults, and hide them.
"""

import itertools
import math

import numpy as np
from scipy import fft, sparse

from torchinv.data import Grid

#: Source pixels beyond the PSF that a cubic spline still feels.
SPLINE_REACH = 3


class Camera:
    """Takes images on a fine `source` grid to the pixels of `target`, through a PSF.

    The blurred image is interpolated by a cubic spline and averaged over sub-pixels about as
    large as the source's. Where the grids line up, that is the exact block mean.

    Args:
        source, target: the two grids. Beyond `source` the image is taken as mirrored.
        psf: along the target's axes, centred at n // 2.
        psf_pixel_scale: (dy, dx) of `psf`; by default the target's.
    """

    def __init__(
        self,
        source: Grid,
        target: Grid,
        psf: np.ndarray | None = None,
        psf_pixel_scale: tuple[float, float] | None = None,
    ) -> None:
        self.target = target
        kernel = np.ones((1, 1))
        if psf is not None:
            scale = psf_pixel_scale or target.pixel_scale
            kernel = _kernel(psf, scale, target.rotation - source.rotation, source.pixel_scale)
        # The spline's prefilter decays by 0.27 a pixel, so the FFT's wrap is gone after 12.
        beyond = np.abs(np.array(source.index(*target.corners())).T - np.divide(source.shape, 2))
        overhang = (beyond.max(0) - np.divide(source.shape, 2)).clip(0)
        before = (np.ceil(overhang) + np.array(kernel.shape) // 2 + 12).astype(int)
        shape = [fft.next_fast_len(int(n), real=True) for n in source.shape + 2 * before]
        self.padding = [(b, n - m - b) for b, n, m in zip(before, shape, source.shape, strict=True)]
        rows, columns = (slice(-b, n - b) for b, n in zip(before, shape, strict=True))
        padded = source.region(rows, columns)
        transfer = _transfer(kernel, shape) * _pixel_exchange(padded, target)
        self.transfer, self.sampling = transfer.astype(np.complex64), _sampling(padded, target)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """(n, source ny, source nx) to (n, target ny, target nx), in float32."""
        seen = np.empty((len(images), self.target.size), np.float32)
        for image, out in zip(images, seen, strict=True):
            padded = np.pad(image.astype(np.float32, copy=False), self.padding, "symmetric")
            coefficients = fft.irfft2(fft.rfft2(padded) * self.transfer, padded.shape)
            out[:] = self.sampling @ coefficients.ravel()
        return seen.reshape(-1, *self.target.shape)


def psf_reach(psf: np.ndarray, scale: tuple[float, float]) -> float:
    """Arcsec from the PSF's centre to its farthest pixel that is not zero."""
    i, j = np.nonzero(psf)
    return np.hypot((i - psf.shape[0] // 2) * scale[0], (j - psf.shape[1] // 2) * scale[1]).max()


def _kernel(
    psf: np.ndarray, scale: tuple[float, float], rotation: float, pixel: tuple[float, float]
) -> np.ndarray:
    """The band-limited PSF, turned by `rotation`, on pixels of size `pixel`. Odd, of unit sum."""
    reach = psf_reach(psf, scale) + 2 * max(scale)
    fy, fx = (fft.fftfreq(2 * math.ceil(reach / d) + 1, d) for d in pixel)
    along = _turned(fy[:, None], fx, rotation)
    rows, columns = (
        np.exp(-2j * np.pi * f[..., None] * d * (np.arange(n) - n // 2))
        * (np.abs(f[..., None] * d) <= 0.5)
        for f, d, n in zip(along, scale, psf.shape, strict=True)
    )
    return fft.fftshift(fft.ifft2((rows @ psf * columns).sum(-1)).real) / psf.sum()


def _transfer(kernel: np.ndarray, shape: list[int]) -> np.ndarray:
    """The real FFT's factor that convolves with `kernel` and gives cubic B-spline coefficients."""
    placed = np.zeros(shape)
    placed[: kernel.shape[0], : kernel.shape[1]] = kernel
    placed = np.roll(placed, [-(n // 2) for n in kernel.shape], (0, 1))
    by, bx = (
        (2 + np.cos(2 * np.pi * f)) / 3 for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    )
    return fft.rfft2(placed) / np.outer(by, bx)


def _sampling(source: Grid, target: Grid) -> sparse.csr_array:
    """(target.size, source.size): from spline coefficients to each target pixel's mean."""
    counts = _subpixels(source, target)
    i, j = np.indices(target.shape).reshape(2, -1)
    starts = np.arange(target.size + 1) * 16
    matrix = sparse.csr_array((target.size, source.size), dtype=np.float32)
    for di, dj in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        (rows, wy), (columns, wx) = map(_spline, source.index(*target.position(i + di, j + dj)))
        weights = (wy[:, :, None] * wx[:, None] / math.prod(counts)).astype(np.float32)
        indices = rows[:, :, None] * source.shape[1] + columns[:, None]
        matrix += sparse.csr_array((weights.ravel(), indices.ravel(), starts), matrix.shape)
    return matrix


def _subpixels(source: Grid, target: Grid) -> tuple[int, int]:
    """Into how many parts, about as wide as a source pixel, a target pixel is cut on each axis."""
    turn = math.radians(target.rotation - source.rotation)
    cos, sin = math.cos(turn), math.sin(turn)
    (dy, dx), (dv, du) = source.pixel_scale, target.pixel_scale
    along = dv / math.hypot(dy * cos, dx * sin), du / math.hypot(dx * cos, dy * sin)
    return max(1, round(along[0])), max(1, round(along[1]))


def _pixel_exchange(source: Grid, target: Grid) -> np.ndarray:
    """The real FFT's factor that turns means over source pixels into means over sub-pixels."""
    dy, dx = source.pixel_scale
    dv, du = np.divide(target.pixel_scale, _subpixels(source, target))
    fy, fx = fft.fftfreq(source.shape[0], dy)[:, None], fft.rfftfreq(source.shape[1], dx)
    fv, fu = _turned(fy, fx, target.rotation - source.rotation)
    return np.sinc(fv * dv) * np.sinc(fu * du) / (np.sinc(fy * dy) * np.sinc(fx * dx))


def _turned(fy: np.ndarray, fx: np.ndarray, rotation: float) -> tuple[np.ndarray, np.ndarray]:
    """The same frequencies, along axes that are turned by `rotation` degrees."""
    cos, sin = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
    return fy * cos - fx * sin, fx * cos + fy * sin


def _spline(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four knots around each fractional `index`, and their cubic B-spline weights."""
    knots = np.floor(index).astype(np.int64)[:, None] + np.arange(-1, 3)
    distance = np.abs(index[:, None] - knots)
    return knots, ((2 - distance) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
