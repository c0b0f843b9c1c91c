"""Maps of one row or column are drawn as curves."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

from torchinv.cli import main
from torchinv.data import Atmosphere, Grid, Observation, Result, Window, WindowFit
from torchinv.io import save
from torchinv.report.thumbnails import render_thumbnails

ALONG = np.array([0.0, 1, 4, np.nan, 2, 3])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def slit(grid):
    values = ALONG.reshape(grid.shape)
    log_tau = np.arange(-3.0, 1)
    maps = {"velocity": values, "temperature": 6000 + values[..., None] + 500 * log_tau}
    errors = {"velocity": 0.1 + values / 10, "temperature": 0 * values[..., None] + 10 - log_tau}
    fit = WindowFit(np.ones((*grid.shape, 1, 3)), 1 + values, grid.offset, grid.rotation)
    return Result(Atmosphere(maps, grid, log_tau=log_tau), errors, {"w": fit}, 1.0, "converged")


def bars(collection):
    """The lower and upper ends of the error bars that are drawn."""
    return np.array([bar[:, 1] for bar in collection.get_segments() if len(bar)]).T


@pytest.mark.parametrize(
    ("shape", "rotation", "axis", "first", "step"),
    [((6, 1), 0, "y", 8.75, 0.5), ((1, 6), 0, "x", 19.5, 0.2), ((6, 1), 90, "x", 21.25, -0.5)],
)
def test_a_slit_is_a_curve_at_its_place_with_error_bars(shape, rotation, axis, first, step):
    axes = slit(Grid(shape, (0.5, 0.2), (10, 20), rotation)).plot("velocity")
    (line,) = axes.lines
    assert not axes.images and axes.get_xlabel() == f"{axis} [arcsec]"
    np.testing.assert_allclose(line.get_xdata(), first + step * np.arange(6))
    np.testing.assert_array_equal(line.get_ydata(), ALONG)
    seen = ALONG[np.isfinite(ALONG)]
    np.testing.assert_allclose(bars(axes.collections[0]), [0.9 * seen - 0.1, 1.1 * seen + 0.1])


def test_a_stratified_slit_has_a_curve_for_each_depth():
    result = slit(Grid((6, 1)))
    axes = result.plot("temperature")
    assert [line.get_ydata()[0] for line in axes.lines] == [6000, 5500, 5000]
    assert [bars(each)[1, 0] for each in axes.collections] == [6010, 5511, 5012]
    assert axes.get_legend().get_texts()[2].get_text() == r"$\log\,\tau = -2$"
    given = pyplot.subplots()[1]
    result.plot("temperature", ax=given, log_tau=-3, limits=(4000, 5000), region=(0, 3, -1, 1))
    np.testing.assert_array_equal(given.lines[0].get_ydata()[-3:], 4500 + ALONG[3:])
    assert given.get_ylim() == (4000, 5000) and given.get_xlim()[0] > -1.1


def test_a_region_cuts_a_slit_out_of_a_map(result):
    axes = result.plot("velocity", region=(0.04, 0.06, -1, 1))
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.model["velocity"][4])


def test_an_observed_slit_has_its_noise_as_error_bars():
    stokes = np.random.default_rng(0).random((6, 1, 2, 3))
    sigma = np.array([[0.1], [0.01]])
    window = Window("w", stokes, 6302.4 + np.arange(3) / 10, ("fe6302",), "IV", sigma=sigma)
    axes = Observation((window,)).plot(wavelength=6302.5)[-1]
    v = stokes[:, 0, 1, 1]
    np.testing.assert_allclose(bars(axes.collections[0]), [v - 0.01, v + 0.01], atol=1e-6)


def test_a_thumbnail_of_a_slit_is_a_curve():
    model = Atmosphere({"continuum": np.array([[0.0, 1.0]])}, Grid((1, 2)))
    png = render_thumbnails(model)["continuum"]["encoded_image_string"]
    rows, columns = np.nonzero(np.asarray(Image.open(io.BytesIO(png)))[:190].sum(-1) == 0)
    assert np.corrcoef(rows, columns)[0, 1] < -0.99


@pytest.mark.slow
def test_the_command_draws_a_slit_and_its_movie(tmp_path):
    result = slit(Grid((6, 1)))
    result.save(tmp_path / "result.h5")
    assert main(["plot", str(tmp_path / "result.h5"), f"output={tmp_path}/a", "dpi=30"]) == 0
    assert {"maps", "uncertainty", "chi2"} <= {path.stem for path in (tmp_path / "a").iterdir()}
    velocity = np.stack([result.model["velocity"], -result.model["velocity"]])
    series = replace(result.model, maps={"velocity": velocity}, time=np.arange(2.0), log_tau=None)
    save(series, tmp_path / "series.h5")
    assert main(["plot", str(tmp_path / "series.h5"), f"output={tmp_path}/b", "dpi=30"]) == 0
    with Image.open(tmp_path / "b" / "movie.gif") as movie:
        heights = []
        for frame in range(2):
            movie.seek(frame)
            red, _, blue = np.moveaxis(np.asarray(movie.convert("RGB"), int), -1, 0)
            heights.append(np.nonzero(blue > red + 60)[0].mean())
        assert heights[1] > heights[0] + movie.height / 5
