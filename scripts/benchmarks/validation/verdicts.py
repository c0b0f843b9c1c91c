"""Runs one problem of the validation suite, and judges it and the whole suite by their targets."""

import time
import traceback
from dataclasses import dataclass, field, replace

import numpy as np

from scripts.benchmarks.validation import running, scoring
from scripts.benchmarks.validation.faults import Fault
from scripts.benchmarks.validation.problems import Problem
from torchinv import Result
from torchinv.data import PixelStatus

#: The error over that of the best setting by hand: for nine problems in ten, and for all.
USUAL_RATIO, WORST_RATIO = 1.5, 2.5
#: The share of the pixels in which the truth should lie within one sigma.
COVERAGE = 0.5, 0.85


@dataclass
class Verdict:
    """The figures of one problem. Those that were not measured are empty or NaN.

    Attributes:
        failure: the exception that ended the fit, or the maps that hold an unexplained NaN.
        errors, coverages: for each of `scoring.MAPS`.
        sweep: the `errors` of each setting by hand.
        findings: the kinds that the diagnosis found, although the set-up is right.
    """

    seed: int
    physics: str
    recipe: str
    failure: str = ""
    chi2: float = np.nan
    seconds: float = np.nan
    errors: list[float] = field(default_factory=list)
    coverages: list[float] = field(default_factory=list)
    sweep: dict[str, list[float]] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    @property
    def ratio(self) -> float:
        """The geometric mean of the `errors` over that of the best setting by hand."""
        if not (self.errors and self.sweep):
            return np.nan
        best = min(map(scoring.geometric_mean, self.sweep.values()))
        return scoring.geometric_mean(self.errors) / best

    @property
    def coverage(self) -> float:
        """The share of all scored values whose truth lies within one sigma."""
        return float(np.mean(self.coverages)) if self.coverages else np.nan

    @property
    def misses(self) -> list[str]:
        """The targets that this problem misses."""
        checks = {
            "failure": bool(self.failure),
            "error": self.ratio > USUAL_RATIO,
            "coverage": self.coverage < COVERAGE[0] or self.coverage > COVERAGE[1],
            "false finding": bool(self.findings),
        }
        return [name for name, is_missed in checks.items() if is_missed]

    def __str__(self) -> str:
        shares = "/".join(f"{100 * share:.0f}" for share in self.coverages)
        figures = f"chi2 {self.chi2:.2f}, ratio {self.ratio:.2f}, covered {shares} %"
        words = [f"{figures}, {self.seconds:.1f} s", *self.findings]
        outcome = self.failure or ", ".join(words)
        return f"{self.physics} {self.seed}: {self.recipe}\n    {outcome}"


def judge(problem: Problem, sweep: bool = True, launch=running.torchrun, **changes) -> Verdict:
    """Fit `problem` with default settings but for `changes`, and score the result."""
    recipe, began = problem.recipe, time.perf_counter()
    verdict = Verdict(recipe.seed, recipe.physics, str(recipe))
    try:
        result = running.fit(problem, launch, **changes)
        verdict.seconds, verdict.chi2 = time.perf_counter() - began, result.chi2
        if names := unexplained_nan(result):
            verdict.failure = f"NaN in {', '.join(names)}"
            return verdict
        verdict.errors = scoring.errors(problem, result)
        verdict.coverages = scoring.coverage(problem, result)
        verdict.findings = [finding.kind for finding in result.diagnosis]
        verdict.sweep = scoring.sweep(problem, result) if sweep else {}
    except Exception:  # The suite goes on, and names the seed.
        verdict.failure = traceback.format_exc(limit=-3)
    return verdict


@dataclass
class FaultVerdict:
    """What the diagnosis said of a wrong set-up.

    Attributes:
        is_named: whether a finding names the fault.
        wrong: the findings that name another cause, or the exception that ended the fit.
    """

    seed: int
    fault: str
    recipe: str
    chi2: float = np.nan
    findings: list[str] = field(default_factory=list)
    is_named: bool = False
    wrong: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        verdict = f"WRONG {self.wrong}" if self.wrong else "named" if self.is_named else "not named"
        said = ", ".join(self.findings) or "no finding"
        title = f"wrong {self.seed}: {self.fault}; {self.recipe}"
        return f"{title}\n    chi2 {self.chi2:.3g}, {said}: {verdict}"


def judge_fault(problem: Problem, fault: Fault, **changes) -> FaultVerdict:
    """Fit a `problem` that has `fault`, and compare its diagnosis with that."""
    verdict = FaultVerdict(problem.recipe.seed, fault.name, str(problem.recipe))
    try:
        result = running.fit_plainly(problem, **changes)
    except Exception:  # The suite goes on, and names the seed.
        return replace(verdict, wrong=[traceback.format_exc(limit=-3)])
    kinds = [finding.kind for finding in result.diagnosis]
    verdict = replace(verdict, chi2=result.chi2, findings=kinds, wrong=fault.wrong_causes(kinds))
    return replace(verdict, is_named=bool(set(kinds) & set(fault.kinds)))


def fault_summary(verdicts: list[FaultVerdict]) -> list[str]:
    """The diagnosis's figures as lines of text, with the seeds of its wrong causes."""
    wrong, named = [str(v.seed) for v in verdicts if v.wrong], sum(v.is_named for v in verdicts)
    return [
        f"a wrong cause: {len(wrong)} of {len(verdicts)}  {' '.join(wrong)}",
        f"the right cause: {named}",
        f"no finding: {sum(not v.findings for v in verdicts)}",
    ]


def unexplained_nan(result: Result) -> list[str]:
    """The maps and error bars that are not finite in a pixel whose status gives no reason."""
    lost = PixelStatus.FAILED, PixelStatus.NO_DATA, PixelStatus.OFF_LIMB
    fitted = ~np.isin(result.pixel_status, lost)
    maps = result.model.maps | {f"the error of {k}": v for k, v in result.uncertainty.items()}
    return [name for name, values in maps.items() if not np.isfinite(values[fitted]).all()]


def summary(verdicts: list[Verdict]) -> list[str]:
    """The suite's figures as lines of text, with the seeds that miss a target."""

    def count(text: str, chosen: list[Verdict]) -> str:
        seeds = " ".join(f"{v.physics}:{v.seed}" for v in chosen)
        return f"{text}: {len(chosen)} of {len(verdicts)}  {seeds}"

    def missing(target: str) -> list[Verdict]:
        return [v for v in verdicts if target in v.misses]

    ratios = [v.ratio for v in verdicts if np.isfinite(v.ratio)] or [np.nan]
    return [
        count("crashes or NaN", missing("failure")),
        count(f"error beyond {USUAL_RATIO} times the best by hand", missing("error")),
        count(f"error beyond {WORST_RATIO} times", [v for v in verdicts if v.ratio > WORST_RATIO]),
        f"that ratio: median {np.median(ratios):.2f}, largest {max(ratios):.2f}",
        count("coverage outside 50 to 85 %", missing("coverage")),
        count("findings in right set-ups", missing("false finding")),
        f"seconds in default fits: {np.nansum([v.seconds for v in verdicts]):.0f}",
    ]
