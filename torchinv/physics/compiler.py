"""Compiles kernels ahead of time, and keeps them on disk.

`torch.compile` caches its code but traces again in every process, which takes longer than a
small inversion. A library loads in milliseconds. `native` builds it where it can; GPUs, and
models that mix wavelengths, go through Inductor's ahead-of-time mode.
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
from functools import cache, partial
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from torchinv.physics import native
from torchinv.physics.variant import Variant

log = logging.getLogger(__name__)

#: (x, *inputs, *constants) -> (n, planes, nf).
Compiled = Callable[[list[Tensor]], Tensor]

_SOURCES = ("faddeeva", "transfer", "tracing", "recording", "loops", "native", "inductor")
_failed: set[Path] = set()


def path_of(variant: Variant) -> Path:
    """Its place in the cache, which changes with everything that the code depends on."""
    sources = _digest(inspect.getfile(type(variant.function)))
    facts = replace(variant, device=torch.device(variant.device.type)), _hardware(variant.device)
    key = repr((facts, torch.__version__, sources))
    name = hashlib.sha256(key.encode()).hexdigest()[:24]
    return cache_folder() / (name + (".so" if native.suits(variant) else ".pt2"))


def cache_folder() -> Path:
    """`TORCHINV_CACHE`, or else torchinv's folder in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHINV_CACHE") or Path(home) / "torchinv")


def load(variant: Variant) -> Compiled | None:
    """The compiled function, if it is in the cache. A damaged entry is removed."""
    if not os.access(path_of(variant), os.R_OK):
        return None
    try:
        return _load(path_of(variant), variant)
    except (RuntimeError, OSError) as error:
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
        # Recording in this process is not safe in threads, but is over in a second.
        threads = 1 if any(map(native.suits, missing)) else min(4, torch.get_num_threads())
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(partial(_build, compiler=compiler), missing))
    except OSError as error:
        _give_up(
            missing, f"{cache_folder()} cannot be written ({error.strerror}); set TORCHINV_CACHE"
        )
    except NotImplementedError as error:
        _give_up(missing, str(error))
    except subprocess.CalledProcessError as error:
        report = error.stderr.decode(errors="replace")
        log.debug("%s", report)
        reasons = re.findall(r"(?:^[\w.]*(?:Error|Exception)|error:) ?.*", report, re.MULTILINE)
        _give_up(missing, f"compiling failed: {(reasons or ['no message'])[-1].strip()[:200]}")


def _build(variant: Variant, compiler: str) -> None:
    path = path_of(variant)
    with FileLock(path.with_suffix(".lock")), tempfile.TemporaryDirectory(dir=path.parent) as work:
        if path.exists():
            return
        draft = Path(work) / path.name
        if native.suits(variant):
            native.build(variant, draft, compiler)
        else:
            _run_inductor(variant, draft)
        draft.replace(path)


def _run_inductor(variant: Variant, path: Path) -> None:
    """In a process of its own, so that its memory is given back."""
    subprocess.run(
        [sys.executable, "-P", "-m", "torchinv.physics.inductor", str(path)],
        input=pickle.dumps(variant),
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        capture_output=True,
        check=True,
    )


def _give_up(variants: Sequence[Variant], reason: str) -> None:
    if not _failed:
        log.warning("Running eagerly, which is much slower: %s.", reason.splitlines()[0])
    _failed.update(path_of(variant) for variant in variants)


@cache
def _load(path: Path, variant: Variant) -> Compiled:
    if native.suits(variant):
        return native.Library(path, variant)
    # The public loader wraps this one, but imports the whole compiler first.
    index = -1 if variant.device.index is None else variant.device.index
    loader = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, index)
    return lambda arguments: loader.boxed_run(arguments)[0]  # type: ignore[attr-defined,unused-ignore]


@cache
def _digest(source: str) -> str:
    files = [Path(source), *(Path(__file__).with_name(f"{name}.py") for name in _SOURCES)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _hardware(device: torch.device) -> str:
    """Code is built for this processor, and a cluster's nodes may share one cache."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    gpu = torch.cuda.get_device_capability(device) if device.type == "cuda" else None
    return repr((sys.platform, platform.machine(), platform.libc_ver(), flags, device.type, gpu))
