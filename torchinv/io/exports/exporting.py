"""The export of a result in a format of the user's choice; docs/export.md has the layouts."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import numpy as np

from torchinv.data import Atmosphere, InputError, Result, check_choice
from torchinv.io.exports import pymilne_pmilos, sir_model
from torchinv.io.exports.map_list import as_result, chi2_map, select_frame
from torchinv.io.exports.netcdf_maps import write_netcdf
from torchinv.io.exports.numpy_maps import write_archive
from torchinv.io.files import hdf5
from torchinv.io.files.atomic import atomic_write
from torchinv.utils.numeric_input import in_unit

log = logging.getLogger(__name__)

#: Each format's default file name.
EXPORTS = {
    "fits": "maps.fits",
    "cea": "cea.fits",
    "numpy": "maps.npz",
    "netcdf": "maps.nc",
    "pymilne": "model.fits",
    "pmilos": "model_mod.fits",
    "sir": "model.mod",
}
#: The format that each suffix stands for if none is given.
_DEFAULT_FORMATS = {
    ".fits": "fits",
    ".fts": "fits",
    ".npz": "numpy",
    ".npy": "pymilne",
    ".mod": "pmilos",
    ".nc": "netcdf",
}
#: The suffixes that each format may have.
_ALLOWED_SUFFIXES = {
    "fits": (".fits",),
    "cea": (".fits",),
    "numpy": (".npz",),
    "netcdf": (".nc",),
    "pymilne": (".fits", ".npy"),
    "pmilos": (".fits", ".mod"),
    "sir": (".mod",),
}


def export(
    result: Result | Atmosphere,
    path: str | PathLike[str],
    format: str | None = None,
    frame: int | None = None,
    cea_step: float | None = None,
    pixel: Sequence[int] | None = None,
) -> None:
    """Write the maps of an inversion's result to a file that another program can read.

    The file is written atomically, and replaces any file of that name. The formats are these, and
    docs/export.md gives their layouts:

    - "fits" (.fits): an image extension for each map, with its unit and world coordinates.
    - "numpy" (.npz): the same maps by name, and their grid.
    - "netcdf" (.nc): the variables of `Result.to_xarray`, as netCDF 3.
    - "cea" (.fits): the magnetic field on an equal-area grid, as in HMI's SHARP series. The
      result must have been through `disambiguate`.
    - "pymilne" (.fits, .npy): a Milne-Eddington model in the layout of pyMilne.
    - "pmilos" (.fits, .mod): a Milne-Eddington model in the layout of P-MILOS.
    - "sir" (.mod): one pixel of a stratified model, in the layout of SIR. A second component goes
      into a second file, NAME_2.mod beside NAME.mod.

    Args:
        result: what `invert` or `load_result` returned, or an `Atmosphere`.
        path: the file to write. A FITS file may also end in .fts or .fits.gz.
        format: one of the names above. By default .fits means "fits", .mod means "sir" for a
            stratified model and otherwise "pmilos", and any other suffix means its only format.
        frame: the index of the one frame of a time series to write; by default all are written.
            "pmilos" and "sir" need it for a series.
        cea_step: the side of a pixel of "cea", in heliographic degrees. By default it is SHARP's,
            or the size of the model's pixel if that is far from HMI's.
        pixel: the (row, column) of the pixel that a .mod file is to hold.

    Raises:
        InputError: if the format does not suit the suffix, the model or the other arguments.

    >>> from torchinv import Grid
    >>> from torchinv.experiments import make_scene
    >>> model = make_scene(Grid((4, 6), pixel_scale=(0.1, 0.1)))
    >>> export(model, "maps.npz")
    >>> with np.load("maps.npz") as maps:
    ...     maps["field_strength"].shape
    (4, 6)
    """
    result = as_result(result)
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix.replace(".fts", ".fits")
    is_stratified = suffix == ".mod" and result.model.log_tau is not None
    format = format or ("sir" if is_stratified else _DEFAULT_FORMATS.get(suffix, "fits"))
    check_choice("format", format, EXPORTS)
    if suffix not in _ALLOWED_SUFFIXES[format] or (path.suffix == ".gz" and suffix != ".fits"):
        raise InputError(
            f"{path}: {format} is written as {' or '.join(_ALLOWED_SUFFIXES[format])}. Rename it."
        )
    if cea_step is not None and format != "cea":
        raise InputError(f"cea_step is given, but the format is {format}. Add format=cea.")
    if pixel is not None and suffix != ".mod":
        raise InputError("pixel is given, but only a .mod file holds a single one. Leave it out.")
    result = result if frame is None else select_frame(result, frame)
    if suffix == ".mod":
        _write_mod_files(_mod_texts(result, format, pixel), path)
        return
    with atomic_write(path) as temporary:
        if format == "fits":
            from torchinv.io.exports.fits_maps import map_hdus

            map_hdus(result).writeto(temporary, checksum=True)
        elif format == "cea":
            from torchinv.io.exports.cea_maps import cea_hdus

            cea_hdus(result, in_unit(cea_step, "deg", "cea_step")).writeto(temporary, checksum=True)
        elif format == "numpy":
            write_archive(result, temporary)
        elif format == "netcdf":
            write_netcdf(result, temporary)
        else:
            _write_milne_eddington_array(result, format, suffix, temporary)


def _write_mod_files(texts: Mapping[str, str], path: Path) -> None:
    """Write each text to `path` with its key added to the name; none if any cannot be written."""
    paths = {ending: path.with_stem(path.stem + ending) for ending in texts}
    with ExitStack() as stack:
        for ending, text in texts.items():
            stack.enter_context(atomic_write(paths[ending])).write_text(text, encoding="ascii")
    if "_2" in paths:
        log.info("wrote the second component to %s", paths["_2"])


def _mod_texts(result: Result, format: str, pixel: Sequence[int] | None) -> dict[str, str]:
    """Return one pixel's .mod files, in the format "sir" or "pmilos", by the ending of the name."""
    q_angle = float(result.metadata.get("q_angle", 0.0))
    if format == "sir":
        return sir_model.mod_texts(_one_pixel(result.model, pixel), q_angle)
    pymilne_pmilos.check_layout(result.model, format)
    model = _one_pixel(result.model, pixel)
    maps = model.maps | {"azimuth": (model["azimuth"] - q_angle) % 180}
    return {"": pymilne_pmilos.mod_text(maps)}


def _one_pixel(model: Atmosphere, pixel: Sequence[int] | None) -> Atmosphere:
    """Crop `model` to `pixel` (row, column), which may be None if the model has only one."""
    if model.time is not None:
        raise InputError("a .mod file holds one scan. Choose it with frame=N.")
    if pixel is None and model.grid.size > 1:
        raise InputError(
            "a .mod file holds one pixel. Choose it with pixel=[row,column], or give an output "
            "that ends in .fits."
        )
    place = [0, 0] if pixel is None else list(pixel)
    shape = model.grid.shape
    if len(place) != 2 or not all(k in range(n) for k, n in zip(place, shape, strict=True)):
        raise InputError(f"pixel is {place}. Give [row,column], from 0 and below {list(shape)}.")
    return model.crop(*(slice(int(k), int(k) + 1) for k in place))


def _write_milne_eddington_array(result: Result, format: str, suffix: str, path: Path) -> None:
    """Write the model as one array in the layout "pymilne" or "pmilos", to a .npy or FITS file."""
    pymilne_pmilos.check_layout(result.model, format)
    q_angle = float(result.metadata.get("q_angle", 0.0))
    maps = result.model.maps | {"azimuth": (result.model["azimuth"] - q_angle) % 180}
    if format == "pmilos" and result.model.time is not None:
        raise InputError("P-MILOS keeps one scan in a file. Choose it with frame=N.")
    if format == "pymilne":
        values = pymilne_pmilos.to_pymilne(maps).astype(np.float64)
    else:
        steps = np.full(result.model.grid.shape, result.statistics.get("steps", 0))
        if (chi2 := chi2_map(result)) is None:
            chi2 = np.full(steps.shape, result.chi2)
        values = np.concatenate([pymilne_pmilos.to_pmilos(maps), [steps, chi2]]).astype(np.float32)
    if suffix == ".npy":
        with path.open("wb") as stream:
            np.save(stream, values)
        return
    from astropy.io import fits

    cards = [
        ("LAYOUT", format, "order of the parameters"),
        ("FORMATV", hdf5.VERSION, "version of torchinv's export"),
        ("QANGLE", q_angle, "[deg] add to the azimuth for the common frame"),
    ]
    fits.writeto(path, values, fits.Header(cards))
