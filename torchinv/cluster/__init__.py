"""Inversions that are too large or too long for one sitting: ranks, pieces and checkpoints.

Names are imported on first use, so that the command line starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchinv.cluster.ranks import Ranks, joined
    from torchinv.cluster.runner import Runner

__all__ = ["Ranks", "Runner", "joined"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'runner' if name == 'Runner' else 'ranks'}"), name)
