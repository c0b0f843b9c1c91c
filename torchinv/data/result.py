"""The result of an inversion: its maps, their uncertainties, and the fit to each window."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from os import PathLike
from typing import Any

import numpy as np

from torchinv.data.atmosphere import Atmosphere
from torchinv.data.display_methods import MapMixin
from torchinv.data.finding import Finding
from torchinv.data.observation import Observation
from torchinv.data.pointing import Pointing
from torchinv.utils import hooks
from torchinv.utils.errors import InputError

#: The fraction of its peak that the lines' response must reach for a depth to count as measured.
MIN_SENSITIVITY = 0.1
#: The name of the fitted oscillator strengths in the setting `calibrate`, in a result's `metadata`,
#: and among the windows of a calibration table.
LOG_GF = "log_gf"


class PixelStatus(IntEnum):
    """The outcome of the fit in one pixel; the values of `Result.pixel_status`.

    Attributes:
        CONVERGED: the fit converged.
        AT_BOUND: at least one free parameter ended at a bound.
        NO_DATA: no observed sample constrains the pixel.
        FAILED: its spectra, their derivatives or the merit function were not finite.
        STEP_LIMIT: the solver reached `solver.max_steps` before it converged.
        OFF_LIMB: the pixel lies outside the solar disc.
    """

    CONVERGED = 0
    AT_BOUND = 1
    NO_DATA = 2
    FAILED = 3
    STEP_LIMIT = 4
    OFF_LIMB = 5


@dataclass(frozen=True, eq=False)
class Tally:
    """A window's residuals and sample counts, summed over all its pixels and frames.

    Attributes:
        components: the Stokes parameters along the first axis of the sums, such as "IQUV".
        squares: (ns, nw) the sum of the squared weighted residuals.
        used: (ns, nw) the number of samples that were fitted.
        set_aside: (ns, nw) the number of samples that were left out as bad.
    """

    components: str
    squares: np.ndarray
    used: np.ndarray
    set_aside: np.ndarray

    @property
    def chi2(self) -> dict[str, float]:
        """The mean squared weighted residual of each Stokes parameter that was fitted."""
        sums = zip(self.components, self.squares.sum(1), self.used.sum(1), strict=True)
        return {name: float(squares / count) for name, squares, count in sums if count}

    def losses(self) -> str:
        """Describe in words how many samples were set aside as bad, and their share of all."""
        lost = int(self.set_aside.sum())
        share = 100 * lost / max(lost + self.used.sum(), 1)
        noun = "sample" if lost == 1 else "samples"
        return f"{lost} bad {noun} set aside ({share:.3g} %)"


@dataclass(frozen=True, eq=False)
class WindowFit:
    """The fitted spectra of one window and their misfit; an entry of `Result.fits`.

    Attributes:
        stokes: the model's spectra after the window's blur and sampling, in the shape and unit of
            the observed `Window.stokes`. They are NaN in pixels that were left out.
        chi2: ([mt,] my, mx) the mean squared weighted residual of each of the window's pixels.
        offset: the position (y, x) of the window's centre that the fit used, in arcsec.
        rotation: the window's rotation that the fit used, in degrees.
        sigma: the noise that was estimated from the data; None if the window gave its own.
        calibration: the (value, uncertainty) of each instrument parameter that was fitted, by name.
        set_aside: a mask in the shape of `stokes`, true for the samples that were left out as bad.
            `chi2` does not count them. It is None if there are none.
        tally: the residuals and counts by Stokes parameter and wavelength; None in the results of
            earlier releases.
    """

    stokes: np.ndarray = field(repr=False)
    chi2: np.ndarray = field(repr=False)
    offset: tuple[float, float]
    rotation: float
    sigma: np.ndarray | None = field(default=None, repr=False)
    calibration: dict[str, tuple[float, float]] = field(default_factory=dict)
    set_aside: np.ndarray | None = field(default=None, repr=False)
    tally: Tally | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Result(MapMixin):
    """The result of an inversion: the fitted maps, their uncertainties, and the quality of the fit.

    `torchinv.invert` returns one, `save` writes it, and `torchinv.load_result` reads it back.
    `result.model["b_los"]` is a map, `result.uncertainty["b_los"]` its error, and
    `result.fits[name].stokes` holds the fitted spectra of the window `name`. Check `diagnosis`
    before you use the maps.

    Attributes:
        model: the fitted maps, on the model's grid.
        uncertainty: one standard deviation of each fitted and each derived map, such as "b_los",
            by name and in the map's unit. It is empty with `uncertainty.method="none"`.
        fits: the fitted spectra and the misfit of each window, by the window's name.
        chi2: the mean squared weighted residual over the fitted samples, without penalties. It is
            about 1 if the fit is as good as the noise allows.
        status: a phrase that says why the solver stopped.
        mu: the observation's cosine of the heliocentric angle.
        pixel_status: ([nt,] ny, nx) the `PixelStatus` of each pixel of the model; 0 is converged.
        solved: the maps of the whole area that was solved for, including the margin around the
            field of view; None unless that area is wider than `model`.
        regularization: the final regularisation weight of each unknown, by name. The names of the
            weights in time begin with "time_".
        config: the settings of the run with all defaults filled in, as nested dictionaries.
        statistics: counts and times, such as "jacobian_evaluations" and "seconds". A coupled fit
            also has "steps" and "cg_iterations".
        metadata: the observation's metadata and facts about the fit, such as "lines" (the rest
            wavelengths that were used) and "device". docs/formats.md lists them.
        versions: the versions of Python and of the packages that made the result, by name.
        observation: the observation that was fitted, for `plot_pixel`. A result file does not hold
            it.
        diagnosis: the problems that were found in the fit; empty for a good fit.
        effective_parameters: ([nt,] ny, nx) the number of each pixel's unknowns that the data
            determine, and not the penalties. It is None with `uncertainty.method="none"`, and in
            the results of earlier releases.
        bic: ([nt,] ny, nx) each pixel's share of the Bayesian information criterion, by which
            `torchinv.compare` ranks fits. It is None if `effective_parameters` is.
        field: maps ([nt,] ny, nx) of the magnetic field in solar coordinates, such as "b_r",
            "b_theta" and "b_phi" in G. It is empty until `disambiguate` has run; see docs/sun.md.
    """

    model: Atmosphere
    uncertainty: dict[str, np.ndarray]
    fits: dict[str, WindowFit]
    chi2: float
    status: str
    mu: float = 1.0
    pixel_status: np.ndarray | None = None
    solved: Atmosphere | None = None
    regularization: dict[str, float] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    observation: Observation | None = field(default=None, kw_only=True)
    diagnosis: tuple[Finding, ...] = field(default=(), kw_only=True)
    effective_parameters: np.ndarray | None = field(default=None, kw_only=True)
    bic: np.ndarray | None = field(default=None, kw_only=True)
    # This must come last, because its name hides `dataclasses.field` in the rest of the class body.
    field: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        world = self.metadata.get("world", self.model.world)
        if (self.model.mu, self.model.world) != (self.mu, world):
            object.__setattr__(self, "model", replace(self.model, mu=self.mu, world=world))
        if world is not None and "world" not in self.metadata:
            object.__setattr__(self, "metadata", self.metadata | {"world": world})

    @property
    def pointing(self) -> Pointing | None:
        """The date, the observer and the place on the disc; None without world coordinates."""
        return self.model.pointing

    def unseen(self, name: str) -> np.ndarray:
        """Return a mask ([nt,] ny, nx, nz) of the depths where the lines hardly respond to a map.

        There the response is below a tenth of its peak, and the map's values come from the prior.

        Args:
            name: "temperature", "velocity", "b_los" or "b_trans", with "_2" for a second component.
                It must have been fitted with several nodes in depth, and with uncertainties.
        """
        ending = "_sensitivity"
        known = [key.removesuffix(ending) for key in self.model.maps if key.endswith(ending)]
        if name not in known:
            raise InputError(
                f"this result has no sensitivity in depth for {name!r}. It has one for "
                f"{', '.join(known) or 'no map'}. Fit the map with several nodes, and with error "
                "bars."
            )
        return ~(np.asarray(self.model.maps[name + ending]) >= MIN_SENSITIVITY)

    def plot_responses(
        self,
        y: int | None = None,
        x: int | None = None,
        *,
        names: Sequence[str] | None = None,
        window: str | None = None,
        frame: int = 0,
        observation: Any = None,
        forward: Any = None,
    ) -> Any:
        """Draw one pixel's response functions, and return the matplotlib axes (maps, ns).

        Each is an image over wavelength and depth, in which the `unseen` depths are shaded. A model
        without depths gets curves.

        Args:
            y, x: the pixel's row and column; by default those of the most polarised pixel.
            names: the maps whose response functions are drawn; by default all that have one.
            window: the name of the window; by default the first.
            frame, observation, forward: as for `torchinv.response_functions`.
        """
        return hooks.call("plot_responses", self, y, x, names, window, frame, observation, forward)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result atomically to an HDF5 file, which `torchinv.load_result` reads."""
        hooks.call("save", self, path)


def calibration_table(result: Result) -> dict[str, dict[str, tuple[float, float]]]:
    """Return the fitted instrument parameters of `result`, as (value, error) by window and name.

    Any fitted oscillator strengths are under `LOG_GF`, by line.
    """
    table = {name: fit.calibration for name, fit in result.fits.items() if fit.calibration}
    if LOG_GF in result.config.get("calibrate", ()):
        table[LOG_GF] = {line: tuple(pair) for line, pair in result.metadata[LOG_GF].items()}
    return table


def criterion_maps(result: Result) -> dict[str, np.ndarray]:
    """Return the maps "effective_parameters" and "bic" by name, if `result` has them."""
    maps = {"effective_parameters": result.effective_parameters, "bic": result.bic}
    return {name: values for name, values in maps.items() if values is not None}


def criterion_totals(result: Result) -> dict[str, float]:
    """Return the sum of each of the `criterion_maps` over the pixels that have a value."""
    return {
        name: float(sum(np.nansum(np.asarray(part), dtype=float) for part in frames_of(values)))
        for name, values in criterion_maps(result).items()
    }


def frames_of(values: np.ndarray) -> list[np.ndarray]:
    """Split a map ([nt,] ny, nx) into its frames. Those that are on disk are not read."""
    return [values[t] for t in range(len(values))] if values.ndim == 3 else [values]
