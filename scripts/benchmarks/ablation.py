"""Prints what each mechanism of the solver is worth, for docs/method.md.

    python -m scripts.benchmarks.ablation --data DATA [MECHANISM ...] [--physics lte] [--count N]

Each is switched off in turn, on coupled problems of the validation suite.
"""

import argparse
import multiprocessing
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from scripts.benchmarks.validation import running, scoring
from scripts.benchmarks.validation.problems import draw
from torchinv.data.settings import MECHANISMS


def measure(arguments: argparse.Namespace, seed: int) -> np.ndarray:
    """(mechanisms, 2) the error and the CPU time without each, over those of the default fit."""
    torch.set_num_threads(1)
    problem = draw(seed, arguments.physics, arguments.data, method="coupled", features=())
    running.fit_plainly(problem, compile="always", solver={"max_steps": 1})  # which compiles
    rows = []
    for without in ([], *([name] for name in arguments.mechanisms or MECHANISMS)):
        began = time.process_time()
        result = running.fit_plainly(problem, compile="always", solver={"without": without})
        error = scoring.geometric_mean(scoring.errors(problem, result))
        rows.append([error, time.process_time() - began])
    return np.divide(rows[1:], rows[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", help=", ".join(MECHANISMS))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--physics", choices=("me", "lte"), default="me")
    parser.add_argument("--count", type=int, default=24)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="problems that run side by side")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    print(f"Ratios to the default fit, on {len(seeds)} problems", flush=True)
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        ratios = np.stack(pool.map(partial(measure, arguments), seeds, 1), -1)
    for name, (error, seconds) in zip(arguments.mechanisms or MECHANISMS, ratios, strict=True):
        print(
            f"without {name:<15} error {scoring.geometric_mean(error):.2f}, at worst "
            f"{error.max():.2f} (seed {seeds[error.argmax()]}); "
            f"time {scoring.geometric_mean(seconds):.2f}, at worst {seconds.max():.2f}"
        )


if __name__ == "__main__":
    main()
