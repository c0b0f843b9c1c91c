"""The keys that name an observation, shared by every verb that reads one."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchinv.cli.schema import MISSING, RunConfig
from torchinv.data import InputError, Observation
from torchinv.io import LoadOptions, load


@dataclass
class InputConfig(RunConfig):
    """A verb that reads spectra.

    Attributes:
        input: a file or folder in any known format, or [FIRST,SECOND] to use several together.
    """

    input: Any = MISSING
    data: LoadOptions = field(default_factory=LoadOptions)


def input_paths(config: InputConfig) -> list[Path]:
    """The files and folders that `input` names."""
    names = config.input if isinstance(config.input, list | tuple) else [config.input]
    if not names or any(name in (None, "", MISSING) for name in names):
        raise InputError("`input` is missing. Give input=FILE_OR_FOLDER, or input=[FIRST,SECOND].")
    return [Path(str(name)).expanduser() for name in names]


def load_observation(
    config: InputConfig, catalogue: str | None = None, defer: bool = False
) -> Observation:
    """Read and prepare the inputs. `catalogue` stands in for a missing `data.catalogue`."""
    options = asdict(config.data.completed({"catalogue": catalogue}))
    return load(input_paths(config), defer=defer, **options)
