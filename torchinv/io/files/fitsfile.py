"""Reads FITS headers and sections of FITS images through astropy, with checks for damage."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import InputError
from torchinv.io.files.guards import check_shape, check_size, translating_errors
from torchinv.utils.concurrency import ignoring_warnings

#: The values of a header's keywords, by keyword.
Header = dict[str, Any]

#: The size of a FITS block in bytes.
_BLOCK_BYTES = 2880


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Open a FITS file and yield its HDUs, without applying BSCALE and BZERO.

    Any exception in the block becomes an `InputError` that names the file.
    """
    from astropy.io import fits

    # astropy warns about most archives' headers, which do not follow the standard strictly.
    with translating_errors(path, "FITS"), ignoring_warnings(), path.open("rb") as stream:
        _check_axis_count(stream.read(_BLOCK_BYTES))
        stream.seek(0)
        with fits.open(stream, do_not_scale_image_data=True, uint=False) as hdus:
            yield hdus


def keywords(hdu: Any, only: Iterable[str] | None = None) -> Header:
    """Return the keywords of an HDU that have a readable number or string as their value.

    Args:
        only: the keywords to return. Naming them saves parsing the rest.
    """
    from astropy.io.fits import VerifyError

    values_by_key: Header = {}
    header = hdu.header
    for card in header.cards if only is None else (header.cards[k] for k in only if k in header):
        try:
            value = card.value
        except VerifyError:
            continue
        if isinstance(value, str | int | float) and card.keyword not in ("", "COMMENT", "HISTORY"):
            values_by_key.setdefault(
                card.keyword, value.strip() if isinstance(value, str) else value
            )
    return values_by_key


def images(hdus: Any) -> Iterator[Any]:
    """Iterate over the HDUs that hold an image, compressed or not."""
    return (hdu for hdu in hdus if hdu.is_image and hdu.shape)


def first_image(hdus: Any) -> Any:
    """Return the first HDU that holds an image, or raise `InputError`."""
    for hdu in images(hdus):
        return hdu
    raise InputError("holds no image. If it is truncated, fetch it again.")


def image_header(path: Path, only: Collection[str] | None = None) -> tuple[Header, tuple[int, ...]]:
    """Return the keywords and the shape of a file's first image, without reading its data.

    The primary header supplies keywords that the image lacks. `only` names the keywords to parse.
    """
    with open_fits(path) as hdus:
        hdu = first_image(hdus)
        check_shape("NAXISn", hdu.shape)
        primary = {} if hdu is hdus[0] else keywords(hdus[0], only)
        return primary | keywords(hdu, only), hdu.shape


def has_only_tables(path: Path) -> bool:
    """Tell whether a FITS file holds a table, and no image."""
    with open_fits(path) as hdus:
        return next(images(hdus), None) is None and any(not hdu.is_image for hdu in hdus)


def read(hdu: Any, index: Any = ()) -> np.ndarray:
    """Read only the section `index` of an image, as floats with BSCALE and BZERO applied.

    Integers equal to BLANK become NaN. 64-bit data give float64, and all others float32.
    """
    check_complete(hdu)
    check_size("NAXISn", np.broadcast_to(np.False_, hdu.shape)[index].shape)
    stored = np.asarray(hdu.section[index or ...] if _is_compressed(hdu) else hdu.data[index])
    header = {key: hdu.header[key] for key in ("BSCALE", "BZERO", "BLANK") if key in hdu.header}
    values = stored.astype(np.float64 if stored.dtype.itemsize > 4 else np.float32)
    if stored.dtype.kind in "iu" and "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    scale, zero = number(header, "BSCALE", 1.0), number(header, "BZERO", 0.0)
    if (scale, zero) != (1.0, 0.0):
        # Unsigned integers are stored about a large BZERO, which single precision would round.
        values[...] = np.where(np.isnan(values), np.nan, stored * np.float64(scale) + zero)
    return values


def check_complete(hdu: Any) -> None:
    """Raise `InputError` if an HDU's header claims more data than the file has."""
    check_shape("NAXISn", getattr(hdu, "shape", ()))
    location = hdu.fileinfo()
    size = location["file"].size  # 0 for a gzipped file, whose length is unknown.
    # Writers often omit the padding of the last block, so it is not required. For a compressed
    # image only the padded length is known, so one byte of its last block must suffice.
    end = location["datLoc"] + (
        location["datSpan"] - _BLOCK_BYTES + 1 if _is_compressed(hdu) else hdu.size
    )
    if 0 < size < end:
        raise InputError(f"is truncated: it has {size} of {end} bytes. Fetch it again.")


def number(header: Header, key: str, default: float | None = None) -> float:
    """Return the value of a keyword as a finite float, or raise `InputError`.

    A missing keyword gives `default`, and is an error if that is None.
    """
    value: Any = header.get(key, default)
    try:
        if math.isfinite(result := float(value)):
            return result
    except (TypeError, ValueError):
        pass
    problem = "is missing" if value is None else f"is {value!r}"
    raise InputError(f"the keyword {key} {problem}. Correct the header, or fetch the file again.")


def _is_compressed(hdu: Any) -> bool:
    """Tell whether an HDU is a tile-compressed image."""
    return hasattr(type(hdu), "compressed_data")


def _check_axis_count(block: bytes) -> None:
    """Raise `InputError` if NAXIS in a file's first block is above 999.

    astropy loops over all the NAXISn keywords before it checks their number.
    """
    count = block[170:190].strip()
    if block[160:168] == b"NAXIS   " and count.isdigit() and int(count) > 999:
        raise InputError(f"NAXIS is {int(count)}. The header is damaged: fetch the file again.")
