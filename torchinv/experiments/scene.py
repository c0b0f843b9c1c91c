"""Seeded scenes that look like the photosphere: granulation, flux concentrations and a spot.

They are drawn, not computed from physics. Lengths are in arcsec.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree
from scipy.special import expit

from torchinv.data import Atmosphere, Grid, InputError, check_choice
from torchinv.experiments.cartesian import from_cartesian

SCENES = ("spot", "quiet")

_GRANULE = 1.35  # mean distance between granules
_CONTRAST = 0.15  # rms of the granulation's continuum
_FILAMENT = 0.08  # correlation length across penumbral filaments
_AREA_PER_CONCENTRATION = 3.0  # arcsec²


@dataclass
class _Surface:
    """Maps (ny, nx) of what the eye sees; `field` is (3, ny, nx): Bx, By, Bz in G."""

    continuum: np.ndarray
    velocity: np.ndarray
    field: np.ndarray

    def overlay(self, other: "_Surface", cover: np.ndarray) -> None:
        """Blend toward `other` where `cover` is 1."""
        self.continuum += cover * (other.continuum - self.continuum)
        self.velocity += cover * (other.velocity - self.velocity)
        self.field += cover * (other.field - self.field)


def make_scene(
    grid: Grid, kind: str = "spot", seed: int = 0, *, spot_radius: float | None = None
) -> Atmosphere:
    """Draw the nine parameters on `grid`, in float32, with a quiet continuum near 1.

    Args:
        grid: any shape, pixel scale and placement.
        kind: "quiet" is granulation with kilogauss flux concentrations in its lanes; "spot"
            adds an umbra and a filamentary penumbra below the centre.
        seed: the same seed and grid give the same scene.
        spot_radius: of the penumbra in arcsec; by default a third of the shorter side.
    """
    check_choice("scene", kind, SCENES)
    if seed < 0:
        raise InputError(f"seed is {seed}. Give a whole number of at least 0.")
    rng = np.random.default_rng(seed)
    surface = _granulation(grid, rng)
    _add_flux_concentrations(surface, grid, rng)
    if kind == "spot":
        _add_spot(surface, grid, rng, spot_radius or default_spot_radius(grid))
    return _parameters(surface, grid, rng)


def default_spot_radius(grid: Grid) -> float:
    """A third of the grid's shorter side, in arcsec."""
    return float(np.multiply(grid.shape, grid.pixel_scale).min() / 3)


def _granulation(grid: Grid, rng: np.random.Generator) -> _Surface:
    """Bright, rising Voronoi cells with bent walls, between dark, sinking lanes."""
    y, x = grid.centres()
    bent = np.stack([y, x], -1) + 0.11 * np.stack([_noise(grid, rng, 0.35) for _ in "yx"], -1)
    axes = [np.arange(c.min() - 2 * _GRANULE, c.max() + 2 * _GRANULE, _GRANULE) for c in (y, x)]
    seeds = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    seeds += rng.uniform(-0.62, 0.62, seeds.shape) * _GRANULE
    distance, cell = KDTree(seeds).query(bent, k=3)
    # A soft minimum over the two nearest walls rounds the granules' corners.
    walls = (distance[..., 1:] - distance[..., :1]).clip(1e-6)
    inside = np.tanh((walls**-2.0).sum(-1) ** -0.5 / 0.42) ** 1.5
    vigour = rng.uniform(0.6, 1.25, len(seeds))[cell[..., 0]]
    pattern = _standardised(_smooth(vigour * inside, grid, 0.07))
    brightness = pattern + 0.22 * _noise(grid, rng, 0.14) + 0.25 * _noise(grid, rng, 0.8)
    flow = _standardised(_smooth(pattern, grid, 0.06)) + 0.4 * _noise(grid, rng, 0.25)
    return _Surface(
        continuum=1 + _CONTRAST * _standardised(brightness),
        velocity=-1.1 * flow,
        field=np.stack([rms * _noise(grid, rng, 0.25) for rms in (45, 45, 25)]),
    )


def _add_flux_concentrations(surface: _Surface, grid: Grid, rng: np.random.Generator) -> None:
    """Bright, nearly vertical tubes in the downflows, a quarter of them of opposite polarity."""
    points = np.stack(grid.centres(), -1)
    count = math.ceil(grid.size * grid.pixel_area / _AREA_PER_CONCENTRATION)
    odds = np.exp(2.5 * surface.velocity.ravel())
    sites = points.reshape(-1, 2)[rng.choice(grid.size, count, p=odds / odds.sum())]
    radius = rng.uniform(0.11, 0.22, count)
    peak = rng.uniform(900, 1600, count) * rng.choice([1, -1], count, p=[0.75, 0.25])
    _, neighbours = KDTree(sites).query(points, k=list(range(1, min(count, 3) + 1)))
    for tube in np.moveaxis(neighbours, -1, 0)[::-1]:
        dy, dx = np.moveaxis(points - sites[tube], -1, 0) / radius[tube]
        field = peak[tube] * np.stack([0.35 * dx, 0.35 * dy, np.ones(grid.shape)])
        bright = _Surface(np.full(grid.shape, 1.15), np.full(grid.shape, 0.4), field)
        surface.overlay(bright, np.exp(-(dx**2 + dy**2)))


def _add_spot(surface: _Surface, grid: Grid, rng: np.random.Generator, radius: float) -> None:
    """A fanning field; in the penumbra, bright filaments are weaker, flatter and flow outward."""
    y, x = grid.centres()
    centre = grid.position(
        (grid.shape[0] - 1) / 2 - 0.7 * radius / grid.pixel_scale[0],
        (grid.shape[1] - 1) / 2 - 0.4 * radius / grid.pixel_scale[1],
    )
    angle = np.arctan2(y - centre[0], x - centre[1])
    r = np.hypot(y - centre[0], x - centre[1]) / radius
    filaments = _filaments(r, angle + 0.025 * _noise(grid, rng, 0.15 * radius), radius, rng)
    r *= 1 + 0.045 * _noise(grid, rng, 0.25 * radius)
    penumbra = expit((r - 0.42 + 0.03 * filaments) / 0.025)
    filaments = _smooth(filaments, grid, 0.04) * penumbra
    dots = np.logaddexp(0, 3 * (_noise(grid, rng, 0.11) - 1.2)) / 3 * (1 - penumbra)

    strength = 2900 / (1 + (r / 0.66) ** 2) * (1 - 0.09 * filaments - 0.12 * dots)
    inclination = np.radians(82 * np.tanh(1.35 * r) + 8 * filaments)
    azimuth = angle + 0.06 * _noise(grid, rng, 0.2)
    across = strength * np.sin(inclination)
    evershed = 1.6 * penumbra * (1 + 0.55 * filaments) * np.cos(angle - 0.6)
    spot = _Surface(
        continuum=0.24 + 0.14 * dots + penumbra * (0.42 + 0.12 * r) + 0.11 * filaments,
        velocity=evershed - 0.3 * filaments - 0.4 * dots,
        field=np.stack(
            [across * np.cos(azimuth), across * np.sin(azimuth), strength * np.cos(inclination)]
        ),
    )
    surface.overlay(spot, expit((1 - r + 0.04 * filaments) / 0.03))


def _filaments(
    r: np.ndarray, angle: np.ndarray, radius: float, rng: np.random.Generator
) -> np.ndarray:
    """Noise of about unit variance that is long in radius `r` (1 at the rim) and short in angle."""
    around = max(16, round(2 * math.pi * 0.7 * radius / _FILAMENT * 2))
    table = ndimage.gaussian_filter(rng.standard_normal((48, around)), (3.5, 2), mode="wrap")
    where = [r.clip(max=2) * 24, angle / (2 * math.pi) * around]
    values = ndimage.map_coordinates(_standardised(table), where, mode="grid-wrap")
    return 2.2 * np.tanh(values / 2)


def _parameters(surface: _Surface, grid: Grid, rng: np.random.Generator) -> Atmosphere:
    """Add the line's shape: stronger and narrower where the gas is cool."""
    bx, by, bz = surface.field
    transverse, doubled = np.hypot(bx, by), 2 * np.arctan2(by, bx)
    continuum = surface.continuum.clip(0.1)
    cool = 1 - continuum
    floor = continuum * (0.22 + 0.12 * cool + 0.012 * _noise(grid, rng, 0.4))
    planes = [
        bz,
        transverse * np.cos(doubled),
        transverse * np.sin(doubled),
        surface.velocity,
        0.031 * np.exp(-0.3 * cool + 0.03 * surface.velocity + 0.04 * _noise(grid, rng, 0.4)),
        14 * np.exp(0.8 * cool + 0.12 * _noise(grid, rng, 0.5)),
        0.24 * np.exp(0.08 * _noise(grid, rng, 0.6)),
        floor,
        continuum - floor,
    ]
    return from_cartesian(np.stack(planes), grid)


def _noise(grid: Grid, rng: np.random.Generator, length: float) -> np.ndarray:
    """White noise smoothed by a Gaussian of standard deviation `length`, at unit variance."""
    sigma = np.divide(length, grid.pixel_scale)
    # The padding keeps opposite edges unrelated, and a field smaller than `length` smooth.
    padding = np.minimum(np.ceil(4 * sigma), 512).astype(int) + 1
    shape = [fft.next_fast_len(int(n), real=True) for n in grid.shape + padding]
    spectrum = fft.rfft2(rng.standard_normal(shape, np.float32))
    values = fft.irfft2(ndimage.fourier_gaussian(spectrum, sigma, shape[1]), shape)
    return (values / np.sqrt(np.mean(values**2)))[: grid.shape[0], : grid.shape[1]].astype(float)


def _smooth(values: np.ndarray, grid: Grid, length: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, np.divide(length, grid.pixel_scale))


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1.0)
