"""One window's Jacobian, in the compressed form that CG applies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchinv.inversion.term import WindowTerm
from torchinv.physics.memory import large_empty


@dataclass
class Linearized:
    """A window's Jacobian at one point, on k spectral basis vectors.

    Attributes:
        basis: for each Stokes parameter, (k_s, nw) rows that include the spectral weights.
        gradient: (p, nt, ny, nx), exact.
        jacobian: (p, k, n) of the undegraded spectra.
        weight: (k, mt, my, mx) squared weights of the degraded planes.
        information: (len(term.maps), p, p, n), each pixel's JᵀJ without the maps.
    """

    term: WindowTerm
    basis: list[Tensor]
    gradient: Tensor
    jacobian: Tensor
    weight: Tensor
    information: Tensor

    def add_normal(self, v: Tensor, total: Tensor) -> None:
        """Add Jᵀ Dᵀ W D J v to `total`."""
        for some in self.term.blocks(len(self.weight)):
            self.add_adjoint(self.apply(v, some).mul_(self.weight[some]), some, total)

    def apply(self, v: Tensor, some: slice) -> Tensor:
        """The planes `some` of D J v."""
        columns, flat = self.jacobian[:, some], v.flatten(1)
        planes = columns[0] * flat[0]
        for column, row in zip(columns[1:], flat[1:], strict=True):
            planes.addcmul_(column, row)
        return self.term.view(planes.view(-1, *v.shape[1:]))

    def add_adjoint(self, planes: Tensor, some: slice, total: Tensor) -> None:
        """Add Jᵀ Dᵀ of the planes `some` to `total`."""
        flat = total.view(len(total), -1)
        spread = self.term.view.adjoint(planes).flatten(1)
        for rows, plane in zip(self.jacobian[:, some].unbind(1), spread, strict=True):
            flat.addcmul_(rows, plane)


def linearize(term: WindowTerm, x: Tensor, residual: Tensor, basis: list[Tensor]) -> Linearized:
    """One pass over the Jacobian, for the exact gradient and its projection on `basis`."""
    model, pulled, flat = term.model, term.pull_back(residual), x.flatten(1)
    response = model.response
    if response is None:
        response = torch.eye(model.size, model.kernel.samples, dtype=x.dtype, device=x.device)
    vectors = [(rows @ response).T.contiguous() for rows in basis]
    sizes = [len(rows) for rows in basis]
    groups = sizes if len(term.maps) > 1 else [sum(sizes)]
    gradient, jacobian = torch.empty_like(flat), large_empty(x, len(x), sum(sizes), flat.shape[1])
    information = large_empty(x, len(groups), len(x), *flat.shape)
    for run, block in model.chunks(flat, term.inputs, jacobian=True):
        back = pulled[..., run].mT
        back = (back @ response if term.shares is None else back).transpose(0, 1).flatten(1)
        gradient[:, run] = (back[:, None] @ block.flatten(2).mT)[:, 0, 1:].T
        projected = torch.cat([block[:, :, s] @ v for s, v in enumerate(vectors)], -1)[:, 1:]
        jacobian[..., run] = projected.permute(1, 2, 0)
        for k, part in enumerate(projected.split(groups, -1)):
            information[k, ..., run] = (part @ part.mT).permute(1, 2, 0)
    maps = [image.expand(size, -1, -1, -1) for image, size in zip(term.maps, groups, strict=True)]
    weight = torch.cat(maps) if len(maps) > 1 else maps[0]
    return Linearized(term, basis, gradient.view_as(x), jacobian, weight, information)
