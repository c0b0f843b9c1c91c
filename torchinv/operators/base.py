"""What every operator is, and how operators compose."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor, nn

Shape = tuple[int, ...]


class LinearOperator(nn.Module, ABC):
    """A linear map (..., *in_shape) -> (..., *out_shape), defined by its COO `matrix`.

    `outer @ inner` applies `inner` first, and keeps the factors apart.
    """

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__()
        self.in_shape, self.out_shape = tuple(in_shape), tuple(out_shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀ y, so that <A x, y> = <x, Aᵀ y>."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """A as a coalesced COO tensor that acts on images flattened row by row."""

    def __matmul__(self, inner: "LinearOperator") -> "Chain":
        return Chain(inner, self)

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _batch_shape(self, x: Tensor, shape: Shape) -> Shape:
        if tuple(x.shape[-len(shape) :]) != shape:
            raise ValueError(f"{type(self).__name__} takes (..., *{shape}), not {tuple(x.shape)}")
        return tuple(x.shape[: -len(shape)])


class Chain(LinearOperator):
    """Operators applied one after another, the first one first."""

    def __init__(self, *factors: LinearOperator) -> None:
        super().__init__(factors[0].in_shape, factors[-1].out_shape)
        for inner, outer in pairwise(factors):
            if inner.out_shape != outer.in_shape:
                raise ValueError(f"cannot feed {inner.out_shape} images into {outer.in_shape}")
        self.factors = factors
        for k, factor in enumerate(factors):
            self.add_module(str(k), factor)

    def forward(self, x: Tensor) -> Tensor:
        for factor in self.factors:
            x = factor(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for factor in reversed(self.factors):
            y = factor.adjoint(y)
        return y

    def matrix(self) -> Tensor:
        matrices = [factor.matrix().double() for factor in reversed(self.factors)]
        return reduce(torch.sparse.mm, matrices).coalesce()


def coo_matrix(
    rows: object, columns: object, values: object, out_shape: Shape, in_shape: Shape
) -> Tensor:
    """A float64 COO matrix from arrays that broadcast. Repeats add up and zeros are dropped."""
    arrays = (torch.as_tensor(array, device="cpu") for array in (rows, columns, values))
    i, j, value = (array.flatten() for array in torch.broadcast_tensors(*arrays))
    kept = value != 0
    return torch.sparse_coo_tensor(
        torch.stack([i[kept], j[kept]]).long(),
        value[kept].double(),
        (math.prod(out_shape), math.prod(in_shape)),
        device="cpu",
        check_invariants=True,
    ).coalesce()
