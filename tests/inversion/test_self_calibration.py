"""The fitted instrument against the simulator's, which shares no operator with the inversion."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchinv
from torchinv import InputError, Settings
from torchinv.cli import main
from torchinv.experiments import Instrument, make_scene, paper_instruments, score, simulate
from torchinv.inversion.calibration import calibrated
from torchinv.inversion.calibration.alignment import guess_alignment
from torchinv.inversion.calibration.corrections import compute_scattered_light
from torchinv.inversion.calibration.fit import calibrated_fit
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.setup.job import prepare

pytestmark = pytest.mark.slow

PIXEL = 0.065
QUICK = {"compile": "never", "uncertainty": {"method": "none"}, "solver": {"tolerance": 0.02}}


def observe(size=20, scene="quiet", **changes):
    line = {"lines": ("fe6302",), "wavelength": 6302.4931 + np.linspace(-0.2, 0.2, 8)}
    sharp, coarse = (replace(i, **line) for i in paper_instruments((size, size)))
    return simulate([sharp, replace(coarse, **changes)], scene, refine=1)


def misdescribed(observation, **changes):
    sharp, coarse = observation.windows
    return replace(observation, windows=(sharp, replace(coarse, **changes)))


def fitted(result):
    return {name: value for name, (value, _) in [*result.fits.values()][1].calibration.items()}


@pytest.fixture(scope="module")
def plain():
    return observe()


@pytest.fixture(scope="module")
def corrected(plain):
    """Wrong in place, angle, gain and wavelength; the fit; and what its callback saw."""
    coarse, seen = plain[0].windows[1], []
    wrong = misdescribed(
        plain[0],
        offset=(2.4 * PIXEL, -2 * PIXEL),
        rotation=1.5,
        stokes=1.03 * coarse.stokes,
        wavelength=coarse.wavelength - 0.01,
    )
    names = ["offset", "rotation", "gain", "wavelength_shift"]
    return wrong, torchinv.invert(wrong, calibrate=names, callbacks=[seen.append], **QUICK), seen


def test_a_wrong_header_is_put_right(plain, corrected):
    result = corrected[1]
    sharp, coarse = result.fits.values()
    assert np.abs(coarse.offset).max() < 0.1 * PIXEL and abs(coarse.rotation) < 0.1
    assert fitted(result)["gain"] == pytest.approx(1.03, abs=0.003)
    assert fitted(result)["wavelength_shift"] == pytest.approx(0.01, abs=0.001)
    assert sharp.offset == (0, 0) and not sharp.calibration
    ideal = torchinv.invert(plain[0], **QUICK)
    assert result.chi2 < 1.1 * ideal.chi2
    found, best = (score(r.model, plain[1], border=2) for r in (result, ideal))
    assert found["continuum"] < 1.2 * best["continuum"] and found["b_los"] < 1.2 * best["b_los"]


def test_the_uncertainties_are_of_the_errors_size(corrected):
    table = [*corrected[1].fits.values()][1].calibration
    true = {"offset_y": 0, "offset_x": 0, "rotation": 0, "gain": 1.03, "wavelength_shift": 0.01}
    ratios = [abs(value - true[name]) / error for name, (value, error) in table.items()]
    assert 0.1 < max(ratios) < 5


def test_callbacks_see_the_instrument(corrected):
    wrong, result, seen = corrected
    name = wrong.windows[1].name
    assert [progress.step for progress in seen] == list(range(1, len(seen) + 1))
    for key, (value, error) in result.fits[name].calibration.items():
        assert seen[-1].scalars[f"calibration/{name}/{key}"] == value
        assert seen[-1].scalars[f"calibration_uncertainty/{name}/{key}"] == error


def test_the_fit_is_in_the_datas_scale_and_the_corrected_data_give_it_again(corrected):
    wrong, result, _ = corrected
    window = wrong.windows[1]
    fit = result.fits[window.name]
    chi2 = np.mean(((fit.stokes - window.stokes) / window.sigma) ** 2)
    assert chi2 == pytest.approx(fit.chi2.mean(), rel=1e-3) and chi2 < 2
    settings = QUICK | {"solver": {"max_steps": 0}}
    again = torchinv.invert(calibrated(wrong, result), init=result, **settings)
    assert again.chi2 == pytest.approx(result.chi2, rel=0.1)
    with pytest.raises(InputError, match="other pixels"):
        calibrated(replace(wrong, windows=(window.crop(slice(0, 4), slice(0, 4)),)), result)


def test_defocus_scale_and_stray_light_are_found(plain):
    observation, _ = observe(defocus=0.2)
    given, stokes = plain[0].windows[1], observation.windows[1].stokes
    wrong = misdescribed(
        observation,
        stokes=0.9 * stokes + 0.1 * stokes.mean((0, 1)),
        psf=given.psf,
        metadata=given.metadata,
        pixel_scale=np.divide(given.pixel_scale, 1.02),
    )
    names, veil = ["defocus", "scale", "stray_light"], {"stray_light_fwhm": 100}
    values = fitted(torchinv.invert(wrong, calibrate=names, calibration=veil, **QUICK))
    assert values["stray_light"] == pytest.approx(0.1, abs=0.01)
    assert values["defocus"] == pytest.approx(0.2, abs=0.02)
    assert values["scale"] == pytest.approx(1.02, abs=0.002)


def test_stray_light_is_that_of_a_gaussian_filter(plain):
    from scipy.ndimage import gaussian_filter

    window = replace(plain[0].windows[1], pixel_scale=(0.1, 0.15))
    widths = *(0.8 / 2.35482 / np.array(window.pixel_scale)), 0, 0
    light = 0.2 * gaussian_filter(window.stokes, widths, truncate=8)
    seen = replace(window, stokes=0.8 * window.stokes + light)
    values = {"stray_light": 0.2, "stray_light_fwhm": 0.8}
    np.testing.assert_allclose(compute_scattered_light(seen, values), light, atol=1e-5)
    seen.stokes[3, 4], seen.stokes[..., 2] = np.nan, np.nan
    found = np.delete(compute_scattered_light(seen, values) - light, 2, -1)
    assert np.abs(found).max() < 0.02 * light.max()


def test_the_cross_correlation_catches_many_pixels(caplog):
    observation, _ = observe(64, components="I")
    coarse = observation.windows[1]
    changes = {"offset": (9 * PIXEL, -12 * PIXEL), "rotation": 2, "stokes": 1.5 * coarse.stokes}
    wrong = misdescribed(observation, pixel_scale=np.divide(coarse.pixel_scale, 1.03), **changes)
    job = prepare(wrong, Settings(calibrate=["offset", "rotation", "scale", "gain"]))
    guess = guess_alignment(job.settings, *wrong.windows)
    assert np.hypot(guess["offset_y"], guess["offset_x"]) < 0.3 * PIXEL
    assert abs(guess["rotation"]) < 0.5 and guess["scale"] == pytest.approx(1.03, abs=0.01)
    assert guess["gain"] == pytest.approx(1.5, rel=0.02)
    unrelated = replace(coarse, stokes=np.random.default_rng(0).random(coarse.stokes.shape))
    assert "offset_y" not in guess_alignment(job.settings, wrong.windows[0], unrelated)
    assert "nowhere" in caplog.text


def test_the_state_holds_all_that_the_next_step_needs(corrected):
    wrong, result, _ = corrected
    job = prepare(wrong, Settings(compile="never", calibrate=["gain", "offset", "rotation"]))
    with torch.no_grad():
        first, second = calibrated_fit(job), calibrated_fit(job)
        states, resumed = [], []
        first.run(first.start(FirstGuess.of(result)), states.append)
        second.run(states[-2], resumed.append)
    ours, theirs = states[-1], resumed[0]
    torch.testing.assert_close(ours.instrument, theirs.instrument)
    torch.testing.assert_close(ours.x, theirs.x)


def test_the_command_line_stores_and_shows_the_psfs_width(plain, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    narrow = np.divide(plain[0].windows[1].psf_pixel_scale, 1.2)
    misdescribed(plain[0], psf_pixel_scale=narrow).save("in.h5")
    words = ["calibrate=[psf_width]", "compile=never", "solver.tolerance=0.02"]
    assert main(["invert", "input=in.h5", "output=out.h5", *words]) == 0
    assert fitted(torchinv.load_result("out.h5"))["psf_width"] == pytest.approx(1.2, abs=0.02)
    capsys.readouterr()
    assert main(["info", "input=out.h5"]) == 0 and "psf_width 1." in capsys.readouterr().out


@pytest.mark.parametrize(("scene", "noise"), [("spot", 1e-3), ("quiet", 3e-2)])
def test_one_window_gives_the_psfs_width_or_says_that_it_cannot(scene, noise):
    wavelength, grid = (
        6302.4931 + np.linspace(-0.25, 0.25, 12),
        torchinv.Grid((20, 20), (0.12, 0.12)),
    )
    imager = Instrument("imager", grid, wavelength, ("fe6302",), aperture=0.5, noise=noise)
    (window,) = simulate([imager], scene, refine=1)[0].windows
    wide = replace(window, psf_pixel_scale=np.multiply(window.psf_pixel_scale, 1.3))
    settings = QUICK | {"compile": "always", "calibrate": ["psf_width"]}
    if scene == "quiet":
        with pytest.raises(InputError, match="only window has too little structure"):
            torchinv.invert(torchinv.Observation([wide]), **settings)
        return
    fit = torchinv.invert(torchinv.Observation([wide]), **settings).fits["imager"]
    width, error = fit.calibration["psf_width"]
    assert width == pytest.approx(1 / 1.3, abs=0.02) and error < 0.02


@pytest.mark.parametrize(
    ("settings", "changes", "reason"),
    [
        ({"calibrate": ["psf_width", "gain"]}, None, "only window.*brighter atmosphere"),
        ({"calibrate": ["log_gf"]}, None, "strongest line of the same element"),
        ({"calibrate": "offset"}, None, "only window.*shifted atmosphere"),
        ({"calibrate": ["ofset"]}, {}, "offset"),
        ({"calibrate": 3}, {}, "list of names"),
        ({"calibrate": ["gain"], "method": "pixelwise"}, {}, "pixel-wise"),
        ({"calibrate": ["defocus"], "method": "regularized"}, {}, "uses no PSF"),
        ({"calibrate": ["defocus", "psf_width"]}, {}, "Choose one"),
        ({"calibrate": ["psf_width"]}, {"psf": None}, "no `psf`"),
        ({"calibrate": ["defocus"]}, {"metadata": {}}, "needs a pupil"),
        ({"calibrate": ["defocus"]}, {"metadata": {"pupil": {"aperture": "a"}}}, "needs a pupil"),
        ({"calibrate": ["gain"], "calibration": {"reference": "no"}}, {}, "calibration.reference"),
        ({"calibrate": ["gain"], "calibration": {"windows": "fe6301_100cm"}}, {}, "the reference"),
        ({"calibrate": ["gain"], "noise": {"weights": {"I": 0}}}, {}, "leave nothing"),
        ({"calibrate": ["gain"], "calibration": {"reach": -1}}, {}, "calibration.reach"),
    ],
)
def test_what_cannot_be_determined_is_refused(plain, settings, changes, reason):
    alone = replace(plain[0], windows=plain[0].windows[:1])
    observation = alone if changes is None else misdescribed(plain[0], **changes)
    with pytest.raises(InputError, match=reason):
        torchinv.invert(observation, compile="never", **settings)


def test_a_featureless_field_has_no_offset():
    scene = make_scene(torchinv.Grid((8, 8), (PIXEL, PIXEL)), "quiet")
    flat = replace(scene, maps={k: np.full_like(v, v[0, 0]) for k, v in scene.maps.items()})
    with pytest.raises(InputError, match="do not determine the offset"):
        torchinv.invert(observe(12, flat)[0], calibrate=["offset"], **QUICK)
