"""How the processes that torchrun started meet, and how they report a failure."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from importlib import import_module
from pathlib import Path

import torch
import torch.distributed as dist

from torchinv.cluster.ranks import Ranks
from torchinv.cluster.stopping import RankLost, Stopped
from torchinv.data import InputError
from torchinv.inversion.job import find_device

#: The longest wait for a living rank; the first may be reading or compiling for the others.
_PATIENCE = timedelta(hours=1)
#: Seconds for which a rank with bad input waits to hear that the first has reported it.
_GRACE = 5.0


@contextmanager
def joined(device: str = "auto") -> Iterator[Ranks]:
    """Join the ranks that torchrun's environment describes; without one, work alone.

    GPUs talk through NCCL and CPUs through gloo. Only the first rank logs, and bad input that
    all ranks find is reported once.
    """
    size, found = int(os.environ.get("WORLD_SIZE", 1)), find_device(device)
    if size == 1:
        yield Ranks(found)
        return
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    ranks = Ranks(_own_device(found, neighbours), int(os.environ.get("RANK", 0)), size, neighbours)
    store, logger = _connect(ranks), logging.getLogger("torchinv")
    level = logger.level
    logger.setLevel(level if ranks.is_first else logging.ERROR)
    try:
        with _reporting_once(ranks, store):
            yield ranks
    finally:
        logger.setLevel(level)
    # After a failure the group stays up until this rank has spoken and exits.
    dist.destroy_process_group()


def _own_device(device: torch.device, neighbours: int) -> torch.device:
    if device.type != "cuda":
        return device
    if neighbours > (1 if device.index is not None else torch.cuda.device_count()):
        raise InputError(
            f"device: {neighbours} ranks on this machine need a GPU each. Use device=auto, and "
            f"--nproc-per-node={torch.cuda.device_count()} at most."
        )
    if device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
    return device


def _connect(ranks: Ranks) -> dist.Store:
    try:
        store, _, _ = next(dist.rendezvous("env://", timeout=_PATIENCE))
    except ValueError as error:
        raise InputError(
            f"WORLD_SIZE is {ranks.size}, but the ranks cannot meet ({error}). Start them with "
            "torchrun, or unset WORLD_SIZE."
        ) from None
    # torchrun's store outlives the ranks that it restarts.
    store = dist.PrefixStore(f"torchinv/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    # Tracing imports this module, whose default arguments would then keep the group and its
    # threads alive. One of those threads can abort the process while Python shuts down.
    import_module("torch.distributed.nn.functional")
    is_gpu = ranks.device.type == "cuda"
    dist.init_process_group(
        "nccl" if is_gpu else "gloo",
        store=store,
        rank=ranks.rank,
        world_size=ranks.size,
        timeout=_PATIENCE,
        device_id=ranks.device if is_gpu else None,
    )
    _calm_gloo()
    return store


def _calm_gloo() -> None:
    """Keep gloo's network thread from pushing a running thread off its core when it wakes.

    With no idle core it would do that while the main thread holds a connection's lock, and then
    spin on that lock for a whole time slice: about 3 ms in each exchange. Only Linux allows this.
    """
    for thread in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            if (thread / "comm").read_text().strip() == "gloo_tcp_loop":
                os.sched_setscheduler(int(thread.name), os.SCHED_BATCH, os.sched_param(0))


@contextmanager
def _reporting_once(ranks: Ranks, store: dist.Store) -> Iterator[None]:
    try:
        yield
    except (InputError, Stopped, RankLost) as error:
        status = 2 if isinstance(error, InputError) else getattr(error, "status", 1)
        if ranks.is_first:
            with suppress(RuntimeError):
                store.set("reported", str(status))
            raise
        if reported := _reported(store, 0 if isinstance(error, RankLost) else _GRACE):
            raise SystemExit(reported) from None
        if isinstance(error, InputError):
            raise InputError(f"rank {ranks.rank}: {error}") from None
        raise


def _reported(store: dist.Store, seconds: float) -> int | None:
    """The first rank's exit status, if it fails within `seconds`."""
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return None  # Without torchrun the store lives in the first rank, and ends with it.
    end = time.monotonic() + seconds
    with suppress(RuntimeError):
        while not store.check(["reported"]):
            if time.monotonic() > end:
                return None
            time.sleep(0.05)
        return int(store.get("reported"))
    return None
