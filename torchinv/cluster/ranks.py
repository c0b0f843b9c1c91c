"""The processes that torchrun started for one run, and what they do together."""

import json
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchinv.cluster.stopping import RankLost, Stopped
from torchinv.data import InputError
from torchinv.inversion.job import find_device

#: The longest wait for a living rank; the first may be reading or compiling for the others.
_PATIENCE = timedelta(hours=1)
#: Seconds for which a rank with bad input waits to hear that the first has reported it.
_GRACE = 5.0


@dataclass(frozen=True)
class Ranks:
    """This process among `size`. Every rank must call the same methods in the same order.

    Attributes:
        device: this rank's own.
        neighbours: the ranks on this machine, itself included.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    neighbours: int = 1

    @property
    def is_first(self) -> bool:
        """Whether this rank keeps the log and writes the result."""
        return self.rank == 0

    def sum(self, value: Tensor) -> Tensor:
        """Over all ranks."""
        return self._in_place(dist.all_reduce, value)

    def agreed(self, value: Tensor) -> Tensor:
        """The first rank's `value`."""
        return self._in_place(lambda copy: dist.broadcast(copy, 0), value)

    def stack(self, value: Tensor) -> Tensor:
        """(size, ...) every rank's `value`; all have one shape."""
        if self.size == 1:
            return value[None]
        parts = value.new_empty(self.size, *value.shape)
        with self._talking():
            dist.all_gather(list(parts), value.contiguous())
        return parts

    def numbers(self, values: Sequence[float]) -> list[list[float]]:
        """Every rank's `values`. No rank goes on before all have come here."""
        return self.stack(torch.tensor(values, dtype=torch.float64, device=self.device)).tolist()

    def share(self, value: Any) -> Any:
        """The first rank's JSON-compatible `value`."""
        if self.size == 1:
            return value
        text = json.dumps(value if self.is_first else None).encode()
        length = int(self.numbers([len(text)])[0][0])
        codes = torch.tensor(
            list(text.ljust(length)[:length]), dtype=torch.uint8, device=self.device
        )
        return json.loads(bytes(self.agreed(codes).tolist()))

    def once(self, function: Callable[[], Any]) -> Any:
        """Call `function` on the first rank, and share what it returns."""
        return self.share(function() if self.is_first else None)

    def exchange(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send contiguous tensors to some ranks, and fill others from theirs."""
        # One batch, because NCCL would deadlock on sends and receives that are posted in turn.
        operations = [dist.P2POp(dist.irecv, part, peer) for peer, part in incoming.items()]
        operations += [dist.P2POp(dist.isend, part, peer) for peer, part in outgoing.items()]
        with self._talking():
            for request in dist.batch_isend_irecv(operations) if operations else ():
                request.wait()

    def _in_place(self, operation: Callable[[Tensor], Any], value: Tensor) -> Tensor:
        if self.size > 1:
            value = value.clone(memory_format=torch.contiguous_format)
            with self._talking():
                operation(value)
        return value

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            logging.getLogger(__name__).debug("%s", error)
            raise RankLost(
                f"rank {self.rank} of {self.size} stops, because another rank has ended or cannot "
                "be reached. Look for that rank's own message; if it has none, it was killed, "
                "perhaps for lack of memory."
            ) from None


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
    is_gpu = ranks.device.type == "cuda"
    dist.init_process_group(
        "nccl" if is_gpu else "gloo",
        store=store,
        rank=ranks.rank,
        world_size=ranks.size,
        timeout=_PATIENCE,
        device_id=ranks.device if is_gpu else None,
    )
    return store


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
