"""Reads an atmosphere."""

from os import PathLike

from torchinv.data import Atmosphere
from torchinv.io import hdf5
from torchinv.io.result_file import read_atmosphere


def load_model(path: str | PathLike[str]) -> Atmosphere:
    """The maps of a result or model file."""
    with hdf5.opened(path) as file:
        hdf5.kind_of(file)
        return read_atmosphere(file)
