"""Small scenes and observations for the inversion's tests."""

from dataclasses import replace

import numpy as np
import torch

from torchinv import Atmosphere, Grid, MilneEddington, Observation, Window

CENTRE = 6173.334


def atmosphere_at(y, x):
    """(..., 9) a smooth scene with structure of about 1.5 arcsec. The azimuth crosses 0."""
    a, b = np.sin(3.1 * x + 1.3 * y), np.cos(2.2 * y - 1.7 * x + 0.5)
    values = (1100 + 350 * a, 65 + 30 * b, (8 + 25 * a * b) % 180, 0.9 * b - 0.4 * a)
    rest = (0.03 + 0.002 * a, 12 + b, 0.25 + 0 * a, 0.25 + 0.02 * b, 0.75 + 0.1 * a)
    return np.stack([*values, *rest], -1)


def smooth_scene(shape, pixel=0.1):
    grid = Grid(shape, (pixel, pixel))
    return Atmosphere.from_array(atmosphere_at(*grid.centres()), grid)


def wavelengths(samples):
    return CENTRE + np.linspace(-0.3, 0.3, samples)


def synthesize(parameters, wavelength, **options):
    forward = MilneEddington(wavelength, ["fe6173"], compile="never", **options)
    return forward(torch.tensor(parameters)).numpy()


def window(stokes, grid, noise=1e-3, seed=0, name="main", **fields):
    noisy = stokes + np.random.default_rng(seed).normal(0, noise, stokes.shape)
    geometry = {"pixel_scale": grid.pixel_scale, "offset": grid.offset, "rotation": grid.rotation}
    wavelength = fields.pop("wavelength", wavelengths(stokes.shape[-1]))
    return Window(name, noisy, wavelength, ("fe6173",), sigma=np.array(noise), **geometry, **fields)


def observe(scene, samples=16, noise=1e-3, components="IQUV"):
    """One window on the scene's own grid, without blur."""
    stokes = synthesize(scene.to_array(), wavelengths(samples), stokes=components)
    return Observation([window(stokes, scene.grid, noise, components=components)])


def blurred(grid, psf, psf_scale, samples=16, points=3, **options):
    """The scene through `psf`, averaged over the pixels of `grid`, by direct summation."""
    cos, sin = np.cos(np.radians(grid.rotation)), np.sin(np.radians(grid.rotation))
    nodes, weights = np.polynomial.legendre.leggauss(points)
    i, j = np.indices(grid.shape)
    v = (i[..., None, None] - (grid.shape[0] - 1) / 2 + nodes[:, None] / 2) * grid.pixel_scale[0]
    u = (j[..., None, None] - (grid.shape[1] - 1) / 2 + nodes / 2) * grid.pixel_scale[1]
    total = 0
    for (row, column), share in np.ndenumerate(psf / psf.sum()):
        vv, uu = v - (row - len(psf) // 2) * psf_scale, u - (column - len(psf.T) // 2) * psf_scale
        y, x = grid.offset[0] + uu * sin + vv * cos, grid.offset[1] + uu * cos - vv * sin
        spectra = synthesize(atmosphere_at(y, x), wavelengths(samples), **options)
        total = total + share * np.einsum("a,b,yxabsw->yxsw", weights / 2, weights / 2, spectra)
    return total


def changed(observation, **fields):
    """The observation with these fields of its first window replaced."""
    first, *rest = observation.windows
    return replace(observation, windows=[replace(first, **fields), *rest])


def errors(model, truth):
    """Root-mean-square differences."""
    turn = (model["azimuth"] - truth["azimuth"] + 90) % 180 - 90
    differences = {
        "b_los": model.b_los - truth.b_los,
        "b_trans": model.b_trans - truth.b_trans,
        "azimuth": turn,
        "velocity": model["velocity"] - truth["velocity"],
    }
    return {name: np.sqrt(np.nanmean(d**2)) for name, d in differences.items()}


def assert_recovered(model, truth, scale=1.0):
    limits = {"b_los": 15, "b_trans": 20, "azimuth": 1.5, "velocity": 0.025}
    found = errors(model, truth)
    assert all(found[name] < scale * limit for name, limit in limits.items()), found
