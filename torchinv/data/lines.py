"""Spectral lines and their catalogue."""

import math
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from torchinv.data.errors import InputError, check_choice
from torchinv.data.text import read_text

BUILT_IN = Path(__file__).with_name("lines.toml")


@dataclass(frozen=True)
class Line:
    """An electric-dipole transition.

    Attributes:
        name: its key in the catalogue.
        wavelength: in air, in Å.
        j, g: total angular momenta and Landé factors, (lower, upper).
        log_gf: decimal logarithm of the weighted oscillator strength.
    """

    name: str
    wavelength: float
    j: tuple[float, float]
    g: tuple[float, float]
    log_gf: float

    def __post_init__(self) -> None:
        if len(self.j) != 2 or len(self.g) != 2:
            raise InputError(f"line {self.name!r}: give `j` and `g` as [lower, upper].")
        numbers = (self.wavelength, *self.j, *self.g, self.log_gf)
        if not all(map(math.isfinite, numbers)) or self.wavelength <= 0:
            raise InputError(f"line {self.name!r}: give finite numbers and a wavelength in Å.")
        lower, upper = self.j
        if abs(upper - lower) not in (0, 1) or min(self.j) < 0 or 2 * lower % 1 or max(self.j) == 0:
            raise InputError(
                f"line {self.name!r}: `j` = {list(self.j)} is no dipole transition. Give whole or "
                "half-whole numbers that differ by 0 or 1 and are not both 0."
            )

    @property
    def effective_lande(self) -> float:
        """The Landé factor of the triplet with the same centres of gravity."""
        (jl, ju), (gl, gu) = self.j, self.g
        return (gl + gu) / 2 + (gu - gl) * (ju * (ju + 1) - jl * (jl + 1)) / 4


def catalogue(extra: str | PathLike[str] | None = None) -> dict[str, Line]:
    """The built-in lines by name, extended or overridden by the TOML file `extra`."""
    return _read(BUILT_IN) | ({} if extra is None else _read(Path(extra)))


def find_lines(
    lines: Iterable[str | Line], extra: str | PathLike[str] | None = None
) -> tuple[Line, ...]:
    """Look up the names among `lines`; `Line` objects pass through."""
    known = catalogue(extra)
    found = []
    for line in [lines] if isinstance(lines, str) else lines:
        if not isinstance(line, Line):
            check_choice("`lines` (model.catalogue=FILE adds more)", line, known)
        found.append(line if isinstance(line, Line) else known[line])
    return tuple(dict.fromkeys(found))


def _read(path: Path) -> dict[str, Line]:
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML ({error}). Correct that line.") from None
    lines = {}
    for name, table in tables.items():
        try:
            lines[name] = Line(name, **table | {"j": tuple(table["j"]), "g": tuple(table["g"])})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError):
            raise InputError(
                f"{path}: line {name!r} is malformed. Give the numbers `wavelength` and `log_gf` "
                "and the pairs `j` and `g`, and nothing else."
            ) from None
    return lines
