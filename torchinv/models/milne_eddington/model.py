"""The Milne-Eddington atmosphere as the forward model of an inversion."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.data.lines import Line
from torchinv.models.base import Band, ForwardModel
from torchinv.models.coordinates import Maps
from torchinv.models.milne_eddington.transfer import emergent, profiles
from torchinv.models.parameters import FIELD, VELOCITY, Parameter
from torchinv.models.radiation.zeeman import LIGHT_SPEED, component_table
from torchinv.models.values import Values

#: The depth of a typical line, as a share of the continuum and of S1.
_CORE = 0.75
#: The spread of the logarithm of each of these, in a new start.
_SPREADS = {"doppler_width": 0.25, "eta0": 0.7, "damping": 0.5}


class MilneEddingtonModel(ForwardModel):
    """Everything is constant with depth but the source function, S0 + S1 tau.

    `eta0` and `doppler_width` are those of the strongest line that shares them. Other lines'
    scale with gf and with wavelength, and blended lines add their opacities. A line is in
    emission where S1 is negative.
    """

    def parameters(self, line: Line) -> Sequence[Parameter]:
        unit, slope, stretch = self.survey.unit, 0.75 / self.survey.mu, line.wavelength / 6302
        return (
            *FIELD,
            VELOCITY,
            Parameter(
                "doppler_width",
                0.03 * stretch,
                0.02 * stretch,
                0.004 * stretch,
                0.3 * stretch,
                unit="Angstrom",
                thermal=True,
            ),
            Parameter("eta0", 12, 1, 0.1, 500, form="log", thermal=True),
            Parameter("damping", 0.25, 0.2, 0, 5, thermal=True),
            Parameter("s0", 0.25 * unit, 0.3 * unit, 0, 20 * unit, unit="data", thermal=True),
            Parameter(
                "s1", slope * unit, 0.3 * unit, -20 * unit, 100 * unit, unit="data", thermal=True
            ),
        )

    def spectra(self, p: Values, band: Band) -> Mapping[str, Tensor]:
        reference = p.references["doppler_width"]
        detuning, splitting, opacity = component_table(band.lines, reference, band.wavelength)
        opacity = opacity * 10 ** (reference.log_gf - p.references["eta0"].log_gf)
        table = [band.tensor(part) for part in (detuning, splitting, opacity)]
        # The table's lengths are those at the reference line.
        speeds = np.array([LIGHT_SPEED, band.lines[0].wavelength])
        per_km_s, per_angstrom = band.tensor(reference.wavelength / speeds).unbind()
        shift, field = per_km_s * p["velocity"] - per_angstrom * band.shift, p.field
        both = profiles(table, field.strength, shift, p["doppler_width"], p["damping"])
        return emergent(field, *both, p["eta0"], p["s0"], band.mu * p["s1"], band.components)

    def continuum(self, p: Values, mu: Tensor) -> Tensor:
        return p["s0"] + mu * p["s1"]

    def derived(self, p: Values, mu: Tensor) -> Maps:
        return {}  # An `Atmosphere` works out this continuum, at any mu.

    def guess(self, seen: Maps) -> Maps:
        continuum, emission = seen["continuum"], seen.get("emission", 0 * seen["continuum"])
        slope = torch.where(emission > 0, -emission / _CORE, _CORE * continuum)
        return seen | {"s0": continuum - slope, "s1": slope / self.survey.mu}

    def restart(self, p: Values, noise: Maps) -> Maps:
        found = super().restart(p, noise)
        for name, spread in _SPREADS.items():
            (start,) = (k.start for k in self.parameters(p.references[name]) if k.name == name)
            found[name] = start * (spread * noise[name]).exp()
        mu = self.survey.mu
        level = p["s0"] + mu * p["s1"]
        slope = torch.where(p["s1"] < 0, torch.minimum(mu * p["s1"], -0.25 * level), _CORE * level)
        return found | {"s0": level - slope, "s1": slope / mu}
