"""Fits stratified problems with one component and with two, and asks which the BIC prefers."""

import time
import traceback
from dataclasses import dataclass, field

import numpy as np

from scripts.benchmarks.validation import running, verdicts
from scripts.benchmarks.validation.problems import Problem, draw
from scripts.benchmarks.validation.recipes import MIXED_SCENES

#: The scenes in the order of their seeds. The last has one component.
SCENES = (*MIXED_SCENES, "smooth")
#: A pixel counts as fitted below this chi2, and so many pixels of a problem should be.
GOOD_CHI2, GOOD_SHARE = 1.5, 0.9
#: The range of the noise. With more, a second component does not show.
_NOISE = 3e-4, 3e-3


@dataclass
class ComponentVerdict:
    """The figures of one problem, whose scene has one component or two.

    Attributes:
        fitted: the share of the pixels whose chi2 is below `GOOD_CHI2` with two components.
        preferring_two: the share of the pixels whose BIC is lower with two components.
        bic_gain: the BIC of one component less that of two, as a mean over the pixels.
        findings: the kinds that the diagnosis found in the fit of two components.
    """

    seed: int
    scene: str
    recipe: str
    failure: str = ""
    seconds: float = np.nan
    fitted: float = np.nan
    preferring_two: float = np.nan
    bic_gain: float = np.nan
    findings: list[str] = field(default_factory=list)

    @property
    def is_chosen_right(self) -> bool:
        """Whether the BIC of the whole field prefers the true number of components."""
        return self.bic_gain > 0 if self.scene in MIXED_SCENES else self.bic_gain < 0

    def __str__(self) -> str:
        figures = f"{self.fitted:.0%} fitted, {self.preferring_two:.0%} prefer two"
        words = [f"{figures}, BIC gain {self.bic_gain:.1f}, {self.seconds:.0f} s", *self.findings]
        return f"components {self.seed}: {self.recipe}\n    {self.failure or ', '.join(words)}"


def draw_components(seed: int, **given) -> Problem:
    """The stratified problem of `seed`, whose scene is one of `SCENES`."""
    noise = float(np.exp(np.random.default_rng([seed, 2]).uniform(*np.log(_NOISE))))
    chosen = {"scene": SCENES[seed % len(SCENES)], "noise": noise, "features": (), "size": 8}
    return draw(seed, "lte", **chosen | given)


def judge_components(problem: Problem, **changes) -> ComponentVerdict:
    """Fit `problem` with two components and with one, by default but for `changes`."""
    recipe, began = problem.recipe, time.perf_counter()
    verdict = ComponentVerdict(recipe.seed, recipe.scene, str(recipe))
    try:
        two = running.fit(problem, **running.merge({"model": {"components": 2}}, changes))
        verdict.seconds = time.perf_counter() - began
        one = running.fit(problem, **running.merge({"model": {"components": 1}}, changes))
    except Exception:  # The suite goes on, and names the seed.
        verdict.failure = traceback.format_exc(limit=-3)
        return verdict
    if names := verdicts.unexplained_nan(two):
        verdict.failure = f"NaN in {', '.join(names)}"
    chi2 = np.concatenate([np.ravel(fit.chi2) for fit in two.fits.values()])
    gain = np.asarray(one.bic) - np.asarray(two.bic)
    verdict.fitted = float(np.mean(chi2 < GOOD_CHI2))
    verdict.preferring_two, verdict.bic_gain = float(np.mean(gain > 0)), float(gain.mean())
    verdict.findings = [finding.kind for finding in two.diagnosis]
    return verdict


def component_summary(found: list[ComponentVerdict]) -> list[str]:
    """The figures for each kind of scene as lines of text, with the seeds that miss a target."""
    lines = [f"crashes or NaN: {[v.seed for v in found if v.failure]}"]
    for scene in sorted({v.scene for v in found}):
        some = [v for v in found if v.scene == scene]
        fitted, two = np.mean([(v.fitted, v.preferring_two) for v in some], 0)
        lines += [
            f"{scene}, {len(some)} problems: {fitted:.1%} of pixels fitted, {two:.1%} prefer two",
            f"  under {GOOD_SHARE:.0%} fitted: {[v.seed for v in some if v.fitted < GOOD_SHARE]}",
            f"  the BIC is wrong: {[v.seed for v in some if not v.is_chosen_right]}",
        ]
    return lines
