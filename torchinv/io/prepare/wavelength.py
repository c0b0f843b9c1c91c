"""Brings the wavelengths to Å in air, and finds the lines that they cover."""

import logging

import numpy as np

from torchinv.data import InputError
from torchinv.data.lines import catalogue, find_lines
from torchinv.io import hdf5, sir
from torchinv.io.draft import Draft
from torchinv.io.options import LoadOptions
from torchinv.io.prepare.spectrum import measure_line, quiet_spectrum
from torchinv.io.units import ANGSTROMS, in_angstroms, vacuum_to_air
from torchinv.io.wavelengths import given_wavelength

_CONTRIBUTES = 0.4  # Å from the nearest sample, for a line to be chosen.
_IN_RANGE = 1.0  # And for a named line to count as observed.
_SHORTEST = 1000.0  # Å; smaller values are offsets.


class NoLineError(InputError):
    """No line lies in a window, which may be no fault if the file has other windows."""


def set_wavelength(draft: Draft, options: LoadOptions) -> None:
    """Set `draft.wavelength` and `draft.lines`."""
    count, unit = draft.stokes.shape[-1], draft.wavelength_unit
    if (given := given_wavelength(options, count)) is not None:
        draft.wavelength, unit = given.values, given.unit
    values = draft.wavelength
    if values is None or values.shape != (count,):
        problem = "is missing" if values is None else f"has shape {values.shape}"
        raise InputError(
            f"`wavelength` {problem}, and `stokes` has {count} samples along its last axis. "
            "Check the order of the axes, or give data.wavelength."
        )
    if not np.isfinite(values).all() or (count > 1 and np.ptp(values) == 0):
        raise InputError("`wavelength` is NaN or constant. Give it with data.wavelength.")
    names = _named_lines(draft, options)
    known = {name: line.wavelength for name, line in catalogue(options.catalogue).items()}
    rest = np.array([known[name] for name in names or known if name in known])
    draft.wavelength = _absolute(draft, options, values.astype(np.float64), unit, rest)
    if options.vacuum:
        draft.wavelength = vacuum_to_air(draft.wavelength)
    _keep_range(draft, options)
    _set_lines(draft, names, known)


def _named_lines(draft: Draft, options: LoadOptions) -> tuple[str, ...]:
    """A file's own names are kept even if unknown: the inversion may get another catalogue."""
    known = catalogue(options.catalogue)
    names = draft.lines if options.lines is None else hdf5.words(options.lines)
    names = tuple(
        name.lower() if name not in known and name.lower() in known else name for name in names
    )
    if options.lines is not None:
        find_lines(names, options.catalogue)
    return names


def _absolute(
    draft: Draft, options: LoadOptions, values: np.ndarray, unit: str | None, rest: np.ndarray
) -> np.ndarray:
    unit = options.wavelength_unit or unit
    if unit is not None:
        values = values * in_angstroms("data.wavelength_unit", unit)
        if values.min() > _SHORTEST:
            return values
        return values + _origin(draft, options, values, rest)
    for name, factor in ANGSTROMS.items():
        if values.min() > 0 and (_distances(values * factor, rest) < 5).any():
            if name != "A":
                draft.note("wavelength_unit", name, f"took the wavelengths to be in {name}")
            return values * factor
    if values.min() > 0 and np.ptp(values) < 0.05 * values.min():
        return values  # Absolute, but near no line that we know.
    offsets = values * ANGSTROMS[_offset_unit(draft, values, rest)]
    return offsets + _origin(draft, options, offsets, rest)


def _offset_unit(draft: Draft, offsets: np.ndarray, rest: np.ndarray) -> str:
    """By the line's width, which is 0.04 to 1.5 Å in the visible."""
    line = None
    if draft.intensity is not None:
        line = measure_line(offsets, quiet_spectrum(draft.sample[:, draft.intensity]))
    narrowest = 0.04 * (rest.min() / 6000 if rest.size else 1)
    is_index = np.array_equal(np.sort(offsets) - offsets.min(), np.arange(offsets.size))
    for name in ("A", "mA", "nm"):
        if line and not is_index and narrowest <= line[1] * ANGSTROMS[name] < 37 * narrowest:
            draft.note("wavelength_unit", name, f"took the wavelengths to be offsets in {name}")
            return name
    raise InputError(
        f"`wavelength` runs from {offsets.min():g} to {offsets.max():g}, in no unit that can be "
        "told. Give data.wavelength_unit (A, mA or nm), or the values with data.wavelength."
    )


def _origin(draft: Draft, options: LoadOptions, offsets: np.ndarray, rest: np.ndarray) -> float:
    """The named origin, or the only one among the named lines that puts them all in range."""
    if options.wavelength_origin is not None:
        origins = sir.named_origins(options, 1)
    else:
        origins = [w for w in rest if (_distances(offsets + w, rest) < _CONTRIBUTES).all()]
    if len(origins) != 1:
        raise InputError(
            "`wavelength` holds offsets, and the line that they count from is not known. "
            "Name it, as in data.wavelength_origin=fe6302."
        )
    draft.note("wavelength_origin", origins[0], f"offsets count from {origins[0]:.4f} Å")
    return origins[0]


def _keep_range(draft: Draft, options: LoadOptions) -> None:
    if options.wavelength_range is None or draft.wavelength is None:
        return
    low, high = sorted(options.numbers("wavelength_range", (2,), "[from,to] in Å"))
    kept = np.flatnonzero((draft.wavelength >= low) & (draft.wavelength <= high))
    if not kept.size:
        raise NoLineError(
            f"data.wavelength_range keeps nothing of {_span(draft.wavelength)}. Widen it."
        )
    draft.keep_samples(kept)


def _set_lines(draft: Draft, names: tuple[str, ...], known: dict[str, float]) -> None:
    assert draft.wavelength is not None
    distance = dict(zip(known, _distances(draft.wavelength, list(known.values())), strict=True))
    draft.lines = names or tuple(name for name in known if distance[name] < _CONTRIBUTES)
    unknown = 0.0 if draft.wavelength.min() > _SHORTEST else np.inf
    if not any(distance.get(name, unknown) < _IN_RANGE for name in draft.lines):
        raise NoLineError(
            f"no line of {', '.join(names) or 'the catalogue'} lies in `wavelength`, "
            f"{_span(draft.wavelength)}. Check data.lines, data.wavelength_unit and data.vacuum, "
            "or add the line with data.catalogue=FILE."
        )
    if not names:
        draft.note("lines", list(draft.lines), f"lines in range: {', '.join(draft.lines)}")


def check_line_positions(draft: Draft, options: LoadOptions) -> None:
    """Warn if the strongest line is far from its place, as when the scale is wrong."""
    known = catalogue(options.catalogue)
    lines = [known[name] for name in draft.lines if name in known]
    if draft.intensity is None or draft.wavelength is None or not lines:
        return
    spectrum = quiet_spectrum(draft.sample[:, draft.intensity])
    if (found := measure_line(draft.wavelength, spectrum)) is None:
        return
    gap = min((found[0] - line.wavelength for line in lines), key=abs)
    if abs(gap) > max(0.15, found[1]):
        draft.note(
            "line_offset",
            gap,
            f"the deepest line is {gap:+.2f} Å from the nearest of {', '.join(draft.lines)}. Check "
            "data.wavelength and data.vacuum, or use data.calibrate_wavelength=shift",
            logging.WARNING,
        )


def _distances(wavelength: np.ndarray, rest: np.ndarray | list[float]) -> np.ndarray:
    """From each line to the nearest sample."""
    return np.abs(wavelength[:, None] - np.asarray(rest)).min(0)


def _span(wavelength: np.ndarray) -> str:
    return f"{wavelength.min():.3f} to {wavelength.max():.3f} Å"
