"""The command line, and the only package that knows Hydra."""

from torchinv.cli.entry import main

__all__ = ["main"]
