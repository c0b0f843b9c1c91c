"""The coupled problem against dense linear algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.inversion.scenes import atmosphere_at, smooth_scene, synthesize, wavelengths, window
from torchinv import Grid, MilneEddington, Observation, Settings
from torchinv.data.settings import updated
from torchinv.inversion.coupled import CoupledFit
from torchinv.inversion.job import prepare
from torchinv.operators import Optics
from torchinv.optim import ConjugateGradient, LevenbergMarquardt, State

RANDOM = np.random.default_rng(0)
PSF = RANDOM.random((3, 3))


def tiny_observation(shifted=False):
    fine, coarse = Grid((3, 4), (0.1, 0.1)), Grid((2, 2), (0.11, 0.15), (0.01, -0.02), 12.0)
    stokes = [synthesize(atmosphere_at(*g.centres()), wavelengths(6)) for g in (fine, coarse)]
    stokes[0][1, 2], stokes[1][0, 1, 3, :2] = np.nan, np.nan
    shift = RANDOM.uniform(-0.02, 0.02, fine.shape) if shifted else None
    first = window(stokes[0][:, :, :1], fine, 0.01, components="I", psf=PSF, wavelength_shift=shift)
    second = window(stokes[1], coarse, 0.01, name="b", psf=PSF.T, q_angle=20, spectral_fwhm=0.05)
    return Observation([first, replace(second, sigma=RANDOM.uniform(0.01, 0.03, stokes[1].shape))])


def problem_of(observation, penalties=(), **changes):
    base = Settings(dtype="float64", compile="never")
    settings = updated(updated(base, {"model": {"edge": "paper"}}), changes)
    fit = CoupledFit.of(prepare(observation, settings), penalties=penalties)
    problem = fit.problem
    problem.weights = torch.linspace(2, 10, len(problem.lower), dtype=torch.float64)[None]
    x = fit.start(smooth_scene((5, 6))).x
    return problem, problem.advance(x, 0.05 * torch.tensor(RANDOM.normal(size=x.shape)))


def plain_residual(problem, observation):
    """The merit's residuals from dense matrices and the public forward model."""
    grid, parts = problem.layout.solved, []
    for w in observation.windows:
        matrix = Optics(w.grid, w.psf).operator(grid, "paper").matrix().to_dense()
        options = {"stokes": w.components, "q_angle": w.q_angle, "spectral_fwhm": w.spectral_fwhm}
        parts.append((w, matrix, MilneEddington(w.wavelength, w.lines, **options)))

    def residual(x):
        physical, pieces = problem.job.coordinates.decode(x).flatten(1).T, []
        for w, matrix, forward in parts:
            seen = (matrix @ forward(physical).flatten(1)).view(w.stokes.shape)
            weighted = (seen - torch.tensor(np.nan_to_num(w.stokes))) / torch.tensor(w.sigma)
            pieces.append(weighted[torch.tensor(np.isfinite(w.stokes))])
        root = problem.weights.sqrt().view(-1, 1, 1, 1)
        return torch.cat(pieces + [(root * x.diff(dim=axis)).flatten() for axis in (2, 3)])

    return residual


def test_normal_operator_and_one_step_equal_a_dense_solve():
    observation = tiny_observation()
    problem, x = problem_of(observation, solver={"compression": 0})
    residual = plain_residual(problem, observation)
    jacobian = torch.func.jacrev(residual)(x).flatten(1)
    point = problem.evaluate(x)
    model, v = problem.linearize(point), torch.tensor(RANDOM.normal(size=x.shape))
    assert point.merit == pytest.approx(residual(x).square().sum().item())
    torch.testing.assert_close(model.gradient.flatten(), jacobian.T @ residual(x))
    torch.testing.assert_close(model.normal(v).flatten(), jacobian.T @ (jacobian @ v.flatten()))

    damped = jacobian.T @ jacobian + 3 * model.metric.expand_as(x).flatten().diag()
    expected = x - torch.linalg.solve(damped, jacobian.T @ residual(x)).view_as(x)
    solver = LevenbergMarquardt(ConjugateGradient(300, tolerance=0))
    torch.testing.assert_close(solver.step(problem, State(point, 3.0)).point.x, expected)


CASES = {
    "margin": {"model": {"edge": "margin"}},
    "curvature": {"regularization": {"kind": "curvature"}},
    "edge": {"regularization": {"kind": "edge"}},
    "prior": {"regularization": {"prior": smooth_scene((2, 2)), "prior_weight": 30}},
    "angles": {"model": {"bounds": {"inclination": [0, 170]}}},
    "extras": {"model": {"macroturbulence": True, "stray_light": "local"}},
    "user's penalty": {"penalties": [lambda maps: maps[..., 3].diff(dim=0).sin()]},
}


@pytest.mark.parametrize("case", CASES)
def test_gradient_matches_finite_differences_and_operators_are_symmetric(case):
    problem, x = problem_of(tiny_observation(shifted=True), **CASES[case])
    model = problem.linearize(problem.evaluate(x))
    u, v = torch.tensor(RANDOM.normal(size=(2, *x.shape)))
    slope = (problem.evaluate(x + 1e-6 * v).merit - problem.evaluate(x - 1e-6 * v).merit) / 2e-6
    assert 2 * (model.gradient * v).sum().item() == pytest.approx(slope, rel=1e-5)
    for apply in (model.normal, model.preconditioner(0.1, torch.ones_like(x, dtype=torch.bool))):
        torch.testing.assert_close((u * apply(v)).sum(), (v * apply(u)).sum())
        assert (v * apply(v)).sum() > 0


def test_an_azimuth_that_crosses_zero_is_not_rough():
    problem, x = problem_of(tiny_observation(), **CASES["angles"])
    assert x[2].max() > 2.5 and x[2].min() < 0.5  # both ends of 0 to 180 degrees, scaled by 60
    turned = x.clone()
    turned[2] = (x[2] + 1.5) % 3
    squares = [problem.roughness[0].squares(y, problem.weights[0]) for y in (x, turned)]
    torch.testing.assert_close(*squares)


def test_spectra_that_overflow_do_not_pass_for_missing_data():
    problem, x = problem_of(tiny_observation())
    x[5, 0, 1, 1] = 1e3
    assert not np.isfinite(problem.evaluate(x).merit)
