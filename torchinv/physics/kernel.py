"""Runs a pixel function over many pixels, compiled where that pays."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchinv.physics import compiler, native, tracing
from torchinv.physics.memory import keep_heap
from torchinv.physics.tracing import PixelFunction
from torchinv.physics.variant import PIXELS, Variant, graph_of

#: Spectral samples in one call for a Jacobian: on a CPU few enough for the cache, on a GPU
#: enough to fill it. Values take three times as many.
CHUNK = {"cpu": 14_000, "cuda": 4_000_000}
#: Numbers that an eager Jacobian holds for each spectral sample, roughly.
TEMPORARIES = 600
#: The same for the Jacobian itself and what is made of it.
_RESULT = 75
#: Pixels times samples of Jacobian work that take eager mode about half as long as it takes to
#: compile one kernel, natively and with Inductor. Later runs gain too, so waiting pays from there.
WORTH_COMPILING = 300_000, 7_000_000


class Kernel:
    """Values (n, ns, nf) and Jacobians of a pixel function, for any number of pixels n.

    Args:
        constants: the function's constants, on the device and in the dtype of the work.
        count: p, the number of parameters.
        samples: nf.
        shapes: of the inputs and the constants, as `Variant` takes them. None for a function
            that cannot be recorded, which then always runs as it is.
    """

    def __init__(
        self,
        function: PixelFunction,
        constants: Sequence[Tensor],
        count: int,
        samples: int,
        shapes: Sequence[tuple[int, ...]] | None = None,
    ) -> None:
        self.function, self.constants = function, [c.contiguous() for c in constants]
        self.count, self.samples = count, samples
        self.scratch = math.inf  # bytes for the temporaries of one chunk
        self.compiled: dict[bool, compiler.Compiled] = {}
        self.variants: dict[bool, Variant] = {}
        if shapes is not None:
            like = constants[0]
            plain = Variant(function, False, ((count, PIXELS), *shapes), like.dtype, like.device)
            self.variants = {False: plain, True: replace(plain, jacobian=True)}
        keep_heap()

    @torch.no_grad()
    def __call__(self, x: Tensor, inputs: Sequence[Tensor], jacobian: bool = False) -> Tensor:
        """At x (p, n): the values (n, ns, nf), or values and derivatives (n, 1 + p, ns, nf)."""
        if jacobian in self.compiled:
            arguments = [tensor.contiguous() for tensor in (x, *inputs)]
            block = self.compiled[jacobian]([*arguments, *self.constants])
        elif not jacobian:
            block = tracing.values(self.function, x, inputs, self.constants)
        elif self.variants and not x.is_meta:
            block = graph_of(self.variants[True])(x, *inputs, *self.constants)
        else:
            block = tracing.linearization(self.function, x, inputs, self.constants)
        return block.unflatten(1, (1 + self.count, -1)) if jacobian else block

    def is_native(self, jacobian: bool) -> bool:
        """Whether a call needs no memory beyond its result, however many pixels it has."""
        return isinstance(self.compiled.get(jacobian), native.Library)

    def chunks(
        self, x: Tensor, inputs: Sequence[Tensor], jacobian: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """The same for one run of pixels after another."""
        size = max(16, chunk_samples(x, self.scratch) // self.samples)
        size *= 1 if jacobian else 3
        if self.is_native(jacobian):  # its result is all that it holds, a share for each thread
            size *= min(torch.get_num_threads(), TEMPORARIES // _RESULT)
        for start in range(0, x.shape[1], size):
            run = slice(start, start + size)
            yield run, self(x[:, run], [values[run] for values in inputs], jacobian)


def chunk_samples(like: Tensor, scratch: float) -> int:
    """Spectral samples in one call for a Jacobian, whose temporaries may take `scratch` bytes."""
    fitting = scratch / (TEMPORARIES * like.element_size())
    return int(min(CHUNK.get(like.device.type, CHUNK["cuda"]), fitting))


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
    if mode == "never" or not all(kernel.variants for kernel in kernels):
        return False
    wanted = [(kernel, part) for kernel in kernels for part in parts]
    cost = sum(WORTH_COMPILING[not native.suits(v)] for v in {k.variants[True] for k in kernels})
    if mode == "always" or pixels * sum(kernel.samples for kernel in kernels) > cost:
        compiler.build([kernel.variants[part] for kernel, part in wanted])
    for kernel, part in wanted:
        if loaded := compiler.load(kernel.variants[part]):
            kernel.compiled[part] = loaded
    return all(part in kernel.compiled for kernel, part in wanted)
