"""The verb `torchinv simulate`, which makes a synthetic observation and saves its true maps."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchinv.cli.keys.schema import RunConfig
from torchinv.cli.keys.windows import build_instrument, parse_shape
from torchinv.cli.outputs.paths import files_named, output_path
from torchinv.data import Atmosphere, check_choice
from torchinv.experiments import Instrument, paper_instruments, simulate
from torchinv.experiments.scene import SCENES
from torchinv.io import check_writable, load_model, save
from torchinv.io.files.guards import check_size, prefixing_errors

log = logging.getLogger(__name__)

#: The side of the paper's finer window in pixels, and of its pixels in arcsec at a 1 m aperture.
_PAPER_SIZE, _PAPER_PIXEL_SCALE = 216, 0.065


@dataclass
class SceneConfig(RunConfig):
    """The keys of a synthetic scene, and of the two telescopes of de la Cruz Rodríguez (2019).

    Attributes:
        scene: the synthetic Sun to observe: spot (granulation and a sunspot) or quiet.
        truth: a result or model file whose maps are observed in place of `scene`, such as a saved
            atmosphere from torchinv.from_simulation.
        size: the size of the sharper telescope's image in pixels, as one number or [ny,nx]; by
            default 216, or enough to cover `truth`.
        aperture: the diameter of the larger telescope in m; the other's is half of it. The larger
            one's pixels are 0.065 arcsec at 1 m, and shrink as the aperture grows.
        samples: the number of wavelengths across the 0.8 Å of each window.
        noise: the standard deviation of the noise, as a fraction of the mean continuum.
        refine: the factor by which the scene's grid is finer than the finest observed pixels.
        seed: the random seed of the scene and the noise.
    """

    scene: str = "spot"
    truth: str | None = None
    size: Any = None
    aperture: float = 1.0
    samples: int = 64
    noise: float = 1e-3
    refine: int = 2
    seed: int = 0


@dataclass
class Config(SceneConfig):
    """Simulate an observation. The true maps are written beside it, as NAME_truth.h5.

    Attributes:
        output: the observation file; by default observation.h5 in a new folder under outputs/.
        mu: the cosine of the heliocentric angle. If it is left at 1 and `truth` has world
            coordinates, each pixel takes the mu of its place on the disc.
        windows: your own instruments in place of the two default telescopes, each under its name,
            as in windows.slit.pixel_scale=0.16. docs/keys.md lists their keys.
    """

    mu: float = 1.0
    windows: dict[str, Any] = field(default_factory=dict)


def run(config: Config) -> None:
    """Simulate the observation, and save it and the true maps."""
    inputs = files_named(config)
    output = output_path(config.output, "observation.h5", inputs)
    truth_path = output.with_stem(f"{output.stem}_truth")
    check_writable(truth_path, inputs)
    scene, instruments = scene_and_instruments(config)
    if config.windows:
        centre = instruments[0].grid.offset
        instruments = [
            build_instrument(n, w, config.noise, centre) for n, w in config.windows.items()
        ]
    with prefixing_errors(config.truth or "simulate"):
        observation, truth = simulate(
            instruments, scene, seed=config.seed, refine=config.refine, mu=config.mu
        )
    save(observation, output)
    save(truth, truth_path)
    log.info("observation: %s\ntruth: %s", output, truth_path)


def scene_and_instruments(config: SceneConfig) -> tuple[str | Atmosphere, list[Instrument]]:
    """Return the scene to observe, and the paper's two instruments pointed at its centre.

    The scene is the name of a synthetic one, or the atmosphere in the file `config.truth`.
    """
    check_choice("scene", config.scene, SCENES)
    truth = None if config.truth is None else load_model(Path(config.truth))
    shape = (_PAPER_SIZE, _PAPER_SIZE)
    if config.size is not None:
        shape = parse_shape("size", config.size)
    elif truth is not None:
        ny, nx = (
            round(n * d * config.aperture / _PAPER_PIXEL_SCALE)
            for n, d in zip(truth.grid.shape, truth.grid.pixel_scale, strict=True)
        )
        shape = (ny, nx)
    instruments = paper_instruments(
        shape, noise=config.noise, samples=config.samples, aperture=config.aperture
    )
    check_size(
        "the simulation (size, samples, refine)", (*shape, config.samples + 40 * config.refine**2)
    )
    if truth is None:
        return config.scene, list(instruments)
    pointing: dict[str, Any] = {"offset": truth.grid.offset, "rotation": truth.grid.rotation}
    return truth, [replace(one, grid=replace(one.grid, **pointing)) for one in instruments]
