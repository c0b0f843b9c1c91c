"""Error bars of the physical parameters, by linear error propagation from the unknowns.

A quantity f of the unknowns x, whose covariance is C, has the variance

    var f = (∂f/∂x)ᵀ C (∂f/∂x).

The derivatives come from automatic differentiation, except for those of `DerivedMaps`.
"""

import torch
from torch import Tensor

from torchinv.inversion.errors.depth import variance_between_nodes
from torchinv.inversion.errors.derived_errors import DerivedMaps
from torchinv.models.coordinates import Maps
from torchinv.models.inversion_physics import Physics
from torchinv.models.parameters import FieldNames
from torchinv.optim.small_matrices import diagonal

#: The size of one chunk by device type, as unknowns times depths times pixels.
_CHUNK_VALUES = {"cpu": 1 << 20, "cuda": 1 << 24}


def physical_errors(
    physics: Physics, x: Tensor, covariance: Tensor, mu: Tensor, degenerate: Tensor | None = None
) -> Maps:
    """Return the standard deviations (n, 1 or nz) of the parameters and of all derived maps.

    They are propagated from the `covariance` (p, p, n) of the unknowns x (p, n), with the
    `variance_between_nodes` added. That of a parameter, b_los or b_trans is at most the standard
    deviation of a uniform distribution over its whole range, which is also used where the
    covariance is not finite. They are NaN only in the pixels where x is NaN.

    Args:
        mu: (n,) each pixel's cosine of the heliocentric angle.
        degenerate: (p, n) a further variance of each unknown, along combinations that leave the
            spectra unchanged. It is added to `covariance` in place. The derived maps do not get it,
            since it cancels in those that the spectra measure, such as the continuum.
    """
    depths = len(physics.coordinates.log_tau) or 1
    size = max(1, _CHUNK_VALUES["cpu" if x.is_cpu else "cuda"] // (len(x) * depths))
    arrays = x, covariance, mu, torch.zeros_like(x) if degenerate is None else degenerate
    chunks = zip(*(values.split(size, -1) for values in arrays), strict=True)
    parts = [_errors_of_chunk(physics, *chunk) for chunk in chunks]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _errors_of_chunk(
    physics: Physics, x: Tensor, covariance: Tensor, mu: Tensor, degenerate: Tensor
) -> Maps:
    """Return the `physical_errors` of one chunk of pixels."""
    coordinates = physics.coordinates
    parameters = coordinates.parameters
    profiles = coordinates.profiles(x.unbind())
    ranges = {p.name: min(p.upper - p.lower, p.period or torch.inf) for p in parameters}
    depths = {name: values.shape[1] for name, values in _reported_maps(physics, profiles).items()}
    for field in coordinates.fields:
        max_strength = next(p.upper for p in parameters if p.name == field.field_strength)
        ranges |= {field.b_los: 2 * max_strength, field.b_trans: max_strength}
    # A map at one depth follows from the profiles there, so one gradient serves all depths.
    with torch.enable_grad():
        leaves = [v.detach().requires_grad_() for v in torch.broadcast_tensors(*profiles.values())]
        maps = _reported_maps(physics, dict(zip(profiles, leaves, strict=True)))
        totals = {name: values.sum() for name, values in maps.items()}

    between_nodes = variance_between_nodes(coordinates, x)
    derived = DerivedMaps(physics, profiles, mu[:, None]).errors(covariance, between_nodes)
    diagonal(covariance).add_(degenerate)

    def standard_deviation(total: Tensor) -> Tensor:
        """Return the standard deviation (n, 1 or nz) of the map whose sum is `total`."""
        gradients = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
        rows: list[int] = []
        slopes, extra = [], []
        for p, gradient in zip(coordinates.solved, gradients, strict=True):
            if gradient is not None:
                basis = x.new_tensor(coordinates.basis(p))[:, None] if p.nodes else 1
                stretched = gradient * p.stretch(profiles[p.name])
                slopes.append(basis * stretched[None])
                if p.name in between_nodes:
                    extra.append((stretched, between_nodes[p.name]))
                rows += range(len(x))[coordinates.rows(p.name)]
        slope = torch.cat(slopes)
        # The square of a slope in the data's unit may lie outside the range of float32.
        size = slope.abs().amax(0).clamp(min=torch.finfo(x.dtype).tiny)
        slope = slope / size
        terms = (
            s * (covariance[k, rows, :, None] * slope).sum(0)
            for k, s in zip(rows, slope, strict=True)
        )
        variance = sum(terms, torch.zeros_like(slope[0])).clamp(min=0)
        return sum(((s / size).square() * part for s, part in extra), variance).sqrt() * size

    errors = {
        name: standard_deviation(total)[:, : depths[name]]
        .nan_to_num(torch.inf, torch.inf)
        .clamp(max=ranges[name] / 12**0.5)
        for name, total in totals.items()
    }
    unobserved = {FieldNames.with_suffix(suffix).azimuth for suffix in physics.without_azimuth}
    for name in unobserved - {*physics.fixed}:
        errors[name].fill_(ranges[name] / 12**0.5)
    for name, values in derived.items():
        errors.setdefault(name, values.nan_to_num(torch.inf, torch.inf))
    is_nan = x.isnan().any(0)[:, None]
    return {name: values.masked_fill(is_nan, torch.nan) for name, values in errors.items()}


def _reported_maps(physics: Physics, profiles: Maps) -> Maps:
    """Return the parameters and each field's b_los and b_trans, which are local in depth."""
    parameters = physics.coordinates.parameters
    values = physics.coordinates.values_of(profiles)
    maps = {parameter.name: values[parameter.name] for parameter in parameters}
    for field in physics.coordinates.fields:
        strength = maps[field.field_strength]
        angle = maps[field.inclination].deg2rad()
        maps[field.b_los] = strength * angle.cos()
        maps[field.b_trans] = strength * angle.sin()
    return maps
