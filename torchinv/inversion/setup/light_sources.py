"""The part of the solved grid whose light reaches a piece of the field of view.

Spectra that are made from that part alone equal, in the piece, those made from the whole grid.
"""

from collections.abc import Sequence

import numpy as np

from torchinv.data import Window
from torchinv.devices.fft import fast_size
from torchinv.inversion.setup.domain import Domain
from torchinv.inversion.setup.layout import Layout

#: The pixels that interpolation and rounding add to the reach of a blur's kernel.
_EXTRA_REACH = 4


def blur_reach(domain: Domain, windows: Sequence[Window]) -> np.ndarray:
    """Return the distance (y, x) in model pixels from which light reaches a window's pixel."""
    kernels = [domain.optics(window).kernel(domain.grid) for window in windows]
    return np.max([kernel.shape for kernel in kernels], 0) // 2 + _EXTRA_REACH


def source_box(
    layout: Layout, box: Sequence[slice], reach: Sequence[int], edge: str
) -> tuple[slice, slice]:
    """Return the rows and columns of the solved grid within `reach` of `box`.

    Args:
        box: rows and columns that count from the corner of the layout's `core`.
        edge: the setting `model.edge`. With "margin" the solved grid is periodic, and the result
            may pass its ends; `wrap_around` then finds the pixels.
    """
    spans = []
    for span, far, core, size in zip(box, reach, layout.core, layout.solved.shape, strict=True):
        start = core.start + span.start - far
        stop = start + fast_size(span.stop - span.start + 2 * far)
        if edge != "margin":
            spans.append(slice(max(start, 0), min(stop, size)))
        else:
            spans.append(slice(start, stop) if stop - start < size else slice(0, size))
    return spans[0], spans[1]


def wrap_around(span: slice, size: int) -> list[slice]:
    """Split `span`, which may pass the ends of a periodic axis of `size`, into slices within it."""
    parts = [slice(max(span.start - k, 0), min(span.stop - k, size)) for k in (-size, 0, size)]
    return [part for part in parts if part.start < part.stop]
