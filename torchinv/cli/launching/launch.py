"""Runs a verb once or as a sweep."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import initialize_config_dir
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra

from torchinv.cli.launching.composing import compose, hydra_errors, instantiate, to_plain_values
from torchinv.cli.launching.overrides import OverrideReader, Overrides
from torchinv.cli.launching.sweep import sweep
from torchinv.cli.outputs.config_file import as_yaml, read_config
from torchinv.cli.outputs.console import say
from torchinv.cli.outputs.run_folder import RunFolder
from torchinv.cli.verbs import load_verb
from torchinv.data import InputError
from torchinv.utils.dotted_keys import flatten_keys

# A wheel has conf/ inside the package; a clone has it beside the package.
_PACKAGE = Path(__file__).resolve().parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def launch(
    verb: str,
    words: Sequence[str],
    *,
    multirun: bool = False,
    config_file: Path | None = None,
    config_dir: Path | None = None,
    show: bool = False,
) -> int:
    """Run `verb` once or as a sweep, and return the exit status.

    Args:
        words: the command line's KEY=VALUE settings and input files.
        multirun: whether comma-separated values make a sweep.
        config_file: a YAML file of settings, which `words` override.
        config_dir: another folder in which to look for the options of config groups.
        show: whether to print the settings instead of running.
    """
    module = load_verb(verb)
    ConfigStore.instance().store(f"{verb}_schema", module.Config)
    stored = {} if config_file is None else flatten_keys(read_config(config_file))
    with initialize_config_dir(str(CONF), job_name=verb, version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        if config_dir is not None:
            _add_config_dir(hydra, config_dir)
        reader = OverrideReader(module.Config, _config_groups(hydra, verb), multirun)
        overrides = reader.read(words, stored)
        if overrides.inputs_listed and getattr(module, "TAKES_ALL_INPUTS", False):
            overrides = Overrides(overrides.choices | {"input": [overrides.choices["input"]]})
        # Hydra uses a launcher only for sweeps, so choosing one makes even a single job a sweep.
        is_sweep = multirun or overrides.inputs_listed or "hydra/launcher" in overrides.choices
        if is_sweep and not show:
            if os.environ.get("WORLD_SIZE", "1") != "1":
                raise InputError("every rank would repeat this sweep. Give torchrun a single run.")
            return sweep(hydra, verb, overrides)
        first = Overrides({key: values[:1] for key, values in overrides.choices.items()})
        composed = compose(hydra, verb, first)
    if show:
        with hydra_errors(verb):
            say(as_yaml(to_plain_values(composed)).rstrip())
        return 0
    config = instantiate(verb, composed)
    folder = overrides.choices.get("hydra.run.dir", [None])[0]
    with RunFolder(verb, config, folder and Path(folder).expanduser()):
        module.run(config)
    return 0


def _config_groups(hydra: Any, verb: str) -> dict[str, list[str]]:
    """Return the names of the verb's Hydra config groups, each with the names of its options."""
    defaults = yaml.safe_load((CONF / f"{verb}.yaml").read_text("utf-8"))["defaults"]
    names = [name for entry in defaults if isinstance(entry, dict) for name in entry]
    names = [name.split()[-1].partition("@")[0] for name in names]
    return {
        name: hydra.config_loader.get_group_options(name) for name in (*names, "hydra/launcher")
    }


def _add_config_dir(hydra: Any, folder: Path) -> None:
    """Add `folder` to the places in which Hydra looks for the options of config groups."""
    if not folder.is_dir():
        raise InputError(f"{folder}: --config-dir is not a folder. Check the path.")
    search_path = hydra.config_loader.get_search_path()
    search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    hydra.config_loader.repository.initialize_sources(search_path)
