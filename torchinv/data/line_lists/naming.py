"""The names and the multiplets of the lines in another code's list, which gives neither."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchinv.data.lines import Line

#: The largest differences between two lists' values for one line: in wavelength, in Å, and in the
#: lower level's energy, in eV.
SAME_WAVELENGTH, _SAME_ENERGY = 0.05, 0.1
#: The largest gap in eV between neighbouring levels of one term.
_FINE_STRUCTURE = 0.15
#: A photon's energy times its wavelength, in eV Å.
_HC = 12398.42


def name_lines(lines: Sequence[Line], built_in: Mapping[str, Line]) -> list[Line]:
    """Return `lines` with their names, and with `terms` that tell their multiplets apart.

    The first line that is a built-in one takes its name, and its notes on non-LTE. Any other is
    named by its element and its wavelength, cut off after two decimals: Fe I 6336.8243 Å is
    fe6336_82. Further lines of that name end in _2, _3 and so on. A repeated line is never chosen
    automatically, since its opacity would count twice.
    """
    twins = [_built_in_twin(line, built_in.values()) for line in lines]
    terms = _distinct_terms(lines)
    built_in_terms = {
        (line.species, pair): twin.terms
        for line, pair, twin in zip(lines, terms, twins, strict=True)
        if twin
    }
    counts: Counter[str] = Counter()
    named = []
    for line, pair, twin in zip(lines, terms, twins, strict=True):
        changes: dict = {"terms": built_in_terms.get((line.species, pair), pair)}
        whole, decimals = f"{line.wavelength:.5f}".split(".")
        name = f"{str(line.species).split()[0].lower()}{whole}_{decimals[:2]}"
        if twin:
            changes |= {"non_lte": twin.non_lte, "zeeman_only": twin.zeeman_only}
        if twin and not counts[twin.name]:
            name = twin.name
            changes |= {"terms": twin.terms, "automatic": twin.automatic}
        elif twin or counts[name]:
            changes["automatic"] = False
        counts[name] += 1
        suffix = f"_{counts[name]}" if counts[name] > 1 else ""
        named.append(replace(line, name=name + suffix, **changes))
    return named


def _built_in_twin(line: Line, built_in: Iterable[Line]) -> Line | None:
    """Return the built-in line of the same species, wavelength and energy, if there is one."""
    twins = (
        other
        for other in built_in
        if abs(other.wavelength - line.wavelength) < SAME_WAVELENGTH
        and other.species == line.species
        and abs((other.energy or 0) - (line.energy or 0)) < _SAME_ENERGY
    )
    return min(twins, key=lambda other: abs(other.wavelength - line.wavelength), default=None)


def _distinct_terms(lines: Sequence[Line]) -> list[tuple[str, ...]]:
    """Return each line's (lower, upper) terms with their energies, such as "5P at 3.65 eV".

    The symbols alone do not identify a multiplet: Fe I 6173 and 6302 Å are both 5P - 5D. Levels
    with one symbol belong to one term while the gaps between them are small.
    """
    levels = [
        [
            (str(line.species), symbol, (line.energy or 0) + step)
            for symbol, step in zip(line.terms or "??", (0, _HC / line.wavelength), strict=True)
        ]
        for line in lines
    ]
    labels: dict[tuple[str, str, float], str] = {}
    previous = None
    for level in sorted(set(itertools.chain(*levels))):
        if previous and previous[:2] == level[:2] and level[2] - previous[2] < _FINE_STRUCTURE:
            labels[level] = labels[previous]
        else:
            labels[level] = f"{level[1]} at {level[2]:.2f} eV"
        previous = level
    return [tuple(labels[level] for level in pair) for pair in levels]
