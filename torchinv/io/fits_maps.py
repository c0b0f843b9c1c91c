"""A result as FITS: one image extension for each map, each with its unit and coordinates."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from torchinv.data import UNITS, Atmosphere, Grid, Result
from torchinv.data.version import VERSION
from torchinv.io import fitsfile, hdf5, world

log = logging.getLogger(__name__)

_FITS_UNITS = {"degree": "deg", "data": ""}
_REMARKS = {
    "azimuth": "Counter-clockwise from solar west (+x), with the 180 degree ambiguity.",
    "inclination": "0 points at the observer.",
    "velocity": "Positive is a redshift.",
    "pixel_status": "0 converged, 1 at a bound, 2 no data, 3 failed, 4 step limit.",
}


def map_hdus(result: Result, maps: dict[str, tuple[np.ndarray, str]]) -> fits.HDUList:
    """The frames of a time series share a name, and count up in EXTVER."""
    observers, time = world.frame_observers(result), result.model.time
    if observers[0] is None:
        log.warning("the result has no pointing: its coordinates are relative, and have no date")
    hdus = fits.HDUList([fits.PrimaryHDU(header=_summary(result))])
    for frame, observer in enumerate(observers):
        shared = _coordinates(result.model.grid) | _observer(observer)
        if time is not None:
            shared["ELAPSED"] = float(time[frame]), "[s] on the clock of the observation"
        for name, (values, unit) in maps.items():
            image = values if time is None else values[frame]
            image = image.astype(np.float32 if image.dtype.kind == "f" else np.int16)
            hdu = fits.ImageHDU(image, name=_ascii(name), ver=frame + 1)
            hdu.header.update(BTYPE=_ascii(name), BUNIT=_FITS_UNITS.get(unit, unit), **shared)
            if name in _REMARKS:
                hdu.header.add_comment(_REMARKS[name])
            hdus.append(hdu)
    return hdus


def read_maps(path: Path) -> Atmosphere:
    """The model in a file that `map_hdus` made."""
    with fitsfile.opened(path) as hdus:
        frames = {name: [hdu for hdu in hdus if hdu.name == name.upper()] for name in UNITS}
        maps = {
            n: np.array([fitsfile.read(hdu) for hdu in own]) for n, own in frames.items() if own
        }
        headers = [fitsfile.keywords(hdu) for hdu in frames["s0"]]
        dy, dx, y, x, cos, sin = (
            fitsfile.number(headers[0], key)
            for key in ("CDELT2", "CDELT1", "CRVAL2", "CRVAL1", "PC1_1", "PC2_1")
        )
        rotation = math.degrees(math.atan2(sin * dy / dx, cos))
        grid = Grid(frames["s0"][0].shape, (dy, dx), (y, x), rotation)
        if "ELAPSED" in headers[0]:
            return Atmosphere(maps, grid, np.array([header["ELAPSED"] for header in headers]))
        return Atmosphere({name: values[0] for name, values in maps.items()}, grid)


def _summary(result: Result) -> fits.Header:
    header = fits.Header()
    header["CREATOR"] = f"torchinv {VERSION}"
    header["FORMATV"] = hdf5.VERSION, "version of torchinv's export"
    header["METHOD"] = _ascii(result.config.get("method", ""))
    header["STATUS"] = _ascii(result.status)
    header["MU"] = result.mu, "cosine of the heliocentric angle"
    if math.isfinite(result.chi2):
        header["CHI2"] = result.chi2, "mean squared weighted residual"
    for key, value in (("lines", result.metadata.get("lines")), ("config", result.config)):
        header.add_history(f"{key}: {hdf5.to_json(value)}")
    return header


def _coordinates(grid: Grid) -> dict[str, Any]:
    (ny, nx), (dy, dx), (y, x) = grid.shape, grid.pixel_scale, grid.offset
    cos, sin = math.cos(math.radians(grid.rotation)), math.sin(math.radians(grid.rotation))
    cards: dict[str, Any] = {"WCSNAME": "Helioprojective-cartesian"}
    for n, kind, length, size, centre in ((1, "HPLN", nx, dx, x), (2, "HPLT", ny, dy, y)):
        cards |= {f"CTYPE{n}": f"{kind}-TAN", f"CUNIT{n}": "arcsec", f"CDELT{n}": size}
        cards |= {f"CRPIX{n}": (length + 1) / 2, f"CRVAL{n}": centre}
    # FITS applies CDELT after PC, so oblong pixels put their ratio in it.
    return cards | {"PC1_1": cos, "PC1_2": -sin * dy / dx, "PC2_1": sin * dx / dy, "PC2_2": cos}


def _observer(observer: dict[str, Any] | None) -> dict[str, Any]:
    if observer is None:
        return {}
    cards = {
        "DATE-OBS": world.later(observer, 0)["date"],  # In the one spelling that FITS allows.
        "HGLN_OBS": observer["longitude"],
        "HGLT_OBS": observer["latitude"],
        "DSUN_OBS": observer["distance"],
        "RSUN_REF": world.SOLAR_RADIUS,
    }
    # Under INSTRUME and TELESCOP, sunpy would treat the maps as that instrument's own products.
    names = (observer[key] for key in ("telescop", "instrume") if key in observer)
    return cards | {"OBSERVED": _ascii(" ".join(names))}


def _ascii(value: object) -> str:
    return str(value).encode("unicode_escape").decode("ascii")
