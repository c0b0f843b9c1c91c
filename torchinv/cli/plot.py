"""`torchinv plot`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchinv.cli.inputs import InputConfig, load_observation, read_anything
from torchinv.cli.paths import files_named, output_folder
from torchinv.data import Atmosphere, InputError, Observation, Result, check_choice
from torchinv.io import LoadOptions, check_writable
from torchinv.io.guards import blame

log = logging.getLogger(__name__)

FORMATS = ("png", "pdf", "svg")
Drawings = dict[str, Callable[[], Any]]


@dataclass
class Config(InputConfig):
    """Draw a result's maps, errors, chi2 and spectra, a model's maps, or an observation.

    Attributes:
        input: a result, a model or an observation.
        output: a folder, by default a new one under outputs/. Given NAME.png, .pdf or .svg,
            the maps go there and the rest to NAME_spectra.png and so on.
        observation: what the result was fitted to; by default the input that it records.
        pixel: [row,column] whose spectra are drawn; by default the most polarised one.
        frame: of a time series, for the still figures.
        movie: also write a time series as an animated GIF.
        format: png, pdf or svg.
    """

    observation: str | None = None
    pixel: list[int] | None = None
    frame: int = 0
    movie: bool = True
    format: str = "png"

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        if self.pixel is not None and len(self.pixel) != 2:
            raise InputError(f"pixel is {self.pixel}. Give [row,column], counted from 0.")


def run(config: Config) -> None:
    """Draw every figure that the input allows."""
    from torchinv.report.movie import is_series, save_movie
    from torchinv.report.style import save_figure

    value = read_anything(config)
    observation = _observation_of(value, config) if isinstance(value, Result) else None
    with blame(config.input):
        figures = {name: draw() for name, draw in _drawings(value, observation, config).items()}
    shown, mu = (value.model, value.mu) if isinstance(value, Result) else (value, 1.0)
    paths = _paths(list(figures), config, movie=config.movie and is_series(shown))
    for name, figure in figures.items():
        save_figure(figure, paths[name])
        log.info("figure: %s", paths[name])
    if "movie" in paths:
        save_movie(shown, paths["movie"], mu)
        log.info("movie: %s", paths["movie"])


def _drawings(
    value: Observation | Result | Atmosphere, observation: Observation | None, config: Config
) -> Drawings:
    from torchinv.report import frames, maps, spectra

    result, drawings = None, Drawings()
    if isinstance(value, Atmosphere):
        return {"maps": partial(maps.model_figure, frames.model_frame(value, config.frame))}
    if isinstance(value, Observation):
        observation = frames.observation_frame(value, config.frame)
        drawings["maps"] = partial(maps.observation_figure, observation)
    else:
        result = frames.result_frame(value, config.frame, observation)
        observation = observation and frames.observation_frame(observation, config.frame)
        drawings["maps"] = partial(maps.model_figure, result.model, result.mu)
        if result.uncertainty:
            drawings["uncertainty"] = partial(maps.uncertainty_figure, result)
        if result.fits:
            drawings["chi2"] = partial(maps.chi2_figure, result, observation)
    if observation is not None:
        grid = observation.finest.grid if result is None else result.model.grid
        i, j = config.pixel or spectra.strongest_pixel(observation, grid)
        drawings["spectra"] = partial(spectra.spectra_figure, observation, (i, j), result)
    return drawings


def _observation_of(result: Result, config: Config) -> Observation | None:
    """The data that `result` was fitted to, read as they were then; None if they are gone."""
    source = config.observation or result.config.get("input")
    try:
        if not source:
            raise InputError(f"{config.input} does not say which observation it was fitted to.")
        data = config.data
        if data == LoadOptions() and isinstance(result.config.get("data"), dict):
            data = data.changed(result.config["data"])
        observation = load_observation(replace(config, input=source, data=data))
        shapes = {window.name: window.stokes.shape for window in observation.windows}
        if not result.fits or any(shapes.get(n) != f.stokes.shape for n, f in result.fits.items()):
            raise InputError(f"{source}: its windows are not those that {config.input} fits.")
    except InputError as error:
        remedy = "Give observation=FILE, the data that were fitted"
        if config.observation or config.pixel:
            raise InputError(f"{error} {remedy}.") from None
        log.warning("no spectra are drawn. %s %s.", error, remedy)
        return None
    return replace(observation, windows=tuple(observation[name] for name in result.fits))


def _paths(names: list[str], config: Config, movie: bool) -> dict[str, Path]:
    named, inputs = Path(config.output or "").expanduser(), files_named(config)
    if named.suffix.lower()[1:] in FORMATS:
        paths = [named, *(named.with_stem(f"{named.stem}_{name}") for name in names[1:])]
        paths += [named.with_name(f"{named.stem}_movie.gif")] * movie
        for path in paths:
            check_writable(path, inputs)
    else:
        files = [f"{name}.{config.format}" for name in names] + ["movie.gif"] * movie
        folder = output_folder(config.output, files, inputs)
        paths = [folder / file for file in files]
    return dict(zip([*names, "movie"], paths, strict=False))
