"""Parses Kurucz's lists of atomic lines, such as gfall.dat, which the codes RH and globin read too.

The columns are those that RH's kurucz.c quotes from Kurucz's description of the format. A row has
the wavelength in nm (in air above 200 nm), log gf, the element's number plus its charge / 100, and
the energy in 1/cm, J and a label for each of two levels, in either order. The logarithms of the
damping constants follow, and later the Landé factors times 1000. A zero means "not known".
"""

import math
import re
import statistics
from typing import Any

from torchinv.data.line_lists.terms import (
    BOHR_SQUARED,
    STAGE_NUMERALS,
    lande_factor_of_term,
    lande_fields,
)
from torchinv.utils.errors import InputError

#: A row up to its first J. Lists differ in the width of their first column, so the other columns
#: are counted from there.
_START = re.compile(
    r"\s*(\d{1,7}\.\d{1,6})(?: +|(?=-))([-+]?\d{0,2}\.\d{1,3}) +(\d{1,2})\.(\d\d)"
    r"(?: +|(?=-))(-?\d{1,8}\.\d{1,4}) +(\d{1,2}\.\d)(?= )",
    re.ASCII,
)
#: The numeric columns after the first J, as (start, stop) from its end. They may be blank.
_COLUMNS = {
    "energy": (11, 23),
    "j": (23, 28),
    "radiative": (39, 45),
    "van_der_waals": (51, 57),
    "hyperfine": (68, 74),
    "isotope": (77, 83),
    "first_g": (103, 108),
    "second_g": (108, 113),
}
_LABELS = slice(1, 11), slice(29, 39)
#: The wavenumber of 1 eV, in 1/cm.
_ELECTRON_VOLT = 8065.544
#: The elements' symbols, in the order of their atomic numbers.
_SYMBOLS = """
H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb
Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es
""".split()  # noqa: SIM905


def is_kurucz_list(text: str) -> bool:
    """Tell whether one of the first 200 lines of `text` begins like a row of a Kurucz list."""
    return any(map(_START.match, text.split("\n", 200)[:200]))


def parse_kurucz_list(text: str) -> list[dict[str, Any]]:
    """Return the fields of each `Line` of a Kurucz list, without its name.

    The hyperfine and isotopic components of a transition are merged into one line. Comments and the
    titles above the first row are skipped, and any other faulty row raises `InputError`.
    """
    transitions: dict[object, list[dict[str, Any]]] = {}
    indices = []
    for number, line in enumerate(text.split("\n"), 1):
        start = _START.match(line)
        is_title = not transitions and not re.match(r"\s*\d+\.\d", line)
        if not start and (is_title or line.lstrip()[:1] in ("", "#", "!", "\x1a")):
            continue
        try:
            if start is None:
                raise ValueError
            table, levels, is_component = _parse_row(start, line[start.end() :])
        except (ValueError, OverflowError):
            raise InputError(
                f"line {number} does not have the fixed columns of Kurucz's lists of atomic lines. "
                "Restore its spacing, or put # before it."
            ) from None
        if table["wavelength"] > 2000 and levels[1] > levels[0]:
            indices.append(1e8 / (levels[1] - levels[0]) / table["wavelength"])
        key = (table["species"], table["j"], *map(round, levels)) if is_component else number
        transitions.setdefault(key, []).append(table)
    _check_refractive_index(indices)
    return [_merge(components) for components in transitions.values()]


def _parse_row(start: re.Match[str], rest: str) -> tuple[dict[str, Any], list[float], bool]:
    """Parse one row, of which `start` has matched the beginning. A fault raises `ValueError`.

    Returns:
        The fields of the `Line`, the energies of its (lower, upper) levels in 1/cm, and whether it
        is only a hyperfine or isotopic component.
    """
    values = {name: float(rest[a:b].strip() or 0) for name, (a, b) in _COLUMNS.items()}
    # A shifted column can still parse as a number, but it moves these decimal points.
    is_aligned = rest[26:27] == "." and rest[42:43].strip() in ("", ".")
    if not (is_aligned and int(start[3]) and all(map(math.isfinite, values.values()))):
        raise ValueError
    # A negative energy marks a predicted level.
    first = abs(float(start[5])), float(start[6]), rest[_LABELS[0]].strip(), values["first_g"]
    second = abs(values["energy"]), values["j"], rest[_LABELS[1]].strip(), values["second_g"]
    energies, j, labels, given = zip(*sorted([first, second]), strict=True)
    factors = []
    for level_j, label, thousandths in zip(j, labels, given, strict=True):
        if level_j and thousandths:
            factors.append(thousandths / 1000)
            continue
        factor = lande_factor_of_term(label, level_j)
        factors.append(0.0 if factor is None and any(given) else factor)
    element, charge = int(start[3]), int(start[4])
    fraction = values["hyperfine"] + values["isotope"]
    table = {
        "wavelength": round(10 * float(start[1]), 5),
        "j": j,
        "log_gf": float(start[2]) + fraction,
        # A stage without a numeral makes the line invalid, so that it is left out.
        "species": f"{_SYMBOLS[element - 1]} {''.join(STAGE_NUMERALS[charge : charge + 1])}",
        "energy": round(energies[0] / _ELECTRON_VOLT, 5),
        "terms": tuple(label.split()[-1] if label else "?" for label in labels),
        **lande_fields(factors),
    }
    if values["radiative"]:
        table["radiative_width"] = float(f"{10 ** values['radiative']:.4g}")
    if values["van_der_waals"]:
        table["abo"] = _abo(10 ** values["van_der_waals"], element)
    return table, list(energies), fraction != 0


def _abo(rate: float, element: int) -> tuple[float, float]:
    """Express Kurucz's van der Waals damping as the (sigma, alpha) of `Line.abo`.

    `rate` is the damping rate in 1/s for one hydrogen atom in a cm³ at 10000 K. It grows as T^0.3,
    so alpha is 0.4, and the rate is 2 (4 / pi)^0.2 Γ(1.8) sigma v (v / 10 km/s)^-0.4 at the mean
    relative speed v. The atom's mass barely enters, and is taken as twice its number `element`.
    """
    speed = 1.45e6 * math.sqrt(1 + 1 / (2 * element))  # cm/s
    mean = (4 / math.pi) ** 0.2 * math.gamma(1.8) * speed * (speed / 1e6) ** -0.4
    return round(rate / (2 * mean * BOHR_SQUARED), 2), 0.4


def _merge(components: list[dict[str, Any]]) -> dict[str, Any]:
    """Return one line with the total gf of its `components`, at their gf-weighted wavelength."""
    if len(components) == 1:
        return components[0]
    strongest = max(table["log_gf"] for table in components)
    weights = [10 ** (table["log_gf"] - strongest) for table in components]
    wavelength = statistics.fmean([table["wavelength"] for table in components], weights)
    merged = f"its {len(components)} hyperfine or isotopic components are merged into one line"
    return components[0] | {
        "wavelength": round(wavelength, 5),
        "log_gf": round(strongest + math.log10(sum(weights)), 4),
        "warning": "; ".join(filter(None, [components[0].get("warning"), merged])),
    }


def _check_refractive_index(indices: list[float]) -> None:
    """Refuse a list whose wavelengths are not in nm in air, whose refractive index is 1.00028.

    Args:
        indices: for each row, the vacuum wavelength between its levels over the listed wavelength.
    """
    index = statistics.median(indices) if indices else 1.00028
    if abs(index - 1) < 1e-5:
        raise InputError(
            "its wavelengths are in vacuum, as the levels' energies show. Give Kurucz's list with "
            "wavelengths in air: gfall, not gfallvac."
        )
    if abs(index - 1) > 0.01:
        raise InputError(
            "its wavelengths do not match the levels' energies. Give them in nm and in 1/cm."
        )
