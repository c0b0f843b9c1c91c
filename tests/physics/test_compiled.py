"""The compiled path equals the eager one, and its absence is survived."""

import logging

import numpy as np
import pytest
import torch

from tests.inversion.scenes import observe, smooth_scene
from tests.physics import direct
from torchinv import MilneEddington, invert
from torchinv.physics import compiler, loops, tracing


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINV_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_failed", set())
    return tmp_path


def test_recorded_graph_equals_plain_autograd_at_other_sizes():
    forward = MilneEddington(np.linspace(6301, 6303, 70), ["fe6301", "fe6302"], compile="never")
    x = torch.tensor(direct.random_atmospheres(3))
    plain = tracing.linearization(forward.function, x.T, [x.new_zeros(3)], forward._tables(x))
    expected = plain.unflatten(1, (10, 4))[:, 1:, :, :70]
    torch.testing.assert_close(forward.jacobian(x)[1], expected)


def test_compiled_inversion_equals_eager_for_any_field_and_sampling(device):
    for shape, samples in [((5, 7), 20), ((1, 1), 37)]:
        observation = observe(smooth_scene(shape), samples=samples)
        results = [
            invert(observation, "pixelwise", compile=mode, device=device)
            for mode in ("always", "never")
        ]
        assert [result.statistics["compiled"] for result in results] == [True, False]
        for name, errors in results[1].uncertainty.items():
            assert (np.abs(results[0].model[name] - results[1].model[name]) < 0.1 * errors).all()
            np.testing.assert_allclose(results[0].uncertainty[name], errors, rtol=0.02)
        np.testing.assert_allclose(*(r.fits["main"].stokes for r in results), atol=1e-4)


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("CXX", "no-such-compiler", "no C++ compiler"),
        ("CXX", "false", "compiling failed"),
        ("TORCHINV_CACHE", __file__, "TORCHINV_CACHE"),
    ],
)
def test_falls_back_to_eager_with_one_line(
    empty_cache, monkeypatch, caplog, variable, value, reason
):
    monkeypatch.setenv(variable, value)
    x = torch.tensor(direct.random_atmospheres(4))
    forward = MilneEddington([6173.3, 6173.4], ["fe6173"], compile="always")
    with caplog.at_level(logging.WARNING):
        found = forward(x), forward.jacobian(x)[0]
    (record,) = (record for record in caplog.records if record.levelno == logging.WARNING)
    assert reason in record.getMessage() and "\n" not in record.getMessage()
    expected = [direct.spectra(p, forward.wavelength, forward.lines) for p in x.numpy()]
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-6)


def test_a_damaged_cache_entry_is_removed(empty_cache, monkeypatch):
    damaged = empty_cache / "damaged.pt2"
    damaged.write_bytes(b"not a package")
    monkeypatch.setattr(compiler, "path_of", lambda variant: damaged)
    stokes, _ = MilneEddington([6173.3], ["fe6173"]).jacobian(torch.ones(9))
    assert stokes.isfinite().all() and not damaged.exists()


def test_a_small_job_does_not_wait_for_the_compiler(empty_cache):
    result = invert(observe(smooth_scene((3, 3))), "pixelwise")
    assert not result.statistics["compiled"] and not list(empty_cache.iterdir())


def test_an_operation_that_no_loop_knows_falls_back_to_eager(empty_cache, monkeypatch, caplog):
    monkeypatch.delitem(loops._FORMULAS, "sin")
    x = torch.tensor(direct.random_atmospheres(2))
    forward = MilneEddington([6173.3, 6173.4], ["fe6173"], compile="always")
    expected = [direct.spectra(p, forward.wavelength, forward.lines) for p in x.numpy()]
    np.testing.assert_allclose(forward(x), expected, atol=1e-6)
    assert "no loop can be written for aten.sin" in caplog.text
