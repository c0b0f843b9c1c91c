"""The log of an inversion's or a training's history for TensorBoard."""

import json
import logging
import math
import os
import socket
import time
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchinv.data import Atmosphere, Progress, Result
from torchinv.data.result import criterion_totals

log = logging.getLogger(__name__)

#: The figures of a result that are logged at the end, under the tags final/NAME.
_FINAL_SCALARS = ("chi2", "seconds", "steps", "cg_iterations", "jacobian_evaluations")
#: The approximate fraction of a run's time that may be spent on logging maps.
_MAP_TIME_SHARE = 0.02


class TensorBoardLog:
    """A callback that logs chi2, other scalars and the evolving maps of a fit for TensorBoard.

    `torchinv.invert(..., tensorboard=FOLDER)` sets one up for you. To do so yourself, enter it as a
    context manager, and pass it among the `callbacks` of `torchinv.invert` or `torchinv.train`::

        with TensorBoardLog("logs/first", observation.mu) as board:
            result = torchinv.invert(observation, callbacks=[board])
            board.finish(result, {"method": result.config["method"]})

    Then run ``tensorboard --logdir logs``, which shows each subfolder as one run. The tags are:

    - "chi2", and each key of `Progress.scalars`, at every step.
    - "Convergence/NAME": chi2, log10_chi2, seconds and total_cg_iterations.
    - "maps/NAME": an image of each map in its first frame, and at log tau = -1 if it is stratified.
      Steps are skipped as necessary to keep the cost of the images near 2 % of the run's time.
    - "final/NAME": the chi2, the time and the solver's counts of the result that `finish` is given.
    - "Criteria/BIC" and "Criteria/effective_parameters" of that result, if it has error bars.

    TensorBoard is imported only when the first event is logged. If the log cannot be written, one
    warning is logged and the fit goes on without it.

    Args:
        folder: the folder for the event file; it is created if necessary.
        mu: the observation's cosine of the heliocentric angle, for the map of the continuum.
    """

    def __init__(self, folder: str | PathLike[str], mu: float = 1.0) -> None:
        self.folder = Path(folder)
        self.mu = mu
        self._writer: Any = None
        self._has_failed = False
        self._step = 0
        self._next_maps_at = 0.0
        self._started_at = time.monotonic()
        self._cg_iterations = 0.0

    def __enter__(self) -> "TensorBoardLog":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._writer is not None:
            self._writer.close()

    def __call__(self, progress: Progress) -> None:
        """Log the scalars of one report of progress, and its maps if they are due."""
        self._step = progress.step
        self._cg_iterations += progress.scalars.get("cg_iterations", 0)
        self._write_scalars(
            {"chi2": progress.chi2} | progress.scalars | self._convergence_scalars(progress.chi2)
        )
        if progress.model is not None and time.monotonic() >= self._next_maps_at:
            start = time.thread_time()
            self._write_maps(progress.model())
            # The first call's time includes imports, so it does not predict the next call's.
            cost = time.thread_time() - start if self._next_maps_at else 0.0
            self._next_maps_at = time.monotonic() + cost / _MAP_TIME_SHARE

    def finish(self, result: Result, hyperparameters: Mapping[str, Any]) -> None:
        """Log the final maps and figures, and this run's row of TensorBoard's HParams table.

        Calling it is optional. Do so once, after the fit and within the `with` block.

        Args:
            result: the result of the inversion.
            hyperparameters: the settings by which to compare runs, by the name of their column.
                Values other than booleans, numbers and strings are stored as JSON text.
        """
        from tensorboard.plugins.hparams import summary_v2 as hparams

        self._step += 1
        self._write_maps(result.model)
        row = {name: _to_hparam(value) for name, value in hyperparameters.items()}
        # With no columns declared, TensorBoard puts those first that differ between runs.
        self._write(hparams.hparams_pb(row, trial_id=_to_hparam(str(self.folder))))
        final = result.statistics | {"chi2": result.chi2}
        scalars = {f"final/{name}": final[name] for name in _FINAL_SCALARS if name in final}
        for name, total in criterion_totals(result).items():
            scalars["Criteria/BIC" if name == "bic" else f"Criteria/{name}"] = total
        self._write_scalars(scalars | self._convergence_scalars(result.chi2))

    def _convergence_scalars(self, chi2: float) -> dict[str, float]:
        """Return the main measures of convergence, by their tags "Convergence/NAME".

        TensorBoard sorts tags with a capital first. It therefore opens on these charts, and its
        HParams table on their last values.
        """
        scalars = {"chi2": chi2, "seconds": time.monotonic() - self._started_at}
        if chi2 > 0:
            scalars["log10_chi2"] = math.log10(chi2)
        if self._cg_iterations:
            scalars["total_cg_iterations"] = self._cg_iterations
        return {f"Convergence/{name}": value for name, value in scalars.items()}

    def _write_scalars(self, scalars: Mapping[str, float]) -> None:
        """Log numbers by their tags, at the current step."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(Summary(value=values))

    def _write_maps(self, model: Atmosphere) -> None:
        """Log a thumbnail of each map of `model`, at the current step."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        from torchinv.report.thumbnails import render_thumbnails

        pictures = render_thumbnails(model if self.mu == 1 else replace(model, mu=self.mu))
        values = [
            Summary.Value(tag=_to_hparam(f"maps/{name}"), image=Summary.Image(**picture))
            for name, picture in pictures.items()
        ]
        self._write(Summary(value=values))

    def _write(self, summary: Any) -> None:
        """Append a TensorBoard `Summary` to the event file, which the first call creates.

        After an `OSError` it warns, and all later calls do nothing.
        """
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        if self._has_failed:
            return
        events = [Event(wall_time=time.time(), step=self._step, summary=summary)]
        try:
            if self._writer is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                name = f"events.out.tfevents.{time.time_ns()}.{socket.gethostname()}.{os.getpid()}"
                self._writer = RecordWriter((self.folder / name).open("xb", buffering=0))
                events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
            for event in events:
                self._writer.write(event.SerializeToString())
        except OSError as error:
            self._has_failed = True
            log.warning(
                "%s: the TensorBoard log stops here (%s), but the fit goes on. For a whole log, "
                "give a writable folder on a disk with free space.",
                self.folder,
                error.strerror,
            )


def _to_hparam(value: Any) -> bool | float | str:
    """Convert `value` to a type that the HParams table takes: a boolean, a number or UTF-8 text."""
    if isinstance(value, bool | int | float):
        return value
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return text.encode(errors="replace").decode()
