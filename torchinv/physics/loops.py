"""Writes a recorded graph as one C++ loop over pixels and samples.

Every tensor is followed as an array of scalar expressions, in which the axes of pixels and of
samples have length 1. NumPy's broadcasting then unrolls the other axes, and nothing but the result
is ever stored. Inductor takes twenty times as long over the same graph, and its loops are a third
as fast: they pass the profiles through memory and repeat a pixel's own arithmetic for each sample.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.fx import Interpreter

from torchinv.physics.variant import PIXELS, SAMPLES, Variant, graph_of

_FORMULAS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "rsub": "{1} - {0}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "reciprocal": "real(1) / {}",
    "rsqrt": "1 / std::sqrt({})",
    "deg2rad": f"{{}} * real({math.pi / 180})",
    **{name: f"std::{name}({{}})" for name in ("sqrt", "exp", "sin", "cos")},
    "pow": "std::pow({}, {})",
}
_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "getitem": operator.getitem,
    "select": lambda array, axis, index: array.take([index], axis).squeeze(axis),
    "unsqueeze": np.expand_dims,
    "unbind": lambda array: [row[...] for row in array],
    "stack": np.stack,
    "expand_as": lambda array, other: np.broadcast_to(array, other.shape),
    "ones_like": lambda array: np.full(array.shape, _number(1)),
    "zeros_like": lambda array: np.full(array.shape, _number(0)),
}
_TEMPLATE = """\
#include <cmath>
#include <cstdint>
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
typedef {real} real;
typedef real lanes __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));

extern "C" const int planes = {planes};
extern "C" void run(int64_t pixels, int64_t samples, int64_t threads, real* out, real** in) {{
  {pointers}
  #pragma omp parallel for num_threads(threads)
  for (int64_t i = 0; i < pixels; i++) {{
    {for_a_pixel}
    for (int64_t j = 0; j < samples; j += BYTES / sizeof(real)) {{
      {for_its_samples}
    }}
  }}
}}
"""


@dataclass(frozen=True, eq=False)
class _Value:
    """A `formula` of `operands`, which is `spectral` if it differs from sample to sample."""

    formula: str
    operands: tuple["_Value", ...] = ()
    spectral: bool = False


def source(variant: Variant) -> str:
    """The code of `run`, which fills (pixels, planes, samples) from contiguous arguments."""
    arguments = [_argument(f"in{k}", shape) for k, shape in enumerate(variant.shapes)]
    planes = _Follower(graph_of(variant)).run(*arguments).ravel()
    names: dict[_Value, str] = {}
    lines: dict[bool, list[str]] = {False: [], True: []}

    def write(value: _Value) -> str:
        if value not in names:
            formula = value.formula.format(*map(write, value.operands))
            names[value] = f"v{len(names)}"
            lines[value.spectral].append(f"const auto {names[value]} = {formula};")
        return names[value]

    for k, plane in enumerate(planes):
        spread = write(plane) + ("" if plane.spectral else " - lanes{}")
        lines[True].append(f"*(lanes*)(out + (i * planes + {k}) * samples + j) = {spread};")
    return _TEMPLATE.format(
        planes=len(planes),
        real="double" if variant.dtype == torch.float64 else "float",
        pointers=" ".join(f"const real* in{k} = in[{k}];" for k in range(len(arguments))),
        for_a_pixel="\n    ".join(lines[False]),
        for_its_samples="\n      ".join(lines[True]),
    )


class _Follower(Interpreter):
    """Runs the graph on arrays of `_Value`."""

    def call_function(self, op: Any, args: Any, kwargs: Any) -> Any:
        name = op.__name__.partition(".")[0]
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](*args)
        if name == "sum":
            return _elementwise("add", 2).reduce(args[0], tuple(args[1]))
        if kwargs or name not in _FORMULAS:
            raise NotImplementedError(f"no loop can be written for {op}")
        operands = [a if isinstance(a, np.ndarray) else _number(a) for a in args]
        return np.asarray(_elementwise(name, len(args))(*operands))


def _elementwise(name: str, count: int) -> np.ufunc:
    def apply(*operands: _Value) -> _Value:
        return _Value(_FORMULAS[name], operands, any(operand.spectral for operand in operands))

    return np.frompyfunc(apply, count, 1)


def _number(value: float) -> _Value:
    return _Value(f"real({value!r})")


def _argument(pointer: str, shape: tuple[int, ...]) -> np.ndarray:
    """The loads from a contiguous tensor, whose samples must be its last axis."""
    free = {PIXELS: ("pixels", "i"), SAMPLES: ("samples", "j")}
    loads = np.empty([max(size, 1) for size in shape], object)
    for index in np.ndindex(loads.shape):
        offset = "0"
        for size, k in zip(shape, index, strict=True):
            offset = "({}) * {} + {}".format(offset, *free.get(size, (size, k)))
        kind = "lanes" if SAMPLES in shape else "real"
        loads[index] = _Value(f"*(const {kind}*)({pointer} + {offset})", (), SAMPLES in shape)
    return loads
