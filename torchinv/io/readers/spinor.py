"""Reads the cubes of spectra (ny, nx, 4, nw) that the inversion code SPINOR takes and writes.

- Its input has the order I, Q, U, V, an extension WAVELENGTH, and in a further extension the
  keyword IC_HSRA, which is the continuum of the HSRA in the data's unit.
- inverted_profs.N.fits, the fitted spectra, has a linear scale from WLREF + WLMIN to WLREF + WLMAX
  in Å, and the order of the Stokes parameters in STOKES.
- inverted_obs.N.fits, its copy of the observed spectra, has no keywords. The order is I, V, Q, U,
  and inverted_lam.N.fits holds each pixel's wavelengths as offsets from WLREF.

The layouts are those of a SPINOR run in the tests of globin (github.com/dvukadinovic/globin).
"""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchinv.data import InputError
from torchinv.io.draft import WindowDraft
from torchinv.io.files import fitsfile
from torchinv.io.files.arrays import StoredArray, open_arrays
from torchinv.io.files.fitsfile import Header, number
from torchinv.io.options import LoadOptions
from torchinv.io.readers import plain
from torchinv.io.readers.common.wavelength_option import Wavelengths
from torchinv.io.readers.common.wavelength_row import shared_wavelengths

#: The names of SPINOR's files of observed and of fitted spectra.
_OUTPUT_NAME = re.compile(r"inverted_(obs|profs)\.\d+\.fits")
#: The range of the data's continuum over the stated level, from a dark umbra to a bright point.
_PLAUSIBLE_CONTINUUM = (0.03, 3.0)


def recognises(path: Path, header: Header) -> bool:
    """Tell whether a FITS file is a cube of SPINOR, by its name or by WLREF or IC_HSRA."""
    if header.get("NAXIS") != 4:
        return False
    if "WLREF" in header or _OUTPUT_NAME.search(path.name):
        return True
    with fitsfile.open_fits(path) as hdus:
        return any("IC_HSRA" in hdu.header for hdu in hdus)


def read(files: list[Path], options: LoadOptions) -> list[WindowDraft]:
    """Read a cube as one draft, which is normalised as it was for SPINOR."""
    path = files[0]
    is_output = bool(_OUTPUT_NAME.search(path.name))
    with open_arrays(path) as arrays:
        cube = plain.choose_cube(arrays, options)
        if is_output:
            cube = replace(cube, header={"STOKES": "IVQU"} | cube.header)
        stored = _wavelengths(path, arrays, cube) if options.wavelength is None else None
        if cube.shape[2:3] == (4,) and (stored is None or cube.shape[3:] == stored.values.shape):
            options = options.completed({"axes": "yxsw"})
        draft = plain.read_array(cube, options, plain.window_name(path), stored)
        levels = [number(a.header, "IC_HSRA") for a in arrays.values() if "IC_HSRA" in a.header]
    draft.components = (options.stokes or draft.components or "").upper() or None
    if options.normalize is None and (levels or is_output):
        _set_continuum(draft, levels[0] if levels else None)
    return [draft]


def _wavelengths(
    path: Path, arrays: dict[str, StoredArray], cube: StoredArray
) -> Wavelengths | None:
    """Return the cube's wavelengths, from an extension, the header or the file beside it."""
    header = cube.header
    if (stored := plain.stored_wavelength(arrays, cube)) is not None:
        return stored
    if "WLREF" in header:
        offsets = np.linspace(number(header, "WLMIN"), number(header, "WLMAX"), cube.shape[-1])
        return Wavelengths(number(header, "WLREF") + offsets, "A")
    if "inverted_obs" not in path.name:
        return None
    beside = path.with_name(path.name.replace("inverted_obs", "inverted_lam"))
    if not beside.is_file():
        raise InputError(
            f"its wavelengths are in {beside.name}. Put that beside it, or give data.wavelength."
        )
    with open_arrays(beside) as found:
        if not found:
            raise InputError("holds no wavelengths. Fetch it again, or give data.wavelength.")
        offsets_array = next(iter(found.values()))
        sample = tuple(slice(None, None, 1 + n // 64) for n in offsets_array.shape[:-1])
        offsets = shared_wavelengths(offsets_array.read(sample))
        return Wavelengths(number(offsets_array.header, "WLREF") + offsets, "A")


def _set_continuum(draft: WindowDraft, stated: float | None) -> None:
    """Make the HSRA's continuum the draft's unit of intensity, if the spectra bear that level out.

    Args:
        stated: the value of IC_HSRA, or None for SPINOR's outputs, in which the level is usually 1.
    """
    level = 1.0 if stated is None else stated
    peaks = np.fmax.reduce(draft.sample[:, draft.intensity_index or 0], 1)
    peaks = peaks[peaks > 0]
    if not peaks.size:
        return
    low, high = _PLAUSIBLE_CONTINUUM
    if low * level < (continuum := float(np.median(peaks))) < high * level:
        draft.defaults["normalize"] = level
        source = "SPINOR's output is taken to be normalised" if stated is None else "IC_HSRA"
        draft.note("hsra_continuum", level, f"the quiet continuum is {level:g} ({source})")
    elif stated is not None:
        message = (
            f"IC_HSRA is {stated:g}, far from the spectra's continuum of {continuum:.3g}, and is "
            "not used. data.normalize=LEVEL gives the quiet continuum"
        )
        draft.note("hsra_continuum", None, message, logging.WARNING)
