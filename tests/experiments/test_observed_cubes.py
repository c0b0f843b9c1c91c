"""`synthesize` and `simulate` on atmospheres such as simulations give, whole and in pieces."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch

import torchinv
from tests.io.test_simulation_cube import box
from torchinv import Grid, Observation, synthesize
from torchinv.cli import main
from torchinv.experiments import (
    Instrument,
    make_scene,
    paper,
    paper_instruments,
    score,
    simulate,
    simulator,
    stratified,
)
from torchinv.experiments.figures import paper_figures
from torchinv.inversion.methods import synthesis

WAVELENGTH = 6302.4931 + np.linspace(-0.12, 0.12, 4)


def rough_cube(shape):
    """Columns that differ at random from their neighbours, and are far from hydrostatic."""
    rng = np.random.default_rng(0)
    cubes = box(shape=shape, v_z=None)
    cubes["gas_pressure"] *= rng.uniform(0.5, 2, (*shape, 1))
    cubes["v_z"] = rng.normal(0, 2, (*shape, 1)) + 0 * cubes["b_z"]
    cubes["b_z"] *= rng.normal(0, 10, (*shape, 1))
    return torchinv.from_simulation(**cubes, log_tau=np.linspace(-3, 1.2, 15))


def camera(grid, name="w", **changes):
    return Instrument(name, grid, WAVELENGTH, ("fe6302",), noise=0.0, **changes)


def test_a_coarse_pixel_gets_the_mean_spectrum_of_the_columns_within_it():
    model = rough_cube((6, 9))
    rows = torch.from_numpy(np.stack([model[name] for name in torchinv.LTE.rows], 2))
    forward = torchinv.LTE(WAVELENGTH, ["fe6302"], model.log_tau, compile="never")
    columns = forward(rows, torch.from_numpy(model["gas_pressure"])).numpy()
    assert abs(columns - forward(rows).numpy()).max() > 0.01, "the pressure would not matter"
    quiet = forward.continuum(forward.quiet_sun()).numpy()  # the unit of `simulate`
    for factor in (1, 3):
        expected = columns.reshape(6 // factor, factor, -1, factor, 4, 4).mean((1, 3))
        detector = camera(model.grid.binned(factor))
        seen = simulate([detector], model)[0]["w"].stokes
        np.testing.assert_allclose(seen * quiet, expected, atol=3e-5)
        made = synthesize(model, Observation([detector.blank_window()]), compile="never")
        np.testing.assert_allclose(made["w"].stokes, expected, atol=3e-5)


def in_pieces_and_whole(monkeypatch, values, *arguments, **settings):
    whole, counts = synthesize(*arguments, compile="never", **settings), []
    read = synthesis._read_unknowns
    monkeypatch.setattr(synthesis, "_PIECE_VALUES", values)
    monkeypatch.setattr(synthesis, "_read_unknowns", lambda *a: counts.append(a[3:]) or read(*a))
    parts = synthesize(*arguments, compile="never", **settings)
    assert len(counts) >= 3
    for part, window in zip(parts.windows, whole.windows, strict=True):
        assert np.isfinite(window.stokes).mean() > 0.9
        np.testing.assert_allclose(part.stokes, window.stokes, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["margin", "paper"])
def test_synthesis_in_pieces_equals_that_in_one_through_any_optics(edge, monkeypatch):
    model = make_scene(Grid((90, 70), (0.1, 0.1)))
    psf = np.random.default_rng(1).random((5, 4))
    turned = camera(Grid((30, 16), (0.2, 0.23), (0.4, -0.3), 25.0), "turned", psf=psf)
    shift = np.random.default_rng(2).normal(0, 0.003, (30, 16))
    windows = [
        camera(model.grid, psf=psf).blank_window(),
        replace(turned.blank_window(), wavelength_shift=shift),
    ]
    in_pieces_and_whole(monkeypatch, 60_000, model, Observation(windows), model={"edge": edge})


@pytest.mark.slow
def test_a_cube_is_synthesised_in_pieces_as_in_one(monkeypatch):
    model = rough_cube((96, 4))
    window = camera(model.grid.binned(2), psf=np.ones((3, 1)), psf_pixel_scale=(0.1, 0.1))
    in_pieces_and_whole(monkeypatch, 50_000, model, Observation([window.blank_window()]))


def test_a_cube_is_simulated_in_pieces_as_in_one_and_only_where_it_is_seen(monkeypatch):
    model = rough_cube((40, 6))
    whole = simulate([camera(model.grid, aperture=2.0)], model)[0]["w"].stokes
    monkeypatch.setattr(simulator, "_CUBE_VALUES", 1000)
    monkeypatch.setattr(stratified, "_PIXELS_AT_ONCE", 70)
    part = camera(model.grid.region(slice(16, 22), slice(0, 3)), aperture=2.0)
    np.testing.assert_allclose(simulate([part], model)[0]["w"].stokes, whole[16:22, :3], atol=5e-5)


def test_a_stratified_truth_is_scored_at_one_depth():
    model = rough_cube((4, 4))
    truth = simulate([camera(model.grid)], model)[1]
    fitted = replace(truth, maps=truth.maps | {"velocity": truth["velocity"] + truth.log_tau})
    assert score(fitted, truth)["velocity"] == pytest.approx(0.9)  # the depth nearest to -1
    assert score(fitted.at_depth(-3), truth, log_tau=0)["velocity"] == pytest.approx(3)
    coarse = simulate([camera(model.grid.binned(2))], model)[1]
    assert score(truth, coarse)["velocity"] < 1e-4


@pytest.mark.slow
def test_a_saved_cube_is_observed_and_compared_with_maps_as_in_the_paper(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchinv.io.save(model := rough_cube((8, 8)), "cube.h5")
    assert not main(["simulate", "truth=cube.h5", "aperture=0.65", "samples=6", "output=seen.h5"])
    truth = torchinv.load_model("seen_truth.h5")
    np.testing.assert_allclose(truth["gas_pressure"], model["gas_pressure"], rtol=1e-4)

    fitted = make_scene(truth.grid)
    fitted["velocity"][:] = truth.at_depth(-1)["velocity"] + 0.25
    scores = paper.score_experiment(fitted, truth, [1.0, 4.0])
    assert scores["velocity"] == pytest.approx(0.25)
    assert paper.score_experiment(truth, truth, [1.0, 4.0])["band_power"] == pytest.approx(1)
    by_name = (dict.fromkeys(paper.EXPERIMENTS, value) for value in (fitted, scores))
    figures = paper_figures(torchinv.load("seen.h5"), paper_instruments(), truth, *by_name)
    _, maps, _, widths, _ = islice(figures, 5)
    np.testing.assert_allclose(maps.axes[0].images[0].get_array(), truth.at_depth(-1).b_los)
    assert "Truth" not in [axes.get_title() for axes in widths.axes]
