"""Finds the wavelengths in an array that holds them as one more entry of its Stokes axis.

Such an array has the five entries (wavelength, I, Q, U, V) along one axis, as in the shapes
(5, nw), (nw, 5) and globin's (ny, nx, nw, 5). The wavelengths may also come last, and there may be
fewer Stokes parameters. The tests for that are the project's own heuristic.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchinv.data import STOKES, InputError
from torchinv.io.files.arrays import StoredArray
from torchinv.io.options import LoadOptions
from torchinv.utils.robust_statistics import mean_of_finite

#: The most entries along each axis that are read to recognise the layout.
_SAMPLE_LENGTH = 16
#: The fraction of the smallest step by which the wavelengths of two pixels may differ.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class WavelengthRow:
    """The place of the wavelengths in an array of spectra.

    Attributes:
        stokes_axis: the axis whose entries are the wavelength and the Stokes parameters.
        index: the wavelength's entry along that axis, which is the first or the last.
        spectral_axis: the axis along which the wavelengths run.
    """

    stokes_axis: int
    index: int
    spectral_axis: int

    def axes(self, ndim: int) -> str:
        """Return the order of the array's axes, with the others as time, rows and columns."""
        letters = {self.stokes_axis: "s", self.spectral_axis: "w"}
        others = iter(("", "y", "yx", "tyx")[ndim - 2])
        return "".join(letters.get(k) or next(others) for k in range(ndim))

    def wavelengths(self, array: StoredArray) -> np.ndarray:
        """Read the wavelengths (nw,), which a sample of the pixels must share."""
        sample = _read_sample(array, self.stokes_axis, self.spectral_axis)
        rows = np.moveaxis(sample, (self.stokes_axis, self.spectral_axis), (0, -1))[self.index]
        values = shared_wavelengths(rows)
        if values[0] in (0, 1) and (np.diff(values) == 1).all():
            raise InputError(
                "its wavelengths are the indices of the samples. Give data.wavelength."
            )
        return values

    def spectra(self, array: StoredArray) -> StoredArray:
        """Return the array without its wavelengths. Its `read` takes one slice for each axis."""
        axis = self.stokes_axis
        kept = slice(1, None) if self.index == 0 else slice(None, -1)

        def read(index: Any) -> np.ndarray:
            values = array.read((*index[:axis], kept, *index[axis + 1 :]))
            return values[(slice(None),) * axis + (index[axis],)]

        shape = tuple(n - (k == axis) for k, n in enumerate(array.shape))
        return replace(array, shape=shape, read=read)


def shared_wavelengths(rows: np.ndarray) -> np.ndarray:
    """Return the wavelengths (nw,) that all pixels share, from those of each pixel (..., nw).

    Blank pixels are ignored. If the others differ, raise `InputError`.

    >>> shared_wavelengths(np.array([[0.0, 0.0], [6302.0, 6302.5]])).tolist()
    [6302.0, 6302.5]
    """
    rows = _filled_rows(rows)
    if not len(rows):
        raise InputError("its wavelengths are NaN or constant. Give data.wavelength.")
    if not _are_alike(rows):
        raise InputError(
            f"its wavelengths differ between pixels, by up to {np.ptp(rows, axis=0).max():.3g}. "
            "Give those of one pixel with data.wavelength, and the differences with "
            "data.wavelength_shift."
        )
    return rows[0]


def find_wavelength_row(
    array: StoredArray, options: LoadOptions, axes: str | None, has_wavelengths: bool
) -> WavelengthRow | None:
    """Return where `array` holds its own wavelengths, or None if it holds only spectra.

    The wavelengths must rise or fall along one axis, and the entries beside them must look like
    Stokes parameters. If only a part of that holds, or it holds in two ways, raise `InputError`.

    Args:
        axes: the order of the axes, if the user or the header states it.
        has_wavelengths: whether the options or the rest of the file give wavelengths too.

    >>> table = np.array([[6302.4, 0.9], [6302.5, 0.3], [6302.6, 0.8]])
    >>> find_wavelength_row(StoredArray.of(table), LoadOptions(), None, False)
    WavelengthRow(stokes_axis=1, index=0, spectral_axis=0)
    """
    shape = array.shape
    if not 2 <= len(shape) <= 5 or 0 in shape or (axes is not None and {"s", "w"} - set(axes)):
        return None
    found, is_doubtful = [], False
    for axis in range(len(shape)) if axes is None else [axes.index("s")]:
        letters = (options.stokes or {5: STOKES, 2: "I"}.get(shape[axis], "")).upper()
        if not letters or shape[axis] != len(letters) + 1:
            continue
        sample = np.moveaxis(_read_sample(array, axis), axis, 0)
        others = [k for k in range(len(shape)) if k != axis]
        # A few pixels of an image can look like a row of wavelengths and one Stokes parameter.
        is_distinctive = len(letters) > 1 and "I" in letters
        for index, stokes in ((0, sample[1:]), (len(letters), sample[:-1])):
            if is_distinctive and not _intensity_dominates(stokes, letters.index("I")):
                continue
            rows = [
                WavelengthRow(axis, index, spectral)
                for k, spectral in enumerate(others)
                if (axes is None or axes[spectral] == "w")
                and _runs_along(sample[index], k, must_be_alike=not is_distinctive)
                and (is_distinctive or not _runs_along(stokes[0], k, must_be_alike=False))
            ]
            if is_distinctive and not rows and axes is not None and options.wavelength is not None:
                rows = [WavelengthRow(axis, index, axes.index("w"))]
            if rows:
                # Shifts from pixel to pixel may rise too, but by less than the spectral range.
                spans = [_span(sample[index], others.index(row.spectral_axis)) for row in rows]
                found.append(rows[int(np.argmax(spans))])
                is_doubtful |= not is_distinctive and has_wavelengths and axes is None
                break
            # Blank rows beside a bright one look like Q, U and V, but then another axis has those.
            is_doubtful |= is_distinctive and not any(
                _intensity_dominates(np.moveaxis(sample, k + 1, 0), letters.index("I"))
                for k, other in enumerate(others)
                if shape[other] == len(letters) and axes is None
            )
    if len(found) > 1 or (found and is_doubtful and has_wavelengths and axes is None):
        raise InputError(
            f"its array of shape {shape} may hold wavelengths beside the Stokes parameters, but "
            f"can be read in several ways. If it does, give data.axes={found[0].axes(len(shape))} "
            "or the like, where s is the axis with both. If not, give data.axes for the spectra."
        )
    if is_doubtful and not found:
        raise InputError(
            f"its array of shape {shape} seems to hold a row beside the Stokes parameters that "
            "does not rise or fall as wavelengths do. Give data.wavelength and data.axes: with s "
            "for that axis to leave the row out, or with y or x if its entries are pixels."
        )
    return found[0] if found else None


def _read_sample(array: StoredArray, *whole_axes: int) -> np.ndarray:
    """Read evenly spaced entries of `array` as float64, and all of them along `whole_axes`."""
    steps = [
        1 if k in whole_axes else math.ceil(n / _SAMPLE_LENGTH) for k, n in enumerate(array.shape)
    ]
    return np.array(array.read(tuple(slice(None, None, step) for step in steps)), np.float64)


def _intensity_dominates(stokes: np.ndarray, index: int) -> bool:
    """Tell whether the entry `index` of `stokes` (ns, ...) has over 4 times any other's |mean|."""
    means = mean_of_finite(stokes.reshape(len(stokes), -1), 1)
    return bool(means[index] > 4 * np.abs(np.delete(means, index)).max())


def _runs_along(values: np.ndarray, axis: int, must_be_alike: bool) -> bool:
    """Tell whether `values` rise or fall strictly along `axis`, in every pixel that is not blank.

    Args:
        must_be_alike: whether all those pixels must also have the same values.
    """
    rows = _filled_rows(np.moveaxis(values, axis, -1))
    steps = np.diff(rows)
    is_monotonic = len(rows) and rows.shape[1] > 2 and ((steps > 0).all() or (steps < 0).all())
    return bool(is_monotonic and (not must_be_alike or _are_alike(rows)))


def _span(values: np.ndarray, axis: int) -> float:
    """Return the largest range that `values` cover along `axis`, in a pixel that is not blank."""
    return float(np.ptp(_filled_rows(np.moveaxis(values, axis, -1)), axis=1).max(initial=0))


def _filled_rows(rows: np.ndarray) -> np.ndarray:
    """Return as an array (n, nw) those of `rows` (..., nw) that are finite and not constant."""
    rows = np.asarray(rows, np.float64).reshape(-1, rows.shape[-1])
    rows = rows[np.isfinite(rows).all(1)]
    return rows[np.ptp(rows, axis=1) > 0]


def _are_alike(rows: np.ndarray) -> bool:
    """Tell whether the wavelengths (n, nw) of all pixels agree to a small fraction of a step."""
    return bool(np.ptp(rows, axis=0).max() <= _TOLERANCE * np.abs(np.diff(rows[0])).min())
