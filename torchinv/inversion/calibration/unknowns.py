"""The instrument's unknowns, and the windows' terms of the merit function that depend on them."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import Window
from torchinv.data.result import LOG_GF
from torchinv.inversion.calibration.checks import choose_lines
from torchinv.inversion.calibration.corrections import (
    Values,
    compute_scattered_light,
    throughput,
    with_optics,
)
from torchinv.inversion.problem.window_operator import WindowOperator
from torchinv.inversion.problem.window_term import WindowTerm
from torchinv.inversion.setup.job import Job
from torchinv.inversion.setup.regrid import broadcast_to_frames
from torchinv.models.inversion_physics import Physics
from torchinv.models.parameters import Parameter

#: The entries of the setting `calibrate` that move a window's pixels.
GEOMETRY = frozenset({"offset", "rotation", "scale"})
#: The smallest FWHM of the stray light's Gaussian, in pixels of the window. A narrower one would be
#: part of the PSF, and would fit the noise.
_MIN_STRAY_LIGHT_FWHM = 6
#: The change of ln(psf_width) that counts as 1 in u. A unit of the defocus blurs about as much.
PSF_WIDTH_SCALE = 0.2
#: The change of log gf that counts as 1 in u.
_LOG_GF_SCALE = 0.3


class InstrumentUnknowns:
    """The definition of the instrument's k unknowns u, a float64 vector on the CPU.

    They are scaled so that a change of 1 is large, but still has a nearly linear effect on the
    data.

    Args:
        job: the job, with its windows as they were given.
        guesses: the first guesses of the parameters, by the name of each window to calibrate.

    Attributes:
        unknowns: the window's name and the parameter, for each entry of u. An oscillator strength
            has `LOG_GF` in place of a window, and is named after its line.
        lower, upper: (k,) the bounds of u.
    """

    def __init__(self, job: Job, guesses: Mapping[str, Values]) -> None:
        self.job = job
        self.unknowns = [
            (name, replace(parameter, start=guess.get(parameter.name, parameter.start)))
            for name, guess in guesses.items()
            for parameter in _parameters(job, job.observation[name])
        ]
        if LOG_GF in job.settings.calibrate:
            self.unknowns += [
                (LOG_GF, Parameter(k.name, k.log_gf, _LOG_GF_SCALE, k.log_gf - 2, k.log_gf + 2))
                for k in choose_lines(job)
            ]
        self.lower = self._encode([parameter.lower for _, parameter in self.unknowns])
        self.upper = self._encode([parameter.upper for _, parameter in self.unknowns])

    def start(self, earlier: Mapping[str, Mapping[str, Sequence[float]]]) -> Tensor:
        """Return the first unknowns, from an `earlier` fit's (value, error) where it has any."""
        values = [earlier.get(name, {}).get(p.name, [p.start])[0] for name, p in self.unknowns]
        return self._encode(values).clamp(self.lower, self.upper)

    def affects(self, k: int, window: str) -> bool:
        """Tell whether the entry `k` of u changes the residuals of the window of that name."""
        name, parameter = self.unknowns[k]
        if name == LOG_GF:
            return any(line.name == parameter.name for line in self.job.physics.lines[window])
        return name == window

    def physics_at(self, u: Tensor) -> Physics:
        """Return the job's physics with the oscillator strengths in u."""
        return self.job.physics.with_log_gf(self.values(u, LOG_GF))

    def table(self, u: Tensor, errors: Tensor) -> dict[str, dict[str, tuple[float, float]]]:
        """Convert the unknowns `u` and their `errors` to (value, error) by window and parameter."""
        table: dict[str, dict[str, tuple[float, float]]] = {}
        width = self.job.settings.calibration.stray_light_fwhm
        for (name, parameter), entry, error in zip(self.unknowns, u, errors, strict=True):
            value, above = parameter.decode(torch.stack([entry, entry + error])).tolist()
            table.setdefault(name, {})[parameter.name] = value, above - value
            if parameter.name == "stray_light" and width is not None:
                table[name]["stray_light_fwhm"] = width, 0.0
        return table

    def values(self, u: Tensor, window: str) -> dict[str, float]:
        """Return the physical values of one window's parameters at u, by name."""
        entries = self.table(u, torch.zeros_like(u)).get(window, {})
        return {name: value for name, (value, _) in entries.items()}

    def adjust_term(self, term: WindowTerm, u: Tensor) -> WindowTerm:
        """Return a window's uncorrected `term` of the merit function, corrected for the unknowns u.

        The same pixels of the window are fitted, even if they move.
        """
        job = self.job
        window = job.observation[term.name]
        new = copy.copy(term)
        if (physics := self.physics_at(u)).lines[term.name] != job.physics.lines[term.name]:
            new.model = replace(job, physics=physics).forward.model(window, shift_after_blur=True)
            warm_up(new.model.kernel.compiled, len(term.inputs.mu), job.settings.compile)
        if not (values := self.values(u, term.name)):
            return new
        factor = throughput(values)
        wanted = set(job.settings.calibrate)
        if wanted & {*GEOMETRY, "psf_width", "defocus"}:
            new.window = with_optics(window, values).part(slice(None), *term.crop, term.wanted)
            new.spatial_operator = WindowOperator(
                new.window,
                job.domain,
                term.strip,
                job.work,
                term.spatial_operator.rate,
                smooth=bool(wanted & GEOMETRY),
            )
        if "wavelength_shift" in values:
            new.inputs = term.inputs._replace(shift=term.inputs.shift + values["wavelength_shift"])
        if wanted & {"gain", "stray_light"}:
            light = broadcast_to_frames(window, compute_scattered_light(window, values), 2)[
                :, *term.crop
            ]
            new.data = (
                term.data - job.work.tensor(light).permute(3, 4, 0, 1, 2)
            ).contiguous() / factor
            new.weight, new.spectrum = term.weight * factor, term.spectrum * factor
        return new

    def _encode(self, values: Sequence[float]) -> Tensor:
        """Convert physical values, one for each of `unknowns`, to u."""
        numbers = torch.tensor(values, dtype=torch.float64, device="cpu")
        return torch.stack([p.encode(n) for (_, p), n in zip(self.unknowns, numbers, strict=True)])


def _parameters(job: Job, window: Window) -> list[Parameter]:
    """Return the window's instrument parameters that the setting `calibrate` asks for.

    The offset, the rotation and the scale factor are scaled so that a unit change of any of their
    unknowns moves the pixels about equally far.
    """
    grid = window.grid
    pixel = max(window.placement.spacing)
    sides = np.multiply(grid.shape, grid.pixel_scale)
    step = max(*job.domain.grid.pixel_scale, pixel / 2)
    shared = np.minimum(sides, np.multiply(job.domain.grid.shape, job.domain.grid.pixel_scale))
    angle = min(step / float(np.hypot(*shared) / 12**0.5), 0.1)
    narrowest = _MIN_STRAY_LIGHT_FWHM * pixel
    widest = max(4 * float(sides.max()), 4 * narrowest)
    stray_width = Parameter("stray_light_fwhm", 3 * narrowest, 0.5, narrowest, widest, form="log")
    table = {
        "offset": [
            Parameter("offset_y", grid.offset[0], step),
            Parameter("offset_x", grid.offset[1], step),
        ],
        "rotation": [Parameter("rotation", grid.rotation, math.degrees(angle))],
        "scale": [Parameter("scale", 1, angle, 0.5, 2, form="log")],
        "gain": [Parameter("gain", 1, 0.1, 0.02, 50, form="log")],
        "wavelength_shift": [
            Parameter("wavelength_shift", 0, 2e-6 * float(window.wavelength.mean()))
        ],
        "psf_width": [Parameter("psf_width", 1, PSF_WIDTH_SCALE, 0.2, 5, form="log")],
        "stray_light": [Parameter("stray_light", 0.02, 0.1, 0, 0.8)],
    }
    if job.settings.calibration.stray_light_fwhm is None:
        table["stray_light"].append(stray_width)
    if "defocus" in job.settings.calibrate:
        # A pupil without other aberrations blurs alike on both sides of the focus.
        start = abs(window.metadata["pupil"].get("defocus", 0))
        table["defocus"] = [Parameter("defocus", start, 0.05, 0, 2, form="square")]
    return [parameter for name in job.settings.calibrate for parameter in table.get(name, ())]
