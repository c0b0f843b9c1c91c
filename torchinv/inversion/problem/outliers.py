"""Samples whose residuals neither noise nor a fault of the model can explain.

A model that is too simple, or not yet fitted, misses a line at several wavelengths, in several
Stokes parameters or in several pixels. A cosmic ray or a hot pixel of the camera stands alone.
The verdict depends on the residuals only, so it needs no state, and a sample comes back as soon
as the fit explains it. It errs toward keeping: where a line's core is one sample, nothing else
would draw the fit back to it.
"""

import torch
from torch import Tensor

from torchinv.inversion.setup.neighbours import AROUND

#: Sigmas that noise exceeds in two of a billion samples.
LIMIT = 6.0
#: An outlier is so many times larger than the rest of its spectrum, than the pixel's other Stokes
#: parameters, than the same sample of the pixels around it, and than its mean over the field.
_IN_SPECTRUM, _IN_STOKES, _IN_IMAGE, _IN_FIELD = 3.5, 2.5, 4.0, 7.0
#: One of so many sigmas, in a pixel that otherwise fits, may have company in the image.
_ALONE = 20.0
#: A spike that the fit has followed leaves the rest of its pixel at least so many times smaller.
_DRAG = 7.0
_FEWEST_WAVELENGTHS = 4


def outliers(residual: Tensor, field: Tensor | None = None) -> tuple[Tensor, ...]:
    """The five indices of the outliers of weighted residuals (ns, nw, nt, ny, nx); gaps are 0.

    Args:
        field: the `totals` of the whole field, if these residuals are a part of it.
    """
    none = residual.new_zeros((5, 0), dtype=torch.long).unbind()
    if residual.shape[1] < _FEWEST_WAVELENGTHS or not residual.numel():
        return none
    peaks = torch.maximum(residual.amax(1), -residual.amin(1))
    # The lower median of the others is the second least of all, or the least.
    others = peaks.sort(0).values[len(peaks) // 4] * (len(peaks) > 1)
    s, t, y, x = (peaks > (_IN_STOKES * others).clamp(min=LIMIT)).nonzero().unbind(1)
    if not len(s):
        return none
    # In runs, since at the start of a fit nearly every spectrum may be a suspect.
    runs = torch.stack([s, t, y, x]).split(1 + (1 << 20) // residual.shape[1], 1)
    index = torch.cat([_among(residual, run, others) for run in runs], 1)
    if not index.numel():
        return none
    size = residual[*index].abs()
    total, count = (totals(residual) if field is None else field)[:, index[0], index[1]]
    return index[:, (size * (count - 1) > _IN_FIELD * (total - size)) | (count < 2)].unbind()


def totals(residual: Tensor) -> Tensor:
    """(2, ns, nw) the sum of the magnitudes over all pixels, and how many those are."""
    sums = (torch.linalg.vector_norm(residual, order, (2, 3, 4)) for order in (1, 0))
    return torch.stack(list(sums))


def _among(residual: Tensor, suspects: Tensor, others: Tensor) -> Tensor:
    """(5, k) what stands out locally in the spectra `suspects` (4, m)."""
    # The rest of a spectrum begins at this place, so a track may cross a few wavelengths.
    rank = min(residual.shape[1] // 8 + 2, 6)
    s, t, y, x = suspects
    size = residual[s, :, t, y, x].abs()
    is_sparse = (size > size.amax(1, keepdim=True) / _IN_SPECTRUM).sum(1) < rank
    size, (s, t, y, x) = size[is_sparse], suspects[:, is_sparse]
    ordered, other = size.topk(rank, 1).values, others[t, y, x]
    second, rest = ordered[:, 1], ordered[:, -1]
    least = torch.maximum(_IN_SPECTRUM * rest, _IN_STOKES * other).clamp(min=LIMIT)
    # Structure within a pixel leaves sharp residuals too, but spoils the whole pixel's fit.
    spoilt = torch.maximum(rest, other)
    least = torch.maximum(least, spoilt * (spoilt / 1.5).clamp(max=_DRAG))
    k, w = ((size > least[:, None]) & (rest[:, None] > 0)).nonzero().unbind(1)
    index, size = torch.stack([s[k], w, t[k], y[k], x[k]]), size[k, w]
    is_alone = (size > _ALONE) & (torch.maximum(second, other)[k] < LIMIT)
    return index[:, is_alone | (size > _IN_IMAGE * _around(residual, index))]


def _around(residual: Tensor, index: Tensor) -> Tensor:
    """(k,) the third largest magnitude of the same sample in the pixels around.

    Two may belong to the same track or column. Of fewer than eight it is the second or the first,
    and of none it is infinite.
    """
    (s, w, t, y, x), (ny, nx) = index[..., None], residual.shape[-2:]
    dy, dx = index.new_tensor(AROUND).T
    y, x = y + dy, x + dx
    values = residual[s, w, t, y.clamp(0, ny - 1), x.clamp(0, nx - 1)].abs()
    values = values.masked_fill((y < 0) | (y >= ny) | (x < 0) | (x >= nx), 0)
    count = (values > 0).sum(1, keepdim=True)
    found = values.topk(3, 1).values.gather(1, ((count - 1) // 2).clamp(0, 2))
    return found.masked_fill(count == 0, torch.inf)[:, 0]
