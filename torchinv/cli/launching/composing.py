"""Composes the config of one run with Hydra, and turns it into the verb's `Config` dataclass."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchinv.cli.keys.schema import MISSING, build_config, schema_keys
from torchinv.cli.launching.overrides import Overrides
from torchinv.cli.verbs import load_verb
from torchinv.data import InputError
from torchinv.utils.dotted_keys import flatten_keys


def compose(hydra: Any, verb: str, overrides: Overrides) -> DictConfig:
    """Merge the verb's defaults with `overrides`. The config also has Hydra's own `hydra` node."""
    with hydra_errors(verb):
        return hydra.compose_config(verb, overrides.lines(), RunMode.RUN)


def to_plain_values(composed: DictConfig) -> dict[str, Any]:
    """Return the verb's settings as nested dictionaries, without Hydra's own node.

    The escapes that protected the user's text are resolved, so it is as it was typed.
    """
    settings = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    values = OmegaConf.to_container(settings, resolve=True)
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def instantiate(verb: str, composed: DictConfig) -> Any:
    """Build the verb's `Config` from a composed config, and check for missing required keys."""
    schema = load_verb(verb).Config
    with hydra_errors(verb):
        values = to_plain_values(composed)
    flat = flatten_keys(values)
    for name, key in schema_keys(schema).items():
        if flat.get(name) == MISSING or (key.default == MISSING and flat.get(name) in (None, [])):
            raise InputError(f"{name} is missing. Add {name}=..., {key.help.rstrip('.')}.")
    return build_config(schema, values)


@contextmanager
def hydra_errors(verb: str) -> Iterator[None]:
    """Turn the block's Hydra, OmegaConf and YAML errors into an `InputError` that names the key."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
        problem = str(getattr(cause, "msg", None) or cause).split("\nConfig search path")[0]
        problem = " ".join(re.split(r"\n\s+full_key:", problem)[0].split()).rstrip(".")
        name = re.match(r"Error merging override \+*([^=]*)", str(error))
        key = name[1] if name else getattr(cause, "full_key", None) or "settings"
        raise InputError(
            f"{key}: {problem}. `torchinv {verb} --help` shows what each key takes."
        ) from None
