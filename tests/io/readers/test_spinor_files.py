"""SPINOR's cubes of spectra, and its atmospheres."""

import numpy as np
import pytest
from astropy.io import fits

import torchinv
from tests.io.known_scene import FE6302, WAVELENGTH, assert_recovered, spectra
from torchinv.cli import main
from torchinv.data import InputError
from torchinv.io import load, load_model

STOKES = spectra()
IVQU = STOKES[:, :, [0, 3, 1, 2]]
KEYS = ["HEIGHT", "TMP", "PRESS", "PEL", "KAPPA", "DENS", "VTURB", "VEL", "FMAG", "GAMMA", "CHI"]


def write_input(path, stokes, level):
    continuum = fits.ImageHDU(stokes[:, :, 0, 0], fits.Header({"IC_HSRA": level}))
    wavelength = fits.ImageHDU(WAVELENGTH, fits.Header({"UNIT": "Angstrom"}), "WAVELENGTH")
    fits.HDUList([fits.PrimaryHDU(stokes), wavelength, continuum]).writeto(path)
    return path


def write_model(path, offset=0.08, height=0.0):
    """Five by seven pixels, whose model ends at log tau -4; the file's depths are `offset` off."""
    log_tau = (-6 - offset + 0.1 * np.arange(72))[:, None, None] + np.zeros((5, 7))
    pressure = 1e5 * np.where(log_tau > -4, 10 ** (log_tau / 2), 0.01 + 0.0115 * (log_tau + 4))
    planes = dict.fromkeys(KEYS, pressure) | {
        "HEIGHT": height - 150e5 * log_tau,
        "TMP": 6400 + 500 * log_tau + 10 * np.arange(7),
        "VTURB": 0.8e5,
        "VEL": 1e5 * log_tau,
        "FMAG": 900,
        "GAMMA": np.array([30, -30, 200, 330, 100])[:, None],
        "CHI": -70,
    }
    values = np.stack([np.broadcast_to(planes[key], log_tau.shape) for key in KEYS[::-1]])
    values[:, :, 4, 6] = 0
    header = {"CODE": "SPINOR", "LTTOP": -6.0, "LTBOT": 1.0, "LTINC": 0.1}
    header |= {key: 11 - k for k, key in enumerate(KEYS)}
    fits.writeto(path, values.astype(np.float32), fits.Header(header))
    return path


def test_the_input_is_divided_by_the_stated_continuum(tmp_path):
    # With four rows and columns, only the format tells which axis is Stokes.
    path = write_input(tmp_path / "a.fits", 3e4 * STOKES[:4, :4], 4e4)
    observation = load(path)
    np.testing.assert_allclose(observation.windows[0].stokes, 0.75 * STOKES[:4, :4], rtol=1e-6)
    assert observation.intensity_scale == "local"
    assert load(path, normalize=True).windows[0].stokes.max() == pytest.approx(1, abs=0.05)


def test_a_continuum_level_in_another_unit_is_not_used(tmp_path, caplog):
    window = load(write_input(tmp_path / "a.fits", 3e4 * STOKES, 1.0)).windows[0]
    assert window.stokes.max() == pytest.approx(1, abs=0.1) and "IC_HSRA is 1, far" in caplog.text


@pytest.mark.slow
def test_known_atmosphere_comes_back_from_the_outputs(tmp_path):
    scale = {"STOKES": "IVQU", "WLREF": FE6302, "WLMIN": -0.3, "WLMAX": 0.35, "NWL": 21}
    fits.writeto(tmp_path / "renamed.fits", IVQU, fits.Header(scale))
    assert_recovered(load(tmp_path / "renamed.fits"))
    path = tmp_path / "inverted_obs.1.fits"
    fits.writeto(path, IVQU)
    with pytest.raises(InputError, match=r"inverted_lam\.1\.fits\. Put that beside it"):
        load(path)
    assert load(path, wavelength=WAVELENGTH).windows[0].components == "IVQU"
    offsets = np.tile(WAVELENGTH - 6302, (5, 7, 1))
    fits.writeto(tmp_path / "inverted_lam.1.fits", offsets, fits.Header({"WLREF": 6302.0}))
    np.testing.assert_array_equal(load(path).windows[0].stokes, IVQU)
    assert_recovered(load(path))


@pytest.mark.parametrize("offset", [0.084, 0.0, -0.13])
def test_the_atmosphere_comes_in_our_units_on_depths_at_5000(tmp_path, offset):
    like = torchinv.from_arrays(STOKES, WAVELENGTH, pixel_scale=0.16, q_angle=90)
    model = load_model(write_model(tmp_path / "a.fits", offset), like)
    assert model.grid == like.finest.grid and model.unit("temperature") == "K"
    assert -4.11 < model.log_tau[0] < -3.89 and model.log_tau[-1] >= 1
    for name, expected in {
        "temperature": 6420 + 500 * model.log_tau,
        "velocity": model.log_tau,
        "height": -150 * model.log_tau,
        "microturbulence": 0.8,
        "azimuth": 20,
    }.items():
        np.testing.assert_allclose(model[name][1, 2], expected, atol=0.01, err_msg=name)
    np.testing.assert_allclose(model["inclination"][:, 0, 0], [30, 30, 160, 30, 100])
    assert np.isnan(model["temperature"][4, 6]).all() and np.nanmin(model["gas_pressure"]) > 0


def test_heights_with_another_zero_do_not_move_the_depths(tmp_path, caplog):
    model = load_model(write_model(tmp_path / "a.fits", 0.0, height=-200e5))
    assert model.at_depth(0)["temperature"][0, 0] == pytest.approx(6400)
    assert "the file's own optical depths are kept" in caplog.text


def test_atmospheres_are_not_mistaken_for_other_files(tmp_path, capsys):
    path = write_model(tmp_path / "inverted_atmos_maptau.1.fits")
    with pytest.raises(InputError, match="is an atmosphere from SPINOR"):
        load(path)
    assert main(["info", str(path)]) == 0 and "temperature" in capsys.readouterr().out
    # Thirteen planes are also the shape of P-MILOS's models.
    nodes = tmp_path / "inverted_atmos.fits"
    fits.writeto(nodes, np.ones((13, 5, 7)), fits.Header({"CODE": "SPINOR", "LTTOP": 1}))
    with pytest.raises(InputError, match=r"Give inverted_atmos_maptau\.1\.fits"):
        load_model(nodes)
    write_input(tmp_path / "a.fits", STOKES, 1.0)
    assert load(tmp_path).windows[0].metadata["format"] == "spinor"


@pytest.mark.slow
def test_the_real_atmosphere_gives_the_real_spectra(shared_data):
    folder = shared_data / "outside" / "hinode_spinor"
    observation = load(folder, spectral_fwhm=0.025)
    model = load_model(folder / "inverted_atmos_maptau.1.fits", observation)
    assert observation.windows[0].metadata["inferred"]["continuum"] == 31207.4
    # SPINOR's own values at its nodes, in the first pixel of the run's inverted_atmos.fits.
    for depth, kelvin, speed in ((-2, 4853.2, 0.292), (-0.8, 5154.0, 0.050), (0, 6690.4, -1.203)):
        assert model.at_depth(depth)["temperature"][0, 0] == pytest.approx(kelvin, abs=3)
        assert model.at_depth(depth)["velocity"][0, 0] == pytest.approx(speed, abs=0.005)
    made = torchinv.synthesize(model, observation, model={"physics": "lte"}, compile="never")
    ours, seen = (data.windows[0].stokes[:, :, 0] for data in (made, observation))
    np.testing.assert_allclose(ours[..., :8].mean(-1), seen[..., :8].mean(-1), rtol=0.02)
    # The slope across the core of Fe I 6301 shows the sign of the velocity.
    slopes = [(stokes[..., 31] - stokes[..., 27]).ravel() for stokes in (ours, seen)]
    assert np.corrcoef(slopes)[0, 1] > 0.9
