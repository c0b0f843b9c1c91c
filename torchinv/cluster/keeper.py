"""Keeps the solver's latest state, and saves it as often as that is cheap."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchinv.cluster.stopping import shielded
from torchinv.data import InputError
from torchinv.inversion.coupled import CoupledFit, Cursor
from torchinv.io.checkpoint import Patch, Record, read_record, write_record
from torchinv.optim import Status

log = logging.getLogger(__name__)

#: Of the run's time, the most that saving may take.
_SHARE = 0.02


class Keeper:
    """The state holds all rows, so any number of ranks can go on from it.

    The first rank has it in memory after every step. It can therefore save it alone, when a
    signal comes in the middle of the next step or another rank has died.

    Args:
        path: of the state's file; None keeps nothing.
        writes: whether this is the first rank.
    """

    def __init__(self, path: Path | None, writes: bool) -> None:
        self.path, self.writes = path, writes
        self._unsaved: Record | None = None
        self._due, self._has_warned = 0.0, False

    def keep(self, piece: int, fit: CoupledFit, cursor: Cursor) -> None:
        """Take the state after a step. All ranks call this."""
        if self.path is None:
            return
        values = {entry.name: getattr(cursor, entry.name) for entry in fields(cursor)}
        values |= {"x": fit.problem.strip.gather(cursor.x), "status": cursor.status.name}
        if not self.writes:
            return
        arrays = {k: Patch((), v.cpu().numpy()) for k, v in values.items() if isinstance(v, Tensor)}
        plain = {name: value for name, value in values.items() if name not in arrays}
        self._unsaved = Record({"piece": piece, "cursor": plain}, arrays)
        if time.monotonic() >= self._due or cursor.status is not Status.RUNNING:
            self._save()

    def restore(self, piece: int, fit: CoupledFit) -> Cursor | None:
        """The saved state, if it is of this piece."""
        if self.path is None or not self.path.is_file():
            return None
        record = read_record(self.path)
        if record.facts["piece"] != piece:
            return None
        arrays: dict[str, Any] = {name: patch.values for name, patch in record.patches.items()}
        arrays["x"] = arrays["x"][..., fit.problem.strip.rows, :]
        device = fit.job.like.device
        values = record.facts["cursor"] | {"status": Status[record.facts["cursor"]["status"]]}
        values |= {name: torch.from_numpy(np.asarray(a)).to(device) for name, a in arrays.items()}
        return getattr(fit, "cursor_type", Cursor)(**values)

    @contextmanager
    def saving_on_exit(self) -> Iterator[None]:
        """Whatever ends the block early, the latest step is not lost."""
        try:
            yield
        except BaseException:
            self._save()
            raise

    def _save(self) -> None:
        if self._unsaved is None or self.path is None:
            return
        began = time.monotonic()
        with shielded():
            try:
                write_record(self.path, self._unsaved.facts, self._unsaved.patches)
                self._unsaved = None
            except InputError as error:  # The run itself may still succeed.
                if not self._has_warned:
                    log.warning("going on without a new checkpoint. %s", error)
                self._has_warned = True
        self._due = began + (time.monotonic() - began) / _SHARE
