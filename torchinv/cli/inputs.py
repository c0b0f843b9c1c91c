"""Turns the `input`, `data` and `instrument` keys of a configuration into an observation."""

from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchinv.data import InputError, Observation
from torchinv.io import LoadOptions, load

__all__ = ["LoadOptions", "input_paths", "load_observation"]


def input_paths(config: DictConfig) -> list[Path]:
    """The files and folders that `input` names."""
    given = OmegaConf.select(config, "input", default=None)
    names = list(given) if OmegaConf.is_list(given) else [given]
    if not names or any(name in (None, "") for name in names):
        raise InputError("`input` is missing. Give input=FILE_OR_FOLDER, or input=[FIRST,SECOND].")
    return [Path(str(name)).expanduser() for name in names]


def load_observation(config: DictConfig) -> Observation:
    """Read and prepare the inputs with the options under `data`."""
    options = OmegaConf.to_container(config.data, resolve=True)
    assert isinstance(options, dict)
    return load(input_paths(config), **{str(key): value for key, value in options.items()})
