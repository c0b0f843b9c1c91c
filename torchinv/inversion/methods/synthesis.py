"""The synthesis of observations: from maps of an atmosphere to the spectra that windows record."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchinv.compiler.kernel import warm_up
from torchinv.data import Atmosphere, InputError, Observation, Result, Settings, Window
from torchinv.data.unit_checks import check_model
from torchinv.devices.precision import exact_matmul
from torchinv.inversion.problem.window_term import WindowTerm
from torchinv.inversion.setup.constraints import encode_model
from torchinv.inversion.setup.job import merge_settings, prepare
from torchinv.inversion.setup.layout import lay_out
from torchinv.models.registry import BUILT_IN
from torchinv.parallel.strip import Strip

#: The keys of the settings under `model` that are needed to reproduce a result's spectra.
_RECORDED_KEYS = (
    "physics",
    "options",
    "ties",
    "oversample",
    "edge",
    "catalogue",
    "macroturbulence",
    "components",
)


def synthesize(
    model: Atmosphere | Result, observation: Observation, /, *, forward: Any = None, **changes: Any
) -> Observation:
    """Return `observation` with the noise-free spectra of `model`, through each window's optics.

    Beyond the model's edge its outermost pixels repeat. Pixels far from the finest window are NaN.
    In LTE the spectra are on the observation's `intensity_scale`, and an `Atmosphere` is taken at
    each of its own depths, with its `gas_pressure` if it has one.

    Args:
        model: the maps to synthesise from. A result also supplies its margin and the settings of
            its physics.
        observation: the windows, which give the wavelengths, the pixels and the optics.
        forward, changes: a forward model and changes to the settings, as for `invert`. With
            method="regularized" there is no blur.
    """
    maps = (model.solved or model.model) if isinstance(model, Result) else model
    if not isinstance(maps, Atmosphere) or not isinstance(observation, Observation):
        raise InputError("synthesize takes an Atmosphere or a Result, and then an Observation.")
    settings = merge_settings(
        None, None, None, _recorded_settings(model, observation, forward, changes)
    )
    settings = merge_settings(settings, None, forward, changes)
    if "macroturbulence" in maps.maps and forward is None:
        settings = replace(settings, model=replace(settings.model, macroturbulence=True))
    template = observation
    if isinstance(model, Result) and observation.intensity_scale is None:
        scale = {"intensity_scale": model.metadata.get("intensity_scale")}
        template = replace(template, metadata=template.metadata | scale)
    if settings.model.stray_light is None:  # Only stray light is made of the data.
        level = _data_level(model, observation, settings)
        template = replace(
            template,
            windows=tuple(_with_constant_spectra(window, level) for window in template.windows),
        )
    job = prepare(template, settings, model if isinstance(model, Atmosphere) else None)
    if isinstance(model, Atmosphere):
        check_model(model, "model")
    wanted = [parameter.name for parameter in job.physics.coordinates.parameters]
    missing = [name for name in job.physics.families[0].names if name not in maps.maps]
    if missing or ("filling_factor" in maps.maps and "filling_factor" not in wanted):
        problem = f"lacks {', '.join(missing)}" if missing else "has a filling_factor"
        raise InputError(
            f"the model {problem}. Give the model.physics and model.stray_light that made it."
        )
    layout = lay_out(job.domain, job.windows)
    windows = []
    with torch.no_grad(), exact_matmul(job.work.like.device):
        x = encode_model(maps, job.physics, job.domain.with_grid(layout.solved), job.work, "model")
        for given, window in zip(observation.windows, job.windows, strict=True):
            term = WindowTerm(window, job.forward, job.weighting, layout, Strip(layout.solved))
            warm_up(term.model.kernel.compiled, 0.1 * x[0].numel(), settings.compile, [False])
            stokes = np.full(window.stokes.shape, np.nan, settings.dtype)
            stokes[..., *term.crop, :, :] = _window_spectra(term, x)
            windows.append(replace(given, stokes=stokes))
    return replace(observation, windows=tuple(windows))


def _recorded_settings(
    model: Any, observation: Observation, forward: Any, changes: dict[str, Any]
) -> dict[str, Any]:
    """Return the settings that a result recorded of its model, or none for plain maps.

    A custom model must be passed again by the caller, so code that a file names is never run.
    """
    if not isinstance(model, Result):
        return {}
    recorded = model.config.get("model", {})
    kept = {key: recorded[key] for key in _RECORDED_KEYS if key in recorded}
    if kept.get("physics", "milne_eddington") not in BUILT_IN:
        if forward is None and "physics" not in changes.get("model", {}):
            raise InputError(f"the result is of the model {kept['physics']}. Pass it as `forward`.")
        del kept["physics"]
    if _has_other_scale(model, observation) and "continuum" in kept.get("options", {}):
        kept["options"] = kept["options"] | {"continuum": None}
    if recorded.get("stray_light") in ("local", "mean"):
        kept |= {key: recorded[key] for key in ("stray_light", "stray_light_radius")}
    is_blurred = model.config.get("method", "coupled") == "coupled"
    return {"model": kept, "method": "coupled" if is_blurred else "regularized"}


def _has_other_scale(result: Result, observation: Observation) -> bool:
    """Tell whether `observation` states another intensity scale than the fitted data had."""
    return observation.intensity_scale not in (None, result.metadata.get("intensity_scale"))


def _data_level(model: Atmosphere | Result, observation: Observation, settings: Settings) -> float:
    """Return the typical continuum for the spectra: that of the settings or the result, or 1.

    A result's continuum is in the unit of the data that it fitted.
    """
    level = settings.model.options.get("continuum")
    if level is None and isinstance(model, Result) and not _has_other_scale(model, observation):
        level = model.metadata.get("typical_continuum")
        if level is None and "continuum" in model.model.maps:  # Earlier releases recorded none.
            level = np.nanmedian(np.asarray(model.model["continuum"]))
    return float(level) if isinstance(level, Real) and 0 < float(level) < np.inf else 1.0


def _with_constant_spectra(window: Window, level: float) -> Window:
    """Return `window` with constant spectra at `level`, and a noise of 1.

    Synthesis needs only the instrument, so the window's own data may be missing or unusable.
    """
    return replace(
        window, stokes=np.broadcast_to(np.float32(level), window.stokes.shape), sigma=np.ones(())
    )


def _window_spectra(term: WindowTerm, x: torch.Tensor) -> np.ndarray:
    """Return a window's spectra for the unknowns x, with NaN where pixels without a model count.

    The FFT would spread a NaN over the whole field of view. So such pixels are given the median
    unknowns, and window pixels that get over 1 % of their light from them are set to NaN.
    """
    known = x.isfinite().all(0)
    if known.all():
        return term.spectra(x)
    spectra = term.spectra(
        torch.where(known, x, x.flatten(1).nanmedian(1).values.view(-1, 1, 1, 1))
    )
    missing_light = term.spatial_operator((~known).to(x)[None])[0].cpu().numpy()
    spectra[(missing_light > 0.01).reshape(spectra.shape[:-2])] = np.nan
    return spectra
