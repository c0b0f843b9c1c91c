"""World coordinates: where a field lies on the Sun, when, and seen from where.

With them the common frame is helioprojective: x to solar west and y to solar north, in arcsec
from the centre of the disc.
"""

import math
import re
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from torchinv.data import Grid, InputError
from torchinv.io.draft import Draft, log
from torchinv.io.fitsfile import Header, number

SOLAR_RADIUS = 6.957e8
ARCSEC = math.pi / 180 / 3600
_AU = 1.495978707e11
_SOLAR_POLE = np.radians([286.13, 63.87])  # Right ascension and declination (IAU).
_DATE_KEYS = ("DATE-AVG", "DATE-OBS", "DATE_OBS", "DATE-BEG", "T_OBS", "DATEREF")

#: From fractional pixel indices (i, j) to helioprojective (y, x) in arcsec.
Locator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def header_date(header: Header) -> datetime | None:
    """The time of the observation, in UTC."""
    dates = (parse_date(header[key]) for key in _DATE_KEYS if key in header)
    return next((date for date in dates if date is not None), None)


def parse_date(text: object) -> datetime | None:
    """An ISO or JSOC time. TAI is taken for UTC: the half minute moves nothing on the Sun."""
    iso = re.sub(r"^(\d{4})\.(\d\d)\.(\d\d)_", r"\1-\2-\3T", str(text)).removesuffix("_TAI")
    try:
        date = datetime.fromisoformat(iso)
    except ValueError:
        return None
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def observer(header: Header, date: datetime | None) -> dict[str, Any] | None:
    """The date, and the Stonyhurst place (degrees, m) of the observer: the Earth by default."""
    if date is None:
        return None
    latitude, distance = _earth(date)
    distance = number(header, "DSUN_OBS", distance)
    if distance <= SOLAR_RADIUS:
        raise InputError(f"DSUN_OBS is {distance:g}. Give the distance to the Sun in m.")
    return {
        "date": date.isoformat(timespec="milliseconds"),
        "longitude": number(header, "HGLN_OBS", 0.0),
        "latitude": number(header, "HGLT_OBS", number(header, "CRLT_OBS", latitude)),
        "distance": distance,
        **{k.lower(): str(header[k]) for k in ("TELESCOP", "INSTRUME") if k in header},
    }


def stored_world(metadata: dict[str, Any]) -> dict[str, Any] | None:
    """The entry "world" of a file's metadata, checked to be as `observer` makes it."""
    found = metadata.get("world")
    if found is None:
        return None
    keys = "longitude", "latitude", "distance"
    is_whole = isinstance(found, dict) and all(isinstance(found.get(k), int | float) for k in keys)
    if not is_whole or parse_date(found.get("date")) is None or found["distance"] <= SOLAR_RADIUS:
        raise InputError("`world` in the metadata needs a date, longitude, latitude and distance.")
    return found


def observer_velocity(header: Header) -> tuple[float, float, float] | None:
    """km/s away from the Sun, westward and northward."""
    if "OBS_VR" not in header:
        return None
    away, west, north = (number(header, f"OBS_V{axis}", 0.0) / 1000 for axis in "RWN")
    return away, west, north


def disc_distance(world: dict[str, Any], y: Any, x: Any) -> np.ndarray:
    """The sine of the heliocentric angle at (y, x): 1 at the limb."""
    return np.sin(np.hypot(y, x) * ARCSEC) * world["distance"] / SOLAR_RADIUS


def place(draft: Draft, locate: Locator) -> None:
    """Set the draft's grid to the one that matches `locate` at the centre of its field."""
    ny, nx = draft.field_shape
    i = (ny - 1) / 2 + np.array([0, 0.5, -0.5, 0, 0])
    j = (nx - 1) / 2 + np.array([0, 0, 0, 0.5, -0.5])
    y, x = locate(i, j)
    x = (x + 648000) % 1296000 - 648000
    up, right = (complex(x[k] - x[k + 1], y[k] - y[k + 1]) for k in (1, 3))
    if not (np.isfinite([up, right]).all() and (right.conjugate() * up).imag):
        log.warning("%s: the world coordinates give no pixel size, and are ignored", draft.name)
        draft.world = None
        return
    draft.mirrored = (right.conjugate() * up).imag < 0
    right *= -1 if draft.mirrored else 1
    if (shear := abs(np.angle(up / right, deg=True) - 90)) > 1:
        log.warning("%s: the image's axes are %.1f degrees off a right angle", draft.name, shear)
    rotation = round(float(np.angle(right, deg=True)), 9)
    draft.grid = Grid((ny, nx), (abs(up), abs(right)), (float(y[0]), float(x[0])), rotation)


def place_by_header(draft: Draft, header: Header, axes: tuple[int, int] = (1, 2)) -> None:
    """Take the grid and the observer from a FITS header; `axes` number its x and y axes."""
    from astropy.wcs import WCS

    if not any(f"CD{suffix}" in header for n in axes for suffix in (f"ELT{n}", f"{n}_{n}")):
        return
    plane = _image_plane(header, axes)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(plane)
            wcs.wcs.set()
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"its world coordinates are faulty ({cause}). Correct them.") from None

    def locate(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        world = wcs.wcs_pix2world(j, i, 0)
        return world[wcs.wcs.lat] * 3600, world[wcs.wcs.lng] * 3600

    if all(f"CRPIX{n}" in header for n in axes):
        draft.world = observer(header, header_date(header))
    place(draft, locate)


def _image_plane(header: Header, axes: tuple[int, int]) -> Header:
    """The two spatial axes as a clean header of their own."""
    plane: Header = {}
    for new, (old, kind) in enumerate(zip(axes, ("HPLN-TAN", "HPLT-TAN"), strict=True), 1):
        unit = str(header.get(f"CUNIT{old}") or "arcsec").lower()
        plane[f"CTYPE{new}"] = kind
        plane[f"CUNIT{new}"] = "deg" if unit.startswith("deg") else unit.removesuffix("s")
        centre = (number(header, f"NAXIS{old}", 1) + 1) / 2
        for key, default in (("CRPIX", centre), ("CRVAL", 0.0), ("CDELT", 1.0)):
            plane[f"{key}{new}"] = number(header, f"{key}{old}", default)
        for column, other in enumerate(axes, 1):
            for key in ("PC", "CD"):
                if f"{key}{old}_{other}" in header:
                    plane[f"{key}{new}_{column}"] = number(header, f"{key}{old}_{other}")
    if not any("_" in key for key in plane):
        plane["CROTA2"] = number(header, f"CROTA{axes[1]}", number(header, "CROTA", 0.0))
    return plane


def _earth(date: datetime) -> tuple[float, float]:
    """The Earth's heliographic latitude in degrees and its distance in m."""
    import erfa

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About years beyond 1900 to 2100.
        days = (date - datetime(2000, 1, 1, 12)).total_seconds() / 86400
        position = erfa.epv00(2451545.0, days)[0]["p"]
    distance = float(np.linalg.norm(position))
    return math.degrees(math.asin(position @ erfa.s2c(*_SOLAR_POLE) / distance)), distance * _AU
