"""Fixed stratifications, bounds and nodes by any name of the field, and standard atmospheres."""

from dataclasses import replace

import numpy as np
import pytest

import torchinv
from tests.models.lte.columns import atmospheres
from torchinv import Atmosphere, Grid, InputError, Observation, Window
from torchinv.cli import main
from torchinv.io import load_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchinv.FitWarning")]

LOG_TAU = np.linspace(-4, 1.2, 53)
LINES, WAVELENGTH = ("fe6301", "fe6302"), np.arange(6301.1, 6302.9, 0.03)
FIELD = "b_los", "b_trans", "field_strength", "inclination", "azimuth"


@pytest.fixture(scope="module")
def observed():
    """1 x 2 pixels, and their atmosphere."""
    columns = atmospheres(2, LOG_TAU, seed=3)[None]
    stokes = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU)(columns.float()).numpy()
    stokes = stokes + np.random.default_rng(0).normal(0, 1e-3, stokes.shape)
    maps = dict(zip(torchinv.LTE.rows, columns.numpy().transpose(2, 0, 1, 3), strict=True))
    observation = Observation([Window("w", stokes, WAVELENGTH, LINES, sigma=1e-3)])
    return observation, Atmosphere(maps, Grid((1, 2)), log_tau=LOG_TAU)


def fit(observation, init=None, steps=60, **model):
    model, solver = {"physics": "lte"} | model, {"max_steps": steps}
    return torchinv.invert(observation, "pixelwise", model=model, init=init, solver=solver)


@pytest.mark.parametrize("name", ["temperature", "velocity", *FIELD])
def test_a_stratification_is_fixed_at_every_depth(observed, name):
    observation, truth = observed
    result = fit(observation, fixed={name: truth[name]})
    np.testing.assert_allclose(result.model[name], truth[name], rtol=2e-5, atol=2e-3)
    assert result.chi2 < 1.15


def test_the_command_line_takes_sirs_files(observed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observation, truth = observed
    observation.save("in.h5")
    torchinv.io.save(truth, "truth.h5")
    assert main(["export", "truth.h5", "pixel=[0,1]", "output=one.mod"]) == 0
    np.savetxt("velocity.txt", truth["velocity"][0, 0])
    intensity = np.linspace(0.7, 0.9, WAVELENGTH.size)
    np.savetxt("stray.per", np.c_[1 + 0 * intensity, WAVELENGTH, intensity, np.zeros((60, 3))])
    words = ["model.physics=lte", "model.components=2", "method=pixelwise", "solver.max_steps=0"]
    words += ["model.fixed.temperature_2=one.mod", "model.fixed.velocity=velocity.txt"]
    words += ["model.stray_light=stray.per", "model.fixed.filling_factor=0.01", "init=umbra"]
    assert main(["invert", "in.h5", "output=out.h5", *words]) == 0
    model = load_model("out.h5")
    np.testing.assert_allclose(model["temperature_2"][0, 0], truth["temperature"][0, 1], atol=0.2)
    np.testing.assert_allclose(model["velocity"][0, 1], truth["velocity"][0, 0], atol=1e-5)
    found = torchinv.load_result("out.h5").fits["w"].stokes[0, 0, 0]
    np.testing.assert_allclose(found, intensity, atol=0.01)


def test_two_of_sirs_models_start_two_components(observed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    observation, truth = observed
    observation.save("in.h5")
    broad = replace(truth, maps=truth.maps | {"macroturbulence": np.ones((1, 2))})
    for column, name in enumerate(("a.mod", "b.mod")):
        torchinv.io.export(broad, name, pixel=(0, column))
    words = ["model.physics=lte", "model.components=2", "method=pixelwise", "solver.max_steps=0"]
    assert (
        main(["invert", "in.h5", "output=out.h5", "init=a.mod", "init.second=b.mod", *words]) == 0
    )
    assert "ignored without model.macroturbulence=true" in "".join(capsys.readouterr())
    start = load_model("out.h5").at_depth(-1)
    found = [start[name][0, 0] for name in ("b_los", "b_los_2")]
    assert found == pytest.approx(truth.at_depth(-1)["b_los"][0], rel=0.01)


def test_an_exported_model_gets_the_hsras_pressures(tmp_path):
    rows = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU).quiet_sun().numpy()[:, None, None]
    maps = dict(zip(torchinv.LTE.rows, rows, strict=True))
    torchinv.io.export(Atmosphere(maps, Grid((1, 1)), log_tau=LOG_TAU), tmp_path / "hsra.mod")
    surface = load_model(tmp_path / "hsra.mod").at_depth(0)
    # Gingerich et al. (1971) give these at tau = 1.
    assert surface["gas_pressure"].item() == pytest.approx(1.31e5, rel=0.05)
    assert surface["electron_pressure"].item() == pytest.approx(56.4, rel=0.1)


@pytest.mark.parametrize("level", [0.85, 1.16, 2e4])
def test_a_single_pixel_is_not_taken_for_the_quiet_sun(observed, level):
    stokes = observed[0].windows[0].stokes[0, 0]
    stokes = level * stokes / stokes[0].max()
    loaded = torchinv.from_arrays(stokes, WAVELENGTH, axes="sw")
    assert loaded.windows[0].stokes.max() == pytest.approx(level if level < 3 else 1, abs=0.02)
    assert (loaded.intensity_scale == "arbitrary") == (level > 3)


@pytest.mark.parametrize("model", [{"components": 2}, {"physics": "milne_eddington"}])
def test_a_model_without_a_continuum_starts_a_fit_of_another_kind(observed, model):
    observation, truth = observed
    result = fit(observation, truth, steps=15, **model)
    assert result.chi2 < (1.2 if "components" in model else 1.01 * fit(observation, **model).chi2)


@pytest.mark.parametrize("name", ["b_los", "b_trans", "field_strength"])
def test_a_bound_holds_between_the_nodes_and_is_named_as_the_cause(observed, name):
    result = fit(observed[0], bounds={name: [0, 200]})
    assert result.model[name].min() > -0.01 and result.model[name].max() < 200.01
    cause = result.diagnosis[0]
    assert cause.kind == "constraint" and f"model.bounds.{name}" in cause.message


@pytest.mark.parametrize("name", FIELD)
def test_one_node_makes_that_quantity_constant(observed, name):
    model = fit(observed[0], steps=3, options={"nodes": {name: 1}}).model
    assert np.ptp(model[name], axis=-1).max() < 0.01
    assert np.ptp(model["b_trans" if name == "b_los" else "b_los"], axis=-1).min() > 10


@pytest.mark.parametrize(
    ("name", "kelvin", "gauss"),
    [("quiet", 6390, 200), ("plage", 6778, 1300), ("penumbra", 6230, 1300), ("umbra", 4040, 2500)],
)
def test_a_standard_atmosphere_starts_the_fit(observed, name, kelvin, gauss):
    observation, truth = observed
    start = fit(observation, name, steps=0).model.at_depth(0)
    np.testing.assert_allclose(start["temperature"], kelvin, rtol=0.01)
    np.testing.assert_allclose(start["field_strength"], gauss, rtol=0.01)
    assert (start["b_los"] * truth.at_depth(-1)["b_los"] > 0).all()
    assert fit(observation, name).chi2 < 1.15


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"fixed": {"temperature": np.full(10, 5000.0)}}, r"53 depths.*\(53,\) or \(1, 2, 53\)"),
        ({"fixed": {"b_los": 0, "inclination": 90}}, "depend on each other"),
        ({"options": {"nodes": {"b_los": 2, "field_strength": 2}}}, "Describe the field either"),
        ({"fixed": {"inclination": 200}}, "from 0 to 180"),
        ({"fixed": {"microturbulence": -1}}, "of at least 0"),
        ({"fixed": {"macroturbulence": 2}}, "needs model.macroturbulence=true"),
        ({"fixed": {"field_strength_2": 0}}, "needs model.components=2"),
        ({"options": {"nodes": {"temperature_2": 2}}}, "needs model.components=2"),
        ({"options": {"nodes": {"velocity": 0}}}, "belongs in model.fixed"),
    ],
)
def test_what_cannot_hold_is_refused(observed, model, message):
    with pytest.raises(InputError, match=message):
        fit(observed[0], **model)
