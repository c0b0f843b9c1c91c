"""Our own observation file, as an input that options can still crop or correct."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchinv.data import InputError
from torchinv.io import world
from torchinv.io.arrays import as_array
from torchinv.io.draft import Cube, Draft, read_part
from torchinv.io.observation_file import StoredObservation, StoredWindow, open_observation
from torchinv.io.options import LoadOptions
from torchinv.io.sniffing import unpacked

_COPIED = ("components", "lines", "q_angle", "psf", "psf_pixel_scale", "spectral_fwhm")


def read(files: list[Path], options: LoadOptions, defer: bool = False) -> list[Draft]:
    """One draft for each window. The data keep their unit, and with `defer` stay on disk."""
    with unpacked(files[0]) as path, open_observation(path) as stored:
        defer = defer and path == files[0]  # An unpacked copy does not last.
        first = _read_window(stored.windows[0], stored, options, defer)
        others = [
            _read_window(w, stored, _same_area(w, first, options), defer)
            for w in stored.windows[1:]
        ]
        return [first, *others]


def _read_window(
    window: StoredWindow, stored: StoredObservation, options: LoadOptions, defer: bool
) -> Draft:
    is_series = len(window.shape) == 5
    options = options.completed({"scan": "all"}) if is_series else replace(options, scan=None)
    stokes, sigma = (window.deferred(name) if defer else None for name in ("stokes", "sigma"))
    spectra = window.spectra if stokes is None else (lambda index: np.asarray(stokes[index]))
    cube = Cube.of(window.shape, "tyxsw"[-len(window.shape) :], spectra)
    draft = read_part(cube, options, window.name, copy=False, defer=defer)
    skipped = ("stokes",) if sigma is None else ("stokes", "sigma")
    fields = window.fields(draft.rows, draft.columns, skipped)
    if sigma is not None:
        draft.sigma = sigma[..., draft.rows, draft.columns, :, :]
    for name in (*_COPIED, "spectral_profile"):
        setattr(draft, name, fields.get(name, getattr(draft, name)))
    for name in ("wavelength", "sigma", "wavelength_shift", "time"):
        if name in fields:
            setattr(draft, name, as_array(f"window {window.name!r}: `{name}`", fields[name]))
    if is_series:
        _keep_frames(draft, window.shape[0])
    elif draft.time is not None:
        draft.time = draft.time[None]
    if draft.wavelength_shift is not None and draft.wavelength_shift.ndim == 2:
        draft.wavelength_shift = draft.wavelength_shift[None]
    if draft.wavelength_shift is not None and draft.wavelength_shift.size:
        draft.mean_shift = float(np.atleast_1d(draft.wavelength_shift)[0].mean())
    draft.wavelength_unit = window.wavelength_unit
    draft.grid, draft.mu, draft.world = window.grid, stored.mu, world.stored_world(stored.metadata)
    draft.metadata = fields["metadata"] | draft.metadata
    draft.inherited = stored.metadata
    draft.defaults = {"normalize": False}
    return draft


def _keep_frames(draft: Draft, count: int) -> None:
    if draft.time is None or draft.time.shape[:1] != (count,):
        raise InputError(
            f"window {draft.name!r}: `stokes` has five axes, so `time` must have {count} rows. "
            "Add it in seconds, or store `stokes` as (ny, nx, ns, nw)."
        )
    draft.time = draft.time[draft.frames]
    if draft.sigma is not None and draft.sigma.ndim == 5 and len(draft.sigma) == count:
        draft.sigma = draft.sigma[draft.frames]
    if (shift := draft.wavelength_shift) is not None and shift.ndim == 3 and len(shift) == count:
        draft.wavelength_shift = shift[draft.frames]


def _same_area(window: StoredWindow, first: Draft, options: LoadOptions) -> LoadOptions:
    """A crop counts the first window's pixels; the others keep what covers the same area."""
    options = replace(options, name=None)
    if options.crop is None or first.grid is None:
        return options
    indices = window.grid.index(*first.grid.region(first.rows, first.columns).corners())
    crop = []
    for index, length in zip(indices, window.grid.shape, strict=True):
        edges = np.round(index + 0.5, 6)
        crop += [max(0, int(np.floor(edges.min()))), min(length, int(np.ceil(edges.max())))]
    if crop[0] >= crop[1] or crop[2] >= crop[3]:
        raise InputError(f"data.crop leaves nothing of window {window.name!r}. Move the crop.")
    return replace(options, crop=crop)
