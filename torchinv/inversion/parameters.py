"""The unknowns that the solver sees, and how they map to physical parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchinv.data import InputError, check_choice
from torchinv.inversion.spectra import SOFTENING

FIELD = ("field_strength", "inclination", "azimuth")
#: B cos(inc), B sin(inc) cos(2 azi) and B sin(inc) sin(2 azi): smooth where the angles are not.
CARTESIAN_FIELD = ("b_los", "b_q", "b_u")


@dataclass(frozen=True)
class Parameter:
    """One unknown of each pixel.

    Attributes:
        start: its value in the constant starting model.
        scale: a typical change; the solver and the penalties see value / scale.
        lower, upper: bounds.
        form: the solver sees the value ("linear"), its logarithm ("log") or its square
            ("square"), and `scale` applies to that.
        period: of an angle, which then wraps instead of being bounded.
    """

    name: str
    start: float
    scale: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    form: str = "linear"
    period: float | None = None

    def encode(self, value: Tensor) -> Tensor:
        """The solver's form of a physical value."""
        if self.form != "linear":
            value = value.clamp(min=0).log() if self.form == "log" else value.square()
        return value / self.scale

    def decode(self, x: Tensor) -> Tensor:
        """The inverse of `encode`."""
        value = x * self.scale
        if self.form != "linear":
            value = value.exp() if self.form == "log" else (value + 1e-12).sqrt()
        return value % self.period if self.period else value


def milne_eddington_parameters(wavelength: float, unit: float) -> tuple[Parameter, ...]:
    """The nine parameters for a reference line at `wavelength` Å and a continuum near `unit`."""
    stretch = wavelength / 6302
    return (
        Parameter("field_strength", 500, 1000, 0, 8000),
        Parameter("inclination", 80, 60, 0, 180),
        Parameter("azimuth", 20, 60, period=180),
        Parameter("velocity", 0, 2, -30, 30),
        Parameter("doppler_width", 0.03 * stretch, 0.02 * stretch, 0.004 * stretch, 0.3 * stretch),
        Parameter("eta0", 12, 1, 0.1, 500, form="log"),
        Parameter("damping", 0.25, 0.2, 0, 5),
        Parameter("s0", 0.25 * unit, 0.3 * unit, 0, 20 * unit),
        Parameter("s1", 0.75 * unit, 0.3 * unit, 1e-4 * unit, 100 * unit),
    )


MACROTURBULENCE = Parameter("macroturbulence", 1, 2, 0, 6, form="square")
FILLING_FACTOR = Parameter("filling_factor", 0.8, 0.5, 0.01, 1)


def with_bounds(
    parameters: Sequence[Parameter], bounds: Mapping[str, Sequence[float]]
) -> tuple[Parameter, ...]:
    """`parameters` with the user's `bounds` in place of their own."""
    by_name = {parameter.name: parameter for parameter in parameters}
    for name, pair in bounds.items():
        check_choice("model.bounds", name, by_name)
        if len(pair) != 2 or not pair[0] <= pair[1]:
            raise InputError(f"model.bounds.{name} is {list(pair)}. Give [lower, upper].")
        by_name[name] = replace(by_name[name], lower=pair[0], upper=pair[1])
    return tuple(by_name.values())


@dataclass(frozen=True)
class Coordinates:
    """The change of variables between physical values and unknowns x, both (p, ...).

    Attributes:
        cartesian: the first three unknowns are `CARTESIAN_FIELD` instead of strength and angles.
    """

    parameters: tuple[Parameter, ...]
    cartesian: bool = False

    @property
    def physical_names(self) -> tuple[str, ...]:
        """Of the physical parameters."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def unknowns(self) -> tuple[Parameter, ...]:
        """What each row of x stands for."""
        if not self.cartesian:
            return self.parameters
        strength = self.parameters[0]
        field = (replace(strength, name=n, lower=-strength.upper) for n in CARTESIAN_FIELD)
        return (*field, *self.parameters[3:])

    @property
    def names(self) -> tuple[str, ...]:
        """Of the unknowns."""
        return tuple(unknown.name for unknown in self.unknowns)

    def encode(self, physical: Tensor) -> Tensor:
        """x from physical values."""
        rows = list(physical)
        if self.cartesian:
            strength, inclination, turn = rows[0], rows[1].deg2rad(), 2 * rows[2].deg2rad()
            across = strength * inclination.sin()
            rows[:3] = strength * inclination.cos(), across * turn.cos(), across * turn.sin()
        return torch.stack([u.encode(row) for u, row in zip(self.unknowns, rows, strict=True)])

    def decode(self, x: Tensor) -> Tensor:
        """Physical values from x, with the azimuth in [0, 180)."""
        rows = [u.decode(row) for u, row in zip(self.unknowns, x, strict=True)]
        if self.cartesian:
            along, q, u = rows[:3]
            across = (q * q + u * u + SOFTENING).sqrt()
            azimuth = torch.atan2(u, q + 1e-9).rad2deg() / 2 % 180
            rows[:3] = torch.hypot(along, across), torch.atan2(across, along).rad2deg(), azimuth
        for k, parameter in enumerate(self.parameters):
            if parameter.period:  # rounding can make a remainder equal to its divisor
                rows[k] = rows[k] - parameter.period * (rows[k] >= parameter.period)
        return torch.stack(rows)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds (p,) of x, in float64 on the CPU."""
        pairs = [
            u.encode(torch.tensor([u.lower, u.upper], dtype=torch.float64, device="cpu"))
            for u in self.unknowns
        ]
        lower, upper = torch.stack(pairs, 1)
        return lower, upper
