"""Parameter maps in a form that can be averaged and interpolated."""

import numpy as np

from torchinv.data import PARAMETERS, Atmosphere, Grid

_SCALARS = PARAMETERS[3:]


def to_cartesian(atmosphere: Atmosphere) -> np.ndarray:
    """(9, ny, nx): B_los, B_trans cos 2φ, B_trans sin 2φ, then the other six parameters.

    The doubled azimuth φ makes 1° and 179° the neighbours that they are.
    """
    doubled = 2 * np.radians(atmosphere["azimuth"])
    transverse = atmosphere.b_trans
    field = [atmosphere.b_los, transverse * np.cos(doubled), transverse * np.sin(doubled)]
    return np.stack(field + [atmosphere[name] for name in _SCALARS]).astype(np.float32)


def from_cartesian(planes: np.ndarray, grid: Grid) -> Atmosphere:
    """The inverse of `to_cartesian`."""
    along, cosine, sine, *others = planes.astype(np.float32)
    transverse = np.hypot(cosine, sine)
    field = [
        np.hypot(along, transverse),
        np.degrees(np.arctan2(transverse, along)),
        # Twice, since a tiny negative angle rounds to 180.
        np.degrees(np.arctan2(sine, cosine)) / 2 % 180 % 180,
    ]
    return Atmosphere(dict(zip(PARAMETERS, field + others, strict=True)), grid)
