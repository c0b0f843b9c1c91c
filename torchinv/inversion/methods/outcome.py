"""The result of a fit on one rank: its maps, its fitted spectra and its statistics."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchinv.data import Atmosphere, Window


class FittedSpectra(NamedTuple):
    """The fitted spectra of a crop of one window.

    Attributes:
        window: the crop, with its observed spectra.
        corner: the row and the column of the crop's first pixel in the whole window.
        stokes: the fitted spectra, in the shape of the crop's.
        outliers: a mask, which broadcasts to `stokes`, of the samples that the fit left out. It is
            None if they are to be found again from the residuals.
    """

    window: Window
    corner: tuple[int, int]
    stokes: np.ndarray
    outliers: np.ndarray | None = None


@dataclass(frozen=True)
class FitOutcome:
    """One rank's part of a solution. The grid of each set of maps gives its position.

    Attributes:
        groups: the sets of maps "model", "uncertainty" and "pixel". The last holds the map "status"
            of `PixelStatus` and, if there are error bars, the map "effective_parameters".
        spectra: the fitted spectra of each window, without a calibrated gain or stray light. They
            may be computed only as they are iterated over.
        facts: JSON-compatible figures of the whole fit. They are empty on all ranks but one.
        instrument: the value and the uncertainty of each calibrated parameter, by window.
    """

    groups: dict[str, Atmosphere]
    spectra: Iterable[FittedSpectra]
    facts: dict[str, Any]
    instrument: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
