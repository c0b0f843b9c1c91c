"""Reads the numeric arrays in IDL's SAVE files (.sav), through `scipy.io.readsav`.

IDL lists an array's axes fastest first, and NumPy slowest first. So IDL's array [nx, ny, nw, 4]
has the shape (4, nw, ny, nx) here, and its element [j, i, w, s] is [s, w, i, j].
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import InputError
from torchinv.io.files.guards import check_size, translating_errors
from torchinv.utils.concurrency import ignoring_warnings

#: The first bytes of a plain and of a compressed SAVE file.
SAVE_SIGNATURES = (b"SR\x00\x04", b"SR\x00\x06")
#: The head of a record: its type, the next record's position as two words, and a spare word.
_RECORD_HEAD = struct.Struct(">iIIi")
#: The type of the record that ends a file.
_END_MARKER = 6


def read_save_file(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of real numbers in a SAVE file, by their names in lower case.

    A structure's tag is named "structure/tag". In an array of structures, each tag becomes one
    array whose first axes are those of the structures. Single numbers and text are left out.
    """
    from scipy.io import readsav

    # SciPy warns of the records that it skips, such as system variables.
    with translating_errors(path, "IDL SAVE"), ignoring_warnings():
        _check_records(path)
        variables = readsav(str(path), python_dict=True)
        return dict(pair for name, value in variables.items() for pair in _arrays_in(name, value))


def _check_records(path: Path) -> None:
    """Raise `InputError` unless the file's records lead to its end marker, and fit in memory.

    SciPy follows each record's link to the next, and would loop forever on one that points back.
    """
    size = path.stat().st_size
    position = len(SAVE_SIGNATURES[0])
    with path.open("rb") as stream:
        while position + _RECORD_HEAD.size <= size:
            stream.seek(position)
            kind, low, high, _ = _RECORD_HEAD.unpack(stream.read(_RECORD_HEAD.size))
            if kind == _END_MARKER:
                break
            if (following := low + (high << 32)) <= position:
                raise InputError(f"its record at byte {position} is damaged. Save it again.")
            position = following
        else:
            raise InputError(f"is truncated: it ends after {size} bytes. Fetch or save it again.")
    try:
        check_size("file", (size // 2**20,), 2**20)
    except InputError:
        raise InputError(
            f"has {size / 1e9:.3g} GB, over half of the memory, and a SAVE file is read whole. "
            "Write the spectra as FITS, of which data.crop reads a part."
        ) from None


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (name, array) for `value` if it is an array of real numbers, or for those within it."""
    if not isinstance(value, np.ndarray) or not value.shape:
        return
    if value.dtype.names:
        # SciPy gives a single structure as an array of one.
        structures: Any = value[0] if value.shape == (1,) else value
        for tag in value.dtype.names:
            yield from _arrays_in(f"{name}/{tag.lower()}", structures[tag])
    elif value.dtype.kind in "fiu":
        yield name, value
    elif (joined := _join_cells(value)) is not None:
        yield from _arrays_in(name, joined)


def _join_cells(cells: np.ndarray) -> np.ndarray | None:
    """Join an array of arrays of one shape and type into one array; None for any other content."""
    first = cells.flat[0]
    if not all(
        isinstance(cell, np.ndarray) and (cell.shape, cell.dtype) == (first.shape, first.dtype)
        for cell in cells.flat
    ):
        return None
    is_single_structure = first.dtype.names and first.shape == (1,)
    cell_shape = () if is_single_structure else first.shape
    return np.stack(list(cells.flat)).reshape(cells.shape + cell_shape)
