"""Fits a few of a window's pixels again, alone and under other assumptions."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from torchinv.data import Finding, InputError, Observation, Window
from torchinv.data.lines import catalogue
from torchinv.data.settings import NoiseSettings, updated
from torchinv.inversion.diagnosis.residuals import Residuals
from torchinv.inversion.methods.ladder import fit_simpler_models
from torchinv.inversion.methods.pixelwise import invert_pixelwise
from torchinv.inversion.setup.job import Job, prepare

_PIXELS = 24
_SOLVER = {"max_steps": 15, "tolerance": 0.01, "restarts": 0}
#: An assumption explains a misfit if it leaves at most this share of what exceeds the noise.
_LEFT = 0.3
#: Å within which another line may have been taken for the named one.
_NEAR = 1.5


class Trials:
    """Some pixels that fitted poorly, but not the very worst.

    Attributes:
        before: (n,) their chi2 in the fit.
        alone: the same when each is fitted by itself, per degree of freedom; NaN if it has none.
    """

    def __init__(self, job: Job, residuals: Residuals) -> None:
        self.job, self.window = job, residuals.window
        back, shape = np.argsort(residuals.order), residuals.data.shape[-2:]
        values = residuals.values.reshape(-1, *shape)
        count = np.isfinite(values).sum((1, 2))
        chi2 = np.where(count > 0.8 * count.max(), np.nansum(values**2, (1, 2)) / count, np.nan)
        ranked = np.argsort(chi2)[: np.isfinite(chi2).sum()]
        chosen = np.unique(ranked[(np.linspace(0.5, 0.98, _PIXELS) * len(ranked)).astype(int)])
        self.before, self.shift = chi2[chosen], residuals.shift.ravel()[chosen]
        data, weight = (
            a.reshape(-1, *shape)[chosen][..., back] for a in (residuals.data, residuals.weight)
        )
        #: (2, n, ns, nw) the spectra and their noise.
        self.spectra = np.stack([data, 1 / np.where(weight > 0, weight, 1)])
        self._corrections = list(_corrections(self.window.components, self.spectra))
        rows = [self.spectra, *(spectra for spectra, _ in self._corrections)]
        self.alone, *self._corrected = self._fitted(rows)

    @property
    def fits_alone(self) -> bool:
        """Whether the spectra are sound, so that the fault lies in what joins them to others."""
        return _explains(self.alone, self.before)

    def findings(self, is_thorough: bool) -> Iterator[Finding]:
        """The corrections that explain the misfit. Each `thorough` one costs a fit of its own."""
        pairs = zip(self._corrected, self._corrections, strict=True)
        for chi2, (_, finding) in sorted(pairs, key=lambda pair: np.median(pair[0])):
            yield from self._if_it_helps(chi2, finding)
        for finding, window, model in self._assumptions(is_thorough):
            yield from self._if_it_helps(self._fitted([self.spectra], window, model)[0], finding)

    def _if_it_helps(self, chi2: np.ndarray, finding: Finding) -> Iterator[Finding]:
        if _explains(chi2, self.alone):
            old, new = np.median(self.alone), np.median(chi2)
            gain = f"chi2 of some poor pixels falls from {old:.3g} to {new:.3g}"
            yield Finding(finding.kind, f"{gain} {finding.message}", self.window.name)

    def _assumptions(self, is_thorough: bool) -> Iterator[tuple[Finding, dict, dict]]:
        """Each with its changes to the window and to the settings of the model."""
        window, model = self.window, self.job.settings.model
        low, high, named = window.wavelength.min(), window.wavelength.max(), window.lines
        if model.ties and len(named) > 1:
            text = "if the lines do not share their maps. Leave model.ties out."
            yield Finding("ties", text), {}, {"ties": {}}
        known = catalogue(model.catalogue, window.metadata)
        inside = tuple(k for k, line in known.items() if low < line.wavelength < high)
        for lines in dict.fromkeys([inside, tuple(dict.fromkeys(named + inside))]):
            if set(lines) - set(named):
                text = f"with other lines. Try data.lines=[{','.join(lines)}]."
                yield Finding("line", text), {"lines": lines}, {}
        if not is_thorough:
            return
        for name, line in known.items() if len(named) == 1 else ():
            if (
                name not in named + inside
                and abs(step := line.wavelength - known[named[0]].wavelength) < _NEAR
            ):
                text = f"if the line is {name}. Try data.lines=[{name}], with its wavelengths."
                changes = {"lines": (name,), "wavelength": window.wavelength + step}
                yield Finding("line", text), changes, {}
        if window.spectral_fwhm or window.spectral_profile is not None:
            text = (
                "without the spectral profile, which seems too wide. Check data.spectral_fwhm "
                "and data.spectral_profile."
            )
            yield Finding("profile", text), {"spectral_fwhm": None, "spectral_profile": None}, {}

    def _fitted(
        self,
        rows: Sequence[np.ndarray],
        changes: Mapping[str, Any] | None = None,
        model: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """(len(rows), n) chi2 per degree of freedom; NaN if the model refuses the assumption."""
        job, window, (data, sigma) = self.job, self.window, np.stack(rows, 1)
        kept = (
            "wavelength",
            "lines",
            "components",
            "q_angle",
            "spectral_fwhm",
            "spectral_profile",
            "metadata",
        )
        fields = {name: getattr(window, name) for name in kept} | dict(changes or {})
        if window.wavelength_shift is not None:
            fields["wavelength_shift"] = np.broadcast_to(self.shift, data.shape[:2])
        given = job.settings.model
        own = {
            p.name
            for p in (
                *job.physics.model.parameters(job.physics.lines[window.name][0]),
                *job.physics.extras,
            )
        }
        plain = replace(
            given,
            oversample=1,
            fixed={k: v for k, v in given.fixed.items() if k in own and isinstance(v, Real)},
            bounds={k: v for k, v in given.bounds.items() if k in own},
            ties={k: v for k, v in given.ties.items() if isinstance(v, str)},
            stray_light=None if given.stray_light is None else "mean",
        )
        settings = replace(
            job.settings,
            method="pixelwise",
            model=replace(plain, **(model or {})),
            noise=NoiseSettings(),
            compile="auto",
            calibrate=[],
        )
        settings = updated(settings, {"solver": _SOLVER, "uncertainty": {"method": "none"}})
        try:
            alone = Observation(
                (Window(window.name, data, sigma=sigma, **fields),), job.physics.model.survey.mu
            )
            with _silence():
                trial = prepare(alone, settings)
                (spectra,) = invert_pixelwise(
                    trial, fit_simpler_models(trial, None, trial.domain.grid)
                ).spectra
        except InputError:
            return np.full(data.shape[:2], np.nan)
        squares = ((spectra.stokes - data) / sigma) ** 2
        count = np.isfinite(squares).sum((2, 3))
        free = count - len(trial.physics.coordinates.unknowns) + len(plain.fixed)
        return np.where(free > 0.3 * count, np.nansum(squares, (2, 3)) / free, np.nan)


@contextmanager
def _silence() -> Iterator[None]:
    """What a trial has to say of its set-up, the real fit has said already."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        yield
    finally:
        logging.disable(before)


def _explains(after: np.ndarray, before: np.ndarray) -> bool:
    new, old = np.median(after), np.median(before)
    return bool(old > 1.3 and new - 1 < _LEFT * (old - 1))


def _corrections(names: str, spectra: np.ndarray) -> Iterator[tuple[np.ndarray, Finding]]:
    """`spectra` (2, n, ns, nw) as they would be without each of the usual slips."""
    if set("QUV") <= set(names):
        mirrored = spectra.copy()
        mirrored[0, :, names.index("U")] *= -1
        text = (
            "if one of Q, U and V changes its sign, or the wavelengths their direction. The "
            "spectra cannot tell which: set data.signs by the instrument's conventions."
        )
        yield mirrored, Finding("sign", text)
        for other in "QU":
            order = names.translate(str.maketrans(other + "V", "V" + other))
            text = f"if {other} and V change places. Try data.stokes={order}."
            yield spectra[:, :, [order.index(name) for name in names]], Finding("order", text)
    if "I" in names and len(names) > 1:
        light = spectra[0][:, [i := names.index("I")]]
        factor = np.where((np.arange(len(names)) == i)[:, None], 1, light / np.nanmax(light))
        text = (
            "if the polarisation is multiplied by I. Give Q, U and V in the unit of I, not as "
            "fractions of it."
        )
        yield spectra * np.nan_to_num(factor, nan=1).clip(1e-3), Finding("unit", text)
