"""`torchinv invert`."""

import logging
from dataclasses import asdict, dataclass, field, replace

from torchinv.cli.inputs import InputConfig, input_paths, load_observation
from torchinv.cli.monitor import monitored_inversion
from torchinv.cli.paths import anchored, files_named, output_path
from torchinv.cli.references import InitConfig, settings_of, start_of
from torchinv.data import Settings
from torchinv.io.guards import blame

log = logging.getLogger(__name__)


@dataclass
class Config(Settings, InputConfig):
    """Fit maps of the magnetic field and the flows to an observation.

    Attributes:
        input: an observation file, or an instrument's file or folder; [A,B] fits several as one.
        output: the result file; by default result.h5 in a new folder under outputs/.
        tensorboard: log the fit's history in the run's folder.
    """

    tensorboard: bool = True
    init: InitConfig = field(default_factory=InitConfig)


def run(config: Config) -> None:
    """Read, fit and save."""
    output = output_path(config.output, "result.h5", files_named(config))
    config = _with_one_catalogue(config)
    observation, paths = load_observation(config), input_paths(config)
    settings, init = settings_of(config, observation), start_of(config.init, observation)
    with blame(", ".join(map(str, paths))):
        result = monitored_inversion(observation, settings, init, config, config.tensorboard)
    # With these, `plot` can read the same data again from any folder.
    names = [str(path.absolute()) for path in paths]
    source = {"input": names if len(names) > 1 else names[0], "data": anchored(asdict(config.data))}
    replace(result, config=result.config | asdict(config) | source).save(output)
    log.info("result: %s", output)


def _with_one_catalogue(config: Config) -> Config:
    """The reader and the model need the same lines, whichever of them was told."""
    data, model = config.data, config.model
    return replace(
        config,
        data=replace(data, catalogue=data.catalogue or model.catalogue),
        model=replace(model, catalogue=model.catalogue or data.catalogue),
    )
