"""A time series as an animated GIF, on colour scales that stay the same throughout."""

from collections.abc import Iterator, Sequence
from os import PathLike

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from torchinv.data import Atmosphere, Observation
from torchinv.io import atomic_write
from torchinv.report import style
from torchinv.report.maps import Panel, window_panels
from torchinv.report.quantities import QUANTITIES, maps_of

_SHOWN = ("continuum", "velocity", "b_los", "b_trans", "azimuth", "doppler_width")
#: A longer series is thinned, because a GIF's frames are all held in memory.
_MOST_FRAMES = 300
_MILLISECONDS = 150


def is_series(value: Atmosphere | Observation) -> bool:
    """Whether there is more than one frame to show."""
    parts = value.windows if isinstance(value, Observation) else (value,)
    return any(part.time is not None and len(part.time) > 1 for part in parts)


@style.styled
def save_movie(value: Atmosphere | Observation, path: str | PathLike[str], mu: float = 1.0) -> None:
    """Write the main maps of a model, or each window's images, frame after frame."""
    tracks = _observed(value) if isinstance(value, Observation) else _modelled(value, mu)
    first, *rest = _pictures(tracks)
    with atomic_write(path) as temporary:
        first.save(
            temporary, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0
        )


def _modelled(model: Atmosphere, mu: float) -> list[tuple[np.ndarray, Panel]]:
    assert model.time is not None
    maps = maps_of(model, mu)
    return [(model.time, (maps[n], model.grid, QUANTITIES[n])) for n in _SHOWN if n in maps]


def _observed(observation: Observation) -> list[tuple[np.ndarray, Panel]]:
    return [
        (window.frame_times, panel)
        for window in observation.windows
        if window.time is not None
        for panel in window_panels(window)
    ]


def _pictures(tracks: Sequence[tuple[np.ndarray, Panel]]) -> Iterator[Image.Image]:
    """Each track is its times and a panel of (nt, ny, nx) values; the nearest frame is shown."""
    clock = max((time for time, _ in tracks), key=len)
    clock = clock[:: -(-len(clock) // _MOST_FRAMES)]
    lines = 1 + max(panel[2].label.count("\n") for _, panel in tracks)
    figure, axes = style.panels(len(tracks), tracks[0][1][1], 3, lines)
    figure.set_dpi(130)
    canvas, title, images = FigureCanvasAgg(figure), figure.suptitle("t"), []
    for target, (_, (values, grid, look)) in zip(axes, tracks, strict=True):
        images.append(style.draw_map(target, values[0], grid, look, look.limits(values)))
        style.colour_bar(target, images[-1])
        target.set_title(look.label)
    canvas.draw()
    figure.set_layout_engine("none")  # or the panels would shake as the title changes
    # The colour bars hold every colour that will appear, and one palette does not flicker.
    palette = _picture(canvas).quantize(method=Image.Quantize.MAXCOVERAGE)
    for moment in clock:
        title.set_text(f"t = {moment - clock[0]:.6g} s")
        for image, (time, (values, _, _)) in zip(images, tracks, strict=True):
            image.set_data(values[np.abs(time - moment).argmin()])
        canvas.draw()
        yield _picture(canvas).quantize(palette=palette, dither=Image.Dither.NONE)


def _picture(canvas: FigureCanvasAgg) -> Image.Image:
    return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
