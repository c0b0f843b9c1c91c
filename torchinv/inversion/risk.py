"""The expected error of the maps, and the regularisation weights that make it least.

For one unknown and one wave, let d be the curvature that the data give, and c that of the
penalties. The fit keeps the share g = d / (d + c) of the true wave, and lets noise through:

    risk = (1 - g)² P + s² g / (d + c).

The true power P follows from the power of the present maps, g² P + s² g / (d + c), and s² from
the residuals. Unlike the evidence or cross-validation, this does not assume that the Sun's
spectrum has the penalty's shape. Both of those chose weights about ten times too small, because
the Sun has far less power near the diffraction limit than a first-difference prior expects.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchinv.inversion.errors import ignorance
from torchinv.inversion.problem import Misfit
from torchinv.inversion.quadratic import CoupledLinearization
from torchinv.optim import small_matrices

#: Waves whose mean g² is below the first say nothing of the true power; above the second, they
#: tell it reliably.
_VISIBLE, _CLEAR = 0.05, 0.5
#: Beyond the visible waves, the true power is taken to fall with this power of the frequency.
_FALL = 4.0
#: The factors on a weight that are tried in one step.
_FACTORS = 5.0 ** torch.linspace(-1, 1, 17, device="cpu")


@dataclass(frozen=True)
class Risk:
    """The terms of the formula above, at one point of the fit.

    Attributes:
        curvature: (p, m, pixels) d, in the owned pixels of the problem's sample.
        signal: (p, m) g² P, the power of the maps less that of the noise in them.
        gain: (p, m) the mean of g².
        noise: s², the variance of the weighted residuals.
    """

    model: CoupledLinearization
    curvature: Tensor
    signal: Tensor
    gain: Tensor
    noise: float

    @classmethod
    def at(cls, model: CoupledLinearization, point: Misfit) -> "Risk":
        """`point` should be near the minimum for the problem's present weights."""
        problem, x = model.problem, point.x
        modes, penalty = problem.modes, penalty_curvature(model, problem.weights)
        free = (problem.lower < problem.upper).expand_as(x).flatten(1)
        runs = covariances(model, free, problem.sample)
        variance = torch.cat([small_matrices.diagonal(inverse) for _, inverse in runs], -1)
        kept = torch.where(variance > 0, 1 - penalty[..., None] * variance, 0).clamp(0, 1)
        fitted = (
            problem.mean(kept).sum(0) @ modes.share * problem.job.frames * problem.job.grid.size
        )
        noise = sum(point.squares) / max(problem.count - float(fitted), 0.1 * problem.count)
        strip = problem.strip
        core = (..., *problem.layout.core)
        # One map at a time, since each process needs it whole.
        seen = strip.agreed(modes.power(strip.gather(maps)[core] for maps in x))
        signal = (seen - noise * problem.mean(kept * variance)).clamp(min=0)
        curvature = torch.where(variance > 0, kept / variance, 0)
        return cls(model, curvature, signal, problem.mean(kept.square()), noise)

    def best_weights(self, relative: Tensor) -> Tensor:
        """(len(roughness), p), each within a factor of 5 of the present weight over `relative`."""
        problem = self.model.problem
        weights, factors = problem.weights / relative.clamp(min=1e-30), _FACTORS.to(relative)
        power = _continued(self.signal, self.gain, problem.modes.shape, problem.modes.frequency)
        for row in range(len(weights)):
            trials = weights.repeat(len(factors), 1, 1)
            trials[:, row] *= factors[:, None]
            errors = torch.stack([self._errors(trial, power) for trial in trials])
            risks = problem.mean(errors)
            # Of weights that are nearly as good, the one nearest to the present one wins.
            best = (risks * (1 + 0.02 * factors.log().square()[:, None].to(risks))).argmin(0)
            weights[row] *= torch.where(risks.amax(0) > 0, factors[best], 1)
        return weights

    def _errors(self, weights: Tensor, power: Tensor) -> Tensor:
        """(p, pixels) the mean square error of each unknown."""
        penalty = penalty_curvature(self.model, weights)[..., None]
        error = penalty.square() * power[..., None] + self.noise * self.curvature
        return self.model.problem.modes.share @ (error / (self.curvature + penalty).square())


def penalty_curvature(model: CoupledLinearization, weights: Tensor) -> Tensor:
    """(p, m) c for the given roughness weights. A user's prior is no part of it: it informs."""
    problem = model.problem
    return weights.T.to(model.x) @ problem.modes.symbols + ignorance(problem.job)[:, None]


def covariances(
    model: CoupledLinearization, free: Tensor, index: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """`Modes.covariances` under the problem's present weights and all its other penalties."""
    penalty = penalty_curvature(model, model.problem.weights) + model.diagonal[:, None]
    return model.problem.modes.covariances(model.information, penalty, free, index)


def _continued(signal: Tensor, gain: Tensor, shape: tuple[int, int], frequency: Tensor) -> Tensor:
    """signal / gain where the waves are visible, and a falling power law beyond; all (p, m).

    Where the OTF is small, errors of the model look like strong waves. They are kept out by
    not letting the power of faint, short waves rise again.
    """
    visible, clear = ((gain > limit).unflatten(1, shape) for limit in (_VISIBLE, _CLEAR))
    power = (signal / gain.clamp(min=_VISIBLE)).unflatten(1, shape)
    for ring in range(1, shape[1]):
        previous = power[..., ring - 1]
        fall = (frequency[ring - 1] / frequency[ring]).clamp(min=0.5) ** _FALL
        measured = power[..., ring]
        if frequency[ring - 1] > 0.15:
            measured = torch.where(clear[..., ring], measured, torch.minimum(measured, previous))
        power[..., ring] = torch.where(visible[..., ring], measured, previous * fall)
    return power.flatten(1)
