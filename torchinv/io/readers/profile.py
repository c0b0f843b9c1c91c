"""Reads one pixel's spectra from text: SIR's or P-MILOS's .per, or wavelength, I, Q, U and V."""

import re
from pathlib import Path

import numpy as np

from torchinv.data import STOKES, InputError
from torchinv.io.draft import WindowDraft
from torchinv.io.files.sniffing import unpacked
from torchinv.io.files.text_table import TextTable, read_table
from torchinv.io.options import LoadOptions
from torchinv.io.readers.common.cube import Cube, read_draft
from torchinv.io.readers.common.sir_indices import resolve_indices

#: The accepted columns in words, for error messages.
_LAYOUT = (
    "SIR's six (line index, mÅ, I, Q, U, V), or the wavelength and then I, or I, Q, U, V and "
    "perhaps their noise; name other parameters with data.stokes"
)


def read(files: list[Path], options: LoadOptions) -> list[WindowDraft]:
    """Read a text file of Stokes profiles as a draft of one pixel. The data keep their unit.

    Six columns are taken as SIR's: the line index, the offset in mÅ, I, Q, U and V.
    """
    ns = len(options.stokes or "")
    with unpacked(files[0]) as path:
        table = read_table(path, (1 + ns, 1 + 2 * ns, 6) if ns else (2, 5, 6, 9), _LAYOUT)
    columns = _ordered_columns(table, (options.stokes or STOKES).upper())
    is_sir = len(columns) == 6
    wavelength_column = 1 if is_sir else 0
    wavelength, rest = columns[wavelength_column], columns[wavelength_column + 1 :]
    ns = 4 if is_sir else ns or min(len(rest), 4)
    stokes = rest[:ns]
    if is_sir and np.nanmax(stokes[0], initial=0) < 10:
        stokes[stokes < -1] = np.nan  # How SIR marks the samples to leave out.
    cube = Cube.of(stokes.shape, "sw", stokes.__getitem__)
    draft = read_draft(cube, options, re.sub(r"\W+", "_", files[0].stem))
    draft.sigma = rest[ns:] if len(rest) > ns else None
    draft.wavelength = wavelength
    draft.defaults = {"normalize": False}
    draft.intensity_scale = "disc_centre" if is_sir else None
    if is_sir and options.wavelength is None:
        if not np.isfinite(columns[0]).all() or (columns[0] % 1).any():
            raise InputError(f"its first column is no line index. Give {_LAYOUT}.")
        draft.wavelength, listed = resolve_indices(files[0], columns[0], wavelength, options)
        if listed is not None:
            listed.apply(draft)
        draft.wavelength_unit = "A"
    return [draft]


def _ordered_columns(table: TextTable, letters: str) -> np.ndarray:
    """Return a table's columns as rows, in the order: line index, wavelength, Stokes, noise.

    They are reordered only if the table's column names include each of the Stokes parameters
    `letters`. Columns of noise are assumed to be in the same order as their Stokes parameters.
    """
    columns = table.values.T.copy()
    names = [re.sub(r"^STOKES_?|/IC?$", "", name.upper()) for name in table.names]
    if not all(names.count(letter) == 1 for letter in letters):
        return columns
    places = [names.index(letter) for letter in letters]
    others = [k for k in range(len(names)) if k not in places]
    if len(others) != 1 + len(places):
        others.sort(key=lambda k: not names[k].startswith(("LINE", "IND")))
        return columns[others + places]
    others.sort(key=lambda k: not names[k].startswith(("WAV", "LAM", "WL")))
    noise = [others[1 + sorted(places).index(place)] for place in places]
    return columns[others[:1] + places + noise]
