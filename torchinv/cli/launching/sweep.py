"""Runs a sweep: one job for each combination of several inputs or values, in one command.

Each job has its own folder. A job that fails does not stop the others, and a rerun skips the jobs
that have finished.
"""

import itertools
import logging
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchinv.cli.launching import job_record
from torchinv.cli.launching.composing import compose, hydra_errors, instantiate
from torchinv.cli.launching.grammar import exists, expand_wildcards, to_hydra_syntax
from torchinv.cli.launching.overrides import Overrides
from torchinv.cli.launching.usage import format_key_value
from torchinv.cli.outputs.console import logging_to_console, naming_job
from torchinv.cli.outputs.run_folder import OUTPUTS, RunFolder, new_folder
from torchinv.cli.verbs import load_verb
from torchinv.data import InputError
from torchinv.io import check_writable, file_kind
from torchinv.utils.digests import json_digest

log = logging.getLogger(__name__)

#: An `output` that ends in one of these is meant as a file, not as the sweep's folder.
_FILE_SUFFIXES = (
    *(".h5", ".hdf5", ".safetensors", ".txt"),
    *(".fits", ".gz", ".npy", ".npz", ".nc", ".mod"),
    *(".png", ".pdf", ".svg"),
)
#: The verbs whose input must be an observation.
_VERBS_TAKING_SPECTRA = ("invert", "convert", "quicklook", "train")


@dataclass(frozen=True)
class SweepJobResult:
    """How one job of a sweep ended.

    Attributes:
        name: the name of the job's folder.
        status: the job's exit status, which is 0 for success.
        note: one line for the sweep's summary, such as the error message.
    """

    name: str
    status: int
    note: str


@dataclass(frozen=True)
class SweepJob:
    """The callable that Hydra's launcher runs for each job of a sweep, perhaps on another machine.

    Attributes:
        verb: the verb that every job runs.
        folder: the sweep's folder, in which each job gets its own.
        names: the names of the jobs' folders, in the order in which Hydra numbers the jobs.
    """

    verb: str
    folder: Path
    names: list[str]

    def __call__(self, composed: DictConfig) -> SweepJobResult:
        """Run the job with this config. An error is returned in the result, not raised."""
        name = self.names[HydraConfig.get().job.num]
        with logging_to_console(), naming_job(name):
            log.info("== %s", name)
            try:
                return SweepJobResult(name, 0, self._run(instantiate(self.verb, composed), name))
            except InputError as error:
                return SweepJobResult(name, 2, str(error))
            except Exception as error:
                log.exception("%s failed", name)
                return SweepJobResult(name, 1, f"{type(error).__name__}: {error}")

    def _run(self, config: Any, name: str) -> str:
        """Run the job `name` unless it has finished before, and return a note for the summary."""
        folder = self.folder / name
        fingerprint = job_record.fingerprint(self.verb, config)
        if job_record.is_finished(folder, fingerprint):
            return "skipped: finished earlier"
        job_record.mark_unfinished(folder)
        with RunFolder(self.verb, config, folder):
            load_verb(self.verb).run(config)
        job_record.mark_finished(folder, fingerprint)
        return "done"


def sweep(hydra: Any, verb: str, overrides: Overrides) -> int:
    """Run every combination in `overrides` on the chosen launcher; return the exit status."""
    choices = dict(overrides.choices)
    if _uses_submitit(choices) and find_spec("submitit") is None:
        raise InputError("hydra/launcher needs submitit. Run: pip install hydra-submitit-launcher")
    if overrides.inputs_listed:
        _check_listed_inputs(verb, choices["input"])
    _check_each_value(hydra, verb, choices)
    names = _job_names(verb, choices)
    folder = _choose_folder(verb, choices, len(names))
    choices["hydra.sweep.dir"] = [str(folder)]
    if _uses_submitit(choices) and re.search(r"\$\{|%", str(folder)):
        # In the name of the launcher's folder, Hydra would interpolate "${" and submitit "%".
        choices.setdefault("hydra.launcher.submitit_folder", [f"{OUTPUTS}/.submitit/%j"])
    try:
        with hydra_errors(verb):
            batches = hydra.multirun(
                verb, SweepJob(verb, folder, names), Overrides(choices).lines(), False
            )
    except RuntimeError as error:  # From submitit: no scheduler, or a job that died.
        log.error("the launcher stopped: %s", " ".join(str(error).split())[:500])
        log.error("see %s; the same command with this output= does what is left.", folder)
        return 1
    outcomes = [job.return_value for batch in batches for job in batch]
    status = _summarise(outcomes, folder)
    if verb == "invert":
        _log_comparison([outcome.name for outcome in outcomes if not outcome.status], folder)
    return status


def _choose_folder(verb: str, choices: dict[str, list[Any]], jobs: int) -> Path:
    """Choose the sweep's folder, and check that it can be written.

    An `output` that names a folder is used for it, and is removed from `choices`. One that names a
    file stays there, and is allowed only if the number of `jobs` is 1.
    """
    (output,) = choices.get("output", [None])
    path = Path(output or "").expanduser()
    is_file = path.is_file() or (path.suffix.lower() in _FILE_SUFFIXES and not path.is_dir())
    if not is_file:
        choices.pop("output", None)
    elif jobs == 1:
        output = None
    else:
        raise InputError(
            f"{path}: {jobs} jobs cannot share one output file. Name a folder; or, to read "
            "several files as one observation, give input=[A,B] or their folder."
        )
    output = output or choices.get("hydra.sweep.dir", [None])[0]
    folder = Path(output).expanduser() if output else new_folder(f"{verb}_sweep")
    check_writable(folder / "multirun.yaml")
    return folder


def _uses_submitit(choices: dict[str, list[Any]]) -> bool:
    (launcher, *_) = choices.get("hydra/launcher", [None])
    return launcher in ("slurm", "local", "submitit_slurm", "submitit_local")


def _check_listed_inputs(verb: str, names: list[str]) -> None:
    """Refuse input files that are missing or of the wrong kind, before any job has run.

    This catches `torchinv VERB IN OUT`, in which OUT would be taken for a second input.
    """
    for name in names:
        problem = None
        if not any(map(exists, expand_wildcards(name))):
            problem = "does not exist"
        elif verb in _VERBS_TAKING_SPECTRA:
            with suppress(InputError):  # A damaged file fails alone, in its own job.
                if (kind := file_kind(name)) in ("result", "model"):
                    problem = f"is a {kind} file, not an observation"
        if problem:
            raise InputError(
                f"{name}: {problem}. Every name without a key is an input; if this one is the "
                f"output, give output={name}."
            )


def _check_each_value(hydra: Any, verb: str, choices: dict[str, list[Any]]) -> None:
    """Build a config with each swept value in turn, to find a bad one before any job has run."""
    first = {key: values[:1] for key, values in choices.items()}
    others = [{key: [v]} for key, values in choices.items() if key != "input" for v in values[1:]]
    for change in [{}, *others]:
        instantiate(verb, compose(hydra, verb, Overrides(first | change)))


def _job_names(verb: str, choices: dict[str, list[Any]]) -> list[str]:
    """Name each job after its values, so that a rerun with more values finds the same folders."""
    swept = [_labels(k, values) for k, values in choices.items() if len(values) > 1 or k == "input"]
    return [",".join(parts) or verb for parts in itertools.product(*swept)]


def _labels(key: str, values: list[Any]) -> list[str]:
    """Return a label for each value of `key`. Labels that would clash get a digest appended."""
    prefix = "" if key == "input" else key.lstrip("+").removesuffix(".source") + "="
    labels = [prefix + _short_label(value) for value in values]
    uses = Counter(label.lower() for label in labels)
    return [
        label if uses[label.lower()] == 1 else f"{label}-{json_digest(to_hydra_syntax(value))[:6]}"
        for label, value in zip(labels, values, strict=True)
    ]


def _short_label(value: Any) -> str:
    """Shorten a value to text that is safe in a folder's name. A path is reduced to its stem."""
    if isinstance(value, list) and value and isinstance(value[0], str):
        return "+".join(map(_short_label, value))[:80]
    text = Path(value).stem if isinstance(value, str) else format_key_value(value)
    return re.sub(r"[^\w.+-]+", "_", text).strip("_.")[:80] or "_"


def _summarise(outcomes: list[SweepJobResult], folder: Path) -> int:
    """Log how each job ended, and return the lowest exit status of those that failed, or else 0."""
    failed = [outcome for outcome in outcomes if outcome.status]
    log.info(
        "== %d of %d jobs are finished, in %s", len(outcomes) - len(failed), len(outcomes), folder
    )
    for outcome in outcomes:
        log.log(
            logging.ERROR if outcome.status else logging.INFO, "%s: %s", outcome.name, outcome.note
        )
    return min((outcome.status for outcome in failed), default=0)


def _log_comparison(names: list[str], folder: Path) -> None:
    """Log the table of `torchinv compare` for the results of the finished jobs `names`."""
    from torchinv.report.comparison import compare

    paths = {name: path for name in names if (path := folder / name / "result.h5").is_file()}
    if not paths:
        return
    try:
        # The jobs' names already give the settings in which they differ.
        log.info("%s", compare(paths).table(settings=False))
    except InputError as error:
        log.warning("the results are not compared: %s", error)
