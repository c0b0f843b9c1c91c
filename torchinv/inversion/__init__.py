"""Builds the least-squares problem of an observation, and solves it."""

from torchinv.inversion.api import invert
from torchinv.inversion.forward import CustomModel
from torchinv.inversion.layer import InversionLayer
from torchinv.inversion.parameters import Parameter

__all__ = ["CustomModel", "InversionLayer", "Parameter", "invert"]
