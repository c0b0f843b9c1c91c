"""The export of a time series as an animated GIF, with the same colour scales in every frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from torchinv.io import atomic_write
from torchinv.report import map_figures, style
from torchinv.report.arrows import draw_arrows
from torchinv.report.layers import PlotSource
from torchinv.report.panels import Panel, PanelOptions, select_panels
from torchinv.report.slit import SlitCurve, curve_limits, draw_curves, is_slit
from torchinv.utils.subsampling import subsampling_step

#: The most frames in a movie. A longer series is subsampled, since all frames are held in memory.
_MAX_FRAMES = 300
#: The most maps of a model that a movie shows if the user names none.
_MAX_DEFAULT_MAPS = 6
#: The time for which each frame is shown, in milliseconds.
_FRAME_MILLISECONDS = 150


@style.with_figure_style
def save_movie(
    source: PlotSource, names: Sequence[str], options: PanelOptions, path: str | PathLike[str]
) -> None:
    """Write an animated GIF of the layers `names` to `path`, atomically.

    Without names, it shows the model's first six maps, or else the observation's Stokes images.
    """
    frames = range(
        0, len(source.frame_times), subsampling_step(len(source.frame_times), _MAX_FRAMES)
    )
    names = names or source.names("model")[:_MAX_DEFAULT_MAPS] or source.names("spectra")
    series = [select_panels(source, names, options, frame) for frame in frames]
    first, *rest = _render_frames(
        series, source.frame_times[frames] - source.frame_times[0], source, options
    )
    with atomic_write(path) as temporary:
        first.save(
            temporary,
            "GIF",
            save_all=True,
            append_images=rest,
            duration=_FRAME_MILLISECONDS,
            loop=0,
        )


def _render_frames(
    series: Sequence[Sequence[Panel]],
    seconds: np.ndarray,
    source: PlotSource,
    options: PanelOptions,
) -> Iterator[Image.Image]:
    """Yield the GIF's images, with each panel's colour scale set by all of its frames.

    Args:
        series: the panels of each frame.
        seconds: the time of each frame since the first.
    """
    first_panels = []
    for history in zip(*series, strict=True):
        map_style = history[0].map_style
        if is_slit(history[0].grid.shape):
            span = curve_limits([curve for panel in history for curve in _curves(panel)], map_style)
        else:
            span = map_style.limits(np.array([panel.values for panel in history]))
        first_panels.append(history[0]._replace(map_style=replace(map_style, span=span)))
    figure = map_figures.draw_gallery(first_panels, source.is_solar, options.region, 3)
    figure.set_dpi(130)
    canvas = FigureCanvasAgg(figure)
    title = figure.suptitle("t")
    for note in (note for axes in figure.axes for note in axes.texts):
        note.remove()  # A map that is labelled "constant" may vary in later frames.
    canvas.draw()
    figure.set_layout_engine("none")  # Otherwise the panels would move as the title changes.
    # One palette for all frames avoids flicker. The colour bars hold every colour that it needs.
    palette = _canvas_image(canvas).quantize(method=Image.Quantize.MAXCOVERAGE)
    for moment, panels in zip(seconds, series, strict=True):
        title.set_text(f"t = {moment:.6g} s")
        for axes, panel in zip(figure.axes, panels, strict=True):
            if is_slit(panel.grid.shape):
                for old_curve in (*axes.lines, *axes.collections):
                    old_curve.remove()
                draw_curves(axes, _curves(panel), panel.grid, panel.map_style)
                continue
            axes.images[0].set_data(panel.values)
            if panel.arrows is not None:
                for old_arrows in (*axes.collections, *axes.artists):
                    old_arrows.remove()
                draw_arrows(axes, panel.arrows)
        canvas.draw()
        yield _canvas_image(canvas).quantize(palette=palette, dither=Image.Dither.NONE)


def _curves(panel: Panel) -> Sequence[SlitCurve]:
    """Return the curves of a slit's panel."""
    return panel.curves or [SlitCurve(panel.values.ravel())]


def _canvas_image(canvas: FigureCanvasAgg) -> Image.Image:
    """Return what has been drawn on `canvas` as an RGB image."""
    return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
