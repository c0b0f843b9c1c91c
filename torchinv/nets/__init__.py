"""Neural first guesses: trained on synthetic spectra for one instrument, with no labels."""

from torchinv.nets.network import Network
from torchinv.nets.training import train

__all__ = ["Network", "train"]
