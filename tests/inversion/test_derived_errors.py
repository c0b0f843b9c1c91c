"""The error bars of derived maps, against the scatter over noise and against dense Jacobians."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchinv
from scripts.benchmarks.validation import running
from scripts.benchmarks.validation.problems import draw
from tests.inversion.test_responses import LINES, LOG_TAU, LTE, WAVELENGTH, blank
from tests.models.gaussian import Gaussian
from torchinv import Atmosphere, Grid, Settings
from torchinv.data.settings import ModelSettings
from torchinv.inversion.errors.propagation import physical_errors
from torchinv.inversion.setup.job import prepare

GAS = ("gas_pressure", "electron_pressure", "density", "height")


def physics_of(**model):
    return prepare(blank((1, 2)), Settings(model=ModelSettings(**model))).physics


def random_fit(physics, pixels):
    """Unknowns near the first guess, with strongly correlated errors."""
    generator = torch.Generator().manual_seed(0)
    like = torch.empty(0, dtype=torch.float64)
    start = physics.coordinates.encode(physics.starts(like))[:, None]
    x = start + 0.05 * torch.randn(len(start), pixels, generator=generator)
    root = 0.02 * torch.randn(pixels, len(x), 3, generator=generator, dtype=x.dtype)
    return x, (root @ root.mT).movedim(0, -1), torch.linspace(1, 0.5, pixels, dtype=x.dtype)


@pytest.mark.slow
def test_they_are_the_scatter_of_lte_fits_over_noise():
    shape = 15, 20
    quiet = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU).quiet_sun()[0].numpy()
    constants = {"field_strength": 1200, "inclination": 50, "azimuth": 30, "velocity": 0.5}
    maps = {name: np.full(shape, value) for name, value in constants.items()}
    maps |= {"temperature": np.tile(0.98 * quiet, (*shape, 1)), "microturbulence": np.ones(shape)}
    truth = Atmosphere(maps, Grid(shape, (0.16, 0.16)), log_tau=LOG_TAU)
    # With few nodes and no prior in depth, the noise is the only source of error.
    nodes = {"temperature": 3, "field_strength": 1, "inclination": 1, "azimuth": 1, "velocity": 1}
    model = LTE | {"options": LTE["options"] | {"nodes": nodes, "smoothness": 0}}
    clean = torchinv.synthesize(truth, blank(shape, 0.7), model=model)
    noise = np.random.default_rng(0).normal(0, 1e-3, clean.windows[0].stokes.shape)
    noisy = replace(
        clean, windows=(replace(clean.windows[0], stokes=clean.windows[0].stokes + noise),)
    )
    result = torchinv.invert(noisy, "pixelwise", model=model, init=truth, solver={"restarts": 0})
    for name in (*GAS, "continuum", "b_los", "b_trans"):
        scatter = result.model[name].std((0, 1), float)
        error = np.median(result.uncertainty[name], (0, 1))
        np.testing.assert_allclose(
            error, scatter, rtol=0.12, atol=1e-4 * scatter.max(), err_msg=name
        )


@pytest.mark.parametrize("method", ["pixelwise", "coupled"])
@pytest.mark.slow
def test_the_true_continuum_of_milne_eddington_lies_within_them_as_often_as_it_should(method):
    problem = draw(2, "me", scene="smooth", method=method, features=(), size=24)
    result = running.fit(problem)
    misses = abs(result.model["continuum"] - problem.truth["continuum"])
    assert 0.6 < np.mean(misses < result.uncertainty["continuum"]) < 0.78


def test_those_of_two_lte_components_are_those_of_the_dense_jacobian():
    options = {"log_tau": [-4, 1.2, 0.4], "nodes": {"temperature": 4}, "smoothness": 0}
    physics = physics_of(physics="lte", components=2, options=options)
    x, covariance, mu = random_fit(physics, 2)
    errors = physical_errors(physics, x.float(), covariance.float(), mu.float())
    names = [*GAS, *(f"{name}_2" for name in GAS), "continuum"]

    def derived(unknowns):
        maps = physics.maps(unknowns[:, None], mu[1:, None])
        return torch.cat([maps[name][0] for name in names])

    jacobian = torch.autograd.functional.jacobian(derived, x[:, 1], vectorize=True)
    dense = (jacobian @ covariance[..., 1] @ jacobian.T).diagonal().sqrt()
    for name, expected in zip(names, dense.split(len(physics.log_tau)), strict=True):
        found = errors[name][1].double()
        torch.testing.assert_close(found, expected, rtol=0.01, atol=1e-3 * expected.min(), msg=name)


def test_structure_between_the_nodes_reaches_local_maps_but_not_integrals():
    physics = physics_of(physics="lte")
    x, covariance, mu = random_fit(physics, 1)
    x[physics.coordinates.rows("temperature")][::2] += 0.5
    errors = physical_errors(physics, x, 0 * covariance, mu)
    maps = physics.maps(x, mu[:, None])
    relative = {name: (errors[name] / maps[name])[0, 20:40] for name in ("temperature", *GAS[:3])}
    # At a fixed pressure, the density of a neutral ideal gas is inversely proportional to T.
    torch.testing.assert_close(relative["density"], relative["temperature"], rtol=0.15, atol=0)
    assert (relative["gas_pressure"] < 0.15 * relative["temperature"]).all()
    assert errors["continuum"] == 0


class Awkward(Gaussian):
    """Its derived maps use NumPy, end at a bound, are a flag, or depend on nothing."""

    def derived(self, p, mu):
        with np.errstate(invalid="ignore"):
            root = torch.from_numpy(np.sqrt(p["line depth"].numpy()) ** 2)
        maps = {"root": root, "is_bright": p["level"] > 0, "viewing": mu}
        return super().derived(p, mu) | maps


def test_any_code_in_a_users_model_gets_them_and_a_failed_pixel_gets_nan():
    physics = physics_of(physics=Awkward)
    x, covariance, mu = random_fit(physics, 3)
    x[1, 1], x[:, 2] = 0, torch.nan
    errors = physical_errors(physics, x, covariance, mu)
    _, depth, level = 0.3 * x[:, 0]
    slope = 0.3 * mu[0] * torch.stack([0 * level, -level, 1 - depth])
    torch.testing.assert_close(errors["core"][0, 0], (slope @ covariance[..., 0] @ slope).sqrt())
    torch.testing.assert_close(errors["root"][:2], errors["line depth"][:2])
    assert not errors["is_bright"][:2].any() and not errors["viewing"][:2].any()
    assert all(values[2].isnan().all() for values in errors.values())


def test_a_rank_without_pixels_of_its_own_has_empty_ones():
    physics = physics_of(physics="lte")
    assert physical_errors(physics, *random_fit(physics, 0))["density"].shape == (0, 53)
