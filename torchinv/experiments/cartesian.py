"""The conversion of parameter maps to and from a form that can be averaged and interpolated.

The magnetic field's strength, inclination and azimuth φ are replaced by B_los, B_trans cos 2φ and
B_trans sin 2φ. Doubling the azimuth respects its 180° ambiguity: 1° and 179° become neighbours.
"""

from collections.abc import Sequence

import numpy as np

from torchinv.data import PARAMETERS, Atmosphere, Grid

#: The parameters of a stratified scene other than the magnetic field.
_STRATIFIED_SCALARS = ("temperature", "velocity", "microturbulence", "gas_pressure")


def scalar_names(atmosphere: Atmosphere) -> list[str]:
    """Return the names of the parameters other than the magnetic field, in the order of stacking.

    They include a Milne-Eddington model's maps for single lines, such as `eta0_fe6173`.
    """
    if atmosphere.log_tau is not None:
        return [name for name in _STRATIFIED_SCALARS if name in atmosphere.maps]
    if "temperature" in atmosphere.maps:  # It is one layer of a stratified atmosphere.
        return [name for name in (*_STRATIFIED_SCALARS, "continuum") if name in atmosphere.maps]
    per_line = [name for name in atmosphere.maps if name.rpartition("_")[0] in PARAMETERS[3:]]
    return [*PARAMETERS[3:], *per_line]


def to_cartesian(atmosphere: Atmosphere, names: Sequence[str] | None = None) -> np.ndarray:
    """Stack the maps of `atmosphere` as a float32 array (planes, ny, nx[, nz]).

    The planes are B_los, B_trans cos 2φ and B_trans sin 2φ in G, and then the maps `names`, which
    are by default the `scalar_names`.
    """
    doubled = 2 * np.radians(atmosphere["azimuth"])
    transverse = atmosphere.b_trans
    field = [atmosphere.b_los, transverse * np.cos(doubled), transverse * np.sin(doubled)]
    scalars = [atmosphere[name] for name in names or scalar_names(atmosphere)]
    return np.stack(field + scalars).astype(np.float32)


def from_cartesian(
    planes: np.ndarray,
    grid: Grid,
    names: Sequence[str] = PARAMETERS[3:],
    log_tau: np.ndarray | None = None,
) -> Atmosphere:
    """Rebuild an atmosphere from the planes that `to_cartesian` made.

    Args:
        names: the names of the planes after the three of the magnetic field.
        log_tau: the depths (nz,) of a stratified atmosphere.
    """
    longitudinal, cosine, sine, *others = planes.astype(np.float32)
    transverse = np.hypot(cosine, sine)
    field = [
        np.hypot(longitudinal, transverse),
        np.degrees(np.arctan2(transverse, longitudinal)),
        # The modulo is taken twice, since the first rounds a tiny negative angle to 180.
        np.degrees(np.arctan2(sine, cosine)) / 2 % 180 % 180,
    ]
    maps = dict(zip((*PARAMETERS[:3], *names), field + others, strict=True))
    return Atmosphere(maps, grid, log_tau=log_tau)
