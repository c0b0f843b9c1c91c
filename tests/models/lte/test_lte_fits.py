"""Stratified atmospheres come back from their spectra, and go on to every verb."""

import numpy as np
import pytest
from astropy.io import fits

import torchinv
from scripts.benchmarks import lte as benchmark
from torchinv import Atmosphere, Grid
from torchinv.cli import main
from torchinv.experiments import Instrument, simulate

pytestmark = pytest.mark.slow

LOG_TAU = np.linspace(-4, 1.2, 27)
LINES, WAVELENGTH = ("fe6301", "fe6302"), np.arange(6301.1, 6302.9, 0.03)
LTE = {"physics": "lte"}


@pytest.fixture(scope="module")
def observed():
    """Gradients in the field and the flow, behind a blur."""
    grid = Grid((24, 24), (0.16, 0.16))
    y, x = (values[..., None] for values in grid.centres())
    a, b, up = np.sin(6 * x + 2.5 * y), np.cos(4.5 * y - 3.5 * x + 0.5), LOG_TAU + 1
    quiet = torchinv.LTE(WAVELENGTH, LINES, LOG_TAU).quiet_sun()[0].numpy()
    maps = {
        "temperature": quiet * (1 + 0.025 * a * np.tanh(up + 0.5)),
        "field_strength": 1100 + 300 * b + 150 * up,
        "inclination": 50 + 15 * a + 0 * up,
        "azimuth": 60 + 20 * b + 0 * up,
        "velocity": b + 0.4 * a * up,
        "microturbulence": 1 + 0 * a * up,
    }
    camera = Instrument("slit", Grid((10, 10), (0.16, 0.16)), WAVELENGTH, LINES, aperture=0.5)
    return simulate([camera], Atmosphere(maps, grid, log_tau=LOG_TAU), refine=1)


@pytest.fixture(scope="module")
def stored(observed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lte")
    observed[0].save(folder / "observation.h5")
    arguments = [folder / "observation.h5", "model.physics=lte", f"output={folder}/result.h5"]
    assert not main(["invert", *map(str, arguments), f"hydra.run.dir={folder}/run"])
    return folder / "result.h5"


def rms(model, truth):
    found, true = model.at_depth(-0.8), truth.at_depth(-0.8)
    return np.array([np.sqrt(np.mean((found[k] - true[k]) ** 2)) for k in benchmark.MAPS])


@pytest.mark.filterwarnings("ignore::torchinv.FitWarning")
def test_the_coupled_fit_undoes_the_blur(observed, stored):
    (observation, truth), result = observed, torchinv.load_result(stored)
    assert result.chi2 < 1.15 and result.diagnosis == ()
    alone = torchinv.invert(observation, "pixelwise", model=LTE)
    assert (rms(result.model, truth) < 0.6 * rms(alone.model, truth)).all()
    assert torchinv.invert(observation).chi2 > 2, "Milne-Eddington would have done"


def test_error_bars_grow_where_the_lines_see_nothing(stored):
    result = torchinv.load_result(stored)
    seen = np.abs(result.model.log_tau + 1).argmin()
    for name in ("temperature", "b_los", "velocity"):
        bars = np.median(result.uncertainty[name], (0, 1))
        assert bars[0] > bars[seen] and bars[-1] > 1.5 * bars[seen]
    assert (np.diff(result.model["gas_pressure"]) > 0).all()


def test_cubes_are_drawn_and_exported(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not main(["plot", str(stored), "output=figures"])
    assert (tmp_path / "figures" / "maps.png").stat().st_size > 10_000
    assert not main(["export", str(stored), "output=cubes.fits"])
    model = torchinv.load_result(stored).model
    cube = fits.getdata("cubes.fits", "TEMPERATURE")
    np.testing.assert_allclose(cube, np.moveaxis(model["temperature"], -1, 0))


def test_sirs_pixels_come_back(shared_data):
    folder = shared_data / "lte"
    observation = torchinv.load(folder / "pixels.h5")
    result, _ = benchmark.invert_as_sir(observation, "pixelwise")
    assert np.mean(benchmark.pixel_chi2(observation, result) < 1.5) >= 0.99
    truth, sirs = (
        benchmark.atmosphere(folder / "pixels_truth.h5", k) for k in ("model", "sir/model")
    )
    ours, theirs = (
        np.median(abs(benchmark.errors(m, truth)), (2, 3)) for m in (result.model, sirs)
    )
    assert (ours[0] < 40).all() and (ours[1:] < 1.5 * theirs[1:]).all()
