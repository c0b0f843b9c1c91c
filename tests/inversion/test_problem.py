"""The coupled problem against dense linear algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.inversion.scenes import (
    atmosphere_at,
    observe,
    smooth_scene,
    synthesize,
    wavelengths,
    window,
)
from torchinv import Grid, MilneEddington, Observation, Settings
from torchinv.data.settings import replace_settings
from torchinv.inversion.methods.coupled import CoupledFit
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.setup.job import prepare
from torchinv.operators import Optics
from torchinv.optim import ConjugateGradient, LevenbergMarquardt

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
    base = Settings(device="cpu", dtype="float64", compile="never")
    settings = replace_settings(replace_settings(base, {"model": {"edge": "paper"}}), changes)
    fit = CoupledFit.of(prepare(observation, settings), penalties=penalties)
    weights = torch.linspace(2, 10, len(fit.problem.lower), dtype=torch.float64)
    problem = fit.problem.with_weights(weights[None])
    x = fit.start(FirstGuess.of(smooth_scene((5, 6)))).x
    return problem, problem.advance(x, 0.05 * torch.tensor(RANDOM.normal(size=x.shape)))


def plain_residual(problem, observation):
    """The merit's residuals from dense matrices and the public forward model."""
    grid, parts = problem.layout.solved, []
    for w in observation.windows:
        matrix = Optics(w.grid, w.psf).operator(grid, "paper").matrix().to_dense()
        options = {"stokes": w.components, "q_angle": w.q_angle, "spectral_fwhm": w.spectral_fwhm}
        parts.append((w, matrix, MilneEddington(w.wavelength, w.lines, **options)))

    def residual(x):
        physical, pieces = problem.physics.coordinates.decode_stacked(x).flatten(0, 2), []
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
    expected = -torch.linalg.solve(damped, jacobian.T @ residual(x)).view_as(x)
    solver = LevenbergMarquardt(ConjugateGradient(300, tolerance=0))
    torch.testing.assert_close(solver.direction(problem, point, model, 3.0).x, expected)


CASES = {
    "margin": {"model": {"edge": "margin"}},
    "curvature": {"regularization": {"kind": "curvature"}},
    "edge": {"regularization": {"kind": "edge"}},
    "prior": {"regularization": {"prior": smooth_scene((2, 2)), "prior_weight": 30}},
    "angles": {"model": {"bounds": {"inclination": [0, 170]}}},
    "extras": {"model": {"macroturbulence": True, "stray_light": "local"}},
    "user's penalty": {"penalties": [lambda maps: maps[..., 3].diff(dim=0).sin()]},
}


@pytest.mark.slow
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
    squares = [problem.regularizers[0].squares(y, problem.weights[0]) for y in (x, turned)]
    torch.testing.assert_close(*squares)


def test_spectra_that_overflow_do_not_pass_for_missing_data():
    problem, x = problem_of(tiny_observation())
    x[5, 0, 1, 1] = 1e3
    assert not np.isfinite(problem.evaluate(x).merit)


def spectral_error(problem, x, step, taken, free=slice(None)):
    """How far each pixel's weighted spectra after `taken` are from the linear ones of `step`."""
    (term,) = problem.terms
    block = torch.cat([b for _, b in term.model.chunks(x.flatten(1), term.inputs, jacobian=True)])
    block = term.model.observe(block)
    linear = block[:, 0] + torch.einsum("npsw,pn->nsw", block[:, 1:], step.flatten(1))
    error = term.model.spectra(problem.advance(x, taken).flatten(1), term.inputs) - linear
    # Only the part that some change of the `free` unknowns could remove.
    basis = torch.linalg.qr(block[:, 1:][:, free].flatten(2).mT).Q
    return (error.flatten(1)[:, None] @ basis).norm()


def sharp_problem(**changes):
    """Data so good that the ridge of the bend does not count."""
    observation = observe(smooth_scene((3, 4)), noise=1e-6)
    return problem_of(observation, solver={"compression": 0}, **changes)


def test_the_bend_leaves_an_error_of_third_order():
    problem, x = sharp_problem()
    model = problem.linearize(problem.evaluate(x))
    v = torch.tensor(np.random.default_rng(1).normal(size=x.shape))
    plain = [spectral_error(problem, x, s, s) for s in (0.004 * v, 0.002 * v)]
    bent = [spectral_error(problem, x, s, s + model.bend(s)) for s in (0.004 * v, 0.002 * v)]
    assert plain[0] / plain[1] == pytest.approx(4, rel=0.05)
    assert bent[0] / bent[1] == pytest.approx(8, rel=0.1) and bent[0] < plain[0] / 20


def test_the_bend_makes_up_for_an_unknown_that_meets_its_bound():
    problem, x = sharp_problem(model={"bounds": {"damping": [0.0, 0.4]}})
    x[6] = problem.upper[6] - 1e-4
    model, step = problem.linearize(problem.evaluate(x)), torch.zeros_like(x)
    step[6] = 0.002
    bend = model.bend(step)
    assert not bend[6].any()
    free = torch.arange(9) != 6
    plain, bent = (spectral_error(problem, x, step, s, free) for s in (step, step + bend))
    assert bent < plain / 20


def test_the_remainder_is_near_what_the_basis_left_out():
    observation, means = observe(smooth_scene((12, 12)), samples=24), []
    x = problem_of(observation)[1]
    for loss in (0, 0.05):
        problem, _ = problem_of(observation, solver={"compression": loss})
        model = problem.linearize(problem.evaluate(x))
        means.append((model.information[0].mean(-1), model.remainder.mean(-1)))
    (whole, nothing), (kept, remainder) = means
    # In units of the whole, so that every combination of the unknowns counts alike.
    white = torch.linalg.cholesky(whole).inverse()
    left_out, probed = (white @ matrix @ white.T for matrix in (whole - kept, remainder))
    assert not nothing.any() and left_out.trace() > 0.01
    assert probed.trace().item() == pytest.approx(left_out.trace().item(), rel=0.2)
    assert (probed - left_out).norm() < 0.5 * left_out.norm()


@pytest.mark.parametrize(("loss", "count"), [(1e-30, 60), (0.99, 9)])
def test_a_window_keeps_no_more_shapes_than_planned_and_no_fewer_than_unknowns(loss, count):
    observation = observe(smooth_scene((12, 12)), samples=24)
    problem, x = problem_of(observation, solver={"compression": loss})
    (linearized,) = problem.linearize(problem.evaluate(x)).windows
    assert len(linearized.values) == count
