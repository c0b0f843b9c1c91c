"""The area that a coupled inversion solves for, and the data that fall within it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from torchinv.data import Grid, Window
from torchinv.inversion.job import Job
from torchinv.inversion.regrid import covered, overlap
from torchinv.operators import Optics
from torchinv.operators.convolution import fast_size
from torchinv.operators.rebin import whole_blocks

log = logging.getLogger(__name__)

#: The share of a PSF's light that may come from beyond the margin, on one side.
_NEGLIGIBLE_LIGHT = 1e-3
#: Other windows may widen the area this many times over before their far pixels are left out.
_MOST_GROWTH = 4.0
#: Pixels that an interpolating kernel needs around its points.
_INTERPOLATION_MARGIN = 4
#: On the binned grid, which only prepares the fit, a kernel's faint ringing is not worth its halo.
_BINNED_TAIL = 2


@dataclass(frozen=True)
class Layout:
    """Three nested areas on the same lattice: the result's, the fitted data's, the solved one.

    Attributes:
        solved: the grid of the unknowns.
        fitted: window pixels count if their centres lie in it.
        core: the rows and columns of `solved` that are the job's grid.
    """

    solved: Grid
    fitted: Grid
    core: tuple[slice, slice]

    def binned(self) -> "Layout":
        """The same areas, rounded outward, in blocks of 2 x 2 pixels."""
        solved = self.solved.binned(2)
        rows, columns = (slice(span.start // 2, (span.stop + 1) // 2) for span in self.core)
        fitted = solved.region(*map(slice, *_footprint(solved, self.fitted)))
        return Layout(solved, fitted, (rows, columns))

    def pixels_of(self, window: Grid, rows: slice) -> tuple[tuple[slice, slice], np.ndarray]:
        """A crop of `window`, and which of its pixels are fitted and lie in `rows` of `solved`."""
        band = self.solved.region(rows, slice(0, self.solved.shape[1]))
        around = zip(overlap(window, band), overlap(window, self.fitted), strict=True)
        spans = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in around]
        spans = [slice(s.start, max(s.stop, s.start + 1)) for s in spans]
        grid = window.region(*spans)
        row = np.floor(self.solved.index(*grid.centres())[0].round(6) + 0.5)
        kept = covered(self.fitted, grid, 1e-6) & (row >= rows.start) & (row < rows.stop)
        if not kept.any():
            return (spans[0], spans[1]), kept
        (top, left), (bottom, right) = np.argwhere(kept).min(0), np.argwhere(kept).max(0) + 1
        y, x = spans[0].start, spans[1].start
        crop = slice(y + top, y + bottom), slice(x + left, x + right)
        return crop, kept[top:bottom, left:right]


def optics_of(job: Job, window: Window) -> Optics:
    """What the job's method takes into account of the window's optics."""
    optics = Optics(window.grid, window.psf, window.psf_pixel_scale)
    if job.settings.method == "regularized":
        optics = Optics(window.grid)
    return optics if job.binning == 1 else replace(optics, tail=_BINNED_TAIL)


def lay_out(job: Job, slack: int = 0, quiet: bool = False) -> Layout:
    """Widen the job's grid by the other windows' footprints and by a margin for the PSFs.

    The solved area is periodic for the blur: the faint light from beyond the margin is taken
    from the opposite side. `slack` adds pixels for windows that may yet move.
    """
    grid, windows = job.grid, job.observation.windows
    shape = np.array(grid.shape)
    boxes = np.array([_footprint(grid, window.grid) for window in windows])
    lower, upper = np.minimum(boxes[:, 0].min(0), 0), np.maximum(boxes[:, 1].max(0), shape)
    if np.prod(upper - lower) > _MOST_GROWTH * grid.size:
        spare = np.maximum(shape // 4, 8)
        lower, upper = np.maximum(lower, -spare), np.minimum(upper, shape + spare)
    fitted = grid.region(*map(slice, lower, upper))
    for window, (first, last) in zip(windows, boxes, strict=True):
        if not quiet and ((first < lower).any() or (last > upper).any()):
            log.info("The pixels of %s that lie far from the model grid are left out.", window.name)
    if job.settings.model.edge == "margin":
        margins = [_margin(optics_of(job, window), fitted) for window in windows]
        margin = np.max(margins, axis=0) + slack
        if margin.any():
            # An even start keeps the job's pixels whole within those of the binned grid.
            lower = (lower - margin) // 2 * 2
            extent = upper + margin - lower
            size = np.array([fast_size(n) for n in extent])
            lower -= (size - extent + 1) // 4 * 2
            upper = lower + size
    rows, columns = (slice(int(-a), int(n - a)) for a, n in zip(lower, shape, strict=True))
    return Layout(grid.region(*map(slice, lower, upper)), fitted, (rows, columns))


def _footprint(grid: Grid, other: Grid) -> np.ndarray:
    """[[top, left], [bottom, right]] of the whole pixels of `grid` that hold the other field."""
    corners = np.array(grid.index(*other.corners())) + 0.5
    return np.array([np.floor(corners.min(1) + 1e-4), np.ceil(corners.max(1) - 1e-4)], int)


def _margin(optics: Optics, fitted: Grid) -> np.ndarray:
    """Model pixels (y, x) from beyond which little light reaches the fitted data."""
    margin = np.zeros(2, int)
    if optics.psf is not None:
        kernel = optics.kernel(fitted, footprint=False)
        for axis in (0, 1):
            profile = kernel.sum(1 - axis)
            tails = np.abs([profile.cumsum(), profile[::-1].cumsum()]).max(0)
            margin[axis] = max(1, len(profile) // 2 - np.argmax(tails > _NEGLIGIBLE_LIGHT))
        margin = np.minimum(margin, np.maximum(16, np.array(fitted.shape) // 4))
    if whole_blocks(fitted, optics.grid):
        return margin
    # A pixel whose centre is just inside sticks out by half its size.
    overhang = np.ceil(max(optics.grid.pixel_scale) / 2 / np.array(fitted.pixel_scale))
    return margin + overhang.astype(int) + _INTERPOLATION_MARGIN
