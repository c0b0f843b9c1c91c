"""Synthesises the fitted spectra from the joined maps of all tiles of a coupled inversion.

The PSF carries light across the tiles' borders, so a tile's own spectra would differ from those of
the joined maps. The spectra made here are those that one process would make from the whole result.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.inversion.methods.first_guess import FirstGuess, starting_point
from torchinv.inversion.methods.outcome import FittedSpectra
from torchinv.inversion.problem.window_term import WindowTerm
from torchinv.inversion.setup.job import Job
from torchinv.inversion.setup.layout import Layout, lay_out
from torchinv.inversion.setup.light_sources import blur_reach, source_box, wrap_around
from torchinv.io.formats.checkpoint_file import CheckpointRecord
from torchinv.parallel.ranks import Ranks
from torchinv.parallel.strip import Strip
from torchinv.runs.assembly import solved_atmosphere
from torchinv.runs.tile_result import TileResult
from torchinv.runs.tiling import TileBounds, TileJob, TilePlan


class JoinedSpectra:
    """Makes the spectra of one tile at a time, from the joined maps in and around that tile.

    Args:
        records: what all ranks have stored of all tiles.

    Attributes:
        solution: the joined maps, which are read from `records` as they are needed.
        fitted_tiles: the indices of the tiles that had data.
        reach: the distance (y, x) in model pixels from which light reaches a window's pixel.
    """

    def __init__(
        self, job: Job, plan: TilePlan, records: Sequence[CheckpointRecord], ranks: Ranks
    ) -> None:
        self.job = job
        self.plan = plan
        self.ranks = ranks
        self.solution = solved_atmosphere(job, records)
        self.layout = lay_out(job.domain, job.windows, quiet=True)
        self.fitted_tiles = {record.facts["tile"] for record in records if record.arrays}
        self.reach = blur_reach(job.domain, job.windows)

    def of_tile(self, index: int) -> TileResult:
        """Return this rank's part of the spectra that a tile owns. All ranks must call this."""
        bounds = self.plan[index]
        # This covers the whole field in the tile's frames, but only what is needed will be read.
        seen = (bounds.seen[0], *self.plan.data_box[1:])
        solved = (bounds.solved[0], *bounds.core[1:])
        result = TileResult(TileJob.cut(self.job, TileBounds(bounds.core, seen, solved)))
        if index not in self.fitted_tiles:
            return result
        job = result.tile.job
        owned = self.plan.owned_box(index)[1:]
        fitted = self.job.domain.grid.region(*self._with_rim(owned))
        # A user's operator may see further than its typical kernel does.
        margins = [job.domain.optics(window).margin(fitted) + 1 for window in job.windows]
        reach = np.max([self.reach, *margins], 0).tolist()
        rows, columns = source_box(self.layout, owned, reach, job.domain.edge)
        grid = self.layout.solved.region(rows, columns)
        layout = Layout(grid, fitted, self.layout.core)
        strip = Strip(grid, self.ranks)
        own_rows = slice(rows.start + strip.rows.start, rows.start + strip.rows.stop)
        x = self._read_unknowns(job, bounds.solved[0], own_rows, columns)
        for window in job.windows:
            term = WindowTerm(window, job.forward, job.weighting, layout, strip)
            warm_up(term.model.kernel.compiled, 0, job.settings.compile)
            spectra = FittedSpectra(term.window, term.corner, term.spectra(x))
            result.add_spectra(spectra, is_shared=True)
        return result

    def _with_rim(self, owned: Sequence[slice]) -> list[slice]:
        """Widen the rows and columns by one pixel, for the data that are centred on a border."""
        pairs = zip(owned, self.plan.data_box[1:], strict=True)
        return [slice(max(a.start - 1, b.start), min(a.stop + 1, b.stop)) for a, b in pairs]

    def _read_unknowns(self, job: Job, frames: slice, rows: slice, columns: slice) -> Tensor:
        """Read the unknowns (p, nt, ny, nx) of the solution, whose grid is taken to be periodic."""
        model, grid = self.solution, self.layout.solved
        if model.time is not None:
            maps = {name: values[frames] for name, values in model.maps.items()}
            model = replace(model, maps=maps, time=model.time[frames])
        guess = FirstGuess.of(model)
        blocks = []
        for some_rows in wrap_around(rows, grid.shape[0]):
            areas = [grid.region(some_rows, part) for part in wrap_around(columns, grid.shape[1])]
            blocks.append(torch.cat([starting_point(job, guess, area) for area in areas], -1))
        return torch.cat(blocks, -2)
