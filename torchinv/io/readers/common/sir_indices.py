"""Resolves the line indices in SIR's profiles and grids, by the files that lie beside them.

A LINES file gives the atomic data of each index, and a .grid file the lines that blend with it.
SIR lets both have any name, so they are recognised by their content.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from torchinv.data import InputError
from torchinv.data.line_lists.naming import SAME_WAVELENGTH
from torchinv.data.line_lists.sir_list import SirRow, parse_sir_list
from torchinv.data.lines import Line, catalogue, custom_line_tables, sir_lines
from torchinv.io.draft import WindowDraft
from torchinv.io.files.hdf5 import split_names
from torchinv.io.files.text_table import text_lines
from torchinv.io.options import LoadOptions
from torchinv.io.readers.common.sir_files import is_grid, named_origins, read_grid_rows
from torchinv.utils.text_decoding import read_text

log = logging.getLogger(__name__)

T = TypeVar("T")

#: The names that a LINES file usually has. They decide between lists that differ.
_USUAL_NAMES = ("LINES", "LINEAS", "lines")
#: The size in bytes above which a file is not searched, unless it has one of those names.
_MAX_BYTES = 2**18
#: The endings of the files that fill a folder of SIR's, and that are never a list or a grid.
_OTHER_SUFFIXES = (".per", ".mod", ".err", ".fits", ".h5", ".npy", ".png")


@dataclass(frozen=True)
class ListedLines:
    """The lines that a profile's or a grid's indices name.

    Attributes:
        source: the LINES file.
        names: the names of those lines, with their blends.
        lines: all lines of the file, which `data.lines` may name instead.
        has_grid: whether a grid has stated the blends.
    """

    source: Path
    names: tuple[str, ...]
    lines: tuple[Line, ...]
    has_grid: bool

    def apply(self, draft: WindowDraft) -> None:
        """Give `draft` these lines and their atomic data."""
        draft.lines, draft.may_have_blends = self.names, not self.has_grid
        draft.metadata["catalogue"] = custom_line_tables(self.lines)
        message = f"its indices name {', '.join(self.names)}, with the atomic data in {self.source}"
        draft.note("line_list", self.source.name, message)


def resolve_indices(
    path: Path,
    indices: np.ndarray,
    offsets: np.ndarray,
    options: LoadOptions,
    grid: Path | None = None,
) -> tuple[np.ndarray, ListedLines | None]:
    """Convert SIR's line `indices` (nw,) and `offsets` in mÅ (nw,) to wavelengths in Å.

    The offsets count from `data.wavelength_origin`, or else from the lines of a SIR list, which is
    `data.catalogue` or lies beside `path`, or else from `data.lines`.

    Args:
        grid: the .grid file that states the blends. By default it is looked for beside `path`.

    Returns:
        The wavelengths (nw,), and the lines that the list gives for the indices, if it was used.
    """
    distinct = [int(index) for index in dict.fromkeys(indices.tolist())]
    origins: list[float] = []
    listed = None
    if options.wavelength_origin is None and (lists := _lists_with(distinct, path, options)):
        blends = _blends_beside(path, indices, offsets) if grid is None else _blends(grid, distinct)
        origins, listed = _look_up(lists, distinct, blends, options)
    if not origins or not _covers_named_lines(origins, offsets, listed, options):
        origins, listed = named_origins(options, len(distinct)) or origins, None
    if len(origins) != len(distinct):
        shown = ", ".join(f"{index:g}" for index in distinct[:8])
        raise InputError(
            f"{path}: its offsets count from the lines numbered {shown}. Name them in that order, "
            "such as data.wavelength_origin=[fe6301], or put SIR's LINES file beside it."
        )
    by_index = dict(zip(distinct, origins, strict=True))
    return np.array([by_index[int(index)] for index in indices]) + offsets / 1000, listed


def _covers_named_lines(
    origins: list[float], offsets: np.ndarray, listed: ListedLines | None, options: LoadOptions
) -> bool:
    """Tell whether a list agrees with `data.lines`. If it does not, it belongs to other data."""
    known = catalogue(options.catalogue) | {k.name: k for k in (listed.lines if listed else ())}
    names = [name.lower() for name in split_names(options.lines or ())]
    rest = np.array([known[name].wavelength for name in names if name in known])
    reach = 1 + np.abs(offsets).max() / 1000
    return not rest.size or bool(np.abs(rest[:, None] - origins).min() < reach)


def _look_up(
    lists: dict[Path, dict[int, SirRow]],
    indices: list[int],
    blends: list[int] | None,
    options: LoadOptions,
) -> tuple[list[float], ListedLines | None]:
    """Return the wavelengths in Å of the lines `indices`, and those lines with their `blends`.

    If a row gives a wavelength but no atomic data, there are no such lines. The catalogue's are
    then fitted, and offset 0 is the catalogue's wavelength if that is within 0.05 Å.
    """
    wanted = list(dict.fromkeys(indices + (blends or [])))
    source = _choose_list(lists, wanted)
    rows, entries = lists[source], sir_lines(lists[source])
    if missing := [index for index in wanted if index not in rows]:
        raise InputError(
            f"{source}: has no line {missing[0]}, which the grid names as a blend. Add it there, "
            "or remove it from the grid."
        )
    lines = {index: line for index, line in entries.items() if isinstance(line, Line)}
    if faulty := [index for index in wanted if index not in lines]:
        if any(rows[index].table or not rows[index].wavelength for index in faulty):
            raise InputError(f"{source}: {entries[faulty[0]]}")
        log.warning("%s: %s The catalogue's lines are used instead.", source, entries[faulty[0]])
        known = [k.wavelength for k in catalogue(options.catalogue).values() if k.automatic]
        stated = [rows[index].wavelength or 0.0 for index in indices]
        return [next((k for k in known if abs(k - w) < SAME_WAVELENGTH), w) for w in stated], None
    listed = ListedLines(
        source,
        tuple(lines[index].name for index in wanted),
        tuple(lines.values()),
        has_grid=blends is not None,
    )
    # Offset 0 is the line at rest, also if `data.catalogue` gives it another wavelength.
    known_lines = catalogue(options.catalogue, {"catalogue": custom_line_tables(listed.lines)})
    return [known_lines[lines[index].name].wavelength for index in indices], listed


def _lists_with(
    indices: list[int], path: Path, options: LoadOptions
) -> dict[Path, dict[int, SirRow]]:
    """Return the SIR lists that have all `indices`: `data.catalogue`, or those beside `path`."""
    if options.catalogue is not None:
        given = Path(options.catalogue).expanduser()
        catalogue(given)  # Refuses a faulty or huge file.
        rows = parse_sir_list(read_text(given))
        if set(indices) <= rows.keys():
            return {given: rows}
    found = _parsed_beside(path, lambda file: parse_sir_list("\n".join(text_lines(file))))
    return {file: rows for file, rows in found if set(indices) <= rows.keys()}


def _choose_list(lists: dict[Path, dict[int, SirRow]], indices: list[int]) -> Path:
    """Choose among the `lists` that have all `indices`. If they differ, a usual name decides."""
    files = [file for file, rows in lists.items() if set(indices) <= rows.keys()] or list(lists)
    files.sort(key=lambda file: file.name not in _USUAL_NAMES)

    def content(file: Path) -> list[object]:
        return [(row.wavelength, row.table) for row in map(lists[file].get, indices) if row]

    if rivals := [file for file in files if content(file) != content(files[0])]:
        message = (
            f"{files[0]} and {rivals[0].name} give different data for the profile's lines. "
            "Choose one with data.catalogue=FILE"
        )
        if files[0].name not in _USUAL_NAMES:
            raise InputError(f"{message}.")
        log.warning("%s; %s is used.", message, files[0].name)
    return files[0]


def _blends(grid: Path, indices: list[int]) -> list[int]:
    """Return all indices in those rows of a .grid file that begin with one of `indices`."""
    return [index for row, _ in read_grid_rows(grid) if row[0] in indices for index in row]


def _blends_beside(path: Path, indices: np.ndarray, offsets: np.ndarray) -> list[int] | None:
    """Return the indices that the profile's own grid names, or None if none lies beside `path`.

    That is a grid with as many samples as the profile for each of its `indices`, at its `offsets`.
    """
    distinct = [int(index) for index in np.unique(indices)]
    matches: dict[Path, list[int]] = {}
    others = []
    for file, _ in _parsed_beside(path, is_grid):
        try:
            rows = read_grid_rows(file)
        except InputError as fault:
            log.warning("%s Its blends are not used.", fault)
            continue
        samples = [[o for row, o in rows if row[0] == index] for index in distinct]
        if not all(samples):
            continue
        theirs = [np.sort(np.concatenate(parts)) for parts in samples]
        ours = [np.sort(offsets[indices == index]) for index in distinct]
        # Profiles and grids are rounded differently, so an offset may be off by 1 mÅ.
        if all(
            a.shape == b.shape and np.abs(a - b).max() < 1
            for a, b in zip(ours, theirs, strict=True)
        ):
            matches[file] = _blends(file, distinct)
        else:
            others.append(file)
    if len({frozenset(blends) for blends in matches.values()}) > 1:
        raise InputError(
            f"the grids {', '.join(file.name for file in matches)} all have its wavelengths, but "
            "name different blends. Choose one with data.wavelength=FILE."
        )
    if others and not matches:
        log.warning(
            "%s has other wavelengths than %s, so its blends are not used. Name the lines to fit "
            "in data.lines.",
            others[0],
            path.name,
        )
    return next(iter(matches.values()), None)


def _parsed_beside(path: Path, parse: Callable[[Path], T]) -> Iterator[tuple[Path, T]]:
    """Yield each small file in the folder of `path` that `parse` makes something of, with that."""
    files = []
    with suppress(OSError):
        files = sorted(path.parent.iterdir())
    for file in files:
        # Hidden files and those that end in ~ are editors' copies.
        if file.suffix in _OTHER_SUFFIXES or file.name[0] in ".#" or file.name.endswith("~"):
            continue
        content = None
        with suppress(InputError, OSError):
            if file.is_file() and (file.name in _USUAL_NAMES or file.stat().st_size < _MAX_BYTES):
                content = parse(file)
        if content:
            yield file, content
