"""Parses SIR's file of atomic parameters, which is usually called LINES.

SIR's manual, section "Atomic parameter file", defines a row as

    3=FE 1   6302.4936   1.0   3.686   -1.236   5P 1.0- 5D 0.0   0.240   2.3976e-14

These are the line's index, the element and its stage, the wavelength in air in Å, a factor on
Unsöld's damping, the lower level's energy in eV, log gf, the term and J of the lower and of the
upper level, and optionally alpha and sigma (in cm²) of the ABO theory.
"""

import re
from dataclasses import dataclass
from typing import Any

from torchinv.data.line_lists.terms import (
    BOHR_SQUARED,
    STAGE_NUMERALS,
    lande_factor,
    lande_factor_of_term,
    lande_fields,
)

_NUMBER = r"[-+]?(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})(?:[eEdD][-+]?\d{1,2})?"
#: The start of a row. Its groups are the index, the element, the stage and the wavelength.
_START = re.compile(rf"\s*(\d{{1,9}})\s*=\s*([A-Za-z]{{1,2}})\s*([1-9])\s+({_NUMBER})(?!\S)")
#: A level, such as 5P 2.0, 7k 4.0 or 2[7/2] 4.0. Its groups are the term and J.
_LEVEL = r"(\d{1,2}(?:[A-Za-z]|\[\d{1,2}/2\]))\s*(\d{1,2}(?:\.\d{0,9})?)"
#: The rest of a row. The code DeSIRe adds two level numbers, which are ignored.
_REST = re.compile(
    rf"\s+({_NUMBER})\s+({_NUMBER})\s+({_NUMBER})\s+{_LEVEL}\s*-\s*{_LEVEL}"
    rf"(?:\s+({_NUMBER})\s+({_NUMBER})(?:\s+{_NUMBER}){{0,2}})?"
)
#: SIR's letters for the half-integer momenta 1/2, 3/2 and so on of levels in jK coupling.
_HALF_INTEGER_LETTERS = "pfhkmortuvw"


@dataclass(frozen=True)
class SirRow:
    """One row of a LINES file.

    Attributes:
        number: the row's line number in the file.
        wavelength: the line's wavelength in Å, or None if the row gives none that can be read.
        table: the fields of the `Line`, without its name, or None if the row is malformed.
        is_ls_coupled: whether both terms are LS terms. SIR's Landé factor of any other is rough.
    """

    number: int
    wavelength: float | None = None
    table: dict[str, Any] | None = None
    is_ls_coupled: bool = True


def parse_sir_list(text: str) -> dict[int, SirRow]:
    """Return the rows of a LINES file by their indices, or nothing if `text` is no such file.

    Lines of text that do not begin with an index and "=" are titles. Of rows with the same index,
    the first counts, as in SIR.

    >>> row = parse_sir_list("7=FE 1 6173.3356 1.0 2.223 -2.879 5P 1.0- 5D 0.0")[7]
    >>> row.table["species"], row.table["g"]
    ('Fe I', (2.5, 0.0))
    """
    rows: dict[int, SirRow] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if index := re.match(r"\s*(\d{1,9})\s*=", line):
            rows.setdefault(int(index[1]), _parse_row(number, re.split("[#!]", line)[0].rstrip()))
    return rows if any(row.wavelength for row in rows.values()) else {}


def _parse_row(number: int, line: str) -> SirRow:
    """Parse the text `line`, which has no comment and has the line `number` in its file."""
    start = _START.match(line)
    if start is None:
        return SirRow(number)
    wavelength = _to_float(start[4])
    rest = _REST.fullmatch(line, start.end())
    if rest is None:
        return SirRow(number, wavelength)
    enhancement, energy, log_gf, alpha, sigma = (_to_float(rest[k] or "0") for k in (1, 2, 3, 8, 9))
    terms, j = (rest[4], rest[6]), (float(rest[5]), float(rest[7]))
    symbol = start[2].capitalize().replace("Xx", "Fe")  # XX is SIR's second symbol for iron.
    table = {
        "wavelength": wavelength,
        "j": j,
        "log_gf": log_gf,
        "species": f"{symbol} {STAGE_NUMERALS[int(start[3]) - 1]}",
        "energy": energy,
        "terms": terms,
        **lande_fields(list(map(_lande_factor, terms, j))),
    }
    if abs(j[1] - j[0]) > 1 or not any(j):
        # SIR's own example has such a row, for a blend whose upper level is not known.
        table |= {"j": (0.0, 1.0), **lande_fields([None, None])}
    if alpha and sigma:
        # No cross-section is near 1 cm², so a larger one is in Bohr radii squared already.
        table["abo"] = (sigma if sigma >= 1 else round(sigma / BOHR_SQUARED, 2), alpha)
    elif enhancement != 1:
        table["unsold_enhancement"] = enhancement
    return SirRow(number, wavelength, table, all(term[-1].isupper() for term in terms))


def _lande_factor(term: str, j: float) -> float | None:
    """Return a level's Landé factor, or None if its term does not give one.

    For a level in jK coupling, SIR puts the half-integer K in the place of L in the LS formula.
    """
    if bracket := re.fullmatch(r"(\d+)\[(\d+)/2\]", term):
        return lande_factor(int(bracket[1]), int(bracket[2]) / 2, j)
    if term[-1] in _HALF_INTEGER_LETTERS:
        return lande_factor(int(term[:-1]), _HALF_INTEGER_LETTERS.index(term[-1]) + 0.5, j)
    return lande_factor_of_term(term, j)


def _to_float(word: str) -> float:
    return float(word.lower().replace("d", "e"))
