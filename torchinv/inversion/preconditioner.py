"""An approximate inverse of the normal operator that is local in space and in frequency.

    M⁻¹ = sum over bands b of F_b (sum over windows w of c_wb H_w + penalties_b + damping)⁻¹ F_b

F_b are overlapping radial filters with sum F_b² = 1, H_w is a pixel's own JᵀJ, and c_wb is the
weight with which the window sees that pixel in that band. It falls off across the margin.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.inversion.penalties import Roughness
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.optim import small_matrices
from torchinv.optim.conjugate_gradient import Map
from torchinv.physics.memory import large_empty

#: The lowest band peaks where the blurriest window's |OTF|² has fallen to `_FADED`, but between
#: these frequencies in cycles per pixel. The others follow at octaves. Narrower bands do worse:
#: their filters reach so far that the margin's large inverse leaks into the field.
_LOWEST, _FADED = (0.02, 0.12), 0.05
#: Rows beyond which the filters are negligible.
_REACH = 12
#: Pixels whose small matrices are inverted together.
_RUN = {"cpu": 4096, "cuda": 1 << 22}


class Bands:
    """What stays the same from step to step: the filters and what each band sees."""

    def __init__(
        self,
        terms: Sequence[WindowTerm],
        roughness: Sequence[Roughness],
        strip: Strip,
        like: Tensor,
    ) -> None:
        self.halo = strip.periodic_halo(_REACH)
        ny, nx = self.shape = self.halo.grid.shape
        fy, fx = np.fft.fftfreq(ny)[:, None], np.fft.rfftfreq(nx)
        centres = _centres(terms)
        position = np.interp(np.hypot(fy, fx), centres, np.arange(len(centres)))
        distance = np.abs(position - np.arange(len(centres))[:, None, None])
        filters = np.where(distance < 1, np.cos(np.pi / 2 * distance), 0)
        filters = filters[filters.any((1, 2))]
        share = filters**2 / (filters**2).sum((1, 2), keepdims=True)
        # A quarter cycle gives the mean over all temporal frequencies.
        symbols = [(share * r.symbol(np.array(0.25), fy, fx)).sum((1, 2)) for r in roughness]
        self.filters, self.symbols = (
            torch.from_numpy(np.array(a)).to(like) for a in (filters, symbols)
        )
        self.coverage = torch.cat([self._coverage(term) for term in terms])

    def inverse(self, information: Tensor, weights: Tensor, diagonal: Tensor, free: Tensor) -> Map:
        """M⁻¹ as a function.

        Args:
            information: (g, p, p, n) for the g weight maps of all windows.
            weights: (len(roughness), p).
            diagonal: (p, n or 1), damping and other penalties.
            free: (p, n).
        """
        size, count = information.shape[-2:]
        blocks = large_empty(information, size, size, len(self.filters), count)
        penalty = (weights.to(blocks).T @ self.symbols)[..., None]
        diagonal, step = diagonal.expand(size, count), _RUN.get(blocks.device.type, _RUN["cuda"])
        step //= len(self.filters) // 2 + 1
        for start in range(0, count, step):
            run = slice(start, start + step)
            matrix = information[0, :, :, None, run] * self.coverage[0, :, run]
            for part, coverage in zip(information[1:], self.coverage[1:], strict=True):
                matrix.addcmul_(part[:, :, None, run], coverage[:, run])
            small_matrices.diagonal(matrix).add_(penalty + diagonal[:, None, run])
            blocks[..., run] = small_matrices.invert_free_(matrix, free[:, None, run])
        return lambda residual: self._apply(blocks, residual)

    def _apply(self, blocks: Tensor, residual: Tensor) -> Tensor:
        halo = self.halo
        spectrum = torch.fft.rfft2(halo.extend(residual))
        total = torch.zeros_like(spectrum)
        for band, gain in enumerate(self.filters):
            part = torch.fft.irfft2(spectrum * gain, s=self.shape)
            rows = part[..., halo.owned, :].flatten(1)
            solved = blocks[0, :, band] * rows[0]
            for k in range(1, len(rows)):
                solved.addcmul_(blocks[k, :, band], rows[k])
            solved = solved.view_as(residual)
            if part.shape != solved.shape:
                part.zero_()[..., halo.owned, :] = solved
                solved = part
            torch.view_as_real(total).addcmul_(
                torch.view_as_real(torch.fft.rfft2(solved)), gain[..., None]
            )
        return halo.fold(torch.fft.irfft2(total, s=self.shape))

    def _coverage(self, term: WindowTerm) -> Tensor:
        """(g, bands, n): the diagonal of F_b Dᵀ W D F_b over that of F_b²."""
        density = torch.fft.rfft2(self.halo.extend(term.view.density(term.maps)))
        transfer = term.view.transfer(self.shape).to(density)
        result = []
        for gain in self.filters:
            spread = torch.fft.irfft2(gain * transfer, s=self.shape).square()
            spread /= torch.fft.irfft2(gain + 0j, s=self.shape).square().sum()
            seen = torch.fft.irfft2(density * torch.fft.rfft2(spread).conj(), s=self.shape)
            result.append(seen[..., self.halo.owned, :].flatten(1).clamp(min=0))
        return torch.stack(result, 1)


def _centres(terms: Sequence[WindowTerm]) -> np.ndarray:
    """Cycles per pixel at which the bands peak."""
    radius = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    passed = [term.view.transfer((128, 128)).abs().numpy() ** 2 > _FADED for term in terms]
    lowest = np.clip(min(radius[mask].max() for mask in passed), *_LOWEST)
    return np.geomspace(lowest, 0.5, 1 + round(np.log2(0.5 / lowest)))
