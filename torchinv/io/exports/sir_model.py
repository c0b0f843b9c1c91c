"""The .mod file of the inversion code SIR: one stratified atmosphere, listed from the bottom up.

The first line holds the macroturbulence (km/s), the filling factor of the component, and the stray
light (%). SIR's optical depth runs along the line of sight, so it is torchinv's vertical one
divided by mu. Its azimuth counts from the direction of +Q.
"""

import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchinv.data import Atmosphere, Grid, InputError
from torchinv.io.files.text_table import parse_table, text_lines, without_comment

#: The columns after log tau: torchinv's name and unit, and the factor that converts to SIR's unit.
COLUMNS = {
    "temperature": ("K", 1.0),
    "electron_pressure": ("dyn/cm2", 1.0),
    "microturbulence": ("km/s", 1e5),
    "field_strength": ("G", 1.0),
    "velocity": ("km/s", 1e5),
    "inclination": ("degree", 1.0),
    "azimuth": ("degree", 1.0),
    "height": ("km", 1.0),
    "gas_pressure": ("dyn/cm2", 1.0),
    "density": ("g/cm3", 1.0),
}
#: The columns that follow from the temperature.
_GAS_COLUMNS = {"electron_pressure", "height", "gas_pressure", "density"}
#: The description of the expected columns, for error messages.
_LAYOUT = "SIR's 8 or 11: log tau, T, Pe, microturbulence, B, v, gamma, phi, and then z, Pg, rho"
#: The factor from SIR's macroturbulence, a standard deviation, to torchinv's half width at 1 / e.
_WIDTH_PER_SIGMA = math.sqrt(2)


def mod_texts(model: Atmosphere, q_angle: float) -> dict[str, str]:
    """Return the `mod_text` of each component of `model`, by the ending of its maps, "" or "_2".

    SIR keeps each component in a file of its own. A map that the two share goes into both.
    """
    if "share_2" not in model.maps:
        return {"": mod_text(model, q_angle)}
    share = float(model["share_2"][0, 0])
    twins = {name: model[f"{name}_2"] for name in COLUMNS if f"{name}_2" in model.maps}
    second = replace(model, maps=model.maps | twins)
    return {"": mod_text(model, q_angle, 1 - share), "_2": mod_text(second, q_angle, share)}


def mod_text(model: Atmosphere, q_angle: float, share: float = 1.0) -> str:
    """Return the text of a SIR .mod file with the first pixel of `model`.

    Args:
        q_angle: the direction of +Q in degrees, which is subtracted from the azimuth.
        share: the fraction of the pixel that this component fills.
    """
    given = {
        name
        for name, (unit, _) in COLUMNS.items()
        if name in model.maps and model.unit(name) in (unit, "")
    }
    computed = _GAS_COLUMNS - model.maps.keys() if "temperature" in given else set()
    lacking = [name for name in COLUMNS if name not in given | computed]
    if lacking or model.log_tau is None:
        raise InputError(
            f"SIR's layout holds a stratified atmosphere, but this model lacks "
            f"{', '.join(lacking) or 'depths'}. Fit it with model.physics=lte, or use format=fits."
        )
    model = _with_pressures(model) if computed else model
    assert model.log_tau is not None
    pixel = {name: np.asarray(values[0, 0], np.float64) for name, values in model.maps.items()}
    mu = model.mu if model.mu_map is None else float(model.mu_map[0, 0])
    if not (np.isfinite(mu) and all(np.isfinite(values).all() for values in pixel.values())):
        raise InputError("that pixel has no fit. Choose another.")
    order = np.argsort(-model.log_tau)
    columns = {
        n: np.broadcast_to(pixel[n], order.shape)[order] * factor
        for n, (_, factor) in COLUMNS.items()
    }
    columns["azimuth"] = np.unwrap((columns["azimuth"] - q_angle) % 180, period=180)
    # SIR requires equal steps in log tau, so the depths get more digits than single precision has.
    depths = model.log_tau[order] - round(math.log10(mu), 4)
    macroturbulence = pixel.get("macroturbulence", 0) / _WIDTH_PER_SIGMA
    stray_percent = 100 * (1 - pixel.get("filling_factor", 1))
    head = macroturbulence, share, stray_percent
    rows = [
        f"{depth:12.8f}" + "".join(f"{value:14.6E}" for value in row)
        for depth, *row in zip(depths, *columns.values(), strict=True)
    ]
    return "\n".join(["".join(f"{value:12.6f}" for value in head), *rows, ""])


def _with_pressures(model: Atmosphere) -> Atmosphere:
    """Return one stratified pixel with any of the pressures, density and height that it lacks.

    Without a gas pressure of its own, it is taken to be hydrostatic.
    """
    assert model.log_tau is not None
    import torch

    from torchinv.models.lte.depths import DepthGrid
    from torchinv.models.lte.hydrostatics import Hydrostatics

    order = np.argsort(model.log_tau)

    def ln(name: str) -> torch.Tensor:
        values = np.broadcast_to(np.asarray(model[name][0, 0], np.float64), order.shape)
        return torch.from_numpy(values[order]).log()[None]

    ln_t = ln("temperature")
    gas = Hydrostatics(DepthGrid(tuple(model.log_tau[order].tolist())), (), None, ln_t)
    ln_p = ln("gas_pressure") if "gas_pressure" in model.maps else gas.ln_pressure(ln_t)
    derived = gas.stratification(ln_t, ln_p)
    maps = {name: values.numpy()[None, :, order.argsort()] for name, values in derived.items()}
    units = {name: COLUMNS[name][0] for name in maps if name not in model.maps}
    return replace(model, maps=maps | model.maps, units=model.units | units)


def is_mod(path: Path) -> bool:
    """Tell whether a text file is SIR's .mod file, a table of numbers, and not P-MILOS's."""
    lines = map(without_comment, text_lines(path))
    return sum(":" not in line and _count_numbers(line) >= 4 for line in lines) >= 2


def read_mod(path: Path, mu: float = 1.0) -> Atmosphere:
    """Read a SIR .mod file as an atmosphere of one pixel that is seen at `mu`.

    The file's stray light becomes 1 - `filling_factor`. Its own filling factor, which is the share
    of one of two components, is ignored.
    """
    lines = text_lines(path)
    head = np.zeros(3)
    for n, line in enumerate(lines):
        if (
            re.match(r"""[\s"';,|]*[-+]?[.,]?\d""", line)
            and _count_numbers(without_comment(line)) > 1
        ):
            # A line without three numbers is no header. It stays in the table, whose parser
            # reports any fault in it.
            with suppress(InputError):
                head = parse_table([line], (3,), "").values[0]
                lines[n] = ""
            break
    table = parse_table(lines, (8, 11), _LAYOUT).values
    log_tau, *columns = table.T
    _check_table(table, head)
    order = np.argsort(log_tau)
    maps = {
        name: values[None, None, order] / factor
        for (name, (_, factor)), values in zip(COLUMNS.items(), columns, strict=False)
    }
    # Without a positive gas pressure, the last three columns are only placeholders.
    if "gas_pressure" in maps and not (maps["gas_pressure"] > 0).all():
        maps = {name: maps[name] for name in list(COLUMNS)[:7]}
    units = {name: COLUMNS[name][0] for name in maps}
    macroturbulence, _, stray_percent = head
    if macroturbulence:
        maps["macroturbulence"] = np.full((1, 1), macroturbulence * _WIDTH_PER_SIGMA)
    if stray_percent:
        maps["filling_factor"] = np.full((1, 1), 1 - stray_percent / 100)
    depths = (log_tau[order] + round(math.log10(mu), 4)).round(10)
    return Atmosphere(maps, Grid((1, 1)), None, depths, units, mu)


def _count_numbers(line: str) -> int:
    return len(re.findall(r"[\d.]*\d\.?(?:[eEdD][-+]?\d+)?", line))


def _check_table(table: np.ndarray, head: np.ndarray) -> None:
    """Refuse a table, or a first line `head`, whose values cannot be those of a SIR model."""
    steps = np.diff(table[:, 0])
    coolest = table[:, 1].min()
    macroturbulence, _, stray_percent = head
    if not (np.isfinite(table).all() and np.isfinite(head).all()):
        raise InputError("holds NaN or infinity. Give finite numbers.")
    if (
        len(table) < 4
        or not ((steps > 0).all() or (steps < 0).all())
        or abs(table[:, 0]).max() > 20
    ):
        raise InputError("its first column is not log tau. Give 4 or more depths, in order.")
    if coolest < 1000:
        raise InputError(
            f"its second column falls to {coolest:g}, which is no temperature in K. Give the "
            "model, not its errors."
        )
    if macroturbulence < 0 or not 0 <= stray_percent < 100:
        raise InputError(
            "its first line is not macroturbulence (km/s), filling factor and stray light (%). "
            "Correct it."
        )
