"""Inversions that are too large or too long for one sitting: ranks, pieces and checkpoints.

Names are imported on first use, so that the command line starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchinv.cluster.joining import joined
    from torchinv.cluster.ranks import Ranks
    from torchinv.cluster.runner import Runner

__all__ = ["Ranks", "Runner", "joined"]
_MODULES = {"Ranks": "ranks", "Runner": "runner", "joined": "joining"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
