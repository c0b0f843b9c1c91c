"""Landé factors from spectroscopic terms."""

import re

#: The square of the Bohr radius in cm², the unit of the cross-section in `Line.abo`.
BOHR_SQUARED = 2.80029e-17
#: The Roman numerals of the ionisation stages, by the ion's charge.
STAGE_NUMERALS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X")
#: The letters for the orbital angular momenta L = 0, 1, 2 and so on.
_ORBITAL_LETTERS = "SPDFGHIKLMNOQ"


def lande_factor(multiplicity: int, orbital: float, j: float) -> float | None:
    """Return a level's Landé factor in LS coupling, or None if the term has no level with this J.

    It is 3/2 + (S (S + 1) - L (L + 1)) / (2 J (J + 1)), where `multiplicity` is 2 S + 1 and
    `orbital` is L. A level with J = 0 gets 0.

    >>> lande_factor(5, 1, 1), lande_factor(5, 1, 4)
    (2.5, None)
    """
    spin = (multiplicity - 1) / 2
    if j == 0:
        return 0.0
    if not abs(orbital - spin) <= j <= orbital + spin:
        return None
    return round(1.5 + (spin * (spin + 1) - orbital * (orbital + 1)) / (2 * j * (j + 1)), 6)


def lande_factor_of_term(term: str, j: float) -> float | None:
    """Return the Landé factor of a level whose label ends in an LS term, such as "4s6D5s e5D".

    It is None for any other label, unless J is 0.
    """
    if match := re.search(rf"([1-9])([{_ORBITAL_LETTERS}])\*?$", term):
        return lande_factor(int(match[1]), _ORBITAL_LETTERS.index(match[2]), j)
    return None if j else 0.0


def lande_fields(factors: list[float | None]) -> dict[str, object]:
    """Return the fields `g` and `warning` of a line, from its (lower, upper) Landé factors.

    A factor of None is unknown. The line is then not split, as in the code RH, and warns of it.
    """
    if None not in factors:
        return {"g": tuple(factors)}
    warning = "its list gives neither Landé factors nor valid terms, so no field splits it"
    return {"g": (0.0, 0.0), "warning": warning}
