"""The folder beside a result in which an unfinished run keeps its work; see docs/clusters.md."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from torchinv.data import InputError
from torchinv.data.deferred import Deferred, Index
from torchinv.io import hdf5

_PIECE = re.compile(r"piece-(\d+)-rank-(\d+)-of-(\d+)\.h5")
_OWN = re.compile(rf"(run|state|observation|result)\.h5|lock|\.torchinv-.*|{_PIECE.pattern}")


@dataclass(frozen=True)
class Patch:
    """A part (nt, ny, nx, ...) of one of the result's arrays, whose first pixel is at `start`."""

    start: tuple[int, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Record:
    """What one file of a checkpoint holds: JSON-compatible `facts`, and `patches` by name."""

    facts: dict[str, Any]
    patches: dict[str, Patch]


class Checkpoint:
    """Every file in the folder is written whole or not at all, and its arrays carry checksums.

    Attributes:
        run: the file that says which problem is being solved, and in which pieces.
        state: the solver's state after the latest step that was saved.
        observation: the prepared data, where ranks share what only one of them read.
        result: where the result is put together before it takes the output's name.
    """

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.checkpoint")
        self.run, self.state, self.observation, self.result = (
            self.folder / f"{name}.h5" for name in ("run", "state", "observation", "result")
        )

    def piece(self, index: int, rank: int = 0, ranks: int = 1) -> Path:
        """The file with one rank's share of a finished piece."""
        return self.folder / f"piece-{index:05d}-rank-{rank}-of-{ranks}.h5"

    def pieces(self) -> dict[int, list[Path]]:
        """The files of each piece that has all its shares."""
        shares: dict[tuple[int, int], list[Path]] = {}
        for path in sorted(self.folder.iterdir()):
            if match := _PIECE.fullmatch(path.name):
                shares.setdefault((int(match[1]), int(match[3])), []).append(path)
        return {index: paths for (index, ranks), paths in shares.items() if len(paths) == ranks}

    @property
    def has_work(self) -> bool:
        """Whether there is anything to resume from."""
        return self.run.is_file() and (self.state.is_file() or bool(self.pieces()))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out. Afterwards the folder goes, unless it has work in it."""
        lock = FileLock(self.folder / "lock", timeout=0)
        made = [folder for folder in self.folder.parents if not folder.exists()]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with suppress(NotImplementedError):  # Some cluster file systems have no locks.
                lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.folder}: another run is writing this output. Stop it, or choose another."
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be made ({error.strerror}). Choose another output."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                self.observation.unlink(missing_ok=True)
                if not self.has_work:
                    self._remove(keep=set())
                    for folder in (self.folder, *made):
                        folder.rmdir()
            lock.release()

    def clear(self, keep_work: bool = False) -> None:
        """Remove what earlier runs left; with `keep_work`, only what they left unfinished."""
        keep = {self.folder / "lock", self.observation}
        if keep_work:
            keep |= {self.run, self.state, *(p for ps in self.pieces().values() for p in ps)}
        self._remove(keep)

    def _remove(self, keep: set[Path]) -> None:
        # Without `run` the rest counts for nothing, so a kill half way does no harm.
        for path in (self.run, *self.folder.iterdir()):
            if _OWN.fullmatch(path.name) and path not in keep:
                path.unlink(missing_ok=True)


def write_record(path: Path, facts: Mapping[str, Any], patches: Mapping[str, Patch]) -> None:
    """Write one file of a checkpoint."""
    with hdf5.create(path, "checkpoint") as file:
        file.attrs["facts"] = hdf5.to_json(facts)
        for number, (name, patch) in enumerate(patches.items()):
            values = patch.values
            checked = {"fletcher32": True, "chunks": _chunks(values)} if values.size > 1 else {}
            dataset = file.create_dataset(str(number), data=values, **checked)
            dataset.attrs["place"] = hdf5.to_json({"name": name, "start": patch.start})


def read_record(path: Path) -> Record:
    """One file of a checkpoint, with its arrays `Deferred`."""
    with _opened(path) as file:
        if hdf5.kind_of(file) != "checkpoint":
            raise InputError("is not a checkpoint.")
        patches = {}
        for dataset in file.values():
            place = hdf5.from_json(hdf5.attributes(dataset), "place")
            patches[place["name"]] = Patch(tuple(place["start"]), _deferred(path, dataset))
        return Record(hdf5.from_json(hdf5.attributes(file), "facts"), patches)


def _chunks(values: np.ndarray) -> tuple[int, ...]:
    """Whole rows, about a megabyte of them."""
    shape = list(values.shape)
    for axis in range(len(shape)):
        shape[axis] = int(np.clip((1 << 18) // np.prod(shape[axis + 1 :]), 1, shape[axis]))
    return tuple(shape)


def _deferred(path: Path, dataset: Any) -> Any:
    name = dataset.name

    def fetch(index: Index) -> np.ndarray:
        with _opened(path) as file:
            return hdf5.read(file[name], index)

    return Deferred.of(fetch, dataset.shape, dataset.dtype)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with hdf5.opened(path) as file:
            yield file
    except InputError as error:
        cause = str(error).partition(" If it is truncated")[0]
        raise InputError(f"{cause} Delete this file to repeat its part of the work.") from None
