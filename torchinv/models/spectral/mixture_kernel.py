"""The spectra and the Jacobian of two components in a pixel, from the kernel of each."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.models.base import PixelInputs, SpectralKernel
from torchinv.models.parameters import Parameter


class ComponentKernel(NamedTuple):
    """The kernel of one component, and the rows of the joint unknowns that it takes, in order."""

    kernel: SpectralKernel
    rows: Tensor


class MixtureKernel(SpectralKernel):
    """A kernel that gives (1 - f) S₁ + f S₂, from the spectra S₁ and S₂ of two components.

    An unknown that both components take gets the sum of their derivatives.

    Args:
        share: the parameter f, the second component's fraction of the pixel.
        share_row: the row of the unknowns that holds it.
    """

    def __init__(
        self, first: ComponentKernel, second: ComponentKernel, share: Parameter, share_row: int
    ) -> None:
        self.first, self.second = first, second
        self.share, self.share_row = share, share_row
        self.compiled = list(dict.fromkeys([*first.kernel.compiled, *second.kernel.compiled]))

    def chunks(
        self, x: Tensor, inputs: PixelInputs, jacobian: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        for chunk, first in self.first.kernel.chunks(x[self.first.rows], inputs, jacobian):
            unknowns = x[self.second.rows, chunk]
            parts = self.second.kernel.chunks(unknowns, inputs.select(chunk), jacobian)
            second = torch.cat([block for _, block in parts])
            share = self.share.decode(x[self.share_row, chunk, None, None])
            if not jacobian:
                yield chunk, first.lerp(second, share)
                continue
            block = first.new_zeros(len(first), 1 + len(x), *first.shape[2:])
            block[:, 0] = first[:, 0].lerp(second[:, 0], share)
            block[:, 1 + self.share_row] = self.share.scale * (second[:, 0] - first[:, 0])
            block.index_add_(1, 1 + self.first.rows, first[:, 1:].mul_(1 - share[:, None]))
            block.index_add_(1, 1 + self.second.rows, second[:, 1:].mul_(share[:, None]))
            yield chunk, block

    def differentiable(self, x: Tensor, inputs: PixelInputs) -> Tensor:
        first, second = (
            part.kernel.differentiable(x[part.rows], inputs) for part in (self.first, self.second)
        )
        return first + self.share.decode(x[self.share_row, :, None, None]) * (second - first)
