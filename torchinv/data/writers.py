"""Lets values offer `save` while the file formats stay in the layer above them."""

from importlib import import_module
from os import PathLike


def write(value: object, path: str | PathLike[str]) -> None:
    """Hand `value` to `torchinv.io.save`."""
    import_module("torchinv.io").save(value, path)
