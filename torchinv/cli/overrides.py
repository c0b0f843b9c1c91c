"""Turns the words of a command line into Hydra overrides.

Hydra's grammar gives a meaning to commas, spaces, brackets, `=` and `${...}`, all of which
occur in file names, and refuses accents. So values are read here, by the type of their key, and
text is handed on quoted and escaped.
"""

import difflib
import glob
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchinv.cli.schema import MISSING, Key, keys
from torchinv.data import InputError, check_choice

_SETTING = re.compile(r"(\+{0,2})([A-Za-z_][\w./@-]*)=(.*)", re.DOTALL)
_QUOTED = re.compile(r"""\s*(?:'[^']*'|"[^"]*")\s*""")
_ANYTHING = Key(Any, None, "")
#: What a stored config remembers of a group's option, and a new choice replaces.
_FILLED_BY = {"init": ("init.source",), "instrument": ("data.instrument", "++data.preset")}


@dataclass
class Overrides:
    """The settings of one command.

    Attributes:
        choices: Hydra's name of a key to its values; more than one make a sweep.
        inputs_listed: whether several files were named without a key.
    """

    choices: dict[str, list[Any]] = field(default_factory=dict)
    inputs_listed: bool = False

    def forget(self, prefixes: tuple[str, ...]) -> None:
        """Drop the keys that start with any of `prefixes`."""
        self.choices = {k: v for k, v in self.choices.items() if not k.startswith(prefixes)}

    def lines(self) -> list[str]:
        """As Hydra reads them."""
        return [f"{key}={','.join(map(spelled, values))}" for key, values in self.choices.items()]


class Reader:
    """Reads settings for one verb.

    Args:
        schema: the verb's dataclass.
        groups: the names of its config groups, each with its options.
        multirun: whether commas separate the values of a sweep.
    """

    def __init__(self, schema: type, groups: Mapping[str, Collection[str]], multirun: bool) -> None:
        self.keys, self.groups, self.multirun = keys(schema), groups, multirun

    def read(self, words: Sequence[str], stored: Mapping[str, Any]) -> Overrides:
        """`words` of the command line, on top of the dotted keys of a `stored` config."""
        overrides, files = Overrides(), []
        for name, value in stored.items():
            # A stored default is no choice, and must not undo a preset.
            if name not in self.keys or value != self.keys[name].default:
                self._set(overrides, name, [value])
        for word in words:
            match = _SETTING.fullmatch(word)
            if match is None or (_exists(word) and match[2] not in self.keys):
                files.append(word)
            else:
                self._set(overrides, match[2], self._values(match[2], match[3]), match[1])
        if files:
            self._check_files(files, any(word.startswith("input=") for word in words))
            overrides.choices.pop("input", None)
            overrides.choices = {"input": list(dict.fromkeys(files))} | overrides.choices
            overrides.inputs_listed = len(files) > 1
        return overrides

    def _check_files(self, files: list[str], has_input: bool) -> None:
        """Words without a key are inputs, unless they look like a setting that fell apart."""
        strays = [
            word
            for word in files
            if not _exists(word) and ("=" in word or word.lstrip("~") in self.keys)
        ]
        if strays or has_input or "input" not in self.keys:
            raise InputError(
                f"{(strays or files)[0]!r} is not KEY=VALUE. Leave out spaces around `=` and "
                "inside lists, and quote a path that has them."
            )

    def _set(self, overrides: Overrides, name: str, values: list[Any], plus: str = "") -> None:
        if name in self.groups:
            strangers = [value for value in values if value not in self.groups[name]]
            if strangers and f"{name}.source" in self.keys:
                name = f"{name}.source"
            else:
                for value in strangers:
                    check_choice(name, value, self.groups[name])
                overrides.forget(_FILLED_BY.get(name, ()))
        elif _is_hydras(name):
            name = plus + name
        elif self._key(name).is_open and name != "input":
            name = f"++{name}"  # Hydra's leave to add entries that the schema does not list.
        overrides.choices.pop(name, None)
        overrides.choices[name] = list({spelled(value): value for value in values}.values())

    def _key(self, name: str) -> Key:
        if name in self.groups:
            return Key(str, None, "")
        if name in self.keys:
            return self.keys[name]
        if _is_hydras(name):
            return Key(str, None, "") if name.endswith(".dir") else _ANYTHING
        if any(key.is_open and name.startswith(f"{known}.") for known, key in self.keys.items()):
            return _ANYTHING
        if members := [known for known in self.keys if known.startswith(f"{name}.")]:
            raise InputError(f"{name} is a group. Set one of: {', '.join(members)}.")
        known = [*self.keys, *self.groups]
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
        nearest = nearest or [key for key in known if key.endswith(f".{name}")]
        nearest = nearest or difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {' or '.join(nearest)}? " if nearest else ""
        raise InputError(f"{name} is not a setting of this verb. {hint}--help lists them all.")

    def _values(self, name: str, text: str) -> list[Any]:
        key = self._key(name)
        if not text:
            raise InputError(f"{name} is empty. Give its value right after `=`.")
        if key.is_text or name == "input":
            is_whole = not self.multirun or name == "output" or _exists(text)
            parts = [text] if is_whole else _split(text)
            if name == "input" and self.multirun:
                parts = [match for part in parts for match in _expanded(part)]
            return [_text(part, lists=not key.is_text) for part in parts]
        values = _parsed(text)
        if values is None and key.type is not Any:
            raise InputError(f"{name} is {text!r}. Give a number, a word, or a list such as [1,2].")
        is_number = values is not None and len(values) == 1 and isinstance(values[0], int | float)
        if values is None or (key.type is Any and _exists(text) and not is_number):
            parts = _split(text) if self.multirun and not _exists(text) else [text]
            return [_text(part, lists=True) for part in parts]
        if len(values) > 1 and not self.multirun:
            raise InputError(
                f"{name} is {text}. Write a list as [{text}], or add --multirun to try each value."
            )
        return values


def spelled(value: Any) -> str:
    """`value` in Hydra's grammar, such that no part of a string is interpreted."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{spelled(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(spelled, value)) + "]"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    text = str(value)
    if text == MISSING or os.path.expanduser(text).startswith("~"):
        text = os.path.abspath(text)  # Neither OmegaConf nor pathlib takes these for file names.
    escaped = re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()


def _parsed(text: str) -> list[Any] | None:
    """The value, or the values of a sweep, that Hydra sees in `text`; None if it sees none."""
    if "${" in text or "\\" in text:
        return None
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if not override.is_sweep_override():
            return [override.value()]
        return [(_parsed(part) or [part])[0] for part in override.sweep_string_iterator()]
    except (HydraException, AssertionError, ValueError):
        return None


def _text(text: str, lists: bool) -> Any:
    """`text` itself, unless it is null, in quotes or a list, and no file has that name."""
    if _exists(text):
        return text
    if _QUOTED.fullmatch(text):
        return text.strip()[1:-1]
    if lists and text.startswith("[") and text.endswith("]"):
        return [_text(part.strip(), lists) for part in _split(text[1:-1]) if part.strip()]
    return None if text == "null" else text


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside quotes and brackets."""
    parts, depth = [""], 0
    for token in re.findall(r"""(?<![^,\[ ])(?:'[^']*'|"[^"]*")|.""", text, re.DOTALL):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _expanded(pattern: str) -> list[str]:
    """The files that match; the pattern itself if it is a name, a list, or matches nothing."""
    if _exists(pattern) or pattern.startswith("["):
        return [pattern]
    return sorted(glob.glob(os.path.expanduser(pattern))) or [pattern]


def _is_hydras(name: str) -> bool:
    return name.startswith(("hydra.", "hydra/"))


def _exists(text: str) -> bool:
    # Unlike pathlib, this takes any text, however long, without raising.
    return os.path.lexists(os.path.expanduser(text))
