"""The spatially coupled inversion, from the first guess to the result."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Atmosphere, Callback, InputError, PixelStatus, Progress, Result, Window
from torchinv.inversion import outcome
from torchinv.inversion.job import Job
from torchinv.inversion.layout import lay_out
from torchinv.inversion.problem import CoupledProblem, Misfit
from torchinv.inversion.quadratic import CoupledLinearization
from torchinv.inversion.schedule import Schedule
from torchinv.inversion.start import starting_point
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.inversion.uncertainty import coupled_errors
from torchinv.optim import ConjugateGradient, LevenbergMarquardt, State, Status
from torchinv.physics.kernel import warm_up

#: About how many Jacobians of each pixel a run takes.
_TYPICAL_STEPS = 15
#: Steps after which the choice of weights need not have settled.
_PATIENCE = 8
_FIRST_DAMPING, _LEAST_DAMPING = 0.05, 0.01
#: CG stops once it gains less than this share of its own gain, or of a gain that ends the fit.
_CG_TOLERANCE = 0.05


@dataclass(frozen=True)
class Cursor:
    """Where a run stands between two steps; with the job, it is all that is needed to go on.

    Attributes:
        x: (p, nt, ny, nx) unknowns on the owned rows of the solved grid.
        weights: (len(roughness), p).
        damping: None before the first step.
        stage_steps: taken in this stage.
        steps, cg_iterations: in all stages.
        binned, binned_steps: whether it is on the coarse grid, and the steps that it took there
            if it has left; see `two_grids`.
    """

    x: Tensor
    weights: Tensor
    damping: float | None = None
    stage: int = 0
    stage_steps: int = 0
    steps: int = 0
    cg_iterations: int = 0
    status: Status = Status.RUNNING
    binned: bool = False
    binned_steps: int = 0


class CoupledFit:
    """Runs the stages of a `CoupledProblem`: `start`, `step` until it stops, then `result`."""

    def __init__(self, problem: CoupledProblem, callbacks: Sequence[Callback] = ()) -> None:
        self.problem, self.job, self.callbacks = problem, problem.job, callbacks
        self.schedule, settings = Schedule(self.job), self.job.settings
        self.began, self.seconds = time.perf_counter(), Counter[str]()
        if not problem.count:
            raise InputError("`stokes`: no observed point lies within the model grid. Check it.")
        work = (
            self.job.frames
            * problem.strip.whole.size
            * min(_TYPICAL_STEPS, settings.solver.max_steps + 1)
        )
        with self._timed("compile"):
            self.compiled = warm_up([t.model.kernel for t in problem.terms], work, settings.compile)
        self.point: Misfit | None = None
        self.model: CoupledLinearization | None = None

    @classmethod
    def of(
        cls,
        job: Job,
        callbacks: Sequence[Callback] = (),
        penalties: Sequence[Callable[[Tensor], Tensor]] = (),
    ) -> "CoupledFit":
        """The whole of `job` in one process."""
        layout = lay_out(job)
        return cls(CoupledProblem(job, layout, Strip(layout.solved), penalties), callbacks)

    def run(self, init: Any = None) -> Result:
        """Fit from `init`; see `starting_point`."""
        cursor = self.start(init)
        while cursor.status is Status.RUNNING:
            cursor = self.step(cursor)
        return self.result(cursor)

    def start(self, init: Any = None) -> Cursor:
        """The cursor before the first step."""
        problem = self.problem
        x = starting_point(self.job, init, problem.strip.grid, misfit=problem.misfit_map)
        x = problem.advance(x, torch.zeros_like(x))
        chi2 = sum(self._at(Cursor(x, problem.weights)).squares) / problem.count
        if not np.isfinite(chi2):
            raise InputError(
                "the starting model gives no finite spectra. Check `init` and model.fixed."
            )
        status = Status.RUNNING if self.job.settings.solver.max_steps else Status.STEP_LIMIT
        return Cursor(x, self.schedule.first_weights(0, chi2), status=status)

    def step(self, cursor: Cursor) -> Cursor:
        """Choose the weights, take one LM step, and pass to the next stage if this one is done."""
        problem, point = self.problem, self._at(cursor)
        self.model = None  # its memory is needed for the next one
        with self._timed("jacobian"):
            self.model = model = problem.linearize(point)
        with self._timed("weights"):
            problem.weights, settled = self.schedule.weights(cursor.stage, model, point)
            model.reweigh()
        damping = cursor.damping or _FIRST_DAMPING
        solver = self._solver(cursor.stage, point.merit)
        with self._timed("solve"):
            state = State(problem.reweigh(point), damping, cursor.stage_steps)
            state = solver.step(problem, state, model)
        assert isinstance(state.point, Misfit)
        self.point, status = state.point, state.status
        # Weights that keep wavering are frozen where they are.
        wavering = self.schedule.stages[cursor.stage].rule == "choose" and state.steps >= _PATIENCE
        if not (settled or wavering) and status is not Status.RUNNING:
            status = Status.RUNNING if state.steps < solver.max_steps else Status.STEP_LIMIT
        cursor = replace(
            cursor,
            x=self.point.x,
            weights=problem.weights,
            damping=state.damping,
            stage_steps=state.steps,
            steps=cursor.steps + 1,
            cg_iterations=cursor.cg_iterations + state.cg_iterations,
            status=status,
        )
        self._report(cursor, self.point, state.cg_iterations)
        if status is not Status.RUNNING and cursor.stage + 1 < len(self.schedule.stages):
            return replace(cursor, stage=cursor.stage + 1, stage_steps=0, status=Status.RUNNING)
        return cursor

    def result(self, cursor: Cursor) -> Result:
        """The maps, errors and fits at `cursor`, for a problem that one process holds."""
        job, problem, x = self.job, self.problem, cursor.x
        core, shape = (..., *problem.layout.core), (-1, job.frames, *job.grid.shape)
        errors = self.errors(cursor)
        self.model = self.point = None
        windows = zip(job.observation.windows, problem.terms, strict=True)
        solved = outcome.atmosphere(job, x, problem.layout.solved)
        return outcome.result(
            job,
            {window.name: _fitted_spectra(window, term, x) for window, term in windows},
            model=replace(solved.crop(*problem.layout.core), grid=job.grid),
            solved=solved if solved.grid.shape != job.grid.shape else None,
            uncertainty={} if errors is None else outcome.named_maps(job, errors.view(shape)),
            pixel_status=outcome.as_maps(job, self.pixel_status(cursor)[core]),
            status=cursor.status.value,
            regularization=self.named_weights(cursor),
            statistics=self.statistics(cursor),
        )

    def maps(self, x: Tensor) -> Atmosphere:
        """The unknowns of all processes, as physical maps on the job's grid."""
        whole = self.problem.strip.gather(x)
        return outcome.atmosphere(self.job, whole[..., *self.problem.layout.core], self.job.grid)

    def errors(self, cursor: Cursor) -> Tensor | None:
        """See `coupled_errors`. The last step's Jacobian serves, since that step was small."""
        if self.job.settings.uncertainty.method == "none":
            return None
        point = self._at(cursor)
        with self._timed("uncertainty"):
            model = self.model or self.problem.linearize(point)
            return coupled_errors(model, point)

    def pixel_status(self, cursor: Cursor) -> Tensor:
        """(nt, ny, nx) of `PixelStatus` on the owned rows."""
        problem, x = self.problem, cursor.x
        resting = ((x <= problem.lower) | (x >= problem.upper)) & (problem.lower < problem.upper)
        overall = (
            PixelStatus.STEP_LIMIT if cursor.status is Status.STEP_LIMIT else PixelStatus.CONVERGED
        )
        status = torch.where(resting.any(0), PixelStatus.AT_BOUND, overall)
        density = problem.modes.density.sum(0).view_as(status)
        typical = problem.strip.sum(density.sum()) / (self.job.frames * problem.strip.whole.size)
        return status.masked_fill(density <= 0.02 * typical, PixelStatus.NO_DATA).to(torch.uint8)

    def named_weights(self, cursor: Cursor) -> dict[str, float]:
        """The weights by unknown; those in time are prefixed with "time_"."""
        rows = zip(("", "time_"), cursor.weights.tolist(), strict=False)
        names = self.job.coordinates.names
        return {
            prefix + name: w for prefix, row in rows for name, w in zip(names, row, strict=True)
        }

    def statistics(self, cursor: Cursor) -> dict[str, float]:
        """Counts and times of the run."""
        pixels = self.job.frames * self.problem.strip.whole.size
        return {
            "steps": cursor.steps,
            "binned_steps": cursor.binned_steps,
            "cg_iterations": cursor.cg_iterations,
            "jacobian_evaluations": (cursor.steps - 0.75 * cursor.binned_steps) * pixels,
            "compiled": self.compiled,
            "seconds": time.perf_counter() - self.began,
            **{f"seconds_{part}": seconds for part, seconds in self.seconds.items()},
        }

    def _solver(self, stage: int, merit: float) -> LevenbergMarquardt:
        settings = self.job.settings.solver
        negligible = _CG_TOLERANCE * settings.tolerance * merit
        return LevenbergMarquardt(
            ConjugateGradient(settings.cg_iterations, _CG_TOLERANCE, negligible),
            max_steps=settings.max_steps,
            tolerance=self.schedule.stages[stage].tolerance,
            min_damping=_LEAST_DAMPING,
        )

    def _at(self, cursor: Cursor) -> Misfit:
        self.problem.weights = cursor.weights
        if self.point is None or self.point.x is not cursor.x:
            self.point = self.problem.evaluate(cursor.x)
        return self.point

    def _report(self, cursor: Cursor, point: Misfit, iterations: int) -> None:
        problem, count = self.problem, self.problem.count
        pairs = zip(problem.terms, point.squares, strict=True)
        scalars = {f"chi2/{term.name}": square / max(term.count, 1) for term, square in pairs}
        scalars["penalty"] = (point.merit - sum(point.squares)) / count
        scalars |= {"damping": cursor.damping or 0.0, "cg_iterations": iterations}
        scalars |= {f"regularization/{k}": v for k, v in self.named_weights(cursor).items()}
        scalars |= {f"seconds/{part}": seconds for part, seconds in self.seconds.items()}
        scalars["seconds/total"] = time.perf_counter() - self.began
        progress = Progress(
            self.schedule.stages[cursor.stage].name,
            cursor.steps,
            sum(point.squares) / count,
            scalars,
            model=lambda: self.maps(cursor.x),
        )
        for callback in self.callbacks:
            callback(progress)

    @contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - began  # type: ignore[assignment]


def _fitted_spectra(window: Window, term: WindowTerm, x: Tensor) -> np.ndarray:
    """A fresh synthesis in the observation's shape, NaN in the pixels that were left out."""
    spectra = term.predict(x).permute(2, 3, 4, 0, 1).cpu().numpy()
    spectra[:, ~term.kept] = np.nan
    stokes = np.full((len(spectra), *window.stokes.shape[-4:]), np.nan, spectra.dtype)
    stokes[:, *term.crop] = spectra
    return stokes.reshape(window.stokes.shape)
