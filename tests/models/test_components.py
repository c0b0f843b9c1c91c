"""Two components of any model, against spectra that are mixed by hand."""

import numpy as np
import pytest
import torch

import torchinv
from scripts.benchmarks.validation import components
from tests.models import direct
from tests.models.test_other_models import LINES, THERMAL, WAVELENGTH, observation_of
from torchinv import InputError, Settings
from torchinv.data.settings import replace_settings
from torchinv.inversion.methods.component_order import consistent_signs
from torchinv.inversion.setup.job import prepare

ELEMENT = [1400, 25, 30, 0.3]
TWO = {"components": 2}


def mixed(share, first, second, thermal=THERMAL, noise=5e-4):
    """2 x 3 pixels, of which the second atmosphere fills `share`."""
    one = direct.spectra(np.array([*first, *THERMAL]), WAVELENGTH, LINES)
    two = direct.spectra(np.array([*second, *thermal]), WAVELENGTH, LINES)
    return observation_of(np.broadcast_to(one + share * (two - one), (2, 3, *one.shape)), noise)


def fit(observation, **model):
    return torchinv.invert(observation, "pixelwise", model=TWO | model, compile="always")


@pytest.mark.slow
def test_a_field_in_a_quarter_of_the_pixel_is_found():
    observation = mixed(0.75, ELEMENT, [0, 0, 0, -0.5], [0.035, 12, 0.2, 0.2, 0.8])
    result = fit(observation)
    assert result.fits["w"].chi2.max() < 1.3
    found = [np.median(result.model[k]) for k in ("share_2", "field_strength_2", "inclination_2")]
    assert found == pytest.approx([0.25, 1400, 25], rel=0.1)

    result = fit(observation, fixed={"field_strength_2": 0})
    assert result.fits["w"].chi2.max() < 1.3 and result.model["field_strength_2"].max() == 0
    found = [np.median(result.model[k]) for k in ("share_2", "field_strength", "velocity_2")]
    assert found == pytest.approx([0.75, 1400, -0.5], rel=0.1)


def test_a_first_guess_whose_second_component_is_the_larger_keeps_its_spectra():
    names = [name + suffix for suffix in ("", "_2") for name in torchinv.PARAMETERS[:4]]
    other = [900, 130, 100, 2]
    values = dict(zip([*names, *torchinv.PARAMETERS[4:]], ELEMENT + other + THERMAL, strict=True))
    maps = {name: np.full((2, 3), float(v)) for name, v in (values | {"share_2": 0.7}).items()}
    init, no_steps = torchinv.Atmosphere(maps, torchinv.Grid((2, 3))), {"max_steps": 0}
    observation = mixed(0.7, ELEMENT, other)
    result = torchinv.invert(observation, "pixelwise", init=init, model=TWO, solver=no_steps)
    assert result.chi2 < 1.1 and result.model["share_2"] == pytest.approx(0.3)


@pytest.mark.slow
def test_components_keep_their_names_where_the_larger_becomes_the_smaller():
    share, other = np.linspace(0.25, 0.75, 3)[:, None, None], [1100, 150, 100, 1.5]
    observation = mixed(share, ELEMENT, other)
    result = torchinv.invert(observation, "regularized", model=TWO, compile="always")
    np.testing.assert_allclose(result.model["share_2"], np.tile(share.ravel(), (2, 1)), atol=0.02)
    np.testing.assert_allclose(result.model["b_los_2"], -953, rtol=0.03)
    responses = torchinv.response_functions(result, 0, 2)
    first, second = (responses["w"][responses.rows.index(k)] for k in ("velocity", "velocity_2"))
    assert abs(second).max() > 2 * abs(first).max()


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 6), (3, 4, 5)])
def test_the_signs_of_a_turning_field_are_recovered(shape):
    random = np.random.default_rng(0)
    angle = np.tensordot(random.uniform(0.3, 0.7, len(shape)), np.indices(shape), 1)
    flips = random.choice([-1, 1], shape)
    vectors = flips[..., None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    assert np.ptp(consistent_signs(vectors) * flips) == 0


@pytest.mark.slow
def test_opposite_polarities_are_found_with_tied_parameters():
    result = fit(mixed(0.4, ELEMENT, [1100, 150, 100, 1.5]), ties={"components": ["thermal"]})
    assert "eta0_2" not in result.model.maps and result.fits["w"].chi2.max() < 1.3
    found = [np.median(result.model[name]) for name in ("b_los", "b_los_2", "share_2")]
    assert found == pytest.approx([1269, -953, 0.4], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"physics": "weak_field", "ties": {"components": ["velocity", "azimuth"]}},
        {"physics": "lte", "options": {"nodes": {"velocity_2": 2}}, "bounds": {"velocity": [0, 1]}},
    ],
)
def test_the_jacobian_is_the_finite_difference(model):
    settings = replace_settings(Settings(dtype="float64"), {"model": TWO | model})
    job = prepare(mixed(0.5, ELEMENT, ELEMENT), settings)
    x = job.physics.coordinates.encode(job.physics.starts(job.work.like))[:, None].repeat(1, 6)
    x += 0.05 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    (window,) = job.windows
    kernel, inputs = job.forward.model(window).kernel, job.forward.inputs(window, job.domain)
    ((_, block),) = kernel.chunks(x, inputs, jacobian=True)
    v = torch.linspace(-1, 1, len(x)).to(x)
    ahead, behind = (next(kernel.chunks(x + h * v[:, None], inputs))[1] for h in (1e-7, -1e-7))
    slope = torch.einsum("npsw,p->nsw", block[:, 1:], v)
    torch.testing.assert_close(slope, ((ahead - behind) / 2e-7).view_as(slope), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [900, 901, 902])
def test_the_bic_counts_stratified_components(seed):
    given = {"size": 2, "method": "pixelwise", "lines": (("fe6301", "fe6302"),), "noise": 1e-3}
    verdict = components.judge_components(components.draw_components(seed, **given))
    assert not verdict.failure and verdict.fitted == 1 and verdict.is_chosen_right, verdict


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"fixed": {"share_2": 75}}, "holds 75. Give values from 0 to 1"),
        ({"bounds": {"share_2": [10, 90]}}, "from 0 to 1"),
        ({"components": 3}, "Give 1 or 2"),
        ({"components": 1, "ties": {"components": ["field"]}}, "needs model.components=2"),
        ({"ties": {"components": ["velocty"]}}, "Did you mean 'velocity'"),
        ({"ties": {"components": ["velocity"]}, "fixed": {"velocity_2": 0}}, "velocity_2"),
    ],
)
def test_wrong_settings_are_refused(model, message):
    with pytest.raises(InputError, match=message):
        fit(mixed(0.5, ELEMENT, ELEMENT), **model)
