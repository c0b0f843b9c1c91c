"""Prints the figures of docs/accuracy.md: automatic weights beside a sweep, and error bars.

    python scripts/benchmarks/accuracy.py DATA [SCENE ...]

DATA holds benchmark/spot64_truth.h5 and spot216_truth.h5. Each scene is observed at three noise
levels by the paper's two telescopes, on a grid twice as fine as the model's.
"""

import argparse
from pathlib import Path

import numpy as np

import torchinv
from torchinv.experiments import paper_instruments, score, simulate
from torchinv.experiments.simulator import add_noise

#: Noise to weights. The quiet scene is smoother, and is also tried at three times the last one.
SWEEPS = {1e-4: (1e4, 3e4, 1e5), 1e-3: (100, 300, 1000), 5e-3: (30, 100, 300)}
MAPS = ("b_los", "b_trans", "velocity", "continuum")
BORDER = 12


def coverage(result, truth) -> list[float]:
    """Shares within one sigma: velocity, then the field's three where it exceeds three sigma."""
    inner = (slice(BORDER, -BORDER),) * 2
    model, sigma = result.model, result.uncertainty
    detected = (model["field_strength"] > 3 * sigma["field_strength"])[inner]
    shares = []
    for name in ("velocity", "field_strength", "inclination", "azimuth"):
        error = model[name] - truth[name]
        error = (error + 90) % 180 - 90 if name == "azimuth" else error
        within = (np.abs(error) < sigma[name])[inner]
        shares.append(within.mean() if name == "velocity" else within[detected].mean())
    return shares


def compare(label: str, observation, truth, weights) -> None:
    def errors(result):
        found = score(result.model, truth, border=BORDER)
        return np.array([found[name] for name in MAPS])

    automatic = torchinv.invert(observation)
    options = {"init": automatic, "uncertainty": {"method": "none"}, "solver": {"max_steps": 10}}
    sweep = np.array(
        [
            errors(
                torchinv.invert(observation, regularization={"weight": w, "stages": [1]}, **options)
            )
            for w in weights
        ]
    )
    best = np.log(sweep).sum(1).argmin()
    found = errors(automatic)
    print(
        f"{label}: chi2 {automatic.chi2:.3f}, errors {found.round(4)}\n"
        f"  over the best weight, {weights[best]:g}: {(found / sweep[best]).round(2)}\n"
        f"  over each map's own best: {(found / sweep.min(0)).round(2)}\n"
        f"  within one sigma: {np.round(coverage(automatic, truth), 2)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scenes", nargs="*", default=["spot64", "quiet", "spot216"])
    arguments = parser.parse_args()
    np.set_printoptions(suppress=True)
    print("errors:", *MAPS)
    for name in arguments.scenes:
        scene, shape = name, (96, 96)
        if name != "quiet":
            scene = torchinv.load_model(arguments.data / "benchmark" / f"{name}_truth.h5")
            shape = scene.grid.shape
        clean, truth = simulate(paper_instruments(shape, noise=0), scene)
        for noise, weights in SWEEPS.items():
            weights += (3 * weights[-1],) * (name == "quiet")
            compare(f"{name} at {noise:g}", add_noise(clean, [noise] * 2), truth, weights)


if __name__ == "__main__":
    main()
