"""Corrections to the wavelength scale: cavity maps, the observer's motion, the lines' places."""

import logging

import numpy as np

from torchinv.data import InputError
from torchinv.data.lines import find_lines
from torchinv.io.arrays import given_array
from torchinv.io.draft import Draft
from torchinv.io.options import LoadOptions
from torchinv.io.prepare.spectrum import measure_line, quiet_spectrum
from torchinv.io.units import LIGHT_SPEED, in_angstroms
from torchinv.io.world import ARCSEC

_SEARCH = 0.5  # Å by which a header may be wrong.
_NEGLIGIBLE = 0.01  # km/s


def set_given_shift(draft: Draft, options: LoadOptions) -> None:
    """The user's map of the whole field, which is added to the wavelengths."""
    if options.is_word("wavelength_shift", "none"):
        draft.wavelength_shift, draft.mean_shift = None, 0.0
        return
    if options.wavelength_shift is None:
        return
    values, stored = given_array("wavelength_shift", options.wavelength_shift)
    if values.shape[-2:] != draft.field_shape or values.ndim > 3:
        raise InputError(
            f"data.wavelength_shift has shape {values.shape}. Give a map of the whole field, "
            f"{draft.field_shape}."
        )
    if (unit := options.wavelength_shift_unit or stored.unit) is None:
        raise InputError(
            "data.wavelength_shift states no unit. Give data.wavelength_shift_unit: "
            "A, mA, nm or km/s."
        )
    assert draft.wavelength is not None
    if unit.lower().replace(" ", "") in ("km/s", "kms-1"):
        values = values * draft.wavelength.mean() / LIGHT_SPEED
    else:
        values = values * in_angstroms("data.wavelength_shift_unit", unit)
    if values.ndim == 3 and 1 < len(values) < draft.frames.stop:
        raise InputError(f"data.wavelength_shift has {len(values)} maps. Give one for each scan.")
    draft.set_shift(values.reshape(-1, *draft.field_shape))


def add_tuning_drift(draft: Draft) -> None:
    """An instrument in orbit retunes from scan to scan, to follow the line."""
    if draft.tuning_drift is not None and draft.tuning_drift.any():
        draft.add_shift(draft.tuning_drift[:, None, None] * np.ones(draft.stokes.shape[1:3]))


def remove_observer_velocity(draft: Draft, options: LoadOptions) -> None:
    """Bring the wavelengths to the frame of the Sun's centre. The solar rotation stays."""
    velocity = draft.observer_velocity
    if options.observer_velocity is not None:
        velocity = np.array([[options.observer_velocity, 0, 0]])
    if velocity is None or not velocity.any() or draft.wavelength is None or draft.grid is None:
        return
    away, west, north = velocity.T[..., None, None]
    radians = ARCSEC if draft.world else 0.0

    def along_sight(y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
        y, x = y * radians, x * radians
        return away * np.cos(np.hypot(y, x)) - west * np.sin(x) - north * np.sin(y)

    central = float(along_sight(*draft.grid.offset).flat[0])
    draft.wavelength = draft.wavelength / (1 + central / LIGHT_SPEED)
    message = f"removed the observer's velocity, {central:+.3f} km/s"
    draft.note("observer_velocity", central, message)
    rest = central - along_sight(*draft.grid.region(draft.rows, draft.columns).centres())
    if np.abs(rest).max() > _NEGLIGIBLE:
        draft.add_shift(rest * draft.wavelength.mean() / LIGHT_SPEED)


def calibrate(draft: Draft, options: LoadOptions) -> None:
    """Put the lines of the quiet Sun at rest: velocities are then relative to it."""
    if options.calibrate_wavelength in (None, "none") or draft.wavelength is None:
        return
    lines = sorted(find_lines(draft.lines, options.catalogue), key=lambda line: line.wavelength)
    spectrum = quiet_spectrum(draft.sample[:, draft.intensity or 0])
    measured = _find(draft.wavelength, spectrum, np.array([line.wavelength for line in lines]))
    found = [(line, entry) for line, entry in zip(lines, measured, strict=True) if entry]
    if not found or draft.intensity is None:
        message = "found no line to calibrate the wavelengths on; they are kept as given"
        draft.note("wavelength_calibration", None, message, logging.WARNING)
        return
    rest = np.array([line.wavelength for line, _ in found])
    centres, widths, depths = np.array([entry for _, entry in found]).T
    scale = 1.0
    if options.calibrate_wavelength == "scale" and len(found) > 1:
        scale = float(np.polyfit(centres, rest, 1)[0])
        _check_pattern(scale, widths * depths, [line.log_gf for line, _ in found])
    shift = float(rest.mean() - centres.mean())
    draft.wavelength = rest.mean() + scale * (draft.wavelength - centres.mean())
    # The lines were measured on the nominal scale, so the map's mean is in them already.
    draft.wavelength -= draft.mean_shift
    message = f"calibrated the wavelengths on the lines: {shift:+.4f} Å, dispersion × {scale:.4f}"
    draft.note("wavelength_calibration", {"shift": shift, "scale": scale}, message)


def _find(
    wavelength: np.ndarray, spectrum: np.ndarray, rest: np.ndarray
) -> list[tuple[float, float, float] | None]:
    """Slide the lines' pattern to where the spectrum is darkest, then measure each."""
    order = np.argsort(wavelength)
    order = order[np.isfinite(spectrum[order])]
    if not order.size:
        return [None] * rest.size
    trials, top = np.linspace(-_SEARCH, _SEARCH, 201), spectrum[order].max()
    light = np.interp(rest + trials[:, None], wavelength[order], spectrum[order], top, top)
    gaps = np.diff(rest)
    reach = min(0.25 * rest.mean() / 6000, gaps.min() / 2 if gaps.size else np.inf)
    places = rest + trials[light.sum(1).argmin()]
    return [measure_line(wavelength, spectrum, place, reach) for place in places]


def _check_pattern(scale: float, strengths: np.ndarray, log_gf: list[float]) -> None:
    """A reversed axis would pass for the same pair of lines, and flip polarity and velocity."""
    if abs(scale - 1) > 0.1 or strengths[np.argmax(log_gf)] < 0.9 * strengths.max():
        raise InputError(
            "the lines' spacing or strengths do not match the catalogue: is the wavelength axis "
            "reversed? Give it with data.wavelength, or set data.calibrate_wavelength=none."
        )
