"""Figures, the viewer and exports show what a stratified fit of two components has measured."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits
from matplotlib import pyplot

import torchinv
from tests.inversion.test_responses import LOG_TAU, LTE, STEPS, as_result, blank, stratified
from tests.report.browsing import viewing
from torchinv import InputError
from torchinv.cli import main
from torchinv.experiments import make_scene
from torchinv.inversion.errors.depth import sensitivities
from torchinv.models.coordinates import Coordinates
from torchinv.models.parameters import Parameter

#: The depths that are seen of each map with a sensitivity, and the unseen ranges that this leaves.
SEEN = {
    "temperature": (-2.5, 0.7),
    "b_los": (-3.1, 0.1),
    "b_trans": (-2.1, 0.3),
    "b_los_2": (-1.1, 2),
}
UNSEEN = {
    "temperature": [(-4, -2.5), (0.7, 1.2)],
    "inclination": [(-4, -3.1), (0.3, 1.2)],
    "field_strength_2": [(-4, -1.1)],
}


@pytest.fixture
def mixed():
    """Two components that share their temperature, and so the state of their gas."""
    model = stratified((2, 3), share_2=0.3)
    maps = model.maps | {f"{name}_2": model[name][::-1] for name in STEPS if name != "temperature"}
    for name, (top, bottom) in SEEN.items():
        seen = (top < LOG_TAU) & (bottom > LOG_TAU)
        maps[f"{name}_sensitivity"] = np.tile(np.where(seen, 1, 0.05), (2, 3, 1))
    gas = {
        "gas_pressure": "dyn/cm2",
        "electron_pressure": "dyn/cm2",
        "density": "g/cm3",
        "height": "km",
    }
    maps |= dict.fromkeys(gas, np.tile(10**LOG_TAU, (2, 3, 1)))
    units = gas | {"temperature": "K", "microturbulence": "km/s"}
    units |= {f"{name}_2": units.get(name, model.unit(name)) for name in STEPS}
    settings = LTE | {"components": 2, "ties": {"components": ["temperature"]}}
    result = as_result(replace(model, maps=maps, units=units), blank((2, 3)), model=settings)
    yield replace(result, uncertainty={"gas_pressure": 2 * maps["gas_pressure"]})
    pyplot.close("all")


@pytest.mark.slow
def test_the_figure_holds_the_response_functions_and_shades_the_unseen_depths(mixed):
    axes = mixed.plot_responses(1, 2, names=list(UNSEEN))
    found = torchinv.response_functions(mixed, 1, 2)
    for row, (name, spans) in zip(axes, UNSEEN.items(), strict=True):
        drawn = np.stack([own.collections[0].get_array() for own in row], 1)
        np.testing.assert_array_equal(drawn, found["sp"][found.rows.index(name)])
        shaded = [patch.get_bbox().intervaly for patch in row[3].patches]
        np.testing.assert_allclose(shaded, spans)
    with pytest.raises(InputError, match="names"):
        mixed.plot_responses(0, 0, names=["share_2"])
    with pytest.raises(InputError, match="window"):
        mixed.plot_responses(0, 0, window="other")


def test_a_model_without_depths_gets_curves():
    scene = make_scene(torchinv.Grid((2, 3), (0.16, 0.16)))
    result = as_result(scene, blank((2, 3)), compile="never")
    (row,) = result.plot_responses(1, 1, names="velocity")
    expected = torchinv.response_functions(result, 1, 1)["sp"][3, 0]
    np.testing.assert_array_equal([axes.lines[-1].get_ydata() for axes in row], expected)
    pyplot.close("all")


@pytest.mark.slow
def test_stratifications_are_shaded_and_a_map_at_an_unseen_depth_says_so(mixed):
    panels = {axes.get_title(): axes for axes in mixed.plot_pixel(0, 0)[0].figure.figure.axes}
    titles = "Temperature [K]", "Inclination [deg]", "Field strength, 2 [G]"
    for title, spans in zip(titles, UNSEEN.values(), strict=True):
        np.testing.assert_allclose([p.get_bbox().intervalx for p in panels[title].patches], spans)
    pressure = panels["Gas pressure [dyn/cm²]"]
    assert pressure.get_yscale() == "log" and pressure.get_ylim() == pytest.approx(
        (5e-5, 2 * 10**1.2)
    )
    mixed.model["temperature_sensitivity"][0, :, 5] = 1
    seen, unseen = mixed.plot("temperature", log_tau=[-1, -3])
    assert "unseen" not in seen.get_title() and "50 % unseen" in " ".join(
        unseen.get_title().split()
    )


def test_a_sensitivity_does_not_rise_again_at_the_bottom():
    field = Parameter("field", 0, nodes=(-4, -1.8, -0.2, 1.2))
    coordinates = Coordinates((field,), log_tau=tuple(LOG_TAU))
    response = coordinates.basis(field) @ np.exp(-((LOG_TAU + 1) ** 2))
    information = torch.tensor(np.outer(response, response))[..., None]
    (values,) = sensitivities(coordinates, information)["field_sensitivity"].numpy()
    assert (np.diff(values[LOG_TAU > 0.5]) <= 0).all() and values[-1] < 0.1


@pytest.mark.slow
def test_the_command_draws_them_or_says_why_not(mixed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchinv.report.style.save_figure", lambda _, path, dpi: path.touch())
    mixed.model["velocity"][0, 0] = np.nan
    mixed.save("r.h5")
    mixed.observation.save("in.h5")
    words = ["plot", "r.h5", "observation=in.h5", "panels=[share_2]"]
    assert not main([*words, "pixel=[1,1]", "output=a.png"])
    assert not main([*words, "pixel=[0,0]", "output=b.png"])
    assert [path.name for path in tmp_path.glob("*responses*")] == ["a_responses.png"]
    assert "no response functions are drawn: pixel [0, 0] has no fit" in capsys.readouterr().err


def test_both_components_are_exported(mixed, tmp_path):
    torchinv.io.export(mixed, tmp_path / "pixel.mod", pixel=(0, 1))
    for ending, share in (("", 0.7), ("_2", 0.3)):
        path = tmp_path / f"pixel{ending}.mod"
        assert float(path.read_text().split()[1]) == share
        table = np.loadtxt(path, skiprows=1)[::-1]
        np.testing.assert_allclose(table[:, 1], mixed.model["temperature"][0, 1], rtol=1e-6)
        np.testing.assert_allclose(
            table[:, 4], mixed.model[f"field_strength{ending}"][0, 1], rtol=1e-6
        )
    torchinv.io.export(mixed, tmp_path / "maps.fits")
    assert torchinv.load_model(tmp_path / "maps.fits").maps.keys() == mixed.model.maps.keys()
    cube = fits.getdata(tmp_path / "maps.fits", "B_LOS_2")
    np.testing.assert_allclose(np.moveaxis(cube, 0, -1), mixed.model["b_los_2"], rtol=1e-6)


@pytest.mark.slow
def test_the_viewer_shows_them(browser, mixed, tmp_path):
    shapes = (
        "p => p.layout.shapes.filter(s => s.name).map(s => s.xref ? [s.y0, s.y1] : [s.x0, s.x1])"
    )
    with viewing(browser, mixed, mixed.observation, tmp_path) as page:
        page.wait_for_selector("#responses[data-pixel]")
        page.select_option("#responses select", "field_strength_2")
        page.wait_for_selector("#responses:not(.waiting) h3:has-text('per G')")
        plot = page.locator("#responses .plot").last
        pixel = map(int, page.get_attribute("#responses", "data-pixel").split(","))
        expected = torchinv.response_functions(mixed, *pixel)["sp"][6, :, 3]
        drawn = plot.evaluate("p => p.data[0].z")
        np.testing.assert_allclose(drawn, expected / abs(expected).max(), atol=1e-3)
        np.testing.assert_allclose(plot.evaluate(shapes), UNSEEN["field_strength_2"])
        curve = page.locator("#depths h3:text-is('temperature') + .plot")
        np.testing.assert_allclose(curve.evaluate(shapes), UNSEEN["temperature"])
