"""What an inversion returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from os import PathLike
from typing import Any

import numpy as np

from torchinv.data import writers
from torchinv.data.atmosphere import Atmosphere


class PixelStatus(IntEnum):
    """Values of `Result.pixel_status`."""

    CONVERGED = 0
    AT_BOUND = 1
    NO_DATA = 2
    FAILED = 3
    STEP_LIMIT = 4


@dataclass(frozen=True, eq=False)
class WindowFit:
    """The solution as one window sees it.

    Attributes:
        stokes: the observation's shape; NaN in pixels that were left out.
        chi2: (..., ny, nx) mean squared weighted residual of each pixel.
        offset, rotation: the geometry that was used, in arcsec and degrees.
        sigma: the noise that was used, where the observation gave none.
        calibration: fitted instrument parameters, name to (value, uncertainty).
    """

    stokes: np.ndarray
    chi2: np.ndarray
    offset: tuple[float, float]
    rotation: float
    sigma: np.ndarray | None = None
    calibration: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Result:
    """The fitted atmosphere, its errors, and how it was found.

    Attributes:
        model: the maps on the model grid.
        uncertainty: one standard deviation of each map; empty if none was asked for.
        fits: by window name.
        chi2: mean squared weighted residual over the observed points, without penalties.
        status: why the solver stopped.
        mu: of the observation.
        pixel_status: (..., ny, nx) of `PixelStatus`.
        solved: the whole area that was solved for, where it is wider than `model`.
        regularization: the final weight of each penalised quantity.
        config: the resolved settings.
        statistics: counts and times: steps, cg_iterations, jacobian_evaluations, seconds.
        metadata: the observation's, plus `lines`, the rest wavelengths that were used.
        versions: of the packages that made it.
    """

    model: Atmosphere
    uncertainty: dict[str, np.ndarray]
    fits: dict[str, WindowFit]
    chi2: float
    status: str
    mu: float = 1.0
    pixel_status: np.ndarray | None = None
    solved: Atmosphere | None = None
    regularization: dict[str, float] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result file, atomically."""
        writers.write(self, path)
