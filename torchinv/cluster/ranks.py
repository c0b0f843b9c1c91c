"""The processes that torchrun started for one run, and what they do together."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchinv.cluster.stopping import RankLost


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

    def any(self, flag: bool) -> bool:
        """Whether `flag` holds on any rank."""
        return any(row[0] for row in self.numbers([flag]))

    def wait(self) -> None:
        """Until all ranks have come here."""
        self.numbers([0])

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
