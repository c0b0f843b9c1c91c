"""Checks of a simulation's cubes for wrong units, axes and signs, by what holds on the Sun."""

import logging
from collections.abc import Mapping

import numpy as np

from torchinv.data import InputError
from torchinv.models.lte.lookup_table import TEMPERATURES
from torchinv.models.lte.optical_depth import OpticalDepthScale

log = logging.getLogger(__name__)

#: The largest factor between the box's pressure scale height and that of hydrostatic equilibrium.
_SCALE_HEIGHT_FACTOR = 30.0
#: A temperature in K just below the visible surface, and the plausible gas pressures there in
#: dyn / cm². The quiet Sun has 1.6e5, a flux tube less, and an umbra over ten times more.
_SURFACE_TEMPERATURE, _SURFACE_PRESSURES = 7000.0, (4e4, 3e7)
#: The range of log tau that a typical column must hold, since lines and continuum form there.
_PHOTOSPHERE = (-2.0, 0.0)
#: How far in log tau a column is continued above its top and below its bottom without a warning.
_QUIET_CONTINUATION = (0.7, 0.3)
#: The largest typical speed in the photosphere, in km/s.
_MAX_SPEED = 50.0
#: A magnetic field whose largest component is below this number is likely in tesla.
_MAX_TESLA = 0.7
#: The fewest columns from which the correlation of temperature and upflow is judged.
_MIN_COLUMNS = 64
_MOVE_AXIS = "Give the cubes as (ny, nx, nz), for example by np.moveaxis(cube, {}, -1)."


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse cubes unless the temperature is (ny, nx, nz), and each other that, (nz,) or ()."""
    whole, height = shapes["temperature"], shapes["height"]
    if len(height) == 1 and len(whole) == 3 and height[0] != whole[2] and height[0] in whole:
        raise InputError(
            f"temperature has shape {whole}, but there are {height[0]} heights. "
            + _MOVE_AXIS.format(whole.index(height[0]))
        )
    if len(whole) != 3 or 0 in whole or whole[2] < 4:
        raise InputError(f"temperature has shape {whole}. Give (ny, nx, nz), with nz of 4 or more.")
    for name, shape in shapes.items():
        if shape not in (whole, whole[2:], ()):
            raise InputError(
                f"{name} has shape {shape}. Give it as {whole}, like the temperature, or as "
                f"{whole[2:]}. Move a staggered quantity to the cells' centres."
            )


def check_values(name: str, values: np.ndarray, unit: str, is_positive: bool) -> None:
    """Refuse a chunk of the cube `name` that is not finite, or not positive where it must be."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity. Cut off any ghost cells, or fill them.")
    if is_positive and values.min() <= 0:
        raise InputError(
            f"{name} falls to {values.min():.3g}. Give positive values in {unit}, not their "
            "logarithm or their departure from a mean."
        )


def check_sample(
    sample: np.ndarray, scale: OpticalDepthScale, log_tau: np.ndarray, gas: str
) -> None:
    """Refuse a simulation, or warn of it, if a sample of its columns is unlike the Sun.

    Args:
        sample: (7, rows, columns, nz) the height, ln T, ln P, v_z, b_x, b_y and b_z, top first.
        log_tau: the depths that are wanted.
        gas: the quantity from which the pressure came, "gas_pressure" or "density".
    """
    if (typical := np.exp(np.median(sample[1]))) < 1000:
        raise InputError(f"temperature is typically {typical:.3g}. Give it in K.")
    _check_stratification(sample, scale, gas)
    columns = sample.reshape(len(sample), -1, sample.shape[-1])
    doubt = _check_surface_pressure(columns, gas)
    surface, ends = scale.resample(columns, np.array([*_PHOTOSPHERE, 0.5]))
    top, bottom = np.median(ends, 1)
    if top > max(_PHOTOSPHERE[0], log_tau.min() + _QUIET_CONTINUATION[0]):
        raise InputError(
            f"the box typically begins at log tau = {top:.1f}, below where lines form. Include "
            f"higher layers, and check that {gas} is in cgs units."
        )
    if bottom < min(_PHOTOSPHERE[1], log_tau.max() - _QUIET_CONTINUATION[1]):
        raise InputError(
            f"the box typically ends at log tau = {bottom:.1f}, above the visible surface. "
            + (doubt or f"Include deeper layers, and check that {gas} is in cgs units.")
        )
    if doubt:
        log.warning("%s", doubt)
    _check_vectors(surface)


def warn_of_limits(ends: np.ndarray, temperature: np.ndarray, log_tau: np.ndarray) -> None:
    """Warn of columns that end well before `log_tau` does, and of gas beyond the opacity tables.

    Args:
        ends: (2, ny, nx) the log tau of the top and of the bottom of each column.
        temperature: (ny, nx, len(log_tau)) the converted temperature in K.
    """
    sides = ("top", log_tau.min(), 1), ("bottom", log_tau.max(), -1)
    for end, slack, (side, wanted, sign) in zip(ends, _QUIET_CONTINUATION, sides, strict=True):
        gap = sign * (end - wanted)
        if count := int((gap > slack).sum()):
            log.warning(
                "In %d of %d columns the box's %s falls well short of log tau = %g, at worst at "
                "%.1f. They are continued at a constant temperature. Give a taller box, or a "
                "shorter log_tau.",
                *(count, end.size, side, wanted, wanted + sign * gap.max()),
            )
    low, high = temperature.min((0, 1)), temperature.max((0, 1))
    if (beyond := log_tau[(low < TEMPERATURES[0]) | (high > TEMPERATURES[1])]).size:
        log.warning(
            "At log tau %g to %g some gas is outside the %g to %g K of the LTE tables, and its "
            "spectra take the nearest of those. Leave such depths out of log_tau.",
            *(beyond.min(), beyond.max(), *TEMPERATURES),
        )


def _check_stratification(sample: np.ndarray, scale: OpticalDepthScale, gas: str) -> None:
    """Refuse a box whose pressure does not fall with height about as hydrostatics demands."""
    height, ln_t, ln_p = sample[:3]
    spans = [np.median(np.ptp(ln_p, axis)) for axis in range(3)]
    if (axis := int(np.argmax(spans))) != 2 and spans[axis] > max(1, 2 * spans[2]):
        raise InputError(
            f"{gas} is stratified along axis {axis}, and not along the last. "
            + _MOVE_AXIS.format(axis)
        )
    if np.median(ln_p[..., 0] - ln_p[..., -1]) > 0:
        raise InputError(
            f"{gas} grows with height. Give heights that point up, not depths, and in the order "
            "of the cubes' last axis."
        )
    # In equilibrium, ln P falls by the number of scale heights that the column holds.
    inverse = 1 / scale.scale_height(ln_t, ln_p)
    expected = np.median((-np.diff(height) * (inverse[..., 1:] + inverse[..., :-1]) / 2).sum(-1))
    if spans[2] and not 1 / _SCALE_HEIGHT_FACTOR < expected / spans[2] < _SCALE_HEIGHT_FACTOR:
        extent = np.median(np.ptp(height, -1))
        raise InputError(
            f"height spans {extent:.3g} km, but on the Sun this fall of the pressure takes about "
            f"{extent * spans[2] / expected:.3g} km. Give it in km, not cm, m or Mm."
        )


def _check_surface_pressure(columns: np.ndarray, gas: str) -> str:
    """Refuse a pressure that is far too high just below the surface; describe one that is low.

    The optical depth cannot tell, since a wrong unit only moves the surface to another layer.
    """
    is_cool = columns[1, :, ::-1] < np.log(_SURFACE_TEMPERATURE)
    has_surface = is_cool.any(1) & ~is_cool[:, 0]
    if has_surface.mean() < 0.5:
        return ""
    deepest = columns[2, has_surface, -1 - is_cool[has_surface].argmax(1)]
    pressure = np.exp(np.median(deepest))
    unit = "g/cm3, not kg/m3" if gas == "density" else "dyn/cm2, not Pa"
    message = (
        f"Where the interior reaches {_SURFACE_TEMPERATURE:g} K the gas pressure is "
        f"{pressure:.2g} dyn/cm2, and in the quiet Sun it is 1.6e+05. Give {gas} in {unit}."
    )
    if pressure > _SURFACE_PRESSURES[1]:
        raise InputError(message)
    return message if pressure < _SURFACE_PRESSURES[0] else ""


def _check_vectors(surface: np.ndarray) -> None:
    """Check the units of the velocity and the field, and the velocity's sign.

    Args:
        surface: (7, n, m) the sample at depths in the photosphere, of which the last is convective.
    """
    ln_t, v_z, field = surface[1, :, -1], surface[3], surface[4:]
    if v_z.any() and (speed := np.median(abs(v_z[v_z != 0]))) > _MAX_SPEED:
        raise InputError(
            f"v_z is typically {speed:.3g} in the photosphere. Give it in km/s, not cm/s or m/s."
        )
    if 0 < (strongest := abs(field).max()) < _MAX_TESLA:
        log.warning("The magnetic field reaches only about %.2g. Give it in G, not T.", strongest)
    is_varied = len(ln_t) >= _MIN_COLUMNS and min(ln_t.std(), v_z[:, -1].std()) > 0.01
    if is_varied and np.corrcoef(ln_t, v_z[:, -1])[0, 1] < -0.5:
        log.warning("Hot gas sinks and cool gas rises in this box. Give v_z as positive upward.")
