"""The effective number of parameters of a fit, which is the trace of its resolution matrix.

With J the Jacobian of the weighted residuals and C the curvature of all penalties, the resolution
matrix R = (JᵀJ + C)⁻¹ JᵀJ maps a small change of the true unknowns to that of the fitted ones. An
unknown that the data determine adds 1 to its trace, and one that a penalty determines adds 0.
"""

import torch
from torch import Tensor

from torchinv.inversion.problem.gauss_newton import CoupledLinearization
from torchinv.optim import small_matrices


def resolution_trace(
    inverse: Tensor, free: Tensor, diagonal: Tensor, dense: Tensor | None
) -> Tensor:
    """Return the traces (...) of a batch of resolution matrices, as tr(1 - (JᵀJ + C)⁻¹ C).

    Unlike tr((JᵀJ + C)⁻¹ JᵀJ), this form does not cancel large terms in single precision.

    Args:
        inverse: (p, p, ...) (JᵀJ + C)⁻¹, with 0 in the rows and columns of fixed unknowns.
        free: (p, ...) a mask of the unknowns that are not fixed.
        diagonal: (p, ...) the diagonal part of C.
        dense: (p, p, ...) the rest of C, or None if there is none.
    """
    from_penalties = (small_matrices.diagonal(inverse) * diagonal).sum(0)
    if dense is not None:
        from_penalties += (inverse * dense).sum((0, 1))
    return (free.sum(0) - from_penalties).clamp(min=0)


def coupled_effective_parameters(linearization: CoupledLinearization) -> Tensor:
    """Return the effective number of parameters (n,) of this rank's pixels. All ranks call this.

    It is the trace of each pixel's resolution matrix in `LocalFourierModel`, averaged over the
    Fourier modes. That model knows no edges, and so misses what the data tell of the sky just
    beyond the field of view. A prior or a user's penalty enters by its typical diagonal.
    """
    problem = linearization.problem
    modes, smoothness = problem.fourier_model, problem.depth_regularizer
    x = linearization.x.flatten(1)
    free = (problem.lower < problem.upper).expand_as(linearization.x).flatten(1)
    weights = [weight.expand_as(x) for weight in problem.weights_at(problem.weights)]
    if problem.regularizers[0].robust:
        weights[0] = weights[0] * _edge_factors(linearization)
    constant = (problem.uniform_prior_precision + linearization.diagonal)[:, None, None]

    def diagonal(chunk: Tensor) -> Tensor:
        pairs = zip(weights, modes.symbols, strict=True)
        return sum((weight[:, None, chunk] * symbol[:, None] for weight, symbol in pairs), constant)

    def in_depth(chunk: Tensor) -> Tensor:
        assert smoothness is not None
        return smoothness.curvature(x[:, chunk])

    counts = torch.zeros_like(x[0])
    index = modes.density.sum(0).nonzero()[:, 0]
    for chunk, inverse in modes.covariances(
        linearization.information, diagonal, free, index, smoothness and in_depth
    ):
        dense = smoothness and in_depth(chunk)[:, :, None]
        traces = resolution_trace(inverse, free[:, None, chunk], diagonal(chunk), dense)
        counts[chunk] = modes.share @ traces
    return counts


def _edge_factors(linearization: CoupledLinearization) -> Tensor:
    """Return the factor (p, n) by which an edge-preserving penalty is weakened in each pixel.

    A penalty on first differences multiplies a chequerboard by twice its own diagonal. The factor
    is that diagonal for the fitted maps, divided by the one for maps without any edge.
    """
    problem, x = linearization.problem, linearization.x
    rows, columns = (torch.arange(size, device=x.device) for size in x.shape[-2:])
    board = (1 - 2 * ((problem.strip.rows.start + rows[:, None] + columns) % 2)).to(x).expand_as(x)
    flat = problem.regularizers[0].linearize(torch.zeros_like(x), problem.weights[0])
    ratio = linearization.regularizers[0].normal(board) / flat.normal(board)
    return ratio.nan_to_num(1).flatten(1)
