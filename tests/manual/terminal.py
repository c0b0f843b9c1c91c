"""Runs a command of the manual as nearly as one small machine without a network can."""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np

from tests.manual.pages import ROOT
from torchinv.cli import main
from torchinv.cli.verbs import view

FEW_STEPS = {"max_steps": 1, "restarts": 0}
SMALL_SCENE = ["size=14", "samples=8"]
#: Keys that make each verb quick; they replace the manual's.
ECONOMY = {
    "demo": SMALL_SCENE,
    "simulate": SMALL_SCENE,
    "view": ["browser=false"],
    "plot": ["dpi=40"],
    "experiment": ["size=8", "samples=6"],
    "invert": [f"solver.{key}={value}" for key, value in FEW_STEPS.items()],
}
#: A whole real map is only read, placed and synthesised.
NO_STEPS = ["solver.max_steps=0", "uncertainty.method=none"]
LOOPBACK = ["--nnodes=1", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
LOOPBACK += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]


def run_line(line, inline=False):
    """Run one line of shell. Within a sentence, `torchinv` may name files that do not exist."""
    words = shlex.split(line, comments=True)
    while words and re.match(r"[A-Z_]+=", words[0]):
        del words[0]
    if not words:
        return
    program, *words = (name for word in words for name in _expanded(word))
    assert program in PROGRAMS, f"nothing runs `{line}`. Add {program} to PROGRAMS."
    if inline and program in ("torchinv", "scripts/run"):
        call([*words, "--show"] if words[0][0] != "-" else words)
    else:
        PROGRAMS[program](words)


def run_batch_script(code):
    """Run the script with stand-ins for SLURM's tools, and then what it gave to srun."""
    tools = Path("slurm").absolute()
    _stand_in(tools / "scontrol", "echo 127.0.0.1")
    _stand_in(tools / "srun", 'while [[ $1 == -* ]]; do shift; done; printf "%s\\n" "$@"')
    job = {"SLURM_JOB_NODELIST": "localhost", "SLURM_NNODES": "1", "SLURM_JOB_ID": "1"}
    path = f"{tools}{os.pathsep}{os.environ['PATH']}"
    run_line(shlex.join(_process(["bash", "-euc", code], PATH=path, **job).splitlines()))


def call(words):
    """`torchinv` in this process; returns what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(words) == 0, shlex.join(words)
    return out.getvalue()


def torchinv(words):
    target = None
    if ">" in words:
        *words, _, target = words
    if "hydra/launcher=slurm" in words:
        call([*words, "--show"])
        words = [word for word in words if not word.startswith("hydra")] + ["hydra/launcher=local"]
    with mock.patch.dict(os.environ, PYTHONPATH=str(ROOT)), mock.patch.object(view, "_wait"):
        out = call(_economical(words))
    _check_output(words)
    if target:
        Path(target).write_text(out)


def torchrun(words):
    options, words = words[: words.index("-m")], words[words.index("-m") :]
    launcher = [sys.executable, "-m", "torch.distributed.run", *options, *LOOPBACK]
    interface = "lo0" if sys.platform == "darwin" else "lo"
    quick = [*_economical(words[2:]), "device=cpu"]
    _process([*launcher, *words[:2], *quick], GLOO_SOCKET_IFNAME=interface)
    _check_output(words)


def pip(words):
    """Install the clone alone, with no index, and start it from the present folder."""
    verb, requirement = words
    name, _, extras = requirement.removesuffix("]").partition("[")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert verb == "install" and name in (".", project["name"])
    assert set(filter(None, extras.split(","))) <= set(project["optional-dependencies"])
    if name == ".":
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
        _process([sys.executable, "-m", "pip", verb, *offline, "--target=site", str(ROOT)])
        command = [sys.executable, "site/bin/torchinv", "info", "--show", "instrument=hinode_sp"]
        assert "psf: pupil" in _process(command, PYTHONPATH=str(Path("site").absolute()))


class _Started(Exception):
    pass


def python(words):
    """Run a script up to its first effect: a benchmark's first line, or a file's writing."""
    if words[0] == "-m":
        words = [words[1].replace(".", "/") + ".py", *words[2:]]
    script = ROOT / words[0]
    stop = mock.Mock(side_effect=_Started)
    with (
        mock.patch.object(sys, "argv", words),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        mock.patch.object(Path, "write_text", stop),
        contextlib.chdir(Path.cwd()),
        np.printoptions(),
        contextlib.suppress(_Started),
    ):
        runpy.run_path(str(script), {"print": stop}, "__main__")
    assert stop.called


def tensorboard(words):
    from tensorboard import program
    from tensorboard.plugins.core.core_plugin import CorePluginLoader

    board = program.TensorBoard([CorePluginLoader()])
    board.configure(["tensorboard", *words])
    assert list(Path(board.flags.logdir).rglob("events.out.tfevents.*"))


def script(name, words):
    """Run scripts/`name` in a copy of the clone whose tools only print how they were called."""
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder) / "a clone"
        shutil.copytree(ROOT / "scripts", clone / "scripts")
        for file in ("pyproject.toml", "constraints.txt"):
            shutil.copy(ROOT / file, clone)
        for tool in ("python", "ruff", "mypy", "lint-imports"):
            _stand_in(clone / ".venv" / "bin" / tool, f'echo {tool} "$@"')
        out = _process([clone / "scripts" / name, *words])
        assert "pip install" in (clone / ".venv" / "install.log").read_text()
    return out


def scripts_run(words):
    assert script("run", words) == f"python -P -m torchinv {' '.join(words)}\n"
    torchinv(words)


def scripts_test(words):
    called = script("test", words)
    every = ["ruff check", "ruff format", "mypy", "lint-imports"]
    checks = {(): every, ("quick",): every[:2]}.get(tuple(words), [])
    assert ("-m not slow" in called) == (words == ["quick"])
    assert all(f"\n{check}" in f"\n{called}" for check in [*checks, "python -m pytest"])


def scripts_site(words):
    assert "python -m sphinx --fail-on-warning docs" in script("site", words)


PROGRAMS = {
    "scripts/site": scripts_site,
    "torchinv": torchinv,
    "torchrun": torchrun,
    "pip": pip,
    "python": python,
    "tensorboard": tensorboard,
    "scripts/run": scripts_run,
    "scripts/test": scripts_test,
}


def _expanded(word):
    return sorted(map(str, Path().glob(word))) if "*" in word else [word]


def _economical(words):
    quick = NO_STEPS if "sunspot_iv.h5" in " ".join(words) else ECONOMY.get(words[0], [])
    replaced = {word.partition("=")[0] for word in quick}
    return [*(word for word in words if word.partition("=")[0] not in replaced), *quick]


def _check_output(words):
    for word in words:
        assert not word.startswith("output=") or Path(word.removeprefix("output=")).exists()


def _stand_in(path, code):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{code}\n")
    path.chmod(0o755)


def _process(command, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"} | variables
    environment["CUDA_VISIBLE_DEVICES"] = ""  # Two ranks cannot share one GPU.
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
