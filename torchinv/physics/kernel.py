"""Runs a pixel function over many pixels, compiled where that pays."""

import logging
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchinv.physics import compiler, tracing
from torchinv.physics.tracing import PixelFunction

log = logging.getLogger(__name__)

#: Spectral samples in one call: on a CPU few enough for the cache, on a GPU enough to fill it.
CHUNK = {"cpu": 40_000, "cuda": 4_000_000}
#: Pixels times samples of Jacobian work that eager mode does in about half a compile time.
WORTH_COMPILING = 8_000_000


class Kernel:
    """Values (n, ns, nf) and Jacobians of a pixel function, for any number of pixels n.

    Args:
        constants: the function's constants, on the device and in the dtype of the work.
        count: p, the number of parameters.
        samples: nf.
        input_shapes: of the function's inputs, without their leading n.
        compilable: whether `function` can be pickled and its `repr` tells all it does.
    """

    def __init__(
        self,
        function: PixelFunction,
        constants: Sequence[Tensor],
        count: int,
        samples: int,
        input_shapes: Sequence[tuple[int, ...]] = ((),),
        compilable: bool = True,
    ) -> None:
        self.function, self.constants = function, [c.contiguous() for c in constants]
        self.count, self.samples, self.input_shapes = count, samples, tuple(input_shapes)
        self.compilable = compilable
        self.compiled: dict[bool, Callable[[list[Tensor]], list[Tensor]]] = {}

    def __call__(self, x: Tensor, inputs: Sequence[Tensor], jacobian: bool = False) -> Tensor:
        """At x (p, n): the values (n, ns, nf), or values and derivatives (n, 1 + p, ns, nf)."""
        if jacobian in self.compiled:
            arguments = [tensor.contiguous() for tensor in (x, *inputs)]
            block = self.compiled[jacobian]([*arguments, *self.constants])[0]
        else:
            evaluate = tracing.linearization if jacobian else tracing.values
            with torch.no_grad():
                block = evaluate(self.function, x, inputs, self.constants)
        return block.unflatten(1, (1 + self.count, -1)) if jacobian else block

    def chunks(
        self, x: Tensor, inputs: Sequence[Tensor], jacobian: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """The same for one run of pixels after another."""
        size = max(16, CHUNK.get(x.device.type, CHUNK["cuda"]) // self.samples)
        size *= 1 if jacobian else 4
        for start in range(0, x.shape[1], size):
            run = slice(start, start + size)
            yield run, self(x[:, run], [values[run] for values in inputs], jacobian)

    def request(self, jacobian: bool) -> compiler.Request:
        """What the compiler needs to know of this kernel."""
        like = self.constants[0]
        shapes = tuple(tuple(constant.shape) for constant in self.constants)
        return compiler.Request(
            self.function, jacobian, self.count, self.input_shapes, shapes, like.dtype, like.device
        )


def warm_up(
    kernels: Sequence[Kernel], pixels: float, mode: str, parts: Sequence[bool] = (False, True)
) -> bool:
    """Give the kernels their compiled code, and tell whether all of them have it.

    Args:
        pixels: how many single-pixel Jacobians each is expected to compute.
        mode: "always", "never", or "auto", which takes what is cached and compiles the rest
            only if eager mode would be slow.
        parts: False for the values and True for the Jacobian.
    """
    if mode == "never" or not all(kernel.compilable for kernel in kernels):
        return False
    wanted = [(kernel, part, kernel.request(part)) for kernel in kernels for part in parts]
    if mode == "always" or pixels * sum(k.samples for k in kernels) > WORTH_COMPILING:
        compiler.build([request for *_, request in wanted])
    for kernel, part, request in wanted:
        if part not in kernel.compiled and (loaded := compiler.load(request)):
            kernel.compiled[part] = loaded
    return all(part in kernel.compiled for kernel, part, _ in wanted)
