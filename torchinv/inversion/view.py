"""How one window sees images on the solved grid."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Window
from torchinv.inversion.halo import Extended
from torchinv.inversion.job import Job
from torchinv.inversion.layout import optics_of
from torchinv.inversion.strip import Strip
from torchinv.operators.convolution import periodic
from torchinv.operators.retiming import Retiming
from torchinv.physics.memory import large_empty

#: Pixels times planes that go through the operators together: what stays in a CPU's cache.
_BLOCK = {"cpu": 250_000, "cuda": 200_000_000}
#: Copies of a block that an operator holds at once.
BLOCK_COPIES = 5


def block_size(job: Job) -> int:
    """Pixels times planes that go through an operator together, within the job's scratch."""
    fitting = job.scratch / (BLOCK_COPIES * job.like.element_size())
    return int(min(_BLOCK.get(job.like.device.type, _BLOCK["cuda"]), fitting))


class View:
    """The linear map D from owned images (k, nt, ny, nx) to a window's (k, mt, my, mx).

    Attributes:
        kernel: the image of a point source on the model's pixels, footprint included.
        rate: see `Job.frame_rate`.
    """

    def __init__(self, job: Job, window: Window, strip: Strip, smooth: bool = False) -> None:
        self.optics, self.strip, self.frames = optics_of(job, window), strip, job.frames
        self.kernel = self.optics.kernel(strip.whole)
        self.edge = edge = "wrap" if job.settings.model.edge == "margin" else "paper"
        halo = strip.periodic_halo if edge == "wrap" else strip.bounded_halo
        self.halo = halo(*self._rows_beyond(self.optics.reach(strip.whole, smooth)))
        self._block = max(2, block_size(job) // (job.frames * self.halo.grid.size))
        self.space = self.optics.operator(self.halo.grid, edge, smooth).to(job.like)
        self.time: Retiming | None = None
        source, target = job.time, window.time
        self.rate = job.frame_rate(window.name)
        if source is not None and target is not None and not np.array_equal(source, target):
            self.time = Retiming(source, target, window.grid.shape).to(job.like)

    def __call__(self, planes: Tensor) -> Tensor:
        frames = self.frames if self.time is None else self.time.out_shape[0]
        with self.strip.borrowing(images := Extended(self.halo, planes)):
            seen = large_empty(planes, len(planes), frames, *self.optics.grid.shape)
        for some in self._blocks(len(planes)):
            seen[some] = self._forward(images[some])
        return seen

    def adjoint(self, seen: Tensor) -> Tensor:
        """Dᵀ."""
        planes = large_empty(seen, len(seen), self.frames, *self.strip.grid.shape)
        images = Extended(self.halo, planes)
        for some in self._blocks(len(seen)):
            images[some] = self._adjoint(seen[some])
        with self.strip.repaying(images):
            pass
        return planes

    def there_and_back(self, images: Extended, weight: Tensor) -> None:
        """Replace `images` by Dᵀ weight D of them. The caller borrows and repays their fringe."""
        for some in self._blocks(len(weight)):
            images[some] = self._adjoint(self._forward(images[some]).mul_(weight[some]))

    def density(self, weight: Tensor) -> Tensor:
        """A map of weights on the window's pixels, spread over the model's without the PSF."""
        weight = weight if self.time is None else self.time.adjoint(weight)
        sampler = replace(self.optics, psf=None).operator(self.halo.grid, self.edge).to(weight)
        return self.strip.fold(self.halo, sampler.adjoint(weight)).clamp(min=0)

    def transfer(self, shape: tuple[int, int]) -> Tensor:
        """The kernel's spectrum on the frequencies of `rfft2` for images of `shape`."""
        return torch.from_numpy(np.fft.rfft2(periodic(self.kernel, shape)))

    def finest(self, power: float) -> float:
        """The highest frequency, in cycles per model pixel, at which |OTF|² exceeds `power`."""
        radius = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
        return float(radius[self.transfer((128, 128)).abs().numpy() ** 2 > power].max())

    def resolved(self, ft: np.ndarray, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """Which frequencies, in cycles per frame and pixel of the model, are sampled unaliased."""
        along = self.optics.frequencies(self.strip.whole, fy, fx)
        steps = self.optics.grid.pixel_scale
        spatial = np.maximum(abs(along[0]) * steps[0], abs(along[1]) * steps[1])
        return np.maximum(spatial, ft / self.rate) <= 0.5 + 1e-9

    def _rows_beyond(self, reach: float) -> tuple[int, int]:
        """Rows above and below the strip that the window's pixels within it can see."""
        (ny, nx), grid, rows = self.optics.grid.shape, self.optics.grid, self.strip.rows
        corners = grid.position([0, 0, ny - 1, ny - 1], [0, nx - 1, 0, nx - 1])
        centres = np.clip(self.strip.whole.index(*corners)[0] + 0.5, rows.start, rows.stop)
        gaps = centres.min() - rows.start, rows.stop - centres.max()
        above, below = (max(0, math.ceil(reach - gap - 1e-3)) for gap in gaps)
        return above, below

    def _blocks(self, count: int) -> list[slice]:
        return [slice(start, start + self._block) for start in range(0, count, self._block)]

    def _forward(self, images: Tensor) -> Tensor:
        return self.space(images) if self.time is None else self.time(self.space(images))

    def _adjoint(self, seen: Tensor) -> Tensor:
        return self.space.adjoint(seen if self.time is None else self.time.adjoint(seen))
