"""Figures that compare inversions with the truth, after de la Cruz Rodríguez (2019), Sect. 4."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchinv.data import Atmosphere, Observation
from torchinv.experiments import matrix_figures
from torchinv.experiments.instrument import Instrument
from torchinv.experiments.paper import EXPERIMENTS, Scores
from torchinv.experiments.power_spectra import power_spectrum
from torchinv.experiments.scoring import SCORED_DEPTH
from torchinv.report import map_figures, style
from torchinv.report.map_styles import QUANTITIES, MapStyle
from torchinv.report.style import with_figure_style

#: The quantities whose fitted values are plotted against the true ones.
_COMPARED = ("b_los", "b_trans", "azimuth", "velocity", "continuum")


def paper_figures(
    observation: Observation,
    instruments: Sequence[Instrument],
    truth: Atmosphere,
    models: Mapping[str, Atmosphere],
    scores: Scores,
) -> Iterator[Figure]:
    """Yield all the figures of the paper's experiments, in the order of `paper.FIGURES`.

    Args:
        truth: the true atmosphere. A stratified one is shown at `SCORED_DEPTH`.
        models: the fitted model of each experiment, by its name in `paper.EXPERIMENTS`.
        scores: the scores of each experiment, by the same names.
    """

    def labelled(*names: str) -> dict[str, Atmosphere]:
        return {EXPERIMENTS[name].label: models[name] for name in names}

    truth = truth.at_depth(SCORED_DEPTH)
    main_experiments = ("experiment1", "experiment2", "experiment3")
    contrasts = {EXPERIMENTS[name].label: scores[name]["contrast"] for name in main_experiments}
    contrasts["Truth"] = scores["experiment3"]["true_contrast"]
    notes = {label: f"{100 * contrast:.1f} %" for label, contrast in contrasts.items()}
    yield map_figures.observation_figure(observation)
    yield map_figures.comparison_figure({"Truth": truth} | labelled(*main_experiments), notes=notes)
    yield density_figure(labelled(*main_experiments), truth)
    true_width = {"Truth": truth} if "doppler_width" in truth.maps else {}
    yield doppler_width_figure(true_width | labelled("experiment3", "experiment2"))
    yield power_figure(labelled("experiment2", "experiment3", "low_noise"), truth, instruments)
    yield matrix_figures.operator_figure()
    yield matrix_figures.hessian_figure()


@with_figure_style
def density_figure(models: Mapping[str, Atmosphere], truth: Atmosphere) -> Figure:
    """Draw 2-D histograms of fitted against true values, with a row of panels for each model.

    The counts at each true value are scaled to their peak. The keys of `models` label the rows.
    """
    figure = Figure((style.PAGE_WIDTH, 1.2 * len(models) + 0.55))
    figure.supxlabel("Truth")
    grid = figure.subplots(len(models), len(_COMPARED), sharex="col", squeeze=False)
    for row, (label, model) in zip(grid, models.items(), strict=True):
        for axes, name in zip(row, _COMPARED, strict=True):
            _draw_density(axes, truth[name], model[name], name)
        row[0].set_ylabel(label)
    for axes, name in zip(grid[0], _COMPARED, strict=True):
        axes.set_title(QUANTITIES[name].label)
    return figure


@with_figure_style
def doppler_width_figure(models: Mapping[str, Atmosphere]) -> Figure:
    """Draw each model's map of the Doppler width, all on one colour scale.

    It shows that a pixel-wise fit mistakes the blurring of flows for a wider line.
    """
    map_style = MapStyle("Doppler width", "mÅ")
    widths = {label: 1e3 * model["doppler_width"] for label, model in models.items()}
    limits = map_style.limits(np.stack(list(widths.values())))
    grid = next(iter(models.values())).grid
    figure = Figure(
        (style.PAGE_WIDTH, (style.PAGE_WIDTH - 1) / len(models) * style.height_ratio(grid) + 0.5)
    )
    row = figure.subplots(1, len(models), squeeze=False)[0]
    style.label_map_axes(figure)
    for axes, (label, values) in zip(row, widths.items(), strict=True):
        image = style.draw_map(axes, values, grid, map_style, limits)
        axes.set_title(label)
        axes.label_outer()
    style.add_colour_bar(row[-1], image, map_style.label)
    return figure


@with_figure_style
def power_figure(
    models: Mapping[str, Atmosphere], truth: Atmosphere, instruments: Sequence[Instrument]
) -> Figure:
    """Draw the azimuthally averaged power spectra of B_los, with each telescope's cut-off D/λ."""
    figure = Figure((0.6 * style.PAGE_WIDTH, 3.0))
    axes = figure.subplots()
    axes.semilogy(*power_spectrum(truth.b_los, truth.grid), color="black", lw=1.6, label="Truth")
    colours = (style.ORANGE, style.BLUE, style.GREEN, style.RED)
    for (label, model), colour in zip(models.items(), colours, strict=False):
        axes.semilogy(*power_spectrum(model.b_los, model.grid), color=colour, label=label)
    for instrument in instruments:
        axes.axvline(instrument.cutoff, color="0.55", linestyle="--", linewidth=0.7)
        axes.annotate(
            f"cut-off, {instrument.aperture:g} m",
            (instrument.cutoff, 0.98),
            xycoords=("data", "axes fraction"),
            xytext=(-3, 0),
            textcoords="offset points",
            color="0.35",
            ha="right",
            va="top",
        )
    axes.set_xlim(left=0)
    axes.set_xlabel("Spatial frequency [arcsec$^{-1}$]")
    axes.set_ylabel(r"Power of $B_\mathrm{los}$ [G$^2$ arcsec$^2$]")
    axes.legend(loc="lower left")
    return figure


def _draw_density(axes: Axes, true: np.ndarray, fitted: np.ndarray, name: str) -> None:
    """Draw the 2-D histogram of `fitted` against `true` for the quantity `name`."""
    map_style = QUANTITIES[name]
    low, high = (replace(map_style, span="free") if name == "b_los" else map_style).limits(true)
    bins = int(np.clip(np.sqrt(true.size) / 3, 12, 72))
    counts, _, _ = np.histogram2d(fitted.ravel(), true.ravel(), bins, [(low, high)] * 2)
    axes.imshow(
        counts / counts.max(0).clip(1),
        "Blues",
        vmin=0,
        vmax=1,
        origin="lower",
        extent=(low, high, low, high),
        interpolation="nearest",
    )
    axes.plot([low, high], [low, high], color=style.RED, linewidth=0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
