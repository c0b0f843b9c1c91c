"""The data of independent pixels on one grid, and their misfit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Grid, Window
from torchinv.inversion.forward import WindowModel
from torchinv.inversion.job import Job
from torchinv.inversion.regrid import frames, on_grid
from torchinv.inversion.stray_light import stray_light


def kernel_inputs(job: Job, window: Window, grid: Grid, shift: np.ndarray | None) -> list[Tensor]:
    """What the window's kernel needs to know of each pixel of `grid`, besides its unknowns."""
    count = job.frames * grid.size
    inputs = [job.like.new_zeros(count) if shift is None else job.tensor(shift).flatten()]
    if job.settings.model.stray_light is not None:
        inputs.append(stray_light(job, window, grid))
    return inputs


@dataclass(frozen=True)
class _Channel:
    """One window: `data` (n, ns, nw) and a `weight` that broadcasts to it, 0 where unobserved."""

    model: WindowModel
    inputs: Sequence[Tensor]
    data: Tensor
    weight: Tensor

    def weights(self, index: Tensor) -> Tensor:
        return self.weight[index] if len(self.weight) > 1 else self.weight


class Pixels:
    """Every window of a job, interpolated to `grid` and flattened to n = nt ny nx pixels.

    Attributes:
        windows: on that grid.
        counts: (n,) observed points of each pixel.
        evaluations: how many single-pixel Jacobians have been taken.
    """

    def __init__(self, job: Job, grid: Grid) -> None:
        self.windows = [on_grid(window, grid, job.time) for window in job.observation.windows]
        self.counts = job.like.new_zeros(job.frames * grid.size)
        self.evaluations = 0
        self.channels = []
        for original, window in zip(job.observation.windows, self.windows, strict=True):
            data = job.tensor(window.stokes).flatten(0, -3)
            weight = job.tensor(job.weights(window))
            if weight.shape[:-2].numel() > 1:
                weight = weight.expand(window.stokes.shape)
            weight = weight.reshape(-1, *data.shape[1:])
            if not (seen := data.isfinite()).all():
                data, weight = data.masked_fill_(~seen, 0), weight * seen
            self.counts += (weight > 0).sum((1, 2))
            shift = window.wavelength_shift
            inputs = kernel_inputs(
                job, original, grid, None if shift is None else frames(window, shift, 0)
            )
            self.channels.append(_Channel(job.model(window), inputs, data, weight))

    def gram(self, x: Tensor, index: Tensor) -> Tensor:
        """[[rᵀr, rᵀJ], [Jᵀr, JᵀJ]] as (p + 1, p + 1, m), for the pixels `index` at x (p, m)."""
        self.evaluations += len(index)
        total = x.new_zeros(len(index), len(x) + 1, len(x) + 1)
        for channel in self.channels:
            inputs = [values[index] for values in channel.inputs]
            for run, block in channel.model.chunks(x, inputs, jacobian=True):
                block = channel.model.observe(block)
                block[:, 0] -= channel.data[index[run]]
                block = (block * channel.weights(index[run])[:, None]).flatten(2)
                total[run] += block @ block.mT
        return total.permute(1, 2, 0).contiguous()

    def merit(self, x: Tensor) -> Tensor:
        """(n,) sum of squared weighted residuals of every pixel at x (p, n)."""
        total = torch.zeros_like(x[0])
        for channel in self.channels:
            weight = channel.weight.expand_as(channel.data)
            for run, block in channel.model.chunks(x, channel.inputs):
                residual = (channel.model.observe(block) - channel.data[run]) * weight[run]
                total[run] += residual.square().sum((1, 2))
        return total.nan_to_num(torch.inf, torch.inf)
