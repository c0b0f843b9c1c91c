"""Shows the work of many pieces and ranks to the first rank's callbacks as one run."""

from collections.abc import Sequence
from dataclasses import replace

from torchinv.cluster.ranks import Ranks
from torchinv.data import Atmosphere, Callback, Progress


class Relay:
    """A callback for every rank, which passes on to `callbacks` on the first.

    Attributes:
        label: goes before the name of each stage.
        offset: is added to each step, so that steps count on from piece to piece.
    """

    def __init__(self, callbacks: Sequence[Callback], ranks: Ranks) -> None:
        self.callbacks, self.ranks = callbacks, ranks
        self.label, self.offset, self.step = "", 0, 0

    def __call__(self, progress: Progress) -> None:
        gather, self.step = progress.model, self.offset + progress.step
        if not self.ranks.is_first:
            while self._agree(False) and gather is not None:
                gather()
            return

        def model() -> Atmosphere:
            """Every rank has a part of the maps, so all must be told that they are wanted."""
            assert gather is not None
            self._agree(True)
            return gather()

        stage = self.label + progress.stage
        for callback in self.callbacks:
            callback(replace(progress, stage=stage, step=self.step, model=gather and model))
        self._agree(False)

    def _agree(self, wanted: bool) -> bool:
        return bool(self.ranks.numbers([wanted])[0][0])
