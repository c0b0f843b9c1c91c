"""`torchinv check`."""

from pathlib import Path

import pytest

from tests.runs.tools import Launch
from torchinv.cli import main
from torchinv.operators import BlockMean

pytestmark = pytest.mark.slow


def test_a_fault_is_found_and_a_missing_compiler_named(capsys, monkeypatch, tmp_path):
    adjoint = BlockMean.adjoint
    monkeypatch.setattr(
        BlockMean, "adjoint", lambda self, y: adjoint(self, y) * (1 + 0.01 * (y.itemsize == 4))
    )
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(SystemExit, match="1"):
        main(["check", "seconds=0", "device=cpu", f"output={tmp_path / 'check.txt'}"])
    text = (tmp_path / "check.txt").read_text()
    rows = {line.split()[0]: line for line in text.splitlines() if line.startswith("  ")}
    assert text in capsys.readouterr().out and "compiler: none" in text
    assert rows["binning"].endswith("FAILED") and rows["blur"].endswith("ok")
    assert "slow: there is no C++ compiler" in rows["Jacobians"]


def test_all_ranks_report_through_the_first(tmp_path):
    launch = Launch(2, tmp_path, main, ["check", "seconds=0", "device=cpu"])
    launch.wait(expect=0)
    first, second = launch.texts
    assert all(words in first for words in ("rank 0 on", "rank 1 on", "exchange", "  fit"))
    assert "All checks passed" in first and "warning" not in first.lower() and not second
    assert not list(Path(tmp_path).glob("torchinv-check-*"))
