"""Prints the figures on MHD simulations in docs/simulations.md and docs/experiments.md.

    python scripts/benchmarks/simulation.py --data DATA [--output FOLDER] [CASE ...]

DATA holds outside/muram. The cases `experiments` and `lte` leave their results in FOLDER.
"""

import argparse
import json
import logging
import multiprocessing
import resource
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

import torchinv
from torchinv.cli import main as command
from torchinv.experiments import Instrument, paper, paper_instruments, simulate
from torchinv.io import save
from torchinv.report.map_figures import comparison_figure
from torchinv.report.style import save_figure

LINES = ("fe6301", "fe6302")
#: The larger telescope's diameter in m, at which its pixels are as wide as the snapshot's cells.
APERTURE = 0.49
#: The maps that the paper takes at log tau = -1 and repeats at all depths.
FLATTENED = ("velocity", "field_strength", "inclination", "azimuth")


def read_snapshot(data: Path) -> tuple[dict, dict]:
    """Return the MURaM snapshot as the arguments of `from_simulation`, and its other arrays."""
    with h5py.File(data / "outside/muram/truth64.h5") as file:
        stored = {name: file[name][:] for name in ("log_tau", "wavelength", "stokes")}
        stored |= {name: values[:] for name, values in file["model"].items()}
        cubes = {name: file[name][:] for name in ("height", "gas_pressure")}
        cubes["pixel_scale"] = file.attrs["pixel_scale"]
    strength, inclination = stored["field_strength"], np.radians(stored["inclination"])
    # The file has the azimuth modulo 180°, so the field is taken to turn as little as it can.
    azimuth = np.unwrap(np.radians(stored["azimuth"]), period=np.pi)
    across = strength * np.sin(inclination)
    cubes |= {"temperature": stored["temperature"], "v_z": -stored["velocity"]}
    cubes |= {"b_x": across * np.cos(azimuth), "b_y": across * np.sin(azimuth)}
    return cubes | {"b_z": strength * np.cos(inclination)}, stored


def with_density(cubes: dict) -> dict:
    """Replace the pressure by the density of a solar gas, solved for in each cell without tables.

    The file holds no density, so this checks the inversion of the equation of state alone.
    """
    from torchinv.models.lte.equation_of_state import GasState, elements

    gas = GasState(*(cubes[k].astype(float) for k in ("temperature", "gas_pressure")), elements())
    return cubes | {"gas_pressure": None, "density": gas.density}


def log_tau_of_cells(cubes: dict) -> np.ndarray:
    """Return the log tau (n, nz) that `from_simulation` gives the cells of all n columns."""
    wide = np.linspace(3, -7, 201)
    logging.disable(logging.WARNING)  # The box is known to be shorter than this.
    try:
        heights = torchinv.from_simulation(**cubes, log_tau=wide)["height"]
    finally:
        logging.disable(logging.NOTSET)
    pairs = zip(*(h.reshape(-1, h.shape[-1]) for h in (cubes["height"], heights)), strict=True)
    return np.array([np.interp(cells, height, wide) for cells, height in pairs])


def with_true_top(found: np.ndarray, log_tau: np.ndarray) -> np.ndarray:
    """Replace the estimate of the gas above the box in `found` by the truth, from `log_tau`."""
    tau = 10**found
    return np.log10(tau - tau.min(1, keepdims=True) + 10 ** log_tau.min())


def spectra(model: torchinv.Atmosphere, wavelength: np.ndarray, lines: tuple = LINES) -> np.ndarray:
    """Return the unblurred spectra of each column, in units of the HSRA's continuum."""
    camera = Instrument("columns", model.grid, wavelength, lines)
    template = torchinv.Observation([camera.blank_window()])
    return torchinv.synthesize(model, template).windows[0].stokes


def conversion(data: Path, _: Path) -> None:
    """Compare the optical depths and the spectra with those that SIR's physics gave."""
    cubes, stored = read_snapshot(data)
    for label, arguments in (("pressure", cubes), ("density", with_density(cubes))):
        model = torchinv.from_simulation(**arguments)
        print(f"from {label}")
        found, true = log_tau_of_cells(arguments), stored["log_tau"]
        for top, bottom in ((-3, 1.2), (-4, -3.1), (-4, 1.2)):
            is_within = (true.round(1) >= top) & (true.round(1) <= bottom)
            _print_errors(f"log tau {top} to {bottom}", (found - true)[:, is_within])
        _print_errors("all, given the top's log tau", with_true_top(found, true) - true)
        _print_differences(spectra(model, stored["wavelength"]), stored["stokes"])
    print("on the file's own optical depths")
    maps = {name: stored[name] for name in torchinv.LTE.rows}
    maps["gas_pressure"] = cubes["gas_pressure"]
    own = torchinv.Atmosphere(maps, model.grid, log_tau=stored["log_tau"])
    _print_differences(spectra(own, stored["wavelength"]), stored["stokes"])


def _print_errors(label: str, errors: np.ndarray) -> None:
    sizes = abs(errors)
    print(
        f"  {label}: error median {np.median(sizes):.3f}, rms {np.sqrt(np.mean(sizes**2)):.3f}, "
        f"largest {sizes.max():.3f}, {np.mean(sizes < 0.05):.2%} within 0.05"
    )


def _print_differences(ours: np.ndarray, theirs: np.ndarray) -> None:
    rms = np.sqrt(np.mean((ours - theirs) ** 2, (0, 1, 3)))
    listed = ", ".join(f"{name} {value:.1e}" for name, value in zip("IQUV", rms, strict=True))
    print(f"  rms difference of {listed}; largest {abs(ours - theirs).max():.1e}", flush=True)


def experiments(data: Path, output: Path) -> None:
    """Run `torchinv experiment` on the snapshot, prepared as in the paper and as it is."""
    full = torchinv.from_simulation(**read_snapshot(data)[0])
    layer = full.at_depth(-1)
    flat = replace(full, maps=full.maps | {name: layer[name] for name in FLATTENED})
    for name, scene in (("without_gradients", flat), ("with_gradients", full)):
        save(scene, output / f"{name}.h5")
        keys = [f"truth={output / name}.h5", f"output={output / name}", f"aperture={APERTURE}"]
        if command(["experiment", *keys, f"hydra.run.dir={output / name}_run"]):
            raise SystemExit(1)
        print(name)
        _report(output / name)


def _report(folder: Path) -> None:
    """Add fits with less weight on Stokes I to a run of the verb, print all, and draw muram.png."""
    scores = json.loads((folder / "scores.json").read_text())
    truth = torchinv.load_model(folder / "truth.h5").at_depth(-1)
    observation = torchinv.load(folder / "observation.h5")
    cutoffs = [instrument.cutoff for instrument in paper_instruments(aperture=APERTURE)]
    inner = truth.crop(slice(8, -8), slice(8, -8))  # These are the pixels that are scored.
    sizes = (np.sqrt(np.mean(inner[k] ** 2)) for k in ("b_los", "b_trans", "velocity"))
    print("  the truth's rms b_los {:.0f}, b_trans {:.0f}, velocity {:.2f}".format(*sizes))
    rows = {f"Experiment {k}": scores[f"experiment{k}"] for k in (1, 2, 3)}
    models = {f"Experiment {k}": torchinv.load_model(folder / f"experiment{k}.h5") for k in "123"}
    for label, method in (("2, less I", "pixelwise"), ("3, less I", "coupled")):
        with warnings.catch_warnings(action="ignore", category=torchinv.FitWarning):
            result = torchinv.invert(observation, method, noise={"weights": {"I": 0.1}})
        rows[label] = {"chi2": result.chi2} | paper.score_experiment(result.model, truth, cutoffs)
    for label, row in rows.items():
        _print_scores(label, row)
    notes = {label: f"{row['contrast']:.1%}" for label, row in rows.items()}
    notes["Truth"] = f"{scores['experiment3']['true_contrast']:.1%}"
    shown = {"Truth": truth, **models, "3, less I": result.model}
    figure = comparison_figure(shown, ("b_los", "b_trans", "velocity", "continuum"), notes)
    save_figure(figure, folder / "muram.png", dpi=100)


def _print_scores(label: str, scores: dict) -> None:
    listed = ", ".join(f"{name} {v:.4g}" for name, v in scores.items() if v is not None)
    print(f"  {label}: {listed}", flush=True)


def lte(data: Path, output: Path) -> None:
    """Repeat experiment 3 on the snapshot as it is, with the LTE model for Milne-Eddington's."""
    scene = torchinv.from_simulation(**read_snapshot(data)[0])
    instruments = paper_instruments(scene.grid.shape, aperture=APERTURE)
    observations, truth = paper.observe(instruments, scene)
    with warnings.catch_warnings(action="ignore", category=torchinv.FitWarning):
        result = torchinv.invert(
            observations["observation"],
            model={"physics": "lte"},
            uncertainty={"method": "none"},
            output=output / "lte.h5",
        )
    scores = paper.score_experiment(result.model, truth, [one.cutoff for one in instruments])
    _print_scores(f"3, LTE ({result.status})", {"chi2": result.chi2} | scores)


def memory(data: Path, output: Path) -> None:
    """Measure the peak memory of each step on the snapshot, repeated to 512 x 512 columns."""
    for step in ("from_simulation", "synthesize", "simulate"):
        process = multiprocessing.get_context("spawn").Process(
            target=_measure_step, args=(step, 512, data, output)
        )
        process.start()
        process.join()
    for name in ("cubes.h5", "atmosphere.h5"):
        (output / name).unlink()


def _measure_step(step: str, side: int, data: Path, output: Path) -> None:
    """Run one step in this new process, and print its time and the process's peak memory."""
    cubes, stored = read_snapshot(data)
    scale = cubes.pop("pixel_scale")
    camera = Instrument(
        "camera", torchinv.Grid((side, side), scale), stored["wavelength"], LINES, aperture=0.5
    )
    if step == "from_simulation":
        with h5py.File(output / "cubes.h5", "w") as file:
            for name, cube in cubes.items():
                file[name] = np.tile(cube, (side // 64, side // 64, 1))
    began = time.process_time()
    if step == "from_simulation":
        with h5py.File(output / "cubes.h5") as file:
            model = torchinv.from_simulation(**file, pixel_scale=scale)
        save(model, output / "atmosphere.h5")
        made = []
    elif step == "synthesize":
        model = torchinv.load_model(output / "atmosphere.h5")
        seen = torchinv.synthesize(model, torchinv.Observation([camera.blank_window()]))
        made = [seen.windows[0].stokes]
    else:
        model = torchinv.load_model(output / "atmosphere.h5")
        seen, truth = simulate([camera], model)
        made = [seen.windows[0].stokes, *truth.maps.values()]
    held = sum(values.nbytes for values in (*model.maps.values(), *made))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{side} x {side}, {step}: peak {peak / 1e9:.2f} GB, of which the atmosphere and the "
        f"output are {held / 1e9:.2f} GB; {time.process_time() - began:.0f} CPU s",
        flush=True,
    )


CASES = {case.__name__: case for case in (conversion, experiments, lte, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--output", type=Path, help="by default a temporary folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    print("The quiet-Sun snapshot of MURaM's 3-D test, 64 x 64 columns", flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        output = arguments.output or Path(temporary)
        output.mkdir(parents=True, exist_ok=True)
        for case in arguments.cases or CASES:
            CASES[case](arguments.data, output)


if __name__ == "__main__":
    main()
