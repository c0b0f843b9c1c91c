"""Detects a file's container format from its first bytes, and unpacks gzipped files."""

import gzip
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchinv.data import InputError
from torchinv.io.files.guards import translating_errors
from torchinv.io.files.idl_save import SAVE_SIGNATURES

_HDF5 = b"\x89HDF\r\n\x1a\n"
#: The container format of a file that starts with each of these byte strings.
_SIGNATURES = {b"SIMPLE  =": "fits", _HDF5: "hdf5", b"\x93NUMPY": "numpy", b"#ASDF": "asdf"}
_SIGNATURES |= {b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}
_SIGNATURES |= dict.fromkeys(SAVE_SIGNATURES, "idl")
#: The byte-order marks of UTF-16 and UTF-32 text.
_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")
#: The disk space in bytes that unpacking a file must leave free.
_SPARE_DISK_BYTES = 2**28


def container_format(path: Path) -> str:
    """Return a file's container format, judged by its first bytes after any gzip is undone.

    It is "fits", "hdf5", "numpy", "idl", "netcdf", "asdf", "lapalma", "text", "archive" (zip or
    tar), "empty" or "binary" (anything else).
    """
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path}: {problem}. Check the path.")
    with (
        translating_errors(path, "gzip"),
        (gzip.open if _is_gzip(path) else open)(path, "rb") as stream,
    ):
        head = stream.read(1024)
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if head[512:].startswith(_HDF5):  # After a user block, as MATLAB writes it.
        return "hdf5"
    if head.startswith(b"PK\x03\x04"):
        member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
        return "numpy" if member.endswith(b".npy") else "archive"
    if head[257:262] == b"ustar":
        return "archive"
    if b"datatype=" in head[:512].lower().replace(b" ", b""):
        return "lapalma"
    if not head:
        return "empty"
    is_utf16_or_32 = head.startswith(_BYTE_ORDER_MARKS) or any(head[::2]) != any(head[1::2])
    return "text" if is_utf16_or_32 or b"\0" not in head else "binary"


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield `path` itself, or a temporary unpacked copy if the file is gzipped.

    An `InputError` in the block names `path`, not the copy.
    """
    if not _is_gzip(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name.removesuffix(".gz")
        room = shutil.disk_usage(folder).free - _SPARE_DISK_BYTES
        with translating_errors(path, "gzip"), gzip.open(path) as source, copy.open("wb") as target:
            while block := source.read(2**24):
                if target.tell() > room:
                    raise InputError(f"no room to unpack it in {folder}. Set TMPDIR, or gunzip it.")
                target.write(block)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None


def _is_gzip(path: Path) -> bool:
    with translating_errors(path, "gzip"), path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"
