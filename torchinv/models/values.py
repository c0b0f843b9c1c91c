"""The parameters of many pixels, as a forward model receives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.data import InputError
from torchinv.data.lines import Line
from torchinv.models.parameters import FIELD_NAMES

#: A term in G² that is added to the squared transverse field. It keeps the square roots of the
#: Cartesian form differentiable at zero field. With less, float32 rounding spoils the derivatives.
SOFTENING = 1e-2


class UnknownParameter(InputError, KeyError):
    """The error for a model that asks for a parameter that it has not declared."""

    __str__ = InputError.__str__  # That of `KeyError` would put the message in quotes.


def transverse_components(across: Tensor, azimuth: Tensor) -> tuple[Tensor, Tensor]:
    """Return b_q and b_u: `across` in G times the cosine and sine of twice `azimuth` in degrees."""
    angle = 2 * azimuth.deg2rad()
    return across * angle.cos(), across * angle.sin()


class Field(NamedTuple):
    """A magnetic field as the factors that enter the propagation matrix, each (n, 1) or (n, nz).

    Unlike the angles, these factors have finite derivatives where the field is weak.

    Attributes:
        strength: the field strength B in G.
        cos, sin_squared: cos(inclination) and sin²(inclination).
        linear_q, linear_u: sin²(inclination) times the cosine and sine of twice the azimuth.
    """

    strength: Tensor
    cos: Tensor
    sin_squared: Tensor
    linear_q: Tensor
    linear_u: Tensor

    @classmethod
    def from_angles(cls, strength: Tensor, inclination: Tensor, azimuth: Tensor) -> "Field":
        """Make a field from its strength in G, and its inclination and azimuth in degrees."""
        inclination = torch.deg2rad(inclination)
        double_azimuth = 2 * torch.deg2rad(azimuth)
        sin_squared = torch.sin(inclination) * torch.sin(inclination)
        return cls(
            strength,
            inclination.cos(),
            sin_squared,
            sin_squared * double_azimuth.cos(),
            sin_squared * double_azimuth.sin(),
        )

    @classmethod
    def from_cartesian(cls, along: Tensor, q: Tensor, u: Tensor) -> "Field":
        """Make a field from B cos(inc), B sin(inc) cos(2 azi) and B sin(inc) sin(2 azi) in G."""
        across_squared = q * q + u * u + SOFTENING
        inverse = torch.reciprocal(across_squared + along * along)
        linear, sin_squared = across_squared.sqrt() * inverse, across_squared * inverse
        return cls(inverse.rsqrt(), along * inverse.sqrt(), sin_squared, q * linear, u * linear)

    @classmethod
    def from_cylindrical(cls, along: Tensor, across: Tensor, azimuth: Tensor) -> "Field":
        """Make a field from B cos(inc) and B sin(inc) in G, and its azimuth in degrees."""
        return cls.from_cartesian(along, *transverse_components(across, azimuth))


@dataclass(frozen=True)
class Values:
    """The parameters of n pixels, as a forward model receives them in its argument `p`.

    `p[name]` is the parameter that the model has declared as `name`, in its own unit. It is a
    tensor (n, 1), or (n, nz) if it varies with depth. `name in p` tells whether there is one.

    Attributes:
        maps: all maps of the inversion by name, including those of other lines.
        fields: the magnetic fields that are solved in Cartesian components, each under the names of
            its strength, inclination and azimuth maps.
        names: for each of the model's parameters, the key of its map in `maps`, such as
            "eta0_fe6173" for "eta0". A parameter without an entry is its own key.
        references: for each of the model's parameters, the strongest line that shares its map.

    >>> p = Values({"velocity": torch.tensor([[1.5]])})
    >>> p["velocity"], "azimuth" in p
    (tensor([[1.5000]]), False)
    >>> p.changed(velocity=-p["velocity"])["velocity"]
    tensor([[-1.5000]])
    """

    maps: Mapping[str, Tensor]
    fields: Mapping[tuple[str, ...], Field] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    references: Mapping[str, Line] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise UnknownParameter(
                f"the forward model uses the parameter {name!r}, but does not declare it. It "
                f"declares {', '.join(self.names or self.maps)}."
            )
        return self.maps[self.names.get(name, name)]

    def __contains__(self, name: str) -> bool:
        return self.names.get(name, name) in self.maps

    @property
    def field(self) -> Field:
        """The magnetic field of the parameters `field_strength`, `inclination` and `azimuth`.

        Its members have the shape of those parameters. They are `strength` in G, `cos` and
        `sin_squared` of the inclination, and `linear_q` and `linear_u`, which are `sin_squared`
        times the cosine and the sine of twice the azimuth. They are cheaper than taking sines of
        the angles, and their derivatives stay accurate where the field is weak.
        """
        cartesian = self.fields.get(tuple(self.names.get(name, name) for name in FIELD_NAMES))
        return cartesian or Field.from_angles(*(self[name] for name in FIELD_NAMES))

    def changed(self, **values: Tensor) -> "Values":
        """Return a copy in which each parameter that is named by a keyword has the given tensor."""
        names = {name: f"{name}/changed" for name in values}
        maps = {**self.maps, **{names[name]: value for name, value in values.items()}}
        return replace(self, maps=maps, names={**self.names, **names})

    def component(self, suffix: str) -> "Values":
        """Return a copy in which each parameter NAME + `suffix` takes the place of NAME.

        For example, `p.component("_2")["velocity"]` is `p["velocity_2"]`, so the same code can
        compute a second atmosphere.
        """
        names = self.names or {name: name for name in self.maps}
        suffixed = {k.removesuffix(suffix): v for k, v in names.items() if k.endswith(suffix)}
        lines = {
            k.removesuffix(suffix): v for k, v in self.references.items() if k.endswith(suffix)
        }
        return replace(self, names={**names, **suffixed}, references={**self.references, **lines})
