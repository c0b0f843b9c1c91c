"""`calibrate=[log_gf]` finds the oscillator strength with which the spectra were computed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchinv
from tests.models import direct
from tests.runs.tools import Launch
from torchinv import Observation, Window
from torchinv.cli import main
from torchinv.data.lines import find_lines
from torchinv.inversion.calibration import calibrated

pytestmark = pytest.mark.slow

NAMES, WAVELENGTH = ("fe6301", "fe6302"), np.linspace(6301.1, 6302.9, 60)
TRUE = -1.03


def observe(seed):
    """4 x 4 pixels by the direct Milne-Eddington solution, whose log gf is not the catalogue's."""
    random = np.random.default_rng(seed)
    first, second = find_lines(NAMES)
    low, high = (
        [300, 20, 0, -1, 0.027, 5, 0.1, 0.2, 0.7],
        [1800, 160, 180, 1, 0.035, 15, 0.3, 0.3, 0.9],
    )
    lines = first, replace(second, log_gf=TRUE)
    stokes = [direct.spectra(p, WAVELENGTH, lines) for p in random.uniform(low, high, (16, 9))]
    stokes = np.reshape(stokes, (4, 4, 4, -1)) + random.normal(0, 1e-3, (4, 4, 4, WAVELENGTH.size))
    return Observation([Window("w", stokes, WAVELENGTH, NAMES, sigma=1e-3)])


@pytest.mark.parametrize("method", ["pixelwise", "coupled"])
def test_the_strength_is_found_within_its_error(method):
    result = torchinv.invert(observe(0), method, calibrate=["log_gf"], compile="always")
    assert list(result.metadata["log_gf"]) == ["fe6302"]
    value, error = result.metadata["log_gf"]["fe6302"]
    assert abs(value - TRUE) < 4 * error < 0.005
    assert result.chi2 < 1.1 and result.diagnosis == ()


def test_the_strength_goes_on_to_later_fits_or_is_missed_aloud(caplog):
    observation = observe(0)
    result = torchinv.invert(observation, "pixelwise", calibrate=["log_gf"], compile="always")
    again = torchinv.invert(calibrated(observation, result), "pixelwise", init=result)
    assert again.chi2 == pytest.approx(result.chi2, rel=1e-3) and "log gf" not in caplog.text
    with pytest.warns(torchinv.FitWarning):
        torchinv.invert(observation, "pixelwise", init=result, solver={"max_steps": 0})
    assert "init fitted a log gf of -1.030 for fe6302" in caplog.text


def test_the_error_bar_is_the_scatter_over_the_noise():
    fits = [
        torchinv.invert(observe(seed), "pixelwise", calibrate=["log_gf"], compile="always")
        for seed in range(8)
    ]
    values, errors = np.transpose([fit.metadata["log_gf"]["fe6302"] for fit in fits])
    assert 0.4 < np.sqrt(np.mean(((values - TRUE) / errors) ** 2)) < 2


def test_two_ranks_share_the_strength_and_info_shows_it(tmp_path, capsys):
    observe(0).save(tmp_path / "in.h5")
    words = ["method=pixelwise", "calibrate=[log_gf]", "device=cpu", "compile=always"]
    Launch(2, tmp_path, main, ["invert", "in.h5", "output=out.h5", *words]).wait(0)
    result = torchinv.load_result(tmp_path / "out.h5")
    assert result.metadata["log_gf"]["fe6302"][0] == pytest.approx(TRUE, abs=0.003)
    assert np.max(result.fits["w"].chi2) < 1.4
    assert main(["info", str(tmp_path / "out.h5")]) == 0
    assert "log_gf: fe6302 -1.0" in capsys.readouterr().out


def test_a_strength_that_is_too_large_is_corrected_in_sirs_spectra(shared_data, tmp_path):
    built_in = Path(torchinv.__file__).parent / "data" / "lines.toml"
    (tmp_path / "lines.toml").write_text(built_in.read_text().replace("= -1.160", "= -1.060"))
    observation = torchinv.load(shared_data / "lte" / "pixels.h5", crop=[0, 1, 0, 8])
    model = {"physics": "lte", "catalogue": str(tmp_path / "lines.toml")}
    result = torchinv.invert(observation, "pixelwise", model=model, calibrate=["log_gf"])
    value, error = result.metadata["log_gf"]["fe6302"]
    assert value == pytest.approx(-1.16, abs=0.01) and 0 < error < 0.01 and result.chi2 < 1.1
