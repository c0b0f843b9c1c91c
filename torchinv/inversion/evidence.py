"""Regularisation weights that maximise the evidence for the data.

The penalty is read as a Gaussian prior, and the noise as the stated one times an unknown factor
s², which takes up what the model cannot fit. The evidence is stationary where

    weight = s² gamma / |L x|²,    s² = |r|² / (points - sum of gamma),

with gamma the number of the unknown's modes that the data determine, not the penalty (MacKay
1992; for several penalties on one unknown, Wood and Fasiolo 2017).
"""

import torch
from torch import Tensor

from torchinv.inversion.errors import ignorance
from torchinv.inversion.problem import CoupledLinearization, Misfit
from torchinv.optim import small_matrices


def best_weights(model: CoupledLinearization, point: Misfit) -> tuple[Tensor, float]:
    """The next iterate (len(roughness), p) of the rule above, and s²."""
    problem = model.problem
    modes, strip, weights = problem.modes, problem.strip, problem.weights
    free = (problem.lower < problem.upper).expand_as(point.x).flatten(1)
    diagonal = model.diagonal + ignorance(problem.job)
    prior = 1 / (weights.T @ modes.symbols.double() + diagonal[:, None])
    gained = torch.zeros_like(prior)
    for covariance in modes.covariances(model.information, weights, diagonal, free, problem.sample):
        variance = small_matrices.diagonal(covariance).double()
        gained += torch.where(variance > 0, prior[..., None] - variance, 0).clamp(min=0).sum(-1)
    sampled = strip.sum(gained.new_tensor(len(problem.sample)))
    gained = strip.sum(gained) / sampled * modes.share * problem.job.frames * problem.job.grid.size
    gamma = weights * (modes.symbols.double() @ gained.T)
    noise = sum(point.squares) / max(problem.count - float(gamma.sum()), 0.1 * problem.count)
    pairs = zip(problem.roughness, weights, strict=True)
    squares = strip.sum(torch.stack([r.squares(point.x, w, problem.core) for r, w in pairs]))
    return noise * gamma / squares, noise
