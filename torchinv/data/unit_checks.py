"""Checks that maps are in torchinv's units, judged by the values that occur on the Sun."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchinv.data.atmosphere import UNITS, Atmosphere
from torchinv.utils.errors import InputError
from torchinv.utils.numeric_input import unit_factor

log = logging.getLogger(__name__)

#: For each map: its unit, the lowest and highest plausible median of its absolute values, and the
#: wrong units in which it is often given.
_PLAUSIBLE_RANGES = {
    "velocity": ("km/s", 0.0, 100.0, "cm/s or m/s"),
    "microturbulence": ("km/s", 0.0, 50.0, "cm/s or m/s"),
    "macroturbulence": ("km/s", 0.0, 50.0, "cm/s or m/s"),
    "doppler_width": ("Angstrom", 0.0, 1.0, "mÅ or km/s"),
    "temperature": ("K", 1000.0, np.inf, "kK, or as its logarithm"),
}
#: The approximate number of values to which a large map is subsampled for the check.
UNIT_CHECK_SAMPLE_SIZE = 4096


def find_unit_mistakes(maps: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Return a warning for each map whose values suggest a wrong unit, keyed by the map's name."""
    sizes = {name: _nonzero_sizes(values) for name, values in maps.items()}
    warnings = {}
    for name, (unit, low, high, wrong_units) in _PLAUSIBLE_RANGES.items():
        if sizes.get(name, np.zeros(0)).size and not low <= np.median(sizes[name]) <= high:
            typical = np.median(sizes[name])
            warnings[name] = (
                f"`{name}` is typically {typical:.3g}. Give it in {unit}, not {wrong_units}."
            )
    inclination, azimuth = (sizes.get(name, np.zeros(0)) for name in ("inclination", "azimuth"))
    # Whole numbers are taken as degrees. An inclination below 0.2 needs no warning, because the
    # field is close to the line of sight in either unit.
    is_small = 0.2 < inclination.max(initial=0) < 3.15 and azimuth.max(initial=0) < 6.3
    if is_small and (np.r_[inclination, azimuth] % 1).any():
        warnings["inclination"] = (
            "`inclination` never exceeds π, nor `azimuth` 2π. Give them in degrees, not radians."
        )
    return warnings


def check_model(model: Atmosphere, label: str) -> None:
    """Raise for an invalid `log_tau`, and log a warning for maps that seem to have a wrong unit.

    Args:
        label: the name of the model in the warnings, such as the setting that gave it.
    """
    if model.log_tau is not None:
        check_log_tau(model.log_tau)
    units = {name: unit for name, (unit, *_) in _PLAUSIBLE_RANGES.items()}
    units |= {"inclination": "degree", "azimuth": "degree"}
    maps = {n: v for n, v in model.maps.items() if n in units and model.unit(n) in (units[n], "")}
    for warning in find_unit_mistakes(maps).values():
        log.warning("%s: %s", label, warning)


def convert_map_units(model: Atmosphere, units: Mapping[str, str | None]) -> Atmosphere:
    """Return `model` with its maps converted to `units`, which gives a unit for each map's name.

    A map is converted only if it states a unit that is neither the wanted one nor its default in
    `UNITS`. Maps that are wanted without a unit, or in the data's unit, are left alone.
    """
    maps, stated = dict(model.maps), dict(model.units)
    for name in model.maps:
        present, wanted = model.unit(name), units.get(name)
        if wanted and wanted != "data" and present not in (wanted, UNITS.get(name, "")):
            maps[name] = np.asarray(maps[name]) * unit_factor(present, wanted, f"the map `{name}`")
            stated[name] = wanted
    return replace(model, maps=maps, units=stated)


def check_log_tau(log_tau: np.ndarray) -> None:
    """Raise `InputError` unless `log_tau` is monotonic and plausible as log10 of optical depth."""
    steps = np.diff(log_tau) if log_tau.ndim == 1 else np.zeros(1)
    is_ordered = (steps > 0).all() or (steps < 0).all()
    if not (is_ordered and log_tau.size and abs(log_tau).max() < 20 and log_tau.min() < -0.5):
        ends = f" from {log_tau.min():.3g} to {log_tau.max():.3g}" if log_tau.size else ""
        raise InputError(
            f"log_tau has {log_tau.size} values{ends}. Give log10 of the optical depth at 5000 Å, "
            "not tau itself or heights, in rising or falling order, such as -4 to 1.2."
        )


def _nonzero_sizes(values: np.ndarray) -> np.ndarray:
    """Return the finite, nonzero absolute values of a regular subsample of `values`."""
    values = np.asarray(values)
    sizes = np.abs(values.flat[:: values.size // UNIT_CHECK_SAMPLE_SIZE | 1])
    return sizes[np.isfinite(sizes) & (sizes > 0)]
