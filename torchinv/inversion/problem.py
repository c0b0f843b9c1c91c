"""The coupled inversion as a least-squares problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchinv.inversion.compression import spectral_basis, whole_basis
from torchinv.inversion.constraints import bounds, encode_model
from torchinv.inversion.job import Job
from torchinv.inversion.layout import Layout
from torchinv.inversion.linearized import Linearized, Remainder, linearize
from torchinv.inversion.modes import Modes
from torchinv.inversion.penalties import Penalty, Pull, Roughness, UserPenalty
from torchinv.inversion.preconditioner import Bands
from torchinv.inversion.quadratic import CoupledLinearization
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.optim import Point, Problem
from torchinv.optim.conjugate_gradient import dot
from torchinv.physics.memory import large_empty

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

    def linearize(self, point: Point) -> CoupledLinearization:
        assert isinstance(point, Misfit)
        misfit = self._local_misfit(point)
        typical = sum(point.squares) / (self.job.frames * self.layout.fitted.size) + 1e-30
        # Pixels that fit badly often have unusual spectra, so they get half the basis's attention.
        worst = (misfit / typical).square()
        worst *= self.job.frames * self.job.grid.size / self.strip.sum(worst.sum()).clamp(min=1e-30)
        chance = worst + self.core
        votes = torch.where(self.lottery < chance, chance * self._odds, 0).flatten()
        x, floor = point.x, 0.1 * typical
        remainder = large_empty(x, len(x), *x.flatten(1).shape).zero_()
        # Odd pixels come in small patches, which the windows see as they do the second band.
        seen = self.bands.coverage[:, 1].split([len(term.maps) for term in self.terms])
        windows = [
            self._linearize_window(term, x, residual, votes, Remainder(remainder, weight))
            for term, residual, weight in zip(self.terms, point.residuals, seen, strict=True)
        ]
        return CoupledLinearization(self, x, windows, remainder, misfit + floor)

    def misfit_map(self, x: Tensor) -> Tensor:
        """(nt, ny, nx) the squared residuals at x, each shared among the pixels that caused it."""
        return self._local_misfit(self.evaluate(x))

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return self.strip.sum(dot(a, b))

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the last axis, which holds the pixels of `sample`, on all processes."""
        return self.strip.sum(values.sum(-1)) / self._sampled

    def advance(self, x: Tensor, step: Tensor) -> Tensor:
        return super().advance(x, self.limited(step))

    def limited(self, step: Tensor) -> Tensor:
        """`step`, shortened in its wild pixels, so that those do not hold back the whole field."""
        return step * (MAX_MOVE / step.abs().amax(0)).clamp(max=1)

    def _linearize_window(
        self, term: WindowTerm, x: Tensor, residual: Tensor, votes: Tensor, remainder: Remainder
    ) -> Linearized:
        if loss := self.job.settings.solver.compression:
            basis = spectral_basis(term, x.flatten(1), votes, self.weights.sum(0) + 1, loss)
            return linearize(term, x, residual, basis, remainder)
        window = linearize(term, x, residual, whole_basis(term), remainder)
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
        maps = [t.view.adjoint(_squares_by_pixel(r)[None])[0] for t, r in pairs]
        return torch.stack(maps).sum(0).clamp(min=0)


def _squares_by_pixel(planes: Tensor) -> Tensor:
    """The sum over (ns, nw), without a temporary as large as the data."""
    total = torch.zeros_like(planes[0, 0])
    for part in planes.flatten(0, 1).split(8):
        total += part.square().sum(0)
    return total


def _sum_of_squares(planes: Tensor) -> Tensor:
    """Rows are summed in the working precision, and their sums in float64."""
    return torch.linalg.vector_norm(planes, dim=-1).double().square().sum()
