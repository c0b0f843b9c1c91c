"""The titles, units and colour scales of maps, for the figures, the viewer and TensorBoard.

The quantities that the forward models share have a fixed style, listed in `QUANTITIES`. Any other
map gets its title from its name, and its colours from its unit and its values.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from torchinv.data import Atmosphere

#: The diverging colour map for values of either sign.
_SIGNED_COLOURS = "RdBu_r"
#: The colour of pixels without a value, a grey-green.
MISSING_COLOUR = "#9db3a4"
#: The ending of the names of a second component's maps.
SECOND = "_2"
#: The percentiles of a map's values that set the ends of its colour scale.
_LIMIT_PERCENTILES = (0.3, 99.7)


@dataclass(frozen=True)
class MapStyle:
    """The title, the unit and the colour scale with which a map is shown.

    Attributes:
        title: the map's title without its unit; it may hold matplotlib's mathtext.
        unit: the map's unit as the model states it, such as "km/s" or "data".
        colours: the name of a matplotlib colour map.
        span: the limits (low, high) of the colour scale in `unit`, or a rule to find them from the
            values. "signed" gives limits that are symmetric about zero, "positive" limits that
            start at zero, and "free" the range of the values. "auto" acts as "free" until
            `adapt_to` has chosen between "signed" and "free".
    """

    title: str
    unit: str = ""
    colours: str = "viridis"
    span: tuple[float, float] | str = "free"

    @property
    def label(self) -> str:
        """The title followed by the unit in brackets, as text for matplotlib."""
        unit = typeset_unit(self.unit)
        return f"{self.title} [{unit}]" if unit else self.title

    def adapt_to(self, values: np.ndarray) -> "MapStyle":
        """Return the style with a span of "auto" resolved for `values`; other spans stay.

        The span becomes "signed", with diverging colours, if the values have both signs and the
        smaller side reaches more than a tenth as far as the larger. Otherwise it becomes "free".
        """
        if self.span != "auto":
            return self
        low, high = self.limits(values)
        if min(-low, high) > 0.1 * max(-low, high):
            return replace(self, colours=_SIGNED_COLOURS, span="signed")
        return replace(self, span="free")

    def limits(self, values: np.ndarray) -> tuple[float, float]:
        """Return the limits (low, high) of the colour scale for `values`.

        Unless `span` fixes them, they come from the 0.3rd and the 99.7th percentile of the finite
        values, so that a few outliers do not widen the scale. A constant map gets a range too.

        >>> MapStyle("Flow", span="signed").limits(np.linspace(-200, 800, 1001))
        (-797.0, 797.0)
        """
        if not isinstance(self.span, str):
            return self.span
        finite = values[np.isfinite(values)]
        low, high = np.percentile(finite, _LIMIT_PERCENTILES) if finite.size else (0.0, 0.0)
        if self.span == "signed":
            high = max(-low, high)
            low = -high
        elif self.span == "positive":
            low = min(low, 0.0)
        margin = 0.0 if high > low else 0.05 * abs(high) or 1.0
        return float(low - margin), float(high + margin)


#: The style of each quantity that the forward models share, in the order in which they are shown.
QUANTITIES = {
    "continuum": MapStyle("Continuum", "data", "gray"),
    "b_los": MapStyle(r"$B_\mathrm{los}$", "G", "PuOr_r", "signed"),
    "b_trans": MapStyle(r"$B_\mathrm{trans}$", "G", "magma", "positive"),
    "velocity": MapStyle(r"$v_\mathrm{los}$", "km/s", _SIGNED_COLOURS, "signed"),
    "field_strength": MapStyle("Field strength", "G", "magma", "positive"),
    "inclination": MapStyle("Inclination", "degree", "PuOr", (0, 180)),
    "azimuth_resolved": MapStyle("Resolved azimuth", "degree", "twilight", (0, 360)),
    "b_r": MapStyle("$B_r$", "G", "PuOr_r", "signed"),
    "b_theta": MapStyle(r"$B_\theta$", "G", "PuOr_r", "signed"),
    "b_phi": MapStyle(r"$B_\phi$", "G", "PuOr_r", "signed"),
    "j_z": MapStyle("$J_z$", "mA/m2", _SIGNED_COLOURS, "signed"),
    "confidence": MapStyle("Confidence", "", "viridis", (0.5, 1)),
    "azimuth": MapStyle("Azimuth", "degree", "twilight", (0, 180)),
}
#: The titles of the built-in models' maps for which the rules of `_title_from_name` are not enough.
_SPECIAL_TITLES = {"gas_pressure": "Gas pressure", "share_2": "Share of component 2"}
#: The colour map of a quantity that is not in `QUANTITIES`, by its unit.
_COLOURS_BY_UNIT = {"K": "inferno", "G": "magma", "data": "cividis"}
#: A regular expression for the names of Greek letters that are typeset as such.
_GREEK = "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi"
#: The units that are displayed otherwise than the models state them.
_PLAIN_UNITS = {
    "data": "",
    "degree": "deg",
    "Angstrom": "Å",
    "mA/m2": "mA/m²",
    "dyn/cm2": "dyn/cm²",
    "g/cm3": "g/cm³",
}


def choose_map_style(name: str, unit: str) -> MapStyle:
    r"""Return the style of the map `name`, whose values are in `unit`.

    A map that is named after one of the `QUANTITIES` and has its unit takes its style, so
    `velocity_fe6173` is shown like `velocity`. Any other map gets a title that is made from its
    name, and a colour map that depends on its unit.

    >>> print(choose_map_style("field_strength_2", "G").label)
    Field strength, 2 [G]
    >>> print(choose_map_style("gas_pressure", "dyn/cm2").label)
    Gas pressure [dyn/cm²]
    >>> print(choose_map_style("b_los_sensitivity", "").label)
    $B_\mathrm{los}$ sensitivity
    """
    if name.endswith("_sensitivity"):
        return MapStyle(_title_from_name(name), unit, span=(0, 1))
    for quantity, map_style in QUANTITIES.items():
        if unit == map_style.unit and _is_variant_of(name, quantity):
            return replace(map_style, title=_add_qualifier(map_style.title, name, quantity))
    return MapStyle(_title_from_name(name), unit, _COLOURS_BY_UNIT.get(unit, "viridis"), "auto")


def error_style(map_style: MapStyle) -> MapStyle:
    """Return the style of the map of a quantity's uncertainty, given that of the quantity."""
    return MapStyle(f"{map_style.title} error", map_style.unit, "inferno", "positive")


def _title_from_name(name: str) -> str:
    r"""Make a title from the name of a map.

    NAME_sensitivity gets the title of NAME and the word "sensitivity". A letter with a digit is
    typeset as mathematics. A name that begins with a word of four or more letters becomes a
    capitalised phrase. Any other name may begin with an abbreviation, and is left as it is.

    >>> names = "eta0", "doppler_width", "temperature_sensitivity", "psf_width"
    >>> print(" | ".join(map(_title_from_name, names)))
    $\eta_0$ | Doppler width | Temperature sensitivity | psf_width
    """
    if (base := name.removesuffix("_sensitivity")) != name:
        for quantity, map_style in QUANTITIES.items():
            if _is_variant_of(base, quantity):
                return f"{_add_qualifier(map_style.title, base, quantity)} sensitivity"
        return f"{_title_from_name(base)} sensitivity"
    for quantity, title in _SPECIAL_TITLES.items():
        if _is_variant_of(name, quantity):
            return _add_qualifier(title, name, quantity)
    if name.endswith(SECOND) and name != SECOND:
        return f"{_title_from_name(name.removesuffix(SECOND))}, 2"
    first, _, rest = name.partition("_")
    if match := re.fullmatch(rf"(?:({_GREEK})|([a-zA-Z]))([0-9])", first):
        letter = match[2] or "\\" + match[1]
        return f"${letter}_{match[3]}$" + (f", {escape_mathtext(rest)}" if rest else "")
    if re.fullmatch("[a-z]{4,}", first):
        return escape_mathtext(f"{first.capitalize()} {rest.replace('_', ' ')}".rstrip())
    return escape_mathtext(name)


def _is_variant_of(name: str, quantity: str) -> bool:
    """Tell whether the map `name` is `quantity` itself, or `quantity` with a suffix such as _2."""
    return f"{name}_".startswith(f"{quantity}_")


def _add_qualifier(title: str, name: str, quantity: str) -> str:
    """Append to `title` whatever follows `quantity` in the map's `name`, after a comma."""
    qualifier = escape_mathtext(name.removeprefix(quantity)[1:].replace("_", " "))
    return f"{title}, {qualifier}" if qualifier else title


def map_names(model: Atmosphere) -> list[str]:
    """Return the names of a model's stored and derived maps, those in `QUANTITIES` first.

    The maps of a second component follow the first's in the same order, and sensitivities are last.
    """
    common = list(QUANTITIES)

    def rank(name: str) -> tuple[bool, bool, int]:
        base = name.removesuffix(SECOND)
        place = common.index(base) if base in common else len(common)
        return name.endswith("_sensitivity"), base != name, -1 if name == "share_2" else place

    return sorted([*model.maps, *model.derived], key=rank)


def plain_unit(unit: str) -> str:
    """Return `unit` as it is displayed in plain text. The data's own unit gives ""."""
    return _PLAIN_UNITS.get(unit, unit)


def typeset_unit(unit: str) -> str:
    """Return `unit` as it is displayed in a matplotlib figure."""
    return "km s$^{-1}$" if unit == "km/s" else escape_mathtext(plain_unit(unit))


def escape_mathtext(text: str) -> str:
    """Return `text` such that matplotlib shows it literally.

    Dollar signs are escaped, and characters that UTF-8 cannot encode become question marks.
    """
    return text.encode(errors="replace").decode().replace("$", r"\$")


def format_with_error(value: float, error: float | None = None) -> str:
    """Format a value and its error with as many decimals as give the error two significant digits.

    Without a positive, finite error only the value is given, to about four digits. An extremely
    large or small error is given to two digits, beside the value to four.

    >>> format_with_error(0.03142, 0.00042), format_with_error(1234.56, 12.3)
    ('0.03142 ± 0.00042', '1235 ± 12')
    """
    if error is None or not (np.isfinite(value) and 0 < error < np.inf):
        return f"{value:.4g}" if abs(value) < 1e4 or abs(value) >= 1e6 else f"{value:.0f}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if not -3 <= decimals <= 6 or error > 100 * abs(value) > 0:
        return f"{value:.4g} ± {error:.2g}"
    return f"{value:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
