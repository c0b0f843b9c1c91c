"""Two Milne-Eddington atmospheres side by side within each pixel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchinv.data.lines import Line
from torchinv.models.base import Band, ForwardModel
from torchinv.models.coordinates import Maps
from torchinv.models.milne_eddington.model import MilneEddingtonModel
from torchinv.models.parameters import FIELD, VELOCITY, Parameter
from torchinv.models.values import Values

#: What the second component has of its own, and where it starts. Equal starts would never part.
_OWN = dict(zip((*FIELD, VELOCITY), (300, 100, 60, 1.5), strict=True))


class TwoComponent(MilneEddingtonModel):
    """(1 - share_2) S(first) + share_2 S(second), with the same thermal parameters in both.

    The second has its own field and velocity, `field_strength_2` to `velocity_2`. It is the
    lesser one, so that the two do not change places from pixel to pixel.
    """

    def parameters(self, line: Line) -> Sequence[Parameter]:
        second = [replace(p, name=f"{p.name}_2", start=start) for p, start in _OWN.items()]
        return (*super().parameters(line), *second, Parameter("share_2", 0.25, 0.3, 0, 0.5))

    def spectra(self, p: Values, band: Band) -> Mapping[str, Tensor]:
        first, second = super().spectra(p, band), super().spectra(p.component("_2"), band)
        return {name: first[name] + p["share_2"] * (second[name] - first[name]) for name in first}

    def ladder(self) -> Mapping[str, ForwardModel]:
        """Which component has the field is found by restarts, and those work pixel by pixel."""
        return {"two components pixel by pixel": _Start(self.survey)}

    def restart(self, p: Values, noise: Maps) -> Maps:
        """The two swap in half of the starts, and wherever the second has grown to its bound."""
        first, second = super().restart(p, noise), super().restart(p.component("_2"), noise)
        swapped, found = (p["share_2"] > 0.49) | (noise["share_2"] > 0), dict(first)
        for name in (parameter.name for parameter in _OWN):
            found[name] = torch.where(swapped, second[name], first[name])
            found[f"{name}_2"] = torch.where(swapped, first[name], second[name])
        found["velocity_2"] = found["velocity_2"] + 2 * noise["velocity_2"]
        return found | {"share_2": 0.3 + 0.05 * noise["share_2"]}


class _Start(TwoComponent):
    """`TwoComponent` without a ladder, so that its pixel-wise fit can start the main fit."""

    def ladder(self) -> Mapping[str, ForwardModel]:
        return {}
