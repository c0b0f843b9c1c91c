"""The maps, error bars and pixel statuses at the end of a coupled fit."""

from dataclasses import replace

import torch
from torch import Tensor

from torchinv.data import PixelStatus
from torchinv.inversion.errors.depth import sensitivities
from torchinv.inversion.errors.resolution import coupled_effective_parameters
from torchinv.inversion.errors.uncertainty import coupled_errors
from torchinv.inversion.methods.outcome import FitOutcome, FittedSpectra
from torchinv.inversion.methods.state import FitState, Iterate
from torchinv.inversion.setup.job import Job
from torchinv.models.coordinates import Maps
from torchinv.optim import Status

#: A pixel has no data if the data's weight on it is at most this fraction of the mean weight.
_MIN_DATA_WEIGHT = 0.02
#: The pixels' status for each way in which a fit can end without converging.
_STATUSES = {Status.STEP_LIMIT: PixelStatus.STEP_LIMIT, Status.NOT_FINITE: PixelStatus.FAILED}


def coupled_outcome(end: Iterate) -> FitOutcome:
    """Return this rank's part of the result of a coupled fit.

    The linearisation and the residuals of `end` are freed, to make room for the fitted spectra.
    """
    problem, state = end.problem, end.state
    forward = problem.job.forward
    rows, columns = problem.layout.core
    strip_rows = problem.strip.rows
    owned = problem.domain.with_grid(problem.strip.grid)
    first = max(strip_rows.start, rows.start)
    core = problem.layout.solved.region(
        slice(first, max(first, min(strip_rows.stop, rows.stop))), columns
    )
    model = forward.atmosphere(state.x, owned)
    errors = _errors(end)
    if errors and end.model and model.log_tau is not None:
        weights = problem.mean(problem.fourier_model.density[:, problem.sample])
        information = torch.tensordot(weights, end.model.information, 1)
        sensitivity_maps = forward.atmosphere_from_tensors(
            sensitivities(problem.physics.coordinates, information), owned
        )
        model = replace(model, maps=model.maps | sensitivity_maps.maps)
    pixel_maps = {"status": _pixel_status(end)[..., None]}
    if errors and end.model:
        pixel_maps["effective_parameters"] = coupled_effective_parameters(end.model)[:, None]
    groups = {
        "model": model,
        "uncertainty": forward.atmosphere_from_tensors(errors, owned.with_grid(core)),
        "pixel": forward.atmosphere_from_tensors(pixel_maps, owned),
    }
    end.model = None
    end.point.residuals.clear()
    facts = {"status": state.status.name, "regularization": named_weights(problem.job, state)}
    spectra = (FittedSpectra(t.window, t.corner, t.spectra(state.x)) for t in problem.terms)
    return FitOutcome(groups, spectra, facts if strip_rows.start == 0 else {})


def named_weights(job: Job, state: FitState) -> dict[str, float]:
    """Return the regularisation weights by unknown; those in time have the prefix "time_"."""
    rows = zip(("", "time_"), state.weights.tolist(), strict=False)
    names = job.physics.coordinates.names
    return {prefix + name: w for prefix, row in rows for name, w in zip(names, row, strict=True)}


def _errors(end: Iterate) -> Maps:
    """Return the error maps of `coupled_errors`, or no maps if the settings ask for none.

    The Jacobian from before the last step is used, since that step was small.
    """
    settings = end.problem.job.settings
    if settings.uncertainty.method == "none":
        return {}
    assert end.model is not None
    samples = settings.uncertainty.samples if settings.uncertainty.method == "sampled" else 0
    return coupled_errors(end.model, end.point, samples, settings.seed)


def _pixel_status(end: Iterate) -> Tensor:
    """Return the `PixelStatus` (nt, ny, nx) of each pixel on this rank's rows."""
    problem, x = end.problem, end.state.x
    is_on_bound = ((x <= problem.lower) | (x >= problem.upper)) & (problem.lower < problem.upper)
    overall = _STATUSES.get(end.state.status, PixelStatus.CONVERGED)
    at_bound = is_on_bound.any(0) & (overall != PixelStatus.FAILED)
    status = torch.where(at_bound, PixelStatus.AT_BOUND, overall)
    for failed in (end.point.held_back, end.model.not_finite if end.model else None):
        if failed is not None:
            status = status.masked_fill(failed.view_as(status), PixelStatus.FAILED)
    density = problem.fourier_model.density.sum(0).view_as(status)
    typical = problem.strip.sum(density.sum()) / (len(status) * problem.strip.whole.size)
    return status.masked_fill(density <= _MIN_DATA_WEIGHT * typical, PixelStatus.NO_DATA).to(
        torch.uint8
    )
