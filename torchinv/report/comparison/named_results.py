"""Finds and names the results that a user asks to compare."""

import os
import re
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchinv.data import InputError, Result
from torchinv.io import load_result

#: The name of the result file in a run's folder.
_RESULT_FILE = "result.h5"


def named_results(sources: Any) -> dict[str, Result]:
    """Return by name the results that `compare` is given. The arrays of files stay on disk.

    Without a name of the user's, a file is named by its path below the folder that holds all the
    files, and a `Result` by its place in the list.
    """
    if isinstance(sources, Mapping):
        entries = [
            (f"{name}/{found.parent.name}" if len(files) > 1 else str(name), found)
            for name, source in sources.items()
            for files in [list(_expand(source))]
            for found in files
        ]
    else:
        listed = sources if isinstance(sources, list | tuple) else [sources]
        found = [entry for source in listed for entry in _expand(source)]
        names = _short_names([entry for entry in found if isinstance(entry, Path)])
        entries = [
            (names[entry] if isinstance(entry, Path) else f"fit {number}", entry)
            for number, entry in enumerate(found, 1)
        ]
    if not entries:
        raise InputError("there are no results to compare. Give result files or a sweep's folder.")
    return {
        name: load_result(entry, defer=True) if isinstance(entry, Path) else entry
        for name, entry in entries
    }


def _expand(source: Any) -> Iterator[Any]:
    """Yield a `Result` or a file's path as it is, and for a folder the results of its runs."""
    if isinstance(source, Result):
        yield source
        return
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"compare got a {type(source).__name__}. Give results, their files or a sweep's folder."
        )
    path = Path(source).expanduser()
    if not os.path.isdir(path):  # noqa: PTH112  (pathlib raises for odd names)
        yield path
    elif files := [*path.glob(_RESULT_FILE), *path.glob(f"*/{_RESULT_FILE}")]:
        yield from sorted(files, key=_natural_order)
    else:
        raise InputError(
            f"{path}: neither this folder nor those in it hold a {_RESULT_FILE}. Give the folder "
            "of a sweep of invert, or the result files themselves."
        )


def _natural_order(path: Path) -> list[Any]:
    """Return a key that sorts paths by the values of the numbers in them, so 50 before 100."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
    return [float(part) if k % 2 else part for k, part in enumerate(parts)]


def _short_names(paths: list[Path]) -> dict[Path, str]:
    """Name each file by its path below their common folder, less any ending "/result.h5"."""
    if not paths:
        return {}
    whole = {path: Path(os.path.abspath(path)) for path in paths}  # noqa: PTH100  (keeps links)
    common = os.path.commonpath([path.parent for path in whole.values()])
    return {
        path: str(absolute.relative_to(common)).removesuffix(os.sep + _RESULT_FILE)
        for path, absolute in whole.items()
    }
