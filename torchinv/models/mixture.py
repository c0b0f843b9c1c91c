"""Two atmospheres of any forward model, side by side within each pixel."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchinv.data import Atmosphere, InputError, check_choice
from torchinv.data.lines import Line
from torchinv.models.base import Band, ForwardModel, SpectralKernel
from torchinv.models.coordinates import Coordinates, Maps
from torchinv.models.mixture_guesses import (
    SECOND,
    SECOND_STARTS,
    SHARE,
    redraw_components,
    split_estimates,
)
from torchinv.models.parameters import FIELD_NAMES, FieldNames, Parameter
from torchinv.models.spectral.mixture_kernel import ComponentKernel, MixtureKernel
from torchinv.models.user_constraints import is_zero
from torchinv.models.values import Values

#: The key of `model.ties` that lists the parameters that both components share.
TIES_KEY = "components"


class Mixture(ForwardModel):
    """A forward model of two components, whose spectra are (1 - share_2) S₁ + share_2 S₂.

    The maps of the second component end in "_2".

    Args:
        first, second: the models of the components, which differ at most in their options.
        tied: the parameters of which both components share one map. "field" and "thermal" stand
            for all of that kind. None ties those that are intensities, since a brighter component
            gives the same spectra as a larger one.
        constraints: the settings `model.fixed` and `model.bounds`.
        is_start: whether the model is itself fitted only to give another its first guess.
        is_spatial: whether a spatial penalty keeps the two from changing places between pixels.

    Attributes:
        own: the names of the parameters of which the second component has maps of its own.
        is_magnetic: for each component, False if its field is fixed at zero.
        is_symmetric: whether the two components can change places: no setting tells them apart.
        is_second_smaller: whether that is prevented by a `share_2` of at most 0.5.
    """

    def __init__(
        self,
        first: ForwardModel,
        second: ForwardModel,
        tied: Collection[str] | None,
        constraints: tuple[Mapping[str, Any], Mapping[str, Any]],
        is_start: bool = False,
        is_spatial: bool = False,
    ) -> None:
        super().__init__(first.survey)
        self.first, self.second = first, second
        self.log_tau, self.is_raw = first.log_tau, first.is_raw
        self.constraints, self.is_start = constraints, is_start
        line = self.survey.lines[0]
        self.tied = _tied_names(first.parameters(line), tied)
        self.own = tuple(p.name for p in second.parameters(line) if p.name not in self.tied)
        declared = {parameter.name for parameter in first.parameters(line)}
        if taken := declared & {SHARE, *(name + SECOND for name in self.own)}:
            raise InputError(
                f"model.components: {first.name} has a {min(taken)} already. Leave that key out."
            )
        fixed = constraints[0]
        self.is_magnetic = tuple(
            not is_zero(fixed.get(field.field_strength))
            and not (is_zero(fixed.get(field.b_los)) and is_zero(fixed.get(field.b_trans)))
            for field in map(FieldNames.with_suffix, ("", SECOND))
        )
        compared = [*self.own, "b_los", "b_trans"] if FIELD_NAMES[0] in self.own else self.own
        self.is_symmetric = first is second and all(
            _is_same(rules.get(name), rules.get(name + SECOND))
            for rules in constraints
            for name in compared
        )
        self.is_second_smaller = self.is_symmetric and not is_spatial
        self.named_maps = [*first.named_maps, *(name + SECOND for name in second.named_maps)]
        if not set(FIELD_NAMES) <= self.tied:  # A part of a field can be shared only as an angle.
            self.named_maps += sorted(self.tied.intersection(FIELD_NAMES))

    @property
    def name(self) -> str:
        return f"two components of {self.first.name}"

    def parameters(self, line: Line) -> Sequence[Parameter]:
        second = [
            replace(p, name=p.name + SECOND, start=_second_start(p))
            for p in self.second.parameters(line)
            if p.name in self.own
        ]
        share = Parameter(SHARE, 0.25, 0.3, 0, 0.5 if self.is_second_smaller else 1)
        return (*self.first.parameters(line), *second, share)

    def spectra(self, p: Values, band: Band) -> Mapping[str, Tensor]:
        first, second = self.first.spectra(p, band), self.second.spectra(p.component(SECOND), band)
        if not isinstance(first, Mapping):  # The caller explains what is wrong with it.
            return first
        names = first.keys() & set(band.components)
        return {name: _mix(first[name], second[name], p) for name in sorted(names)}

    def kernel(self, band: Band, coordinates: Coordinates) -> SpectralKernel | None:
        line = self.survey.lines[0]
        first_names = {p.name: p.name for p in self.first.parameters(line)}
        second_names = {p.name: self._second_name(p.name) for p in self.second.parameters(line)}
        first, first_rows = coordinates.select(first_names)
        second, second_rows = coordinates.select(second_names)
        if (first_kernel := self.first.kernel(band, first)) is None:
            return None
        second_kernel = first_kernel
        if self.second is not self.first or _without_limits(second) != _without_limits(first):
            second_kernel = self.second.kernel(band, second) or first_kernel
        device = band.mu.device
        return MixtureKernel(
            ComponentKernel(first_kernel, torch.tensor(first_rows, device=device)),
            ComponentKernel(second_kernel, torch.tensor(second_rows, device=device)),
            next(parameter for parameter in coordinates.parameters if parameter.name == SHARE),
            coordinates.rows(SHARE).start,
        )

    def continuum(self, p: Values, mu: Tensor) -> Tensor | None:
        first, second = self.first.continuum(p, mu), self.second.continuum(p.component(SECOND), mu)
        return None if first is None or second is None else _mix(first, second, p)

    def derived(self, p: Values, mu: Tensor) -> Maps:
        """Return the derived maps of each component, and the continuum of the whole pixel."""
        first, second = self.first.derived(p, mu), self.second.derived(p.component(SECOND), mu)
        maps = first | {name + SECOND: second[name] for name in second if name != "continuum"}
        if "continuum" in first:
            maps["continuum"] = _mix(first["continuum"], second["continuum"], p)
        elif "continuum" not in p and self._has_own_intensities():
            continuum = self.continuum(p, mu)
            maps |= {} if continuum is None else {"continuum": continuum}
        return maps

    def unit_of(self, name: str) -> str:
        return self.first.unit_of(name) or self.second.unit_of(name.removesuffix(SECOND))

    def guess(self, seen: Maps) -> Maps:
        first, second, share = split_estimates(seen, self.is_magnetic)
        return (
            self._merge_component_maps(self.first.guess(first), self.second.guess(second)) | share
        )

    def restart(self, p: Values, noise: Maps) -> Maps:
        """Draw each component as its model does, and then swap the two or divide the pixel anew.

        If the second must be the smaller, they change places wherever `share_2` is at its bound.
        """
        second_noise = noise | {name: noise[name + SECOND] for name in self.own}
        first = self.first.restart(p, noise)
        second = self.second.restart(p.component(SECOND), second_noise)
        divided = self._merge_component_maps(first, second)
        divided |= redraw_components(p, noise, self.is_magnetic, self.is_second_smaller)
        if not self.is_second_smaller:
            return divided
        swapped = self._merge_component_maps(
            first | {k: second[k] for k in self.own if k in second}, first
        )
        swapped[SHARE] = 0.8 * p[SHARE]
        is_swapped = p[SHARE] > 0.49
        return {k: torch.where(is_swapped, swapped.get(k, v), v) for k, v in divided.items()}

    def ladder(self) -> Mapping[str, ForwardModel]:
        """Return two components of each simpler model, or else of this model.

        The first of them has one set of thermal parameters. Its restarts, which work pixel by
        pixel, find out how the field is divided.
        """
        if self.is_start:
            return {}
        firsts, seconds = self.first.ladder(), self.second.ladder()
        pairs = {
            f"two components of {name}": (model, model if self.first is self.second else other)
            for (name, model), other in zip(firsts.items(), seconds.values(), strict=True)
        }
        ladder: dict[str, ForwardModel] = {}
        pairs = pairs or {"two components pixel by pixel": (self.first, self.second)}
        for name, (first, second) in pairs.items():
            declared = {parameter.name for parameter in first.parameters(self.survey.lines[0])}
            tied = {*(self.tied & declared), *(() if ladder else ["thermal"])}
            ladder[name] = Mixture(first, second, tied, self.constraints, is_start=True)
        return ladder

    def for_atmosphere(self, atmosphere: Atmosphere) -> ForwardModel:
        """Return the mixture of the two given atmospheres, which share any map that has no twin."""
        maps = atmosphere.maps
        declared = [parameter.name for parameter in self.first.parameters(self.survey.lines[0])]
        tied = [name for name in declared if name + SECOND not in maps]
        second = {name: maps[name] for name in tied if name in maps}
        second |= {k.removesuffix(SECOND): v for k, v in maps.items() if k.endswith(SECOND)}
        return Mixture(
            self.first.for_atmosphere(atmosphere),
            self.second.for_atmosphere(replace(atmosphere, maps=second)),
            tied,
            self.constraints,
        )

    def with_twins(self, maps: Mapping[str, Tensor]) -> Maps:
        """Return `maps`, with the first component's in place of any that the second lacks.

        If the second must be the smaller one, they change places wherever it is not.
        """
        maps = {name + SECOND: maps[name] for name in self.own if name in maps} | dict(maps)
        if not (self.is_second_smaller and SHARE in maps):
            return maps
        swapped = {SHARE: 1 - maps[SHARE]}
        for name in (name for name in self.own if name in maps):
            swapped |= {name: maps[name + SECOND], name + SECOND: maps[name]}
        return maps | {k: torch.where(maps[SHARE] > 0.5, v, maps[k]) for k, v in swapped.items()}

    def _second_name(self, name: str) -> str:
        """Return the name of the second component's map of its parameter `name`."""
        return name + SECOND if name in self.own else name

    def _merge_component_maps(self, first: Maps, second: Maps) -> Maps:
        """Join maps of the two components, each by its model's names, under those of this model."""
        return first | {name + SECOND: second[name] for name in self.own if name in second}

    def _has_own_intensities(self) -> bool:
        parameters = self.second.parameters(self.survey.lines[0])
        return any(p.unit == "data" and p.name in self.own for p in parameters)


def _tied_names(parameters: Sequence[Parameter], tied: Collection[str] | None) -> frozenset[str]:
    """Check the setting `model.ties.components`, and return the parameters that it stands for."""
    if tied is None:
        return frozenset(parameter.name for parameter in parameters if parameter.unit == "data")
    groups = {parameter.name: [parameter.name] for parameter in parameters}
    groups["field"] = [p.name for p in parameters if p.name in FIELD_NAMES]
    groups["thermal"] = [p.name for p in parameters if p.thermal]
    names = [tied] if isinstance(tied, str) or not isinstance(tied, Collection) else tied
    for name in names:
        check_choice(f"model.ties.{TIES_KEY}", str(name), groups)
    return frozenset(member for name in names for member in groups[name])


def _second_start(parameter: Parameter) -> float:
    """Return the constant first guess of the second component's twin of `parameter`."""
    start = SECOND_STARTS.get(parameter.name, parameter.start)
    return min(max(start, parameter.lower), parameter.upper)


def _mix(first: Tensor, second: Tensor, p: Values) -> Tensor:
    return first + p[SHARE] * (second - first)


def _is_same(first: Any, second: Any) -> bool:
    """Tell whether two values of `model.fixed`, or of `model.bounds`, are known to be equal."""
    is_plain = all(isinstance(value, int | float | list | tuple) for value in (first, second))
    return first is second or (is_plain and first == second)


def _without_limits(coordinates: Coordinates) -> tuple[Any, ...]:
    """Return what a kernel depends on in `coordinates`, which is no start and no unused bound."""
    return tuple(
        replace(p, start=0)
        if p.name in coordinates.clipped
        else replace(p, start=0, lower=0, upper=0)
        for p in coordinates.solved
    )
