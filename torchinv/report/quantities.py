"""How each map is named and coloured, in figures and in TensorBoard alike."""

from dataclasses import dataclass

import numpy as np

from torchinv.data import Atmosphere


@dataclass(frozen=True)
class Quantity:
    """The look of one kind of map.

    Attributes:
        symbol: its name in a figure; may hold mathtext.
        unit: shown in brackets after it.
        colours: a matplotlib colour map.
        span: fixed limits, "signed" for limits symmetric about zero, "positive" for limits
            from zero, or "free".
    """

    symbol: str
    unit: str = ""
    colours: str = "viridis"
    span: tuple[float, float] | str = "free"

    @property
    def label(self) -> str:
        """The symbol with its unit."""
        return f"{self.symbol} [{self.unit}]" if self.unit else self.symbol

    def limits(self, values: np.ndarray) -> tuple[float, float]:
        """Colour limits that a few wild pixels do not stretch."""
        if not isinstance(self.span, str):
            return self.span
        finite = values[np.isfinite(values)]
        low, high = np.percentile(finite, [0.3, 99.7]) if finite.size else (0.0, 0.0)
        if self.span == "signed":
            high = max(-low, high)
            low = -high
        elif self.span == "positive":
            low = min(low, 0.0)
        slack = 0.0 if high > low else 0.05 * abs(high) or 1.0
        return float(low - slack), float(high + slack)


QUANTITIES = {
    "continuum": Quantity("Continuum", "", "gray"),
    "b_los": Quantity(r"$B_\mathrm{los}$", "G", "PuOr_r", "signed"),
    "b_trans": Quantity(r"$B_\mathrm{trans}$", "G", "magma", "positive"),
    "velocity": Quantity(r"$v_\mathrm{los}$", "km s$^{-1}$", "RdBu_r", "signed"),
    "field_strength": Quantity("Field strength", "G", "magma", "positive"),
    "inclination": Quantity("Inclination", "deg", "PuOr", (0, 180)),
    "azimuth": Quantity("Azimuth", "deg", "twilight", (0, 180)),
    "doppler_width": Quantity("Doppler width", "Å"),
    "eta0": Quantity(r"$\eta_0$"),
    "damping": Quantity("Damping"),
    "s0": Quantity("$S_0$", "", "cividis"),
    "s1": Quantity("$S_1$", "", "cividis"),
    "macroturbulence": Quantity("Macroturbulence", "km s$^{-1}$", "viridis", "positive"),
    "filling_factor": Quantity("Filling factor", "", "viridis", (0, 1)),
}


def maps_of(model: Atmosphere, mu: float = 1.0) -> dict[str, np.ndarray]:
    """The model's maps and those that follow from them, in the order of `QUANTITIES`."""
    maps = dict(model.maps)
    if {"s0", "s1"} <= maps.keys():
        maps["continuum"] = model.continuum(mu)
    if {"field_strength", "inclination"} <= maps.keys():
        maps |= {"b_los": model.b_los, "b_trans": model.b_trans}
    return {name: maps[name] for name in QUANTITIES if name in maps}
