"""Reads the option `wavelength`: values, a linear scale, or a file in one of several layouts."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from torchinv.data import InputError
from torchinv.io.files.arrays import as_array, given_array
from torchinv.io.files.sniffing import container_format, unpacked
from torchinv.io.files.text_table import read_table
from torchinv.io.options import LoadOptions
from torchinv.io.readers.common import sir_files
from torchinv.io.readers.common.sir_indices import ListedLines, resolve_indices


@dataclass(frozen=True)
class Wavelengths:
    """The wavelengths of a window, as a file or an option states them.

    Attributes:
        values: the wavelengths (nw,), absolute or as offsets from a line.
        unit: their unit, or None if it is not stated.
        vacuum: whether they are in vacuum, or None if that is not stated.
        listed: the lines that a SIR .grid file names, if their atomic data were found.
    """

    values: np.ndarray
    unit: str | None = None
    vacuum: bool | None = None
    listed: ListedLines | None = None


def given_wavelength(options: LoadOptions, count: int | None = None) -> Wavelengths | None:
    """Return the wavelengths that the option `wavelength` gives, or None if it is not set.

    `count` is the number of wavelengths, for a linear scale that does not state it. Without either,
    such a scale gives None too.
    """
    given = options.wavelength
    if given is None:
        return None
    if isinstance(given, Mapping):
        return _from_linear_scale(given, count)
    if isinstance(given, str | PathLike):
        return _from_file(Path(given).expanduser(), options)
    values = as_array("data.wavelength", given).astype(np.float64)
    return Wavelengths(_as_vector("data.wavelength", values))


def _from_linear_scale(given: Mapping[str, float], count: int | None) -> Wavelengths | None:
    """Evaluate a linear scale {start, step[, count]}; None if its length is unknown or invalid."""
    if not {"start", "step"} <= set(given) <= {"start", "step", "count"}:
        raise InputError(f"data.wavelength is {given}. Give start, step and perhaps count.")
    start, step, length = as_array(
        "data.wavelength", [given["start"], given["step"], given.get("count", count or 0)]
    )
    return Wavelengths(start + step * np.arange(int(length))) if 0 < length < 2**20 else None


def _from_file(path: Path, options: LoadOptions) -> Wavelengths:
    """Read wavelengths from an array file, a SIR .grid file, or one column or row of text."""
    if container_format(path) != "text":
        values, stored = given_array("wavelength", path)
        if values.ndim == 2 and len(values) == 2 and np.ptp(values[0]) == 0:
            values = values[1]  # P-MILOS puts a row of line indices first.
        return Wavelengths(_as_vector(path, values), stored.unit)
    with unpacked(path) as plain:
        if sir_files.is_grid(plain):
            values, listed = resolve_indices(path, *sir_files.read_grid(plain), options, plain)
            return Wavelengths(values, "A", listed=listed)
        try:
            return Wavelengths(read_table(plain, (1,), "one column of wavelengths").values[:, 0])
        except InputError as fault:
            try:
                return Wavelengths(_as_vector(path, read_table(plain, range(2**20), "").values))
            except InputError:
                raise fault from None


def _as_vector(name: object, values: np.ndarray) -> np.ndarray:
    """Flatten one row or column of wavelengths. For other shapes, raise an error about `name`."""
    if values.size != max(values.shape, default=1) or not values.size:
        raise InputError(
            f"{name}: the wavelengths have shape {values.shape}. Give one row or column; "
            "differences between pixels go in data.wavelength_shift."
        )
    return values.ravel()
