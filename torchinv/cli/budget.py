"""The key `memory`, and the choice between reading an input and leaving it on disk."""

import os
import re

from torchinv.cli.inputs import InputConfig, input_paths
from torchinv.data import InputError
from torchinv.io import file_kind

_PREFIXES = {"m": 2, "g": 3, "t": 4}
#: Bytes of a file that is read whole unless memory is short.
_SMALL = 1 << 28


def memory_bytes(text: str | None) -> float | None:
    """A size such as 2GB, 500M or 1.5GiB; a bare number counts GB."""
    if text is None or text == "auto":
        return None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([mgt])(i?)b?)?", text.strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"memory is {text!r}. Give a size such as 2GB or 500MB.")
    return float(found[1]) * (1024 if found[3] else 1000) ** _PREFIXES[found[2] or "g"]


def can_stay_on_disk(config: InputConfig, however_small: bool) -> bool:
    """Whether the input is one observation file of ours, worth reading a part at a time."""
    first, *others = input_paths(config)
    if others or not os.path.isfile(first):  # noqa: PTH113  (pathlib raises for odd names)
        return False
    return (however_small or first.stat().st_size > _SMALL) and file_kind(first) == "observation"
