"""The Gauss-Newton model of the coupled problem."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchinv.inversion.errors import ignorance
from torchinv.inversion.halo import Extended
from torchinv.inversion.linearized import Linearized, product
from torchinv.optim import Linearization, small_matrices
from torchinv.optim.conjugate_gradient import Map
from torchinv.optim.problem import movable
from torchinv.physics.memory import large_empty, runs

if TYPE_CHECKING:
    from torchinv.inversion.problem import CoupledProblem


class CoupledLinearization(Linearization):
    """sum over windows of Jᵀ Dᵀ W D J, plus the penalties' Lᵀ L. It is applied, never formed.

    Attributes:
        information: (g, p, p, n) each pixel's JᵀJ, for the g weight maps of all windows.
        remainder: (p, p, n) what the compression leaves out, as if it coupled no pixels. Without
            it, a pixel whose spectra are like no other's overshoots in every step.
        diagonal: (p,) typical curvature of the penalties other than roughness.
        metric: (nt, ny, nx) the local misfit. Gauss-Newton neglects a term that grows with the
            residual, so a pixel that fits badly is damped more, and does not hold back the rest.
    """

    metric: Tensor

    def __init__(
        self,
        problem: "CoupledProblem",
        x: Tensor,
        windows: list[Linearized],
        remainder: Tensor,
        metric: Tensor,
    ) -> None:
        self.problem, self.x, self.windows = problem, x, windows
        self.remainder, self.metric = remainder, metric
        sizes = [len(window.groups) for window in windows]
        self.information = large_empty(x, sum(sizes), *remainder.shape)
        for window, part in zip(windows, self.information.split(sizes), strict=True):
            window.fill_information(part)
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
        """All rows that processes share travel in one exchange there, and one back."""
        strip, windows = self.problem.strip, self.windows
        planes = [Extended(window.term.view.halo, window.planes(v)) for window in windows]
        wide = [Extended(roughness.halo, v) for roughness in self.problem.roughness]
        with strip.borrowing(*planes, *wide):
            total = product(self.remainder, v.flatten(1)).view_as(v)
            for penalty, _ in self.fixed_penalties:
                total += penalty.normal(v)
        for window, images in zip(windows, planes, strict=True):
            window.term.view.there_and_back(images, window.weight)
        with strip.repaying(*planes):
            for roughness, image in zip(self.roughness, wide, strict=True):
                total += roughness.normal_of_extended(image[:])
        for window, images in zip(windows, planes, strict=True):
            window.add_adjoint(images.own, total)
        return total

    def preconditioner(self, damping: float, free: Tensor) -> Map:
        problem = self.problem
        diagonal = (self.diagonal + ignorance(problem.job))[:, None]
        diagonal = diagonal + damping * self.metric.flatten()
        return problem.bands.inverse(
            self.information, self.remainder, problem.weights, diagonal, free.flatten(1)
        )

    def bend(self, step: Tensor) -> Tensor:
        """Brings each pixel's spectra back to what the linear model predicts for `step`.

        The blur hides a step's fine structure, but not its square. And where a bound stops one
        unknown, the others must make up for it.
        """
        problem, reached = self.problem, self.problem.advance(self.x, step)
        free = movable(self.x, self.gradient, problem.lower, problem.upper)
        free = (free & (reached > problem.lower) & (reached < problem.upper)).flatten(1)
        seen, step = problem.bands.coverage[:, 0], problem.limited(step)
        excess = torch.cat([window.excess(reached, step) for window in self.windows])
        bend = -(excess * seen[:, None]).sum(0) * free
        ridge = problem.weights.sum(0).to(step) + self.diagonal + ignorance(problem.job)
        for run in runs(bend, len(bend) ** 2 // 4):
            matrix = (self.information[..., run] * seen[:, None, None, run]).sum(0)
            small_matrices.diagonal(matrix).add_(ridge[:, None])
            small_matrices.restrict_(matrix, free[:, run])
            bend[:, run] = small_matrices.solve(matrix, bend[:, run])
        return bend.nan_to_num_(0, 0, 0).view_as(step)
