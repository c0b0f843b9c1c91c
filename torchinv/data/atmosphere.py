"""Maps of Milne-Eddington parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchinv.data.errors import InputError
from torchinv.data.grid import Grid

#: The nine parameters, in tensor order.
PARAMETERS = (
    "field_strength",
    "inclination",
    "azimuth",
    "velocity",
    "doppler_width",
    "eta0",
    "damping",
    "s0",
    "s1",
)

UNITS = {
    "field_strength": "G",
    "inclination": "degree",
    "azimuth": "degree",
    "velocity": "km/s",
    "doppler_width": "Angstrom",
    "eta0": "",
    "damping": "",
    "s0": "data",
    "s1": "data",
    "macroturbulence": "km/s",
    "filling_factor": "",
}


@dataclass(frozen=True, eq=False)
class Atmosphere:
    """Parameter maps on a grid.

    Attributes:
        maps: name to (ny, nx), or (nt, ny, nx) with `time`, in the units of `UNITS`.
        grid: where the pixels lie.
        time: (nt,) seconds.
    """

    maps: dict[str, np.ndarray]
    grid: Grid
    time: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = (*(() if self.time is None else self.time.shape), *self.grid.shape)
        for name, values in self.maps.items():
            if values.shape != shape:
                raise InputError(f"model: `{name}` has shape {values.shape}. Give it as {shape}.")

    @classmethod
    def from_array(
        cls,
        values: np.ndarray,
        grid: Grid,
        names: Sequence[str] = PARAMETERS,
        time: np.ndarray | None = None,
    ) -> "Atmosphere":
        """From (..., ny, nx, len(names))."""
        return cls(dict(zip(names, np.moveaxis(values, -1, 0), strict=True)), grid, time)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.maps[name]

    def to_array(self, names: Sequence[str] = PARAMETERS) -> np.ndarray:
        """(..., ny, nx, len(names)), as `MilneEddington` takes it."""
        return np.stack([self.maps[name] for name in names], -1)

    def crop(self, rows: slice, columns: slice) -> "Atmosphere":
        """The pixels [rows, columns], left where they are on the sky."""
        ny, nx = self.grid.shape
        rows, columns = slice(*rows.indices(ny)[:2]), slice(*columns.indices(nx)[:2])
        maps = {name: values[..., rows, columns] for name, values in self.maps.items()}
        return replace(self, maps=maps, grid=self.grid.region(rows, columns))

    @property
    def b_los(self) -> np.ndarray:
        """B cos(inclination) in G, positive toward the observer."""
        return self["field_strength"] * np.cos(np.radians(self["inclination"]))

    @property
    def b_trans(self) -> np.ndarray:
        """B sin(inclination) in G."""
        return self["field_strength"] * np.sin(np.radians(self["inclination"]))

    def continuum(self, mu: float = 1.0) -> np.ndarray:
        """s0 + mu s1, in the data's unit."""
        return self["s0"] + mu * self["s1"]
