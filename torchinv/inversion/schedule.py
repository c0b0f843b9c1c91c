"""The regularisation weights of each step: from strong to final, given or chosen from the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchinv.data import check_choice
from torchinv.inversion.job import Job
from torchinv.inversion.problem import CoupledLinearization, Misfit
from torchinv.inversion.risk import Risk

#: In the first stage the weight is at least this times chi2, so it eases off as the fit improves.
_COARSE = 100.0
#: An automatic weight is at least this share of the data's mean curvature. However low the
#: noise, structure within a model pixel limits how far the blur can be undone.
_MODEL_ERROR = 1.5e-4
#: The range of an automatic weight: differences of about 3 down to 0.003 scales.
_WEAKEST, _STRONGEST = 0.1, 1e5
#: The largest factor by which a weight falls in one step after the first stage.
_PACE = 10.0
#: Weights that change by less than this factor have settled.
_SETTLED = 1.6


@dataclass(frozen=True)
class Stage:
    """A run of steps under one rule for the weights.

    Attributes:
        rule: "coarse" follows chi2, "choose" follows the risk, and "keep" holds the weights.
        factor: on the weights that the user gave.
        tolerance: the share of the merit that a step must gain for the stage to go on.
    """

    name: str
    rule: str
    factor: float
    tolerance: float


class Schedule:
    """The stages of a coupled inversion, and the weights (len(roughness), p) within them."""

    def __init__(self, job: Job) -> None:
        settings, tolerance = job.settings.regularization, job.settings.solver.tolerance
        given = [settings.weight, settings.time_weight][: 1 + (job.frames > 1)]
        values = [[torch.nan if weight is None else weight] for weight in given]
        self.given = job.like.new_tensor(values, dtype=torch.float64)
        self.relative = _relative(job).double()
        *strong, last = [1.0, 1.0] if settings.weight is None else settings.stages
        rough = max(tolerance, 0.3)
        self.stages = [Stage("large scales", "coarse", factor, rough) for factor in strong]
        if None in given:
            self.stages.append(Stage("choosing weights", "choose", last, max(tolerance, 0.05)))
        self.stages.append(Stage("final weights", "keep", last, tolerance))

    def first_weights(self, stage: int, chi2: float) -> Tensor:
        """The weights that need no Jacobian."""
        weights = self.given * self.stages[stage].factor
        if self.stages[stage].rule == "coarse":
            weights = torch.fmax(weights, weights.new_tensor(_COARSE * max(chi2, 1)))
        return weights.nan_to_num(_COARSE) * self.relative

    def weights(
        self, stage: int, model: CoupledLinearization, point: Misfit
    ) -> tuple[Tensor, bool]:
        """The weights for the step from `point`, and whether they have settled."""
        problem, rule = model.problem, self.stages[stage].rule
        present, automatic = problem.weights, self.given.isnan() & (self.relative > 0)
        target = self.first_weights(stage, sum(point.squares) / problem.count)
        if rule == "keep":
            target = torch.where(automatic, present, target)
        elif automatic.any():
            chosen = self._choose(model, point) if rule == "choose" else target.clone()
            least = (_MODEL_ERROR * model.curvature().mean() + _WEAKEST) * self.relative
            chosen[0] = torch.maximum(chosen[0], least)
            target = torch.where(automatic, chosen, target)
        if rule == "coarse":
            return target, True
        target = torch.where(present > _WEAKEST, torch.maximum(target, present / _PACE), target)
        change = (target / present).nan_to_num(1).log().abs().max().exp()
        return target, bool(change <= (_SETTLED if rule == "choose" else 1.0001))

    def _choose(self, model: CoupledLinearization, point: Misfit) -> Tensor:
        risk = Risk.at(model, point)
        best = risk.best_weights(self.relative).clamp(_WEAKEST, _STRONGEST * max(risk.noise, 1))
        # An unknown far freer than the rest soaks up their errors: a field that jitters from
        # pixel to pixel broadens the line as unresolved flows do. The linear risk misses that.
        problem = model.problem
        varies = (problem.lower < problem.upper).flatten(1).any(1) & (self.relative > 0)
        best[0] = best[0].clamp(min=(best[0].log() * varies).sum().div(varies.sum()).exp())
        return best * self.relative


def _relative(job: Job) -> Tensor:
    """(p,) the user's factors; "field" stands for the built-in model's first three unknowns."""
    names, relative = job.coordinates.names, dict(job.settings.regularization.relative)
    if job.custom is None and "field" in relative:
        relative = dict.fromkeys(names[:3], relative.pop("field")) | relative
    for name in relative:
        check_choice("regularization.relative", name, names if job.custom else ("field", *names))
    return job.tensor([relative.get(name, 1.0) for name in names])
