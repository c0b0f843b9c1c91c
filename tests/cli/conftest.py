from types import SimpleNamespace

import pytest

from torchinv.cli import main
from torchinv.experiments import paper_instruments, simulate
from torchinv.io import save


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert found == status, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """A small observation and its truth, and the settings of a fit that takes no time."""
    folder = tmp_path_factory.mktemp("tiny")
    observation, truth = simulate(paper_instruments((6, 8), samples=8, noise=5e-3), refine=1)
    save(observation, folder / "tiny.h5")
    save(truth, folder / "truth.h5")
    quick = ["compile=never", "solver.max_steps=1", "solver.restarts=0", "regularization.weight=50"]
    return SimpleNamespace(
        observation=folder / "tiny.h5",
        truth=folder / "truth.h5",
        quick=[*quick, "uncertainty.method=none"],
    )
