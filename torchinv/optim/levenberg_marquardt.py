"""Matrix-free Levenberg-Marquardt with bounds."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum

from torch import Tensor

from torchinv.optim.conjugate_gradient import ConjugateGradient, Solution
from torchinv.optim.problem import Linearization, Point, Problem, movable


class Status(Enum):
    """Why the solver stopped."""

    RUNNING = "running"
    CONVERGED = "converged: the merit stopped falling"
    STALLED = "stalled: no step lowers the merit any further"
    STEP_LIMIT = "stopped at the step limit"
    NOT_FINITE = "failed: the merit or its derivatives are not finite"


@dataclass(frozen=True)
class State:
    """All that the solver remembers between steps.

    Attributes:
        point: the best point so far.
        damping: for the next step.
        steps: taken so far.
        cg_iterations: in the last step, rejected trials included.
    """

    point: Point
    damping: float
    steps: int = 0
    cg_iterations: int = 0
    status: Status = Status.RUNNING


@dataclass(frozen=True)
class LevenbergMarquardt:
    """Each step solves (JᵀJ + damping metric) step = -Jᵀr on the unknowns that are free to move.

    Attributes:
        tolerance: converged when a step lowers the merit by less than this share, and was well
            predicted or promised no more.
        min_damping: the floor that keeps the system definite.
        max_trials: rejections in a row before the solver gives up.
        second_order: whether a step includes the second-order correction, `Linearization.bend`.
    """

    linear_solver: ConjugateGradient = field(default_factory=ConjugateGradient)
    max_steps: int = 100
    tolerance: float = 1e-6
    initial_damping: float = 1.0
    min_damping: float = 1e-9
    max_trials: int = 8
    second_order: bool = True

    def solve(self, problem: Problem, x: Tensor) -> State:
        """Step from `x` until a stopping rule holds."""
        state = self.start(problem, x)
        while state.status is Status.RUNNING:
            state = self.step(problem, state)
        return state

    def start(self, problem: Problem, x: Tensor) -> State:
        """The state at the allowed point nearest to `x`."""
        point = problem.evaluate(problem.advance(x, x.new_zeros(x.shape)))
        status = Status.RUNNING if self.max_steps else Status.STEP_LIMIT
        finite = math.isfinite(point.merit)
        return State(point, self.initial_damping, status=status if finite else Status.NOT_FINITE)

    def step(self, problem: Problem, state: State, model: Linearization | None = None) -> State:
        """One accepted step, or a stop. `model` saves linearising at `state.point` again."""
        point, damping, iterations = state.point, state.damping, 0
        model = model or problem.linearize(point)
        status = Status.STALLED
        for trial in range(self.max_trials):
            solution = self.direction(problem, point, model, damping)
            iterations += solution.iterations
            if not math.isfinite(decrease := float(solution.decrease)):
                status = Status.NOT_FINITE
                break
            if decrease < self.linear_solver.negligible:
                status = Status.CONVERGED  # Such a step is not worth evaluating.
                break
            reached, ratio = self._search(problem, point, model, solution, damping)
            damping = max(damping * _damping_factor(ratio, trial), self.min_damping)
            negligible = self.tolerance * point.merit
            if reached.merit < point.merit:
                is_trusted = ratio > 0.25 or solution.decrease <= negligible
                small = point.merit - reached.merit <= negligible and is_trusted
                point, status = reached, Status.CONVERGED if small else Status.RUNNING
                break
            if solution.decrease <= negligible:
                status = Status.CONVERGED
                break
            del reached  # A point may hold residuals as large as the data.
        state = State(point, damping, state.steps + 1, iterations, status)
        if status is Status.RUNNING and state.steps >= self.max_steps:
            return replace(state, status=Status.STEP_LIMIT)
        return state

    def direction(
        self, problem: Problem, point: Point, model: Linearization, damping: float
    ) -> Solution:
        """The damped Gauss-Newton step."""
        free = movable(point.x, model.gradient, problem.lower, problem.upper)
        return solve_damped(problem, model, -model.gradient, damping, free, self.linear_solver)

    def _search(
        self, problem: Problem, point: Point, model: Linearization, step: Solution, damping: float
    ) -> tuple[Point, float]:
        """Where the step leads, and the actual over the predicted decrease of its full length."""
        bend = model.bend(step.x) if self.second_order else 0
        reached = problem.reach(point.x, step.x + bend)
        predicted = float(step.decrease + damping * problem.inner(step.x, model.metric * step.x))
        ratio = (point.merit - reached.merit) / predicted if predicted > 0 else 0.0
        if not reached.merit < point.merit:
            del reached
            # A shorter step costs one evaluation, and a new direction a whole linear solve.
            reached = problem.reach(point.x, 0.4 * step.x + 0.4**2 * bend)
        return reached, ratio


def solve_damped(
    problem: Problem,
    model: Linearization,
    b: Tensor,
    damping: float,
    free: Tensor,
    solver: ConjugateGradient,
) -> Solution:
    """Solve (JᵀJ + damping metric) v = b where `free` is true, with v = 0 elsewhere."""
    mask, diagonal = free.to(b.dtype), damping * model.metric + b.new_zeros(())
    return solver(
        lambda v: model.normal(v).addcmul_(diagonal, v).mul_(mask),
        b * mask,
        model.preconditioner(damping, free),
        problem.inner,
    )


def _damping_factor(ratio: float, rejections: int) -> float:
    """Relax where the quadratic model held, and tighten ever faster where it did not."""
    if ratio > 0.7:
        return 0.2
    if ratio > 0.25:
        return 0.7
    return 2.0 if ratio > 0 else 4.0 * 2**rejections
