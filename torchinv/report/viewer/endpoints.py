"""The answers to the requests of the viewer's page, as JSON-compatible values.

Each answer reads only the part of the data that it needs.
"""

import base64
import logging
import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

import numpy as np

from torchinv.data import (
    Atmosphere,
    InputError,
    Observation,
    PixelStatus,
    Result,
    Window,
    check_choice,
)
from torchinv.report.layers import PlotSource, pick_wavelengths
from torchinv.report.map_styles import format_with_error, plain_unit
from torchinv.report.measured.pixel_responses import response_model
from torchinv.report.measured.unseen_depths import read_unseen, unseen_spans
from torchinv.report.panels import nearest_depth
from torchinv.report.pixel import (
    PixelSpectra,
    PixelValue,
    spectra_at,
    strongest_pixel,
    values_at,
    worst_pixel,
)
from torchinv.report.regions import grid_bounds, pixel_at
from torchinv.report.summary import result_rows
from torchinv.report.viewer.images import MAX_IMAGE_SIDE, upright_image

if TYPE_CHECKING:
    from torchinv.inversion.responses import ResponseModel

log = logging.getLogger(__name__)

#: The parameters in the query string of a request, by name.
Query = Mapping[str, str]
#: The most rows and columns that are searched for the pixel and the wavelength to show first.
_SEARCH_SIDE = 48


class ViewerApi:
    """The data behind the viewer's page. Each public method answers the request of its name.

    The methods take the request's query, and raise `InputError` if it is invalid. A result's maps
    are available at once. Its observation may be slow to read, so a background thread loads it.

    Args:
        value: the result, model or observation to show.
        title: the title of the page.
        load_observation: a function that returns the observation that a result was fitted to; None
            if there is nothing to load.
    """

    def __init__(
        self,
        value: Result | Atmosphere | Observation,
        title: str,
        load_observation: Callable[[], Observation] | None,
    ) -> None:
        self._value = value
        self._title = title
        self._source = PlotSource.of(value)
        self._response_model: ResponseModel | None = None
        self._response_lock = threading.Lock()  # The model's kernels reuse their buffers.
        # This is set once the observation has been read: to "", or to the reason why it failed.
        self._note: Future[str] = Future()
        threading.Thread(
            target=self._add_observation, args=(load_observation,), daemon=True
        ).start()

    def result(self, query: Query) -> dict[str, Any]:
        """Return what the page needs to start: the grid, times, depths, layers and summary.

        It does not wait for the observation, so `windows` may add layers later.
        """
        source = self._source
        result = source.result
        depths = None if source.model is None else source.model.log_tau
        return {
            "title": self._title,
            "shape": source.grid.shape,
            "grid": vars(source.grid),
            "bounds": grid_bounds(source.grid),
            "isSolar": source.is_solar,
            "seconds": _to_json_numbers(source.frame_times - source.frame_times[0]),
            "logTau": _to_json_numbers(depths),
            "depth": None if depths is None else nearest_depth(depths),
            "layers": _describe_layers(source),
            "chi2": None if result is None else f"{result.chi2:.3f}",
            "status": None if result is None else result.status,
            "facts": result_rows(self._value) if isinstance(self._value, Result) else [],
            "findings": [] if result is None else [str(finding) for finding in result.diagnosis],
        }

    def windows(self, query: Query) -> dict[str, Any]:
        """Wait for the observation, and return its windows, all layers and a first pixel to show.

        Each window has its wavelengths in Å, and the layer and wavelength index to show first. If
        the observation could not be read, there are no windows and "note" gives the reason.
        """
        note = self._note.result()  # This must come first, since it waits for the final source.
        source = self._source
        windows = []
        for window in (view.window for view in source.window_views.values()):
            letter = window.components[-1]
            name = f"observed/{window.name}/{letter}"
            sample = pick_wavelengths(source.layers[name].read_subsampled(0, _SEARCH_SIDE), letter)[
                -1
            ]
            entry = {"name": window.name, "layer": name, "sample": sample}
            windows.append(entry | {"wavelength": _to_json_numbers(window.wavelength)})
        start = strongest_pixel(source, max_side=_SEARCH_SIDE)
        return {
            "note": note,
            "windows": windows,
            "layers": _describe_layers(source),
            "start": start,
        }

    def image(self, query: Query) -> dict[str, Any]:
        """Return the part of a layer that is in view, on a grid aligned with the sky's axes.

        Args:
            query: "layer" is the layer's name, and "y0", "y1", "x0" and "x1" are the region in
                arcsec. The indices "frame" and "plane" are optional, and so is "screen", the
                number of screen pixels along a side.

        Returns:
            The image as base64 of little-endian float32, with its shape, the position ("first")
            and size ("step") of its first pixel in arcsec, and its colour scale.
        """
        source = self._source
        check_choice(
            "layer", query.get("layer"), (entry["name"] for entry in _describe_layers(source))
        )
        layer = source.layers[query["layer"]]
        frame = _query_index(query, "frame", len(source.frame_times))
        plane = _query_index(query, "plane", 1 if layer.planes is None else len(layer.planes))
        y0, y1, x0, x1 = (_query_number(query, name) for name in ("y0", "y1", "x0", "x1"))
        screen = (
            max(int(_query_number(query, "screen")), 1) if "screen" in query else MAX_IMAGE_SIDE
        )
        values, grid = upright_image(layer, frame, plane, (y0, y1, x0, x1), screen)
        finite = values[np.isfinite(values)]
        view = source.window_views.get(layer.window or query["layer"].removeprefix("chi2/"))
        window_frame = 0 if layer.frames is None else int(layer.frames[frame])
        map_style = layer.map_style.adapt_to(values)
        y, x = grid.position(0, 0)
        return {
            "shape": values.shape,
            "first": [float(y), float(x)],
            "step": grid.pixel_scale,
            "values": base64.b64encode(values.astype("<f4").tobytes()).decode(),
            "limits": map_style.limits(values),
            "extremes": [float(finite.min()), float(finite.max())] if finite.size else None,
            "exposure": view.describe_exposure(window_frame)
            if view and layer.group != "model"
            else "",
            "colours": _colour_stops(map_style.colours),
        }

    def pixel(self, query: Query) -> dict[str, Any] | None:
        """Return the position, status, parameters and spectra of one pixel.

        The query gives its "row" and "column", or else a point "y" and "x" in arcsec, and
        optionally a "frame". The answer is None for a point outside the maps.
        """
        source = self._source
        grid = source.grid
        frame = _query_index(query, "frame", len(source.frame_times))
        pixel: tuple[int, int] | None
        if "row" in query:
            pixel = (
                _query_index(query, "row", grid.shape[0]),
                _query_index(query, "column", grid.shape[1]),
            )
        elif (
            pixel := pixel_at(grid, _query_number(query, "y"), _query_number(query, "x"))
        ) is None:
            return None
        status = None
        if source.result is not None and (statuses := source.result.pixel_status) is not None:
            code = int(np.asarray(statuses[(frame, *pixel)[-statuses.ndim :]]))
            status = {s.value: s.name.lower().replace("_", " ") for s in PixelStatus}.get(code)
        depths = None if source.model is None else source.model.log_tau
        values = values_at(source, pixel, frame)
        return {
            "pixel": pixel,
            "position": _to_json_numbers(np.array(grid.position(*pixel))),
            "status": status,
            "readings": [_value_to_json(name, value, depths) for name, value in values.items()],
            "spectra": [_spectra_to_json(spectra) for spectra in spectra_at(source, pixel, frame)],
        }

    def responses(self, query: Query) -> dict[str, Any]:
        """Return the response functions of one pixel to one map, in every window.

        Args:
            query: "row" and "column" are the pixel. The "frame" is optional, and so is the "name"
                of the map, by default the first that has response functions.

        Returns:
            The "names" of all such maps, and this one's "name", "unit" and "unseen" ranges of log
            tau. Each of the "windows" has its sorted wavelengths, and for each Stokes parameter the
            peak and the values (nz, nw) divided by it. If there are none, "note" alone says why.
        """
        self._note.result()  # This waits for the observation.
        source = self._source
        if (
            source.result is None
            or source.observation is None
            or source.result.model.log_tau is None
        ):
            return {"note": "They need a stratified result and its observation."}
        frame = _query_index(query, "frame", len(source.frame_times))
        ny, nx = source.grid.shape
        pixel = _query_index(query, "row", ny), _query_index(query, "column", nx)
        try:
            with self._response_lock:
                model = self._response_model or response_model(source.result, source.observation)
                self._response_model = model
                responses = model.at(pixel, frame)
        except InputError as error:
            return {"note": f"None are shown: {error}"}
        name = query.get("name") or model.rows[0]
        check_choice("name", name, model.rows)
        maps = source.result.model
        assert maps.log_tau is not None
        return {
            "names": model.rows,
            "name": name,
            "unit": plain_unit(maps.unit(name)),
            "unseen": unseen_spans(maps.log_tau, read_unseen(source, name, frame, pixel)),
            "colours": _colour_stops("RdBu_r"),
            "windows": [
                _responses_to_json(source.observation[window], values[model.rows.index(name)])
                for window, values in responses.items()
            ],
        }

    def worst(self, query: Query) -> dict[str, Any] | None:
        """Return the frame and the pixel with the largest chi2; None if there is no chi2 map."""
        worst = worst_pixel(self._source)
        if worst is None:
            return None
        frame, row, column = worst
        return {"frame": frame, "pixel": (row, column)}

    def _add_observation(self, load_observation: Callable[[], Observation] | None) -> None:
        """Load the observation into the source, and then release the requests that wait for it."""
        try:
            if load_observation is not None:
                self._source = PlotSource.of(self._value, load_observation())
            self._note.set_result("")
        except InputError as error:
            log.warning("no spectra are shown: %s", error)
            self._note.set_result(f"No spectra are shown: {error}")
        except Exception as error:  # Otherwise `windows` would wait for ever.
            self._note.set_exception(error)


def _describe_layers(source: PlotSource) -> list[dict[str, Any]]:
    """List the name, group, unit and other properties of each layer with a place on the sky."""
    return [
        {"name": name, "group": layer.group, "unit": plain_unit(layer.map_style.unit)}
        | {"isStratified": layer.is_stratified, "window": layer.window, "remark": layer.remark}
        for name, layer in source.layers.items()
        if layer.grid is not None
    ]


def _colour_stops(name: str) -> list[str]:
    """Return 33 evenly spaced colours of the matplotlib colour map `name`, as #rrggbb."""
    from matplotlib import colormaps

    stops = colormaps[name](np.linspace(0, 1, 33), bytes=True)
    return [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue, _ in stops]


def _value_to_json(name: str, pixel_value: PixelValue, log_tau: Any) -> dict[str, Any]:
    """Convert one map's value at a pixel for the page: texts, and for a stratified map a curve."""
    values = np.ravel(pixel_value.value).tolist()
    errors = (
        [None] * len(values) if pixel_value.error is None else np.ravel(pixel_value.error).tolist()
    )
    entry: dict[str, Any] = {"name": name, "unit": plain_unit(pixel_value.map_style.unit)}
    entry["remark"] = pixel_value.remark
    entry["texts"] = [format_with_error(*pair) for pair in zip(values, errors, strict=True)]
    if pixel_value.value.ndim:
        entry |= {
            "values": _to_json_numbers(pixel_value.value),
            "errors": _to_json_numbers(pixel_value.error),
        }
        entry |= {"scale": pixel_value.axis_scale, "extent": pixel_value.axis_limits}
        entry["unseen"] = unseen_spans(log_tau, pixel_value.unseen)
    return entry


def _responses_to_json(window: Window, values: np.ndarray) -> dict[str, Any]:
    """Convert one map's response functions (nz, ns, nw) for the page, sorted by wavelength."""
    order = np.argsort(window.wavelength)
    planes = values[..., order].swapaxes(0, 1).astype(float)
    peaks = np.abs(planes).max((1, 2), keepdims=True)
    return {
        "window": window.name,
        "components": window.components,
        "wavelength": _to_json_numbers(window.wavelength[order]),
        "peaks": _to_json_numbers(peaks.ravel()),
        "values": _to_json_numbers((planes / np.where(peaks > 0, peaks, 1)).round(3)),
    }


def _spectra_to_json(spectra: PixelSpectra) -> dict[str, Any]:
    """Convert one pixel's spectra for the page, with the names of their fields as keys."""
    return {
        k: _to_json_numbers(v) if isinstance(v, np.ndarray | float) else v
        for k, v in vars(spectra).items()
    }


def _to_json_numbers(values: Any) -> Any:
    """Convert an array or a number to lists and floats, with None for NaN and infinity.

    >>> _to_json_numbers(np.array([1.0, np.nan]))
    [1.0, None]
    """
    if values is None:
        return None
    return np.ma.masked_invalid(np.asarray(values, float)).tolist()


def _query_number(query: Query, name: str) -> float:
    """Return the query's parameter `name` as a number below 1e9 in size, or raise `InputError`."""
    try:
        if abs(value := float(query[name])) < 1e9:
            return value
    except (KeyError, ValueError):
        pass
    raise InputError(f"{name} is {query.get(name)!r}. Give a number.")


def _query_index(query: Query, name: str, count: int) -> int:
    """Return the query's parameter `name` as an index below `count`, or 0 if it is absent.

    Any other value raises `InputError`.
    """
    value = _query_number(query, name) if name in query else 0
    if value != math.floor(value) or not 0 <= value < count:
        raise InputError(f"{name} is {value:g}. Give one from 0 to {count - 1}.")
    return int(value)
