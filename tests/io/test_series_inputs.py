"""Times pass from every reader to the observation, and from a result to its exports."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from tests.io.archive_files import (
    cavity_ramp,
    sst_spectra,
    write_hinode,
    write_phi,
    write_solarnet,
)
from tests.io.known_scene import FE6173, LIGHT_SPEED, NX, NY, WAVELENGTH, spectra, truth
from torchinv.data import Atmosphere, Grid, InputError, Observation, Result, Window, WindowFit
from torchinv.io import export, load, load_model

STOKES = spectra()
SERIES = np.stack([STOKES, 2 * STOKES, 3 * STOKES])
WORLD = {"date": "2012-07-04T09:53:00", "longitude": 0.0, "latitude": 3.3, "distance": 1.5e11}
RAW = {"normalize": False, "psf": "none", "calibrate_wavelength": "none"}


def write_cube(path, stokes=STOKES, **keywords):
    cube = fits.PrimaryHDU(stokes, fits.Header(keywords))
    fits.HDUList([cube, fits.ImageHDU(WAVELENGTH, name="WAVE")]).writeto(path)
    return path


@pytest.mark.parametrize("as_folder", [True, False])
def test_dated_frames_become_a_series(tmp_path, as_folder):
    paths = [
        write_cube(tmp_path / f"frame{k}.fits", stokes, DATE_OBS=f"2020-01-01T10:{k:02d}:00")
        for k, stokes in zip((8, 9, 11), SERIES, strict=True)
    ]
    observation = load(tmp_path if as_folder else paths, scan="all", **RAW)
    (window,) = observation.windows
    assert np.array_equal(window.stokes, SERIES) and window.time.tolist() == [0, 60, 180]
    assert observation.metadata["time_origin"] == "2020-01-01T10:08:00"
    (late,) = load(tmp_path if as_folder else paths, scan=[1, 3], **RAW).windows
    assert np.array_equal(late.stokes, SERIES[1:]) and late.time.tolist() == [0, 120]
    with pytest.raises(InputError, match="order of time"):
        load(paths[::-1], scan="all")
    with pytest.raises(InputError, match=r"data\.scan=all"):
        load(tmp_path)


def test_phi_scans_keep_their_own_tuning_and_velocity(tmp_path):
    for minute in (0, 1):
        path = tmp_path / f"phi{minute}.fits"
        write_phi(path)
        with fits.open(path, "update") as (hdu,):
            hdu.header["DATE-AVG"] = f"2022-03-07T00:0{minute}:00"
            hdu.header["OBS_VR"] += 1000 * minute
            for n in range(1, 7):
                hdu.header[f"WAVELN0{n}"] += 3 * minute * FE6173 / LIGHT_SPEED
    (window,) = load(tmp_path, scan="all", **RAW).windows
    assert window.time.tolist() == [0, 60]
    speeds = window.wavelength_shift.mean((1, 2)) / FE6173 * LIGHT_SPEED
    np.testing.assert_allclose(speeds, [0, 3 - 1], atol=2e-3)


def test_sst_files_of_one_scan_keep_their_cavity_maps(tmp_path):
    for k in (0, 1):
        path = tmp_path / f"nb_scan={k}.fits"
        write_solarnet(path, [sst_spectra()], cavities=[(k * cavity_ramp(), 0, 10)])
        fits.setval(path, "DATEREF", value=f"2019-05-10T00:00:{25 * k:02d}")
    (window,) = load(tmp_path, scan="all", **RAW).windows
    assert window.time.tolist() == [30000, 30025]
    np.testing.assert_allclose(window.wavelength_shift[1], cavity_ramp(), atol=1e-8)


def test_a_list_of_rasters_has_a_time_for_each_column(tmp_path):
    write_hinode(tmp_path / "a", maps=2)
    (tmp_path / "b").mkdir()
    for path in (tmp_path / "a").glob("SP3D_8*"):
        path.rename(tmp_path / "b" / path.name)
    (window,) = load([tmp_path / "a", tmp_path / "b"], scan="all", **RAW).windows
    assert np.array_equal(window.time, [[0], [60]] + 4 * np.arange(NX))


def test_cubes_that_are_series_themselves_stay_windows(tmp_path, caplog):
    paths = [write_cube(tmp_path / name, SERIES) for name in ("a.fits", "a_t000.fits")]
    observation = load(paths, scan="all", offset=[0, 0], **RAW)
    assert [window.stokes.shape for window in observation.windows] == [SERIES.shape] * 2
    single = write_cube(tmp_path / "c.fits", DATE_OBS="2020-01-01T10:00:00")
    with pytest.raises(InputError, match=r"a_t000\.fits: holds 3 scans"):
        load([paths[1], write_cube(tmp_path / "a_t001.fits", SERIES)])
    with pytest.raises(InputError, match=r"d\.fits: differs from c\.fits"):
        load([single, write_cube(tmp_path / "d.fits", STOKES[:3])], scan="all")
    load([single, paths[0]], each=[{}, {}], scan="all", offset=[0, 0], **RAW)
    assert "taken to share an origin" in caplog.text


def test_a_cube_has_times_by_column_or_along_a_header_axis(tmp_path):
    raster = np.arange(3.0 * NX).reshape(3, NX)
    np.savez(tmp_path / "a.npz", stokes=SERIES, wavelength=WAVELENGTH, time=raster)
    (window,) = load(tmp_path / "a.npz", scan=[1, 3], crop=[0, 2, 1, 4]).windows
    assert np.array_equal(window.time, raster[1:, 1:4])
    axis = {"CTYPE5": "TIME", "CRVAL5": 1.0, "CDELT5": 0.5, "CUNIT5": "min"}
    (window,) = load(write_cube(tmp_path / "a.fits", SERIES, **axis), scan="all").windows
    assert window.time.tolist() == [60, 90, 120]
    np.savez(tmp_path / "b.npz", stokes=SERIES, wavelength=WAVELENGTH, time=np.arange(63))
    with pytest.raises(InputError, match=r"`time` has shape \(63,\)"):
        load(tmp_path / "b.npz", scan="all")
    assert load(tmp_path / "b.npz", scan="all", cadence=2).windows[0].time.tolist() == [0, 2, 4]
    assert load(tmp_path / "b.npz").windows[0].time is None


def test_a_scan_of_our_own_file_is_one_moment_in_every_window(tmp_path):
    slow = Window("slow", SERIES[:2], WAVELENGTH, "fe6302", time=[0, 58])
    fast = Window("fast", SERIES, WAVELENGTH, "fe6302", time=[0, 10, 60])
    Observation((slow, fast), metadata={"world": WORLD}).save(tmp_path / "o.h5")
    moment = load(tmp_path / "o.h5", scan=1)
    assert np.array_equal(moment["fast"].stokes, SERIES[2])
    assert moment.metadata["world"]["date"] == "2012-07-04T09:53:58.000"
    assert load(tmp_path / "o.h5", scan=[0, 2])["fast"].time.tolist() == [0, 10, 60]


def series_result():
    """Its frames are a second input's, which began a minute before the first."""
    maps = {name: np.stack([values] * 3) for name, values in truth().items()}
    model = Atmosphere(maps, Grid((NY, NX)), np.array([-60.0, 0.0, 30.0]))
    fit = WindowFit(SERIES, maps["s1"] * [[[1]], [[2]], [[3]]], (0, 0), 0)
    windows = {"slow": replace(fit, chi2=np.ones((2, NY, NX))), "fast": fit}
    metadata = {"world": WORLD, "time_origin": WORLD["date"]}
    return Result(model, {}, windows, 1.0, "", metadata=metadata)


def test_exported_frames_are_dated_by_the_observations_clock(tmp_path):
    result = series_result()
    export(result, tmp_path / "all.fits")
    export(result, tmp_path / "last.fits", frame=2)
    assert fits.getval(tmp_path / "all.fits", "DATE-OBS", "S1", 1) == "2012-07-04T09:52:00.000"
    chi2, header = fits.getdata(tmp_path / "last.fits", "CHI2", header=True)
    assert header["DATE-OBS"] == "2012-07-04T09:53:30.000"
    np.testing.assert_allclose(chi2, result.fits["fast"].chi2[2], rtol=1e-6)


@pytest.mark.parametrize("name", ["a.fits", "a.npz", "a.npy"])
def test_an_exported_series_comes_back_at_its_own_times(tmp_path, name):
    result = series_result()
    window = Window("fast", SERIES, WAVELENGTH, "fe6302", time=result.model.time)
    export(result, tmp_path / name)
    assert load_model(tmp_path / name, like=Observation([window])).time.tolist() == [-60, 0, 30]
