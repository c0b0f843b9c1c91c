"""One window's part of the merit: sum of (weight (D S(x) - data))²."""

import torch
from torch import Tensor

from torchinv.data import Window
from torchinv.inversion.binning import binned_window, window_binning
from torchinv.inversion.forward import WindowModel
from torchinv.inversion.job import Job
from torchinv.inversion.layout import Layout
from torchinv.inversion.pixels import kernel_inputs
from torchinv.inversion.regrid import frames
from torchinv.inversion.strip import Strip
from torchinv.inversion.view import View
from torchinv.physics.memory import large_empty
from torchinv.physics.spectral import lagrange_weights


class WindowTerm:
    """Spectra are held as planes: (ns, nw, nt, ny, nx), so that D acts on whole images.

    Attributes:
        crop: the rows and columns of the window that this process fits.
        kept: (my, mx) which pixels of that crop.
        data: planes, NaN where not observed or not kept.
        weight: broadcasts to `data`.
        count: the number of points that carry weight.
        spectrum, maps: weight² is taken for spectrum (ns, nw) times maps (ns, mt, my, mx)
            inside CG. That is exact for most data.
    """

    def __init__(self, job: Job, window: Window, layout: Layout, strip: Strip) -> None:
        self.job, self.strip, self.name = job, strip, window.name
        self.model: WindowModel = job.model(window, shift_after_blur=True)
        self.inputs = kernel_inputs(job, window, strip.grid, None)
        factor = window_binning(job, window)
        self.crop, self.kept = layout.pixels_of(window.grid.binned(factor), strip.rows)
        spans = (slice(factor * span.start, factor * span.stop) for span in self.crop)
        self.window = part = binned_window(window.crop(*spans), factor)
        self.view = View(job, part, strip)
        self.data = _as_planes(job.tensor(frames(part, part.stokes, 2)))
        self.data.masked_fill_(~self.data.isfinite() | (job.tensor(self.kept) == 0), torch.nan)
        weight = job.weights(part)
        self.weight = _as_planes(
            job.tensor(weight.reshape((1,) * (5 - weight.ndim) + weight.shape))
        )
        self.count, self.spectrum, self.maps = self._factor_weights()
        self.shares = None
        if self.model.nodes is not None and part.wavelength_shift is not None:
            shift = frames(part, part.wavelength_shift, 0)
            self.shares = job.tensor(lagrange_weights(self.model.nodes, shift))

    def predict(self, x: Tensor) -> Tensor:
        """What the window would see of the unknowns x (p, nt, ny, nx), as planes."""
        model, ns = self.model, len(self.data)
        response = model.response if self.shares is None else None
        size = model.size if model.shifted is None else model.shifted.shape[-1]
        planes = large_empty(x, ns, size, x[0].numel())
        for run, block in model.chunks(x.flatten(1), self.inputs):
            block = block.permute(1, 2, 0)
            planes[..., run] = block[:, :size] if response is None else response @ block
        return self._shift(self.view(planes.view(-1, *x.shape[1:])).unflatten(0, (ns, size)))

    def residual(self, predicted: Tensor) -> Tensor:
        """weight (predicted - data), in place, and 0 where there are no data."""
        overflowed = predicted.sum() * 0  # NaN, which must not pass for a gap in the data
        residual = predicted.sub_(self.data).mul_(self.weight).nan_to_num_(0)
        residual.view(-1)[0] += overflowed
        return residual

    def pull_back(self, residual: Tensor) -> Tensor:
        """Dᵀ weight residual, as (ns, nw, n), or on the internal samples where they are shifted."""
        weighted = torch.mul(residual, self.weight, out=large_empty(residual, *residual.shape))
        planes = self.view.adjoint(self._unshift(weighted).flatten(0, 1))
        return planes.view(len(residual), -1, planes[0].numel())

    def exact_weights(self) -> Tensor:
        """weight² as (ns nw, mt, my, mx), with 0 where there are no data."""
        return (self.weight.square() * self.data.isfinite()).flatten(0, 1)

    def _factor_weights(self) -> tuple[int, Tensor, Tensor]:
        count, totals, pixels = self.data.new_zeros((), dtype=torch.long), [], []
        for data, weight in zip(self.data, self.weight, strict=True):
            square = weight.square() * data.isfinite()
            used = square > 0
            sums = self.strip.sum(torch.stack([square.sum((1, 2, 3)), used.sum((1, 2, 3))]))
            spectrum = sums[0] / sums[1].clamp(min=1)
            relative = square.div_(spectrum.clamp(min=1e-30)[:, None, None, None])
            # Weighted by itself, the mean stays 1 in a pixel that lacks some wavelengths.
            pixels.append((relative.square().sum(0) / relative.sum(0)).nan_to_num_(0))
            count += used.sum()
            totals.append(spectrum)
        maps = torch.stack(pixels)
        differ = self.strip.sum(((maps - maps[0]).abs() > 0.05 * maps[0]).sum())
        return int(self.strip.sum(count)), torch.stack(totals), maps if differ else maps[:1]

    def _shift(self, planes: Tensor) -> Tensor:
        """Each pixel's own wavelengths, from the internal ones."""
        if self.shares is None or self.model.shifted is None:
            return planes
        pairs = zip(self.model.shifted, self.shares.flatten(1), strict=True)
        total = sum((response @ planes.flatten(2)) * share for response, share in pairs)
        return total.view_as(self.data)  # type: ignore[union-attr]

    def _unshift(self, planes: Tensor) -> Tensor:
        """The adjoint of `_shift`."""
        if self.shares is None or self.model.shifted is None:
            return planes
        pairs = zip(self.model.shifted, self.shares.flatten(1), strict=True)
        total = sum(response.T @ (planes.flatten(2) * share) for response, share in pairs)
        return total.unflatten(2, planes.shape[2:])  # type: ignore[union-attr]


def _as_planes(spectra: Tensor) -> Tensor:
    return spectra.permute(3, 4, 0, 1, 2).contiguous()
