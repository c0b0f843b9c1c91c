"""Writes a tiny file of each kind, and records what is read from them.

Run it with a release's own code: python tests/released/stored.py tests/released/version1
"""

import json
import signal
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import torchinv
from torchinv.cli import main
from torchinv.experiments import Instrument, simulate
from torchinv.io import load_model, save
from torchinv.nets import Network, train
from torchinv.optim import LevenbergMarquardt

#: What the second release could store and the first could not, each with its reader.
NEWER = {
    "optics": torchinv.load,
    "stratified": torchinv.load_result,
    "depths": load_model,
    "field": torchinv.load_result,
}


def plain(value):
    """All fields of a value as JSON, with each array's type."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [plain(entry) for entry in value]
    if isinstance(value, np.ndarray):
        text = " ".join(map(str, value.ravel()))
        return {"dtype": str(value.dtype), "shape": list(value.shape), "values": text}
    return value


def read(folder):
    network = Network.load(folder / "network.safetensors")
    still = torchinv.load(folder / "observation.h5")
    with torch.no_grad():
        guess = network(*(torch.tensor(window.stokes).float() for window in still.windows))
    newer = {
        name: reader(folder / f"{name}.h5")
        for name, reader in NEWER.items()
        if (folder / f"{name}.h5").exists()
    }
    return {
        **plain(newer),
        "observation": plain(still),
        "series": plain(torchinv.load(folder / "series.h5")),
        "result": plain(torchinv.load_result(folder / "result.h5")),
        "series_result": plain(torchinv.load_result(folder / "series_result.h5")),
        "model": plain(load_model(folder / "model.h5")),
        "guess": guess.tolist(),
    }


def invert_words(folder):
    paths = f"input={folder}/observation.h5", f"output={folder}/stopped.h5"
    return ["invert", *paths, "compile=never"]


def stratified_words(folder):
    paths = f"input={folder}/observation.h5", f"output={folder}/stopped_lte.h5"
    return ["invert", *paths, "model.physics=lte", "solver.max_steps=4", "solver.restarts=0"]


def write_checkpoint(words):
    """Of a run that is told to stop within its third step."""
    step, signals = LevenbergMarquardt.step, [None, None, signal.SIGTERM]

    def interrupted(*arguments):
        if number := signals.pop(0):
            signal.raise_signal(number)
        return step(*arguments)

    with patch.object(LevenbergMarquardt, "step", interrupted):
        main(words)


def write(folder):
    wavelength = 6173.334 + np.linspace(-0.15, 0.15, 6)
    grid = torchinv.Grid((2, 3), (0.2, 0.25), (1.5, -2.0), 20.0)
    typical = np.array([1200, 50, 30, 0.5, 0.03, 10, 0.3, 0.25, 0.7])
    maps = typical * np.linspace(0.9, 1.1, 6).reshape(2, 3, 1)
    model = torchinv.Atmosphere.from_array(maps, grid)
    camera = Instrument("camera", grid, wavelength, ("fe6173",), noise=0.01)
    window = simulate([camera], model, refine=1)[0].windows[0]
    window = replace(window, psf=[[0, 1, 0.5]], psf_pixel_scale=0.2, q_angle=10, spectral_fwhm=0.02)
    profile = torchinv.SpectralProfile([-0.01, 0, 0.02], [0.2, 1, 0.1])
    raster = replace(
        window,
        stokes=np.stack([window.stokes, 1.01 * window.stokes])[..., ::3, :],
        components="IV",
        sigma=None,
        spectral_fwhm=None,
        spectral_profile=profile,
        wavelength_shift=1e-3 * np.arange(12).reshape(2, 2, 3),
        time=[[0, 1, 2], [30, 31, 32]],
        metadata={"note": "Ångström"},
    )
    still = torchinv.Observation([window], 0.9, {"target": "pore"})
    series = torchinv.Observation([raster])
    still.save(folder / "observation.h5")
    series.save(folder / "series.h5")
    save(model, folder / "model.h5")
    quick = {"compile": "never", "solver": {"max_steps": 2}}
    torchinv.invert(still, **quick).save(folder / "result.h5")
    torchinv.invert(series, method="pixelwise", **quick).save(folder / "series_result.h5")
    small = {"steps": 20, "batch": 16, "network": {"width": 8, "depth": 1}}
    train(still, compile="never", **small).save(folder / "network.safetensors")
    write_checkpoint(invert_words(folder))
    if hasattr(torchinv, "LTE"):
        write_newer(folder, window)
        write_checkpoint(stratified_words(folder))


def write_newer(folder, window):
    """Any optics, depths, and a field on the Sun whose pointing the user gave."""
    plain_window = replace(window, psf=None, psf_pixel_scale=None)
    matrix = {"indices": [range(6), range(5, -1, -1)], "values": np.ones(6), "shape": (2, 3)}
    windows = (
        replace(plain_window, name="placed", position=np.stack(window.grid.centres(), -1) + 0.01),
        replace(plain_window, name="operated", operator=matrix | vars(window.grid)),
        replace(window, name="varying", psf=np.arange(1.0, 37).reshape(2, 2, 3, 3)),
    )
    torchinv.Observation(windows).save(folder / "optics.h5")
    pixel = torchinv.Observation([plain_window.crop(slice(0, 1), slice(0, 2))])
    model = {"physics": "lte", "options": {"log_tau": [-3, 1, 0.2]}}
    stratified = torchinv.invert(pixel, "pixelwise", model=model, solver={"max_steps": 1})
    stratified.save(folder / "stratified.h5")
    save(stratified.model, folder / "depths.h5")
    flat = torchinv.load_result(folder / "result.h5")
    torchinv.disambiguate(flat, position=(300, -290), date="2014-09-08T12:00").save(
        folder / "field.h5"
    )


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir()
    write(target)
    (target / "values.json").write_text(json.dumps(read(target), indent=1) + "\n")
