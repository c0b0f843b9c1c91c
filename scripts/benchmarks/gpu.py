"""Times fits on a GPU beside the CPU of the same machine, with their errors and memory.

    python scripts/benchmarks/gpu.py DATA [CASE ...] [--devices cuda cpu]

DATA holds benchmark/, hinode/ and lte/. Simulated inputs are kept in the work folder and used
again. Run nothing else meanwhile.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import lte
import numpy as np
import speed
import torch

import torchinv
from torchinv.data.settings import replace_settings
from torchinv.devices.selection import describe_device, find_device
from torchinv.experiments import score
from torchinv.inversion.setup.job import prepare
from torchinv.parallel.ranks import Ranks
from torchinv.runs.memory import device_budget, with_memory_budget
from torchinv.runs.planning import make_plan, peak_bytes

PIXELWISE = {"method": "pixelwise"}
LTE = {"model": {"physics": "lte"}}
#: A fit is repeated until it has run so often, or for so long in all.
MAX_RUNS, ENOUGH_SECONDS = 3, 12


@dataclass
class Case:
    """An observation, the settings of its fit, and the true atmosphere of its first corner."""

    observation: torchinv.Observation
    truth: torchinv.Atmosphere | None
    settings: dict = field(default_factory=dict)

    def mirrored(self, rows: int, columns: int) -> "Case":
        return replace(self, observation=lte.tiled(self.observation, rows, columns))


def benchmark(options, name: str, **settings) -> Case:
    folder = options.data / "benchmark"
    truth = torchinv.load_model(folder / f"{name}_truth.h5")
    return Case(torchinv.load(folder / f"{name}.h5"), truth, settings)


def stratified(options, name: str, **settings) -> Case:
    folder = options.data / "lte"
    truth = lte.atmosphere(folder / f"{name}_truth.h5")
    return Case(torchinv.load(folder / f"{name}.h5"), truth, LTE | settings)


def hinode(options, **settings) -> Case:
    path, truth = speed.hinode_map(options)
    return Case(torchinv.load(path), torchinv.load_model(truth), settings)


CASES = {
    "pixels6173": lambda o: benchmark(o, "pixels6173", **PIXELWISE),
    "pixels6173_large": lambda o: benchmark(o, "pixels6173", **PIXELWISE).mirrored(1024, 1024),
    "two_components": lambda o: benchmark(o, "pixels6173", model={"components": 2}, **PIXELWISE),
    "spot64": lambda o: benchmark(o, "spot64"),
    "spot216": lambda o: benchmark(o, "spot216"),
    "hinode_pixelwise": lambda o: hinode(o, **PIXELWISE),
    "hinode": hinode,
    "whole_map": lambda o: hinode(o).mirrored(1024, 2048),
    "lte_pixels": lambda o: stratified(o, "pixels", **PIXELWISE).mirrored(128, 128),
    "lte_scene": lambda o: stratified(o, "scene"),
    "lte_scene_large": lambda o: stratified(o, "scene").mirrored(192, 192),
}


def errors(model: torchinv.Atmosphere, truth: torchinv.Atmosphere) -> str:
    """The rms errors in the corner that the truth covers; in LTE, those at log tau -0.8."""
    model = model.crop(*map(slice, truth.grid.shape))
    if truth.log_tau is None:
        found = score(model, truth, border=12)
        found = {name: found[name] for name in ("b_los", "b_trans", "velocity")}
    else:
        rms = np.sqrt(np.mean(lte.errors(model, truth) ** 2, (2, 3)))
        found = dict(zip(lte.MAPS, rms[:, lte.DEPTHS.index(-0.8)], strict=True))
    return ", ".join(f"{name} {value:.4g}" for name, value in found.items())


def planned_bytes(case: Case, settings: torchinv.Settings) -> float:
    """The memory that the planner expects the fit to take on its device."""
    memory = device_budget(Ranks(find_device(settings.device)), None)
    job = with_memory_budget(prepare(case.observation, settings), memory)
    return peak_bytes(job, make_plan(job, memory, on_disk=False))


def measure(case: Case, device: str) -> None:
    """Print every run's time. The first run may have to compile code, or load a library."""
    settings = replace_settings(torchinv.Settings(device=device, compile="always"), case.settings)
    times = []
    while len(times) < MAX_RUNS and sum(times) < ENOUGH_SECONDS:
        result = None  # The last one would count towards the host's memory.
        if device != "cpu":
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
        began = time.perf_counter()
        result = torchinv.invert(case.observation, settings=settings)
        times.append(time.perf_counter() - began)
    print(f"  {describe_device(find_device(device))}:", ", ".join(f"{t:.2f} s" for t in times))
    print(f"    {result.status}, chi2 {result.chi2:.4f}; {errors(result.model, case.truth)}")
    print("   ", ", ".join(f"{key} {value:.3g}" for key, value in result.statistics.items()))
    if device != "cpu":
        used, held = torch.cuda.max_memory_allocated(), torch.cuda.max_memory_reserved()
        planned = planned_bytes(case, settings)
        print(f"    GB: {used / 1e9:.2f} used, {held / 1e9:.2f} held, {planned / 1e9:.2f} planned")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--devices", nargs="+", default=["cuda", "cpu"])
    parser.add_argument("--work", type=Path, default=Path("outputs/benchmarks"))
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", torchinv.FitWarning)
    for name in options.cases:
        print(name, flush=True)
        case = CASES[name](options)
        for device in options.devices:
            measure(case, device)


if __name__ == "__main__":
    main()
