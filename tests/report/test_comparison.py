"""The ranking of fits, their differences, and the verb `compare`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchinv
from tests.inversion.scenes import changed, observe, smooth_scene
from torchinv import Atmosphere, Grid, InputError, Result
from torchinv.cli import main
from torchinv.report.comparison.difference_figures import (
    comparison_figures,
    difference_panels,
    preference_figure,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchinv.FitWarning")
SCENE = smooth_scene((4, 4))
DATA = observe(SCENE, samples=8)


def fit(observation=DATA, **settings):
    quick = {"init": SCENE, "compile": "never", "solver": {"max_steps": 0}}
    return torchinv.invert(observation, "pixelwise", **quick | settings)


@pytest.fixture(scope="module")
def plain():
    return fit()


def test_a_fixed_parameter_that_is_right_saves_its_share_of_the_bic(plain, tmp_path):
    fit(model={"fixed": {"damping": 0.25}}).save(tmp_path / "fixed.h5")
    comparison = torchinv.compare([plain, tmp_path / "fixed.h5"])
    assert comparison.groups == [["fixed.h5", "fit 1"]]
    saved = comparison.effective_parameters["fit 1"] - comparison.effective_parameters["fixed.h5"]
    assert 0.7 * 16 < saved < 16
    gain = comparison.bic["fit 1"] - comparison.bic["fixed.h5"]
    assert gain == pytest.approx(saved * np.log(32), abs=0.1)
    assert "model.fixed.damping=0.25" in str(comparison) and "prefers fixed.h5" in str(comparison)


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("other data", {"observation": changed(DATA, stokes=DATA.windows[0].stokes[::-1])}),
        ("another noise", {"observation": changed(DATA, sigma=np.array(1.1e-3))}),
        ("noise.weights", {"noise": {"weights": {"V": 2}}}),
        ("noise.mask", {"noise": {"mask": [[6173.0, 6173.05]]}}),
        ("uncertainty.method=none", {"uncertainty": {"method": "none"}}),
    ],
)
def test_fits_that_cannot_be_compared_are_not_ranked(plain, cause, changes):
    comparison = torchinv.compare({"a": plain, "b": fit(**changes)})
    assert all(len(group) == 1 for group in comparison.groups)
    assert cause in str(comparison) and "prefers" not in str(comparison)


def test_results_of_earlier_releases_have_no_bic_but_differences():
    stored = Path(__file__).parents[1] / "released"
    comparison = torchinv.compare([stored / "version1", stored / "version2"])
    assert "earlier release" in str(comparison) and np.isnan(comparison.bic["version2"])
    assert difference_panels(*comparison.results.values(), ["b_los"])


def test_a_lead_within_the_solvers_tolerance_decides_nothing(plain):
    large = replace(plain, bic=plain.bic + 1000)
    for lead, is_decided in ((0.5, False), (2, True)):
        table = str(torchinv.compare([large, replace(large, bic=large.bic + lead)]))
        assert ("prefers fit 1" in table) == is_decided != ("cannot tell fit 1 from" in table)


def test_the_table_says_what_biases_a_bic(plain):
    known = fit(model={"fixed": {"velocity": SCENE["velocity"]}})
    table = " ".join(str(torchinv.compare([plain, known])).split())
    assert "In fit 2, the maps of model.fixed" in table and "noise.weights" not in table
    assert "In fit 1, 2, the solver had not converged" in table
    weighted = fit(noise={"weights": {"V": 2}})
    assert "noise.weights scales" in str(torchinv.compare([weighted, weighted]))
    for lead, is_doubtful in ((1, True), (20, False)):
        coupled = replace(plain, bic=plain.bic - lead, config=plain.config | {"method": "coupled"})
        assert ("an estimate" in str(torchinv.compare([plain, coupled]))) == is_doubtful


def test_a_slit_gets_a_curve_of_each_fits_excess():
    scene = smooth_scene((5, 1))
    slit = fit(observe(scene, samples=8), init=scene)
    other = replace(slit, bic=slit.bic + np.array([3, -2, 1, np.nan, -4])[:, None])
    (axes,) = preference_figure(torchinv.compare([slit, other]), "fit 1").axes
    curves = [line.get_ydata() for line in axes.lines]
    np.testing.assert_allclose(curves, [[0, 2, 0, np.nan, 4], [3, 0, 1, np.nan, 0]], atol=1e-4)
    assert axes.get_xlabel() == "y [arcsec]"


def test_a_failed_pixel_is_left_out_of_every_fit(plain):
    bic = plain.bic + 1
    bic[1, 1] = np.nan
    comparison = torchinv.compare({"whole": plain, "holed": replace(plain, bic=bic)})
    assert comparison.bic["holed"] - comparison.bic["whole"] == pytest.approx(15, abs=1e-3)
    assert "leave out 1 of the pixels" in str(comparison)


def test_an_oversampled_fit_is_ranked_on_the_pixels_of_the_data(plain):
    finer = fit(model={"oversample": 2})
    comparison = torchinv.compare({"finer": finer, "plain": plain})
    assert comparison.groups == [["plain", "finer"]]
    assert comparison.bic_maps("plain")["finer"][0, 1] == pytest.approx(finer.bic[:2, 2:4].sum())


def test_differences_cross_grids_depths_and_the_azimuths_wrap():
    grid, depths = Grid((2, 3)), np.array([-2.0, 0.0])
    flat = {"velocity": np.arange(6.0).reshape(2, 3), "azimuth": np.full((2, 3), 178.0)}
    velocity = np.kron(flat["velocity"], np.ones((2, 2)))[..., None] + depths
    deep = {"velocity": velocity, "azimuth": np.tile([179.0, 3.0], (4, 3)), "own": velocity}
    reference = Result(Atmosphere(flat, grid), {}, {}, 1.0, "")
    result = Result(Atmosphere(deep, grid.refined(2), log_tau=depths), {}, {}, 1.0, "")
    panels = difference_panels(result, reference, log_tau=[-0.5, -2])
    assert all(panel.grid == grid for panel in panels)
    for panel, expected in zip(panels, (-0.5, -2, 3), strict=True):
        np.testing.assert_allclose(panel.values, expected)
    far = replace(reference, model=replace(reference.model, grid=replace(grid, offset=(50, 0))))
    assert comparison_figures(torchinv.compare([result, far])) == ({}, ["fit 2"])
    with pytest.raises(InputError, match="panel that the fits share"):
        comparison_figures(torchinv.compare([result, reference]), ["own"])
    with pytest.raises(InputError, match="Give a depth of the model"):
        difference_panels(result, reference, log_tau=[1])


@pytest.mark.slow
def test_a_sweep_its_log_and_the_verb_give_the_same_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.save("data.h5")
    torchinv.io.save(SCENE, "truth.h5")
    words = ["data.h5", "init=truth.h5", "compile=never", "solver.max_steps=0", "output=$a, b$"]
    assert main(["invert", "-m", *words, "regularization.weight=50,1000"]) == 0
    summary = capsys.readouterr().out
    paths = sorted(Path("$a, b$").glob("*/result.h5"), reverse=True)
    assert main(["compare", *map(str, paths), "output=out", "panels=[b_los]"]) == 0
    table = capsys.readouterr().out
    assert {path.name for path in Path("out").iterdir()} == {
        "comparison.txt",
        "difference_1.png",
        "preferred.png",
    }
    assert table.startswith(str(torchinv.compare("$a, b$")))
    for path in paths:
        result = torchinv.load_result(path)
        events = EventAccumulator(str(path.parent / "tensorboard")).Reload()
        for tag, values in {
            "BIC": result.bic,
            "effective_parameters": result.effective_parameters,
        }.items():
            total = values.sum(dtype=float)
            assert f" {total:.1f} " in summary and f" {total:.1f} " in table
            assert events.Scalars(f"Criteria/{tag}")[0].value == pytest.approx(total)
    for wrong in ("out", "data.h5", "missing.h5"):
        assert main(["compare", str(paths[0]), wrong]) == 2
        assert wrong in capsys.readouterr().err
