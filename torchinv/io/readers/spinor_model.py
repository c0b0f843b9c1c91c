"""Reads the stratified atmospheres that the code SPINOR writes, inverted_atmos_maptau.N.fits.

The array is (quantity, depth, ny, nx), in cgs units and degrees, and a keyword gives each
quantity's plane, counted from 1. Its signs are torchinv's: a positive velocity is a redshift. The
azimuth counts from +Q. The file does not record mu, so its depths are taken as vertical.

SPINOR's nodes, like torchinv's depths, are log tau at 5000 Å. The file's depths, LTTOP + k LTINC,
are not: in a run at 6302 Å they are larger by 0.084, as those of that wavelength's continuum would
be. The heights are zero at log tau(5000 Å) = 0, which gives the offset. With it, that run's
temperatures equal the values at its nodes to 2 K, and without it they differ by 150 K.
"""

import logging
from pathlib import Path

import numpy as np

from torchinv.data import Atmosphere, Grid, InputError
from torchinv.io.files import fitsfile
from torchinv.io.files.arrays import StoredArray
from torchinv.io.files.fitsfile import Header, number
from torchinv.io.files.sniffing import container_format

log = logging.getLogger(__name__)

#: For each of SPINOR's keywords: torchinv's name and unit, and the factor that converts to it.
_QUANTITIES = {
    "TMP": ("temperature", "K", 1.0),
    "FMAG": ("field_strength", "G", 1.0),
    "GAMMA": ("inclination", "degree", 1.0),
    "CHI": ("azimuth", "degree", 1.0),
    "VEL": ("velocity", "km/s", 1e-5),
    "VTURB": ("microturbulence", "km/s", 1e-5),
    "PRESS": ("gas_pressure", "dyn/cm2", 1.0),
    "PEL": ("electron_pressure", "dyn/cm2", 1.0),
    "DENS": ("density", "g/cm3", 1.0),
    "HEIGHT": ("height", "km", 1e-5),
}
#: The largest offset in log tau, and the largest spread of it between pixels, that a difference of
#: wavelength explains. Beyond them the heights have another zero, such as a simulation's.
_MAX_OFFSET, _MAX_OFFSET_SPREAD = 0.5, 0.1
#: The second difference of the gas pressure, over its first, below which it counts as linear.
_LINEAR = 1e-2


def is_model_header(header: Header) -> bool:
    """Tell whether a FITS header is that of SPINOR's atmosphere, at all depths or at its nodes."""
    return str(header.get("CODE")).upper() == "SPINOR" and "LTTOP" in header


def is_model_file(path: Path) -> bool:
    """Tell whether a file holds an atmosphere from SPINOR."""
    if container_format(path) != "fits":
        return False
    with fitsfile.open_fits(path) as hdus:
        return is_model_header(fitsfile.keywords(hdus[0], ("CODE", "LTTOP")))


def read_model(array: StoredArray, q_angle: float) -> Atmosphere:
    """Read SPINOR's cube as an atmosphere with maps (ny, nx, nz) on log tau at 5000 Å.

    The depths above the model's top, which SPINOR fills by linear extrapolation, are left out.
    Pixels without a temperature become NaN.

    Args:
        q_angle: the direction of +Q in degrees, which is added to the azimuth.
    """
    header = array.header
    if len(array.shape) != 4 or "TMP" not in header:
        raise InputError(
            "holds SPINOR's values at its nodes, not the stratification between them. Give "
            "inverted_atmos_maptau.1.fits of the same run."
        )
    maps = {
        name: _read_plane(array, key) * factor for key, (name, _, factor) in _QUANTITIES.items()
    }
    is_blank = ~(maps["temperature"].max(-1) > 0)
    step, count = number(header, "LTINC"), array.shape[1]
    if is_blank.all() or step <= 0 or count < 4:
        raise InputError("holds no temperatures, or no rising depths. Write it again.")
    for values in maps.values():
        values[is_blank] = np.nan
    log_tau = (number(header, "LTTOP") + step * np.arange(count)).round(6)
    # The fractional index in the file of each of those depths, if they are counted at 5000 Å.
    shift = _depth_offset(maps["height"], log_tau) / step
    typical = np.arange(count) + np.median(shift)
    kept = (typical >= _top_index(maps["gas_pressure"][~is_blank])) & (typical <= count - 1)
    if kept.sum() < 2:
        raise InputError("its gas pressure is no stratification. Write it again.")
    index = np.clip(np.flatnonzero(kept) + shift[..., None], 0, count - 1)
    maps = {name: _interpolate(values, index) for name, values in maps.items()}
    # SPINOR lets both angles leave their ranges.
    maps["inclination"] = 180 - np.abs(maps["inclination"] % 360 - 180)
    maps["azimuth"] = (maps["azimuth"] + q_angle) % 180
    units = {name: unit for name, unit, _ in _QUANTITIES.values()}
    ny, nx = is_blank.shape
    return Atmosphere(maps, Grid((ny, nx)), None, log_tau[kept], units)


def _read_plane(array: StoredArray, key: str) -> np.ndarray:
    """Read the quantity (ny, nx, nz) whose plane the keyword `key` gives."""
    plane = number(array.header, key)
    if plane not in range(1, array.shape[0] + 1):
        raise InputError(f"{key} is {plane:g}, of {array.shape[0]} planes. Correct the header.")
    return np.moveaxis(array.read(int(plane) - 1), 0, -1)


def _depth_offset(height: np.ndarray, log_tau: np.ndarray) -> np.ndarray:
    """Return the file's log tau (ny, nx) at which `height` (ny, nx, nz) is zero.

    If that cannot be log tau(5000 Å) = 0, warn and return zeros.
    """
    above = np.clip((height > 0).sum(-1) - 1, 0, len(log_tau) - 2)
    upper, lower = (np.take_along_axis(height, above[..., None] + k, -1)[..., 0] for k in (0, 1))
    crosses = (upper > 0) & (lower <= 0)
    fraction = upper / np.where(crosses, upper - lower, 1)
    offset = log_tau[above] + fraction * (log_tau[1] - log_tau[0])
    if crosses.any():
        low, median, high = np.percentile(offset[crosses], [5, 50, 95])
        if abs(median) < _MAX_OFFSET and high - low < _MAX_OFFSET_SPREAD:
            log.info("SPINOR's log tau is %.3f where that at 5000 Å is 0, and is shifted.", median)
            return np.where(crosses, offset, median)
    log.warning(
        "SPINOR's heights do not show where log tau at 5000 Å is 0, so the file's own optical "
        "depths are kept. They may be those of another wavelength."
    )
    return np.zeros(height.shape[:-1])


def _top_index(pressure: np.ndarray) -> int:
    """Return the index of the model's top, above which the pressures (n, nz) are linear."""
    is_curved = np.abs(np.diff(pressure, 2)) > _LINEAR * np.abs(np.diff(pressure[:, 1:]))
    return int((is_curved.mean(0) > 0.5).argmax())


def _interpolate(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Interpolate `values` (ny, nx, nz) linearly at each pixel's fractional `index` (ny, nx, n)."""
    above = np.minimum(index.astype(int), values.shape[-1] - 2)
    upper, lower = (np.take_along_axis(values, above + k, -1) for k in (0, 1))
    return (upper + (index - above) * (lower - upper)).astype(values.dtype)
