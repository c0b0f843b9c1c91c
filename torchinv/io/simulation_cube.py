"""Reads a snapshot of an MHD simulation, on geometric height, as an atmosphere on optical depth."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchinv.data import Atmosphere, Grid, InputError
from torchinv.io import simulation_checks as checks
from torchinv.models.lte.depths import DepthGrid
from torchinv.models.lte.optical_depth import solar_scale
from torchinv.utils.lazy_array import Index, contiguous_chunks
from torchinv.utils.numeric_input import axis_names, in_unit, real_numbers, stated_unit

log = logging.getLogger(__name__)

#: The unit of each of the simulation's quantities.
_INPUT_UNITS = {
    "height": "km",
    "temperature": "K",
    "gas_pressure": "dyn/cm2",
    "density": "g/cm3",
    "v_z": "km/s",
    "b_x": "G",
    "b_y": "G",
    "b_z": "G",
}
#: The units of the atmosphere's maps, apart from those of a Milne-Eddington model.
_MAP_UNITS = {
    "temperature": "K",
    "microturbulence": "km/s",
    "gas_pressure": "dyn/cm2",
    "height": "km",
}
#: The default depths, which are those of an LTE fit.
_LOG_TAU = tuple(np.linspace(-4, 1.2, 53).round(10).tolist())
#: The number of cells that are read from each cube at once, and that are converted at once.
_CELLS_READ, _CELLS_CONVERTED = 2**20, 2**14
#: The most rows, and the most columns, of the sample on which the units are checked first.
_SAMPLE_SIDE = 16
#: The length on the Sun, in km, that subtends one arcsec from 1 au.
_KM_PER_ARCSEC = 725.27


def from_simulation(
    height: Any,
    *,
    temperature: Any,
    gas_pressure: Any = None,
    density: Any = None,
    v_z: Any,
    b_x: Any,
    b_y: Any,
    b_z: Any,
    pixel_scale: Any,
    log_tau: Any = _LOG_TAU,
) -> Atmosphere:
    """Convert an MHD cube on geometric height to an `Atmosphere` on optical depth, seen from above.

    The optical depth at 5000 Å is integrated down each column, d tau = -kappa rho dz, with the
    equation of state and the opacity kappa of `torchinv.LTE`. Where the box ends before `log_tau`
    does, it is continued as an isothermal gas in hydrostatic equilibrium.

    The cubes are (ny, nx, nz), with z pointing up, and x, y, z right-handed. Any but `temperature`
    may also be (nz,) or one number. They are read in chunks, so they may be memory maps or h5py
    datasets. Astropy quantities and xarray arrays with units are converted.

    Args:
        height: (nz,) or (ny, nx, nz) the height of each cell in km, rising or falling.
        temperature: the temperature in K.
        gas_pressure: the gas pressure in dyn / cm². Give either this or `density`.
        density: the mass density in g / cm³.
        v_z: the vertical velocity in km/s, positive upward.
        b_x, b_y, b_z: the magnetic field in G. x runs along the second axis, and y along the first.
        pixel_scale: the width of a cell in arcsec, or (dy, dx). A quantity may also be a length,
            which is seen from 1 au.
        log_tau: the depths of the atmosphere, in either order; by default -4 to 1.2 by 0.1.

    Returns:
        The float32 maps `LTE.rows`, `gas_pressure` and `height`, each (ny, nx, len(log_tau)). The
            velocity is -v_z, the inclination counts from +z and the azimuth from +x toward +y. The
            microturbulence is 0, and the height keeps the simulation's origin.

    Raises:
        InputError: if the values are plainly in other units or another order, or if the box does
            not hold the photosphere. Doubtful cases are logged as warnings.

    >>> z = np.linspace(-500, 1200, 60)
    >>> model = from_simulation(
    ...     z, temperature=np.full((2, 3, 60), 6000), gas_pressure=1e5 * np.exp(-z / 140),
    ...     v_z=1.5, b_x=0, b_y=100, b_z=100, pixel_scale=0.05,
    ... )
    >>> [round(model[name][0, 0, 30].item(), 1) for name in ("velocity", "inclination", "azimuth")]
    [-1.5, 45.0, 90.0]
    """
    if (gas_pressure is None) == (density is None):
        raise InputError("from_simulation: give either gas_pressure or density, and not both.")
    gas = {"gas_pressure": gas_pressure} if density is None else {"density": density}
    vectors = {"v_z": v_z, "b_x": b_x, "b_y": b_y, "b_z": b_z}
    box = _Box({"height": height, "temperature": temperature} | gas | vectors)
    ny, nx, nz = box.shape
    grid = Grid((ny, nx), _cell_size(pixel_scale))
    complaint = "log_tau is not numeric. Give a list of depths, such as -4 to 1.2 in steps of 0.1."
    depths = real_numbers(in_unit(log_tau, "", "log_tau"), complaint).astype(np.float64)
    DepthGrid(depths)  # This refuses depths on which no spectra can be computed.

    sample = box.columns(tuple(slice(0, n, math.ceil(n / _SAMPLE_SIDE)) for n in (ny, nx)))
    checks.check_sample(sample, box.scale, depths, *gas)

    maps: dict[str, np.ndarray] = {}
    ends = np.empty((2, ny, nx), np.float32)
    for index in contiguous_chunks((ny, nx), max(1, _CELLS_READ // nz)):
        columns = box.columns(index)
        flat = columns.reshape(len(columns), -1, nz)
        count = min(flat.shape[1], math.ceil(flat[0].size / _CELLS_CONVERTED))
        parts = [box.scale.resample(part, depths) for part in np.array_split(flat, count, 1)]
        values, reached = (np.concatenate(arrays, 1) for arrays in zip(*parts, strict=True))
        ends[:, *index] = reached.reshape(2, *columns.shape[1:3])
        for name, cube in _as_maps(values.reshape(*columns.shape[:3], -1)).items():
            if name not in maps:
                maps[name] = np.empty((ny, nx, depths.size), np.float32)
            maps[name][index] = cube
    checks.warn_of_limits(ends, maps["temperature"], depths)
    maps["microturbulence"] = np.zeros((ny, nx, depths.size), np.float32)
    return Atmosphere(maps, grid, log_tau=depths, units=_MAP_UNITS)


class _Box:
    """The cubes of a simulation as the user gave them, from which columns are read on demand.

    Args:
        cubes: the height, the temperature, the pressure or the density, and then the others.
    """

    def __init__(self, cubes: Mapping[str, Any]) -> None:
        self.cubes = {name: _as_sliceable(cube, name) for name, cube in cubes.items()}
        self.shape = tuple(self.cubes["temperature"].shape)
        checks.check_shapes({name: tuple(cube.shape) for name, cube in self.cubes.items()})
        self.scale = solar_scale()

    def columns(self, index: Index) -> np.ndarray:
        """Read the pixels `index` as float64 (7, rows, columns, nz), from the top down.

        The quantities are the height, ln T, ln P, v_z, b_x, b_y and b_z, in `_INPUT_UNITS`.
        """
        columns = np.empty((len(self.cubes), *np.broadcast_to(0, self.shape)[index].shape))
        for values, (name, cube) in zip(columns, self.cubes.items(), strict=True):
            part = in_unit(cube[index] if len(cube.shape) == 3 else cube, _INPUT_UNITS[name], name)
            values[:] = real_numbers(part, f"{name} is not numeric. Give real numbers.")
            is_logarithmic = name in ("temperature", "gas_pressure", "density")
            checks.check_values(name, values, _INPUT_UNITS[name], is_logarithmic)
            if is_logarithmic:
                np.log(values, out=values)
        steps = np.diff(columns[0])
        if (steps > 0).all():
            columns = columns[..., ::-1]
        elif not (steps < 0).all():
            raise InputError(
                "height neither rises nor falls all along its last axis. Give the cubes as "
                "(ny, nx, nz), with the cells of every column in order and none repeated."
            )
        if "density" in self.cubes:
            for row in columns.swapaxes(0, 1):
                row[2] = self.scale.ln_pressure(row[1], row[2])
        return columns


def _as_sliceable(cube: Any, name: str) -> Any:
    """Return `cube` as something with a shape, without reading it; labelled axes become y, x, z."""
    if not hasattr(cube, "shape"):
        plain = in_unit(cube, _INPUT_UNITS[name], name)
        return real_numbers(plain, f"{name} is not numeric. Give an array of real numbers.")
    if {"y", "x"} <= set(names := axis_names(cube)):
        return cube.transpose(cube.dims[names.index("y")], cube.dims[names.index("x")], ...)
    return cube


def _cell_size(pixel_scale: Any) -> tuple[float, float]:
    """Return the width (dy, dx) of a cell in arcsec, from one or two angles or lengths."""
    is_pair = isinstance(pixel_scale, list | tuple)
    complaint = f"pixel_scale is {pixel_scale!r}. Give one width or (dy, dx), in arcsec."
    widths = []
    for width in pixel_scale if is_pair else [pixel_scale]:
        try:
            width = in_unit(width, "arcsec", "pixel_scale")
        except InputError:
            width = in_unit(width, "km", "pixel_scale") / _KM_PER_ARCSEC
        widths += real_numbers(width, complaint).ravel().tolist()
    if len(widths) not in (1, 2) or not all(0 < width < math.inf for width in widths):
        raise InputError(complaint)
    if max(widths) > 2 and stated_unit(pixel_scale[0] if is_pair else pixel_scale) is None:
        log.warning(
            "pixel_scale is %g arcsec, wider than a granule. If that is in km, divide it by %g.",
            max(widths),
            _KM_PER_ARCSEC,
        )
    return float(widths[0]), float(widths[-1])


def _as_maps(values: np.ndarray) -> dict[str, np.ndarray]:
    """Convert the seven quantities of `_Box.columns` to the maps of an atmosphere."""
    height, ln_t, ln_p, v_z, b_x, b_y, b_z = values
    across = np.hypot(b_x, b_y)
    return {
        "temperature": np.exp(ln_t),
        "field_strength": np.hypot(across, b_z),
        "inclination": np.degrees(np.arctan2(across, b_z)),
        # The modulo is taken again, since float32 rounds an angle just below 180 up to it.
        "azimuth": (np.degrees(np.arctan2(b_y, b_x)) % 180).astype(np.float32) % 180,
        "velocity": -v_z,
        "gas_pressure": np.exp(ln_p),
        "height": height,
    }
