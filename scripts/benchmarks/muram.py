"""Prints the LTE figures of docs/accuracy.md: errors and coverage on a MURaM snapshot.

    python -m scripts.benchmarks.muram --data DATA [CASE ...]

DATA holds outside/muram and lte. All fits have default settings.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import torchinv
from scripts.benchmarks.validation.scoring import DEPTHS, at_depths

#: Each case's observation, truth and method, and the rows and columns that are fitted and scored.
CASES = {
    "sharp": ("outside/muram/sharp32", "outside/muram/truth32", "pixelwise", (8, 16), (8, 16)),
    "sharp_all": ("outside/muram/sharp32", "outside/muram/truth32", "pixelwise", (0, 32), (0, 32)),
    "blurred": ("outside/muram/blurred32", "outside/muram/truth32", "coupled", (4, 28), (8, 24)),
    "pixels": ("lte/pixels", "lte/pixels_truth", "pixelwise", (0, 999), (0, 999)),
    "scene": ("lte/scene", "lte/scene_truth", "coupled", (0, 999), (4, -4)),
}
MAPS = {"temperature": 1, "velocity": 1000, "b_los": 1, "b_trans": 1}


def run(data: Path, case: str, **settings) -> torchinv.Result:
    """Fit one of the `CASES`, and print its figures at each of the `DEPTHS`."""
    observed, true, method, fitted, scored = CASES[case]
    observation, truth = (
        torchinv.load(data / f"{observed}.h5"),
        torchinv.load_model(data / f"{true}.h5"),
    )
    if fitted[1] < 999:
        windows = [window.crop(slice(*fitted), slice(*fitted)) for window in observation.windows]
        observation = replace(observation, windows=tuple(windows))
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=torchinv.FitWarning):
        model = {"physics": "lte"} | settings.pop("model", {})
        result = torchinv.invert(observation, method, model=model, compile="always", **settings)
    found = ", ".join(finding.kind for finding in result.diagnosis) or "no finding"
    print(f"{case}: chi2 {result.chi2:.2f}, {time.process_time() - began:.0f} CPU s, {found}")
    there, here = slice(*scored), slice(*(k - fitted[0] for k in scored))
    for name, unit in MAPS.items():
        value, sigma = (
            at_depths(maps[name], result.model.log_tau)[here, here].reshape(-1, len(DEPTHS))
            for maps in (result.model, result.uncertainty)
        )
        error = value - at_depths(truth[name], truth.log_tau)[there, there].reshape(value.shape)
        rows = {
            "rms": unit * np.sqrt(np.mean(error**2, 0)),
            "median": unit * np.median(abs(error), 0),
            "median sigma": unit * np.median(sigma, 0),
            "% within": 100 * np.mean(abs(error) < sigma, 0),
        }
        parts = (f"{label} " + "/".join(f"{v:.3g}" for v in row) for label, row in rows.items())
        print(f"  {name:<12}", "; ".join(parts), flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    print(f"Figures at log tau {DEPTHS}, in K, m/s and G", flush=True)
    for case in arguments.cases or CASES:
        run(arguments.data, case)


if __name__ == "__main__":
    main()
