"""Files that each release wrote give the values that it read from them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import torchinv
from tests.released.stored import invert_words, read, stratified_words
from torchinv.cli import main
from torchinv.nets import Network

FOLDERS = {path.name: path for path in sorted(Path(__file__).parent.glob("version*"))}
RELEASED = {name: json.loads((path / "values.json").read_text()) for name, path in FOLDERS.items()}


@pytest.fixture(params=FOLDERS)
def folder(request):
    return FOLDERS[request.param]


def holds(found, expected, where):
    """New fields may have joined those of the release."""
    if isinstance(expected, dict):
        for name, entry in expected.items():
            holds(found[name], entry, f"{where}.{name}")
    elif isinstance(expected, list):
        for k, pair in enumerate(zip(found, expected, strict=True)):
            holds(*pair, f"{where}[{k}]")
    else:
        assert found == expected, where


def test_every_value_is_read_as_it_was(folder):
    now, released = read(folder), dict(RELEASED[folder.name])
    np.testing.assert_allclose(now["guess"], released.pop("guess"), rtol=1e-4, atol=1e-5)
    if "field" in released:  # Its pointing is now the model's too.
        assert released["field"]["model"]["world"] is None
        now["field"]["model"]["world"] = None
    holds(now, released, folder.name)


def test_the_pointing_of_a_stored_field_reaches_its_exports():
    sky = torchinv.load_result(FOLDERS["version2"] / "field.h5").to_sunpy("b_r")
    assert (sky.center.Ty.arcsec, sky.center.Tx.arcsec) == pytest.approx((300, -290))
    assert sky.date.isot == "2014-09-08T12:00:00.000"


@pytest.mark.parametrize("name", ["observation", "series"])
def test_an_observation_that_needs_nothing_newer_is_still_written_as_version_1(
    folder, name, tmp_path
):
    torchinv.load(folder / f"{name}.h5").save(tmp_path / "again.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert file.attrs["version"] == 1


def test_a_stored_result_still_fits_its_observation(folder):
    result = torchinv.load_result(folder / "result.h5")
    observation = torchinv.load(folder / "observation.h5")
    again = torchinv.invert(observation, init=result, compile="never", solver={"max_steps": 0})
    np.testing.assert_allclose(again.fits["camera"].stokes, result.fits["camera"].stokes, atol=2e-5)


def test_a_stored_network_still_starts_an_inversion(folder):
    network = Network.load(folder / "network.safetensors")
    observation = torchinv.load(folder / "observation.h5")
    assert torchinv.invert(observation, init=network, method="pixelwise", compile="never").chi2 < 10


@pytest.mark.slow
def test_a_stored_checkpoint_is_resumed_to_the_same_minimum(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(folder, tmp_path / "run")
    assert main([*invert_words(folder), "resume=true"]) == 0
    assert "Resuming from" in "".join(capsys.readouterr())
    straight = torchinv.invert(torchinv.load(folder / "observation.h5"), compile="never")
    resumed = torchinv.load_result(folder / "stopped.h5")
    misses = np.abs(resumed.model.b_los - straight.model.b_los) / straight.uncertainty["b_los"]
    assert misses.max() < 0.5


@pytest.mark.slow
def test_a_stored_lte_checkpoint_goes_on_with_its_own_nodes(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(FOLDERS["version2"], tmp_path / "run")
    assert main([*stratified_words(folder), "resume=true"]) == 0
    assert "Resuming from" in "".join(capsys.readouterr())
    resumed = torchinv.load_result(folder / "stopped_lte.h5")
    nodes = [name for name in resumed.regularization if name.startswith("temperature@")]
    assert len(nodes) == 8
    solver, model = {"max_steps": 4, "restarts": 0}, {"physics": "lte"}
    straight = torchinv.invert(torchinv.load(folder / "observation.h5"), model=model, solver=solver)
    assert resumed.chi2 < 1.1 * straight.chi2
