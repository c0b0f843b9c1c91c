from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import torchinv
from torchinv.cli import main
from torchinv.data import Atmosphere, Grid, InputError
from torchinv.report import describe, frames
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import QUANTITIES, choose_map_style, format_with_error
from torchinv.report.pixel import strongest_pixel

WORLD = {"date": "2012-07-04T09:53:00", "longitude": 0.0, "latitude": 3.3, "distance": 1.5e11}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_maps_show_the_values_with_y_up_and_with_units(result):
    (axes,) = (axes for axes in result.plot() if axes.get_title() == "Field strength [G]")
    (image,) = axes.images
    np.testing.assert_array_equal(image.get_array(), result.model["field_strength"])
    assert image.origin == "lower"
    assert image.get_extent() == pytest.approx([-0.6, 0.6, -0.4, 0.4])


@pytest.mark.parametrize("rotation", [0.0, 30.0, 180.0])
def test_a_bright_pixel_is_drawn_at_its_place_on_the_sun(result, rotation):
    grid = Grid((8, 12), (0.5, 0.25), (-210.0, 640.0), rotation)
    values = np.zeros(grid.shape)
    values[6, 2] = 1
    model = Atmosphere({"continuum": values}, grid)
    axes = replace(result, model=model, metadata={"world": WORLD}).plot("continuum", limits=(0, 1))
    assert axes.get_xlabel() == "Solar x [arcsec]"
    axes.figure.canvas.draw()
    picture = np.asarray(axes.figure.canvas.buffer_rgba())[::-1, :, 0]
    for pixel, grey in (((6, 2), 255), ((6, 3), 0), ((1, 9), 0)):
        column, row = axes.transData.transform(grid.position(*pixel)[::-1]).astype(int)
        assert picture[row, column] == grey


def test_the_user_chooses_axes_limits_and_region(result):
    _, given = pyplot.subplots(1, 2)
    region = (0.0, 0.2, -0.6, -0.3)
    used = result.plot(
        "b_los", "velocity_error", ax=given, limits={"b_los": (-5, 7)}, region=region
    )
    assert list(used) == list(given)
    np.testing.assert_allclose(used[0].images[0].get_array(), result.model.b_los[4:6, :3])
    assert used[0].images[0].get_clim() == (-5, 7)
    assert (*used[1].get_ylim(), *used[1].get_xlim()) == region


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"blos": (0, 1)}}, "Did you mean 'b_los'"),
        ({"limits": (3, 1)}, r"Give \[low,high\]"),
        ({"region": (5, 6, 5, 6)}, r"the field is \[-0.4,0.4,-0.6,0.6\]"),
        ({"region": (1, 2)}, "y0,y1,x0,x1"),
        ({"log_tau": -1}, "no map varies with depth"),
        ({"frame": 1}, "from 0 to 0"),
        ({"ax": [None, None]}, "Give 1 axes"),
    ],
)
def test_a_wrong_choice_is_refused(result, options, message):
    with pytest.raises(InputError, match=message):
        result.plot("b_los", **options)


def test_spectra_come_from_the_same_place_in_every_window(observation, result):
    axes = result.plot_pixel(5, 10, observation=observation)
    observed, fitted = axes[2].lines
    np.testing.assert_array_equal(observed.get_ydata(), observation["coarse"].stokes[2, 2, 1, ::-1])
    np.testing.assert_array_equal(fitted.get_ydata(), observed.get_ydata() + 1)
    texts = [text.get_text() for text in axes[0].figure.figure.subfigs[-1].texts]
    velocity = f"{result.model['velocity'][5, 10]:.2f}".replace("-", "\N{MINUS SIGN}")
    assert any(f"= {velocity} ± 0.12 km" in text for text in texts)
    own = pyplot.subplots()[1]
    assert list(replace(result, observation=observation).plot_pixel(5, 1, ax=own)) == [own]


def test_a_pixel_needs_its_observation_and_a_place_in_the_map(observation, result):
    with pytest.raises(InputError, match="observation=FILE"):
        result.plot_pixel(1, 3)
    with pytest.raises(InputError, match="outside the 8 x 12 map"):
        result.plot_pixel(-1, 3, observation=observation)


def test_the_default_pixel_is_the_most_polarised(observation, result):
    observation["coarse"].stokes[3, 0, 1] = -50
    i, j = strongest_pixel(PlotSource.of(result, observation))
    assert (i // 2, j // 2) == (3, 3)


def test_a_stratified_model_is_drawn_at_chosen_depths_and_along_one_pixel(observation, stratified):
    axes = stratified.plot("b_los", "temperature", log_tau=[0, -2])
    np.testing.assert_allclose(axes[1].images[0].get_array(), stratified.model.b_los[..., 1])
    assert axes[2].get_title() == "$\\log\\,\\tau = 0$\nTemperature [K]"
    figure = stratified.plot_pixel(2, 9, observation=observation)[0].figure.figure
    (curve,) = (axes.lines[0] for axes in figure.axes if axes.get_title() == "Temperature [K]")
    np.testing.assert_array_equal(curve.get_ydata(), stratified.model["temperature"][2, 9])
    with pytest.raises(InputError, match="-3 to 1"):
        stratified.plot("temperature", log_tau=-7)


@pytest.mark.slow
def test_the_commands_take_any_model(observation, stratified, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stratified.fits["coarse"].chi2[:] = np.nan
    observation.save("in.h5")
    replace(stratified, config={"input": "in.h5"}).save("r.h5")
    assert main(["plot", "r.h5", "output=all", "dpi=40"]) == 0
    assert len(list(tmp_path.glob("all/*.png"))) == 4
    words = ["panels=[b_los,chi2]", "limits={b_los:[-9,9]}", "region=[0,0.3,0,0.3]", "log_tau=[0]"]
    assert main(["plot", "r.h5", "output=one/f.png", "dpi=50", *words]) == 0
    (path,) = tmp_path.glob("one/*")
    assert Image.open(path).width == pytest.approx(7.2 * 50, rel=0.05)
    assert main(["info", "r.h5"]) == 0
    assert "maps at log tau -1" in capsys.readouterr().out


def test_a_look_comes_from_the_unit_and_the_values():
    assert choose_map_style("velocity_fe6173", "km/s").colours == QUANTITIES["velocity"].colours
    assert choose_map_style("inclination", "rad").limits(np.array([1.0, 1.0]))[1] < 2
    assert choose_map_style("shear", "1/s").adapt_to(np.array([-1.0, 2.0])).span == "signed"
    assert choose_map_style("shear", "1/s").adapt_to(np.array([1.0, 2.0])).span == "free"


def test_a_value_is_given_to_the_second_digit_of_its_error():
    pairs = (1234.56, 12.3), (0.031415, 0.00042), (2.5, np.nan), (3e-9, 1e-10), (5800.2, None)
    expected = ["1235 ± 12", "0.03141 ± 0.00042", "2.5", "3e-09 ± 1e-10", "5800"]
    assert [format_with_error(*pair) for pair in pairs] == expected


@pytest.mark.parametrize("fill", [0.0, -3.0, np.nan, np.inf])
def test_colour_limits_are_always_a_range(fill):
    for quantity in QUANTITIES.values():
        low, high = quantity.limits(np.full((2, 2), fill))
        assert -np.inf < low < high < np.inf


def test_a_frame_is_picked_from_a_series(observation):
    series = Atmosphere({"velocity": np.arange(12.0).reshape(3, 2, 2)}, Grid((2, 2)), np.arange(3))
    assert frames.model_frame(series, 2)["velocity"].tolist() == [[8, 9], [10, 11]]
    with pytest.raises(InputError, match="from 0 to 2"):
        frames.model_frame(series, 3)
    window = observation.windows[0]
    movie = replace(window, stokes=np.stack([window.stokes, -window.stokes]), time=[0, 9])
    picked = frames.observation_frame(replace(observation, windows=(movie,)), 1)
    np.testing.assert_array_equal(picked.windows[0].stokes, -window.stokes)


def test_descriptions_give_the_facts(observation, result):
    text = describe(observation)
    for fact in ('4 x 3 of 0.2"', "6302.300 to 6302.700", "91.7% of the points", "[bold]"):
        assert fact in text
    (velocity,) = (line for line in describe(result).splitlines() if "velocity" in line)
    assert velocity.split()[1::4] == ["km/s", "0.125"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(8, 12), (12, 4)])
def test_long_titles_do_not_overprint(shape):
    names = [
        "temperature_sensitivity",
        "microturbulence",
        "electron_pressure",
        "b_trans_sensitivity",
    ]
    cubes = {name: np.random.default_rng(0).random((*shape, 3)) for name in (*names, "height")}
    cubes |= {f"{name}_2": cubes[name] for name in names[:3]}
    units = {"electron_pressure": "dyn/cm2", "microturbulence": "km/s"}
    model = torchinv.Atmosphere(
        cubes, torchinv.Grid(shape), log_tau=np.array([-2, -1, 0.0]), units=units
    )
    figure = (axes := model.plot())[0].figure
    figure.canvas.draw()
    boxes = [own.title.get_window_extent() for own in axes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert "above each pixel's own" in axes[2].get_title().replace("\n", " ")
