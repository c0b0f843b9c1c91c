"""Prints the figures of docs/calibration.md and docs/time-series.md.

    python scripts/benchmarks/calibration.py [CASE ...] [--data FOLDER]

The simulator shares no spatial or temporal operator with the inversion.
"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import torchinv
from torchinv import Atmosphere, Grid, Observation
from torchinv.experiments import Instrument, paper_instruments, score, simulate
from torchinv.experiments.simulator import add_noise
from torchinv.experiments.time_series import evolving_scene, simulate_series
from torchinv.report.frames import model_frame, observation_frame

SIZE, PIXEL = 48, 0.065
SKY, PERIOD = Grid((80, 80), (PIXEL, PIXEL)), 120.0
BUILT_IN_LINES = Path(torchinv.__file__).parent / "data" / "lines.toml"
MAPS = ("b_los", "b_trans", "azimuth", "velocity", "continuum")


def pair(**changes):
    """The paper's two telescopes, with `changes` to the second."""
    sharp, coarse = paper_instruments((SIZE, SIZE), samples=32)
    return sharp, replace(coarse, **changes)


def misdescribed(observation, **changes):
    """`observation` with `changes` to its second window."""
    sharp, coarse = observation.windows
    return replace(observation, windows=(sharp, replace(coarse, **changes)))


def errors(model, truth):
    """The rms errors over all frames, away from the edges, as text."""
    frames = range(1 if truth.time is None else len(truth.time))
    scores = [score(model_frame(model, k), model_frame(truth, k), border=4) for k in frames]
    rms = {name: np.sqrt(np.mean([row[name] ** 2 for row in scores])) for name in MAPS}
    return "".join(f"  {name} {value:.4g}" for name, value in rms.items() if np.isfinite(value))


def run(label, observation, truth=None, **settings):
    """Invert with default settings, and print a line."""
    result = torchinv.invert(observation, **settings)
    cells = "" if truth is None else errors(result.model, truth)
    effort = f"{result.statistics.get('steps', '-')} steps, {result.statistics['seconds']:.1f} s"
    print(f"  {label:<22} chi2 {result.chi2:.3f}{cells}  ({effort})", flush=True)
    return result


def compare(result, **true):
    """Print the fitted parameters of the one calibrated window beside the true ones."""
    table = {key: row for fit in result.fits.values() for key, row in fit.calibration.items()}
    for name, (value, error) in table.items():
        known = f", true {true[name]:.5g}, off by {value - true[name]:+.2g}" if name in true else ""
        print(f"    {name} {value:.5g} ± {error:.2g}{known}", flush=True)


def geometry(_):
    """A header that is wrong by (2.6, -2.2) fine pixels of 0.065" and by 1.5 degrees."""
    grid = replace(pair()[1].grid, offset=(0.04, -0.07), rotation=0.7)
    for seed, scene in enumerate(("spot", "quiet")):
        observation, truth = simulate(pair(grid=grid), scene, seed=seed)
        offset = np.add(grid.offset, [2.6 * PIXEL, -2.2 * PIXEL])
        wrong = misdescribed(observation, offset=offset, rotation=grid.rotation + 1.5)
        run(f"{scene}: true geometry", observation, truth)
        if scene == "spot":
            run(f"{scene}: wrong header", wrong, truth)
        result = run(f"{scene}: calibrated", wrong, truth, calibrate=["offset", "rotation"])
        compare(result, offset_y=grid.offset[0], offset_x=grid.offset[1], rotation=grid.rotation)


def stray_light(_):
    """10 % of stray light in a halo of 1.5" FWHM, which also comes from outside, and 3 % gain."""
    given = pair()[1].blank_window()
    axis = np.arange(-35, 36) * PIXEL
    halo = np.exp(-4 * np.log(2) * (axis[:, None] ** 2 + axis**2) / 1.5**2)
    halo *= np.hypot(axis[:, None], axis) <= axis[-1]
    psf = 0.9 * np.pad(given.psf, 35 - len(given.psf) // 2) + 0.1 * halo / halo.sum()
    clean, truth = simulate([replace(i, noise=0) for i in pair(aperture=None, psf=psf)])
    clean = misdescribed(clean, stokes=1.03 * clean.windows[1].stokes, psf=given.psf)
    observation = add_noise(clean, [1e-3 * truth.continuum().mean()] * 2)
    run("uncalibrated", observation, truth)
    result = run("calibrated", observation, truth, calibrate=["gain", "stray_light"])
    compare(result, gain=1.03, stray_light=0.1, stray_light_fwhm=1.5)


def optics(_):
    """A defocus of 0.2 waves given as 1/16, pixels 2 % too small, and wavelengths 15 mÅ off."""
    observation, truth = simulate(pair(defocus=0.2))
    given = pair()[1].blank_window()
    wrong = misdescribed(
        observation,
        psf=given.psf,
        metadata=given.metadata,
        pixel_scale=np.divide(given.pixel_scale, 1.02),
        wavelength=given.wavelength - 0.015,
    )
    run("true instrument", observation, truth)
    result = run("calibrated", wrong, truth, calibrate=["defocus", "scale", "wavelength_shift"])
    compare(result, defocus=0.2, scale=1.02, wavelength_shift=0.015)
    wrong = misdescribed(observation, psf_pixel_scale=np.divide(given.psf_pixel_scale, 1.2))
    compare(run("PSF too narrow", wrong, truth, calibrate=["psf_width"]), psf_width=1.2)


def single_window(_):
    """One window whose PSF is given 0.8 or 1.3 times too wide, for several scenes and optics."""
    wavelength = 6173.334 + np.linspace(-0.3, 0.3, 24)
    for seed, (scene, pixel, noise) in enumerate(
        (scene, pixel, noise)
        for scene in ("spot", "quiet")
        for pixel, noise in ((0.09, 1e-3), (0.13, 1e-3), (0.09, 1e-2))
    ):
        grid = Grid((40, 40), (pixel, pixel))
        imager = Instrument("imager", grid, wavelength, ("fe6173",), aperture=0.5, noise=noise)
        observation, truth = simulate([imager], scene, seed=20 + seed)
        (window,) = observation.windows
        for factor in (0.8, 1.3):
            wrong = replace(window, psf_pixel_scale=np.multiply(window.psf_pixel_scale, factor))
            label = f"{scene}, {pixel}″, noise {noise:g}, PSF × {factor}"
            try:
                result = run(label, Observation([wrong]), truth, calibrate=["psf_width"])
                compare(result, psf_width=1 / factor)
            except torchinv.InputError as error:
                print(f"  {label}: {error}")


def log_gf(data):
    """Spectra from SIR with log gf = -1.160 for Fe I 6302, fitted from values 0.1 off."""
    if data is None:
        print("  skipped: give --data, a folder with lte/pixels.h5 and lte/scene.h5")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lines.toml"
        for name, method in (("pixels", "pixelwise"), ("pixels", "coupled"), ("scene", "coupled")):
            for given in (-1.06, -1.26):
                path.write_text(BUILT_IN_LINES.read_text().replace("= -1.160", f"= {given}"))
                model = {"physics": "lte", "catalogue": str(path)}
                observation = torchinv.load(data / "lte" / f"{name}.h5")
                label = f"{name}, {method}, from {given}"
                result = run(label, observation, method=method, model=model, calibrate=["log_gf"])
                print("    log gf {:.4f} ± {:.2g}".format(*result.metadata["log_gf"]["fe6302"]))


def sunspot(data):
    """Two reductions of one Hinode scan; the finer is cropped to the field of the coarser."""
    if data is None:
        print("  skipped: give --data, a folder with hinode/sunspot_iv.h5 and sunspot_i_048.npz")
        return
    files = [data / "hinode/sunspot_iv.h5", data / "hinode/sunspot_i_048.npz"]
    second = {"instrument": "hinode_sp", "pixel_scale": 0.48, "calibrate_wavelength": "none"}
    each = [{}, second | {"crop": [67, 238, 33, 204]}]
    observation = torchinv.load(files, each=each)
    for window in observation.windows:
        print(
            f"  {window.name}: offset {np.round(window.offset, 4)}, {window.rotation:.4f} degrees"
        )
    for names in ([], ["offset", "rotation", "scale", "gain", "wavelength_shift"]):
        result = run("calibrated" if names else "as it is read", observation, calibrate=names)
        print("   ", *(f"{n} chi2 {np.nanmean(f.chi2):.3f} " for n, f in result.fits.items()))
        compare(result)


def camera(name, pixels, scale, components, noise, line=6302.4931):
    """A 0.5 m telescope that takes 16 wavelengths across one line."""
    wavelength = line + np.linspace(-0.3, 0.3, 16)
    grid, lines = Grid((pixels, pixels), (scale, scale)), ("fe6301", "fe6302")
    return Instrument(name, grid, wavelength, lines, components, 0.5, psf_radius=0.6, noise=noise)


def frame_by_frame(label, observations, truth, **settings):
    """Invert single frames with default settings, and join them."""
    models = [torchinv.invert(observation, **settings).model for observation in observations]
    model = Atmosphere.from_array(
        np.stack([m.to_array() for m in models]), truth.grid, time=truth.time
    )
    print(f"  {label:<33}{errors(model, truth)}", flush=True)
    return model


def oscillation(model, truth):
    """The amplitude of the field's mean velocity at `PERIOD`, over the true one."""
    phase, time = 2 * np.pi * truth.time / PERIOD, truth.time - truth.time.mean()
    waves = np.stack([np.sin(phase), np.cos(phase), time**0, time, time**2], 1)
    found, true = (np.linalg.lstsq(waves, m["velocity"].mean((1, 2)))[0] for m in (model, truth))
    return np.hypot(*found[:2]) / np.hypot(*true[:2])


def noisy_series(scene):
    """16 frames 15 s apart at a noise of 5e-3, together and one by one."""
    time = 15.0 * np.arange(16)
    observation, truth = simulate_series([camera("imager", 24, 0.13, "IQUV", 5e-3)], [time], scene)
    print(f"  true B_trans: rms {np.sqrt(np.mean(truth.b_trans**2)):.0f} G")
    singles = [observation_frame(observation, k) for k in range(len(time))]
    apart = frame_by_frame("frame by frame", singles, truth)
    models = apart, run("series", observation, truth).model
    print("  oscillation kept:", *(f"{oscillation(m, truth):.3f}" for m in models))


def weak_field(_):
    """A widespread weak field, a spot's at 15 % of its strength, with a 0.3 km/s oscillation."""
    noisy_series(evolving_scene(SKY, "spot", field=0.15, period=PERIOD))


def network(_):
    """The same with small vertical flux concentrations, and hardly any field between them."""
    noisy_series(evolving_scene(SKY, "quiet", period=PERIOD))


def raster(_):
    """Stokes I every 20 s, and an IQUV raster at twice the pixel size that takes 120 s a scan."""
    fast, slow = 20.0 * np.arange(13), 10.0 * np.arange(24).reshape(2, 12) + 5
    cameras = (
        camera("imager", 24, 0.13, "I", 2e-3, 6301.4995),
        camera("slit", 12, 0.26, "IQUV", 1e-3),
    )
    scene = evolving_scene(SKY, "spot")
    observation, truth = simulate_series(cameras, [fast, slow], scene)
    imager, slit = observation.windows
    nearest = np.abs(fast[:, None] - slow.mean(1)).argmin(1)
    paired = Observation((imager, replace(slit, stokes=slit.stokes[nearest], time=fast)))
    singles = [observation_frame(paired, k) for k in range(len(fast))]
    frame_by_frame("each frame with the nearest scan", singles, truth)
    run("one time for a scan", misdescribed(observation, time=slow.mean(1)), truth)
    run("a time for each column", observation, truth)


CASES = {
    f.__name__: f
    for f in (
        geometry,
        stray_light,
        optics,
        single_window,
        log_gf,
        sunspot,
        weak_field,
        network,
        raster,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHINV_TEST_DATA"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case: {', '.join(unknown)}")
    for name in arguments.cases or CASES:
        print(f"{name}: {CASES[name].__doc__}", flush=True)
        CASES[name](arguments.data)
