"""The choice of a figure's panels: which layers it shows, at which depth, region and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchinv.data import Grid, InputError, check_choice
from torchinv.report.arrows import Arrows, horizontal_arrows
from torchinv.report.layers import ALL, MapLayer, PlotSource, pick_wavelengths
from torchinv.report.map_styles import MapStyle, escape_mathtext
from torchinv.report.measured.unseen_depths import read_unseen
from torchinv.report.regions import Region, check_region, grid_bounds, region_slices
from torchinv.report.slit import SLIT_DEPTHS, SlitCurve, is_slit

#: The depth that is shown by default, as log tau. Photospheric lines are most sensitive near it.
DEFAULT_LOG_TAU = -1.0
#: The most rows and columns from which the share of a map's unseen pixels is estimated.
_NOTE_SIDE = 64


class Panel(NamedTuple):
    """One image of a figure, read into memory and ready to draw.

    Attributes:
        values: (ny, nx) the image.
        grid: the positions of its pixels on the sky.
        map_style: its title, unit and colour scale.
        arrows: the horizontal magnetic field to draw over it, if any.
        curves: for a slit, the curves that are drawn in place of the image: one for each depth,
            with their errors. By default a slit gets one curve, of `values`.
    """

    values: np.ndarray
    grid: Grid
    map_style: MapStyle
    arrows: Arrows | None = None
    curves: tuple[SlitCurve, ...] = ()


@dataclass(frozen=True)
class PanelOptions:
    """The user's choices for the maps of a figure.

    Attributes:
        frame: the index of the frame of a time series.
        log_tau: the depths to show. A stratified map gets one panel for each, at its nearest depth.
            The default is one panel, at `DEFAULT_LOG_TAU`. A slit gets one curve for each, by
            default at `SLIT_DEPTHS`.
        wavelength: the wavelength in Å of images of the spectra; by default where they vary most.
        region: the area to show, (y0, y1, x0, x1) in arcsec; by default all.
        limits: the ends (low, high) of the colour scale, by the name of a layer.
    """

    frame: int = 0
    log_tau: Sequence[float] = ()
    wavelength: float | None = None
    region: Region | None = None
    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)


def select_panels(
    source: PlotSource, names: Sequence[str], options: PanelOptions, frame: int | None = None
) -> list[Panel]:
    """Read the panels of the layers `names`. The name "chi2" stands for every window's chi2.

    The panel of b_r also gets arrows of the horizontal magnetic field. A map of one row or column
    gets a single panel of curves.

    Args:
        frame: the frame to show in place of `options.frame`. The wavelengths are still chosen on
            `options.frame`, so that they are the same throughout a movie.
    """
    frame_options = options if frame is None else replace(options, frame=frame)
    _check_options(source, options)
    panels = []
    for requested in names:
        for name in _expand_name(source, requested):
            layer = _layer_with_limits(source, name, options)
            if layer.window is None and is_slit(_shown_shape(layer, options)):
                panels.append(_read_slit_panel(source, name, layer, frame_options))
                continue
            for plane, title in _planes_and_titles(name, layer, options):
                if layer.is_stratified and layer.group == "model":
                    title = title.replace(
                        "\n", f"{_unseen_note(source, name, plane, options)}\n", 1
                    )
                panels += _read_with_noise(source, name, layer, plane, title, frame_options)
            if (name, layer.group) == ("b_r", "field") and source.result is not None:
                arrows = horizontal_arrows(source.result, frame_options.frame, options.region)
                panels[-1] = panels[-1]._replace(arrows=arrows)
    return panels


def observed_panels(source: PlotSource, window: str, options: PanelOptions) -> list[Panel]:
    """Read the panels that give an overview of the observed spectra of one window.

    They are Stokes I at its brightest wavelength, and each Stokes parameter where it varies most.
    With `options.wavelength`, they are each Stokes parameter at that wavelength.
    """
    _check_options(source, options)
    assert source.observation is not None
    panels = []
    for letter in source.observation[window].components:
        name = f"observed/{window}/{letter}"
        layer = _layer_with_limits(source, name, options)
        for plane in _wavelength_indices(layer, letter, options):
            assert layer.planes is not None
            title = f"{escape_mathtext(window)}\n${letter}$ at {layer.planes[plane]:.2f} Å"
            panels += _read_with_noise(source, name, layer, plane, title, options)
    return panels


def nearest_depth(depths: np.ndarray, log_tau: float | None = None) -> int:
    """Return the index of the entry of `depths` nearest to `log_tau`, by default to -1.

    A given `log_tau` outside the range of `depths` raises `InputError`.

    >>> nearest_depth(np.array([-3.0, -2.0, -1.0, 0.0])), nearest_depth(np.array([-3.0, 0.0]), -2)
    (2, 0)
    """
    if log_tau is not None and not depths.min() - 1e-6 <= log_tau <= depths.max() + 1e-6:
        ends = f"{depths.min():g} to {depths.max():g}"
        raise InputError(f"log_tau is {log_tau}. Give a depth of the model, {ends}.")
    return int(np.abs(depths - (DEFAULT_LOG_TAU if log_tau is None else log_tau)).argmin())


def depth_label(log_tau: float) -> str:
    """Return "log tau = ..." as mathtext for a panel's title, with at most two decimals."""
    # Adding 0.0 turns -0.0 into 0.0.
    return rf"$\log\,\tau = {round(log_tau, 2) + 0.0:g}$"


def _check_options(source: PlotSource, options: PanelOptions) -> None:
    """Raise `InputError` if the frame, region, depths or limits do not suit `source`."""
    source.check_frame(options.frame)
    if options.region is not None:
        check_region(options.region, source.grid)
    if len(options.log_tau) and (source.model is None or source.model.log_tau is None):
        raise InputError("log_tau is given, but no map varies with depth. Leave it out.")
    for name, span in options.limits.items():
        _expand_name(source, name, "a key of limits")
        is_pair = np.shape(span) == (2,) and np.asarray(span).dtype.kind in "fiu"
        if not (is_pair and -np.inf < span[0] < span[1] < np.inf):
            raise InputError(f"the limits of {name} are {span}. Give [low,high].")


def _expand_name(source: PlotSource, name: str, role: str = "a panel") -> list[str]:
    """Return the names of the layers that `name` stands for: itself, or for "chi2" each window's.

    An unknown name raises `InputError`, whose message calls it `role`.
    """
    every_chi2 = [n for n in source.names("fit") if n.startswith("chi2/")]
    if name == "chi2" and name not in source.layers and every_chi2:
        return every_chi2
    check_choice(role, name, source.layers)
    return [name]


def _layer_with_limits(source: PlotSource, name: str, options: PanelOptions) -> MapLayer:
    """Return the layer `name`, with the user's limits of the colour scale if there are any."""
    layer = source.layers[name]
    span = options.limits.get(name)
    if span is None and name.startswith("chi2/"):
        span = options.limits.get("chi2")
    if span is None:
        return layer
    return replace(layer, map_style=replace(layer.map_style, span=(span[0], span[1])))


def _planes_and_titles(name: str, layer: MapLayer, options: PanelOptions) -> list[tuple[int, str]]:
    """Return the index into `layer.planes` and the title of each panel that the layer gets."""
    title = layer.map_style.title
    planes = layer.planes
    if layer.remark:
        title = f"{title}, {layer.remark}"
    if planes is None:
        return [(0, title)]
    if layer.is_stratified:
        indices = [nearest_depth(planes, depth) for depth in options.log_tau]
        indices = indices or [nearest_depth(planes)]
        return [(k, f"{depth_label(planes[k])}\n{title}") for k in indices]
    k = _wavelength_indices(layer, name[-1], options)[-1]
    return [(k, f"{title} at {planes[k]:.2f} Å")]


def _unseen_note(source: PlotSource, name: str, plane: int, options: PanelOptions) -> str:
    """Return words for a title, if the lines do not see the map at that depth in some pixels."""
    box = region_slices(source.grid, options.region or grid_bounds(source.grid), _NOTE_SIDE)
    unseen = read_unseen(source, name, options.frame, box, plane)
    percent = 0 if unseen is None or not unseen.size else round(100 * unseen.mean())
    return f", {percent} % unseen" if percent else ""


def _wavelength_indices(layer: MapLayer, letter: str, options: PanelOptions) -> list[int]:
    """Return the index of the user's wavelength, or else those that `pick_wavelengths` chooses."""
    assert layer.planes is not None
    if options.wavelength is None:
        return pick_wavelengths(layer.read_subsampled(options.frame, 128), letter)
    return [int(np.abs(layer.planes - options.wavelength).argmin())]


def _shown_shape(layer: MapLayer, options: PanelOptions) -> tuple[int, ...]:
    """Return the numbers of rows and columns of a layer that lie in the user's region."""
    if layer.grid is None:
        return layer.values.shape[-2:]
    if options.region is None:
        return layer.grid.shape
    return tuple(span.stop - span.start for span in region_slices(layer.grid, options.region))


def _read_slit_panel(
    source: PlotSource, name: str, layer: MapLayer, options: PanelOptions
) -> Panel:
    """Read a layer of one row or column as a panel with a curve for each depth, and its errors."""
    labels = {0: ""}
    if (depths := layer.planes) is not None:
        wanted = list(options.log_tau) or np.clip(SLIT_DEPTHS, depths.min(), depths.max()).tolist()
        labels = {k: depth_label(depths[k]) for k in (nearest_depth(depths, d) for d in wanted)}
    title = ", ".join(filter(None, (layer.map_style.title, layer.remark)))
    errors = source.layers.get(f"{name}_error")
    curves = []
    for plane, label in labels.items():
        (panel,) = _read_panel(layer, plane, title, options)
        sigma = None
        if errors is not None and errors.group == "errors":
            sigma = _read_panel(errors, plane, "", options)[0].values.ravel()
        curves.append(SlitCurve(panel.values.ravel(), sigma, label))
    return panel._replace(curves=tuple(curves))


def _read_with_noise(
    source: PlotSource, name: str, layer: MapLayer, plane: int, title: str, options: PanelOptions
) -> list[Panel]:
    """Read a plane as `_read_panel` does; a slit's observed spectra get the noise as error bars."""
    panels = _read_panel(layer, plane, title, options)
    is_observed = layer.window is not None and name.startswith("observed/")
    if not (is_observed and panels and is_slit(panels[0].grid.shape)):
        return panels
    view = source.window_views[str(layer.window)]
    if view.window.sigma is None:
        return panels
    sigma = np.broadcast_to(view.window.sigma, view.window.stokes.shape)
    noise = view.regrid(sigma[..., view.window.components.index(name.rstrip("_")[-1]), :])
    errors = _read_panel(replace(layer, values=noise), plane, "", options)[0].values
    return [panels[0]._replace(curves=(SlitCurve(panels[0].values.ravel(), errors.ravel()),))]


def _read_panel(layer: MapLayer, plane: int, title: str, options: PanelOptions) -> list[Panel]:
    """Read one plane of a layer as a list of one panel, or of none if it misses the region."""
    box = ALL, ALL
    if options.region is not None and layer.grid is not None:
        box = region_slices(layer.grid, options.region)
        if any(span.start >= span.stop for span in box):
            return []
    values = layer.read(options.frame, *box, plane)
    if layer.grid is None:
        ny, nx = values.shape
        grid = Grid((ny, nx), offset=(ny / 2 - 0.5, nx / 2 - 0.5))
        title = f"{title}, in pixels"
    else:
        grid = layer.grid.sliced_grid(*box)
    return [Panel(values, grid, replace(layer.map_style, title=title).adapt_to(values))]
