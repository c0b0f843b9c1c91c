"""One recorded form of a pixel function."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torchinv.physics import tracing
from torchinv.physics.tracing import PixelFunction

#: Stand in a shape for the number of pixels, and for a number of samples that may vary.
PIXELS, SAMPLES = -1, -2
_EXAMPLE = {PIXELS: 13, SAMPLES: 48}


@dataclass(frozen=True)
class Variant:
    """The values, or also the `jacobian`, of a function for arguments of certain shapes.

    Attributes:
        function: must pickle, and its `repr` must tell all that it does.
        shapes: of x, the inputs and the constants.
    """

    function: PixelFunction
    jacobian: bool
    shapes: tuple[tuple[int, ...], ...]
    dtype: torch.dtype
    device: torch.device

    def example(self) -> tuple[Tensor, ...]:
        """Arguments of the right kind."""
        shapes = ([_EXAMPLE.get(size, size) for size in shape] for shape in self.shapes)
        return tuple(torch.ones(shape, dtype=self.dtype, device=self.device) for shape in shapes)


@cache
def graph_of(variant: Variant) -> torch.fx.GraphModule:
    """(x, *inputs, *constants) -> (n, planes, nf), as in `tracing`."""
    from torchinv.physics.recording import record

    evaluate = tracing.unrolled_linearization if variant.jacobian else tracing.values
    inputs = sum(PIXELS in shape for shape in variant.shapes[1:])

    def flat(x: Tensor, *rest: Tensor) -> Tensor:
        return evaluate(variant.function, x, rest[:inputs], rest[inputs:])

    with torch.inference_mode(False):
        return record(flat, variant.example())
