from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from torchinv.data import Atmosphere, Grid, InputError
from torchinv.report import describe, frames, maps, spectra
from torchinv.report.quantities import QUANTITIES
from torchinv.report.style import save_figure


def test_maps_show_the_values_with_y_up_and_with_units(result):
    figure = maps.model_figure(result.model)
    (axes,) = (axes for axes in figure.axes if axes.get_title() == "Field strength [G]")
    (image,) = axes.images
    np.testing.assert_array_equal(image.get_array(), result.model["field_strength"])
    assert image.origin == "lower"
    assert image.get_extent() == pytest.approx([-0.6, 0.6, -0.4, 0.4])


def test_spectra_come_from_the_same_place_in_every_window(observation, result):
    _, coarse = spectra.spectra_figure(observation, (5, 10), result).subfigs
    observed, fitted = coarse.axes[1].lines
    np.testing.assert_array_equal(observed.get_ydata(), observation["coarse"].stokes[2, 2, 1, ::-1])
    np.testing.assert_array_equal(fitted.get_ydata(), observed.get_ydata() + 1)
    assert len(spectra.spectra_figure(observation, (5, 1), result).subfigs) == 1


def test_a_pixel_outside_the_map_is_refused(observation, result):
    with pytest.raises(InputError, match="outside the 8 x 12 map"):
        spectra.spectra_figure(observation, (-1, 3), result)


def test_the_default_pixel_is_the_most_polarised(observation, result):
    observation["coarse"].stokes[3, 0, 1] = -50
    i, j = spectra.strongest_pixel(observation, result.model.grid)
    assert (i // 2, j // 2) == (3, 3)


def test_odd_names_and_holes_are_drawn(observation, result, tmp_path):
    result.fits["coarse"].chi2[:] = np.nan
    figures = [
        maps.chi2_figure(result, observation),
        maps.observation_figure(observation),
        spectra.spectra_figure(observation, (0, 6), result),
    ]
    for figure in figures:
        save_figure(figure, tmp_path / "figure.png")
        assert np.asarray(Image.open(tmp_path / "figure.png")).std() > 10
    assert [path.name for path in tmp_path.iterdir()] == ["figure.png"]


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
