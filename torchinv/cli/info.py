"""`torchinv info`."""

from dataclasses import dataclass

from torchinv.cli.console import say
from torchinv.cli.inputs import InputConfig, input_paths, load_observation
from torchinv.cli.paths import files_named, output_path
from torchinv.data import Atmosphere, Observation, Result
from torchinv.io import atomic_write, file_kind, load_model, load_result
from torchinv.report import describe


@dataclass
class Config(InputConfig):
    """Describe an observation, a result or a model.

    Attributes:
        input: a torchinv file, or an instrument's file or folder, shown as invert would see it.
        output: a text file to keep the description in; by default it is only printed.
    """


def run(config: Config) -> None:
    """Print the description."""
    text = describe(read_anything(config))
    say(text)
    if config.output is not None:
        with atomic_write(output_path(config.output, "info.txt", files_named(config))) as temporary:
            temporary.write_text(text + "\n", "utf-8", "backslashreplace")


def read_anything(config: InputConfig) -> Observation | Result | Atmosphere:
    """Whatever `config.input` holds."""
    first, *others = input_paths(config)
    kind = file_kind(first) if first.is_file() and not others else None
    if kind == "result":
        return load_result(first)
    return load_model(first) if kind == "model" else load_observation(config)
