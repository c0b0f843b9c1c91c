"""The regularisation weights of each step: from strong to final, given or chosen from the data."""

import os

import torch
from torch import Tensor

from torchinv.data import check_choice
from torchinv.inversion.risk import Risk
from torchinv.inversion.job import Job
from torchinv.inversion.problem import CoupledLinearization, Misfit


def E(k, d):
    return float(os.environ.get(k, d))


#: While the fit is poor, the weight is this times chi2, so it eases off as the fit improves.
_COARSE = E("COARSE", 100.0)
_WEAKEST, _STRONGEST = 0.1, 1e5
_MODEL_ERROR=E("EPS",1.5e-4)
#: The largest factor by which an automatic weight changes in one step.
_PACE = E("PACE", 5.0)
#: A weight that changes by less than this factor has settled.
_SETTLED = E("SETTLED", 1.3)
#: A stage before the last ends when a step gains less than this share of the merit.
_ROUGH_TOLERANCE = E("ROUGH", 0.3)


class Schedule:
    """The stages of a coupled inversion.

    Attributes:
        names: of the stages.
    """

    def __init__(self, job: Job) -> None:
        self.job, settings = job, job.settings.regularization
        given = [settings.weight, settings.time_weight][: 1 + (job.frames > 1)]
        self.given = job.like.new_tensor([torch.nan if w is None else w for w in given]).double()
        self.relative = _relative(job).double()
        self.automatic = None in given
        self.factors = [1.0, 1.0] if settings.weight is None else settings.stages
        self.names = [f"regularisation x {factor:g}" for factor in self.factors]
        if settings.weight is None:
            self.names = ["large scales", "automatic regularisation"]

    def tolerance(self, stage: int) -> float:
        """The share of the merit that a step must gain for the stage to go on."""
        tolerance = self.job.settings.solver.tolerance
        return tolerance if self._is_last(stage) else max(tolerance, _ROUGH_TOLERANCE)

    def first_weights(self, stage: int, chi2: float) -> Tensor:
        """(len(roughness), p) weights that need no Jacobian."""
        weights = self.given * self.factors[stage]
        if not self._is_last(stage):
            weights = torch.fmax(weights, weights.new_tensor(_COARSE * max(chi2, 1)))
        return weights.nan_to_num(_COARSE)[:, None] * self.relative

    def weights(self, stage: int, model: CoupledLinearization, point: Misfit) -> tuple[Tensor, bool]:
        """The weights for the step from `point`, and whether they have settled."""
        problem, present = model.problem, model.problem.weights
        target = self.first_weights(stage, sum(point.squares) / problem.count)
        automatic = self.given.isnan()[:, None]
        if automatic.any():
            if self._is_last(stage):
                risk = Risk.at(model, point)
                best = risk.best_weights().clamp(max=_STRONGEST * risk.noise)
                target = torch.where(automatic, best, target)
            least = torch.zeros_like(target)
            least[0] = _MODEL_ERROR * model.curvature().mean() + _WEAKEST
            if self._is_last(stage): least[0] = least[0].clamp(min=E('GEO',1)*target[0].log().mean().exp())
            target = torch.where(automatic, torch.maximum(target, least), target) * (self.relative > 0)
        if not self._is_last(stage):
            return target, True
        weights = torch.where(present > _WEAKEST, torch.maximum(target, present / _PACE), target)
        return weights, bool(((present <= _SETTLED * weights) & (weights <= 2*_SETTLED * present)).all())

    def _is_last(self, stage: int) -> bool:
        return stage == len(self.names) - 1


def _relative(job: Job) -> Tensor:
    """(p,) the user's factors; "field" stands for the first three unknowns of the built-in model."""
    names, relative = job.coordinates.names, dict(job.settings.regularization.relative)
    if job.custom is None and "field" in relative:
        relative = dict.fromkeys(names[:3], relative.pop("field")) | relative
    for name in relative:
        check_choice("regularization.relative", name, names if job.custom else ("field", *names))
    return job.tensor([relative.get(name, 1.0) for name in names])
