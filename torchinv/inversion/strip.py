"""The rows of the solved grid that one process owns."""

from torch import Tensor

from torchinv.data import Grid


class Halo:
    """Extends images of the owned rows by rows that other processes own. Here there are none.

    Attributes:
        grid: of the extended images.
        owned: the owned rows within them.
    """

    def __init__(self, grid: Grid, owned: slice) -> None:
        self.grid, self.owned = grid, owned

    def extend(self, x: Tensor) -> Tensor:
        """(..., owned rows, nx) -> (..., extended rows, nx)."""
        return x

    def fold(self, x: Tensor) -> Tensor:
        """The adjoint of `extend`: every row is added to its owner's."""
        return x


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

    def periodic_halo(self, width: int) -> Halo:
        """Images on which a periodic convolution that reaches `width` rows is right where owned."""
        return Halo(self.whole, self.rows)

    def bounded_halo(self, width: int) -> Halo:
        """Images with `width` more rows on either side, as far as the grid has any."""
        return Halo(self.whole, self.rows)

    def following_halo(self, width: int) -> Halo:
        """Images with the next `width` rows appended, as far as the grid has any."""
        return Halo(self.whole, self.rows)

    def sum(self, value: Tensor) -> Tensor:
        """The sum of `value` over all processes."""
        return value

    def agreed(self, value: Tensor) -> Tensor:
        """The first process's `value`, for what all compute alike but may round differently."""
        return value

    def gather(self, x: Tensor) -> Tensor:
        """(..., owned rows, nx) -> (..., ny, nx)."""
        return x
