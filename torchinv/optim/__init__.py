"""Least-squares solvers. They know nothing of the Sun."""

from torchinv.optim.batched import BatchedLevenbergMarquardt, BatchSolution
from torchinv.optim.conjugate_gradient import ConjugateGradient
from torchinv.optim.levenberg_marquardt import LevenbergMarquardt, State, Status
from torchinv.optim.problem import AutogradProblem, Linearization, Point, Problem

__all__ = [
    "AutogradProblem",
    "BatchSolution",
    "BatchedLevenbergMarquardt",
    "ConjugateGradient",
    "LevenbergMarquardt",
    "Linearization",
    "Point",
    "Problem",
    "State",
    "Status",
]
