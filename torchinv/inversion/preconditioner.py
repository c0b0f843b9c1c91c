"""An approximate inverse of the normal operator that is local in space and in frequency.

    M⁻¹ = sum over bands b of L_b⁻ᵀ F_b L_b⁻¹
    L_b L_bᵀ = sum over windows w of c_wb H_w + penalties_b + damping

F_b are overlapping radial filters that sum to 1, H_w is a pixel's own JᵀJ, and c_wb is the weight
with which the window sees that pixel in that band. It falls off across the margin. The pixels'
matrices stand outside the filter, as the Jacobian stands outside the blur. With the filters
outside, CG needs two to ten times the iterations wherever H changes from pixel to pixel.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.inversion.halo import Extended, Halo
from torchinv.inversion.penalties import Roughness
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.optim import small_matrices
from torchinv.optim.conjugate_gradient import Map
from torchinv.physics.memory import large_empty, runs

#: The lowest band peaks at half the frequency where the blurriest window's |OTF|² has fallen to
#: `_FADED`, but between these frequencies in cycles per pixel.
_LOWEST, _FADED = (0.02, 0.06), 0.05
#: From the peak of one band to that of the next. Narrower bands do worse.
_SPACING = 3.0
#: A band is seen at least this share as well as the one below. The Jacobian varies in space, and
#: so turns short waves of the unknowns into long ones that pass the blur.
_LEAK = 0.1
#: Rows over which the filters of two processes blend, on either side of their boundary.
_REACH = 6


class Bands:
    """What stays the same from step to step: the filters and what each band sees.

    Attributes:
        filters: (bands, ny, nx // 2 + 1) on the frequencies of `rfft2`.
        symbols: (len(roughness), bands) the mean eigenvalue of each penalty.
        coverage: (g, bands, n) c, for the g weight maps of all windows.
    """

    def __init__(
        self,
        terms: Sequence[WindowTerm],
        roughness: Sequence[Roughness],
        strip: Strip,
        like: Tensor,
    ) -> None:
        self.strip, self.halo = strip, strip.periodic_halo(_REACH, _REACH)
        ny, nx = self.shape = self.halo.grid.shape
        fy, fx = np.fft.fftfreq(ny)[:, None], np.fft.rfftfreq(nx)
        centres = _centres(terms)
        position = np.interp(np.hypot(fy, fx), centres, np.arange(len(centres)))
        distance = np.abs(position - np.arange(len(centres))[:, None, None])
        filters = np.where(distance < 1, np.cos(np.pi / 2 * distance) ** 2, 0)
        share = filters / np.maximum(filters.sum((1, 2), keepdims=True), 1e-30)
        # A quarter cycle gives the mean over all temporal frequencies.
        symbols = [(share * r.symbol(np.array(0.25), fy, fx)).sum((1, 2)) for r in roughness]
        self.filters, self.symbols = (
            torch.from_numpy(np.array(a)).to(like) for a in (filters, symbols)
        )
        self.coverage = torch.cat([self._coverage(term) for term in terms])
        self.blend = _blend(strip, self.halo, like) if strip.grid != strip.whole else None

    def inverse(
        self,
        information: Tensor,
        remainder: Tensor,
        weights: Tensor,
        diagonal: Tensor,
        free: Tensor,
    ) -> Map:
        """M⁻¹ as a function.

        Args:
            information: (g, p, p, n).
            remainder: (p, p, n), the same in all bands.
            weights: (len(roughness), p).
            diagonal: (p, n), damping and other penalties.
            free: (p, n).
        """
        size, count, bands = *information.shape[-2:], len(self.filters)
        roots = large_empty(information, size, size, bands, count)
        penalty = (weights.to(roots).T @ self.symbols)[..., None]
        for run in runs(roots, size * size * bands // 4):
            matrix = remainder[:, :, None, run].repeat(1, 1, bands, 1)
            for part, coverage in zip(information, self.coverage, strict=True):
                matrix.addcmul_(part[:, :, None, run], coverage[:, run])
            small_matrices.diagonal(matrix).add_(penalty + diagonal[:, None, run])
            roots[..., run] = small_matrices.inverse_root_(matrix, free[:, None, run])
        return lambda residual: self._apply(roots, residual)

    def _apply(self, roots: Tensor, residual: Tensor) -> Tensor:
        """`roots` (p, p, bands, n) are the L⁻¹, which are lower triangles."""
        flat, size = residual.flatten(1), len(residual)
        white = large_empty(roots, *roots.shape[1:]).zero_()
        for run in runs(white, white.shape[:2].numel()):
            for k in range(size):
                white[k:, :, run].addcmul_(roots[k:, k, :, run], flat[k, run])
        white = self._filter(white.unflatten(2, residual.shape[1:])).flatten(2)
        result = torch.empty_like(flat)
        for run in runs(white, white.shape[:2].numel()):
            total = roots[-1, :, :, run] * white[-1, :, run]
            for k in range(size - 1):
                total[: k + 1].addcmul_(roots[k, : k + 1, :, run], white[k, :, run])
            result[:, run] = total.sum(1)
        return result.view_as(residual)

    def _filter(self, white: Tensor) -> Tensor:
        """F on (p, bands, nt, ny, nx), which it overwrites."""
        size = 1 if white.is_cpu and white[0].numel() > 30_000 else len(white)
        with self.strip.borrowing(images := Extended(self.halo, white)):
            pass
        for some in (slice(start, start + size) for start in range(0, len(white), size)):
            spectrum = torch.fft.rfft2(self._blended(images[some])).mul_(self.filters[:, None])
            images[some] = self._blended(torch.fft.irfft2(spectrum, s=self.shape))
        with self.strip.repaying(images):
            pass
        return white

    def _blended(self, images: Tensor) -> Tensor:
        return images if self.blend is None else images.mul_(self.blend)

    def _coverage(self, term: WindowTerm) -> Tensor:
        """(g, bands, n): the diagonal of F_b^½ Dᵀ W D F_b^½ over that of F_b."""
        density = torch.fft.rfft2(self.strip.extend(self.halo, term.view.density(term.maps)))
        transfer = term.view.transfer(self.shape).to(density)
        result: list[Tensor] = []
        for gain in self.filters.sqrt():
            spread = torch.fft.irfft2(gain * transfer, s=self.shape).square()
            spread /= torch.fft.irfft2(gain + 0j, s=self.shape).square().sum().clamp(min=1e-30)
            seen = torch.fft.irfft2(density * torch.fft.rfft2(spread).conj(), s=self.shape)
            seen = seen[..., self.halo.owned, :].flatten(1)
            result.append(seen.maximum(_LEAK * result[-1]) if result else seen.clamp(min=0))
        return torch.stack(result, 1)


def _centres(terms: Sequence[WindowTerm]) -> np.ndarray:
    """Cycles per pixel at which the bands peak."""
    lowest = np.clip(min(term.view.finest(_FADED) for term in terms) / 2, *_LOWEST)
    return np.geomspace(lowest, 0.5, 1 + round(np.log(0.5 / lowest) / np.log(_SPACING)))


def _blend(strip: Strip, halo: Halo, like: Tensor) -> Tensor:
    """(rows, 1) smooth weights whose squares sum to 1 over the processes, so M stays definite."""
    rows = np.arange(halo.grid.shape[0]) + 0.5
    inside = np.minimum(rows - halo.owned.start, halo.owned.stop - rows) / _REACH
    square = torch.from_numpy(np.sin(np.pi / 4 * (1 + inside.clip(-1, 1)))[:, None] ** 2).to(like)
    image = square.expand(1, *halo.grid.shape)
    total = strip.extend(halo, strip.fold(halo, image))[0, :, :1]
    return (square / total).nan_to_num(0, 0, 0).sqrt()
