"""A model that shares no parameter with Milne-Eddington, through every part of the toolkit."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchinv
from tests.models.gaussian import Gaussian
from tests.runs.tools import PSF, Launch, command
from torchinv import InputError, Observation, Settings, Window
from torchinv.cli import main
from torchinv.compiler import dispatch
from torchinv.data.settings import replace_settings
from torchinv.inversion import CustomModel, Parameter
from torchinv.inversion.setup.job import merge_settings, prepare
from torchinv.models import FIELD

FILE = Path(__file__).with_name("gaussian.py")
CENTRE, OFFSETS = 6173.334, np.linspace(-0.25, 0.25, 24)
Y, X = np.mgrid[:12, :10]


def flow_at(y, x):
    return np.sin(y / 3) + 0.5 * np.cos(x / 4)


FLOW = flow_at(Y, X)


def observed(flows=(FLOW,), psf=None, **fields):
    """With a `psf`, the flows reach two pixels beyond the window."""
    shifted = [OFFSETS - flow[..., None] * CENTRE / 299792.458 for flow in flows]
    layers = [np.exp(-((d * (k + 1) / 0.1) ** 2)) for k, d in enumerate(shifted)]
    stokes = 2 * (1 - 0.6 * np.mean(layers, 0))[:, :, None]
    if psf is not None:
        stokes = ndimage.convolve(stokes, psf[..., None, None])[2:-2, 2:-2]
    stokes = stokes + np.random.default_rng(0).normal(0, 1e-3, stokes.shape)
    window = Window("i", stokes, CENTRE + OFFSETS, ("fe6173",), "I", sigma=1e-3, psf=psf, **fields)
    return Observation([window], mu=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pixelwise", "regularized", "coupled"])
def test_every_method_fits_it_with_error_bars(method):
    def fitted(wide):
        flow = wide[2:-2, 2:-2]
        observation = observed([wide], PSF) if method == "coupled" else observed([flow])
        result = torchinv.invert(observation, method, forward=Gaussian, compile="never")
        return observation, result, np.abs(result.model["flow"] - flow)[2:-2, 2:-2]

    # The bars allow for the fine detail that a fit loses, so their scene must have some.
    _, result, error = fitted(
        ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 2, (32, 32)), 1)
    )
    assert 0.5 < np.mean(error < result.uncertainty["flow"][2:-2, 2:-2]) < 0.85
    observation, result, error = fitted(flow_at(*np.mgrid[-2:14, -2:12]))
    assert result.chi2 < 1.2 and error.max() < 0.035
    assert result.model["core"].mean() == pytest.approx(2 * 0.4 * 0.5, abs=2e-3)
    assert (result.model.unit("flow"), result.model.unit("level")) == ("km/s", "data")
    again = torchinv.synthesize(result, observation, forward=Gaussian)
    np.testing.assert_allclose(again["i"].stokes, result.fits["i"].stokes, atol=2e-5)


@pytest.mark.slow
def test_a_built_in_model_is_recorded_once_and_a_users_in_every_fit(monkeypatch):
    calls, record = [], dispatch.record
    monkeypatch.setattr(dispatch, "record", lambda *given: calls.append(1) or record(*given))

    def is_recorded(observation, forward):
        calls.clear()
        torchinv.invert(observation, "pixelwise", forward=forward, solver={"restarts": 0})
        return bool(calls)

    observation = observed()
    (window,) = observation.windows
    moved = Observation([replace(window, wavelength=window.wavelength + 1e-3)], mu=0.5)
    for forward, again in (("milne_eddington", False), (Gaussian, True)):
        is_recorded(observation, forward)
        assert is_recorded(observation, forward) == again
        assert is_recorded(moved, forward)


def test_it_is_compiled(caplog):
    eager, quick = (
        torchinv.invert(observed(), "pixelwise", forward=Gaussian, compile=mode)
        for mode in ("never", "always")
    )
    assert quick.statistics["compiled"] and not eager.statistics["compiled"]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    np.testing.assert_allclose(quick.model["flow"], eager.model["flow"], atol=1e-3)


@pytest.mark.slow
def test_the_command_line_fits_plots_and_exports_it_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observed([FLOW, FLOW + 0.5, FLOW + 1]).save("in.h5")
    words = ["in.h5", f"model.physics={FILE}", "model.options.nodes=[0,-2]", "method=regularized"]
    words += ["solver.max_steps=20", "solver.cg_iterations=20"]
    words = [f"input={words[0]}", *words[1:]]
    Launch(2, tmp_path, main, ["invert", "output=r.h5", "compile=never", *words]).wait(0)
    result = torchinv.load_result("r.h5")
    assert result.model.log_tau.tolist() == [0, -1, -2] and result.chi2 < 1.2
    assert np.abs(result.model["flow"] - FLOW[..., None] - [0, 0.5, 1]).max() < 0.05
    assert result.uncertainty["flow"].shape == (12, 10, 3)
    assert (
        main(["plot", "r.h5", "output=figures"]) == main(["export", "r.h5", "output=m.fits"]) == 0
    )
    np.testing.assert_allclose(torchinv.load_model("m.fits")["flow"], result.model["flow"])
    with pytest.raises(InputError, match="Pass it as `forward`"):
        torchinv.synthesize(result, torchinv.load("in.h5"))
    assert command(*words[:4], "init=r.h5", "output=again.h5") == 0
    assert torchinv.load_result("again.h5").chi2 < 1.2


def test_it_gets_the_cavity_map_and_the_spectral_profile():
    shift = 0.02 * np.cos(X + Y)
    observation = observed([FLOW - shift / CENTRE * 299792.458], wavelength_shift=shift)
    result = torchinv.invert(observation, "pixelwise", forward=Gaussian, compile="never")
    assert np.abs(result.model["flow"] - FLOW).max() < 0.02
    # A Gaussian through a Gaussian: the widths add in squares, and the area stays.
    wide = replace(observed()["i"], spectral_fwhm=0.1)
    seen = torchinv.synthesize(result, Observation([wide]), forward=Gaussian)["i"].stokes[3, 4, 0]
    width = np.hypot(0.1, 0.1 / 2 / np.log(2) ** 0.5)
    centre = result.model["flow"][3, 4] * CENTRE / 299792.458
    depth = result.model["line depth"][3, 4] * 0.1 / width
    expected = result.model["level"][3, 4] * (
        1 - depth * np.exp(-(((OFFSETS - centre) / width) ** 2))
    )
    np.testing.assert_allclose(seen, expected, atol=1e-4)


@pytest.mark.parametrize("physics", ["milne_eddington", "weak_field", "two_component"])
def test_jacobians_with_both_extras_and_a_turned_frame_equal_autograd(physics):
    stokes = np.ones((2, 2, 4, 9))
    window = Window("w", stokes, CENTRE + OFFSETS[::2][:9], ("fe6173",), q_angle=25, sigma=1e-3)
    model = {"physics": physics, "macroturbulence": True, "stray_light": np.linspace(0.5, 1, 9)}
    job = prepare(
        Observation([window]), replace_settings(Settings(dtype="float64"), {"model": model})
    )
    x = job.physics.coordinates.encode(job.physics.starts(job.work.like))[:, None].repeat(1, 4)
    x += 0.05 * torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    kernel, inputs = job.forward.model(window).kernel, job.forward.inputs(window, job.domain)
    ((_, block),) = kernel.chunks(x, inputs, jacobian=True)
    v = torch.linspace(-1, 1, len(x), dtype=x.dtype, device=x.device)
    ahead, behind = (kernel.differentiable(x + h * v[:, None], inputs) for h in (1e-6, -1e-6))
    torch.testing.assert_close(block[:, 0], (ahead + behind) / 2)
    slope = torch.einsum("npsw,p->nsw", block[:, 1:], v)
    torch.testing.assert_close(slope, (ahead - behind) / 2e-6, atol=1e-6, rtol=1e-6)


class Dumb(Gaussian):
    def spectra(self, p, band):
        return {"I": p["level"]}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"physics": "weakfield"}, "Did you mean 'weak_field'"),
        ({"physics": "absent.py"}, "no such file"),
        ({"physics": f"{FILE}:Gauss"}, "Did you mean 'Gaussian'"),
        ({"physics": str(FILE.with_name("direct.py"))}, "defines 0 subclasses"),
        ({"physics": "no.such.Model"}, "cannot be imported"),
        ({"physics": "math.sin"}, "is no forward model"),
        ({"physics": Gaussian, "options": {"knots": 3}}, "model.options.*knots"),
        ({"physics": Dumb}, "Dumb gives no Stokes I of shape"),
        (
            {"physics": CustomModel([Parameter("a", 1)], None), "macroturbulence": True},
            "before the",
        ),
    ],
)
def test_what_is_no_model_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        torchinv.invert(observed(), "pixelwise", model=model)


def test_a_stokes_parameter_that_the_model_lacks_is_named():
    window = replace(observed()["i"], stokes=np.ones((2, 2, 2, 24)), components="IV")
    with pytest.raises(InputError, match="no Stokes V"):
        torchinv.invert(Observation([window]), "pixelwise", forward=Gaussian)


@pytest.mark.parametrize(
    ("changes", "relative", "expected"),
    [
        ({}, {}, "b_q"),
        ({}, {"azimuth": 2}, "inclination"),
        ({"upper": 90}, {}, "inclination"),
        ({"upper": np.pi}, {}, "inclination"),
    ],
)
def test_a_field_is_cartesian_only_if_that_loses_no_bound_or_key(changes, relative, expected):
    parameters = [FIELD[0], replace(FIELD[1], **changes), FIELD[2]]
    window = torchinv.Window("w", np.ones((2, 2, 4, 3)), 6173.3 + np.arange(3) / 30, ("fe6173",))
    chosen = {"regularization": {"relative": relative}}
    settings = merge_settings(None, None, CustomModel(parameters, None), chosen)
    job = prepare(torchinv.Observation([replace(window, sigma=0.01)]), settings)
    assert job.physics.coordinates.names[1] == expected
