"""Solar Orbiter PHI level 2: (6, 4, ny, nx), or (ny, nx, 4, 6) in the first release."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import InputError
from torchinv.data.lines import find_lines
from torchinv.io import fitsfile, world
from torchinv.io.draft import Draft
from torchinv.io.fitsfile import Header, number
from torchinv.io.options import LoadOptions
from torchinv.io.readers.cube import Cube, read_part
from torchinv.io.readers.placing import place_by_header
from torchinv.io.sniffing import unpacked
from torchinv.io.units import LIGHT_SPEED

_VOLTAGE = "PHI_FG_voltage"
_VOLTAGE_JITTER = 20  # Volts; tunings are about 200 apart.


def recognises(path: Path, header: Header) -> bool:
    """Whether the file is PHI's; `read` explains that only the stokes product will do."""
    return str(header.get("INSTRUME")).upper() == "PHI"


def read(files: list[Path], options: LoadOptions) -> list[Draft]:
    """The wavelengths come from WAVELNnn, or else from the etalon's voltages."""
    with unpacked(files[0]) as path, fitsfile.opened(path) as hdus:
        hdu = fitsfile.first_image(hdus)
        header = fitsfile.keywords(hdu)
        cube = Cube.of(hdu.shape, _axes(hdu.shape, header), partial(fitsfile.read, hdu))
        draft = read_part(cube, options, "phi", copy=False)
        if options.wavelength is None:
            draft.wavelength, draft.wavelength_unit = _wavelength(hdus, header, cube.shape[-1]), "A"
        # In both orders the keywords of the first two axes describe the image.
        place_by_header(draft, header | {"NAXIS1": cube.shape[2], "NAXIS2": cube.shape[1]})
        if (date := world.header_date(header)) is not None:
            draft.set_times(np.zeros(1), date)
        if (velocity := world.observer_velocity(header)) is not None:
            draft.observer_velocity = np.array([velocity])
    if draft.wavelength is not None:
        _centre_on_line(draft, options)
    is_full_disc = "FDT" in f"{header.get('DETECTOR')} {header.get('TELESCOP')}".upper()
    draft.defaults = {"instrument": "phi_fdt" if is_full_disc else "phi_hrt"}
    if str(header.get("CAL_PSF", "")).lower() not in ("", "false", "none"):
        draft.defaults["psf"] = "none"
        draft.note("deconvolved", True, "CAL_PSF says that the images are deconvolved already")
    return [draft]


def _axes(shape: tuple[int, ...], header: Header) -> str:
    count = header.get("WAVENUM", 6)
    if len(shape) == 4 and shape[:2] == (count, 4):
        return "wsyx"
    if len(shape) == 4 and shape[2:] == (4, count):
        return "yxsw"
    raise InputError(f"has shape {shape}, not ({count}, 4, ny, nx). Fetch the L2 stokes product.")


def _wavelength(hdus: Any, header: Header, count: int) -> np.ndarray:
    if "WAVELN01" in header:
        return np.array([number(header, f"WAVELN{n:02d}") for n in range(1, count + 1)])
    for hdu in hdus:
        if not hdu.is_image and _VOLTAGE.lower() in map(str.lower, hdu.columns.names):
            fitsfile.check_complete(hdu)
            voltages = np.array(hdu.data[_VOLTAGE], np.float64)
            tunings = np.split(
                voltages, 1 + np.flatnonzero(abs(np.diff(voltages)) > _VOLTAGE_JITTER)
            )
            levels = np.array([np.median(tuning) for tuning in tunings])
            # The scan may be repeated to add up light.
            if np.allclose(levels, np.resize(levels[:count], levels.size), 0, _VOLTAGE_JITTER):
                constant, reference = float(hdu.data[0][4]) / 1e9, float(hdu.data[0][5]) / 1e3
                return reference + constant * levels[:count]
    raise InputError(f"has neither WAVELN01 nor {count} etalon voltages. Give data.wavelength.")


def _centre_on_line(draft: Draft, options: LoadOptions) -> None:
    """Move a scale that misses the line, as the voltages' does by the etalon's temperature.

    The scan is commanded about the line, with one continuum point far to either side.
    """
    assert draft.wavelength is not None
    ordered = np.sort(draft.wavelength)
    is_blue = ordered[1] - ordered[0] > ordered[-1] - ordered[-2]
    middle = np.median(ordered[1:] if is_blue else ordered[:-1])
    away = 0.0 if draft.observer_velocity is None else draft.observer_velocity[0, 0]
    rest = find_lines("fe6173", options.catalogue)[0].wavelength
    error = float(middle - rest * (1 + away / LIGHT_SPEED))
    draft.metadata["continuum_point"] = "blue" if is_blue else "red"
    if abs(error) > 0.1:
        draft.wavelength = draft.wavelength - error
        draft.note("scan_offset", -error, f"moved the scan by {-error:+.3f} Å, onto the line")
