"""Turns the `windows.NAME.*` keys of `torchinv simulate` into instruments."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchinv.cli.keys.setting_files import read_array
from torchinv.data import Grid, InputError, check_choice
from torchinv.data.lines import find_lines
from torchinv.experiments import Instrument
from torchinv.io.files.guards import check_size, prefixing_errors


@dataclass
class WindowConfig:
    """The keys that describe one simulated instrument.

    Attributes:
        size: the size of the image in pixels, as one number or [ny,nx].
        pixel_scale: the side of a pixel in arcsec, as one number or [dy,dx].
        offset: the position [y,x] of the image's centre in arcsec; by default that of `truth`, or
            else [0,0].
        rotation: the angle by which the image is rotated, in degrees counter-clockwise.
        lines: the spectral lines, by their names in the catalogue.
        catalogue: a file with more spectral lines: TOML, SIR's LINES or a Kurucz list.
        wavelength: the observed wavelengths in Å; by default `samples` of them, `step` apart,
            centred on the mean wavelength of `lines`.
        samples: the number of wavelengths, if `wavelength` is not given.
        step: the spacing of the wavelengths in Å, if `wavelength` is not given.
        stokes: the Stokes parameters that are recorded, such as IV.
        aperture: the diameter in m of an ideal telescope, whose diffraction pattern is the PSF.
        obscuration: the diameter of the telescope's central obstruction, as a fraction of
            `aperture`.
        defocus: the telescope's defocus in waves, from the pupil's centre to its edge.
        psf: a NumPy, FITS or text file with an image of the PSF, in place of `aperture`.
        psf_pixel_scale: the side of a pixel of the `psf` image in arcsec; by default `pixel_scale`.
        spectral_fwhm: the full width at half maximum of a Gaussian instrumental profile, in Å.
        q_angle: the direction of positive Stokes Q, in degrees counter-clockwise from the common x
            axis of all windows.
        noise: the standard deviation of the noise, as a fraction of the mean continuum; by default
            the top-level `noise`.
    """

    size: Any = 64
    pixel_scale: Any = 0.16
    offset: Any = None
    rotation: float = 0.0
    lines: list[str] = field(default_factory=lambda: ["fe6301", "fe6302"])
    catalogue: str | None = None
    wavelength: list[float] | None = None
    samples: int = 112
    step: float = 0.0215
    stokes: str = "IQUV"
    aperture: float | None = None
    obscuration: float = 0.0
    defocus: float = 0.0
    psf: str | None = None
    psf_pixel_scale: Any = None
    spectral_fwhm: float | None = None
    q_angle: float = 0.0
    noise: float | None = None


def build_instrument(
    name: str, values: Any, noise: float, centre: tuple[float, float]
) -> Instrument:
    """Build the instrument `name` from `values`, a dictionary with any keys of `WindowConfig`.

    Args:
        noise: the noise to use if `values` gives none, as a fraction of the mean continuum.
        centre: the offset (y, x) in arcsec to use if `values` gives none.
    """
    with prefixing_errors(f"windows.{name}"):
        window = _to_window_config(values)
        shape = parse_shape("size", window.size)
        if window.samples < 1 or not window.lines:
            raise InputError("has no `samples` or no `lines`. Give at least one of each.")
        check_size("size", (*shape, 4 * window.samples))
        middle = np.mean([line.wavelength for line in find_lines(window.lines, window.catalogue)])
        evenly_spaced = middle + window.step * (
            np.arange(window.samples) - (window.samples - 1) / 2
        )
        scale = _parse_pair("pixel_scale", window.pixel_scale)
        offset = centre if window.offset is None else _parse_pair("offset", window.offset)
        return Instrument(
            name,
            Grid(shape, scale, offset, window.rotation),
            np.array(window.wavelength or evenly_spaced),
            tuple(window.lines),
            window.stokes,
            aperture=window.aperture,
            obscuration=window.obscuration,
            defocus=window.defocus,
            psf=None if window.psf is None else read_array(window.psf),
            psf_pixel_scale=window.psf_pixel_scale,
            spectral_fwhm=window.spectral_fwhm,
            q_angle=window.q_angle,
            noise=noise if window.noise is None else window.noise,
            catalogue=window.catalogue,
        )


def parse_shape(name: str, value: Any) -> tuple[int, int]:
    """Return (ny, nx) from the value of the key `name`: one positive whole number, or two."""
    pair = _parse_pair(name, value)
    if not all(type(n) is int and n > 0 for n in pair):
        raise InputError(f"{name} is {value}. Give a whole number of pixels, or [ny,nx].")
    return pair


def _parse_pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return (y, x) from the value of the key `name`: one number for both, or a list of two."""
    pair = value if isinstance(value, list) else [value, value]
    if len(pair) != 2 or not all(isinstance(n, int | float) for n in pair):
        raise InputError(f"{name} is {value}. Give one number, or two as [y,x].")
    return pair[0], pair[1]


def _to_window_config(values: Any) -> WindowConfig:
    """Check the names and types of a window's keys, and fill in the defaults of the others."""
    if not isinstance(values, dict):
        raise InputError("is not a group. Set its keys, such as windows.NAME.size=64.")
    for key in values:
        check_choice("key", key, [entry.name for entry in fields(WindowConfig)])
    typed = {key: value for key, value in values.items() if key != "psf"}
    try:
        merged: Any = OmegaConf.to_container(OmegaConf.merge(WindowConfig, typed))
    except OmegaConfBaseException as error:
        problem = str(error).splitlines()[0]
        raise InputError(f"{error.full_key}: {problem}. Correct its type.") from None
    return WindowConfig(**merged | {"psf": values.get("psf") and str(values["psf"])})
