"""The key `memory`."""

import re

from torchinv.data import InputError

_PREFIXES = {"m": 2, "g": 3, "t": 4}


def memory_bytes(text: str | None) -> float | None:
    """A size such as 2GB, 500M or 1.5GiB; a bare number counts GB."""
    if text is None or text == "auto":
        return None
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([mgt])(i?)b?)?", text.strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"memory is {text!r}. Give a size such as 2GB or 500MB.")
    return float(found[1]) * (1024 if found[3] else 1000) ** _PREFIXES[found[2] or "g"]
