"""Writes an inversion's history for TensorBoard."""

import io
import json
import logging
import math
import os
import socket
import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import Atmosphere, Progress, Result
from torchinv.report.quantities import QUANTITIES, maps_of

log = logging.getLogger(__name__)

# The HParams table opens with the first five tags; "Final/" sorts before all the others.
_FINAL = ("chi2", "seconds", "steps", "cg_iterations", "jacobian_evaluations")
_MAP_SIDE = 256  # pixels, roughly
_MAP_TIME_SHARE = 0.02  # of the run, roughly


class TensorBoardLog:
    """A callback and context manager that logs scalars, evolving maps and hyperparameters.

    TensorBoard is imported at the first event. A log that cannot be written is given up with
    a warning, and the inversion goes on.

    Args:
        folder: for the event file.
        mu: of the observation, for the continuum.
    """

    def __init__(self, folder: str | PathLike[str], mu: float = 1.0) -> None:
        self.folder, self.mu = Path(folder), mu
        self._records: Any = None
        self._has_failed = False
        self._step = 0
        self._next_maps = 0.0

    def __enter__(self) -> "TensorBoardLog":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._records is not None:
            self._records.close()

    def __call__(self, progress: Progress) -> None:
        self._step = progress.step
        self._write_scalars({"chi2": progress.chi2} | progress.scalars)
        if progress.model is not None and time.monotonic() >= self._next_maps:
            start = time.thread_time()
            self._write_maps(progress.model())
            # The first time includes imports, and says nothing about the next.
            cost = time.thread_time() - start if self._next_maps else 0.0
            self._next_maps = time.monotonic() + cost / _MAP_TIME_SHARE

    def finish(self, result: Result, hyperparameters: Mapping[str, Any]) -> None:
        """Add the final maps, and this run's row of the HParams table."""
        from tensorboard.plugins.hparams import summary_v2 as hparams

        self._step += 1
        self._write_maps(result.model)
        row = {name: _cell(value) for name, value in hyperparameters.items()}
        # With no columns declared, TensorBoard puts those first that differ between runs.
        self._write(hparams.hparams_pb(row, trial_id=_cell(str(self.folder))))
        final = result.statistics | {"chi2": result.chi2}
        self._write_scalars({f"Final/{name}": final[name] for name in _FINAL if name in final})

    def _write_scalars(self, scalars: Mapping[str, float]) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(Summary(value=values))

    def _write_maps(self, model: Atmosphere) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        values = [
            Summary.Value(tag=f"maps/{name}", image=Summary.Image(**_picture(name, values)))
            for name, values in maps_of(model, self.mu).items()
        ]
        self._write(Summary(value=values))

    def _write(self, summary: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        if self._has_failed:
            return
        events = [Event(wall_time=time.time(), step=self._step, summary=summary)]
        try:
            if self._records is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                name = f"events.out.tfevents.{time.time_ns()}.{socket.gethostname()}.{os.getpid()}"
                self._records = RecordWriter((self.folder / name).open("xb", buffering=0))
                events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
            for event in events:
                self._records.write(event.SerializeToString())
        except OSError as error:
            self._has_failed = True
            log.warning("%s: the TensorBoard log stops here (%s).", self.folder, error.strerror)


def _cell(value: Any) -> bool | float | str:
    """`value` as one of the types that the table takes."""
    if isinstance(value, bool | int | float):
        return value
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return text.encode(errors="replace").decode()


def _picture(name: str, values: np.ndarray) -> dict[str, Any]:
    """The fields of a `Summary.Image` of a map, or of the first frame of a series."""
    from matplotlib import colormaps
    from PIL import Image

    values = values.reshape(-1, *values.shape[-2:])[0]
    stride = math.ceil(max(values.shape) / (2 * _MAP_SIDE))
    values = values[::stride, ::stride][::-1]
    low, high = QUANTITIES[name].limits(values)
    image = Image.fromarray(
        colormaps[QUANTITIES[name].colours]((values - low) / (high - low), bytes=True)
    )
    zoom = max(1, _MAP_SIDE // max(values.shape))
    image = image.resize((zoom * image.width, zoom * image.height), Image.Resampling.NEAREST)
    png = io.BytesIO()
    image.save(png, "PNG", compress_level=1)
    return {
        "height": image.height,
        "width": image.width,
        "colorspace": 4,
        "encoded_image_string": png.getvalue(),
    }
