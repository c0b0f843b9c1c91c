"""What tells one problem from another, so that a checkpoint is never taken for the wrong one."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

from torchinv.cluster.ranks import Ranks
from torchinv.data import Observation, Result, Settings
from torchinv.data.deferred import Deferred, runs
from torchinv.data.lines import find_lines
from torchinv.data.version import VERSION

#: These change where and how fast the minimum is found, or nothing at all.
_IGNORED = ("device", "compile", "metadata", "catalogue")


def fingerprint(
    observation: Observation, settings: Settings, init: Any, ranks: Ranks
) -> dict[str, str]:
    """Every setting, and a checksum of every array, by a name that a message can use."""
    windows = {f"window {window.name}": window for window in observation.windows}
    lines = [find_lines(w.lines, settings.model.catalogue) for w in observation.windows]
    start = (init.solved or init.model) if isinstance(init, Result) else init
    facts = {"torchinv's version": VERSION, "mu": observation.mu, "lines": repr(lines)}
    named = {**facts, **windows, "init": start, "": settings}
    return {name.lstrip("."): text for name, text in _entries(named, "", ranks)}


def digest(facts: Mapping[str, str]) -> str:
    """A fingerprint as one short word."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """The names under which two fingerprints differ."""
    return [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]


def _entries(value: Any, name: str, ranks: Ranks) -> Iterator[tuple[str, str]]:
    if isinstance(value, torch.nn.Module):
        value = {key: tensor.cpu().numpy() for key, tensor in value.state_dict().items()}
    if is_dataclass(value) and not isinstance(value, Deferred):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.name not in _IGNORED}
    if isinstance(value, Mapping):
        for key in sorted(value, key=str):
            yield from _entries(value[key], f"{name}.{key}", ranks)
    elif isinstance(value, np.ndarray | Deferred):
        yield name, _checksum(value, ranks)
    else:
        yield name, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, int | float | np.number):
        return f"{value:.12g}"
    return str(value) if value is None or isinstance(value, str) else type(value).__name__


def _checksum(array: Any, ranks: Ranks) -> str:
    """The same wherever the array is. If that is on disk, each rank reads a share of it."""
    parts = list(enumerate(runs(array.shape, 1 << 20)))
    is_shared = isinstance(array, Deferred)
    if is_shared:
        parts = parts[
            len(parts) * ranks.rank // ranks.size : len(parts) * (ranks.rank + 1) // ranks.size
        ]
    dtype = np.float32 if array.ndim > 1 else np.float64
    total = sum(zlib.crc32(np.ascontiguousarray(array[run], dtype).data, k) for k, run in parts)
    if is_shared:
        total = sum(int(row[0]) for row in ranks.numbers([total]))
    return f"{array.shape} {total:x}"
