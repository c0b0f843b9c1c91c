"""`synthesize` takes a second component and fitted oscillator strengths from the model itself."""

from dataclasses import replace

import numpy as np
import pytest

import torchinv
from tests.experiments.test_observed_cubes import camera, rough_cube
from torchinv import Grid, InputError, Observation, synthesize
from torchinv.data.lines import find_lines
from torchinv.experiments import Instrument, make_scene, simulate
from torchinv.models import MilneEddingtonModel, Parameter

GRID = Grid((2, 3), (0.1, 0.1))
SHARE = np.linspace(0, 1, 6).reshape(GRID.shape)


def spectra(model, /, **changes):
    template = Observation([camera(GRID).blank_window()])
    return synthesize(model, template, compile="never", **changes)["w"].stokes


def with_maps(model, **maps):
    return replace(model, maps=model.maps | maps)


@pytest.mark.parametrize("make", [lambda: make_scene(GRID), lambda: rough_cube(GRID.shape)])
def test_two_components_give_the_mean_of_their_spectra_by_area(make):
    first = make()
    own = {"velocity": first["velocity"] + 2, "inclination": 180 - first["inclination"]}
    both = with_maps(first, share_2=SHARE, **{f"{name}_2": own[name] for name in own})
    share = SHARE[..., None, None]
    expected = (1 - share) * spectra(first) + share * spectra(with_maps(first, **own))
    assert abs(expected - spectra(first)).max() > 0.05
    np.testing.assert_allclose(spectra(both), expected, atol=3e-5)


def test_a_second_component_is_never_left_out_in_silence(caplog):
    second = with_maps(make_scene(GRID), velocity_2=np.ones(GRID.shape))
    with pytest.raises(InputError, match="has velocity_2, but no share_2"):
        spectra(second)
    both = with_maps(second, share_2=SHARE)
    with pytest.raises(InputError, match=r"model\.components is 1"):
        spectra(both, model={"components": 1})
    simulate([camera(GRID)], both)
    assert "Only the scene's first component" in caplog.text


def test_a_forward_model_with_a_share_of_its_own_is_not_doubled():
    class Dimmed(MilneEddingtonModel):
        def parameters(self, line):
            return [*super().parameters(line), Parameter("share_2", 0.5, 0.3, 0, 1)]

        def spectra(self, p, band):
            return {name: p["share_2"] * s for name, s in super().spectra(p, band).items()}

    model = make_scene(GRID)
    dimmed = spectra(with_maps(model, share_2=SHARE), forward=Dimmed)
    np.testing.assert_allclose(dimmed, SHARE[..., None, None] * spectra(model), atol=3e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchinv.FitWarning")
def test_a_result_gives_its_fitted_spectra_with_the_oscillator_strengths_that_it_fitted(tmp_path):
    (line,) = find_lines(["fe6302"])
    (tmp_path / "lines.toml").write_text(
        f"[fe6302]\nwavelength = {line.wavelength}\nj = [1, 0]\ng = [2.49, 0]\nspecies = 'Fe I'\n"
        f"log_gf = {line.log_gf + 0.15}\nenergy = 3.686\nterms = ['z 5P*', 'e 5D']\n"
    )
    wavelength = np.linspace(6301.2, 6302.8, 48)
    slit = Instrument("w", GRID, wavelength, ("fe6301", "fe6302"), noise=0.0)
    blank = Observation([replace(slit.blank_window(), sigma=np.float32(1e-3))])
    truth = with_maps(make_scene(GRID), inclination=30 + 100 * SHARE)
    options = {"compile": "never", "model": {"catalogue": str(tmp_path / "lines.toml")}}
    observation = synthesize(truth, blank, **options)
    result = torchinv.invert(
        observation, "pixelwise", init=truth, calibrate=["log_gf"], compile="never"
    )
    result.save(tmp_path / "result.h5")
    result = torchinv.load_result(tmp_path / "result.h5")
    assert result.metadata["log_gf"]["fe6302"][0] == pytest.approx(line.log_gf + 0.15, abs=0.01)

    again = synthesize(result, blank, compile="never")["w"].stokes
    np.testing.assert_allclose(again, result.fits["w"].stokes, atol=1e-5)
    np.testing.assert_allclose(again, observation["w"].stokes, atol=1e-3)
    by_catalogue = synthesize(result.model, blank, compile="never")["w"].stokes
    assert abs(by_catalogue - again).max() > 0.01
