"""How one window sees images on the solved grid."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Window
from torchinv.inversion.job import Job
from torchinv.inversion.layout import optics_of
from torchinv.inversion.strip import Strip
from torchinv.operators import Optics
from torchinv.operators.convolution import periodic
from torchinv.operators.retiming import Retiming

#: Pixels times planes whose Fourier transforms stay in a CPU's cache.
_CACHED = 500_000


class View:
    """The linear map D from owned images (k, nt, ny, nx) to a window's (k, mt, my, mx).

    Attributes:
        kernel: the image of a point source on the model's pixels, footprint included.
        rate: see `Job.frame_rate`.
    """

    def __init__(self, job: Job, window: Window, strip: Strip, smooth: bool = False) -> None:
        self.optics, self.model = optics_of(job, window), strip.whole
        self.kernel = self.optics.kernel(strip.whole)
        edge = "wrap" if job.settings.model.edge == "margin" else "paper"
        halo = strip.periodic_halo if edge == "wrap" else strip.bounded_halo
        self.halo = halo(self.optics.reach(strip.whole, smooth))
        self.space = self.optics.operator(self.halo.grid, edge, smooth).to(job.like)
        self.time: Retiming | None = None
        source, target = job.time, window.time
        self.rate = job.frame_rate(window.name)
        if source is not None and target is not None and not np.array_equal(source, target):
            self.time = Retiming(source, target, window.grid.shape).to(job.like)

    def __call__(self, planes: Tensor) -> Tensor:
        seen = self._by_parts(self.space, self.halo.extend(planes))
        return seen if self.time is None else self.time(seen)

    def adjoint(self, planes: Tensor) -> Tensor:
        """Dᵀ."""
        planes = planes if self.time is None else self.time.adjoint(planes)
        return self.halo.fold(self._by_parts(self.space.adjoint, planes))

    def density(self, weight: Tensor) -> Tensor:
        """A map of weights on the window's pixels, spread over the model's without the PSF."""
        weight = weight if self.time is None else self.time.adjoint(weight)
        sampler = Optics(self.optics.grid).operator(self.halo.grid).to(weight)
        return self.halo.fold(sampler.adjoint(weight)).clamp(min=0)

    def transfer(self, shape: tuple[int, int]) -> Tensor:
        """The kernel's spectrum on the frequencies of `rfft2` for images of `shape`."""
        return torch.from_numpy(np.fft.rfft2(periodic(self.kernel, shape)))

    def resolved(self, ft: np.ndarray, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """Which frequencies, in cycles per frame and pixel of the model, are sampled unaliased."""
        along = self.optics.frequencies(self.model, fy, fx)
        steps = self.optics.grid.pixel_scale
        spatial = np.maximum(abs(along[0]) * steps[0], abs(along[1]) * steps[1])
        return np.maximum(spatial, ft / self.rate) <= 0.5 + 1e-9

    def _by_parts(self, function: Callable[[Tensor], Tensor], planes: Tensor) -> Tensor:
        size = max(2, _CACHED // (planes.shape[1] * self.halo.grid.size))
        if not planes.is_cpu or len(planes) <= size:
            return function(planes)
        return torch.cat([function(part) for part in planes.split(size)])
