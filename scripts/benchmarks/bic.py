"""Measures what the BIC prefers on simulated scenes, for docs/choosing.md.

python scripts/benchmarks/bic.py [weights] [components] [trace]
"""

import argparse
import logging
import warnings
from dataclasses import replace

import numpy as np
import torch

import torchinv
from torchinv.experiments import Instrument, paper_instruments, simulate
from torchinv.inversion.errors.resolution import coupled_effective_parameters
from torchinv.inversion.methods.coupled import CoupledFit
from torchinv.inversion.methods.first_guess import CLASSICAL
from torchinv.inversion.setup.job import prepare
from torchinv.optim import ConjugateGradient
from torchinv.optim.levenberg_marquardt import solve_damped

WEIGHTS = (1, 3, 10, 30, 100, 300, 1000, 3000, None)
#: The scenes of the sweep, with their noise.
SCENES = (("spot", 1e-3), ("quiet", 3e-3))


def weights() -> None:
    """Print the BIC and the errors of coupled fits over a range of regularisation weights."""
    for scene, noise in SCENES:
        observation, truth = simulate(paper_instruments((32, 32), samples=24, noise=noise), scene)
        print(f"{scene}, noise {noise}: weight, chi2, k, BIC, rms errors and their geometric mean")
        for weight in WEIGHTS:
            result = torchinv.invert(observation, regularization={"weight": weight})
            names = "b_los", "b_trans", "velocity"
            errors = [np.sqrt(np.mean((result.model[n] - truth[n]) ** 2)) for n in names]
            totals = result.effective_parameters.sum(), result.bic.sum(dtype=float)
            numbers = result.chi2, *totals, *errors, np.prod(errors) ** (1 / 3)
            print(f"{weight or 'auto':>6}", *(f"{value:10.5g}" for value in numbers), flush=True)


def components() -> None:
    """Rank fits of one and two components, on data without and with an opposite polarity."""
    wavelength = 6302.4931 + np.linspace(-0.4, 0.4, 40)
    grid = torchinv.Grid((16, 16), (0.16, 0.16))
    clean, truth = simulate([Instrument("w", grid, wavelength, ("fe6302",), noise=1e-3)], refine=1)
    forward = torchinv.MilneEddington(wavelength, ["fe6302"])
    first = torch.tensor(truth.to_array())
    second = torch.cat([first.new_tensor([900, 140, 60, 2]).expand(16, 16, 4), first[..., 4:]], -1)
    noise = np.random.default_rng(0).normal(0, 1e-3, clean["w"].stokes.shape)
    for share in (0.0, 0.3):
        stokes = torch.lerp(forward(first), forward(second), share).numpy() + noise
        observation = torchinv.Observation([replace(clean["w"], stokes=stokes, sigma=1e-3)])
        for method in ("pixelwise", "regularized"):
            comparison = torchinv.compare(
                {
                    physics: torchinv.invert(observation, method, model={"physics": physics})
                    for physics in ("milne_eddington", "two_component")
                }
            )
            one, two = comparison.bic_maps("two_component").values()
            print(f"share {share}, {method}: two are preferred in {(two < one).mean():.1%}")
            print(comparison.table(settings=False), flush=True)


def trace(samples: int = 6) -> None:
    """Compare the Fourier model's trace with a Monte Carlo estimate of the exact one.

    For b = Jᵀz with z of random signs, the mean of bᵀ A⁻¹ b is the trace of A⁻¹ JᵀJ.
    """
    torch.manual_seed(0)
    solver = ConjugateGradient(max_iterations=300, tolerance=1e-3)
    for size in (16, 32, 64):
        observation = simulate(paper_instruments((size, size), samples=24))[0]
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
        print(f"{size} x {size}: {local:.0f}, exact {np.mean(draws):.0f} +- {error:.0f}")


def main() -> None:
    parts = {"weights": weights, "components": components, "trace": trace}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", torchinv.FitWarning)
    with torch.no_grad():
        for name in chosen:
            parts[name]()


if __name__ == "__main__":
    main()
