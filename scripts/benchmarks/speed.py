"""Prints the figures of docs/performance.md: torchinv beside pyMilne and P-MILOS.

    python scripts/benchmarks/speed.py DATA [CASE ...] [--against CHECKOUT] [--pmilos CHECKOUT]

DATA holds benchmark/ and hinode/. pyMilne is used if Python can import it. Simulated inputs and
pyMilne's coupled run, which takes 20 minutes, are kept in the work folder and used again.
Run nothing else meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import peer_pmilos
import peer_pymilne
import torch
from astropy.io import fits
from one_fit import peak_bytes
from torch.utils._python_dispatch import TorchDispatchMode

import torchinv
import torchinv.io
from torchinv.compiler.kernel import warm_up
from torchinv.experiments import Instrument, make_scene, paper_instruments, score, simulate
from torchinv.inversion.problem.basis_projection import BasisProjection
from torchinv.optim import ConjugateGradient

ROOT = Path(__file__).parents[2]
THREADS = torch.get_num_threads()
NO_PYMILNE = "  pyMilne: missing; put it on PYTHONPATH"


def best_seconds(function, repeats: int = 5):
    """The shortest of several runs after one to warm up, and the last result."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - began)
    return min(times[1:]), value


class Arithmetic(TorchDispatchMode):
    """Counts the additions, multiplications and divisions of what runs under it."""

    count = 0

    @classmethod
    def of(cls, function, argument) -> int:
        with cls() as counter:
            function(argument)
        return counter.count

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, name = op(*args, **kwargs or {}), op.overloadpacket.__name__
        if name in ("add", "sub", "rsub", "mul", "div", "reciprocal", "sum"):
            self.count += (args[0] if name == "sum" else result).numel()
        return result


def kernels(options) -> None:
    with h5py.File(options.data / "benchmark" / "reference_profiles.h5") as file:
        group = file["fe6301_fe6302"]
        wavelength, exact = group["wavelength"][()], group["stokes"][()]
        models = np.stack([group["model"][name][()] for name in torchinv.PARAMETERS], -1)
    models, lines = np.tile(models.astype(np.float32), (100, 1, 1)), ["fe6301", "fe6302"]
    forward, x = torchinv.MilneEddington(wavelength, lines, compile="always"), torch.tensor(models)
    runs = {"torchinv": (lambda: forward(x), lambda: forward.jacobian(x)[0])}
    if peer_pymilne.available():
        peer = peer_pymilne.solver([[wavelength, None]], lines, THREADS)
        radians = peer_pymilne.to_radians(models)
        runs["pyMilne"] = (lambda: peer.synthesize(radians), lambda: peer.synthesize_rf(radians)[0])
    else:
        print(NO_PYMILNE)
    for code, functions in runs.items():
        for work, function in zip(("spectra", "with Jacobian"), functions, strict=True):
            seconds, spectra = best_seconds(function)
            error = np.abs(np.asarray(spectra[0]) - exact).max()
            print(f"  {code}, {work}: {x[..., 0].numel() / seconds:,.0f} px/s, error {error:.1e}")
    kernel, columns = forward._kernel(x), x.flatten(0, 1).T.contiguous()
    warm_up([kernel], 0, "always")
    for jacobian in (False, True):
        chunks = partial(kernel.chunks, columns, [], jacobian)
        seconds, _ = best_seconds(lambda chunks=chunks: sum(1 for _ in chunks()))
        print(f"  the kernel alone, jacobian={jacobian}: {columns.shape[1] / seconds:,.0f} px/s")
    one = x[0, 0].requires_grad_()  # so that it runs operation by operation
    eager = torchinv.MilneEddington(wavelength, lines, compile="never")
    eager.jacobian(one)
    counts = [Arithmetic.of(function, one) for function in (eager, eager.jacobian)]
    print(f"  flop a pixel: {counts[0]:,} for spectra, {counts[1]:,} with the Jacobian")
    square = torch.randn(2000, 2000)
    print(f"  a large matrix product: {16 / best_seconds(lambda: square @ square)[0]:.0f} Gflop/s")


def pixels(options) -> None:
    observation = torchinv.load(path := options.data / "benchmark" / "pixels6173.h5")
    (window,) = observation.windows
    with h5py.File(options.data / "benchmark" / "pixels6173_truth.h5") as file:
        limit = 1.02 * file["chi2"][()]
    forward = torchinv.MilneEddington(window.wavelength, window.lines)

    def report(code: str, model: np.ndarray, seconds: float) -> None:
        residual = (forward(torch.tensor(model)).numpy() - window.stokes) / window.sigma
        solved = ((residual**2).mean((2, 3)) < limit).mean()
        print(f"  {code}: {limit.size / seconds:,.0f} px/s, {solved:.2%} solved")

    for threads in (1, THREADS):
        torch.set_num_threads(threads)
        seconds, result = best_seconds(lambda: torchinv.invert(observation, "pixelwise"), 3)
        report(f"torchinv, {threads} cores", result.model.to_array(), seconds)
    if options.against:
        # In turns, since a shared host's speed drifts.
        runs = [one_fit(path, "pixelwise", code, 5) for code in (ROOT, options.against) * 5]
        ours, theirs = (min(run["seconds"] for run in runs[k::2]) for k in (0, 1))
        print(f"  {theirs / ours:.2f} times as fast as the other checkout")
    if peer_pymilne.available():
        seconds, (model, _) = best_seconds(lambda: peer_pymilne.pixelwise(window, THREADS), 2)
        report(f"pyMilne, {THREADS} cores, one start", model, seconds)
    else:
        print(NO_PYMILNE)
    if peer_pmilos.available(options.pmilos):
        rest = forward.lines[0].wavelength
        report("P-MILOS, 1 core", *peer_pmilos.pixelwise(options.pmilos, window, rest))
    else:
        print("  P-MILOS: missing; give --pmilos")


def spot64(options) -> None:
    path = options.data / "benchmark" / "spot64.h5"
    coupled(options, path, path.with_name("spot64_truth.h5"))
    kept = options.work / "pymilne_spot64.npz"
    if not kept.exists():
        if not peer_pymilne.available():
            print(NO_PYMILNE)
            return
        np.savez(kept, **apart(_pymilne_coupled, path))
    run, truth = np.load(kept), torchinv.load_model(path.with_name("spot64_truth.h5"))
    model = torchinv.Atmosphere.from_array(run["model"], truth.grid)
    print(
        f"  pyMilne: {run['seconds']:.0f} s, {run['peak_bytes'] / 1e9:.2f} GB",
        _errors(model, truth),
    )


def spot216(options) -> None:
    path = options.data / "benchmark" / "spot216.h5"
    coupled(options, path, path.with_name("spot216_truth.h5"))


def growth(options) -> None:
    """spot216's scene, mirrored out to ten times its pixels, through the same telescopes."""

    def observed():
        scene = torchinv.load_model(options.data / "benchmark" / "spot216_truth.h5")
        maps = {name: np.pad(m, (0, 684 - 216), "symmetric") for name, m in scene.maps.items()}
        wide = torchinv.Atmosphere(maps, replace(scene.grid, shape=(684, 684)))
        return simulate(paper_instruments((684, 684)), wide)

    coupled(options, *stored(options, "growth", observed))


def wide_psf(options) -> None:
    """spot216's scene and pixels, through apertures four times smaller."""
    scene = torchinv.load_model(options.data / "benchmark" / "spot216_truth.h5")
    instruments = [
        replace(i, aperture=i.aperture / 4, psf_radius=4 * i.psf_radius)
        for i in paper_instruments()
    ]
    coupled(options, *stored(options, "wide_psf", lambda: simulate(instruments, scene)))


def knot(options) -> None:
    """Quiet Sun with one small knot of strong field and fast flow."""

    def observed():
        instruments = paper_instruments((256, 256))
        scene = make_scene(instruments[0].grid, "quiet")
        y, x = np.indices(scene.grid.shape)
        share = np.exp(-((np.hypot(y - 90, x - 150) / 8) ** 2))
        peak = {"field_strength": 3500, "inclination": 50, "velocity": 14}
        maps = {name: scene[name] + share * (value - scene[name]) for name, value in peak.items()}
        return simulate(instruments, torchinv.Atmosphere(dict(scene.maps) | maps, scene.grid))

    coupled(options, *stored(options, "knot", observed))


def hinode(options) -> None:
    """A 512 x 512 map with Hinode's sampling and PSF."""
    coupled(options, *hinode_map(options))


def whole_map(options) -> None:
    """That map mirrored out to 1024 x 2048, through the command with `memory=8GB`."""
    small, truth = hinode_map(options)
    path, output = options.work / "whole_map.h5", options.work / "whole_map_result.h5"
    with h5py.File(shutil.copy(small, path), "r+") as file:
        stokes = file["sp"].pop("stokes")[()]
        whole = file["sp"].create_dataset("stokes", (1024, 2048, *stokes.shape[2:]), "f4")
        for j, i in np.ndindex(2, 4):
            mirrored = stokes[:: (-1) ** j, :: (-1) ** i]
            whole[512 * j : 512 * (j + 1), 512 * i : 512 * (i + 1)] = mirrored
    words = ["invert", f"input={path}", f"output={output}", "memory=8GB", "resume=false"]
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "torchinv", *words], cwd=options.work)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    print(f"  exit {status}: {seconds:.0f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB")
    with h5py.File(output) as file:
        print(f"  chi2 {file.attrs['chi2']:.3f}", file.attrs["statistics"])
        corner = {name: values[:512, :512] for name, values in file["model"].items()}
    scene = torchinv.load_model(truth)
    print("  in the first corner:", _errors(torchinv.Atmosphere(corner, scene.grid), scene))


def shares(options) -> None:
    """Where the time of spot216's fit goes, once its code is loaded."""
    observation, spent = torchinv.load(options.data / "benchmark" / "spot216.h5"), Counter()
    torchinv.invert(observation)

    def timed(name: str, plain):
        def call(*arguments, **keywords):
            began = time.perf_counter()
            value = plain(*arguments, **keywords)
            spent[name] += time.perf_counter() - began
            return value

        return call

    with (
        patch.object(
            BasisProjection, "_fill", timed("kernel and projection", BasisProjection._fill)
        ),
        patch.object(ConjugateGradient, "__call__", timed("CG", ConjugateGradient.__call__)),
    ):
        result = timed("all", torchinv.invert)(observation)
    parts = {k[8:]: v for k, v in result.statistics.items() if k.startswith("seconds_")}
    for name, seconds in (parts | spent).items():
        print(f"  {name}: {seconds:.2f} s, {seconds / spent['all']:.0%}")


def hinode_map(options) -> tuple[Path, Path]:
    instrument = Instrument(
        "sp",
        torchinv.Grid((512, 512), (0.16, 0.16)),
        6302.08 + 0.02153 * (np.arange(112) - 56),
        ("fe6301", "fe6302"),
        psf=fits.getdata(options.data / "hinode" / "hinode_psf_0.08.fits"),
        psf_pixel_scale=(0.08, 0.08),
        spectral_fwhm=0.025,
    )
    return stored(options, "hinode", lambda: simulate([instrument], "spot"))


def start_up(options) -> None:
    command = [sys.executable, "-m", "torchinv"]
    path = options.data.resolve() / "benchmark" / "spot64.h5"
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words: str, **environment: str) -> float:
            began = time.perf_counter()
            env = os.environ | environment
            subprocess.run([*command, *words], cwd=folder, env=env, check=True, capture_output=True)
            return time.perf_counter() - began

        print(f"  --help: {seconds('--help'):.2f} s")
        print(f"  demo, cold cache: {seconds('demo', TORCHINV_CACHE=f'{folder}/cache'):.0f} s")
        whole = seconds("invert", f"input={path}", "solver.max_steps=0")
        print(f"  invert spot64 with no iteration, from launch to saved result: {whole:.1f} s")


def stored(options, name: str, make) -> tuple[Path, Path]:
    """The paths of a simulated observation and its truth, made if they are not there."""
    paths = options.work / f"{name}.h5", options.work / f"{name}_truth.h5"
    if not paths[0].exists():
        for value, path in reversed(list(zip(make(), paths, strict=True))):
            if value is not None:
                torchinv.io.save(value, path)
    return paths


def coupled(options, path: Path, truth: Path) -> None:
    codes = {"torchinv": ROOT} | (
        {"the other checkout": options.against} if options.against else {}
    )
    runs = {name: [] for name in codes}
    for _, name in product(range(options.repeats), codes):  # in turns, since a host's speed drifts
        runs[name].append(one_fit(path, "coupled", codes[name]))
    times = []
    for name, own in runs.items():
        run = min(own, key=lambda run: run["seconds"])
        result, seconds, peak = run["result"], run["seconds"], run["peak_bytes"]
        size = result.model.grid.size
        print(
            f"  {name}: {seconds:.1f} s, {peak / 1e9:.2f} GB, chi2 {result.chi2:.3f}",
            f"({seconds / size * 1e3:.2f} ms and {peak / size / 1e3:.1f} kB a pixel)",
            _errors(result.model, torchinv.load_model(truth)) if truth.exists() else "",
        )
        counts = {key: round(value, 1) for key, value in result.statistics.items()}
        print("   ", result.status, json.dumps(counts))
        print("    every run:", ", ".join(f"{run['seconds']:.1f} s" for run in own), flush=True)
        times.append(seconds)
    if options.against:
        print(f"  {times[1] / times[0]:.2f} times as fast as the other checkout")


def one_fit(path: Path, method: str, code: Path, repeats: int = 1) -> dict:
    """The result and the figures of `one_fit.py`, with the torchinv in the folder `code`."""
    with tempfile.TemporaryDirectory() as folder:
        words = [Path(__file__).with_name("one_fit.py"), path, method, f"{folder}/r.h5", repeats]
        environment = os.environ | {"PYTHONPATH": str(code)}
        text = subprocess.check_output([sys.executable, *map(str, words)], env=environment)
        return json.loads(text.splitlines()[-1]) | {"result": torchinv.load_result(words[3])}


def apart(function, path: Path) -> dict:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, path).result()


def _pymilne_coupled(path: Path) -> dict:
    windows, began = torchinv.load(path).windows, time.perf_counter()
    model = peer_pymilne.coupled(windows, THREADS)
    return {"model": model, "seconds": time.perf_counter() - began, "peak_bytes": peak_bytes()}


def _errors(model, truth) -> dict:
    found = score(model, truth, border=12)
    names = ("b_los", "b_trans", "velocity", "continuum", "contrast_ratio")
    return {name: float(f"{found[name]:.4g}") for name in names}


COUPLED = spot64, spot216, shares, wide_psf, knot, growth, hinode, whole_map
CASES = {f.__name__: f for f in (kernels, pixels, *COUPLED, start_up)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--pmilos", type=Path, help="a P-MILOS checkout with milos.x built")
    parser.add_argument("--against", type=Path, help="another checkout of torchinv, to time too")
    parser.add_argument("--repeats", type=int, default=1, help="of each coupled fit")
    parser.add_argument("--work", type=Path, default=Path("outputs/benchmarks"))
    options = parser.parse_args()
    options.work = options.work.resolve()
    options.work.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        print(name, flush=True)
        CASES[name](options)


if __name__ == "__main__":
    main()
