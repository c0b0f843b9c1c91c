"""What one rank contributes to the result. Ranks, tiles and blocks all go this way."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchinv.cluster.pieces import Part, shape_of
from torchinv.data import Window
from torchinv.inversion import outcome
from torchinv.inversion.term import WindowTerm
from torchinv.io.checkpoint import Patch


class Share:
    """What one rank contributes of one piece. Every patch has a time axis."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.patches: dict[str, Patch] = {}
        self.facts: dict[str, Any] = {"squares": 0.0, "points": 0}

    def add_maps(
        self, group: str, maps: Mapping[str, np.ndarray], corner: Sequence[int] = (0, 0)
    ) -> None:
        """Keep the piece's core of `maps`, and whatever of them lies beyond the whole field.

        Args:
            corner: of the maps, in pixels from that of the piece's grid.
        """
        piece, sizes = self.part.piece, shape_of(self.part.whole)
        origin = np.add([span.start for span in piece.solved], (0, *corner))
        low = [span.start if span.start else -np.inf for span in piece.core]
        high = [s.stop if s.stop < n else np.inf for s, n in zip(piece.core, sizes, strict=True)]
        for name, values in maps.items():
            values = values if values.ndim == 3 else values[None]
            start, stop = (
                np.clip(end - origin, 0, values.shape).astype(int) for end in (low, high)
            )
            if (stop > start).all():
                kept = values[*map(slice, start, stop)]
                self.patches[f"{group}/{name}"] = Patch(tuple((origin + start).tolist()), kept)

    def add_fit(self, window: Window, stokes: np.ndarray, corner: Sequence[int] = (0, 0)) -> None:
        """Keep the pixels that the piece owns of the fit to a crop of one of its windows.

        Args:
            stokes: shaped like the crop's; it is changed.
            corner: of the crop, in pixels of the piece's window.
        """
        if window.name not in self.part.starts:
            return
        frames = stokes if stokes.ndim == 5 else stokes[None]
        owned = self.part.owns(window)
        frames[~owned] = np.nan
        if not owned.any():
            return
        fit, squares, points = outcome.window_fit(self.part.job, window, stokes)
        self.facts["squares"] += squares
        self.facts["points"] += points
        spans = [np.flatnonzero(owned.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(span[0], span[-1] + 1) for span in spans)
        start = np.add(self.part.starts[window.name], (0, *corner)) + [span[0] for span in spans]
        for name, values in (("stokes", frames), ("chi2", fit.chi2.reshape(owned.shape))):
            self.patches[f"fit/{window.name}/{name}"] = Patch(tuple(start.tolist()), values[box])

    def add_prediction(self, term: WindowTerm, x: Tensor) -> None:
        """`add_fit` of what the window of `term` sees of the unknowns x."""
        spectra = term.predict(x).permute(2, 3, 4, 0, 1).contiguous().cpu().numpy()
        spectra[:, ~term.kept] = np.nan
        corner = [span.start for span in term.crop]
        self.add_fit(term.window, spectra.reshape(term.window.stokes.shape), corner)
