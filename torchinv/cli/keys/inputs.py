"""The `input` and `data` keys, and the reading of the files that they name."""

import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from torchinv.cli.keys.schema import MISSING, RunConfig
from torchinv.data import Atmosphere, InputError, Observation, Result
from torchinv.io import LoadOptions, file_kind, load, load_model, load_result
from torchinv.io.readers import spinor_model

#: The size in bytes up to which an observation file is read whole, unless memory is short.
_MAX_BYTES_READ_WHOLE = 1 << 28


@dataclass
class InputConfig(RunConfig):
    """The keys of every verb that reads spectra.

    Attributes:
        input: the file or folder to read, in any known format, or [FIRST,SECOND] to use several
            together.
    """

    input: Any = MISSING
    data: LoadOptions = field(default_factory=LoadOptions)


def input_paths(config: Any) -> list[Path]:
    """Return the files and folders that the `input` key of a verb's `config` names."""
    names = config.input if isinstance(config.input, list | tuple) else [config.input]
    if not names or any(name in (None, "", MISSING) for name in names):
        raise InputError("`input` is missing. Give input=FILE_OR_FOLDER, or input=[FIRST,SECOND].")
    return [Path(str(name)).expanduser() for name in names]


def with_mask(data: LoadOptions, mask: list[list[float]]) -> LoadOptions:
    """Return the load options `data` with more wavelength ranges [from, to], in Å, masked.

    Wavelengths that the fit leaves out must not count in the preparation of the data either.
    """
    return replace(data, mask=[*data.masked.tolist(), *mask] or None)


def load_observation(config: InputConfig, defer: bool = False) -> Observation:
    """Read and prepare the inputs; with `defer`, leave their spectra on disk."""
    return load(input_paths(config), defer=defer, **asdict(config.data))


def load_any_input(config: InputConfig, defer: bool = False) -> Observation | Result | Atmosphere:
    """Read `config.input` as a result, a model or an observation, whichever it holds.

    With `defer`, the spectra of an observation stay on disk.
    """
    first, *others = input_paths(config)
    kind = None
    if first.is_file() and not others:
        kind = "model" if spinor_model.is_model_file(first) else file_kind(first)
    if kind == "result":
        return load_result(first)
    return load_model(first) if kind == "model" else load_observation(config, defer=defer)


def can_stay_on_disk(config: InputConfig, at_any_size: bool) -> bool:
    """Tell whether the input is a single torchinv observation file that is worth reading lazily.

    Args:
        at_any_size: whether a small file counts too, as it should when memory is short.
    """
    first, *others = input_paths(config)
    if others or not os.path.isfile(first):  # noqa: PTH113  (pathlib raises for odd names)
        return False
    return (at_any_size or first.stat().st_size > _MAX_BYTES_READ_WHOLE) and file_kind(
        first
    ) == "observation"
