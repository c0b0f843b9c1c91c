"""The one call that runs an inversion."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchinv.data import Callback, InputError, Observation, Result, Settings
from torchinv.data.settings import updated
from torchinv.inversion.calibration import coupled_fit
from torchinv.inversion.forward import CustomModel
from torchinv.inversion.job import Job, prepare
from torchinv.inversion.memory import in_memory
from torchinv.inversion.pixelwise import invert_pixelwise
from torchinv.inversion.precision import exact_matmul


def invert(
    observation: Observation,
    method: str | None = None,
    *,
    settings: Settings | None = None,
    init: Any = None,
    callbacks: Sequence[Callback] = (),
    forward: CustomModel | None = None,
    penalties: Sequence[Callable[[Tensor], Tensor]] = (),
    **changes: Any,
) -> Result:
    """Fit one atmosphere to all windows of `observation`.

    Args:
        method: "coupled" (the default), "regularized" or "pixelwise".
        settings: all other choices; by default `Settings()`.
        init: the first guess: "constant", "classical", or an earlier `Result` or `Atmosphere`.
            By default a pixel-wise fit starts from classical estimates, the others from one
            constant model.
        callbacks: each is called with a `Progress` after every step.
        forward: a model to use instead of the Milne-Eddington one.
        penalties: differentiable functions of the physical maps (ny, nx, p) of the solved area.
            The squares of what they return join the merit.
        changes: fields of `settings` to change, such as `regularization={"weight": 500}`.
    """
    if not isinstance(observation, Observation):
        raise InputError("observation: give an Observation, such as torchinv.load(path) returns.")
    settings = updated(settings or Settings(), changes | ({"method": method} if method else {}))
    job = prepare(observation, settings, forward)
    check(job, penalties)
    job = in_memory(job)
    with torch.no_grad(), exact_matmul():
        if settings.method != "pixelwise":
            return coupled_fit(job, callbacks, penalties).run(init)
        return invert_pixelwise(job, init, callbacks)


def check(job: Job, penalties: Sequence[Callable[[Tensor], Tensor]] = ()) -> None:
    """Refuse what the job's method cannot do."""
    settings = job.settings
    if settings.method == "pixelwise" and (penalties or settings.regularization.prior is not None):
        raise InputError("a pixel-wise fit takes no penalty or prior. Use method=regularized.")
    if settings.method == "pixelwise" and settings.calibrate:
        raise InputError("calibrate: a pixel-wise fit has no model of the optics. Use coupled.")
