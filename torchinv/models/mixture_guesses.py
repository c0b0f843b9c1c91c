"""First guesses for two components in a pixel, which divide the mean field and flow between them.

Even a bad fit gets the area-weighted mean of B_los and of the velocity about right, since these are
the first moments of Stokes V and I. The guesses keep both means. The rules are this project's own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchinv.models.coordinates import Maps
from torchinv.models.parameters import FIELD_NAMES
from torchinv.models.values import Values

#: The ending of the second component's maps, and the name of its fraction of the pixel's area.
SECOND, SHARE = "_2", "share_2"
#: The first guesses of the second component that differ from the first's, since a fit would never
#: separate two equal components.
SECOND_STARTS = {"field_strength": 300, "inclination": 100, "azimuth": 60, "velocity": 1.5}
#: The B_los in G of a typical concentrated magnetic element, and its scatter.
_ELEMENT_FIELD, _ELEMENT_SCATTER = 1100.0, 400.0
#: The largest size in G of a guessed B_los.
_MAX_FIELD = 2500.0
#: The standard deviation in km/s of the guessed difference between the components' velocities.
_VELOCITY_SCATTER = 2.0


def split_estimates(seen: Maps, is_magnetic: Sequence[bool]) -> tuple[Maps, Maps, Maps]:
    """Turn the estimates `seen` of a whole pixel into those of each component, and their share.

    If one component is free of field, the other gets the pixel's flux in a magnetic element.
    Otherwise the first gets the estimates, and the second a weak field that differs from them.
    """
    strength, inclination, azimuth = (seen[name] for name in FIELD_NAMES)
    if all(is_magnetic) or not any(is_magnetic):
        weak = {name: 0 * strength + value for name, value in SECOND_STARTS.items()}
        return seen, seen | weak, {}
    flux = strength * inclination.deg2rad().cos()
    filled = (flux.abs() / _ELEMENT_FIELD).clamp(0.15, 0.85)
    across = strength * inclination.deg2rad().sin() / filled.sqrt()
    magnetic = seen | _field_maps(flux / filled, across, azimuth, "")
    if is_magnetic[0]:
        return magnetic, seen, {SHARE: 1 - filled}
    return seen, magnetic, {SHARE: filled}


def redraw_components(
    p: Values, noise: Maps, is_magnetic: Sequence[bool], is_second_smaller: bool
) -> Maps:
    """Draw the share, the fields and the velocities (n, 1) of two components for a restart.

    One component gets a magnetic element, and the other the rest of the flux, which may be little
    or of the opposite sign. Parameters that the model lacks, or that are tied, are left out.

    Args:
        p: the parameters of the bad fit.
        noise: standard normal numbers (n, 1) for each parameter.
        is_second_smaller: whether the second component is the smaller one.
    """
    share = _uniform(noise[SHARE], 0.15, 0.5 if is_second_smaller else 0.85)
    guess = {SHARE: share}
    second = p.component(SECOND)

    def mean(first_values: Tensor, second_values: Tensor) -> Tensor:
        values = first_values + p[SHARE] * (second_values - first_values)
        return values.median(-1, keepdim=True).values

    if "velocity" + SECOND in p:
        velocity = mean(p["velocity"], second["velocity"]).clamp(-8, 8)
        difference = _VELOCITY_SCATTER * noise["velocity" + SECOND]
        guess["velocity"] = velocity - share * difference
        guess["velocity" + SECOND] = velocity + (1 - share) * difference
    if not all(name + SECOND in p for name in FIELD_NAMES):
        return guess
    flux = mean(*(part.field.strength * part.field.cos for part in (p, second)))
    if all(is_magnetic):
        is_second = noise["velocity"] > -0.5
        sign = torch.where(noise["field_strength" + SECOND] > -0.8, flux.sign(), -flux.sign())
        element = sign * (_ELEMENT_FIELD + _ELEMENT_SCATTER * noise["field_strength"])
        filled = torch.where(is_second, share, 1 - share)
        rest = (flux - filled * element) / (1 - filled)
        along = torch.where(is_second, rest, element), torch.where(is_second, element, rest)
    else:
        along = flux / (1 - share), flux / share
    for suffix, component, values in zip(("", SECOND), (p, second), along, strict=True):
        across = 100 + 600 * noise["inclination" + suffix].abs()
        azimuth = component["azimuth"].median(-1, keepdim=True).values
        azimuth = azimuth + 45 * noise["azimuth" + suffix]
        guess |= _field_maps(values.clamp(-_MAX_FIELD, _MAX_FIELD), across, azimuth, suffix)
    return guess


def _field_maps(along: Tensor, across: Tensor, azimuth: Tensor, suffix: str) -> Maps:
    """Return the maps with `suffix` of a field, from B_los and B_trans in G and the azimuth."""
    values = torch.hypot(along, across), torch.atan2(across, along).rad2deg(), azimuth
    return {name + suffix: value for name, value in zip(FIELD_NAMES, values, strict=True)}


def _uniform(normal: Tensor, low: float, high: float) -> Tensor:
    """Turn standard normal numbers into ones that are uniform from `low` to `high`."""
    return low + (high - low) * (1 + torch.erf(normal / 2**0.5)) / 2
