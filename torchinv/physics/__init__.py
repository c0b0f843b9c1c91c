"""Spectra from parameters."""

from torchinv.physics.milne_eddington import MilneEddington

__all__ = ["MilneEddington"]
