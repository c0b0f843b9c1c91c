"""Brings later inputs into the frame and the intensity scale of the first."""

import logging
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchinv.data import Grid, InputError, Observation
from torchinv.io.draft import Draft
from torchinv.io.options import LoadOptions
from torchinv.io.prepare.intensity import rescale
from torchinv.io.prepare.spectrum import continuum_samples, mean_of_finite, measure_line
from torchinv.io.units import LIGHT_SPEED

if TYPE_CHECKING:
    from torchinv.data.registration import Image

_POINTING_ERROR = 60.0  # arcsec
_SAME_VELOCITY = 0.3  # km/s
_SAME_VIEW = 2.0  # Degrees between two observers.


def join(first: Draft, drafts: list[Draft], options: LoadOptions) -> None:
    """Place and scale the windows of one later input, by its first window."""
    lead = drafts[0]
    if first.has_scale != lead.has_scale:
        unknown = lead if first.has_scale else first
        raise InputError(
            f"the pixel size of {unknown.name} is unknown. Give it in arcsec, in that input's "
            "place: data.each=[{},{pixel_scale:0.5}]."
        )
    on_sun = first.world is not None and lead.world is not None
    both_ours = first.inherited is not None and lead.inherited is not None
    # Our own files without world coordinates share a frame already.
    is_placed = options.offset is not None or (both_ours and not (first.world or lead.world))
    _match_clocks(first, drafts)
    if on_sun and options.offset is None:
        _match_observers(first, drafts)
    if options.align or (options.align is None and not is_placed):
        _align(first, drafts, _POINTING_ERROR if on_sun or options.offset is not None else math.inf)
    if options.normalize is True or (options.normalize is None and not (both_ours and is_placed)):
        spectra = _shared_spectra(first, lead)
        if spectra is not None:
            _match_intensity(first, drafts, spectra)
            _compare_lines(first, lead, spectra)


def check_overlap(observation: Observation) -> None:
    """Every window must see some of the model, which lies on the finest one's field."""
    finest = observation.finest
    for window in observation.windows:
        if not (_reaches(window.grid, finest.grid) and _reaches(finest.grid, window.grid)):
            raise InputError(
                f"windows {finest.name!r} at `offset` {np.round(finest.offset, 2).tolist()} and "
                f"{window.name!r} at {np.round(window.offset, 2).tolist()} do not overlap. "
                "Correct the offsets (data.offset), or invert them apart."
            )


def _reaches(grid: Grid, other: Grid) -> bool:
    """Whether no edge of `grid` has all of `other` beyond it."""
    indices = zip(grid.index(*other.corners()), grid.shape, strict=True)
    return all(index.max() > -0.5 and index.min() < length - 0.5 for index, length in indices)


def _match_clocks(first: Draft, drafts: list[Draft]) -> None:
    """Count all times from the first input's origin."""
    origin = first.time_origin
    for draft in drafts:
        own = draft.time_origin
        if origin and own and draft.time is not None:
            draft.set_times(draft.time + (own - origin).total_seconds(), origin)
        elif first.series and draft.series and (origin or own):
            message = f"it or {first.name} has no date; their times are taken to share an origin"
            draft.note("clock", None, message, logging.WARNING)


def _match_observers(first: Draft, drafts: list[Draft]) -> None:
    """Refuse another line of sight, and express sizes as the first observer sees them."""
    here, there = first.world or {}, drafts[0].world or {}
    apart = math.hypot(*((there[k] - here[k] + 180) % 360 - 180 for k in ("longitude", "latitude")))
    if apart > _SAME_VIEW:
        raise InputError(
            f"was observed {apart:.0f} degrees from the first input's line of sight, so one model "
            "cannot fit both. Invert them apart, or overrule this by giving its data.offset."
        )
    factor = there["distance"] / here["distance"]
    if abs(factor - 1) <= 1e-3:
        return
    for draft in drafts:
        assert draft.grid is not None
        (dy, dx), (y, x) = draft.grid.pixel_scale, draft.grid.offset
        draft.grid = replace(
            draft.grid, pixel_scale=(dy * factor, dx * factor), offset=(y * factor, x * factor)
        )
        if draft.psf_pixel_scale is not None:
            draft.psf_pixel_scale = np.multiply(draft.psf_pixel_scale, factor)
        draft.note("distance_ratio", factor, f"scaled angles by {factor:.4f} for its distance")


def _align(first: Draft, drafts: list[Draft], reach: float) -> None:
    from torchinv.data.registration import register

    lead = drafts[0]
    fixed, moving = _image(first), _image(lead)
    if (match := register(fixed, moving, reach)) is None:
        problem = "its continuum matches the first input's nowhere"
        if math.isinf(reach):
            raise InputError(
                f"{problem}. Check data.pixel_scale and data.rotation, or give data.offset."
            )
        lead.note("alignment", None, f"{problem}; its coordinates are kept", logging.WARNING)
        return
    found, correlation = match
    turn = found.rotation - moving.grid.rotation
    for draft in drafts:
        assert draft.grid is not None
        y, x = found.position(*moving.grid.index(*draft.grid.offset))
        rotation = draft.grid.rotation + turn
        draft.grid = replace(draft.grid, offset=(float(y), float(x)), rotation=rotation)
        draft.q_angle += turn
    dy, dx = np.subtract(found.offset, moving.grid.offset).tolist()
    lead.note(
        "alignment",
        {"shift": [dy, dx], "rotation": turn, "correlation": correlation},
        f"moved by ({dy:+.3f}, {dx:+.3f}) arcsec in (y, x) and {turn:+.3f} degrees onto "
        f"{first.name}; the continua correlate at {correlation:.4f}",
    )


def _shared_spectra(first: Draft, lead: Draft) -> list[np.ndarray] | None:
    """The mean Stokes I of each over the area that both see."""
    fixed, moving = _image(first), _image(lead)
    fixed = fixed.around(moving.grid, 0)
    if not np.isfinite(fixed.values).any():
        return None
    shared = np.isfinite(fixed.values * moving.at(*fixed.grid.centres()))
    if not shared.any():
        return None
    y, x = (place[shared] for place in fixed.grid.centres())
    return [_mean_spectrum(draft, y, x) for draft in (first, lead)]


def _compare_lines(first: Draft, lead: Draft, spectra: list[np.ndarray]) -> None:
    """Warn if a line that both see lies at different wavelengths in them."""
    assert first.wavelength is not None and lead.wavelength is not None
    here = measure_line(first.wavelength, spectra[0])
    there = here and measure_line(lead.wavelength, spectra[1], here[0], 0.25)
    if here and there and abs(gap := (there[0] / here[0] - 1) * LIGHT_SPEED) > _SAME_VELOCITY:
        message = (
            f"its line lies {gap:+.2f} km/s from that of {first.name}. "
            "data.calibrate_wavelength=shift puts both at rest"
        )
        lead.note("velocity_difference", gap, message, logging.WARNING)


def _match_intensity(first: Draft, drafts: list[Draft], spectra: list[np.ndarray]) -> None:
    """Each field has its own quiet level, so the scales are matched on the shared area."""
    lead = drafts[0]
    assert first.wavelength is not None and lead.wavelength is not None
    low = max(first.wavelength.min(), lead.wavelength.min())
    high = min(first.wavelength.max(), lead.wavelength.max())
    scales = first.wavelength, lead.wavelength
    if min(((scale >= low) & (scale <= high)).sum() for scale in scales) >= 16:
        # A well-sampled common range holds the same light at any spectral resolution.
        common = np.linspace(low, high, 512)
        levels = [
            np.nanmean(np.interp(common, np.sort(wavelength), spectrum[wavelength.argsort()]))
            for wavelength, spectrum in zip(scales, spectra, strict=True)
        ]
    else:
        levels = [spectrum[continuum_samples(spectrum[None])].mean() for spectrum in spectra]
    if min(levels) > 0:
        factor = float(levels[0] / levels[1])
        for draft in drafts:
            rescale(draft, factor)
        lead.note("intensity_factor", factor, f"multiplied by {factor:.4f} to match {first.name}")


def _mean_spectrum(draft: Draft, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    assert draft.grid is not None
    every = slice(None, None, math.ceil(y.size / 50000))
    grid = draft.grid.region(draft.rows, draft.columns)
    i, j = (np.rint(index).astype(int) for index in grid.index(y[every], x[every]))
    return mean_of_finite(draft.stokes[0, i, j, draft.intensity or 0], 0)


def _image(draft: Draft) -> "Image":
    """The continuum of the first frame."""
    from torchinv.data.registration import Image

    assert draft.grid is not None
    if draft.intensity is None:
        raise InputError(
            f"window {draft.name!r} has no Stokes I to compare. Give its data.offset, and "
            "data.normalize=LEVEL."
        )
    samples = continuum_samples(draft.sample[:, draft.intensity])
    values = mean_of_finite(draft.stokes[0, :, :, draft.intensity][..., samples], -1)
    return Image(values, draft.grid.region(draft.rows, draft.columns))
