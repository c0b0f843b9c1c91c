"""Reads the keys, types, defaults and help texts of a verb from its `Config` dataclass.

Such a dataclass is called a schema. A field that is itself a dataclass is a group, whose keys have
dotted names such as `solver.max_steps`. A key's help is its entry under "Attributes:" in the
docstring, and is shown by `--help` and in docs/keys.md.
"""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar, get_origin, get_type_hints

from torchinv.data import InputError, check_choice

#: The default of a key that the user must give. It is OmegaConf's marker for a missing value.
MISSING: Any = "???"

Schema = TypeVar("Schema")


@dataclass
class RunConfig:
    """The base class of the verbs' configs, with the one key that they all take.

    Attributes:
        output: the file to write; by default it goes in a new folder under outputs/.
    """

    output: str | None = None


@dataclass(frozen=True)
class Key:
    """One setting of a verb: its type annotation, its default value and its help text."""

    type: Any
    default: Any
    help: str

    @property
    def is_text(self) -> bool:
        """Whether the key's type is a string or an optional string."""
        return self.type in (str, str | None)

    @property
    def accepts_entries(self) -> bool:
        """Whether the user may add entries below the key, as in `model.fixed.damping`."""
        return self.type is Any or get_origin(self.type) is dict


def schema_keys(schema: type, defaults: Any = None) -> dict[str, Key]:
    """Return all keys of `schema` by their dotted names, in the order in which `--help` lists them.

    The order is that of the docstrings' entries, the verb's own first. Groups follow, `data` last.

    Args:
        defaults: the instance from which the defaults are taken; by default `schema()`.
    """
    defaults = schema() if defaults is None else defaults
    texts = _attribute_help(schema)
    types = get_type_hints(schema)
    names = [entry.name for entry in fields(schema)]
    by_name: dict[str, Key] = {}
    for name in sorted(names, key=lambda name: (name == "data", [*texts, name].index(name))):
        default = getattr(defaults, name)
        if is_dataclass(default):
            by_name |= {
                f"{name}.{k}": key for k, key in schema_keys(type(default), default).items()
            }
        else:
            by_name[name] = Key(types[name], default, texts.get(name, ""))
    return by_name


def build_config(schema: type[Schema], values: Any, prefix: str = "") -> Schema:
    """Build an instance of `schema` from nested dictionaries, which also runs its own checks.

    Args:
        prefix: the dotted name of the group that is being built, such as "solver.", for messages.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix[:-1]} is a group of settings. Give one as {prefix}KEY=VALUE.")
    types = get_type_hints(schema)
    arguments = {}
    for name, value in values.items():
        check_choice(f"setting {prefix}{name}", name, types)
        is_group = is_dataclass(types[name])
        arguments[name] = (
            build_config(types[name], value, f"{prefix}{name}.") if is_group else value
        )
    return schema(**arguments)


def as_base_class(config: Any, base: Any) -> Any:
    """Copy `config` into an instance of its base class `base`, which drops its other keys."""
    return base(**{entry.name: getattr(config, entry.name) for entry in fields(base)})


def _attribute_help(schema: type) -> dict[str, str]:
    """Read each key's help from "Attributes:" in the docstrings of `schema` and its bases."""
    texts: dict[str, str] = {}
    for base in schema.__mro__:
        _, _, section = inspect.cleandoc(base.__doc__ or "").partition("Attributes:\n")
        for names, text in re.findall(r"^ {4}([\w, ]+): (.*(?:\n {8}.*)*)", section, re.MULTILINE):
            for name in names.split(", "):
                texts.setdefault(name, " ".join(text.split()))
    return texts
