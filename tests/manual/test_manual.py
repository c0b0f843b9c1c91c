"""Runs the commands and examples of the manual, page by page, on small inputs.

hybrid.md has its own test in tests/nets.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import torchinv
from tests.io.archive_files import write_hinode
from torchinv.cli import main
from torchinv.experiments import paper_instruments, simulate
from torchinv.experiments.series import evolving_scene, simulate_series

ROOT = Path(__file__).parents[2]
PAGES = {page.stem: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SMALL_SCENE = ["size=14", "samples=8"]
FEW_STEPS = {"max_steps": 1, "restarts": 0}
#: Keys that make each verb quick; they replace the manual's.
ECONOMY = {
    "demo": SMALL_SCENE,
    "simulate": SMALL_SCENE,
    "experiment": ["size=8", "samples=6"],
    "invert": ["compile=never", *(f"solver.{key}={value}" for key, value in FEW_STEPS.items())],
}
#: The set-up scripts run this very test, and tests/cli and tests/cluster launch the others.
ELSEWHERE = ("scripts/test", "pip", "torchrun", "python")


def run_command(line, capsys):
    program, *words = shlex.split(line, comments=True)
    if program in ELSEWHERE:
        return
    assert program in ("torchinv", "scripts/run"), line
    target = None
    if ">" in words:
        *words, _, target = words
    words = [
        str(name)
        for word in words
        for name in (sorted(Path().glob(word)) if "*" in word else [word])
    ]
    quick = ECONOMY.get(words[0], [])
    if "sunspot_iv.h5" in line:  # a whole real map, which is only read, placed and synthesised
        quick = ["compile=never", "solver.max_steps=0", "uncertainty.method=none"]
    replaced = {word.partition("=")[0] for word in quick}
    capsys.readouterr()
    status = main([*(word for word in words if word.partition("=")[0] not in replaced), *quick])
    out, err = capsys.readouterr()
    assert status == 0, line + "\n" + err
    for word in words:
        assert not word.startswith("output=") or Path(word.removeprefix("output=")).exists()
    if target:
        Path(target).write_text(out)


def provide_inputs(page, request):
    """The files that a page takes the reader to have."""
    if page == "instruments":
        for source in (request.getfixturevalue("shared_data") / "hinode").iterdir():
            Path(source.name).symlink_to(source)
    elif page == "calibration":
        simulate(paper_instruments((20, 20), samples=8), refine=1)[0].save("observation.h5")
    elif page == "time-series":
        instrument = paper_instruments((8, 8), samples=8)[1]
        scene = evolving_scene(torchinv.Grid((16, 16), (0.13, 0.13)))
        simulate_series([instrument], [30.0 * np.arange(3)], scene, refine=1)[0].save("series.h5")
    elif page in ("README", "tutorial", "export"):
        write_hinode(Path("scan"))
        observation = torchinv.load("scan")
        observation.save("observation.h5")
        torchinv.invert(observation, "pixelwise").save("result.h5")


@pytest.mark.parametrize("page", [name for name in PAGES if name != "hybrid"])
def test_commands_and_examples_run(page, tmp_path, monkeypatch, capsys, request):
    invert, names = torchinv.invert, {}

    def quick_invert(*arguments, **options):
        return invert(*arguments, **options | {"compile": "never", "solver": FEW_STEPS})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torchinv, "invert", quick_invert)
    provide_inputs(page, request)
    for language, code in BLOCK.findall(PAGES[page].read_text("utf-8")):
        if language == "python":
            exec(code, names)
        else:
            for line in filter(None, code.replace("\\\n", " ").splitlines()):
                run_command(line, capsys)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
