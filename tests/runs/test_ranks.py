import os
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

import torchinv
from tests.runs.tools import Launch, command, imager, observed, rms, run_alone, settings
from torchinv.inversion.problem.penalties import LinearizedSpatialRegularizer
from torchinv.parallel.process_group import join_process_group
from torchinv.parallel.stopping import Stopped
from torchinv.runs import progress_forwarder
from torchinv.runs.checkpoints import checkpointer
from torchinv.runs.checkpoints.checkpointer import Checkpointer

pytestmark = pytest.mark.slow

QUICK = ["regularization.weight=30", "tensorboard=false"]


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    """A fine window and a rotated coarse one on disk, with their serial result."""
    folder = tmp_path_factory.mktemp("turned")
    observation = observed(imager(), imager("coarse", (12, 5), 0.19, (0.03, -0.05), 12.0))
    observation.save(folder / "data.h5")
    result = torchinv.invert(observation, settings=settings(regularization={"weight": 30}))
    result.save(folder / "serial.h5")
    return folder / "data.h5", folder / "serial.h5"


def layout_of(path):
    with h5py.File(path) as file:
        found = {"/": sorted(file.attrs)}
        file.visititems(
            lambda name, node: found.update(
                {name: (sorted(node.attrs), getattr(node, "shape", 0), getattr(node, "dtype", 0))}
            )
        )
    return found


def test_three_ranks_write_the_serial_result_and_one_log(turned, tmp_path):
    """The ranks' preconditioner differs, so a fit that is cut short needs a smooth start."""
    data, serial = turned[0], tmp_path / "serial.h5"
    chosen = settings(regularization={"weight": 30})
    torchinv.invert(torchinv.load(data), settings=chosen, init="constant").save(serial)
    launch = Launch(3, tmp_path, command, f"input={data}", "output=r.h5", QUICK[0], "init=constant")
    launch.wait(0)
    assert layout_of(tmp_path / "r.h5") == layout_of(serial)
    ours, theirs = torchinv.load_result(tmp_path / "r.h5"), torchinv.load_result(serial)
    assert rms(ours.model.b_los - theirs.model.b_los) < 3
    assert ours.chi2 == pytest.approx(theirs.chi2, rel=2e-3)
    assert ours.solved.grid == theirs.solved.grid
    np.testing.assert_allclose(ours.uncertainty["velocity"], theirs.uncertainty["velocity"], 0.05)
    np.testing.assert_allclose(ours.effective_parameters, theirs.effective_parameters, 0.02)
    assert ours.bic.sum() == pytest.approx(theirs.bic.sum(), rel=2e-3)
    for name, fit in theirs.fits.items():
        np.testing.assert_allclose(ours.fits[name].stokes, fit.stokes, atol=2e-3)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert sorted(p.name for p in folder.iterdir()) == ["config.yaml", "run.log", "tensorboard"]
    assert "3 ranks" in launch.texts[0] and launch.texts[1:] == ["", ""]
    assert not (tmp_path / "r.h5.checkpoint").exists()


def test_torchrun_shards_a_pixelwise_fit_of_a_foreign_file(turned, tmp_path):
    window = torchinv.load(turned[0])["fine"]
    np.savez(tmp_path / "cube.npz", stokes=window.stokes, wavelength=window.wavelength)
    port = Launch.free_port()
    ranks = ["--master-addr=127.0.0.1", f"--master-port={port}", "--nproc-per-node=2"]
    words = ["input=cube.npz", "output=r.h5", "method=pixelwise", "compile=never", "device=cpu"]
    words += ["solver.restarts=0", "solver.max_steps=2", "tensorboard=false", "data.axes=yxsw"]
    line = [sys.executable, "-m", "torch.distributed.run", *ranks, "-m", "torchinv", "invert"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*line, *words], cwd=tmp_path, env=os.environ | loopback, check=True)
    ours, chosen = torchinv.load_result(tmp_path / "r.h5"), settings(solver={"restarts": 0})
    alone = torchinv.invert(
        torchinv.load(tmp_path / "cube.npz", axes="yxsw"), "pixelwise", settings=chosen
    )
    assert ours.statistics["pieces"] == 2 and ours.chi2 == pytest.approx(alone.chi2, rel=1e-3)
    assert np.median(abs(ours.model.b_los - alone.model.b_los)) < 0.1


def die_after_two_steps(*words):
    keep, checkpointer._MAX_TIME_FRACTION = Checkpointer.update, np.inf  # Every step is saved.

    def fatal(self, name, problem, state):
        if os.environ["RANK"] == "1" and state.steps == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        keep(self, name, problem, state)

    Checkpointer.update = fatal
    return command(*words)


def test_a_dead_rank_stops_the_others_and_one_process_can_finish(
    turned, tmp_path, monkeypatch, capsys
):
    words = [f"input={turned[0]}", "output=r.h5", *QUICK]
    launch = Launch(2, tmp_path, die_after_two_steps, *words)
    assert launch.wait() == [1, -signal.SIGKILL]
    assert "another rank has ended" in launch.texts[0] and "Traceback" not in launch.texts[0]
    states = sorted(path.name for path in tmp_path.glob("r.h5.checkpoint/state-*"))
    assert [name[13:21] for name in states] == ["2-rank-0", "2-rank-1", "3-rank-0"]
    monkeypatch.chdir(tmp_path)
    assert command(*words, "resume=true") == 0
    assert "Going on after step 2." in capsys.readouterr().out
    ours, theirs = torchinv.load_result("r.h5"), torchinv.load_result(turned[1])
    assert rms(ours.model.b_los - theirs.model.b_los) < 3


def stop_while_rows_travel(stopping, *words):
    keep, plain = Checkpointer.update, LinearizedSpatialRegularizer.add_normal

    def interrupted(*arguments):
        if int(os.environ["RANK"]) in stopping:
            signal.raise_signal(signal.SIGTERM)
        return plain(*arguments)

    def armed(self, name, problem, state):
        keep(self, name, problem, state)
        if state.steps == 2:
            LinearizedSpatialRegularizer.add_normal = interrupted

    Checkpointer.update = armed
    return command(*words)


@pytest.mark.parametrize(("stopping", "statuses"), [((0, 1), [143, 143]), ((1,), [1, 143])])
def test_a_signal_in_the_middle_of_an_exchange_leaves_a_checkpoint(
    turned, tmp_path, stopping, statuses
):
    words = [f"input={turned[0]}", "output=r.h5", *QUICK]
    launch = Launch(2, tmp_path, stop_while_rows_travel, stopping, *words)
    assert launch.wait() == statuses and "Traceback" not in "".join(launch.texts)
    assert len(list(tmp_path.glob("r.h5.checkpoint/state-0-step-2-*"))) == 2


def go_on_and_watch(observation, output, chosen):
    progress_forwarder._MAX_SHOWN_PIXELS, shown = 5, {}
    with join_process_group("cpu") as ranks:
        watch = [lambda progress: shown.update({progress.step: progress.model()})]
        result = run_alone(observation, output, chosen, None, watch, ranks, resume=True)
    if ranks.is_first:
        whole = torchinv.load_result(output).model
        assert min(shown) == 3
        np.testing.assert_allclose(shown[max(shown)].to_array(), whole.to_array()[::5, ::5], 1e-5)
        np.testing.assert_array_equal(result.model.to_array(), whole.to_array())


def test_ranks_go_on_from_one_process_and_show_thinned_maps(turned, tmp_path):
    observation, output = torchinv.load(turned[0]), tmp_path / "r.h5"
    chosen = settings(regularization={"weight": 30})
    stop = [lambda progress: progress.step == 3 and signal.raise_signal(signal.SIGTERM)]
    with pytest.raises(Stopped):
        run_alone(observation, output, chosen, callbacks=stop)
    Launch(3, tmp_path, go_on_and_watch, observation, output, chosen).wait(0)
    ours, theirs = torchinv.load_result(output), torchinv.load_result(turned[1])
    assert rms(ours.model.b_los - theirs.model.b_los) < 3


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("output=.", "is a folder"),
        ("model.fixed.nothing=1", "unknown"),
        ("calibrate=[defocus]", "needs a pupil"),
    ],
)
def test_bad_input_is_reported_once(turned, tmp_path, word, message):
    launch = Launch(2, tmp_path, command, f"input={turned[0]}", word)
    launch.wait(2)
    assert message in launch.texts[0] and launch.texts[1] == ""
