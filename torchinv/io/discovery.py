"""Finds the inputs among files and folders, and the format of each."""

import glob
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py

from torchinv.data import InputError, check_choice
from torchinv.io import fitsfile, hdf5
from torchinv.io.draft import Draft
from torchinv.io.options import LoadOptions
from torchinv.io.readers import hinode, hmi, lapalma, native, phi, plain, profile, solarnet, visp
from torchinv.io.sniffing import container, unpacked

READERS: dict[str, Callable[[list[Path], LoadOptions], list[Draft]]] = {
    "torchinv": native.read,
    "hinode": hinode.read,
    "solarnet": solarnet.read,
    "lapalma": lapalma.read,
    "hmi": hmi.read,
    "phi": phi.read,
    "visp": visp.read,
    "cube": plain.read,
    "profile": profile.read,
}

_FITS = {"hinode": hinode, "solarnet": solarnet, "hmi": hmi, "phi": phi, "visp": visp}
_TELLING = ("INSTRUME", "TELESCOP", "SLITINDX", "DNAXIS", "NAXIS", *(f"CTYPE{n}" for n in "12345"))
_CONTAINERS = {"numpy": "cube", "asdf": "visp", "lapalma": "lapalma", "text": "profile"}
_REMEDIES = {
    "archive": "is an archive. Unpack it, and give the folder.",
    "empty": "is empty. Fetch or write it again.",
    "binary": "is in no format that torchinv knows. docs/instruments.md lists them.",
}
_DATA_NAME = re.compile(r".*\.(fits?|fts|h5|hdf5|np[yz]|[fi]cube|per)(\.gz|\.fz)?", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """Files that are read together.

    Attributes:
        label: the path that messages name.
        format: a key of `READERS`.
    """

    label: Path
    format: str
    files: list[Path]


def find_inputs(paths: Sequence[Path], format: str | None = None) -> list[Input]:
    """One input for each path, except that files of one raster, record or series go together."""
    if format is not None:
        check_choice("data.format", format, READERS)
    inputs: list[Input] = []
    for path in (match for given in paths for match in _expanded(given)):
        if path.is_dir():
            inputs.append(_in_folder(path, format))
        else:
            _add(inputs, path, format or _format(path))
    return inputs


def file_kind(path: str | Path) -> str | None:
    """What one of our own files holds: "observation", "result" or "model". None for others."""
    path = Path(path).expanduser()
    if path.is_dir() or container(path) != "hdf5":
        return None
    with unpacked(path) as plain_file, hdf5.opened(plain_file) as file:
        if kind := hdf5.kind_of(file):
            return kind
        groups = {name: g for name, g in hdf5.members(file).items() if isinstance(g, h5py.Group)}
        if groups and all(
            {"stokes", "wavelength"} <= set(hdf5.members(g)) for g in groups.values()
        ):
            return "observation"
        return "model" if "field_strength" in groups.get("model", ()) else None


def _expanded(path: Path) -> list[Path]:
    """The matches of a pattern that no shell has expanded."""
    try:
        if path.exists():
            return [path]
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is no usable path ({error}). Check it.") from None
    return [Path(match) for match in sorted(glob.glob(str(path)))] or [path]  # noqa: PTH207


def _format(path: Path) -> str:
    kind = container(path)
    if kind in _REMEDIES:
        raise InputError(f"{path}: {_REMEDIES[kind]}")
    if kind == "fits":
        header = fitsfile.image_header(path, _TELLING)[0]
        return next((name for name, m in _FITS.items() if m.recognises(path, header)), "cube")
    if kind == "hdf5":
        if (held := file_kind(path)) not in (None, "observation"):
            raise InputError(f"{path}: is a {held} file. Give an observation as the input.")
        return "torchinv" if held else "cube"
    return _CONTAINERS[kind]


def _add(inputs: list[Input], path: Path, format: str) -> None:
    for known in inputs:
        first = known.files[0]
        is_series = format == "cube" and plain.series_name(path) is not None
        is_set = format in ("hinode", "hmi") or (
            is_series and plain.series_name(path) == plain.series_name(first)
        )
        if (
            is_set
            and known.label.is_file()
            and (known.format, first.parent) == (format, path.parent)
        ):
            known.files.append(path)
            return
    inputs.append(Input(path, format, [path]))


def _in_folder(folder: Path, format: str | None) -> Input:
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from None
    files = [path for path in entries if path.suffix.lower() == ".asdf"]
    files = files or [path for path in entries if _DATA_NAME.fullmatch(path.name)]
    inner = [path for path in entries if path.is_dir() and not path.is_symlink()]
    if not files and len(inner) == 1:  # Archives unpack into year/month/day/...
        return _in_folder(inner[0], format)
    inputs: list[Input] = []
    for path in files:
        is_ours = container(path) == "hdf5" and file_kind(path) in ("result", "model")
        if not is_ours and not lapalma.is_spectral_copy(path):
            _add(inputs, path, format or _format(path))
    # Converted files, exports and PSFs often lie beside an instrument's own files.
    inputs = [entry for entry in inputs if entry.format in ("hinode", "hmi", "visp")] or inputs
    if len(inputs) != 1:
        names = [entry.label.name for entry in inputs] or [path.name for path in inner]
        found = f"several inputs ({', '.join(names[:6])})" if names else "no data file"
        raise InputError(f"{folder}: holds {found}. Give one of them, or a list to use several.")
    return Input(folder, inputs[0].format, inputs[0].files)
