"""Ranks fits by the Bayesian information criterion (BIC), and writes their table."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from torchinv.data import Result, check_choice
from torchinv.data.result import frames_of
from torchinv.report.comparison import comparable
from torchinv.report.comparison.named_results import named_results
from torchinv.report.regions import check_frame
from torchinv.report.summary import Section

#: A result, its file, or the folder of a run or a sweep.
Source = Result | str | PathLike[str]
#: The range of the best fit's chi2 within which the noise is taken to be right.
_PLAUSIBLE_CHI2 = (0.5, 1.5)
#: The smallest difference in BIC that decides between two fits. It is a factor e in their odds.
_MIN_LEAD = 2.0
#: The largest relative error of a coupled fit's k that scripts/benchmarks/bic.py finds.
_COUPLED_ERROR = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The figures by which several fits are ranked. `torchinv.compare` returns one; print it.

    The dictionaries are indexed by the names of the fits. A figure that a fit lacks is NaN.

    Attributes:
        results: the fits.
        groups: the names of the fits that have the same data, noise and weights, with the lowest
            BIC first. Only fits of one group can be ranked. A fit without a BIC is in no group.
        effective_parameters: the trace of each fit's resolution matrix.
        bic: the sum of each `Result.bic` over the pixels that all fits of its group have.
        notes: sentences on the fits and pixels that are not ranked, on the preferred fit, and on
            reasons to doubt the ranking.
    """

    results: dict[str, Result]
    groups: list[list[str]]
    effective_parameters: dict[str, float]
    bic: dict[str, float]
    notes: list[str]

    def __repr__(self) -> str:
        return self.table()

    def bic_maps(self, name: str, frame: int = 0) -> dict[str, np.ndarray]:
        """Return by name the BIC maps (ny, nx) of the fit `name` and the others of its group.

        They are in the order of `results`, and on the pixels of the coarsest of these fits. The
        preferred model of a pixel is the one with the lowest value.
        """
        check_choice("the name of a fit with a BIC", name, [n for g in self.groups for n in g])
        (group,) = (group for group in self.groups if name in group)
        shape = comparable.shared_shape([self.results[member] for member in group])
        maps = {}
        for member, result in self.results.items():
            if member in group and result.bic is not None:
                frames = frames_of(result.bic)
                check_frame(frame, len(frames))
                maps[member] = comparable.block_sums(frames[frame], shape)
        return maps

    def table(self, settings: bool = True) -> str:
        """Return the table and its notes as text; with `settings`, also those that differ."""
        group_of = {name: k for k, group in enumerate(self.groups) for name in group}
        rows = [["fit", "chi2", "effective parameters", "BIC", "BIC - lowest", "group"]]
        for number, (name, result) in enumerate(self.results.items(), 1):
            group = self.groups[group_of[name]] if name in group_of else []
            excess = self.bic[name] - self.bic[group[0]] if len(group) > 1 else math.nan
            figures = self.effective_parameters[name], self.bic[name], excess
            row = [f"{number} {name}", _format(result.chi2, 4), *(_format(v, 1) for v in figures)]
            rows.append([*row, str(group_of[name] + 1) if group else "-"])
        sections = [Section("", [row if len(self.groups) > 1 else row[:-1] for row in rows], True)]
        differing = comparable.differing_settings(list(self.results.values()))
        if settings and any(differing):
            lines = [
                (f"fit {number}", " ".join(f"{k}={_setting_text(v)}" for k, v in values.items()))
                for number, values in enumerate(differing, 1)
            ]
            sections.append(Section("The settings that differ:", lines))
        parts = [section.text() for section in sections]
        if self.notes:
            parts.append("\n".join(Section(note).text() for note in self.notes))
        return "\n\n".join(parts)


def compare(results: Source | Sequence[Source] | Mapping[str, Source]) -> Comparison:
    """Rank fits of the same data by the Bayesian information criterion; a lower one is better.

    The criterion is BIC = sum of squared weighted residuals + k ln n, where k is the effective
    number of parameters and n the number of samples per pixel. Unlike chi2, it does not improve
    with every further parameter or weaker penalty. Fits of other data, noise or weights are ranked
    apart. docs/comparing.md says how far to trust it.

    Args:
        results: a list of results, result files and folders of sweeps, or one of those. A
            dictionary gives each its name.

    Raises:
        InputError: if a file is not a result, or a folder holds none.
    """
    fits = named_results(results)
    groups, notes = _form_groups(fits)
    counts, bic = dict.fromkeys(fits, math.nan), dict.fromkeys(fits, math.nan)
    for number, group in enumerate(groups, 1):
        totals, left_out = comparable.shared_totals([fits[name] for name in group])
        counts.update(zip(group, totals[:, 0].tolist(), strict=True))
        bic.update(zip(group, totals[:, 1].tolist(), strict=True))
        group.sort(key=bic.__getitem__)
        prefix = f"Group {number}: " if len(groups) > 1 else ""
        if left_out:
            notes.append(
                f"{prefix}The sums leave out {left_out} of the pixels, where some fit failed or "
                "did not use all the data."
            )
        if len(group) > 1 and math.isfinite(bic[group[0]]):
            notes.append(prefix + _verdict(group, fits, bic))
            if _depends_on_coupled_estimate(group, fits, counts, bic):
                notes.append(
                    f"{prefix}A coupled fit's effective number of parameters is an estimate, whose "
                    "error may exceed the lead of one method over the other."
                )
    notes += _doubts(fits, [name for group in groups if len(group) > 1 for name in group])
    return Comparison(fits, groups, counts, bic, notes)


def _form_groups(fits: Mapping[str, Result]) -> tuple[list[list[str]], list[str]]:
    """Sort the fits that have a BIC into comparable groups, and say why others stand apart."""
    groups: list[list[str]] = []
    unranked: dict[str, list[str]] = {}
    causes: set[str] = set()
    for number, (name, result) in enumerate(fits.items(), 1):
        if (reason := comparable.why_no_bic(result)) is not None:
            unranked.setdefault(reason, []).append(str(number))
            continue
        found = [comparable.why_not_comparable(fits[group[0]], result) for group in groups]
        if None in found:
            groups[found.index(None)].append(name)
        else:
            groups.append([name])
            causes.update(filter(None, found))
    notes = [f"No BIC for fit {', '.join(numbers)}: {why}." for why, numbers in unranked.items()]
    if causes:
        notes.append(
            "Neither the BIC nor chi2 can be compared between the groups, since they were fitted "
            f"with {' or '.join(sorted(causes))}."
        )
    return groups, notes


def _doubts(fits: Mapping[str, Result], ranked: Sequence[str]) -> list[str]:
    """Return a sentence for each reason to doubt the BIC of some of the `ranked` fits."""
    affected: dict[str, list[str]] = {}
    for number, (name, result) in enumerate(fits.items(), 1):
        for doubt in comparable.doubts(result) if name in ranked else ():
            affected.setdefault(doubt, []).append(str(number))
    return [f"In fit {', '.join(numbers)}, {doubt}." for doubt, numbers in affected.items()]


def _verdict(group: Sequence[str], fits: Mapping[str, Result], bic: Mapping[str, float]) -> str:
    """Name the preferred fit of a sorted group, with a caution if its chi2 is far from 1.

    The solver stops when a step gains less than the fraction solver.tolerance, so a smaller lead
    may only show where each fit stopped.
    """
    best, chi2 = group[0], fits[group[0]].chi2
    tolerance = max(fits[name].config.get("solver", {}).get("tolerance", 0) for name in group)
    margin = max(_MIN_LEAD, tolerance * bic[best])
    if close := [name for name in group[1:] if bic[name] - bic[best] < margin]:
        text = (
            f"The BIC cannot tell {best} from {' or '.join(close)}: a difference below "
            f"{margin:.0f} is not significant. Take the simplest model."
        )
    else:
        text = f"The BIC prefers {best}."
    low, high = _PLAUSIBLE_CHI2
    if chi2 > high:
        text += (
            f" Its chi2 is {chi2:.3g}, so the model misses the data or the noise is set too low. "
            "Either favours more parameters."
        )
    elif chi2 < low:
        text += (
            f" Its chi2 is {chi2:.3g}. If the noise is set too high, that favours fewer parameters."
        )
    return text


def _depends_on_coupled_estimate(
    group: Sequence[str],
    fits: Mapping[str, Result],
    counts: Mapping[str, float],
    bic: Mapping[str, float],
) -> bool:
    """Tell whether the error of k could swap a sorted group's best coupled fit and best other fit.

    Among coupled fits, that error tends to have the same sign, and so matters less.
    """
    coupled = [name for name in group if fits[name].config.get("method") == "coupled"]
    others = [name for name in group if name not in coupled]
    if not coupled or not others:
        return False
    charge = counts[coupled[0]] * math.log(fits[coupled[0]].metadata["samples_per_pixel"])
    return abs(bic[coupled[0]] - bic[others[0]]) < _COUPLED_ERROR * charge


def _format(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if math.isfinite(value) else "-"


def _setting_text(value: Any) -> str:
    """Write a setting's value as on the command line."""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=str)
