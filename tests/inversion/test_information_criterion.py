"""The effective number of parameters against dense traces, and the BIC against its definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchinv
from tests.inversion.scenes import changed, observe, smooth_scene, synthesize, wavelengths, window
from tests.models.lte.columns import LOG_TAU, atmospheres
from torchinv import Atmosphere, Grid, MilneEddington, Observation, Settings
from torchinv.data.settings import replace_settings
from torchinv.inversion.errors.information_criterion import bic_map, fold_margin
from torchinv.inversion.errors.pixel_errors import PixelCurvature
from torchinv.inversion.errors.resolution import coupled_effective_parameters
from torchinv.inversion.methods.coupled import CoupledFit
from torchinv.inversion.methods.first_guess import FirstGuess, starting_point
from torchinv.inversion.problem.pixelwise_problem import PixelwiseProblem, data_gram
from torchinv.inversion.setup.domain import Domain
from torchinv.inversion.setup.job import prepare
from torchinv.operators import Optics

pytestmark = pytest.mark.filterwarnings("ignore::torchinv.FitWarning")
EXACT = Settings(dtype="float64", compile="never", device="cpu")
NO_STEPS = {"compile": "never", "solver": {"max_steps": 0}}


def jacobians(job, x, noise):
    """(n, samples, p) by central differences of the public forward model, for x (p, n)."""
    forward = MilneEddington(job.windows[0].wavelength, ["fe6173"], compile="never")
    steps = 1e-6 * torch.eye(len(x), dtype=x.dtype)[..., None]
    up, down = (
        forward(job.physics.coordinates.decode_stacked(x[:, None] + s)) for s in (steps, -steps)
    )
    return ((up - down) / (2e-6 * noise)).flatten(2).permute(1, 2, 0).numpy()


def linearized(job, scene, weight):
    fit = CoupledFit.of(job)
    problem = fit.problem.with_weights(torch.full_like(fit.problem.weights, weight))
    return problem.linearize(problem.evaluate(fit.start(FirstGuess.of(scene)).x))


def test_a_pixel_has_the_dense_trace_over_its_free_unknowns():
    scene = smooth_scene((2, 3))
    observation = observe(scene, samples=6, noise=0.02)
    settings = replace_settings(EXACT, {"model": {"fixed": {"damping": 0.25}}} | NO_STEPS)
    result = torchinv.invert(observation, "pixelwise", settings=settings, init=scene)
    job = prepare(observation, settings)
    x = starting_point(job, FirstGuess.of(scene), scene.grid).flatten(1)
    free = [k for k, name in enumerate(job.physics.coordinates.names) if name != "damping"]
    jacobian = jacobians(job, x, 0.02)[..., free]
    prior = np.diag(job.physics.coordinates.uniform_prior_precision(x).numpy()[free])
    expected = [np.trace(np.linalg.solve(j.T @ j + prior, j.T @ j)) for j in jacobian]
    assert min(expected) > 4 and max(expected) < 7.9
    np.testing.assert_allclose(result.effective_parameters.ravel(), expected, rtol=1e-5)


@pytest.mark.slow
def test_both_methods_count_the_prior_in_depth():
    grid, wavelength = Grid((1, 2)), wavelengths(12)
    columns = atmospheres(2)
    stokes = torchinv.LTE(wavelength, ["fe6173"], LOG_TAU, compile="never")(columns).numpy()
    names = ["temperature", *torchinv.PARAMETERS[:4], "microturbulence"]
    scene = Atmosphere(
        dict(zip(names, columns.transpose(0, 1)[:, None].numpy(), strict=True)),
        grid,
        log_tau=LOG_TAU,
    )
    changes = {"model": {"physics": "lte"}, "method": "regularized", "solver": {"compression": 0}}
    job = prepare(Observation([window(stokes[None], grid)]), replace_settings(EXACT, changes))
    coupled = linearized(job, scene, 0.0)
    x = coupled.x.flatten(1)
    pixels = PixelwiseProblem(job.windows, job.forward, job.weighting, job.domain)
    data = data_gram(pixels.channels, x, torch.arange(2), pixels.linalg)[1:, 1:]
    prior = pixels.depth_regularizer
    total = data + prior.curvature(x)
    uniform = job.physics.coordinates.uniform_prior_precision(x).diag()
    expected = [torch.linalg.solve(total[..., k] + uniform, data[..., k]).trace() for k in (0, 1)]
    unsmoothed = torch.linalg.solve(data[..., 0] + uniform, data[..., 0]).trace()
    assert expected[0] < unsmoothed - 1
    alone = PixelCurvature(job.physics, prior, x, total, torch.ones_like(x, dtype=torch.bool))
    np.testing.assert_allclose(alone.effective_parameters(), expected, rtol=1e-6)
    np.testing.assert_allclose(coupled_effective_parameters(coupled), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "weight"), [("plain", 300.0), ("prior", 30.0), ("edge", 3000.0), ("blurred", 30.0)]
)
def test_a_coupled_fit_is_near_the_dense_trace(case, weight):
    """The Fourier model knows no borders, which on 10 x 10 pixels costs several per cent."""
    scene = smooth_scene((10, 10))
    psf = np.outer([1, 4, 1], [1, 4, 1]) / 36 if case == "blurred" else None
    observation = changed(observe(scene, samples=6, noise=3e-3), psf=psf)
    options = {"prior": {"prior": scene, "prior_weight": 500.0}, "edge": {"kind": "edge"}}
    changes = {"regularization": options.get(case, {}), "model": {"edge": "paper"}}
    job = prepare(observation, replace_settings(EXACT, changes | {"solver": {"compression": 0}}))
    model = linearized(job, scene, weight)
    x = model.x.flatten(1)
    jacobian = jacobians(job, x, 3e-3)
    blur = Optics(scene.grid, psf).operator(scene.grid, "paper").matrix().to_dense().numpy()
    data = np.einsum("isp,jsq,ij->piqj", jacobian, jacobian, blur.T @ blur, optimize=True)
    step = np.diff(np.eye(10), axis=0)
    differences = np.r_[np.kron(step, np.eye(10)), np.kron(np.eye(10), step)]
    total = data.copy()
    for k, uniform in enumerate(model.problem.uniform_prior_precision.tolist()):
        gains = weight / np.sqrt(1 + (case == "edge") * weight * (differences @ x[k].numpy()) ** 2)
        total[k, :, k] += differences.T @ (gains[:, None] * differences)
        total[k, :, k] += (uniform + 500 * (case == "prior")) * np.eye(100)
    expected = np.linalg.solve(total.reshape(900, 900), data.reshape(900, 900)).trace()
    found = float(coupled_effective_parameters(model).sum())
    assert expected < 750 and found == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("seed", range(8))
def test_the_map_keeps_the_sum_of_any_window(seed):
    random = np.random.default_rng(seed)
    grid = Grid((7, 9), (0.1, 0.1))
    shape, scale = tuple(random.integers(2, 9, 2)), random.uniform(0.08, 0.3)
    own = Grid(shape, (scale, scale), tuple(random.normal(0, 0.1, 2)), random.uniform(0, 90))
    times = np.sort(random.uniform(0, 3, random.integers(2, 7)))
    position = np.stack(own.centres(), -1) + random.normal(0, 0.02, (*shape, 2))
    placed = {"position": position} if seed % 2 else {}
    seen = window(np.ones((len(times), *shape, 4, 3)), own, time=times, **placed)
    misfit, counts = random.random((len(times), *shape)), random.random((4, 7, 9))
    found = np.asarray(bic_map(Domain(grid, np.arange(4.0), grid), [seen], [misfit], counts, 20))
    assert found.sum() == pytest.approx(misfit.sum() + counts.sum() * np.log(20))


def test_a_coarse_pixel_is_shared_by_those_that_it_covers_and_a_margin_joins_the_edge():
    grid = Grid((4, 6), (0.1, 0.1))
    domain, misfit = Domain(grid, None, grid), np.arange(6.0).reshape(2, 3)
    coarse = window(np.ones((2, 3, 4, 3)), grid.binned(2))
    found = bic_map(domain, [coarse], [misfit], np.zeros((4, 6)), 20)
    np.testing.assert_allclose(found, np.kron(misfit, np.ones((2, 2))) / 4)
    folded = fold_margin(np.ones((7, 7)), grid.region(slice(-1, 6), slice(0, 7)), domain)
    np.testing.assert_array_equal(folded, np.outer([2, 1, 1, 3], [1, 1, 1, 1, 1, 2]))


def test_the_bic_is_the_misfit_plus_k_ln_n_and_charges_for_a_bad_sample():
    scene = smooth_scene((4, 4))
    observation = observe(scene)
    observation.windows[0].stokes[1, 2, 3, 5] += 0.05
    observation.windows[0].stokes[0, 0, 1, :4] = np.nan
    result = torchinv.invert(observation, "pixelwise", init=scene, compile="never")
    fit = result.fits["main"]
    assert fit.set_aside.sum() == 1 and fit.set_aside[1, 2, 3, 5]
    squares = np.where(fit.set_aside, 36, ((fit.stokes - observation["main"].stokes) / 1e-3) ** 2)
    expected = np.nansum(squares, (2, 3)) + result.effective_parameters * np.log(64)
    np.testing.assert_allclose(result.bic, expected, rtol=1e-4)


@pytest.mark.slow
def test_the_bic_finds_the_pixels_that_have_two_components():
    scene = smooth_scene((2, 6))
    first = scene.to_array()
    second = first.copy()
    second[..., :4] = 900, 140, 60, 2.0
    share = np.array([0.0, 0.3])[:, None, None, None]
    one, two = (synthesize(values, wavelengths(24)) for values in (first, second))
    observation = Observation([window(one + share * (two - one), scene.grid)])
    short = {"compile": "never", "solver": {"restarts": 0, "max_steps": 15}}
    extra = dict(zip(torchinv.PARAMETERS[:4], np.moveaxis(second, -1, 0), strict=False))
    start = replace(scene, maps=scene.maps | {f"{name}_2": v for name, v in extra.items()})
    fits = [
        torchinv.invert(observation, "pixelwise", init=start, model={"components": n}, **short)
        for n in (1, 2)
    ]
    simple, double = torchinv.compare(fits).bic_maps("fit 1").values()
    assert (simple[0] < double[0]).all() and (double[1] < simple[1]).all()
