"""Uniform access to the arrays in FITS, NumPy, HDF5, IDL and text files, read on demand."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from torchinv.data import InputError
from torchinv.io.files import fitsfile, hdf5
from torchinv.io.files.guards import check_shape, check_size, translating_errors
from torchinv.io.files.idl_save import read_save_file
from torchinv.io.files.sniffing import container_format, unpacked
from torchinv.io.files.text_table import read_table
from torchinv.utils.numeric_input import real_numbers


@dataclass(frozen=True)
class StoredArray:
    """An array of real numbers in an open file, whose values are read on demand.

    Attributes:
        shape: the shape of the whole array.
        read: a function that returns the values at a NumPy index; the index () gives all.
        header: its FITS keywords or HDF5 attributes, with names in upper case.
        hdus: all HDUs of a FITS file, since the header may refer to tables in them; otherwise None.
    """

    shape: tuple[int, ...]
    read: Callable[[Any], np.ndarray]
    header: dict[str, Any] = field(default_factory=dict)
    hdus: Any = None

    @classmethod
    def of(cls, values: np.ndarray) -> "StoredArray":
        """Wrap an array that is in memory."""
        return cls(values.shape, values.__getitem__)

    @property
    def unit(self) -> str | None:
        """The unit that the header states under BUNIT, UNIT or UNITS, or None."""
        stated = (self.header.get(key) for key in ("BUNIT", "UNIT", "UNITS"))
        return next((str(unit) for unit in stated if unit), None)


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, StoredArray]]:
    """Open a FITS, NumPy, HDF5, IDL or text file, and yield its numeric arrays by name.

    The arrays of a FITS file are its images or, if it has none, the columns of its tables.
    """
    kind = container_format(path)
    with unpacked(path) as plain:
        if kind == "fits":
            with fitsfile.open_fits(plain) as hdus:
                yield _fits_arrays(hdus) or table_columns(hdus)
        elif kind == "hdf5":
            with hdf5.open_hdf5(plain) as file:
                yield _hdf5_arrays(file)
        elif kind == "numpy":
            with translating_errors(plain, "NumPy"):
                yield _numpy_arrays(plain)
        elif kind == "idl":
            yield {name: StoredArray.of(values) for name, values in read_save_file(plain).items()}
        elif kind == "text":
            yield {"table": StoredArray.of(read_table(plain, range(1, 2**20), "numbers").values)}
        else:
            problem = "is empty" if kind == "empty" else "is in no format for arrays"
            raise InputError(f"{path}: {problem}. Give FITS, NumPy, HDF5, IDL or plain text.")


def given_array(name: str, value: Any) -> tuple[np.ndarray, StoredArray]:
    """Return the float64 values of the option `data.<name>`, and their `StoredArray`.

    `value` is an array, or the path of a file that holds one array or an array called `name`.
    """
    if isinstance(value, str | PathLike):
        with open_arrays(Path(value).expanduser()) as arrays:
            named = [array for key, array in arrays.items() if key.lower().split("/")[-1] == name]
            if len(matches := named or list(arrays.values())) != 1:
                raise InputError(
                    f"holds {len(matches)} arrays. For data.{name}, give a file of one."
                )
            return np.array(matches[0].read(()), np.float64), matches[0]
    values = as_array(f"data.{name}", value).astype(np.float64)
    return values, StoredArray.of(values)


def as_array(name: str, value: Any) -> np.ndarray:
    """Convert a list, an array, a masked array or a tensor to an array of real numbers.

    `name` is what the error message calls the value.
    """
    error_message = f"{name} is not an array of real numbers. Give one, with equal rows."
    return real_numbers(value, error_message)


def read_non_numeric_arrays(path: Path, names: re.Pattern[str]) -> dict[str, np.ndarray]:
    """Read the arrays whose names match from an .npz or HDF5 file, to find dates or durations.

    `open_arrays` skips such arrays. Of an HDF5 file, only arrays of text are returned.
    """
    kind = container_format(path)
    matches = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and names.fullmatch(name) and node.dtype.kind in "OSU":
            check_size(name, node.shape, 64)
            matches[name] = np.asarray(node.asstr()[()])

    with unpacked(path) as plain:
        if kind == "hdf5":
            with hdf5.open_hdf5(plain) as file:
                file.visititems(visit)
        elif kind == "numpy" and zipfile.is_zipfile(plain):
            with translating_errors(plain, "NumPy"), np.load(plain, allow_pickle=False) as archive:
                for name in filter(names.fullmatch, archive):
                    try:
                        matches[name] = archive[name]
                    except ValueError:
                        raise InputError(
                            f"`{name}` holds Python objects, which are never loaded. Save it as "
                            "numbers, as datetime64 or as text."
                        ) from None
    return matches


def _fits_arrays(hdus: Any) -> dict[str, StoredArray]:
    """Return a FITS file's images by HDU name, or by number if the name is missing or repeated.

    The keywords of a primary HDU without data apply to every image.
    """
    arrays: dict[str, StoredArray] = {}
    primary = {k: v for k, v in fitsfile.keywords(hdus[0]).items() if not hdus[0].shape}
    for number, hdu in enumerate(hdus):
        fitsfile.check_complete(hdu)
        if hdu.is_image and hdu.shape:
            name = hdu.name if hdu.name and hdu.name not in arrays else str(number)
            header = primary | fitsfile.keywords(hdu)
            arrays[name] = StoredArray(hdu.shape, partial(fitsfile.read, hdu), header, hdus)
    return arrays


def table_columns(hdus: Any) -> dict[str, StoredArray]:
    """Return the numeric columns of a FITS file's tables, named "EXTENSION/COLUMN".

    A column's first axis runs over the table's rows, unless there is only one row. Its header has
    the keywords of the table and of the primary HDU, and its TUNITn as BUNIT.
    """
    arrays = {}
    for number, hdu in enumerate(hdus):
        if hdu.is_image or not hasattr(hdu, "columns"):
            continue
        fitsfile.check_complete(hdu)
        header = fitsfile.keywords(hdus[0]) | fitsfile.keywords(hdu)
        table = hdu.name if hdu.name and hdus.index_of(hdu.name) == number else number
        for k, column in enumerate(hdu.columns):
            values = np.asarray(hdu.data.field(k))
            values = values[0, ...] if len(values) == 1 else values
            if values.dtype.kind in "fiu" and values.shape:
                arrays[f"{table}/{column.name}"] = StoredArray(
                    values.shape, values.__getitem__, header | {"BUNIT": column.unit or ""}
                )
    return arrays


def _hdf5_arrays(file: h5py.File) -> dict[str, StoredArray]:
    """Return an HDF5 file's numeric datasets by path.

    Each header merges the attributes of the file, the parent group and the dataset.
    """
    arrays = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "fiu" and node.shape:
            check_shape(name, node.shape)
            header = hdf5.attributes(file) | hdf5.attributes(node.parent) | hdf5.attributes(node)
            upper = {key.upper(): value for key, value in header.items()}
            arrays[name] = StoredArray(node.shape, partial(hdf5.read, node), upper)

    file.visititems(visit)
    return arrays


def _numpy_arrays(path: Path) -> dict[str, StoredArray]:
    """Return the numeric arrays of an .npz file by name, or that of an .npy file as "data"."""
    with path.open("rb") as stream:
        is_single = stream.read(2) != b"PK"
        stream.seek(0)
        if is_single:
            if _npy_shape(stream, path.stat().st_size) is None:
                raise InputError(
                    "holds objects or text, which are never loaded. Save real numbers."
                )
            return {"data": StoredArray.of(np.load(path, mmap_mode="r", allow_pickle=False))}

    @cache
    def load_member(member: str, shape: tuple[int, ...]) -> np.ndarray:
        check_size(member, shape, 8)
        with np.load(path, allow_pickle=False) as archive:
            return archive[member]

    def read_member(member: str, shape: tuple[int, ...], index: Any) -> np.ndarray:
        return load_member(member, shape)[index]

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                shape = _npy_shape(member, entry.file_size)
            if shape is not None:
                name = entry.filename.removesuffix(".npy")
                arrays[name] = StoredArray(shape, partial(read_member, name, shape))
    return arrays


def _npy_shape(stream: IO[bytes], size: int) -> tuple[int, ...] | None:
    """Return the shape in the header of an .npy stream; None unless it holds real numbers.

    Raise `InputError` if the stream's `size` in bytes is too small for that shape.
    """
    npy = np.lib.format
    is_version_1 = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        stream
    )
    if dtype.kind not in "fiu":
        return None
    check_shape("shape", shape)
    if (needed := stream.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise InputError(f"is truncated: it has {size} of {needed} bytes. Write it again.")
    return shape
