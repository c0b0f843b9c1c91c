"""The base class of all linear operators, and the classes that compose and restrict them."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from itertools import chain, pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchinv.utils.concurrency import ignoring_warnings

Shape = tuple[int, ...]


class LinearOperator(nn.Module, ABC):
    """The base class of linear maps A from tensors (..., *in_shape) to (..., *out_shape).

    Calling an operator applies A, with any leading axes as a batch. `outer @ inner` gives the
    `Chain` that applies `inner` first, without multiplying the matrices. A subclass defines
    `forward`, `adjoint` and `matrix`, which must all describe the same map.

    Args:
        in_shape: the shape of one input, such as (ny, nx).
        out_shape: the shape of one output.

    >>> from torchinv import Grid
    >>> from torchinv.operators import BlockMean, Convolution
    >>> fine = Grid((4, 6))
    >>> degrade = BlockMean(fine, fine.binned(2)) @ Convolution(np.ones((3, 3)) / 9, fine.shape)
    >>> images = degrade(torch.ones(5, 4, 6))
    >>> tuple(images.shape), tuple(degrade.adjoint(images).shape), tuple(degrade.matrix().shape)
    ((5, 2, 3), (5, 4, 6), (6, 24))
    """

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__()
        self.in_shape, self.out_shape = tuple(in_shape), tuple(out_shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Apply the operator to `x` (..., *in_shape), and return A x (..., *out_shape)."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the transpose to `y` (..., *out_shape), and return Aᵀ y (..., *in_shape).

        It satisfies <A x, y> = <x, Aᵀ y> for all x and y.
        """

    @abstractmethod
    def matrix(self) -> Tensor:
        """Return the operator as a coalesced sparse COO matrix, for images flattened row by row.

        The matrix is on the CPU, wherever the operator is.
        """

    def gram(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that applies the weighted Gram matrix, x -> Aᵀ diag(weight) A x.

        The function takes and returns k images (k, *in_shape), and may overwrite its input.

        Args:
            weight: (k, *out_shape) the weight of each output of each image.
        """
        return lambda x: self.adjoint(self(x) * weight)

    def there_and_back(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Return `gram(weight)`. This is that method's name in earlier releases."""
        return self.gram(weight)

    def use_compiled(self, like: Tensor) -> bool:
        """Switch to compiled code, where there is any for the dtype and device of `like`.

        Returns:
            Whether every part of the operator has compiled code.
        """
        compiled = [p.use_compiled(like) for p in self.children() if isinstance(p, LinearOperator)]
        return bool(compiled) and all(compiled)

    def like(self, tensor: Tensor) -> Self:
        """Return a copy on the device and in the precision of `tensor`, with detached weights."""
        moved = {}
        for original in chain(self.buffers(), self.parameters()):
            dtype = tensor.dtype if original.is_floating_point() else original.dtype
            moved[id(original)] = original.detach().to(tensor.device, dtype)
        return copy.deepcopy(self, moved)

    def on_arrays(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply the operator, or its adjoint if `transposed`, to a NumPy array, in float64."""
        values = torch.tensor(x, dtype=torch.float64, device="cpu")
        operator = self.like(values)
        with torch.no_grad():
            return (operator.adjoint(values) if transposed else operator(values)).numpy()

    def _restrict(self, box: tuple[slice, ...], outputs: np.ndarray) -> "Restriction":
        """Return the `Restriction` of this operator to a `box` of its input and some `outputs`."""
        return Restriction(self, box, outputs)

    def __matmul__(self, inner: "LinearOperator") -> "Chain":
        return Chain(inner, self)

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _batch_shape(self, x: Tensor, shape: Shape) -> Shape:
        """Return the leading axes of `x`, after checking that its last axes are `shape`."""
        if tuple(x.shape[-len(shape) :]) != shape:
            raise ValueError(f"{type(self).__name__} takes (..., *{shape}), not {tuple(x.shape)}")
        return tuple(x.shape[: -len(shape)])


class Chain(LinearOperator):
    """The composition of operators, which are applied one after another in the order given.

    `Chain(a, b)` is `b @ a`. The `out_shape` of each factor must be the `in_shape` of the next.
    """

    def __init__(self, *factors: LinearOperator) -> None:
        super().__init__(factors[0].in_shape, factors[-1].out_shape)
        for inner, outer in pairwise(factors):
            if inner.out_shape != outer.in_shape:
                raise ValueError(
                    f"cannot feed {inner.out_shape} images into {outer.in_shape}; give each "
                    "operator the output shape of the one before it"
                )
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
        matrices = [factor.matrix().cpu().double() for factor in reversed(self.factors)]
        return reduce(torch.sparse.mm, matrices).coalesce()


class Framewise(LinearOperator):
    """The operator on time series (frames, ...) that applies `inner` to each frame separately."""

    def __init__(self, inner: LinearOperator, frames: int) -> None:
        super().__init__((frames, *inner.in_shape), (frames, *inner.out_shape))
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def gram(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        return self.inner.gram(weight)

    def matrix(self) -> Tensor:
        block = self.inner.matrix().cpu()
        i, j = block.indices()
        frame = torch.arange(self.in_shape[0])[:, None]
        rows, columns = frame * block.shape[0] + i, frame * block.shape[1] + j
        return coo_matrix(rows, columns, block.values(), self.out_shape, self.in_shape)


class Restriction(LinearOperator):
    """An operator on images, restricted to one box of its input and to selected outputs.

    The input outside the box is taken to be zero.

    Args:
        whole: the unrestricted operator.
        box: the rows and columns of the input of `whole` that are this operator's input.
        outputs: for each of this operator's outputs, its flat index among those of `whole`, or -1
            for an output that is always zero. Its shape becomes `out_shape`.
    """

    outputs: Tensor
    used: Tensor

    def __init__(self, whole: LinearOperator, box: tuple[slice, ...], outputs: np.ndarray) -> None:
        super().__init__(tuple(span.stop - span.start for span in box), outputs.shape)
        self.rows, self.columns = box
        # The user's operator is copied, since a fit changes the device and precision of its own.
        self.whole = whole.like(torch.zeros(0, dtype=torch.float64, device="cpu"))
        flat = torch.from_numpy(outputs.ravel())
        self.register_buffer("outputs", flat.clamp(min=0), persistent=False)
        self.register_buffer("used", flat >= 0, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        batch = self._batch_shape(x, self.in_shape)
        images = x.new_zeros(*batch, *self.whole.in_shape)
        images[..., self.rows, self.columns] = x
        values = self.whole(images).reshape(*batch, -1)
        return (values[..., self.outputs] * self.used).unflatten(-1, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        batch = self._batch_shape(y, self.out_shape)
        values = y.new_zeros(*batch, math.prod(self.whole.out_shape))
        values.index_add_(-1, self.outputs, y.reshape(*batch, -1) * self.used)
        return self.whole.adjoint(values.unflatten(-1, self.whole.out_shape))[
            ..., self.rows, self.columns
        ]

    def matrix(self) -> Tensor:
        from scipy.sparse import csr_array

        coo = self.whole.matrix().cpu()
        shape = self.whole.in_shape
        whole = csr_array((coo.values().numpy(), tuple(coo.indices().numpy())), tuple(coo.shape))
        columns = np.arange(math.prod(shape)).reshape(shape)[self.rows, self.columns].ravel()
        part = whole[self.outputs.cpu().numpy()][:, columns].tocoo()
        values = part.data * self.used.cpu().numpy()[part.row]
        return coo_matrix(part.row, part.col, values, self.out_shape, self.in_shape)


def coo_matrix(
    rows: object, columns: object, values: object, out_shape: Shape, in_shape: Shape
) -> Tensor:
    """Build the float64 COO matrix of an operator from `in_shape` to `out_shape`, on the CPU.

    `rows`, `columns` and `values` are arrays that broadcast together, and the indices are flat.
    Repeated entries are summed, and entries given as zero are dropped.
    """
    arrays = (torch.as_tensor(array, device="cpu") for array in (rows, columns, values))
    i, j, value = (array.flatten() for array in torch.broadcast_tensors(*arrays))
    kept = value != 0
    # PyTorch 2.11 warns that the checks are off, even where they are asked for.
    with ignoring_warnings("Sparse invariant checks"):
        matrix = torch.sparse_coo_tensor(
            torch.stack([i[kept], j[kept]]).long(),
            value[kept].double(),
            (math.prod(out_shape), math.prod(in_shape)),
            device="cpu",
            check_invariants=True,
        )
    return matrix.coalesce()
