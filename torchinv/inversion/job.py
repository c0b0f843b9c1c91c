"""An observation and its settings, checked and made ready for any method."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Grid, InputError, Observation, Settings, Window, check_choice
from torchinv.data.lines import Line, find_lines
from torchinv.inversion import parameters as table
from torchinv.inversion.forward import CustomModel, WindowModel, custom_model, milne_eddington_model
from torchinv.inversion.noise import estimate_noise
from torchinv.inversion.parameters import Coordinates
from torchinv.inversion.regrid import meets
from torchinv.physics.sampling import strongest
from torchinv.physics.zeeman import LIGHT_SPEED

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Job:
    """What is common to all pixels of an inversion.

    A part of the field is the same job with another `grid` or `time`.

    Attributes:
        observation: with the noise of every window filled in.
        grid, time: where and when the result's maps are wanted.
        unit: the typical continuum, in the data's unit.
        lines: by window name.
        estimated: the windows whose noise was estimated.
        like: an empty tensor on the working device, in the working dtype.
        whole: the grid of the job that this one was cut from, if it was.
        scratch: bytes for the temporaries of one chunk of work; the same on all processes.
        binning: pixels of the user's grid along one side of a pixel of `grid`. Weights and
            curvatures refer to the user's pixels.
    """

    observation: Observation
    settings: Settings
    grid: Grid
    time: np.ndarray | None
    coordinates: Coordinates
    unit: float
    lines: dict[str, tuple[Line, ...]]
    estimated: frozenset[str]
    like: Tensor
    custom: CustomModel | None = None
    whole: Grid | None = None
    scratch: float = math.inf
    binning: int = 1

    @property
    def frames(self) -> int:
        """Length of the model's time axis, which is 1 without times."""
        return 1 if self.time is None else len(self.time)

    @property
    def reference(self) -> Line:
        """The line that `eta0` and `doppler_width` refer to, in every window."""
        return strongest([line for lines in self.lines.values() for line in lines])

    @property
    def sees_azimuth(self) -> bool:
        """Whether any window has a weighted Q or U."""
        return self.sees("QU")

    def sees(self, components: str) -> bool:
        """Whether any of these Stokes parameters is observed and carries weight."""
        weights = self.settings.noise.weights
        names = "".join(window.components for window in self.observation.windows)
        return any(name in names and weights.get(name, 1) > 0 for name in components)

    def tensor(self, values: object) -> Tensor:
        """A copy of `values` on the working device, in the working dtype."""
        return torch.tensor(np.ascontiguousarray(values), device=self.like.device).to(self.like)

    def weights(self, window: Window) -> np.ndarray:
        """What multiplies the residuals: 1 / sigma, times the Stokes weights, and 0 if masked."""
        assert window.sigma is not None
        noise = self.settings.noise
        factor = np.array([noise.weights.get(name, 1.0) for name in window.components])[:, None]
        kept = np.ones(window.wavelength.size)
        for ends in noise.mask:
            kept[(window.wavelength >= min(ends)) & (window.wavelength <= max(ends))] = 0
        inverse = np.divide(
            1, window.sigma, out=np.zeros_like(window.sigma), where=window.sigma > 0
        )
        weights = inverse * (factor * kept).astype(window.sigma.dtype)
        timely = self.timely(window)
        return weights if timely.all() else weights * timely[:, None, :, None, None]

    def timely(self, window: Window) -> np.ndarray:
        """(nt, nx or 1) which exposures lie within one cadence of the model's frames."""
        if self.time is None or window.time is None or len(self.time) == 1:
            return np.ones((1, 1), bool)
        time, cadence = window.time.reshape(len(window.time), -1), np.median(np.diff(self.time))
        return (time >= self.time[0] - cadence) & (time <= self.time[-1] + cadence)

    def frame_rate(self, name: str) -> float:
        """The frames of the window `name` for each of the model's, at most 1."""
        if self.time is None or self.frames == 1:
            return 1.0
        (window,) = (window for window in self.observation.windows if window.name == name)
        steps = np.diff(window.frame_times[self.timely(window).any(1)])
        cadence = np.median(np.diff(self.time))
        return float(cadence / max(np.median(steps) if len(steps) else np.ptp(self.time), cadence))

    def model(self, window: Window, shift_after_blur: bool = False) -> WindowModel:
        """The forward model of one window."""
        if self.custom is not None:
            model = custom_model(window, self.custom, self.coordinates, self.like)
        else:
            lines, mu = self.lines[window.name], self.observation.mu
            model = milne_eddington_model(
                window, self.coordinates, lines, self.reference, mu, self.like, shift_after_blur
            )
        model.kernel.scratch = self.scratch
        return model


def prepare(observation: Observation, settings: Settings, custom: CustomModel | None = None) -> Job:
    """Check that the inversion makes sense, and settle the noise, unit, grid and unknowns."""
    samples = [sample(window) for window in observation.windows]
    lines = {w.name: _lines_in_range(w, settings) for w in observation.windows}
    windows = [
        replace(window, sigma=_estimated(window, values)) if window.sigma is None else window
        for window, values in zip(observation.windows, samples, strict=True)
    ]
    grid = observation.finest.grid.refined(settings.model.oversample)
    _check_overlap(windows, observation.finest)
    unit = _unit(windows, samples)
    reference = strongest([line for found in lines.values() for line in found])
    job = Job(
        replace(observation, windows=tuple(windows)),
        settings,
        grid,
        _model_times(observation),
        _coordinates(settings, reference, unit, custom),
        unit,
        lines,
        frozenset(window.name for window in observation.windows if window.sigma is None),
        torch.empty(0, dtype=getattr(torch, settings.dtype), device=find_device(settings.device)),
        custom,
    )
    if custom and any(window.wavelength_shift is not None for window in windows):
        raise InputError("`wavelength_shift` needs the built-in forward model. Remove one of them.")
    _check_times(job)
    if not any(job.weights(replace(window, sigma=np.ones(()))).any() for window in windows):
        raise InputError("noise.weights and noise.mask leave no data. Relax them.")
    return job


def find_device(name: str) -> torch.device:
    """The device that a `device` setting stands for."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdecimal():
        raise InputError(f"device: {name!r} is unknown. Use auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device: PyTorch finds no {name} on this machine. Use device=auto.")
    return torch.device(name)


def sample(window: Window, pixels: int = 16384) -> np.ndarray:
    """Evenly spread rows of the window's spectra, about `pixels` in all, with some data in them."""
    stride = max(1, math.prod(window.stokes.shape[:-2]) // pixels)
    stride = min(stride, window.grid.shape[0])
    for first in np.roll(np.arange(stride), stride // 2):
        rows = np.asarray(window.stokes[..., int(first) :: stride, :, :, :])
        if np.isfinite(rows).any():
            return rows
    raise InputError(f"window {window.name!r}: `stokes` is all NaN. Remove that window.")


def _estimated(window: Window, values: np.ndarray) -> np.ndarray:
    sigma = estimate_noise(values).astype(np.float32)
    found = ", ".join(f"{n} {s:.3g}" for n, s in zip(window.components, sigma[:, 0], strict=True))
    log.info("Noise of %s, estimated from the data: %s", window.name, found)
    return sigma


def _lines_in_range(window: Window, settings: Settings) -> tuple[Line, ...]:
    try:
        lines = find_lines(window.lines, settings.model.catalogue)
    except InputError as error:
        raise InputError(f"window {window.name!r}: {error}") from None
    centres = np.array([[line.wavelength] for line in lines])
    if (np.abs(window.wavelength / centres - 1) * LIGHT_SPEED).min() > 50:
        raise InputError(
            f"window {window.name!r}: none of its `lines` ({', '.join(window.lines)}) lies near "
            f"`wavelength`, {window.wavelength.min():g} to {window.wavelength.max():g}. "
            "Give air wavelengths in Å, and the lines that they cover."
        )
    return lines


def _check_overlap(windows: Sequence[Window], finest: Window) -> None:
    for window in windows:
        if window.name == finest.name:
            continue
        if not (meets(window.grid, finest.grid) or meets(finest.grid, window.grid)):
            raise InputError(
                f"window {window.name!r} does not overlap {finest.name!r}. "
                "Check `offset`, which is (y, x) in arcsec, and `pixel_scale`."
            )


def _unit(windows: Sequence[Window], samples: Sequence[np.ndarray]) -> float:
    levels = {}
    for window, values in zip(windows, samples, strict=True):
        if "I" in window.components:
            intensity = values[..., window.components.index("I"), :]
            peak = intensity.max(-1, where=np.isfinite(intensity), initial=0)
            if (positive := peak[peak > 0]).size:
                levels[window.name] = float(np.median(positive))
    if not levels:
        raise InputError("`stokes`: no window has a positive Stokes I. Include the intensity.")
    if max(levels.values()) > 20 * min(levels.values()):
        found = ", ".join(f"{name} {level:.3g}" for name, level in levels.items())
        raise InputError(
            f"`stokes`: the windows' continua differ ({found}), and one atmosphere cannot fit "
            "them all. Normalise each window to its quiet-Sun continuum."
        )
    return max(levels.values())


def _model_times(observation: Observation) -> np.ndarray | None:
    timed = any(window.time is not None for window in observation.windows)
    for window in observation.windows:
        if timed and window.time is None:
            raise InputError(f"window {window.name!r} has no `time`, but others do. Give it one.")
        if window.time is not None and not (np.diff(window.time, axis=0) > 0).all():
            raise InputError(f"window {window.name!r}: `time` does not increase. Sort the frames.")
    return observation.frame_times if timed else None


def _check_times(job: Job) -> None:
    for window in job.observation.windows:
        if not (share := job.timely(window).mean()):
            raise InputError(
                f"window {window.name!r}: its `time` lies wholly outside the series. Count all "
                "windows' seconds from the same origin, or invert them apart."
            )
        if share < 1:
            message = "%.0f %% of %s lies before or after the series, and is left out."
            log.warning(message, 100 * (1 - share), window.name)


def _coordinates(
    settings: Settings, reference: Line, unit: float, custom: CustomModel | None
) -> Coordinates:
    model = settings.model
    extras = [table.MACROTURBULENCE] * model.macroturbulence
    extras += [table.FILLING_FACTOR] * (model.stray_light is not None)
    if custom and extras:
        raise InputError("model.macroturbulence and model.stray_light need the built-in model.")
    built_in = (*table.milne_eddington_parameters(reference.wavelength, unit), *extras)
    parameters = table.with_bounds(custom.parameters if custom else built_in, model.bounds)
    for name in model.fixed:
        check_choice("model.fixed", name, [parameter.name for parameter in parameters])
    constrained = {*model.fixed, *model.bounds} & set(table.FIELD)
    return Coordinates(parameters, cartesian=not (custom or constrained))
