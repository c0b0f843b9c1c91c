"""The ways in which a run ends early: a signal, or the loss of another rank."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1")


class Stopped(KeyboardInterrupt):
    """A signal asked the run to stop. `status` is the exit status that shells expect of it."""

    def __init__(self, number: int) -> None:
        name = signal.Signals(number).name
        super().__init__("interrupted." if name == "SIGINT" else f"stopped by {name}.")
        self.status = 128 + number


class RankLost(RuntimeError):
    """Another process of this run has ended, or cannot be reached."""


@dataclass
class _Signals:
    """Handlers belong to the process, and so does what they have seen."""

    received: int | None = None
    shields: int = 0


_signals = _Signals()


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Make the first Ctrl-C, SIGTERM or SIGUSR1 raise `Stopped`, in the middle of a step too.

    A signal that something else handles or ignores is left to it: submitit requeues by its own.
    """
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    untaken = (signal.SIG_DFL, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        n: signal.signal(n, _handle) for n in numbers if is_main and signal.getsignal(n) in untaken
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if before:
            _signals.received = None


@contextmanager
def shielded() -> Iterator[None]:
    """Let a file be written to its end; a signal takes effect after the block."""
    _signals.shields += 1
    try:
        yield
    finally:
        _signals.shields -= 1
    check_signals()


def check_signals() -> None:
    """Raise `Stopped` if a signal has come, shield or not: this is a safe place to stop.

    Loops call it too, because Python drops an exception that a handler raises in a finaliser.
    """
    if _signals.received is not None:
        raise Stopped(_signals.received)


def _handle(number: int, frame: object) -> None:
    # Ctrl-C reaches a rank twice, from the terminal and from torchrun.
    if _signals.received is None:
        _signals.received = number
        if not _signals.shields:
            check_signals()
