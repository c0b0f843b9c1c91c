"""`torchinv.invert`, the Python function that runs an inversion."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from torchinv.data import Callback, FitWarning, InputError, Observation, Result, Settings
from torchinv.data.settings import describe_settings
from torchinv.devices.selection import find_device
from torchinv.inversion.setup.job import merge_settings
from torchinv.io import check_writable, load_result
from torchinv.parallel.ranks import Ranks
from torchinv.report import ProgressDisplay, TensorBoardLog
from torchinv.report.display import is_notebook
from torchinv.runs.runner import Runner
from torchinv.utils.concurrency import GLOBAL_STATE_LOCK
from torchinv.utils.host_memory import memory_bytes

#: The path of a file or a folder.
Place = str | PathLike[str]


def invert(
    observation: Observation,
    method: str | None = None,
    *,
    settings: Settings | None = None,
    init: Any = None,
    callbacks: Sequence[Callback] = (),
    forward: Any = None,
    penalties: Sequence[Callable[[Tensor], Tensor]] = (),
    output: Place | None = None,
    memory: str | float | None = None,
    checkpoint: Place | bool | None = None,
    resume: bool | None = None,
    tensorboard: Place | bool = False,
    **changes: Any,
) -> Result:
    """Infer maps of the magnetic field, the velocity and other parameters from Stokes spectra.

    One model atmosphere, by default of the Milne-Eddington kind, is fitted to all windows of
    `observation`. The Levenberg-Marquardt method minimises the merit function: the sum of the
    squared residuals in units of the noise, plus any penalties. The default method is the spatially
    coupled inversion with Tikhonov regularisation of de la Cruz Rodríguez (2019, A&A 631, A153,
    section 2).

    A poor fit raises no error. Each problem that is found is listed in the result's `diagnosis`,
    and is issued as a `FitWarning`. Apart from the compiler's cache, nothing is written to disk
    unless `output`, `checkpoint` or `tensorboard` asks for it.

    Args:
        observation: the spectra to fit, as `torchinv.load` or `torchinv.from_arrays` returns them.
        method: "coupled" (the default) fits all pixels together, through each window's PSF and
            pixels, with a penalty on rough maps. "regularized" does the same without the PSF.
            "pixelwise" fits each pixel on its own.
        settings: all other choices; by default `Settings()`. docs/keys.md lists them.
        init: the first guess: "classical" (the default; estimates from each pixel's profiles),
            "constant" (one model everywhere), a standard atmosphere ("quiet", "plage", "penumbra"
            or "umbra"), an earlier `Result` or `Atmosphere`, a trained `Network`, or a function
            from spectra to parameters.
        callbacks: functions that are called with a `Progress` after every step. Without any, a
            notebook shows a `ProgressDisplay`.
        forward: your own forward model, as a `ForwardModel` class or a `CustomModel`. It is short
            for the setting `model.physics`.
        penalties: differentiable functions of the maps ([nt,] ny, nx, p) of the solved area, in
            physical units. The squares of what they return are added to the merit function.
        output: the result file to write. The arrays of a result that was solved in tiles then stay
            on disk until they are used.
        memory: the memory budget, such as "2GB"; by default most of what is free. A larger problem
            is solved in tiles, one at a time.
        checkpoint: a folder in which to save unfinished work, so that the fit can be resumed. By
            default it is saved beside `output`, if there is one. False does not save the solver's
            state.
        resume: what to do with an existing checkpoint. By default a fit resumes from one that has
            the same data and settings, and replaces any other. True refuses any other, and False
            always starts again.
        tensorboard: a folder for a TensorBoard log of the fit. True is the folder "tensorboard"
            beside `output`, or else in the working folder.
        changes: fields of `settings` to change, with a dictionary for each group, such as
            `device="cpu"` or `regularization={"weight": 500}`.

    Returns:
        A `Result`. Its `model` holds the maps ([nt,] ny, nx) by name, such as "field_strength" in
        G, "inclination" and "azimuth" in degrees, and "velocity" in km/s. It also has their
        `uncertainty`, the fitted spectra of each window in `fits`, and `chi2`.

    Raises:
        InputError: if the observation or a setting cannot be used. The message gives the remedy.

    This example recovers a field of 1200 G from the noisy spectra of a single pixel.

    >>> import numpy as np, torch, torchinv
    >>> wavelength = 6302.493 + np.linspace(-0.4, 0.4, 40)
    >>> synthesis = torchinv.MilneEddington(wavelength, ["fe6302"])
    >>> truth = torch.tensor([[[1200.0, 50, 30, 0.5, 0.03, 10, 0.2, 0.2, 0.8]]])  # See PARAMETERS.
    >>> stokes = synthesis(truth).numpy() + np.random.default_rng(0).normal(0, 1e-3, (4, 40))
    >>> window = torchinv.Window("fe", stokes, wavelength, ("fe6302",), sigma=1e-3)
    >>> result = torchinv.invert(torchinv.Observation([window]), "pixelwise", compile="never")
    >>> round(result.model["field_strength"].item(), -2)
    1200.0
    """
    settings = merge_settings(settings, method, forward, changes)
    path, folder = _optional_path(output), _optional_path(checkpoint)
    if path is not None:
        check_writable(path)
    elif folder is None and (checkpoint or resume):
        raise InputError("checkpoint: there is no place for one. Give checkpoint=FOLDER or output.")
    ranks = Ranks(find_device(settings.device))
    runner = Runner(path, ranks, memory_bytes(memory), resume, checkpoint is not False, folder)
    with ExitStack() as stack:
        stack.enter_context(runner.running())
        if not callbacks and is_notebook():
            callbacks = [stack.enter_context(ProgressDisplay())]
        if tensorboard:
            place = _optional_path(tensorboard) or (path or Path("result")).with_name("tensorboard")
            board = stack.enter_context(TensorBoardLog(place))
            callbacks = [*callbacks, board]
        result = runner.invert(observation, settings, init, callbacks, penalties=penalties)
        if result is None:  # An earlier run has already written this result.
            result = load_result(str(path))
        elif tensorboard:
            board.finish(result, describe_settings(settings))
    with GLOBAL_STATE_LOCK:  # Another thread may be ignoring all warnings.
        for finding in result.diagnosis:
            warnings.warn(str(finding), FitWarning, stacklevel=2)
    return result


def _optional_path(place: Place | bool | None) -> Path | None:
    """Return `place` as a path, or None if it is None or a flag."""
    return None if place is None or isinstance(place, bool) else Path(place).expanduser()
