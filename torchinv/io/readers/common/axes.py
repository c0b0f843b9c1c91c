"""Finds the order of a plain cube's axes, from the user's option, the header or the data.

An order is a string with one letter for each axis, slowest first: t (time), y (rows), x (columns),
s (Stokes) and w (wavelength).
"""

import math

import numpy as np

from torchinv.data import InputError
from torchinv.io.files.arrays import StoredArray

#: For each axis letter, the prefixes of the FITS keyword CTYPEn that denote that axis.
CTYPES = {
    "w": ("WAVE", "AWAV", "LAMB", "FREQ", "ENER", "WAVN", "VRAD", "VOPT", "VELO", "ZOPT", "BETA"),
    "s": ("STOK",),
    "x": ("HPLN", "SOLAR-X", "SOLAR_X", "SOLARX", "X"),
    "y": ("HPLT", "SOLAR-Y", "SOLAR_Y", "SOLARY", "Y"),
    "t": ("TIME", "UTC"),
}


def stated_axes(text: str, shape: tuple[int, ...]) -> str:
    """Return the option `data.axes` as lower-case letters, after checking it against `shape`.

    >>> stated_axes("S, W, Y, X", (4, 6, 100, 100))
    'swyx'
    """
    axes = "".join(letter for letter in text.lower() if letter.isalpha())
    if set(axes) - set("tyxsw") or len(set(axes)) < len(axes) or len(axes) != len(shape):
        raise InputError(
            f"data.axes is {text!r}, and the array has shape {shape}. Give one letter for each "
            "axis, slowest first: t (time), y, x, s (Stokes), w (wavelength)."
        )
    return axes


def check_not_reversed(axes: str, shape: tuple[int, ...], nw: int | None) -> None:
    """Raise `InputError` if the user's `axes` fit `shape` and `nw` wavelengths only in reverse."""

    def fits(order: str) -> bool:
        lengths = dict(zip(order, shape, strict=True))
        return lengths.get("s", 1) <= 4 and nw in (None, lengths.get("w", 1))

    if not fits(axes) and fits(axes[::-1]):
        raise InputError(
            f"data.axes={axes} does not fit the shape {shape}, but {axes[::-1]} does. Give the "
            "slowest axis first, which is the reverse of the order in IDL and in a FITS header."
        )


def header_axes(array: StoredArray) -> str | None:
    """Return the order of the axes from the keywords CTYPEn; None if any is unknown or repeated."""
    axes = ""
    for n in range(len(array.shape), 0, -1):
        kind = str(array.header.get(f"CTYPE{n}", "")).upper()
        axes += next((axis for axis, starts in CTYPES.items() if kind.startswith(starts)), "?")
    return axes if "?" not in axes and len(set(axes)) == len(axes) else None


def inferred_axes(
    array: StoredArray, nw: int | None, ns: int | None, stokes_axis: int | None = None
) -> str:
    """Infer the order of an array's axes from its shape and its values, or raise `InputError`.

    The wavelength axis is the one of length `nw`. The Stokes axis has the length `ns` (4 if None),
    and one entry, I, with a far larger mean than the rest. The other axes are taken as time, rows
    and columns, in that order. This is the project's own heuristic.

    Args:
        stokes_axis: the Stokes axis, if it is known already.
    """
    shape = array.shape
    remedy = "Give data.axes, slowest axis first, such as yxsw (rows, columns, Stokes, wavelength)."
    if len(shape) > 5 or nw is None:
        raise InputError(f"cannot tell the axes of an array of shape {shape}. {remedy}")
    if stokes_axis is None:
        stokes = [k for k, n in enumerate(shape) if n == (ns or 4) > 1 and _is_stokes(array, k)]
    else:
        stokes = [stokes_axis]
    spectral = [k for k, n in enumerate(shape) if n == nw and k not in stokes]
    if not spectral:
        raise InputError(
            f"no axis of the shape {shape} has the {nw} wavelengths given. Check data.wavelength."
        )
    if len(spectral) > 1 or len(stokes) > 1:
        raise InputError(f"the shape {shape} fits {nw} wavelengths in several ways. {remedy}")
    others = [k for k in range(len(shape)) if k not in stokes + spectral]
    if not stokes and len(others) > 2:  # Of these, only an axis of length 1 can be Stokes.
        stokes = [k for k in others if shape[k] == 1][-1:]
        others = [k for k in others if k not in stokes]
    if not stokes and (len(others) > 2 or (ns or 1) > 1):
        raise InputError(
            f"no axis of the shape {shape} looks like {ns or 4} Stokes parameters. {remedy} "
            "Name other parameters than IQUV with data.stokes."
        )
    letters = dict(zip(others, ("", "y", "yx", "tyx")[len(others)], strict=True))
    letters |= dict.fromkeys(stokes, "s") | dict.fromkeys(spectral, "w")
    return "".join(letters[k] for k in range(len(shape)))


def _is_stokes(array: StoredArray, axis: int) -> bool:
    """Tell whether `axis` looks like a Stokes axis: one entry's |mean| is over 4 times any other.

    The intensity is positive, while Q, U and V average to far less.
    """
    steps = [1 if k == axis else math.ceil(n / 12) for k, n in enumerate(array.shape)]
    sample = np.nan_to_num(array.read(tuple(slice(None, None, step) for step in steps)), posinf=0)
    slabs = np.moveaxis(sample, axis, 0).reshape(array.shape[axis], -1).astype(np.float64)
    slabs = slabs[:, slabs.max(0) > slabs.min(0)]  # Padding is the same all along the axis.
    if not slabs.size:
        return False
    # Outliers are set to zero. A percentile of the distinct values is robust both against fill
    # values, which are many but equal, and against cosmic rays, which are few.
    slabs[np.abs(slabs) > 3 * np.percentile(np.abs(np.unique(slabs)), 98, method="lower")] = 0
    means = np.sort(np.abs(slabs.mean(1)))
    # Along any other axis, each slab would mix I with Q, U and V, and the means would be similar.
    return bool(means[-2] < 0.25 * means[-1])
