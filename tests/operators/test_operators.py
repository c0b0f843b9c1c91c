"""What holds for every operator."""

import numpy as np
import pytest
import torch

from torchinv import Grid
from torchinv import operators as op

SHAPE = (9, 12)
SOURCE = Grid(SHAPE, (0.1, 0.1))
TURNED = Grid((4, 3), (0.13, 0.21), (0.05, -0.08), 25.0)
RANDOM = np.random.default_rng(0)
LOPSIDED, HUGE = RANDOM.random((4, 5)), RANDOM.random((25, 31))
USERS = torch.tensor(RANDOM.random((6, 108)) * (RANDOM.random((6, 108)) < 0.2)).to_sparse_coo()

OPERATORS = {
    **{
        f"{name} psf, {edge}": lambda psf=psf, edge=edge: op.Convolution(
            psf / psf.sum(), SHAPE, edge
        )
        for name, psf in (("lopsided", LOPSIDED), ("huge", HUGE))
        for edge in ("zero", "wrap", "paper")
    },
    "rebin": lambda: op.Rebin(SOURCE, Grid((5, 4), (0.17, 0.25), (0.02, 0))),
    "block mean": lambda: op.BlockMean(SOURCE, Grid((2, 5), (0.3, 0.2), (0.05, 0.1))),
    "shift": lambda: op.shift(SHAPE, (0.5, -1.35)),
    "rotation": lambda: op.rotation(SHAPE, 30, "bicubic"),
    **{
        kind: lambda kind=kind: op.Interpolation(SOURCE, TURNED, kind)
        for kind in ("bilinear", "bicubic", "omoms")
    },
    "user's": lambda: op.SparseOperator(USERS, SHAPE, (2, 3)),
    "retiming": lambda: op.Retiming(np.arange(3.0), RANDOM.uniform(-1, 3, (2, 4)), (2, 4)),
    "chain": lambda: (
        op.Rebin(SOURCE, Grid((3, 4), (0.3, 0.3)))
        @ op.shift(SHAPE, (0.3, 0.2))
        @ op.Convolution(LOPSIDED, SHAPE)
    ),
    "optics": lambda: op.Optics(TURNED, LOPSIDED, (0.07, 0.05)).operator(SOURCE),
    "optics, paper": lambda: op.Optics(TURNED, LOPSIDED).operator(SOURCE, "paper"),
}


@pytest.fixture(params=OPERATORS)
def operator(request, device):
    return OPERATORS[request.param]().to(device)


def images(shape, device, dtype=torch.float64):
    return torch.tensor(np.random.default_rng(1).normal(size=(2, 3, *shape))).to(device, dtype)


def test_adjoint_is_exact(operator, device):
    x, y = images(operator.in_shape, device), images(operator.out_shape, device)
    torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equals_its_coo_matrix(operator, device, dtype):
    matrix = operator.matrix()
    assert matrix.is_cpu
    assert matrix.layout == torch.sparse_coo and matrix.indices().dtype == torch.int64
    x = images(operator.in_shape, device, dtype)
    expected = x.flatten(2) @ matrix.to_dense().to(x).T
    torch.testing.assert_close(operator.to(dtype)(x).flatten(2), expected)


def test_is_differentiable_in_both_modes(operator, device):
    x = images(operator.in_shape, device)[0, 0]
    expected = operator.matrix().to_dense().to(x)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(operator)(x).reshape(expected.shape), expected)


def test_refuses_another_shape(operator):
    with pytest.raises(ValueError, match="takes"):
        operator(torch.zeros(5, 7, 7))
