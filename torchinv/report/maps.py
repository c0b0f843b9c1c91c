"""Figures of maps. Each function takes single frames and returns a matplotlib `Figure`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from torchinv.data import Atmosphere, Grid, Observation, Result, Window
from torchinv.report import style
from torchinv.report.quantities import QUANTITIES, Quantity, maps_of
from torchinv.report.style import styled

Panel = tuple[np.ndarray, Grid, Quantity]


@styled
def model_figure(model: Atmosphere, mu: float = 1.0) -> Figure:
    """Every parameter, with the continuum and the field's two components."""
    maps = maps_of(model, mu)
    return _gallery([(values, model.grid, QUANTITIES[name]) for name, values in maps.items()])


@styled
def uncertainty_figure(result: Result) -> Figure:
    """One standard deviation of each parameter."""
    looks = {
        name: Quantity(f"{look.symbol} error", look.unit, "inferno", "positive")
        for name, look in QUANTITIES.items()
        if name in result.uncertainty
    }
    return _gallery([(result.uncertainty[n], result.model.grid, looks[n]) for n in looks], 3)


@styled
def chi2_figure(result: Result, observation: Observation | None = None) -> Figure:
    """Each window's mean squared weighted residual, pixel by pixel."""
    scales = {w.name: w.pixel_scale for w in observation.windows} if observation else {}
    panels = []
    for name, fit in result.fits.items():
        ny, nx = fit.chi2.shape
        grid = Grid((ny, nx), scales[name], fit.offset, fit.rotation) if scales else Grid((ny, nx))
        finite = fit.chi2[np.isfinite(fit.chi2)]
        mean = f", mean {finite.mean():.2f}" if finite.size else ""
        look = Quantity(rf"$\chi^2$ of {style.literal(name)}{mean}", "", "inferno")
        panels.append((fit.chi2, grid, look))
    figure = _gallery(panels, 3)
    if not scales:  # Only the observation knows the windows' pixel sizes.
        figure.supxlabel("x [pixels]")
        figure.supylabel("y [pixels]")
    return figure


@styled
def observation_figure(observation: Observation) -> Figure:
    """Each window's continuum, and its Stokes parameters where they vary most."""
    panels = [panel for window in observation.windows for panel in window_panels(window)]
    return _gallery(panels, 3 if len(panels) in (5, 6, 9) else 4, title_lines=2)


@styled
def comparison_figure(
    models: Mapping[str, Atmosphere],
    names: Sequence[str] = ("b_los", "b_trans", "azimuth", "velocity", "continuum"),
    notes: Mapping[str, str] | None = None,
    mu: float = 1.0,
) -> Figure:
    """A row for each model, all on the colour scales of the first.

    Args:
        models: by the label of their row.
        names: of the quantities, one for each column.
        notes: by label, text for the corner of that row's last panel.
    """
    first = next(iter(models.values()))
    reference = maps_of(first, mu)
    height = (style.PAGE - 0.6) / len(names) * style.height_ratio(first.grid)
    figure = Figure((style.PAGE, len(models) * height + 0.7))
    figure.supxlabel("x [arcsec]")
    grid = figure.subplots(len(models), len(names), squeeze=False)
    for row, (label, model) in zip(grid, models.items(), strict=True):
        maps = maps_of(model, mu)
        for axes, name in zip(row, names, strict=True):
            look = QUANTITIES[name]
            image = style.draw_map(axes, maps[name], model.grid, look, look.limits(reference[name]))
            axes.label_outer()
            if model is first:
                style.colour_bar(axes, image, look.label, on_top=True)
        row[0].set_ylabel(f"{style.literal(label)}\ny [arcsec]")
        if notes and label in notes:
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}
            corner = {"ha": "right", "va": "top", "transform": row[-1].transAxes}
            row[-1].text(0.96, 0.96, notes[label], bbox=box, **corner)
    return figure


@styled
def recovery_figure(observation: Observation, model: Atmosphere, truth: Atmosphere) -> Figure:
    """What the telescopes saw, above what the inversion made of it, above the truth."""
    names = ("continuum", "velocity", "b_los", "b_trans")
    seen = window_panels(observation.finest)[:2]
    polarimeter = max(observation.windows, key=lambda window: len(window.components))
    polarised = window_panels(polarimeter)[2:]  # The first two show Stokes I.
    seen += reversed(polarised[-2:])
    true, found = (maps_of(atmosphere, observation.mu) for atmosphere in (truth, model))
    looks = {n: replace(QUANTITIES[n], span=QUANTITIES[n].limits(true[n])) for n in names}
    seen[0] = (*seen[0][:2], replace(seen[0][2], span=looks["continuum"].span))
    figure, axes = style.panels(12, truth.grid)
    figure.supylabel("")
    rows = {
        "Observed": seen,
        "Inverted": [(found[name], model.grid, looks[name]) for name in names],
        "Truth": [(true[name], truth.grid, looks[name]) for name in names],
    }
    for i, (label, panels) in enumerate(rows.items()):
        for target, panel in zip(axes[4 * i :], panels, strict=False):
            style.draw_panel(target, *panel)
            target.label_outer()
        axes[4 * i].set_ylabel(f"{label}\ny [arcsec]")
    return figure


def _gallery(panels: Sequence[Panel], columns: int = 4, title_lines: int = 1) -> Figure:
    figure, axes = style.panels(len(panels), panels[0][1], columns, title_lines)
    for target, panel in zip(axes, panels, strict=True):
        style.draw_panel(target, *panel)
    return figure


def window_panels(window: Window) -> list[Panel]:
    """The brightest image of Stokes I, then each parameter's most structured one."""
    stride = max(1, max(window.grid.shape) // 128)
    sample = np.ma.masked_invalid(window.stokes[..., ::stride, ::stride, :, :])
    panels = []
    for s, letter in enumerate(window.components):
        spectra = sample[..., s, :].reshape(-1, len(window.wavelength))
        picks = []
        if letter == "I":
            picks.append(int(spectra.mean(0).argmax()))
            spectra = spectra / spectra[:, picks]
        picks.append(int(spectra.std(0).argmax()))
        for k in picks:
            title = f"{style.literal(window.name)}\n${letter}$ at {window.wavelength[k]:.2f} Å"
            look = Quantity(title, "", "gray", "free" if letter == "I" else "signed")
            panels.append((window.stokes[..., s, k], window.grid, look))
    return panels
