"""Prints the figures of docs/performance.md: torchinv beside pyMilne and P-MILOS.

    python scripts/benchmarks/speed.py DATA [CASE ...] [--pmilos CHECKOUT] [--work FOLDER]

DATA holds benchmark/ and hinode/. pyMilne is used if Python can import it. Simulated inputs and
pyMilne's coupled run, which takes 20 minutes, are kept in the work folder and used again.
Run nothing else meanwhile.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np
import peer_pmilos
import peer_pymilne
import torch
from astropy.io import fits
from torch.utils._python_dispatch import TorchDispatchMode

import torchinv
import torchinv.io
from torchinv.experiments import Instrument, paper_instruments, score, simulate
from torchinv.physics.kernel import warm_up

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
        chunks = partial(kernel.chunks, columns, [0 * columns[0]], jacobian)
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
    observation = torchinv.load(options.data / "benchmark" / "pixels6173.h5")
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
    coupled(path, path.with_name("spot64_truth.h5"))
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
    coupled(path, path.with_name("spot216_truth.h5"))


def growth(options) -> None:
    """spot216's scene, mirrored out to ten times its pixels, through the same telescopes."""

    def observed():
        scene = torchinv.load_model(options.data / "benchmark" / "spot216_truth.h5")
        maps = {name: np.pad(m, (0, 684 - 216), "symmetric") for name, m in scene.maps.items()}
        wide = torchinv.Atmosphere(maps, replace(scene.grid, shape=(684, 684)))
        return simulate(paper_instruments((684, 684)), wide)

    coupled(*stored(options, "growth", observed))


def wide_psf(options) -> None:
    """spot216's scene and pixels, through apertures four times smaller."""
    scene = torchinv.load_model(options.data / "benchmark" / "spot216_truth.h5")
    instruments = [
        replace(i, aperture=i.aperture / 4, psf_radius=4 * i.psf_radius)
        for i in paper_instruments()
    ]
    coupled(*stored(options, "wide_psf", lambda: simulate(instruments, scene)))


def hinode(options) -> None:
    """A 512 x 512 map with Hinode's sampling and PSF."""
    instrument = Instrument(
        "sp",
        torchinv.Grid((512, 512), (0.16, 0.16)),
        6302.08 + 0.02153 * (np.arange(112) - 56),
        ("fe6301", "fe6302"),
        psf=fits.getdata(options.data / "hinode" / "hinode_psf_0.08.fits"),
        psf_pixel_scale=(0.08, 0.08),
        spectral_fwhm=0.025,
    )
    coupled(*stored(options, "hinode", lambda: simulate([instrument], "spot")))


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


def coupled(path: Path, truth: Path) -> None:
    run = apart(_torchinv_coupled, path)
    result = run["result"]
    size = result.model.grid.size
    errors = _errors(result.model, torchinv.load_model(truth)) if truth.exists() else ""
    print(
        f"  torchinv: {run['seconds']:.1f} s, {run['peak_bytes'] / 1e9:.2f} GB,",
        f"chi2 {result.chi2:.3f}",
        f"({run['seconds'] / size * 1e3:.2f} ms and",
        f"{run['peak_bytes'] / size / 1e3:.1f} kB a pixel)",
        errors,
    )
    print("   ", result.status, json.dumps({k: round(v, 1) for k, v in result.statistics.items()}))


def apart(function, path: Path) -> dict:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, path).result()


def _torchinv_coupled(path: Path) -> dict:
    observation, invert = torchinv.load(path), torchinv.invert
    corner = [window.crop(slice(1), slice(1)) for window in observation.windows]
    corner = [replace(window, offset=(0, 0), psf=None) for window in corner]
    invert(replace(observation, windows=corner), compile="always", solver={"max_steps": 0})
    began = time.perf_counter()
    result = invert(observation)
    seconds = time.perf_counter() - began
    return {"result": replace(result, fits={}), "seconds": seconds, "peak_bytes": _peak_bytes()}


def _pymilne_coupled(path: Path) -> dict:
    windows, began = torchinv.load(path).windows, time.perf_counter()
    model = peer_pymilne.coupled(windows, THREADS)
    return {"model": model, "seconds": time.perf_counter() - began, "peak_bytes": _peak_bytes()}


def _peak_bytes() -> int:
    """On Linux `ru_maxrss` starts from the parent's, so the kernel's own figure is read."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _errors(model, truth) -> dict:
    found = score(model, truth, border=12)
    names = ("b_los", "b_trans", "velocity", "continuum", "contrast_ratio")
    return {name: float(f"{found[name]:.4g}") for name in names}


CASES = {
    f.__name__: f for f in (kernels, pixels, spot64, spot216, wide_psf, growth, hinode, start_up)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--pmilos", type=Path, help="a P-MILOS checkout with milos.x built")
    parser.add_argument("--work", type=Path, default=Path("outputs/benchmarks"))
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        print(name, flush=True)
        CASES[name](options)


if __name__ == "__main__":
    main()
