"""Files in and out. astropy, SciPy and torch are imported only when a format needs them."""

from torchinv.io.atomic import atomic_write, check_writable
from torchinv.io.discovery import file_kind
from torchinv.io.exporting import export
from torchinv.io.loading import from_arrays, load
from torchinv.io.models import load_model
from torchinv.io.options import LoadOptions
from torchinv.io.result_file import load_result
from torchinv.io.saving import save

__all__ = [
    "LoadOptions",
    "atomic_write",
    "check_writable",
    "export",
    "file_kind",
    "from_arrays",
    "load",
    "load_model",
    "load_result",
    "save",
]
