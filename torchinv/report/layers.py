"""The maps and images that can be shown of a result, a model or an observation, by name.

Values that are on disk, or that must be computed, are read only when they are shown.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchinv.data import Atmosphere, Grid, Observation, PixelStatus, Result, WindowFit
from torchinv.data.result import criterion_maps
from torchinv.io.observer import model_on_sun, result_on_sun
from torchinv.report.map_styles import (
    MapStyle,
    choose_map_style,
    error_style,
    escape_mathtext,
    map_names,
)
from torchinv.report.regions import check_frame
from torchinv.report.window_view import WindowView
from torchinv.sun import FIELD_UNITS, exported_map_name
from torchinv.utils.lazy_array import Index, LazyArray
from torchinv.utils.subsampling import subsampling_index

#: The index that selects a whole axis.
ALL = slice(None)
#: The largest number of pixels whose spectra are read at once to make an image.
_MAX_PIXELS_PER_READ = 1 << 13
#: Notes that are added to the titles of maps, by name. Without its note, `height` could be mistaken
#: for a Wilson depression, which the fits do not measure.
_REMARKS = dict.fromkeys(("height", "height_2"), "above each pixel's own τ = 1")
#: The styles of the maps by which fits are compared.
_CRITERION_STYLES = {
    "effective_parameters": MapStyle("Effective parameters"),
    "bic": MapStyle("BIC", "", "inferno"),
}


@dataclass(frozen=True, eq=False)
class MapLayer:
    """One quantity that can be shown as a map, with its style and its place on the sky.

    Attributes:
        group: the kind of map. "model" is a map of the atmosphere, "field" one of `Result.field`,
            "errors" an uncertainty, "fit" a measure such as chi2, and "spectra" a Stokes image.
        map_style: the map's title, unit and colour scale.
        values: ([nt,] ny, nx[, nz or nw]) the values, which may be a `LazyArray`. A window's layer
            has that window's own frames and pixels.
        grid: the pixels' positions on the sky. It is None for a window's chi2 map that cannot be
            placed without the observation.
        frames: for each frame of the `PlotSource`, the index into the first axis of `values`; None
            if `values` has no time axis.
        planes: the coordinates of the last axis of `values`: log tau, or the wavelengths of
            `window` in Å. It is None if there is no such axis.
        window: the name of the window whose spectra the layer shows; None for other layers.
        remark: a note for the title, such as the one depth for which the map holds.
    """

    group: str
    map_style: MapStyle
    values: np.ndarray
    grid: Grid | None
    frames: np.ndarray | None = None
    planes: np.ndarray | None = None
    window: str | None = None
    remark: str = ""

    @property
    def is_stratified(self) -> bool:
        """Whether the layer varies with depth, so that `planes` holds log tau."""
        return self.planes is not None and self.window is None

    def read(self, frame: int = 0, rows: Any = ALL, columns: Any = ALL, plane: Any = ALL) -> Any:
        """Read the pixels [rows, columns] of one frame into memory.

        Args:
            frame: the index of a frame of the `PlotSource`; ignored if the layer has no time axis.
            rows, columns: an index or a slice each.
            plane: an index or a slice into `planes`; ignored if the layer has none.
        """
        index = [rows, columns]
        if self.planes is not None:
            index.append(plane)
        if self.frames is not None:
            index.insert(0, int(self.frames[frame]))
        part = self.values[tuple(index)]
        if self.window is None or not isinstance(part, LazyArray) or part.ndim < 2:
            return np.asarray(part)
        # A pixel's whole spectrum is preprocessed even if one wavelength is wanted, so the image is
        # read a few rows at a time. Each part is copied, as a view would keep its spectra alive.
        step = max(1, _MAX_PIXELS_PER_READ // part.shape[1])
        chunks = (np.asarray(part[k : k + step]) for k in range(0, len(part), step))
        return np.concatenate([chunk.copy() for chunk in chunks])

    def read_subsampled(self, frame: int, max_side: int, plane: Any = ALL) -> np.ndarray:
        """Read at most `max_side` rows and columns of one frame, spread evenly over the map."""
        shape = self.values.shape[:2] if self.frames is None else self.values.shape[1:3]
        rows, columns = subsampling_index(shape, (max_side, max_side))
        return self.read(frame, rows, columns, plane)


@dataclass(frozen=True, eq=False)
class PlotSource:
    """The data that a figure or the viewer shows, and the named layers that they offer.

    Build one with `of`, from a result, a model or an observation.

    Attributes:
        model: the atmosphere, which for a result is the fitted one; None for an observation alone.
        result: the result of an inversion, if one is shown.
        observation: the observed spectra, if they are available.

    >>> maps = {"field_strength": np.full((2, 3), 800.0), "inclination": np.zeros((2, 3))}
    >>> source = PlotSource.of(Atmosphere(maps, Grid((2, 3))))
    >>> source.names("model")
    ['b_los', 'b_trans', 'field_strength', 'inclination']
    >>> source.layers["b_los"].read(rows=0).tolist()
    [800.0, 800.0, 800.0]
    """

    model: Atmosphere | None = None
    result: Result | None = None
    observation: Observation | None = None

    @classmethod
    def of(
        cls, value: Result | Atmosphere | Observation, observation: Observation | None = None
    ) -> "PlotSource":
        """Build the source that shows `value`, with any pointing correction of its maps applied.

        Args:
            observation: the observation that a result was fitted to. It is ignored unless `value`
                is a result.
        """
        if isinstance(value, Result):
            value = result_on_sun(value)
            return cls(value.model, value, observation)
        return cls(model_on_sun(value)) if isinstance(value, Atmosphere) else cls(observation=value)

    @property
    def grid(self) -> Grid:
        """The grid of the model, or without a model that of the window with the finest pixels."""
        if self.model is not None:
            return self.model.grid
        assert self.observation is not None
        return self.observation.finest.grid

    @property
    def frame_times(self) -> np.ndarray:
        """The time (nt,) in seconds of each frame that can be shown; [0] without a time axis."""
        if self.model is not None:
            return np.zeros(1) if self.model.time is None else self.model.time
        assert self.observation is not None
        return self.observation.frame_times

    @property
    def is_solar(self) -> bool:
        """Whether the coordinates are known to be helioprojective, that is solar x and y."""
        owner = self.model or self.observation
        return owner is not None and owner.pointing is not None

    @cached_property
    def window_views(self) -> dict[str, WindowView]:
        """The `WindowView` of each window by name; empty without an observation."""
        fits = {} if self.result is None else self.result.fits
        windows = () if self.observation is None else self.observation.windows
        return {w.name: WindowView(w, fits.get(w.name), self.frame_times) for w in windows}

    @cached_property
    def layers(self) -> dict[str, MapLayer]:
        """All layers, by name.

        The names are those of the maps, NAME_error, chi2/WINDOW, pixel_status,
        effective_parameters, bic, and observed/, fitted/ or residual/ followed by WINDOW/STOKES. If
        two layers would have the same name, an underscore is appended to the later one's.
        """
        layers: dict[str, MapLayer] = {}
        for name, layer in (
            *self._model_layers(),
            *self._field_layers(),
            *self._fit_layers(),
            *self._spectra_layers(),
        ):
            while name in layers:
                name += "_"
            layers[name] = layer
        return layers

    def names(self, group: str) -> list[str]:
        """Return the names of the layers whose `MapLayer.group` is `group`."""
        return [name for name, layer in self.layers.items() if layer.group == group]

    def check_frame(self, frame: int) -> None:
        """Raise `InputError` unless `frame` is the index of one of the frames."""
        check_frame(frame, len(self.frame_times))

    def layer_on_model_grid(
        self, group: str, map_style: MapStyle, values: np.ndarray, remark: str = ""
    ) -> MapLayer:
        """Wrap `values` ([nt,] ny, nx[, nz]), which have the model's axes, as a layer."""
        assert self.model is not None
        frames = None if self.model.time is None else np.arange(len(self.model.time))
        planes = self.model.log_tau if values.ndim > len(self.model.shape) else None
        return MapLayer(group, map_style, values, self.model.grid, frames, planes, remark=remark)

    def _model_layers(self) -> Iterator[tuple[str, MapLayer]]:
        """Yield (name, layer) for the model's maps, and then for their uncertainties."""
        if (model := self.model) is None:
            return
        map_styles = {name: choose_map_style(name, model.unit(name)) for name in map_names(model)}
        for name, map_style in map_styles.items():
            values = model.maps[name] if name in model.maps else _lazy_derived_map(model, name)
            yield name, self.layer_on_model_grid("model", map_style, values, _REMARKS.get(name, ""))
        errors = {} if self.result is None else self.result.uncertainty
        for name in (name for name in map_styles if name in errors):
            yield (
                f"{name}_error",
                self.layer_on_model_grid("errors", error_style(map_styles[name]), errors[name]),
            )

    def _field_layers(self) -> Iterator[tuple[str, MapLayer]]:
        """Yield (name, layer) for the disambiguated magnetic field and its uncertainties."""
        if self.result is None or not self.result.field:
            return
        depth = self.result.metadata.get("field", {}).get("log_tau")
        remark = "" if depth is None else f"at log τ = {depth:.2f}"
        for key, values in self.result.field.items():
            name, unit = exported_map_name(key), FIELD_UNITS.get(key, "")
            if name.endswith("_error"):
                map_style = error_style(choose_map_style(name.removesuffix("_error"), unit))
                yield name, self.layer_on_model_grid("errors", map_style, values, remark)
            else:
                yield (
                    name,
                    self.layer_on_model_grid("field", choose_map_style(name, unit), values, remark),
                )

    def _fit_layers(self) -> Iterator[tuple[str, MapLayer]]:
        """Yield (name, layer) for each window's chi2 map, the pixel status and the BIC's maps."""
        if (result := self.result) is None:
            return
        for name, fit in result.fits.items():
            map_style = MapStyle(rf"$\chi^2$ of {escape_mathtext(name)}", "", "inferno")
            if view := self.window_views.get(name):
                layer = MapLayer("fit", map_style, view.regrid(fit.chi2), view.grid, view.frames)
            else:
                layer = MapLayer("fit", map_style, fit.chi2, *self._guess_grid_and_frames(fit))
            yield f"chi2/{name}", layer
        if result.pixel_status is not None:
            map_style = MapStyle("Pixel status", "", "cividis", (0, int(max(PixelStatus))))
            yield "pixel_status", self.layer_on_model_grid("fit", map_style, result.pixel_status)
        for name, values in criterion_maps(result).items():
            yield name, self.layer_on_model_grid("fit", _CRITERION_STYLES[name], values)

    def _guess_grid_and_frames(self, fit: WindowFit) -> tuple[Grid | None, np.ndarray | None]:
        """Guess the `grid` and `frames` of the chi2 layer of a window that is not available.

        The grid is the model's at the fit's pointing if the shapes agree, and otherwise None. The
        window's frames are taken to be spread evenly over the model's.
        """
        grid = replace(self.grid, offset=fit.offset, rotation=fit.rotation)
        count = len(self.frame_times)
        frames = np.arange(count) * len(fit.chi2) // count if fit.chi2.ndim == 3 else None
        return grid if fit.chi2.shape[-2:] == grid.shape else None, frames

    def _spectra_layers(self) -> Iterator[tuple[str, MapLayer]]:
        """Yield (name, layer) for each window's observed, fitted and residual Stokes images."""
        for view in self.window_views.values():
            window, fit = view.window, view.fit
            cubes = {"observed": window.stokes}
            if fit is not None:
                cubes |= {
                    "fitted": fit.stokes,
                    "residual": _lazy_difference(window.stokes, fit.stokes),
                }
            axes_and_window = view.grid, view.frames, window.wavelength, window.name
            for kind, cube in cubes.items():
                for s, letter in enumerate(window.components):
                    span = "free" if letter == "I" and kind != "residual" else "signed"
                    colours = "RdBu_r" if kind == "residual" else "gray"
                    map_style = MapStyle(
                        f"{escape_mathtext(window.name)}\n{kind} ${letter}$", "", colours, span
                    )
                    layer = MapLayer(
                        "spectra", map_style, view.regrid(cube[..., s, :]), *axes_and_window
                    )
                    yield f"{kind}/{window.name}/{letter}", layer


def pick_wavelengths(spectra: np.ndarray, letter: str) -> list[int]:
    """Return the indices of the wavelengths at which images of the spectra show most structure.

    For Q, U or V that is one index, of the largest standard deviation between pixels. Stokes I
    gives two: the brightest wavelength, and the one at which the ratio to it varies most.

    Args:
        spectra: (..., nw) one Stokes parameter of many pixels. NaN is ignored.
        letter: which Stokes parameter that is: "I", "Q", "U" or "V".

    >>> pick_wavelengths(np.array([[1.0, 0.4, 0.9], [2.0, 1.6, 1.8]]), "I")
    [0, 1]
    """
    sample = np.ma.masked_invalid(spectra.reshape(-1, spectra.shape[-1]))
    if letter != "I":
        return [int(sample.std(0).argmax())]
    brightest = int(sample.mean(0).argmax())
    return [brightest, int((sample / sample[:, [brightest]]).std(0).argmax())]


def _lazy_derived_map(model: Atmosphere, name: str) -> Any:
    """Return the derived map `model[name]` as a `LazyArray` that computes only what is read."""
    axes = len(model.shape)

    def part(index: Index) -> np.ndarray:
        maps = {n: v[index[: v.ndim]] for n, v in model.maps.items()}
        *_, ny, nx = next(iter(maps.values())).shape[:axes]
        time = None if model.time is None else model.time[index[0]]
        log_tau = None if model.log_tau is None else model.log_tau[(*index, ALL)[axes]]
        mu = None if model.mu_map is None else model.mu_map[index[axes - 2 : axes]]
        axes_of_part: dict[str, Any] = {"time": time, "log_tau": log_tau, "mu_map": mu}
        return replace(model, maps=maps, grid=Grid((ny, nx)), **axes_of_part)[name]

    probe = part((slice(0, 1),) * axes)
    return LazyArray.of(part, model.shape + probe.shape[axes:], probe.dtype)


def _lazy_difference(first: np.ndarray, second: np.ndarray) -> Any:
    """Return `first` - `second` as a `LazyArray` that computes only what is read."""
    return LazyArray.of(lambda i: np.subtract(first[i], second[i]), first.shape, first.dtype)
