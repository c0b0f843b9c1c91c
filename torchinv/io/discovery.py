"""Groups the given files and folders into inputs, and recognises the format of each input."""

import glob
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py

from torchinv.data import InputError, check_choice
from torchinv.io.draft import WindowDraft
from torchinv.io.files import fitsfile, hdf5
from torchinv.io.files.guards import prefixing_errors
from torchinv.io.files.sniffing import container_format, unpacked
from torchinv.io.options import LoadOptions
from torchinv.io.readers import (
    hazel,
    hinode,
    hmi,
    lapalma,
    native,
    phi,
    plain,
    profile,
    solarnet,
    spinor,
    spinor_model,
    visp,
)
from torchinv.io.readers.common.scan_series import Reader, read_series

#: The reader of each format, by the name that `data.format` takes.
READERS: dict[str, Reader] = {
    "torchinv": native.read,
    "hinode": hinode.read,
    "solarnet": solarnet.read,
    "lapalma": lapalma.read,
    "hmi": hmi.read,
    "phi": phi.read,
    "visp": visp.read,
    "spinor": spinor.read,
    "cube": plain.read,
    "profile": profile.read,
    "hazel": hazel.read,
}

#: The modules that read an instrument's FITS files. Their `recognises` are tried in this order.
_FITS_READERS = {"hinode": hinode, "solarnet": solarnet, "hmi": hmi, "phi": phi, "visp": visp}
_FITS_READERS |= {"spinor": spinor}
#: The FITS keywords that those `recognises` functions look at.
_IDENTIFYING_KEYWORDS = (
    "INSTRUME",
    "TELESCOP",
    "SLITINDX",
    "DNAXIS",
    "NAXIS",
    "WLREF",
    "CODE",
    "LTTOP",
    *(f"CTYPE{n}" for n in "12345"),
)
#: The input format of each container format that has only one.
_FORMAT_OF_CONTAINER = {"numpy": "cube", "idl": "cube", "asdf": "visp"}
_FORMAT_OF_CONTAINER |= {"lapalma": "lapalma", "text": "profile"}
#: The error message for each container format that cannot be read.
_UNREADABLE = {
    "archive": "is an archive. Unpack it, and give the folder.",
    "empty": "is empty. Fetch or write it again.",
    "netcdf": "is a netCDF file, from which no spectra are read. Open it with xarray, and give "
    "the array to torchinv.from_arrays.",
    "binary": "is in no format that torchinv knows. docs/instruments.md lists them.",
}
#: The name of one scan of a P-MILOS series, such as spot_t001.fits.
_PMILOS_SERIES = re.compile(r"(.*)_t\d{3,}\.fits(\.gz)?")
#: The names of the files in a folder that may hold spectra.
_DATA_NAME = re.compile(
    r".*\.(fits?|fts|h5|hdf5|np[yz]|[fi]cube|per|1d)(\.gz|\.fz)?", re.IGNORECASE
)


@dataclass(frozen=True)
class InputFiles:
    """The files of one input, such as all slit files of a raster or all scans of a series.

    Attributes:
        label: the file or folder by which messages name this input.
        format: the name of the format, a key of `READERS`.
        parts: the files for each call of the reader. Several entries are the scans of a series.
    """

    label: Path
    format: str
    parts: list[list[Path]]

    def read(self, options: LoadOptions) -> list[WindowDraft]:
        """Read the input, and return a draft of each of its windows."""
        if len(self.parts) == 1:
            return READERS[self.format](self.parts[0], options)
        return read_series(READERS[self.format], self.parts, options)


def find_inputs(paths: Sequence[Path], options: LoadOptions) -> list[InputFiles]:
    """Group files, folders and glob patterns into inputs.

    Each path is one input, except that the files of one raster, HMI record or series go together.
    """
    if options.format is not None:
        check_choice("data.format", options.format, READERS)
    inputs: list[InputFiles] = []
    for path in (match for given in paths for match in _expand_pattern(given)):
        if path.is_dir():
            inputs.append(_folder_input(path, options))
        else:
            _add_file(inputs, path, options.format or _detect_format(path))
    return _merge_series(inputs, options)


def file_kind(path: str | Path) -> str | None:
    """Return what one of torchinv's HDF5 files holds: "observation", "result" or "model".

    A file without the attribute `format` is recognised by its groups. Any other file, and any
    folder, gives None.
    """
    path = Path(path).expanduser()
    if path.is_dir() or container_format(path) != "hdf5":
        return None
    with unpacked(path) as plain_file, hdf5.open_hdf5(plain_file) as file:
        if kind := hdf5.kind_of(file):
            return kind
        groups = {name: g for name, g in hdf5.members(file).items() if isinstance(g, h5py.Group)}
        if groups and all(
            {"stokes", "wavelength"} <= set(hdf5.members(g)) for g in groups.values()
        ):
            return "observation"
        return "model" if "field_strength" in groups.get("model", ()) else None


def _expand_pattern(path: Path) -> list[Path]:
    """Return `path` if it exists or matches nothing, or else its matches as a glob pattern."""
    try:
        if path.exists():
            return [path]
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not a usable path ({error}). Check it.") from None
    return _natural_sort(map(Path, glob.glob(str(path)))) or [path]  # noqa: PTH207


def _detect_format(path: Path) -> str:
    """Return the name of a file's format, a key of `READERS`, or raise `InputError`."""
    kind = container_format(path)
    if kind in _UNREADABLE:
        raise InputError(f"{path}: {_UNREADABLE[kind]}")
    if kind == "fits":
        try:
            header = fitsfile.image_header(path, _IDENTIFYING_KEYWORDS)[0]
        except InputError:
            if fitsfile.has_only_tables(path):
                return "cube"
            raise
        if spinor_model.is_model_header(header):
            raise InputError(
                f"{path}: is an atmosphere from SPINOR. Give it as init, not as the input."
            )
        return next(
            (name for name, reader in _FITS_READERS.items() if reader.recognises(path, header)),
            "cube",
        )
    if kind == "hdf5":
        if (content := file_kind(path)) not in (None, "observation"):
            raise InputError(f"{path}: is a {content} file. Give an observation as the input.")
        return "torchinv" if content else "cube"
    return "hazel" if kind == "text" and hazel.recognises(path) else _FORMAT_OF_CONTAINER[kind]


def _add_file(inputs: list[InputFiles], path: Path, format: str) -> None:
    """Add a file to the input of its raster, HMI record or P-MILOS series, or as a new input."""
    for known in inputs:
        if not known.label.is_file() or (known.format, known.label.parent) != (format, path.parent):
            continue
        if format in ("hinode", "hmi"):
            known.parts[0].append(path)
            return
        match, other = (_PMILOS_SERIES.fullmatch(file.name) for file in (path, known.label))
        if format == "cube" and match and other and match[1] == other[1]:
            known.parts.append([path])
            return
    inputs.append(InputFiles(path, format, [[path]]))


def _merge_series(inputs: list[InputFiles], options: LoadOptions) -> list[InputFiles]:
    """Merge single-scan inputs of one format into a series, if `options.scan` asks for one."""
    joined: list[InputFiles] = []
    for entry in inputs:
        known = next((other for other in joined if other.format == entry.format), None)
        if known and options.asks_for_series and _accepts_scans(known, options):
            known.parts.extend(entry.parts)
        else:
            joined.append(entry)
    return joined


def _accepts_scans(entry: InputFiles, options: LoadOptions) -> bool:
    """Tell whether further files can be appended to this input as scans of a series."""
    if entry.format in ("torchinv", "profile", "hazel"):
        return False
    if len(entry.parts) > 1:
        return True
    with prefixing_errors(entry.label):
        return entry.read(replace(options, scan=0, crop=[0, 1, 0, 1]))[0].scan_count == 1


def _natural_sort(paths: Iterable[Path]) -> list[Path]:
    """Sort paths by name in natural order, so that scan9 comes before scan10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _folder_input(folder: Path, options: LoadOptions) -> InputFiles:
    """Return the one input that a folder holds. Raise `InputError` if it has none or several."""
    try:
        entries = _natural_sort(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from None
    files = visp.index_files(entries)
    files = files or [path for path in entries if _DATA_NAME.fullmatch(path.name)]
    subfolders = [path for path in entries if path.is_dir() and not path.is_symlink()]
    # IDL's files count only on their own, since pipelines keep their calibrations in them.
    if not files and not subfolders:
        files = [path for path in entries if path.suffix.lower() == ".sav"]
    if not files and len(subfolders) == 1:  # Archives unpack into year/month/day/...
        return _folder_input(subfolders[0], options)
    inputs: list[InputFiles] = []
    for path in phi.select_spectra(files):
        is_output = container_format(path) == "hdf5" and file_kind(path) in ("result", "model")
        is_output |= path.name.startswith("inverted_atmos") and spinor_model.is_model_file(path)
        if not is_output and not lapalma.is_spectral_copy(path):
            _add_file(inputs, path, options.format or _detect_format(path))
    # Converted files, exports and PSFs often lie beside an instrument's own files.
    inputs = _merge_series(
        [entry for entry in inputs if entry.format in _FITS_READERS] or inputs, options
    )
    if not inputs and not subfolders:
        raise InputError(f"{folder}: holds no data file. Check the path.")
    if len(inputs) != 1:
        names = [entry.label.name for entry in inputs] or [path.name for path in subfolders]
        raise InputError(
            f"{folder}: holds several inputs ({', '.join(names[:6])}). Give one of them, a list "
            "to use several, or data.scan=all if its files are the scans of a series."
        )
    return replace(inputs[0], label=folder)
