"""Independent fits of every pixel, with new starts for those that fit badly."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Callback, PixelStatus, Progress, Result, Window
from torchinv.inversion import outcome
from torchinv.inversion.constraints import bounds
from torchinv.inversion.errors import covariance_, physical_errors
from torchinv.inversion.job import Job
from torchinv.inversion.pixels import Pixels
from torchinv.inversion.regrid import covered, interpolate, retime, same_pixels
from torchinv.inversion.restarts import best_neighbours, random_guesses
from torchinv.inversion.start import starting_point
from torchinv.operators.rebin import BlockMean, whole_blocks
from torchinv.optim import BatchedLevenbergMarquardt, BatchSolution
from torchinv.physics.kernel import warm_up

#: Pixels that are solved together.
BATCH = {"cpu": 16384, "cuda": 1 << 20}


def invert_pixelwise(job: Job, init: Any = None, callbacks: Sequence[Callback] = ()) -> Result:
    """Fit each pixel of `job.grid` on its own."""
    return _PixelFit(job, init, callbacks).run()


class _PixelFit:
    """The best solution so far of all n pixels, and the rounds that improve on it."""

    def __init__(self, job: Job, init: Any, callbacks: Sequence[Callback]) -> None:
        self.job, self.callbacks, self.began, self.step = job, callbacks, time.perf_counter(), 0
        self.shape = (job.frames, *job.grid.shape)
        self.pixels = Pixels(job, job.grid)
        self.observed = self.pixels.counts > 0
        size, settings = len(self.observed), job.settings
        work = size * min(15, settings.solver.max_steps + 1)
        kernels = [channel.model.kernel for channel in self.pixels.channels]
        self.compiled = warm_up(kernels, work, settings.compile)
        self.lower, self.upper = (
            b.expand(-1, *self.shape).flatten(1) for b in bounds(job, job.grid)
        )
        x = starting_point(job, init, job.grid, self.pixels).flatten(1)
        gram = x.new_full((len(x) + 1, len(x) + 1, size), torch.nan)
        self.best = BatchSolution(x, gram, torch.zeros_like(self.observed))
        self.solver = BatchedLevenbergMarquardt(
            settings.solver.max_steps, settings.solver.tolerance
        )

    @property
    def chi2(self) -> Tensor:
        return self.best.merit / self.pixels.counts

    def run(self) -> Result:
        index = self.observed.nonzero()[:, 0]
        self._fit("first fit", self.best.x[:, index], index)
        generator = torch.Generator("cpu").manual_seed(self.job.settings.seed)
        confirmations = torch.zeros_like(self.pixels.counts)
        solver = self.job.settings.solver
        for attempt in range(solver.restarts if solver.max_steps else 0):
            index = (self._suspect() & (confirmations < 2)).nonzero()[:, 0]
            if not len(index):
                break
            guess = random_guesses(self.job, self.best.x[:, index], generator)
            if attempt % 2:
                neighbour = best_neighbours(self.chi2.view(self.shape), index)
                usable = self.chi2[neighbour] < self.chi2[index]
                guess = torch.where(usable, self.best.x[:, neighbour], guess)
            before = self.best.merit[index]
            # Reaching the same minimum again says that the data are at fault, not the start.
            reached = self._fit(f"restart {attempt + 1}", guess, index)
            confirmations[index] += (reached - before).abs() < 0.01 * before
        return self._result()

    def _fit(self, stage: str, x: Tensor, index: Tensor) -> Tensor:
        """Fit the pixels `index` from `x`, keep what is better, and return the merits reached."""
        merits, batch = [x.new_zeros(0)], BATCH[x.device.type]
        for start in range(0, len(index), batch):
            some = index[start : start + batch]
            limits = self.lower[:, some], self.upper[:, some]
            found = self.solver.solve(self.pixels.gram, x[:, start : start + batch], some, *limits)
            better = found.merit < self.best.merit[some]
            for kept, new in zip(self.best, found, strict=True):
                kept[..., some] = torch.where(better, new, kept[..., some])
            merits.append(found.merit)
            self._report(stage, min(1.0, (start + batch) / len(index)))
        return torch.cat(merits)

    def _suspect(self) -> Tensor:
        """Pixels that fit worse than noise, or the typical misfit of this map, explains."""
        chi2 = self.chi2
        typical = chi2[self.observed].median().nan_to_num(posinf=1.0)
        limit = typical * (1 + 2 * (2 / self.pixels.counts).sqrt())
        return self.observed & ~(chi2 <= limit)

    def _report(self, stage: str, fraction: float) -> None:
        self.step += 1
        if not self.callbacks:
            return
        fitted = self.best.merit.isfinite()
        chi2 = float(self.best.merit[fitted].double().sum() / self.pixels.counts[fitted].sum())
        scalars = {"seconds/total": time.perf_counter() - self.began}
        progress = Progress(stage, self.step, chi2, scalars, fraction, self._model)
        for callback in self.callbacks:
            callback(progress)

    def _solution(self) -> Tensor:
        return self.best.x.masked_fill(~self.best.merit.isfinite(), torch.nan)

    def _model(self) -> Any:
        return outcome.atmosphere(self.job, self._solution().view(-1, *self.shape), self.job.grid)

    def _status(self) -> Tensor:
        x, free = self.best.x, self.lower < self.upper
        status = torch.where(self.best.converged, PixelStatus.CONVERGED, PixelStatus.STEP_LIMIT)
        status[(((x <= self.lower) | (x >= self.upper)) & free).any(0)] = PixelStatus.AT_BOUND
        status[~self.best.merit.isfinite()] = PixelStatus.FAILED
        status[~self.observed] = PixelStatus.NO_DATA
        return status.to(torch.uint8)

    def _errors(self) -> Tensor:
        """From the covariance (JᵀJ)⁻¹, widened where the pixel fits worse than its noise."""
        x, free, parts = self._solution(), self.lower < self.upper, []
        for start in range(0, x.shape[1], BATCH[x.device.type]):
            run = slice(start, start + BATCH[x.device.type])
            misfit = (self.best.gram[0, 0, run] / self.pixels.counts[run]).clamp(min=1)
            covariance = covariance_(self.job, self.best.gram[1:, 1:, run] / misfit, free[:, run])
            parts.append(physical_errors(self.job, x[:, run], covariance))
        return torch.cat(parts, 1).masked_fill(x.isnan(), torch.nan).view(-1, *self.shape)

    def _result(self) -> Result:
        job, x, status = self.job, self._solution(), self._status()
        synthetic = {}
        for window, channel in zip(job.observation.windows, self.pixels.channels, strict=True):
            spectra = channel.model.spectra(x, channel.inputs).unflatten(0, self.shape)
            synthetic[window.name] = _as_observed(job, window, spectra)
        counts = [int((status == kind).sum()) for kind in PixelStatus]
        with_errors = job.settings.uncertainty.method != "none"
        return outcome.result(
            job,
            synthetic,
            model=self._model(),
            uncertainty=outcome.named_maps(job, self._errors()) if with_errors else {},
            pixel_status=outcome.as_maps(job, status.view(self.shape)),
            status=outcome.pixel_summary(counts),
            statistics={
                "jacobian_evaluations": self.pixels.evaluations,
                "compiled": self.compiled,
                "seconds": time.perf_counter() - self.began,
            },
        )


def _as_observed(job: Job, window: Window, spectra: Tensor) -> np.ndarray:
    """Spectra (nt, ny, nx, ns, nw) of the model, at the window's own pixels and times."""
    if not same_pixels(job.grid, window.grid) and whole_blocks(job.grid, window.grid):
        planes = BlockMean(job.grid, window.grid)(spectra.permute(3, 4, 0, 1, 2))
        stokes = planes.permute(2, 3, 4, 0, 1).contiguous().cpu().numpy()
    else:
        stokes = interpolate(spectra.cpu().numpy(), job.grid, window.grid)
        stokes[:, ~covered(job.grid, window.grid)] = math.nan
    if window.time is None or job.time is None:
        return stokes[0]
    simultaneous = np.array_equal(window.frame_times, job.time)
    return stokes if simultaneous else retime(stokes, job.time, window.time)
