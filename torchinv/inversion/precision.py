"""Keeps reduced-precision matrix products out of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def exact_matmul() -> Iterator[None]:
    """Multiply float32 matrices in float32, whatever the caller has chosen for other work.

    TF32 keeps 10 bits, bfloat16 and autocast 7. JᵀJ has a condition number near 1e6, so any of
    them would make it indefinite.
    """
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        with torch.autocast("cuda", enabled=False), torch.autocast("cpu", enabled=False):
            yield
    finally:
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision
