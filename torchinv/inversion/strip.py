"""The rows of the solved grid that one process owns."""

from contextlib import AbstractContextManager, nullcontext

from torch import Tensor

from torchinv.data import Grid
from torchinv.inversion.halo import Extended, Halo


class Strip:
    """All of the grid, as in a serial run. Whatever couples rows goes through these methods.

    Attributes:
        whole: the solved grid.
        rows: the rows of it that this process owns.
    """

    def __init__(self, whole: Grid) -> None:
        self.whole, self.rows = whole, slice(0, whole.shape[0])

    @property
    def grid(self) -> Grid:
        """Of the owned rows."""
        return self.whole.region(self.rows, slice(0, self.whole.shape[1]))

    @property
    def can_bin(self) -> bool:
        """Whether the rows of every process make whole blocks of 2 x 2 pixels."""
        return not any(size % 2 for size in self.whole.shape)

    def binned(self) -> "Strip":
        """The same area in such blocks."""
        return Strip(self.whole.binned(2))

    def periodic_halo(self, above: int, below: int) -> Halo:
        """For a periodic convolution that needs so many rows beside the owned ones."""
        return Halo(self.whole, self.rows)

    def bounded_halo(self, above: int, below: int) -> Halo:
        """So many rows beside the owned ones, as far as the grid has any."""
        return Halo(self.whole, self.rows)

    def borrowing(self, *images: Extended) -> AbstractContextManager[None]:
        """Fill the fringes from their owners. The rows travel while the block does other work."""
        return nullcontext()

    def repaying(self, *images: Extended) -> AbstractContextManager[None]:
        """The adjoint of `borrowing`: the fringes are added to their owners' rows."""
        return nullcontext()

    def extend(self, halo: Halo, x: Tensor) -> Tensor:
        """(k, ..., owned rows, nx) -> (k, ..., rows of the halo, nx)."""
        with self.borrowing(image := Extended(halo, x)):
            pass
        return image[:]

    def fold(self, halo: Halo, x: Tensor) -> Tensor:
        """The adjoint of `extend`."""
        image = Extended(halo, x.new_empty(*x.shape[:-2], *self.grid.shape))
        image[:] = x
        with self.repaying(image):
            pass
        return image.own

    def sum(self, value: Tensor) -> Tensor:
        """The sum of `value` over all processes."""
        return value

    def agreed(self, value: Tensor) -> Tensor:
        """The first process's `value`, for what all compute alike but may round differently."""
        return value

    def gather(self, x: Tensor) -> Tensor:
        """(..., owned rows, nx) -> (..., ny, nx)."""
        return x
