"""Compiles kernels ahead of time with Inductor, and keeps them on disk.

`torch.compile` caches its code but traces again in every process, which takes longer than a
small inversion. Its backend's ahead-of-time mode gives a library that loads in milliseconds.
"""

import hashlib
import inspect
import logging
import os
import pickle
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from torchinv.physics.variant import Variant

log = logging.getLogger(__name__)

_SOURCES = ("faddeeva.py", "transfer.py", "tracing.py", "recording.py", "inductor.py")
_failed: set[Path] = set()


def path_of(variant: Variant) -> Path:
    """Its place in the cache, which changes with everything that the code depends on."""
    sources = _digest(inspect.getfile(type(variant.function)))
    facts = replace(variant, device=torch.device(variant.device.type)), _hardware(variant.device)
    key = repr((facts, torch.__version__, sources))
    return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.pt2"


def cache_folder() -> Path:
    """`TORCHINV_CACHE`, or else torchinv's folder in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHINV_CACHE") or Path(home) / "torchinv")


def load(variant: Variant) -> Callable[[list[Tensor]], list[Tensor]] | None:
    """The compiled function, if it is in the cache. A damaged entry is removed."""
    if not os.access(path_of(variant), os.R_OK):
        return None
    try:
        index = -1 if variant.device.index is None else variant.device.index
        return _load(path_of(variant), index)
    except RuntimeError as error:
        _give_up([variant], f"{path_of(variant)} does not load: {error}")
        if os.access(path_of(variant).parent, os.W_OK):
            path_of(variant).unlink(missing_ok=True)
        return None


def build(variants: Sequence[Variant]) -> None:
    """Compile what the cache lacks. If that cannot be done, say so in one line and go on."""
    unique = {path_of(variant): variant for variant in variants}
    missing = [
        r for path, r in unique.items() if not os.access(path, os.R_OK) and path not in _failed
    ]
    if not missing:
        return
    compiler = os.environ.get("CXX", {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++"))
    if shutil.which(compiler) is None:
        _give_up(missing, f"there is no C++ compiler ({compiler})")
        return
    log.info("Compiling the forward model. This is done once, and kept in %s.", cache_folder())
    missing.sort(key=lambda variant: not variant.jacobian)
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(min(4, torch.get_num_threads())) as pool:
            list(pool.map(_build, missing))
    except OSError as error:
        _give_up(
            missing, f"{cache_folder()} cannot be written ({error.strerror}); set TORCHINV_CACHE"
        )
    except subprocess.CalledProcessError as error:
        report = error.stderr.decode(errors="replace")
        log.debug("%s", report)
        reasons = re.findall(r"^[\w.]*(?:Error|Exception)\b.*", report, re.MULTILINE)
        _give_up(missing, f"compiling failed: {(reasons or ['no message'])[-1].strip()[:200]}")


def _build(variant: Variant) -> None:
    """In a process of its own, so that the compiler's memory is given back."""
    path = path_of(variant)
    with FileLock(path.with_suffix(".lock")), tempfile.TemporaryDirectory(dir=path.parent) as work:
        if path.exists():
            return
        draft = Path(work) / path.name
        subprocess.run(
            [sys.executable, "-P", "-m", "torchinv.physics.inductor", str(draft)],
            input=pickle.dumps(variant),
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            capture_output=True,
            check=True,
        )
        draft.replace(path)


def _give_up(variants: Sequence[Variant], reason: str) -> None:
    if not _failed:
        log.warning("Running eagerly, which is much slower: %s.", reason.splitlines()[0])
    _failed.update(path_of(variant) for variant in variants)


@cache
def _load(path: Path, device_index: int) -> Callable[[list[Tensor]], list[Tensor]]:
    # The public loader wraps this one, but imports the whole compiler first.
    loader = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, device_index)
    return loader.boxed_run  # type: ignore[attr-defined,unused-ignore]


@cache
def _digest(source: str) -> str:
    files = [Path(source), *(Path(__file__).with_name(name) for name in _SOURCES)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _hardware(device: torch.device) -> str:
    """Code is built for this processor, and a cluster's nodes may share one cache."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    gpu = torch.cuda.get_device_capability(device) if device.type == "cuda" else None
    return repr((sys.platform, platform.machine(), platform.libc_ver(), flags, device.type, gpu))
