"""Calibrates the instrument on a central box, when the whole field is solved in tiles or strips."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchinv.data import Progress, Window
from torchinv.inversion.calibration.corrections import with_optics
from torchinv.inversion.calibration.fit import calibrated_fit, report_calibration
from torchinv.inversion.calibration.fitted_instrument import CalibrationEntries, CalibrationTable
from torchinv.inversion.calibration.oscillator_strengths import fit_log_gf
from torchinv.inversion.calibration.unknowns import GEOMETRY, InstrumentUnknowns
from torchinv.inversion.methods.first_guess import FirstGuess
from torchinv.inversion.setup.job import Job
from torchinv.parallel.ranks import Ranks
from torchinv.parallel.stopping import check_signals
from torchinv.runs.checkpoints.checkpointer import Checkpointer
from torchinv.runs.coupled_method import run_checkpointed
from torchinv.runs.planning import METHODS
from torchinv.runs.progress_forwarder import ProgressForwarder
from torchinv.runs.tiling import central_tile

log = logging.getLogger(__name__)


def calibrate_centre(
    job: Job,
    shape: Sequence[int],
    guess: FirstGuess,
    checkpointer: Checkpointer,
    progress: ProgressForwarder,
    ranks: Ranks,
) -> CalibrationTable:
    """Fit the instrument on a central box, and return its parameters for the whole windows.

    All ranks must call this. The first rank fits alone, while the others wait for its result.

    Args:
        shape: the frames, rows and columns of the box.
        checkpointer: one that was made for a single process.
    """
    if not ranks.is_first:
        while ranks.any(False):
            pass
        return ranks.share(None)
    size = f"{shape[1]} x {shape[2]} pixels"
    if job.domain.frames > 1:
        size += f" of {shape[0]} frames"
    log.info("Calibrating on the central %s; then the whole is solved with that instrument.", size)
    centre = _central_job(job, shape)
    guess = replace(guess, calibration=_recentre_table(guess.calibration, job, centre))

    def keep_alive(_: object) -> None:
        """Send a message after each step, so that the waiting ranks do not time out."""
        ranks.any(True)

    progress.begin_fit("calibrating, ")
    if METHODS[job.settings.method].applies_optics:
        fit = calibrated_fit(centre, [progress, keep_alive])
        end = run_checkpointed("calibration", fit, guess, checkpointer, progress)
        table, chi2 = _recentre_table(fit.table(end.state), centre, job), end.chi2
    else:
        table, chi2 = _calibrate_pixelwise(centre, guess, keep_alive)
    _report(table, chi2, progress)
    progress.begin_fit("")
    ranks.any(False)
    return ranks.share(table)


def _calibrate_pixelwise(
    job: Job, guess: FirstGuess, after_step: Callable[[float], None]
) -> tuple[CalibrationTable, float]:
    """Fit the oscillator strengths to independent pixels, and return them with the median chi2."""
    unknowns = InstrumentUnknowns(job, {})
    u, errors, chi2 = fit_log_gf(unknowns, guess, lambda _: check_signals(), after_step)
    return report_calibration(unknowns, u, errors), chi2


def _central_job(job: Job, shape: Sequence[int]) -> Job:
    """Cut the central box out of `job`, with its data in memory."""
    centre = central_tile(job, shape).load().job
    wanted = job.settings.calibrate
    is_part = centre.domain.grid != job.domain.grid
    if is_part and GEOMETRY & set(wanted) and "offset" not in wanted:
        # A window that turns or stretches about its own centre shifts any part of itself.
        wanted = ["offset", *wanted]
    return replace(centre, settings=replace(job.settings, calibrate=wanted))


def _recentre_table(table: CalibrationTable, source: Job, target: Job) -> CalibrationTable:
    """Convert the calibration of the windows of `source` to their other crops in `target`."""
    pairs = zip(source.windows, target.windows, strict=True)
    return table | {
        a.name: _recentre_offset(table[a.name], a, b) for a, b in pairs if a.name in table
    }


def _recentre_offset(
    entries: CalibrationEntries, source: Window, target: Window
) -> CalibrationEntries:
    """Convert the fitted offset of the crop `source` to that of `target`, with its error.

    An offset is the position of a window's centre, so it depends on the rotation and the scale.
    """
    if "offset_y" not in entries:
        return entries
    values = {name: value for name, (value, _) in entries.items()}
    errors = {name: error for name, (_, error) in entries.items()}
    y, x = with_optics(source, values).grid.position(*source.grid.index(*target.grid.offset))
    dy, dx = y - values["offset_y"], x - values["offset_x"]
    angle_error = math.radians(errors.get("rotation", 0))
    scale_error = errors.get("scale", 0)
    return entries | {
        "offset_y": (float(y), math.hypot(errors["offset_y"], dx * angle_error, dy * scale_error)),
        "offset_x": (float(x), math.hypot(errors["offset_x"], dy * angle_error, dx * scale_error)),
    }


def _report(table: CalibrationTable, chi2: float, progress: ProgressForwarder) -> None:
    """Log the whole windows' offsets, and send all calibrated values to the callbacks."""
    scalars = {}
    for window, entries in table.items():
        for name, (value, error) in entries.items():
            scalars[f"calibration/{window}/{name}"] = value
            scalars[f"calibration_uncertainty/{window}/{name}"] = error
        if "offset_y" in entries:
            message = "The offset of the whole of %s is (%.6g ± %.2g, %.6g ± %.2g) arcsec."
            log.info(message, window, *entries["offset_y"], *entries["offset_x"])
    progress.step += 1
    progress.send(Progress("calibrated", progress.step, chi2, scalars))
