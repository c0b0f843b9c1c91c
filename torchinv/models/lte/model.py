"""A stratified atmosphere in LTE as the forward model of an inversion."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.data import InputError
from torchinv.data.lines import Line
from torchinv.models.base import Band, ForwardModel, SpectralKernel, Survey
from torchinv.models.coordinates import Coordinates, Maps
from torchinv.models.lte.continuum import photon
from torchinv.models.lte.depths import HSRA, HSRA_LOG_TAU, Depths, thinned
from torchinv.models.lte.gas import elements, spline
from torchinv.models.lte.hydrostatics import UNITS, Hydrostatics, check_pressure
from torchinv.models.lte.kernel import NodeKernel
from torchinv.models.lte.lines import check_lines
from torchinv.models.lte.medium import Medium, continuum_intensity
from torchinv.models.lte.nodes import FIRST_CYCLE, placed_nodes
from torchinv.models.lte.synthesis import ROWS, Setup, Synthesis
from torchinv.models.lte.transfer import Columns
from torchinv.models.milne_eddington.model import MilneEddingtonModel
from torchinv.models.parameters import FIELD, VELOCITY, Parameter
from torchinv.models.values import Field, Values

log = logging.getLogger(__name__)

#: The typical first and second derivatives by log tau: of ln(T / T_HSRA), in G, degrees and km/s.
_BENDS = {
    "temperature": (0.07, 0.07),
    "field_strength": (300.0, 150.0),
    "inclination": (15.0, 10.0),
    "azimuth": (15.0, 10.0),
    "velocity": (1.0, 0.6),
    "microturbulence": (0.5, 0.5),
}
#: By default the prior has this `smoothness`, which is 2 for the other parameters.
_SMOOTHNESS = {"temperature": 1.0, "velocity": 4.0}
#: It then gives way where a quantity's roughness exceeds this; see `Parameter.tail`.
_TAIL = 60.0
#: A field whose typical continuum lies outside this range is not in units of the quiet Sun's.
_NORMALISED = (0.03, 2.0)
#: Pixels whose derived maps are made together.
_RUN = 2048


class LTEModel(ForwardModel):
    """Temperature, field, flow and microturbulence on nodes, in hydrostatic equilibrium.

    Args:
        nodes: for temperature, b_los, b_trans, velocity or microturbulence, a number of nodes or
            a list of their log tau.
        smoothness: a fixed factor on the penalty of changes with depth. By default the penalty
            adapts to each pixel's spectra.
        continuum: that of the quiet Sun at the data's mu, in the data's unit.
        log_tau: [top, bottom, step] of the grid of depths.
        abundances, top_pressure: see `torchinv.LTE`.
    """

    setup: Setup
    nodes: dict[str, tuple[float, ...]]
    smoothness: float | None
    top_pressure: float | None
    quiet: np.ndarray

    def __init__(
        self,
        survey: Survey,
        nodes: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        continuum: float | None = None,
        log_tau: Sequence[float] = (-4.0, 1.2, 0.1),
        abundances: Mapping[str, float] | None = None,
        top_pressure: float | None = None,
    ) -> None:
        super().__init__(survey)
        check_lines(survey.lines)
        elements(abundances)
        if smoothness is not None and not (
            isinstance(smoothness, Real) and 0 <= smoothness < math.inf
        ):
            raise InputError(
                f"model.options.smoothness is {smoothness!r}. Give a factor, 0 or more."
            )
        self.log_tau = _grid(log_tau)
        self.nodes, self.smoothness = placed_nodes(nodes or {}, self.log_tau), smoothness
        mixture, level = tuple((abundances or {}).items()), _level(continuum, survey.unit)
        self.setup = Setup(Depths(self.log_tau), mixture, level, survey.mu)
        self.top_pressure = check_pressure(top_pressure)
        self.quiet = spline(HSRA_LOG_TAU, HSRA, np.array(self.log_tau))
        self._made: dict[tuple[torch.dtype, torch.device], tuple[Hydrostatics, Medium]] = {}

    def parameters(self, line: Line) -> Sequence[Parameter]:
        # The width is linear in the square, but a spline of squares could fall below zero.
        form = "square" if len(self.nodes["microturbulence"]) == 1 else "linear"
        plain = (
            Parameter(
                "temperature", 5000, 0.06, 2000, 20000, "log", unit="K", profile=tuple(self.quiet)
            ),
            *FIELD,
            VELOCITY,
            Parameter("microturbulence", 1, 2, 0, 10, form, unit="km/s"),
        )
        return [self._add_nodes_and_prior(parameter) for parameter in plain]

    def _add_nodes_and_prior(self, parameter: Parameter) -> Parameter:
        """`parameter` with its nodes and its prior in depth."""
        name, factor, tail = parameter.name, self.smoothness, math.inf
        if factor is None:
            factor, tail = _SMOOTHNESS.get(name, 2.0), _TAIL
        bends = tuple(bend / factor**0.5 for bend in _BENDS[name]) if factor else ()
        return replace(parameter, nodes=self.nodes[name], bends=bends, tail=tail)

    def ladder(self) -> Mapping[str, ForwardModel]:
        counts = {
            key: min(most, len(self.nodes[name])) for key, (name, most) in FIRST_CYCLE.items()
        }
        top, bottom = self.log_tau[0], self.log_tau[-1]
        first = LTEModel(
            self.survey,
            counts,
            self.smoothness,
            self.setup.level,
            (top, bottom, max(0.2, self.log_tau[1] - top)),
            dict(self.setup.abundances),
            self.top_pressure,
        )
        return {"Milne-Eddington": MilneEddingtonModel(self.survey), "LTE on few nodes": first}

    def spectra(self, p: Values, band: Band) -> Mapping[str, Tensor]:
        temperature, *rest = (p[name] for name in ROWS)
        view, ln_t = (band.components, 0.0), temperature.log()
        local = torch.stack([ln_t, self._parts(ln_t)[0].ln_pressure(ln_t), *rest])
        synthesis = Synthesis(
            self.setup, band.wavelength, band.lines, view, Field.from_angles, ln_t
        )
        stokes = synthesis.spectra(Columns(local, band.shift[:, 0], band.mu[:, 0]), True)
        return dict(zip(band.components, stokes.unbind(1), strict=True))

    def kernel(self, band: Band, coordinates: Coordinates) -> SpectralKernel:
        if len(coordinates.parameters) > len(ROWS):
            raise InputError(
                "model.ties: in LTE all lines share one atmosphere, and see it at their own "
                "depths. Leave that key out."
            )
        closest = min(np.diff(nodes).min(initial=math.inf) for nodes in self.nodes.values())
        setup = replace(self.setup, depths=Depths(thinned(self.log_tau, closest / 1.5)))
        return NodeKernel(setup, self.top_pressure, band, coordinates)

    def derived(self, p: Values, mu: Tensor) -> Maps:
        temperature = p["temperature"]
        pixels, parts = temperature.shape[:-1], []
        hydrostatics, medium = self._parts(temperature)
        runs = (
            temperature.flatten(0, -2).log().split(_RUN),
            mu.expand(*pixels, 1).flatten(0, -2).split(_RUN),
        )
        for ln_t, cosine in zip(*runs, strict=True):
            ln_p = hydrostatics.ln_pressure(ln_t)
            continuum = continuum_intensity(medium.table(ln_t, ln_p), self.setup.depths, cosine)
            parts.append(hydrostatics.stratification(ln_t, ln_p) | {"continuum": continuum})
        return {k: torch.cat([part[k] for part in parts]).unflatten(0, pixels) for k in parts[0]}

    def unit_of(self, name: str) -> str:
        return UNITS.get(name) or super().unit_of(name)

    def guess(self, seen: Maps) -> Maps:
        """The HSRA, scaled to the continuum. Cool and hot atmospheres differ less higher up."""
        surface = float(photon(np.interp(0, HSRA_LOG_TAU, HSRA), self.survey.lines[0].wavelength))
        brightness = (seen["continuum"] / self.setup.level).clamp(0.02, 3)
        ratio = surface / (math.expm1(surface) / brightness).log1p()
        reach = ratio.new_tensor(np.interp(self.log_tau, (-4, -2, 0), (0.4, 0.7, 1.05)))
        return seen | {"temperature": ratio.new_tensor(self.quiet) * ratio**reach}

    def restart(self, p: Values, noise: Maps) -> Maps:
        middle = int(np.abs(np.add(self.log_tau, 1)).argmin())
        found = super().restart(Values({name: p[name][:, middle, None] for name in ROWS}), noise)
        mu = torch.full_like(noise["velocity"], self.survey.mu)
        found |= self.guess({"continuum": self.derived(p, mu)["continuum"]})
        del found["continuum"]
        found["velocity"] = found["velocity"] + noise["temperature"] * 0.7 * mu.new_tensor(
            np.add(self.log_tau, 1)
        )
        return found | {"microturbulence": (0.5 * noise["microturbulence"]).exp()}

    def _parts(self, like: Tensor) -> tuple[Hydrostatics, Medium]:
        """The medium is the continuum at the first line of the finest window."""
        if (key := (like.dtype, like.device)) not in self._made:
            setup, centre = self.setup, self.survey.lines[0].wavelength
            self._made[key] = (
                Hydrostatics(setup.depths, setup.abundances, self.top_pressure, like),
                setup.medium(np.array([centre]), centre, (), like),
            )
        return self._made[key]


def _grid(log_tau: Sequence[float]) -> tuple[float, ...]:
    try:
        top, bottom, step = map(float, log_tau)
    except (TypeError, ValueError):
        top = bottom = step = math.nan
    if not (-10 <= top <= -2 and 0.5 <= bottom <= 3 and 0.01 <= step <= 0.4):
        raise InputError(
            f"model.options.log_tau is {log_tau!r}. Give [top, bottom, step] as in [-4,1.2,0.1], "
            "with the top from -10 to -2, the bottom from 0.5 to 3 and the step from 0.01 to 0.4."
        )
    return tuple(np.linspace(top, bottom, round((bottom - top) / step) + 1).round(10).tolist())


def _level(continuum: float | None, typical: float) -> float:
    """Temperatures are only as good as this number."""
    if continuum is not None:
        if (
            not isinstance(continuum, Real)
            or not _NORMALISED[0] / 3 < typical / (continuum or -1) < 10
        ):
            raise InputError(
                f"model.options.continuum is {continuum!r}, and the data's typical continuum is "
                f"{typical:.3g}. Give that of the quiet Sun, in the data's unit."
            )
        return float(continuum)
    if _NORMALISED[0] < typical < _NORMALISED[1]:
        return 1.0
    log.warning(
        "The data are not in units of the quiet continuum. Their typical one, %.4g, is taken for "
        "it; if the field is not mostly quiet, give model.options.continuum.",
        typical,
    )
    return typical
