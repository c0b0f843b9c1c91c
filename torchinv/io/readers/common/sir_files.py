"""Reads the auxiliary text files of SIR and P-MILOS: .grid and .psf.

A .grid file lists wavelength offsets from numbered lines, with the lines that blend with each, and
a .psf file holds a spectral instrumental profile.
"""

import re
from pathlib import Path

import numpy as np

from torchinv.data import InputError, SpectralProfile
from torchinv.data.lines import find_lines
from torchinv.io.files.guards import MAX_AXIS, prefixing_errors
from torchinv.io.files.text_table import read_table, text_lines, to_number, without_comment
from torchinv.io.options import LoadOptions

#: A row of a .grid file. Its groups are the line indices and all that follows the colon.
_GRID_ROW = re.compile(r"""[\s"']*(\d[\d,;\s"']*):(.*)""", re.ASCII)
#: The largest number of wavelengths that a .grid file may define.
_MAX_SAMPLES = MAX_AXIS // 64


def is_grid(path: Path) -> bool:
    """Tell whether a text file has a row of the form `indices : start, step, end`."""
    rows = map(_GRID_ROW.fullmatch, text_lines(path))
    return any(row and _three_numbers(without_comment(row[2])) for row in rows)


def read_grid(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read a .grid file, and return each sample's line index (nw,) and offset in mÅ (nw,)."""
    rows = read_grid_rows(path)
    indices = [np.full(offsets.size, float(lines[0])) for lines, offsets in rows]
    return np.concatenate(indices), np.concatenate([offsets for _, offsets in rows])


def read_grid_rows(path: Path) -> list[tuple[list[int], np.ndarray]]:
    """Read a .grid file's rows: the indices of a line and of its blends, and the offsets in mÅ."""
    lines = text_lines(path)
    rules = [n for n, line in enumerate(lines) if "---" in line[:6]]
    rows = [n for n, line in enumerate(lines) if _GRID_ROW.fullmatch(line)]
    # The header ends at its line of dashes, if it has one.
    start = max((n + 1 for n in rules if rows and n < rows[-1]), default=min(rows, default=0))
    indices, offsets = [], []
    for n, line in enumerate(map(without_comment, lines[start:]), start + 1):
        if not line.strip(" \t,;-\"'"):
            continue
        row = _GRID_ROW.fullmatch(line)
        first, step, last = (row and _three_numbers(row[2])) or (0.0, 0.0, 0.0)
        if not row or not step or not 0 <= (last - first) / step < _MAX_SAMPLES:
            raise InputError(
                f"{path}: line {n} is not `index : start, step, end` in mÅ. Correct it."
            )
        # The end is included, also where the step was rounded.
        offsets.append(first + step * np.arange(int((last - first) / step + 0.1) + 1))
        indices.append([int(word[:9]) for word in re.findall(r"\d+", row[1])])
        if sum(map(len, offsets)) > _MAX_SAMPLES:
            raise InputError(f"{path}: over {_MAX_SAMPLES} wavelengths. Check the steps.")
    if not offsets:
        raise InputError(f"{path}: has no row `index : start, step, end`. Add one.")
    return list(zip(indices, offsets, strict=True))


def named_origins(options: LoadOptions, count: int) -> list[float]:
    """Return the wavelengths in Å from which offsets count, as the options name them.

    They are those of `wavelength_origin`, or else those of `lines` if that has exactly `count`
    entries. Otherwise the list is empty.
    """
    named = options.lines if options.wavelength_origin is None else options.wavelength_origin
    if named is None:
        return []
    entries = list(named) if isinstance(named, list | tuple) else [named]
    if options.wavelength_origin is None and len(entries) != count:
        return []
    return [
        float(entry)
        if isinstance(entry, int | float)
        else find_lines(str(entry).lower(), options.catalogue)[0].wavelength
        for entry in entries
    ]


def read_spectral_profile(path: Path) -> SpectralProfile:
    """Read an instrumental profile from two columns: wavelength offset and response.

    The offsets are in mÅ if the profile's area over its peak exceeds 2, and otherwise in Å. The
    response is that to a monochromatic line. A response at +δ means that a sample receives light
    from -δ, so the table is mirrored.
    """
    table = read_table(path, (2,), "two columns: the offset in mÅ, and the response").values
    with prefixing_errors(path):
        if not np.isfinite(table).all():
            raise InputError("holds NaN or infinity. Give finite numbers.")
        offset, response = table[np.argsort(table[:, 0])].T
        if not (offset[0] < 0 < offset[-1] and 0 < response.max() > -2 * response.min()):
            raise InputError("is no profile about 0. Give offsets in mÅ, then the response.")
        width = np.sum(np.diff(offset) * (response[1:] + response[:-1])) / 2 / response.max()
        if not 0.012 < width < 2000:
            raise InputError(f"its width of {width:.3g} is neither mÅ nor Å. Give offsets in mÅ.")
        return SpectralProfile(-offset[::-1] / (1000 if width > 2 else 1), response[::-1])


def _three_numbers(text: str) -> tuple[float, float, float] | None:
    """Parse a text as exactly three finite numbers, or return None.

    Commas are taken as separators first, and as decimal marks only if that fails.
    """
    text = re.sub("[\"']", " ", text)
    for variant in (text, re.sub(r"(?<=\d),(?=\d)", ".", text)):
        values = [to_number(word) for word in re.split(r"[\s,;]+", variant) if word]
        finite = [value for value in values if value is not None and np.isfinite(value)]
        if len(values) == len(finite) == 3:
            return finite[0], finite[1], finite[2]
    return None
