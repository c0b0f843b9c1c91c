"""Builds the loops that `loops` writes with the system's C++ compiler, and calls them."""

import ctypes
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchinv.physics.memory import large_empty
from torchinv.physics.sampling import LANES
from torchinv.physics.variant import PIXELS, SAMPLES, Variant

_FLAGS = ["-O2", "-march=native", "-std=c++17", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]
# Only on Linux is the compiler's OpenMP known to be the one that torch has loaded.
_FLAGS += ["-fopenmp"] * (sys.platform == "linux")


def suits(variant: Variant) -> bool:
    """A function that leaves the number of samples free treats each sample by itself."""
    pointwise = any(SAMPLES in shape for shape in variant.shapes)
    return pointwise and variant.device.type == "cpu" and sys.platform != "win32"


def build(variant: Variant, path: Path, compiler: str) -> None:
    """Write the shared library `path`."""
    from torchinv.physics.loops import source

    command = [compiler, *_FLAGS, "-shared", "-x", "c++", "-", "-o", str(path)]
    subprocess.run(command, input=source(variant).encode(), capture_output=True, check=True)


class Library:
    """(x, *inputs, *constants) -> (n, planes, nf), for contiguous arguments of one variant."""

    def __init__(self, path: Path, variant: Variant) -> None:
        library, self.variant = ctypes.CDLL(str(path.resolve())), variant
        self.planes, self.run = ctypes.c_int.in_dll(library, "planes").value, library.run
        self.run.argtypes, self.run.restype = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 2, None

    def __call__(self, arguments: Sequence[Tensor]) -> Tensor:
        pixels, samples = self._sizes(arguments)
        result = large_empty(arguments[0], pixels, self.planes, samples)
        pointers = (ctypes.c_void_p * len(arguments))(*(a.data_ptr() for a in arguments))
        self.run(pixels, samples, torch.get_num_threads(), result.data_ptr(), pointers)
        return result

    def _sizes(self, arguments: Sequence[Tensor]) -> tuple[int, int]:
        """The loops get bare pointers, so every argument is checked here."""
        free: dict[int, int] = {}
        for tensor, shape in zip(arguments, self.variant.shapes, strict=True):
            pairs = zip(shape, tensor.shape, strict=True)
            expected = tuple(free.setdefault(size, n) if size < 0 else size for size, n in pairs)
            plain = tensor.is_cpu and tensor.is_contiguous() and tensor.dtype == self.variant.dtype
            if tensor.shape != expected or not plain or free.get(SAMPLES, 0) % LANES:
                raise ValueError(f"the kernel cannot take {tensor.dtype} {tuple(tensor.shape)}")
        return free[PIXELS], free[SAMPLES]
