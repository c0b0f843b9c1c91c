"""Measures what the BIC prefers on simulated scenes, for docs/comparing.md.

python scripts/benchmarks/bic.py [weights] [components] [trace] [--seeds 101 102 ...]
"""

import argparse
import logging
import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch

import torchinv
from torchinv.experiments import make_scene, paper_instruments, simulate
from torchinv.experiments.time_series import evolving_scene, simulate_series
from torchinv.inversion.errors.resolution import coupled_effective_parameters
from torchinv.inversion.methods.coupled import CoupledFit
from torchinv.inversion.methods.first_guess import CLASSICAL
from torchinv.inversion.setup.job import prepare
from torchinv.models.lte.depths import HSRA, HSRA_LOG_TAU
from torchinv.optim import ConjugateGradient
from torchinv.optim.levenberg_marquardt import solve_damped

WEIGHTS = (1, 3, 10, 30, 100, 300, 1000, 3000)
#: The scenes of the sweep, with their noise.
SCENES = (("spot", 1e-3), ("quiet", 3e-3))
LINES = ("fe6301", "fe6302")
WAVELENGTH = np.linspace(6301.1, 6302.9, 84)
LOG_TAU = np.linspace(-4, 1.2, 27)


def weights(seeds: Sequence[int]) -> None:
    """Print the weights that chi2 and the BIC choose in sweeps of coupled fits, and the best one.

    A fit's error is the geometric mean of its rms errors in B_los, B_trans and the velocity.
    """
    print("scene, seed; weight by chi2, by BIC, best; error / best: by chi2, by BIC, automatic")
    for (scene, noise), seed in product(SCENES, seeds):
        instruments = paper_instruments((32, 32), samples=24, noise=noise)
        observation, truth = simulate(instruments, scene, seed=seed)
        rows = []
        for weight in (*WEIGHTS, None):
            result = torchinv.invert(observation, regularization={"weight": weight})
            errors = [result.model[n] - truth[n] for n in ("b_los", "b_trans", "velocity")]
            error = np.prod(np.mean(np.square(errors), (1, 2))) ** (1 / 6)
            rows.append((result.chi2, result.bic.sum(dtype=float), error))
        chosen = np.argmin(rows[:-1], 0)
        ratios = [rows[k][2] / rows[chosen[2]][2] for k in (*chosen[:2], -1)]
        figures = *(f"{WEIGHTS[k]:5}" for k in chosen), *(f"{ratio:6.2f}" for ratio in ratios)
        print(f"{scene:6}{seed:4}", *figures, flush=True)


def component_spectra(physics: str, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra (size, size, 4, nw) of two smooth atmospheres of opposite polarity."""
    scene = make_scene(torchinv.Grid((size, size), (0.16, 0.16)), "quiet", seed)
    first = torch.tensor(scene.to_array(), dtype=torch.float64)
    a, b = torch.linspace(-1, 1, size)[:, None], torch.linspace(-1, 1, size)
    first[..., 0], first[..., 1], first[..., 2] = 1100 + 300 * a, 40 + 20 * b, 60 + 30 * a * b
    second = first.clone()
    second[..., 0], second[..., 1], second[..., 3] = 900 + 200 * b, 140, first[..., 3] + 2
    if physics == "milne_eddington":
        forward = torchinv.MilneEddington(WAVELENGTH, LINES)
        return forward(first).numpy(), forward(second).numpy()

    def stratified(values: torch.Tensor) -> torch.Tensor:
        columns = torch.ones(size, size, 6, len(LOG_TAU), dtype=values.dtype)
        temperature = torch.tensor(np.interp(LOG_TAU, HSRA_LOG_TAU, HSRA))
        columns[..., 0, :] = temperature * values[..., 7:].sum(-1, keepdim=True) ** 0.25
        columns[..., 1:5, :] = values[..., :4, None]
        columns[..., 1, :] *= torch.tensor(1 + 0.1 * LOG_TAU)
        return columns

    lte = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU)
    return lte(stratified(first)).numpy(), lte(stratified(second)).numpy()


def components(seeds: Sequence[int]) -> None:
    """Rank fits of one and two components, on data without and with an opposite polarity."""
    print("physics, method, seed, true share; chi2 and k a pixel of each; BIC 2 - BIC 1; two win")
    sizes = {"milne_eddington": 16, "lte": 6}
    for physics, method, seed in product(sizes, ("pixelwise", "regularized"), seeds):
        first, second = component_spectra(physics, sizes[physics], seed)
        noise = np.random.default_rng(seed).normal(0, 1e-3, first.shape)
        for share in (0.0, 0.3):
            stokes = first + share * (second - first) + noise
            window = torchinv.Window("w", stokes, WAVELENGTH, LINES, sigma=1e-3, pixel_scale=0.16)
            data = torchinv.Observation([window])
            fits = [
                torchinv.invert(data, method, model={"physics": physics, "components": count})
                for count in (1, 2)
            ]
            one, two = torchinv.compare(fits).bic_maps("fit 1").values()
            figures = (f"{r.chi2:8.3f} {r.effective_parameters.mean():5.1f}" for r in fits)
            verdict = f"{(two - one).sum():10.0f} {(two < one).mean():7.1%}"
            print(f"{physics:16}{method:12}{seed:4}{share:4}", *figures, verdict, flush=True)


def trace(seeds: Sequence[int], samples: int = 8) -> None:
    """Compare the Fourier model's trace with a Monte Carlo estimate of the exact one.

    For b = Jᵀz with z of random signs, the mean of bᵀ A⁻¹ b is the trace of A⁻¹ JᵀJ.
    """
    torch.manual_seed(seed := seeds[0])
    solver = ConjugateGradient(max_iterations=300, tolerance=1e-3)
    cases = {
        f"{n} x {n}": simulate(paper_instruments((n, n), samples=24), seed=seed)[0]
        for n in (16, 32, 64)
    }
    imager = paper_instruments((24, 24), samples=24)[1]
    scene = evolving_scene(torchinv.Grid((32, 32), imager.grid.pixel_scale))
    cases["4 frames"] = simulate_series([imager], [30.0 * np.arange(4)], scene, seed=seed)[0]
    slit = cases["64 x 64"].windows[0].crop(slice(None), slice(16, 17))
    cases["slit"] = torchinv.Observation([slit])
    for name, observation in cases.items():
        fit = CoupledFit.of(prepare(observation, torchinv.Settings(compile="always")))
        end = fit.run(fit.start(CLASSICAL))
        model = end.model or end.problem.linearize(end.point)
        free = (model.problem.lower < model.problem.upper).expand_as(model.x)
        draws = []
        for _ in range(samples):
            b = torch.zeros_like(model.x)
            for window in model.windows:
                z = torch.randn(window.weight.shape).sign() * window.weight.sqrt()
                window.add_adjoint(window.term.spatial_operator.adjoint(z), b)
            draws.append((b * solve_damped(model.problem, model, b, 1e-4, free, solver).x).sum())
        local, error = coupled_effective_parameters(model).sum(), np.std(draws) / samples**0.5
        print(f"{name}: {local:.0f}, exact {np.mean(draws):.0f} +- {error:.0f}", flush=True)


def main() -> None:
    parts = {"weights": weights, "components": components, "trace": trace}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103, 104])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", torchinv.FitWarning)
    with torch.no_grad():
        for name in arguments.parts or parts:
            parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
