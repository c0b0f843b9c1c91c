"""Independent fits of every pixel, with new starts for those that fit badly."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import Atmosphere, Callback, PixelStatus, Progress, Window
from torchinv.inversion.errors.covariance import physical_errors
from torchinv.inversion.errors.depth import rescale_smoothing_error, sensitivities
from torchinv.inversion.methods.outcome import Outcome, Spectra
from torchinv.inversion.methods.start import starting_point
from torchinv.inversion.problem.pixels import Pixels
from torchinv.inversion.setup.constraints import bounds
from torchinv.inversion.setup.domain import Domain
from torchinv.inversion.setup.job import Job
from torchinv.inversion.setup.regrid import lies_on, on_pixels, retime
from torchinv.models.coordinates import Maps
from torchinv.operators.rebin import BlockMean, whole_blocks
from torchinv.optim import BatchedLevenbergMarquardt, BatchSolution, small_matrices

#: Pixels that are solved together.
BATCH = {"cpu": 16384, "cuda": 1 << 20}
#: About so many pixels, spread over the map, test whether its typical misfit can be lowered.
_SCOUTS = 32


def batch_size(like: Tensor) -> int:
    """`BATCH` for the device of `like`."""
    return BATCH["cpu" if like.is_cpu else "cuda"]


def invert_pixelwise(job: Job, init: Any = None, callbacks: Sequence[Callback] = ()) -> Outcome:
    """Fit each pixel of the job's domain on its own."""
    return _PixelFit(job, init, callbacks).run()


class _PixelFit:
    """The best solution so far of all n pixels, and the rounds that improve on it."""

    def __init__(self, job: Job, init: Any, callbacks: Sequence[Callback]) -> None:
        self.job, self.callbacks, self.began, self.step = job, callbacks, time.perf_counter(), 0
        self.shape = job.domain.shape
        self.pixels = Pixels(job.windows, job.forward, job.weighting, job.domain)
        self.observed = self.pixels.counts > 0
        index = self.observed.nonzero()[:, 0]
        self.scouts = index[:: 1 + len(index) // _SCOUTS]
        size, settings = len(self.observed), job.settings
        work = size * min(15, settings.solver.max_steps + 1)
        kernels = [k for channel in self.pixels.channels for k in channel.model.kernel.compiled]
        self.compiled = warm_up(kernels, work, settings.compile)
        if self.compiled:
            self.pixels.products.compile(job.work.like)
        self.lower, self.upper = (
            b.expand(-1, *self.shape).flatten(1) for b in bounds(job.physics, job.domain, job.work)
        )
        x = starting_point(job, init, job.domain.grid, self.pixels).flatten(1)
        gram = x.new_full((len(x) + 1, len(x) + 1, size), torch.nan)
        self.best = BatchSolution(x, gram, torch.zeros_like(self.observed))
        self.solver = BatchedLevenbergMarquardt(
            settings.solver.max_steps,
            settings.solver.tolerance,
            linear_solver=self.pixels.products.solve_ridged,
        )

    @property
    def chi2(self) -> Tensor:
        return self.best.merit / self.pixels.counts

    def run(self) -> Outcome:
        index = self.observed.nonzero()[:, 0]
        self._fit("first fit", self.best.x[:, index], index)
        generator = torch.Generator("cpu").manual_seed(self.job.settings.seed)
        confirmations = torch.zeros_like(self.pixels.counts)
        solver = self.job.settings.solver
        is_restarted = solver.max_steps and "restarts" not in solver.without
        for attempt in range(solver.restarts if is_restarted else 0):
            index = (self._suspect() & (confirmations < 2)).nonzero()[:, 0]
            if not len(index):
                break
            x = self.best.x[:, index]
            # Drawn on the CPU, so that every device sees the same numbers.
            noise = torch.randn(x.shape, generator=generator, device="cpu", dtype=torch.float32)
            guess = self.job.physics.restart(x, noise.to(x))
            if attempt % 2:
                neighbour = _best_neighbours(self.chi2.view(self.shape), index)
                usable = self.chi2[neighbour] < self.chi2[index]
                guess = torch.where(usable, self.best.x[:, neighbour], guess)
            before = self.best.merit[index]
            # Reaching the same minimum again says that the data are at fault, not the start.
            reached = self._fit(f"restart {attempt + 1}", guess, index)
            confirmations[index] += (reached - before).abs() < 0.01 * before
        self._leave_outliers()
        return self._outcome()

    def _leave_outliers(self) -> None:
        """Last, since a false minimum may miss one sample too. Large spikes hide small ones."""
        for _ in range(3):
            if not len(index := self.pixels.set_aside(self.best.x, self.best.converged)):
                break
            self.best.gram[..., index] = torch.nan  # The old merits count other samples.
            self._fit("without bad samples", self.best.x[:, index], index)

    def _fit(self, stage: str, x: Tensor, index: Tensor) -> Tensor:
        """Fit the pixels `index` from `x`, keep what is better, and return the merits reached."""
        merits, batch = [x.new_zeros(0)], batch_size(x)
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
        """Pixels that fit worse than noise explains, or than the typical misfit of this map.

        Most pixels may lie in one false minimum, so the typical misfit is taken from `scouts`,
        which get new starts whenever they fit worse than noise.
        """
        chi2, margin = self.chi2, 1 + 2 * (2 / self.pixels.counts).sqrt()
        typical = chi2[self.observed].median()
        if (least := chi2[self.scouts].median()) < typical / margin[self.scouts].median():
            typical = least
        limit = torch.full_like(chi2, float(typical.nan_to_num(1.0, 1.0)))
        limit[self.scouts] = limit[self.scouts].clamp(max=1)
        return self.observed & ~(chi2 <= limit * margin)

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

    def _model(self) -> Atmosphere:
        return self.job.forward.atmosphere(self._solution().view(-1, *self.shape), self.job.domain)

    def _status(self) -> Tensor:
        x, free = self.best.x, self.lower < self.upper
        status = torch.where(self.best.converged, PixelStatus.CONVERGED, PixelStatus.STEP_LIMIT)
        status[(((x <= self.lower) | (x >= self.upper)) & free).any(0)] = PixelStatus.AT_BOUND
        status[~self.best.merit.isfinite()] = PixelStatus.FAILED
        status[~self.observed] = PixelStatus.NO_DATA
        return status.to(torch.uint8)

    def _errors(self) -> Maps:
        """From the covariance (JᵀJ)⁻¹, widened where the pixel fits worse than its noise."""
        x, free, parts = self._solution(), self.lower < self.upper, []
        physics = self.job.physics
        for start in range(0, x.shape[1], batch_size(x)):
            run = slice(start, start + batch_size(x))
            misfit = (self.best.gram[0, 0, run] / self.pixels.counts[run]).clamp(min=1)
            curvature = self.best.gram[1:, 1:, run] / misfit
            small_matrices.diagonal(curvature).add_(physics.coordinates.ignorance(x)[:, None])
            covariance = small_matrices.invert_free_(curvature, free[:, run])
            if (smoothness := self.pixels.smoothness) is not None:
                covariance = misfit * rescale_smoothing_error(
                    smoothness, x[:, run], covariance / misfit
                )
            parts.append(physical_errors(physics, x[:, run], covariance))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _sensitivities(self) -> Maps:
        information, x = self.best.gram[1:, 1:], self._solution()
        if (smoothness := self.pixels.smoothness) is not None:
            information = information - smoothness.curvature(x)
        return sensitivities(self.job.physics.coordinates, information)

    def _outcome(self) -> Outcome:
        job, x, forward = self.job, self._solution(), self.job.forward
        errors = {} if job.settings.uncertainty.method == "none" else self._errors()
        model = self._model()
        if errors and model.log_tau is not None:
            seen = forward.described(self._sensitivities(), job.domain)
            model = replace(model, maps=model.maps | seen.maps)
        groups = {
            "model": model,
            "uncertainty": forward.described(errors, job.domain),
            "pixel": forward.described({"status": self._status()[:, None]}, job.domain),
        }
        spectra = []
        for k, (window, channel) in enumerate(zip(job.windows, self.pixels.channels, strict=True)):
            stokes = channel.model.spectra(x, channel.inputs).unflatten(0, self.shape)
            fit, bad = _as_observed(job.domain, window, stokes), np.zeros((), bool)
            if (mask := self.pixels.outliers.get(k)) is not None:
                bad = _as_observed(job.domain, window, mask.to(stokes).view(stokes.shape)) > 0.5
            spectra.append(Spectra(window, (0, 0), fit, bad))
        statistics = {"jacobian_evaluations": self.pixels.evaluations, "compiled": self.compiled}
        return Outcome(groups, spectra, {"statistics": statistics})


def _best_neighbours(chi2: Tensor, index: Tensor) -> Tensor:
    """For each flat `index` into `chi2` (nt, ny, nx), the best pixel of the 3 x 3 around it."""
    quality = -chi2.nan_to_num(torch.inf, torch.inf)
    _, where = torch.nn.functional.max_pool2d(quality, 3, 1, 1, return_indices=True)
    size = chi2[0].numel()
    return where.flatten()[index] + index // size * size


def _as_observed(domain: Domain, window: Window, spectra: Tensor) -> np.ndarray:
    """Spectra (nt, ny, nx, ns, nw) of the model, at the window's own pixels and times."""
    grid = domain.grid
    if window.placement.is_regular and whole_blocks(grid, window.grid):
        if not lies_on(window, grid):
            spectra = BlockMean(grid, window.grid)(spectra.permute(3, 4, 0, 1, 2))
            spectra = spectra.permute(2, 3, 4, 0, 1).contiguous()
        stokes = spectra.cpu().numpy()
        if (
            window.time is not None
            and domain.time is not None
            and not np.array_equal(window.frame_times, domain.time)
        ):
            stokes = retime(stokes, domain.time, window.time)
    else:
        stokes = on_pixels(spectra.cpu().numpy(), grid, domain.time, window)
    return stokes[0] if window.time is None else stokes
