"""Thumbnails of a model's maps for TensorBoard.

They are drawn with Pillow, not as matplotlib figures, to be quick enough for a running fit.
"""

import io
from functools import cache
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.colors import Colormap, to_hex
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw, ImageFont

from torchinv.data import Atmosphere
from torchinv.report.layers import PlotSource
from torchinv.report.map_styles import MISSING_COLOUR, MapStyle, plain_unit
from torchinv.report.panels import nearest_depth
from torchinv.report.slit import is_slit

#: The width of a thumbnail in pixels, which is also the longest side that its map may have.
_WIDTH = 384
#: The height in pixels of the area below the map, for the colour bar and the caption.
_SCALE_HEIGHT = 84
#: The space in pixels on either side of the colour bar.
_MARGIN = 36
#: The height in pixels of the curve that stands for a slit's map.
_CURVE_HEIGHT = 200
#: TensorBoard's code for the colour space RGB.
_RGB = 3


def render_thumbnails(model: Atmosphere) -> dict[str, dict[str, Any]]:
    """Render each map of `model` as a PNG image with a colour bar.

    They show the first frame, and a stratified map at the depth nearest to log tau = -1. A map of
    one row or column is drawn as a curve, whose heights span the range of the colour bar.

    Returns:
        By the map's name, the keyword arguments of a TensorBoard `Summary.Image`.
    """
    pictures = {}
    for name, layer in PlotSource.of(model).layers.items():
        caption = plain_unit(layer.map_style.unit)
        plane = 0
        if layer.planes is not None:
            plane = nearest_depth(layer.planes)
            caption += f" at log τ = {layer.planes[plane]:.3g}"
        values = layer.read_subsampled(0, _WIDTH, plane)
        image = _render_with_colour_bar(
            values, layer.map_style.adapt_to(values), " ".join(caption.split())
        )
        png = io.BytesIO()
        image.save(png, "PNG", compress_level=1)
        size = {"height": image.height, "width": image.width}
        pictures[name] = size | {"colorspace": _RGB, "encoded_image_string": png.getvalue()}
    return pictures


def _render_with_colour_bar(values: np.ndarray, map_style: MapStyle, caption: str) -> Image.Image:
    """Render `values` (ny, nx) with y upward, above a colour bar with ticks and a `caption`."""
    low, high = map_style.limits(values)
    colours = colormaps[map_style.colours].with_extremes(bad=MISSING_COLOUR)
    scaled = (values - low) / (high - low)
    if is_slit(values.shape):
        picture = _render_curve(scaled.ravel(), colours)
    else:
        zoom = max(1, _WIDTH // max(values.shape))
        picture = Image.fromarray(colours(scaled[::-1], bytes=True).repeat(zoom, 0).repeat(zoom, 1))
    width, height = picture.size
    image = Image.new("RGB", (_WIDTH, height + _SCALE_HEIGHT), "white")
    image.paste(picture, ((_WIDTH - width) // 2, 0))
    length = _WIDTH - 2 * _MARGIN
    bar = colours(np.linspace(0, 1, length)[None].repeat(12, 0), bytes=True)
    image.paste(Image.fromarray(bar), (_MARGIN, height + 8))
    draw = ImageDraw.Draw(image)
    draw.rectangle((_MARGIN, height + 8, _WIDTH - _MARGIN, height + 20), outline="gray")
    for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high):
        if low <= tick <= high:
            x = _MARGIN + length * (tick - low) / (high - low)
            draw.line((x, height + 20, x, height + 24), "black")
            draw.text((x, height + 29), f"{tick + 0.0:.5g}", "black", _font(), "mt")
    draw.text((_WIDTH / 2, height + 56), caption, "black", _font(), "mt")
    return image


def _render_curve(scaled: np.ndarray, colours: Colormap) -> Image.Image:
    """Render the values `scaled` (n,), from 0 at the bottom to 1 at the top, as coloured points."""
    picture = Image.new("RGB", (_WIDTH, _CURVE_HEIGHT), MISSING_COLOUR)
    draw = ImageDraw.Draw(picture)
    x = np.linspace(4, _WIDTH - 5, len(scaled))
    y = 4 + (1 - np.clip(scaled, 0, 1)) * (_CURVE_HEIGHT - 9)
    for k in np.flatnonzero(np.isfinite(y[:-1] + y[1:])):
        draw.line((x[k], y[k], x[k + 1], y[k + 1]), "black")
    for k in np.flatnonzero(np.isfinite(y)):
        draw.ellipse((x[k] - 2, y[k] - 2, x[k] + 2, y[k] + 2), to_hex(colours(scaled[k])))
    return picture


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Return the font of the labels. It is large because TensorBoard shows images at half size."""
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 22)
