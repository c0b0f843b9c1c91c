"""The coupled inversion as a least-squares problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchinv.inversion.compression import spectral_basis
from torchinv.inversion.constraints import bounds, encode_model
from torchinv.inversion.errors import ignorance
from torchinv.inversion.job import Job
from torchinv.inversion.layout import Layout
from torchinv.inversion.linearized import Linearized, linearize
from torchinv.inversion.modes import Modes
from torchinv.inversion.penalties import Penalty, Pull, Roughness, UserPenalty
from torchinv.inversion.preconditioner import Bands
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.optim import Linearization, Point, Problem, small_matrices
from torchinv.optim.conjugate_gradient import Map, dot

#: About this many pixels stand for the field when a basis or a weight is chosen.
_SAMPLE = 300
#: The most that one scaled unknown changes in one step.
MAX_MOVE = 2.0


@dataclass(frozen=True)
class Misfit(Point):
    """A point with each window's weighted `residuals` and their sums of `squares`."""

    residuals: list[Tensor] = field(default_factory=list)
    squares: list[float] = field(default_factory=list)


class CoupledProblem(Problem):
    """merit(x) = sum over windows of |weight (D S(x) - data)|² + penalties(x).

    The unknowns are (p, nt, ny, nx), on the rows of the solved grid that `strip` owns.

    Attributes:
        weights: (len(roughness), p) in float64; the caller sets them.
        sample: flat indices of the owned pixels that stand for the job's grid.
    """

    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        job: Job,
        layout: Layout,
        strip: Strip,
        penalties: Sequence[Callable[[Tensor], Tensor]] = (),
    ) -> None:
        self.job, self.layout, self.strip = job, layout, strip
        self.lower, self.upper = bounds(job, strip.grid)
        self.roughness = [Roughness.in_space(job, strip)]
        if job.frames > 1:
            self.roughness.append(Roughness.in_time(job, strip))
        self.penalties: list[Penalty] = [UserPenalty(job, function) for function in penalties]
        if (settings := job.settings.regularization).prior is not None:
            target = encode_model(job, settings.prior, strip.grid, "regularization.prior")
            self.penalties.append(Pull(job, target, settings.prior_weight * job.binning**2))
        self.weights = job.like.new_zeros(len(self.roughness), len(self.lower), dtype=torch.float64)
        self.use([WindowTerm(job, window, layout, strip) for window in job.observation.windows])
        self.core = self._core()
        self._odds = _SAMPLE / (job.frames * job.grid.size)
        self.lottery = self._lottery()
        self.sample = (self.core & (self.lottery < 1)).flatten().nonzero()[:, 0]
        self._sampled = strip.sum(job.tensor(len(self.sample)))

    def use(self, terms: list[WindowTerm]) -> None:
        """Take these data terms, and work out what follows from their optics."""
        self.terms = terms
        self.bands = Bands(terms, self.roughness, self.strip, self.job.like)
        self.modes = Modes(self.job, terms, self.roughness)

    @property
    def count(self) -> int:
        """The number of data points."""
        return sum(term.count for term in self.terms)

    def evaluate(self, x: Tensor) -> Misfit:
        residuals = [term.residual(term.predict(x)) for term in self.terms]
        squares = self.strip.sum(torch.stack([_sum_of_squares(r) for r in residuals]))
        return self.reweigh(Misfit(x, 0.0, residuals, squares.tolist()))

    def reweigh(self, point: Misfit) -> Misfit:
        """`point` with its merit under the present weights."""
        pairs = zip(self.roughness, self.weights, strict=True)
        parts = [roughness.squares(point.x, weight) @ weight for roughness, weight in pairs]
        parts += [p.residual(point.x).detach().double().square().sum() for p in self.penalties]
        return replace(
            point, merit=sum(point.squares) + float(self.strip.sum(torch.stack(parts).sum()))
        )

    def linearize(self, point: Point) -> "CoupledLinearization":
        assert isinstance(point, Misfit)
        misfit = self._local_misfit(point)
        typical = sum(point.squares) / (self.job.frames * self.layout.fitted.size) + 1e-30
        # Pixels that fit badly often have unusual spectra, so they get half the basis's attention.
        worst = (misfit / typical).square()
        worst *= self.job.frames * self.job.grid.size / self.strip.sum(worst.sum()).clamp(min=1e-30)
        chance = worst + self.core
        votes = torch.where(self.lottery < chance, chance * self._odds, 0).flatten()
        pairs = zip(self.terms, point.residuals, strict=True)
        windows = [self._linearize_window(t, point.x, residual, votes) for t, residual in pairs]
        return CoupledLinearization(self, point.x, windows, misfit + 0.1 * typical)

    def misfit_map(self, x: Tensor) -> Tensor:
        """(nt, ny, nx) the squared residuals at x, each shared among the pixels that caused it."""
        return self._local_misfit(self.evaluate(x))

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return self.strip.sum(dot(a, b))

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the last axis, which holds the pixels of `sample`, on all processes."""
        return self.strip.sum(values.sum(-1)) / self._sampled

    def advance(self, x: Tensor, step: Tensor) -> Tensor:
        # A few wild pixels should not make the whole field take a shorter step.
        return super().advance(x, step * (MAX_MOVE / step.abs().amax(0)).clamp(max=1))

    def _linearize_window(
        self, term: WindowTerm, x: Tensor, residual: Tensor, votes: Tensor
    ) -> Linearized:
        if loss := self.job.settings.solver.compression:
            prior = self.weights.sum(0) + 1
            basis = spectral_basis(term, x.flatten(1), votes, prior, loss)
            return linearize(term, x, residual, basis)
        window = linearize(term, x, residual, [row.sqrt().diag() for row in term.spectrum])
        spectrum = term.spectrum.reshape(-1, 1, 1, 1).clamp(min=1e-30)
        return replace(window, weight=term.exact_weights() / spectrum)

    def _core(self) -> Tensor:
        """(nt, ny, nx) which owned pixels belong to the job's grid."""
        inside = np.zeros((self.job.frames, *self.strip.whole.shape), bool)
        inside[:, *self.layout.core] = True
        return self.job.tensor(inside[:, self.strip.rows]) > 0

    def _lottery(self) -> Tensor:
        """(nt, ny, nx) evenly spread numbers, `_SAMPLE` of which lie below 1 in the job's grid.

        They depend on the position alone, not on how the rows are shared out.
        """
        t, y, x = np.ogrid[: self.job.frames, self.strip.rows, : self.strip.whole.shape[1]]
        uniform = (0.6180339887 * t + 0.5698402910 * y + 0.7548776662 * x) % 1
        return self.job.tensor(uniform / self._odds)

    def _local_misfit(self, point: Misfit) -> Tensor:
        """(nt, ny, nx) the squared residuals, each shared among the pixels that caused it."""
        pairs = zip(self.terms, point.residuals, strict=True)
        maps = [t.view.adjoint(r.square().sum((0, 1))[None])[0] for t, r in pairs]
        return torch.stack(maps).sum(0).clamp(min=0)


class CoupledLinearization(Linearization):
    """sum over windows of Jᵀ Dᵀ W D J, plus the penalties' Lᵀ L. It is applied, never formed.

    Attributes:
        information: (g, p, p, n) each pixel's JᵀJ, for the g weight maps of all windows.
        diagonal: (p,) typical curvature of the penalties other than roughness.
        metric: (nt, ny, nx) the local misfit. Gauss-Newton neglects a term that grows with the
            residual, so a pixel that fits badly is damped more, and does not hold back the rest.
    """

    metric: Tensor

    def __init__(
        self, problem: CoupledProblem, x: Tensor, windows: list[Linearized], metric: Tensor
    ) -> None:
        self.problem, self.x, self.windows, self.metric = problem, x, windows, metric
        self.information = torch.cat([window.information for window in windows])
        self.fixed_penalties = [penalty.linearize(x) for penalty in problem.penalties]
        self.diagonal = sum((d for _, d in self.fixed_penalties), x.new_zeros(len(x)))
        self.reweigh()

    def reweigh(self) -> None:
        """Take up the problem's present weights."""
        pairs = zip(self.problem.roughness, self.problem.weights, strict=True)
        self.roughness = [roughness.linearize(self.x, weight) for roughness, weight in pairs]
        self.penalties = [*self.roughness, *(model for model, _ in self.fixed_penalties)]
        gradients = [window.gradient for window in self.windows]
        self.gradient = torch.stack(gradients + [part.gradient for part in self.penalties]).sum(0)

    def curvature(self) -> Tensor:
        """(p,) the field's mean diagonal of JᵀWJ, as if nothing were blurred."""
        problem = self.problem
        diagonals = small_matrices.diagonal(self.information[..., problem.sample].movedim(0, 2))
        weighted = (diagonals * problem.modes.density[:, problem.sample]).sum(1)
        return problem.mean(weighted) / problem.job.binning**2

    def normal(self, v: Tensor) -> Tensor:
        total = self.penalties[0].normal(v)
        for penalty in self.penalties[1:]:
            total += penalty.normal(v)
        for window in self.windows:
            window.add_normal(v, total)
        return total

    def preconditioner(self, damping: float, free: Tensor) -> Map:
        diagonal = (
            self.diagonal[:, None]
            + damping * self.metric.flatten()
            + ignorance(self.problem.job)[:, None]
        )
        problem = self.problem
        return problem.bands.inverse(self.information, problem.weights, diagonal, free.flatten(1))


def _sum_of_squares(planes: Tensor) -> Tensor:
    """Rows are summed in the working precision, and their sums in float64."""
    return torch.linalg.vector_norm(planes, dim=-1).double().square().sum()
