"""One window's Jacobian, in the compressed form that CG applies."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.inversion.compression import Basis
from torchinv.inversion.term import WindowTerm
from torchinv.optim import small_matrices
from torchinv.physics.memory import large_empty, runs


@dataclass
class Linearized:
    """A window's undegraded spectra and their Jacobian at one point, on k spectral basis vectors.

    Attributes:
        basis: for each Stokes parameter, (k_s, nw) rows that include the spectral weights.
        gradient: (p, nt, ny, nx), exact.
        values: (k, n).
        jacobian: (p, k, n).
        weight: (k, mt, my, mx) squared weights of the degraded planes.
        groups: how many of the k planes belong to each of `term.maps`.
    """

    term: WindowTerm
    basis: list[Tensor]
    gradient: Tensor
    values: Tensor
    jacobian: Tensor
    weight: Tensor
    groups: list[int]

    def planes(self, v: Tensor) -> Tensor:
        """J v, as (k, nt, ny, nx)."""
        planes = large_empty(v, *self.values.shape).zero_()
        return product(self.jacobian, v.flatten(1), planes).view(-1, *v.shape[1:])

    def add_adjoint(self, planes: Tensor, total: Tensor) -> Tensor:
        """Add Jᵀ `planes` (k, nt, ny, nx) to `total`."""
        product(self.jacobian.transpose(0, 1), planes.flatten(1), total.view(len(total), -1))
        return total

    def fill_information(self, information: Tensor) -> None:
        """Write each pixel's JᵀJ, without the weight maps, into (len(groups), p, p, n)."""
        for matrix, columns in zip(information, self.jacobian.split(self.groups, 1), strict=True):
            for run in runs(matrix, len(columns) * columns.shape[1] // 8):
                matrix[..., run] = small_matrices.gram(columns[..., run].contiguous())

    def excess(self, reached: Tensor, step: Tensor) -> Tensor:
        """(len(groups), p, n) each pixel's Jᵀ (S(reached) - S(x) - J step)."""
        term, rows = self.term, _on_samples(self.term, self.basis)
        planes = self.planes(step).flatten(1).add_(self.values).neg_()
        for run, block in term.model.chunks(reached.flatten(1), term.inputs):
            planes[:, run] += torch.cat([row @ block[:, s].T for s, row in enumerate(rows)])
        parts = zip(self.jacobian.split(self.groups, 1), planes.split(self.groups), strict=True)
        return torch.stack([product(columns.transpose(0, 1), part) for columns, part in parts])


class Remainder(NamedTuple):
    """The sum (p, p, n) of the JᵀJ that bases leave out, and one window's `weight` (g, n) in it."""

    total: Tensor
    weight: Tensor


def linearize(
    term: WindowTerm, x: Tensor, residual: Tensor, basis: Basis, remainder: Remainder
) -> Linearized:
    """One pass over the Jacobian: the exact gradient, its projection on `basis`, and the rest."""
    pulled, flat, response = term.pull_back(residual), x.flatten(1), _response(term)
    rows = _on_samples(term, [torch.cat(pair) for pair in zip(*basis, strict=True)])
    sizes = [len(shapes) for shapes in basis.shapes]
    gradient, both = torch.empty_like(flat), large_empty(x, 1 + len(x), sum(sizes), flat.shape[1])
    parts, roots = both.split(sizes, 1), remainder.weight.sqrt().expand(len(rows), -1)
    for run, block in term.model.chunks(flat, term.inputs, jacobian=True):
        back = pulled[..., run].mT
        back = (back @ response if term.shares is None else back).transpose(0, 1).flatten(1)
        gradient[:, run] = (back[:, None] @ block.flatten(2).mT)[:, 0, 1:].T
        probed = []
        for s, planes in enumerate(block.permute(2, 1, 3, 0)):
            projected = rows[s].expand(len(planes), -1, -1).bmm(planes)
            parts[s][..., run] = projected[:, : sizes[s]]
            probed.append(projected[1:, sizes[s] :] * roots[s, run])
        rest = torch.cat(probed, 1)
        remainder.total[..., run] += (rest[:, None] * rest).sum(2)
    groups = sizes if len(term.maps) > 1 else [sum(sizes)]
    maps = [image.expand(size, -1, -1, -1) for image, size in zip(term.maps, groups, strict=True)]
    weight = torch.cat(maps) if len(maps) > 1 else maps[0]
    return Linearized(term, basis.shapes, gradient.view_as(x), both[0], both[1:], weight, groups)


def _response(term: WindowTerm) -> Tensor:
    """(nw, nf)."""
    model = term.model
    if model.response is not None:
        return model.response
    return term.job.like.new_ones(model.kernel.samples).diag()[: model.size]


def _on_samples(term: WindowTerm, basis: list[Tensor]) -> list[Tensor]:
    """The basis as rows (k_s, nf) that act on the kernel's own samples."""
    response = _response(term)
    return [rows @ response for rows in basis]


def product(columns: Tensor, v: Tensor, total: Tensor | None = None) -> Tensor:
    """sum over i of columns[i] v[i] for (i, j, n) and (i, n), added to `total` (j, n) if given."""
    result = columns.new_zeros(columns.shape[1:]) if total is None else total
    for run in runs(result, len(result)):
        part = result[:, run]
        for column, row in zip(columns[..., run], v[:, run], strict=True):
            part.addcmul_(column, row)
    return result
