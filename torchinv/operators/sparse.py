"""A linear operator that is defined by an explicit sparse matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from torchinv.operators.base import LinearOperator, Shape
from torchinv.utils.concurrency import ignoring_warnings


class SparseOperator(LinearOperator):
    """The operator y = A x for a sparse matrix A, which acts on images flattened row by row.

    A and its transpose are kept in compressed sparse row (CSR) form, which multiplies fastest. The
    operator is differentiable in x, also under `torch.func`.

    Args:
        matrix: A, a `torch.sparse` COO tensor of shape (prod(out_shape), prod(in_shape)).
        in_shape, out_shape: the shapes of one input and of one output.

    >>> matrix = torch.tensor([[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]]).to_sparse()
    >>> row_means = SparseOperator(matrix, in_shape=(2, 2), out_shape=(2,))
    >>> row_means(torch.tensor([[1.0, 3.0], [5.0, 7.0]]))
    tensor([2., 6.])
    """

    is_sparse = True
    rows: Tensor
    columns: Tensor

    def __init__(self, matrix: Tensor, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(in_shape, out_shape)
        expected = (math.prod(out_shape), math.prod(in_shape))
        if tuple(matrix.shape) != expected:
            raise ValueError(f"the matrix is {tuple(matrix.shape)}; these shapes need {expected}")
        matrix = matrix.to_sparse_coo().coalesce()
        with ignoring_warnings("Sparse CSR tensor support is in beta"):
            for name, form in (("rows", matrix), ("columns", matrix.t().coalesce())):
                self.register_buffer(name, form.to_sparse_csr(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        batch = self._batch_shape(x, self.in_shape)
        product = _Product.apply(x.reshape(*batch, -1), self, False)
        return product.reshape(*batch, *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        batch = self._batch_shape(y, self.out_shape)
        product = _Product.apply(y.reshape(*batch, -1), self, True)
        return product.reshape(*batch, *self.in_shape)

    def matrix(self) -> Tensor:
        return self.rows.to_sparse_coo().coalesce().cpu()


class _Product(torch.autograd.Function):
    """The product with a `SparseOperator`'s matrix or its transpose, as an autograd function.

    It hides the sparse tensor from `torch.func`, whose transforms cannot wrap one.
    """

    @staticmethod
    def forward(x: Tensor, operator: SparseOperator, transposed: bool) -> Tensor:
        matrix = (operator.columns if transposed else operator.rows).to(x.dtype)
        product = matrix @ x.reshape(-1, x.shape[-1]).T.contiguous()
        return product.T.contiguous().reshape(*x.shape[:-1], -1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Product.apply(gradient, ctx.operator, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Product.apply(tangent, ctx.operator, ctx.transposed)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Product.apply(x.movedim(in_dims[0], 0), *rest), 0
