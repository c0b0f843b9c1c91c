"""The writing and reading of FITS exports: one image extension for each map and frame."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from astropy import units
from astropy.io import fits

from torchinv.data import UNITS, Atmosphere, Grid, InputError, Result
from torchinv.data.pointing import SOLAR_RADIUS, Pointing, stored_pointing
from torchinv.io import observer
from torchinv.io.exports.map_list import (
    check_export_version,
    export_version,
    labelled_maps,
    unique_name,
)
from torchinv.io.files import fitsfile, hdf5
from torchinv.utils.concurrency import ignoring_warnings
from torchinv.utils.version import VERSION

log = logging.getLogger(__name__)

#: The name of the table extension, and of its column, that lists a stratified model's depths.
_DEPTH_TABLE = "LOG_TAU"
#: The header comments of those maps whose conventions need explaining.
_REMARKS = {
    "azimuth": "Counter-clockwise from solar west (+x), with the 180 degree ambiguity.",
    "azimuth_resolved": "Counter-clockwise from solar west (+x), 0 to 360 degrees.",
    "b_theta": "Positive is southward.",
    "b_phi": "Positive is westward.",
    "height": "Above each pixel's own tau = 1, so it shows no Wilson depression.",
    "inclination": "0 points at the observer.",
    "share_2": "The fraction of the pixel that has the maps NAME_2.",
    "velocity": "Positive is a redshift.",
    "effective_parameters": "The number of unknowns that the data determine.",
    "bic": "The pixel's share of the Bayesian information criterion.",
    "pixel_status": "0 converged, 1 at a bound, 2 no data, 3 failed, 4 step limit, 5 off limb.",
}


def map_hdus(result: Result) -> fits.HDUList:
    """Return all maps of `result` as FITS extensions, one for each map and frame.

    The frames of a time series share a name, and count up in EXTVER. A stratified map is a cube
    (nz, ny, nx), whose depths are in the table LOG_TAU.
    """
    model = result.model
    pointings = observer.frame_pointings(result)
    maps = labelled_maps(result)
    if pointings[0] is None:
        log.warning(
            "the result has no pointing: its coordinates are relative, and have no date. "
            "`torchinv disambiguate` can set them, with position and date"
        )
    extensions: list[str] = []
    for name in maps:  # FITS ignores the case of an extension's name.
        wanted = _ascii(name)[:48].strip().upper() or "MAP"
        extensions.append(unique_name(wanted, ["PRIMARY", _DEPTH_TABLE, *extensions]))
    hdus = fits.HDUList([fits.PrimaryHDU(header=_primary_header(result))])
    for frame, pointing in enumerate(pointings):
        for extension, (name, entry) in zip(extensions, maps.items(), strict=True):
            values = entry.values if model.time is None else entry.values[frame]
            hdu = map_hdu(name, values, entry.unit, model.grid, pointing)
            hdu.name, hdu.ver = extension, frame + 1
            if values.ndim == 3:
                hdu.header.update(_depth_cards(model))
            if model.time is not None:
                hdu.header["ELAPSED"] = model.time[frame], "[s] on the clock of the observation"
            if entry.is_parameter:  # Percent-encoded, so that any text comes back as it was.
                hdu.header.update(PARAM=quote(name), PARAMUNI=quote(entry.unit))
            hdus.append(hdu)
    if model.log_tau is not None:
        column = fits.Column(_DEPTH_TABLE, "D", array=model.log_tau)
        hdus.append(fits.BinTableHDU.from_columns([column], name=_DEPTH_TABLE))
    return hdus


def map_hdu(
    name: str, values: np.ndarray, unit: str, grid: Grid, pointing: Pointing | None
) -> fits.ImageHDU:
    """Return one frame of a map, (ny, nx) or (ny, nx, nz), as a FITS image with unit and WCS."""
    image = values if values.ndim == 2 else np.moveaxis(values, -1, 0)
    hdu = fits.ImageHDU(image.astype(np.int16 if image.dtype.itemsize == 1 else np.float32, "C"))
    sky_grid = grid if pointing is None else pointing.on_sun(grid)
    cards = _wcs_cards(sky_grid) | observer_cards(pointing)
    hdu.header.update(BTYPE=_ascii(name), BUNIT=_fits_unit(unit), **cards)
    if remark := _REMARKS.get(name) or _REMARKS.get(name.removesuffix("_2")):
        hdu.header.add_comment(remark)
    return hdu


def read_maps(path: Path) -> Atmosphere:
    """Read the model from a FITS file that `map_hdus` made."""
    with fitsfile.open_fits(path) as hdus:
        primary = fitsfile.keywords(hdus[0])
        check_export_version(fitsfile.number(primary, "FORMATV", 1))
        frames = _parameter_extensions(hdus)
        first = next(iter(frames.values()))
        headers = [fitsfile.keywords(hdu) for hdu in first]
        dy, dx, y, x, cos, sin = (
            fitsfile.number(headers[0], key)
            for key in ("CDELT2", "CDELT1", "CRVAL2", "CRVAL1", "PC1_1", "PC2_1")
        )
        rotation = math.degrees(math.atan2(sin * dy / dx, cos))
        grid = Grid(first[0].shape[-2:], (dy, dx), (y, x), rotation)
        time = np.array([h["ELAPSED"] for h in headers]) if "ELAPSED" in headers[0] else None
        maps, map_units = {}, {}
        for name, images in frames.items():
            values = _read_frames(images)
            maps[name] = values[0] if time is None else values
            if "PARAMUNI" in images[0].header:
                map_units[name] = unquote(images[0].header["PARAMUNI"])
        log_tau = (
            np.array(hdus[_DEPTH_TABLE].data[_DEPTH_TABLE], float) if _DEPTH_TABLE in hdus else None
        )
        mu = fitsfile.number(primary, "MU", 1.0)
        mu_frames = _read_map(hdus, "mu_map")
        mu_map = None if mu_frames is None else mu_frames[0]
        if (pointing := _read_pointing(headers[0], primary)) is None:
            return Atmosphere(maps, grid, time, log_tau, map_units, mu, mu_map)
        grid = pointing.in_common_frame(grid)
        return Atmosphere(maps, grid, time, log_tau, map_units, mu, mu_map, pointing.as_world())


def _read_pointing(header: fitsfile.Header, primary: fitsfile.Header) -> Pointing | None:
    """Rebuild the pointing from a map's header, and any correction from the primary header."""
    pointing = stored_pointing(observer.world_from_header(header, observer.header_date(header)))
    if "CORR_Y" not in primary:
        return pointing
    correction = fitsfile.number(primary, "CORR_Y"), fitsfile.number(primary, "CORR_X")
    return replace(pointing or Pointing(), correction=correction, is_assumed=primary["ASSUMED"])


def read_named_maps(path: Path, names: Iterable[str], is_series: bool) -> dict[str, np.ndarray]:
    """Read those of the maps `names` that a FITS file from `map_hdus` holds.

    They keep their time axis if `is_series`.
    """
    with fitsfile.open_fits(path) as hdus:
        maps = {name: _read_map(hdus, name) for name in names}
    return {name: v if is_series else v[0] for name, v in maps.items() if v is not None}


def _read_map(hdus: fits.HDUList, name: str) -> np.ndarray | None:
    """Read all frames (nt, ny, nx[, nz]) of the map `name`, or return None if it is absent."""
    images = [hdu for hdu in fitsfile.images(hdus) if hdu.header.get("BTYPE") == _ascii(name)]
    return _read_frames(images) if images else None


def _read_frames(hdus: list[Any]) -> np.ndarray:
    """Read and stack the images of one map's frames as (nt, ny, nx[, nz])."""
    values = np.array([fitsfile.read(hdu) for hdu in hdus])
    return np.moveaxis(values, 1, -1) if values.ndim == 4 else values


def _parameter_extensions(hdus: fits.HDUList) -> dict[str, list[Any]]:
    """Return for each of the model's parameters the extensions that hold its frames."""
    images = list(fitsfile.images(hdus))
    named = [(unquote(hdu.header["PARAM"]), hdu) for hdu in images if "PARAM" in hdu.header]
    if not named:  # Release 0.1 did not mark them.
        known = {name.upper(): name for name in UNITS if name != "continuum"}
        named = [(known[hdu.name], hdu) for hdu in images if hdu.name in known]
    if not named:
        raise InputError("holds no parameter of a model. Give a result, or its export.")
    return {name: [hdu for other, hdu in named if other == name] for name in dict(named)}


def _depth_cards(model: Atmosphere) -> dict[str, Any]:
    """Return the header cards of a cube's third axis.

    It is log tau if the depths are evenly spaced, and otherwise the row in the table LOG_TAU.
    """
    assert model.log_tau is not None
    steps = np.diff(model.log_tau)
    if steps.size and steps[0] and np.allclose(steps, steps[0], rtol=1e-4, atol=0):
        kind, first, step = "LOGTAU", float(model.log_tau[0]), float(steps.mean())
    else:
        kind, first, step = "INDEX", 1.0, 1.0
    return {"CTYPE3": kind, "CRPIX3": 1.0, "CRVAL3": first, "CDELT3": step, "PC3_3": 1.0}


def _fits_unit(unit: str) -> str:
    """Return `unit` as the FITS standard spells it, or "" if it has no such spelling.

    Any other text in BUNIT would make readers fail.
    """
    if unit == "km/s":
        return unit
    try:
        with ignoring_warnings():
            return units.Unit(unit).to_string("fits")
    except (ValueError, TypeError, ArithmeticError):
        return ""


def _primary_header(result: Result) -> fits.Header:
    """Return the primary header: the versions, the fit's outcome, its lines and its settings."""
    header = fits.Header()
    header["CREATOR"] = f"torchinv {VERSION}"
    header["FORMATV"] = export_version(result), "version of torchinv's export"
    header["METHOD"] = _ascii(result.config.get("method", ""))
    header["STATUS"] = _ascii(result.status)
    header["MU"] = result.mu, "cosine of the heliocentric angle"
    if (pointing := result.pointing) and (pointing.is_assumed or any(pointing.correction)):
        for axis, shift in zip("YX", pointing.correction, strict=True):
            header[f"CORR_{axis}"] = shift, "[arcsec] added to the fitted data's pointing"
        header["ASSUMED"] = pointing.is_assumed, "whether those had no pointing"
    if math.isfinite(result.chi2):
        header["CHI2"] = result.chi2, "mean squared weighted residual"
    for key, value in (("lines", result.metadata.get("lines")), ("config", result.config)):
        header.add_history(f"{key}: {hdf5.to_json(value)}")
    return header


def _wcs_cards(grid: Grid) -> dict[str, Any]:
    """Return the header cards of the helioprojective world coordinates (WCS) of `grid`."""
    (ny, nx), (dy, dx), (y, x) = grid.shape, grid.pixel_scale, grid.offset
    cos, sin = math.cos(math.radians(grid.rotation)), math.sin(math.radians(grid.rotation))
    cards: dict[str, Any] = {"WCSNAME": "Helioprojective-cartesian"}
    for n, kind, length, size, centre in ((1, "HPLN", nx, dx, x), (2, "HPLT", ny, dy, y)):
        cards |= {f"CTYPE{n}": f"{kind}-TAN", f"CUNIT{n}": "arcsec", f"CDELT{n}": size}
        cards |= {f"CRPIX{n}": (length + 1) / 2, f"CRVAL{n}": centre}
    # FITS applies CDELT after PC, so PC must hold the aspect ratio of rectangular pixels.
    return cards | {"PC1_1": cos, "PC1_2": -sin * dy / dx, "PC2_1": sin * dx / dy, "PC2_2": cos}


def observer_cards(pointing: Pointing | None) -> dict[str, Any]:
    """Return the header cards of the date and the observer's position; none without a date."""
    if pointing is None or pointing.date is None:
        return {}
    cards = {
        "DATE-OBS": pointing.date.isoformat(timespec="milliseconds"),
        "HGLN_OBS": pointing.longitude,
        "HGLT_OBS": pointing.latitude,
        "DSUN_OBS": pointing.distance,
        "RSUN_REF": SOLAR_RADIUS,
        "RSUN_OBS": 3600 * math.degrees(math.asin(SOLAR_RADIUS / pointing.distance)),
    }
    # Under INSTRUME and TELESCOP, sunpy would treat the maps as that instrument's own products.
    names = (str(pointing.notes[key]) for key in ("telescop", "instrume") if key in pointing.notes)
    return cards | {"OBSERVED": _ascii(" ".join(names))}


def _ascii(value: object) -> str:
    """Return `value` as text, with backslash escapes for all that is not printable ASCII."""
    return str(value).encode("unicode_escape").decode("ascii")
