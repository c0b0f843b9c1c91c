"""The coupled problem as it looks around one pixel.

If every pixel were like this one, waves would decouple, and a wave of frequency k would have
the p x p curvature

    A(k) = sum over windows of density |OTF(k)|² H + sum over penalties of weight symbol(k).

Averages of A(k)⁻¹ over k give the pixel's covariance, blur and smoothing included, and the
traces that the evidence needs, at a small part of the cost of one linear solve.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.inversion.penalties import Roughness
from torchinv.inversion.strip import Strip
from torchinv.inversion.term import WindowTerm
from torchinv.optim import small_matrices

#: Cycles per pixel, and per frame, at which one group of waves ends and the next begins.
_RINGS = (0.008, 0.016, 0.03, 0.05, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.36, 0.43, 0.5, 0.6)
_TEMPORAL = (0.02, 0.06, 0.15, 0.3)
#: Directions are told apart where a transfer function differs between them by this much.
_ANISOTROPY = 0.25


class Modes:
    """Waves sorted into m groups that behave alike.

    Attributes:
        share: (m,) of all waves.
        transfer: (g, m) mean |OTF|², for the g weight maps of all windows.
        symbols: (len(roughness), m).
        density: (g, n) the weight that each window gives to each model pixel.
    """

    def __init__(
        self,
        terms: Sequence[WindowTerm],
        roughness: Sequence[Roughness],
        strip: Strip,
        like: Tensor,
    ) -> None:
        ny, nx = np.minimum(strip.whole.shape, 256)
        ft = np.arange(terms[0].job.frames)[:, None, None] / (2 * terms[0].job.frames)
        fy, fx = np.fft.fftfreq(ny)[:, None], np.fft.rfftfreq(nx)
        transfers = [
            term.view.transfer((ny, nx)).abs().numpy() ** 2 * term.view.resolved(fy, fx)
            for term in terms
            for _ in term.maps
        ]
        ring = np.digitize(np.hypot(fy, fx), _RINGS)
        sector = np.round(np.arctan2(fy, fx) / (np.pi / 4)).astype(int) % 4
        label = ring * 4 + sector * _is_anisotropic(transfers, ring, sector)
        label = label * (len(_TEMPORAL) + 1) + np.digitize(ft, _TEMPORAL)
        group = np.unique(label, return_inverse=True)[1].ravel()
        twice = np.broadcast_to(np.where((fx == 0) | (fx == 0.5), 1, 2), label.shape).ravel()
        counts = np.bincount(group, twice)

        def means(arrays: Sequence[np.ndarray]) -> Tensor:
            sums = [
                np.bincount(group, twice * np.broadcast_to(a, label.shape).ravel()) for a in arrays
            ]
            return torch.from_numpy(np.array(sums) / counts).to(like)

        self.share = torch.from_numpy(counts / counts.sum()).to(like)
        self.transfer = means(transfers)
        self.symbols = means([r.symbol(ft, fy, fx) for r in roughness])
        self.density = torch.cat([term.view.density(term.maps).flatten(1) for term in terms])

    def covariances(
        self, information: Tensor, weights: Tensor, diagonal: Tensor, free: Tensor, index: Tensor
    ) -> Iterator[Tensor]:
        """A(k)⁻¹ as (p, p, m, some pixels), for one run of the pixels `index` after another.

        Args:
            information: (g, p, p, n).
            weights: (len(roughness), p).
            diagonal: (p,) curvature of the other penalties.
            free: (p, n); the others have no variance.
        """
        penalty = (weights.to(information).T @ self.symbols + diagonal[:, None])[..., None]
        for run in index.split(max(1, 16384 // len(self.share))):
            local = information[..., run] * self.density[:, None, None, run]
            matrix = (self.transfer.T @ local.permute(1, 2, 0, 3)).contiguous()
            small_matrices.diagonal(matrix).add_(penalty)
            mask = free[:, None, run]
            yield small_matrices.invert_(small_matrices.restrict_(matrix, mask)).mul_(mask)


def _is_anisotropic(transfers: Sequence[np.ndarray], ring: np.ndarray, sector: np.ndarray) -> bool:
    for transfer in transfers:
        totals = np.bincount(sector.ravel(), (transfer * (ring > 3)).ravel(), 4)
        if max(abs(totals[:2] - totals[2:]) / (totals.mean() + 1e-30)) > _ANISOTROPY:
            return True
    return False
