"""Classical estimates of an atmosphere from the moments of its Stokes profiles."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchinv.data import Window
from torchinv.data.lines import Line
from torchinv.inversion.job import Job
from torchinv.physics.zeeman import LARMOR, LIGHT_SPEED

#: km/s either side of a line over which its moments are taken.
_REACH = 20.0


def classical_estimate(job: Job, windows: Sequence[Window]) -> Tensor:
    """Physical parameters (p, n) for the pixels of `windows`, which share one grid.

    With the depression D = Ic - I, the Zeeman shift per gauss k and δ measured from the centre
    of gravity of D:

    - the velocity follows from that centre;
    - B_los = -∫ V δ / (k ∫ D), the centre-of-gravity method;
    - B_trans² (cos, sin)(2 azimuth) = 2 ∫ (Q, U) δ² / (k² ∫ D), the weak-field relation.

    What the data do not tell keeps the value of the constant model.
    """
    count = int(np.prod(windows[0].stokes.shape[:-2]))
    starts = job.tensor([parameter.start for parameter in job.coordinates.parameters])
    estimate = starts[:, None].repeat(1, count)
    pairs = [(w, line) for w in windows for line in job.lines[w.name] if _is_covered(w, line)]
    # Better lines come later, and overwrite the others wherever they have data.
    pairs.sort(key=lambda pair: (len(pair[0].components), abs(pair[1].effective_lande)))
    for window, line in pairs:
        found = _from_line(job, window, line, estimate)
        estimate = torch.where(found.isfinite().all(0), found, estimate)
    return estimate


def _is_covered(window: Window, line: Line) -> bool:
    offset = (window.wavelength / line.wavelength - 1) * LIGHT_SPEED
    near = offset[np.abs(offset) < _REACH]
    return "I" in window.components and near.size >= 3 and near.min() < -2 and near.max() > 2


def _from_line(job: Job, window: Window, line: Line, default: Tensor) -> Tensor:
    stokes = job.tensor(window.stokes).flatten(0, -3)
    usable = job.tensor(job.weights(window).reshape(-1, *stokes.shape[1:]).max(0)) > 0
    stokes = stokes.masked_fill_(~usable | stokes.isinf(), torch.nan)
    planes = dict(zip(window.components, stokes.unbind(1), strict=True))
    brightest = planes["I"].nan_to_num(-torch.inf).topk(max(1, stokes.shape[-1] // 8)).values
    continuum = brightest.mean(1, keepdim=True)

    offset = window.wavelength - line.wavelength
    near = np.flatnonzero(np.abs(offset) < _REACH / LIGHT_SPEED * line.wavelength)
    near = near[np.argsort(offset[near])]
    delta = job.tensor(offset[near])
    width = job.tensor(np.convolve(np.diff(offset[near]), [0.5, 0.5]))
    planes = {name: plane[:, near] for name, plane in planes.items()}
    depression = (continuum - planes["I"]).nan_to_num().clamp(min=0)
    area = depression @ width
    centre = depression @ (width * delta) / area
    delta = delta - centre[:, None]

    def moment(name: str, power: int) -> Tensor:
        if name not in planes:
            return torch.zeros_like(area)
        return (planes[name].nan_to_num() * delta**power) @ width / area

    found = default.clone()
    if zeeman := LARMOR * line.wavelength**2 * line.effective_lande:
        along = -moment("V", 1) / zeeman if "V" in planes else torch.full_like(area, 300)
        q, u = 2 * moment("Q", 2) / zeeman**2, 2 * moment("U", 2) / zeeman**2
        across = torch.hypot(q, u).sqrt().clamp(100, 3000) if job.sees_azimuth else along * 0 + 500
        found[0], found[1] = torch.hypot(along, across), torch.atan2(across, along).rad2deg()
        found[2] = torch.atan2(u, q).rad2deg() / 2 + window.q_angle
    if window.wavelength_shift is not None:
        shift = np.broadcast_to(window.wavelength_shift, window.stokes.shape[:-2])
        centre = centre + job.tensor(shift).flatten()
    found[3] = centre / line.wavelength * LIGHT_SPEED
    found[7], found[8] = 0.25 * continuum[:, 0], 0.75 * continuum[:, 0] / job.observation.mu
    return found
