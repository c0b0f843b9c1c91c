import gc
import logging
import weakref
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchinv
from tests.runs.tools import ALONE, Launch, imager, observed, rms, run_alone, series, settings
from torchinv import InputError
from torchinv.cli import main
from torchinv.compiler.kernel import chunk_samples
from torchinv.data.settings import replace_settings
from torchinv.devices.workspace import Workspace
from torchinv.experiments import simulate
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.problem.window_operator import block_size
from torchinv.inversion.setup.job import prepare
from torchinv.models.base import Band
from torchinv.parallel.process_group import join_process_group
from torchinv.runs import runner
from torchinv.runs.memory import with_memory_budget
from torchinv.runs.planning import make_plan, peak_bytes, single_tile_plan
from torchinv.runs.tiling import TileJob
from torchinv.utils.host_memory import free_memory, memory_bytes

GIVEN = {"weight": 30, "time_weight": 30}


def in_pieces(observation, output, chosen, counts, init=None, ranks=ALONE, callbacks=()):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            runner, "make_plan", lambda job, *_: replace(single_tile_plan(job), counts=counts)
        )
        run_alone(observation, output, chosen, init, callbacks, ranks)
    return torchinv.load_result(output) if ranks.is_first else None


def assert_alike(ours, theirs, gauss):
    assert ours.model.grid == theirs.model.grid
    assert rms(ours.model.b_los - theirs.model.b_los) < gauss
    assert ours.chi2 == pytest.approx(theirs.chi2, rel=0.01)
    for name, fit in theirs.fits.items():
        np.testing.assert_allclose(ours.fits[name].stokes, fit.stokes, atol=3e-3)


def assert_fresh(result, observation, chosen):
    """Its fits are those that one process synthesises from its maps."""
    still = replace_settings(
        chosen, {"solver": {"max_steps": 0}, "uncertainty": {"method": "none"}}
    )
    fresh = torchinv.invert(observation, settings=still, init=result)
    assert result.chi2 == pytest.approx(fresh.chi2, rel=1e-4)
    for name, fit in fresh.fits.items():
        np.testing.assert_allclose(result.fits[name].stokes, fit.stokes, atol=3e-6)


@pytest.fixture(scope="module")
def pair():
    return observed(imager(shape=(64, 6)), imager("coarse", (30, 3), 0.21, (0.03, 0.0), 3.0))


@pytest.mark.slow
@given(st.floats(-90, 90), st.floats(0.1, 0.4), st.tuples(*[st.integers(1, 3)] * 3), st.booleans())
def test_every_datum_and_pixel_belongs_to_one_piece(rotation, scale, counts, pixelwise):
    windows = [imager(shape=(30, 27)), imager("other", (9, 8), scale, (0.2, -0.1), rotation)]
    blank = [replace(w.blank_window(), sigma=1.0) for w in windows]
    blank = [replace(w, stokes=np.ones_like(w.stokes)) for w in blank]
    times = [np.arange(12.0), np.linspace(-1, 13, 24).reshape(3, 8)]
    observation = series(torchinv.Observation(blank), times)
    job = prepare(observation, settings(method="pixelwise" if pixelwise else "coupled"))
    plan, maps = replace(single_tile_plan(job), counts=counts), np.zeros((12, 30, 27))
    owners = {w.name: np.zeros(w.stokes.shape[:3]) for w in observation.windows}
    for index in range(len(plan)):
        part = TileJob.cut(job, plan[index])
        maps[part.bounds.core] += 1
        for name, start in part.starts.items():
            owned = part.owned_pixels(part.job.observation[name])
            owners[name][*map(slice, start, np.add(start, owned.shape))] += owned
    i, j = job.domain.grid.index(*observation["other"].grid.centres())
    inside = (abs(i - 14.5) < 15) & (abs(j - 13) < 13.5)
    assert (maps == 1).all() and (owners["fine"] == 1).all() and owners["other"].max() == 1
    assert (owners["other"][:, inside] == 1).all()


def converging(*instruments):
    """Data, the truth to start from, and settings under which a few steps reach the minimum."""
    observation, truth = simulate(instruments, refine=1)
    fixed = dict.fromkeys(("doppler_width", "eta0", "damping", "s0"), truth)
    solver, given = {"max_steps": 8, "cg_iterations": 20}, GIVEN | {"stages": [1.0]}
    return observation, truth, settings(model={"fixed": fixed}, regularization=given, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["coupled", "pixelwise"])
def test_a_piece_is_freed_before_the_next_is_read(method, tmp_path, monkeypatch):
    made, alive, loaded, band = [], [], TileJob.load, Band.__init__

    def counting(part):
        alive.append(sum(reference() is not None for reference in made))
        return loaded(part)

    def noting(own, *given, **named):
        band(own, *given, **named)
        made.extend([weakref.ref(own.window)] * bool(alive))

    monkeypatch.setattr(TileJob, "load", counting)
    monkeypatch.setattr(Band, "__init__", noting)
    chosen = settings(method=method, solver={"max_steps": 1, "cg_iterations": 2})
    gc.disable()
    try:
        in_pieces(observed(imager(shape=(60, 4), psf=None)), tmp_path / "r.h5", chosen, (1, 3, 1))
    finally:
        gc.enable()
    assert made and alive == [0, 0, 0]


@pytest.mark.slow
def test_tiles_leave_no_seam(tmp_path):
    sharp = np.outer(*[np.array([1, 6, 1]) / 8] * 2)
    windows = imager(shape=(56, 4), psf=sharp), imager("coarse", (28, 2), 0.2, psf=None)
    observation, truth, chosen = converging(*windows)
    whole = torchinv.invert(observation, settings=chosen, init=truth)
    tiled = in_pieces(observation, tmp_path / "r.h5", chosen, (1, 2, 1), truth)
    assert_alike(tiled, whole, 3)
    assert rms((tiled.model.b_los - whole.model.b_los)[27:29]) < 3
    assert tiled.regularization == pytest.approx(whole.regularization)
    assert np.sum(tiled.bic) == pytest.approx(whole.bic.sum(), rel=1e-3)
    # A pixel's count depends on where the solver stopped, so it is compared at the same maps.
    still = replace_settings(chosen, {"solver": {"max_steps": 0}})
    counts = torchinv.invert(observation, settings=still, init=whole).effective_parameters
    tiled = in_pieces(observation, tmp_path / "still.h5", still, (1, 2, 1), whole)
    np.testing.assert_allclose(tiled.effective_parameters, counts, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["margin", "paper"])
def test_the_fit_of_tiles_is_a_fresh_synthesis(edge, tmp_path):
    halo = 1 / (1 + np.hypot(*np.ogrid[-17:18, -2:3]) ** 3)  # It reaches beyond the overlap.
    turned = imager("turned", (44, 2), 0.21, (0.03, 0.0), 2.0)
    observation = observed(imager(shape=(90, 4), psf=halo), turned)
    short = {"max_steps": 1, "cg_iterations": 2}
    chosen = settings(model={"edge": edge}, regularization=GIVEN, solver=short)
    assert_fresh(in_pieces(observation, tmp_path / "r.h5", chosen, (1, 3, 1)), observation, chosen)


def test_chunks_shrink_with_the_budget_of_a_gpu(pair):
    job = replace(prepare(pair, settings()), work=Workspace(torch.empty(0, device="meta")))
    small, large = with_memory_budget(job, 4e9), with_memory_budget(job, 80e9)
    assert block_size(large.work) == 20 * block_size(small.work)
    assert (
        chunk_samples(job.work.like, large.work.scratch)
        // chunk_samples(job.work.like, small.work.scratch)
        == 20
    )


def tiles_on_ranks(observation, output, chosen):
    with join_process_group("cpu") as ranks:
        in_pieces(observation, output, chosen, (1, 3, 1), ranks=ranks)


@pytest.mark.slow
def test_ranks_solve_tiles_and_pass_over_an_empty_one(tmp_path):
    plain = observed(imager(shape=(60, 4)))
    plain.windows[0].stokes[27:] = np.nan
    chosen = settings(solver={"max_steps": 1, "cg_iterations": 2})
    Launch(2, tmp_path, tiles_on_ranks, plain, tmp_path / "r.h5", chosen).wait(0)
    result = torchinv.load_result(tmp_path / "r.h5")
    assert np.isfinite(result.model.b_los[:40]).all() and np.isnan(result.model.b_los[40:]).all()
    assert (result.pixel_status[30:] == 2).all() and (result.pixel_status[:27] != 2).all()
    shares = (plain["fine"].stokes - result.fits["fine"].stokes) / plain["fine"].sigma
    assert result.chi2 == pytest.approx(np.nanmean(shares**2), rel=1e-4)
    expected = np.nansum(shares**2, (2, 3)) + result.effective_parameters * np.log(28)
    np.testing.assert_allclose(result.bic, expected, rtol=1e-3, atol=1e-3)
    assert np.isfinite(result.bic[:40]).all()


@pytest.mark.slow
def test_a_series_in_overlapping_blocks_matches_the_whole(tmp_path):
    windows = imager(shape=(4, 4), psf=None), imager("raster", (2, 2), 0.2, psf=None)
    still, truth, chosen = converging(*windows)
    movie = series(still, [np.arange(20.0), np.linspace(0, 19, 12).reshape(6, 2)])
    tiled = in_pieces(movie, tmp_path / "r.h5", chosen, (2, 1, 1), truth)
    assert_alike(tiled, torchinv.invert(movie, settings=chosen, init=truth), 3)
    assert_fresh(tiled, movie, chosen)
    np.testing.assert_array_equal(tiled.model.time, np.arange(20.0))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["turned", "binned", "raster", "stray", "fixed"])
def test_blocks_of_pixels_match_the_whole(case, pair, tmp_path):
    observation, model, init, counts = pair, {}, None, (1, 3, 2)
    if case == "binned":
        observation = observed(imager(shape=(32, 4)), imager("coarse", (16, 2), 0.2))
    elif case == "raster":
        still = observed(imager(shape=(2, 4)), imager("raster", (1, 2), 0.2))
        times = [np.arange(20.0), np.linspace(0, 19, 12).reshape(6, 2)]
        observation, counts = series(still, times), (3, 1, 1)
    elif case == "stray":
        model = {"stray_light": "mean"}
    elif case == "fixed":
        model = {"fixed": {"damping": np.linspace(0.1, 0.4, 384).reshape(64, 6)}}
        init = torchinv.invert(pair, "pixelwise", settings=settings(solver={"max_steps": 0}))
    chosen = settings(method="pixelwise", model=model, solver={"restarts": 0, "max_steps": 2})
    whole = torchinv.invert(observation, settings=chosen, init=init)
    ours = in_pieces(observation, tmp_path / "r.h5", chosen, counts, init)
    assert_alike(ours, whole, 0.1)
    assert ours.status == whole.status and ours.solved is None


@pytest.mark.slow
def test_an_empty_block_has_no_data(tmp_path):
    plain = observed(imager(shape=(8, 3)))
    plain.windows[0].stokes[4:] = np.nan
    chosen = settings(method="pixelwise", solver={"max_steps": 2})
    assert "12 no data" in in_pieces(plain, tmp_path / "r.h5", chosen, (1, 2, 1)).status


@pytest.fixture(scope="module")
def huge(tmp_path_factory):
    """A file that claims 50 frames of 4096 x 4096 pixels, and takes no room: it has one row."""
    path = tmp_path_factory.mktemp("huge") / "huge.h5"
    row = observed(imager(shape=(1, 16)))
    row.save(path)
    with h5py.File(path, "r+") as file:
        del file["fine/stokes"]
        shape = (50, 4096, 4096, 4, 7)
        stokes = file["fine"].create_dataset(
            "stokes", shape, "f4", chunks=(1, 1, 16, 4, 7), fillvalue=1
        )
        stokes[0, 0, :16] = row.windows[0].stokes[0]
        file["fine/time"] = np.arange(50.0)
    return path


@pytest.mark.slow
def test_plans_keep_to_their_budget_or_are_refused(huge):
    job = prepare(torchinv.load(huge, defer=True, padding=False), settings())
    plans = [make_plan(job, memory, ranks) for memory, ranks in [(4e9, 1), (64e9, 1), (64e9, 8)]]
    assert peak_bytes(job, plans[0]) <= 4e9 < peak_bytes(job, plans[1]) <= 64e9
    assert len(plans[0]) > len(plans[1]) > len(plans[2]) > 1
    with pytest.raises(InputError, match=r"0\.4 GB is too little"):
        make_plan(job, 4e8)
    with pytest.raises(InputError, match=r"needs about .* GB"):
        torchinv.invert(job.observation, settings=settings())


def test_a_long_series_with_a_raster_is_cut_in_time(huge):
    fine = torchinv.load(huge, defer=True, padding=False)["fine"]
    fine = fine.part(slice(None), slice(0, 24), slice(0, 24))
    times = np.linspace(0, 49, 240).reshape(10, 24)
    raster = replace(fine, name="raster", stokes=fine.stokes[:10], time=times)
    for windows in ([fine, raster], [replace(fine, time=fine.time[:, None] + times[0] / 5)]):
        job = prepare(torchinv.Observation(windows), settings())
        plan = make_plan(
            job, memory := peak_bytes(job, replace(single_tile_plan(job), counts=(3, 1, 1)))
        )
        parts = [TileJob.cut(job, plan[index]).job for index in range(len(plan))]
        assert plan.counts == (3, 1, 1)
        assert all(peak_bytes(part, single_tile_plan(part)) <= memory for part in parts)


def test_maps_in_memory_count_against_the_budget(pair):
    job = prepare(pair, settings())
    init = torchinv.Atmosphere.from_array(np.ones((64, 6, 9)), job.domain.grid)
    assert (
        peak_bytes(job, single_tile_plan(job), 1, FirstGuess.of(init))
        - peak_bytes(job, single_tile_plan(job))
        == 64 * 6 * 9 * 8
    )


@pytest.mark.slow
def test_the_log_and_info_tell_of_tiles(pair, tmp_path, caplog, capsys):
    chosen = settings(solver={"max_steps": 0}, uncertainty={"method": "none"})
    job = prepare(pair, chosen)
    memory = peak_bytes(job, single_tile_plan(job)) - 1
    with caplog.at_level(logging.INFO):
        run_alone(pair, tmp_path / "r.h5", chosen, memory=memory)
    assert "2 overlapping tiles of 32 rows x 6 columns" in caplog.text
    pair.save(tmp_path / "pair.h5")
    assert main(["info", f"input={tmp_path}/pair.h5", "memory=2GB", "ranks=2", "device=cpu"]) == 0
    assert "each of 2 ranks on cpu, with a budget of 2 GB" in capsys.readouterr().out


def test_sizes_are_read_in_their_units():
    sizes = [memory_bytes(text) for text in ("2", "2GB", "500 mb", "1.5GiB", ".5T", "auto")]
    assert sizes == [2e9, 2e9, 5e8, 1.5 * 2**30, 5e11, None]
    for text in ("0", "-1", "much", "2 GB each", "nan"):
        with pytest.raises(InputError, match="such as 2GB"):
            memory_bytes(text)


def test_a_schedulers_limit_on_a_parent_group_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "proc/meminfo": "MemTotal: 900000 kB\nMemAvailable:   800000 kB\n",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job/memory.max": "5000000\n",
        "sys/fs/cgroup/slurm/job/memory.stat": "anon 1000000\nfile 3000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory(tmp_path) == 4_000_000
