"""Small problems, and ranks as real processes that talk through gloo on the loopback."""

import multiprocessing
import os
import socket
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from torchinv import Grid, Settings
from torchinv.cli import main
from torchinv.data.settings import SolverSettings, replace_settings
from torchinv.experiments import Instrument, simulate
from torchinv.parallel.ranks import Ranks
from torchinv.runs.runner import Runner

# Processes are forked from one that has imported torch, which saves seconds for each.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.runs.warm"])
WAVELENGTH = 6173.334 + np.array([-0.175, -0.105, -0.035, 0.035, 0.105, 0.175, 0.35])
PSF = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)
ALONE = Ranks(torch.device("cpu"))


def imager(name="fine", shape=(24, 10), scale=0.1, offset=(0, 0), rotation=0.0, psf=PSF):
    grid = Grid(shape, (scale, scale), offset, rotation)
    return Instrument(name, grid, WAVELENGTH, ("fe6173",), psf=psf, noise=3e-3)


def observed(*instruments):
    return simulate(instruments or [imager()], refine=1)[0]


def series(observation, times):
    """The same scene at all `times`, with fresh noise and a slow change of the polarisation."""
    random, windows = np.random.default_rng(1), []
    for window, time in zip(observation.windows, times, strict=True):
        stokes = np.repeat(window.stokes[None], len(time), 0)
        stokes[..., 3, :] *= 1 + 0.1 * np.sin(time / 5).reshape(len(time), 1, -1, 1)
        stokes += random.normal(0, 3e-3, stokes.shape).astype(stokes.dtype)
        windows.append(replace(window, stokes=stokes, time=time, sigma=np.float32(4e-3)))
    return replace(observation, windows=tuple(windows))


def settings(**changes):
    """A short fit; `command` makes the same."""
    solver = SolverSettings(max_steps=2, cg_iterations=4)
    return replace_settings(Settings(compile="never", device="cpu", solver=solver), changes)


def run_alone(observation, output, chosen, init=None, callbacks=(), ranks=ALONE, **means):
    runner = Runner(Path(output), ranks, **means)
    with runner.running():
        return runner.invert(observation, chosen, init, callbacks)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


class Launch:
    """`size` processes that call `function(*arguments)` in `folder`, as under torchrun."""

    def __init__(self, size, folder, function, *arguments):
        self.store = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True)
        port = self.store.port
        self.logs = [Path(folder) / f"rank{rank}.txt" for rank in range(size)]
        self.processes = [
            CONTEXT.Process(target=_rank, args=(rank, size, port, log, function, arguments))
            for rank, log in enumerate(self.logs)
        ]
        with pytest.MonkeyPatch.context() as patch:  # The fork server does not get sys.path.
            patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
            patch.setenv("CUDA_VISIBLE_DEVICES", "")  # Forked ranks cannot use a GPU.
            for process in self.processes:
                process.start()

    @staticmethod
    def free_port():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    def wait(self, expect=None):
        """The exit statuses, which must all be `expect` if that is given."""
        try:
            for process in self.processes:
                process.join(120)
        finally:
            for process in self.processes:
                process.kill()
        statuses = [process.exitcode for process in self.processes]
        assert expect is None or set(statuses) == {expect}, "\n".join(self.texts)
        return statuses

    @property
    def texts(self):
        return [log.read_text() for log in self.logs]


def command(*words):
    short = ["solver.max_steps=2", "solver.cg_iterations=4"]
    return main(["invert", "compile=never", "device=cpu", *short, *map(str, words)])


def _rank(rank, size, port, log, function, arguments):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": loopback}
    meeting["TORCHELASTIC_USE_AGENT_STORE"] = "True"
    os.environ.update({name: str(value) for name, value in (place | meeting).items()})
    os.chdir(log.parent)
    torch.set_num_threads(1)
    with log.open("w") as stream:
        os.dup2(stream.fileno(), 1)
        os.dup2(stream.fileno(), 2)
    sys.exit(function(*arguments))
