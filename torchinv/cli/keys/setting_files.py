"""Reads the files that an inversion's settings name: fixed maps, stray light and the prior."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.cli.keys.schema import as_base_class
from torchinv.data import Atmosphere, InputError, Observation, Settings
from torchinv.io import file_kind, load_model
from torchinv.io.files.guards import prefixing_errors, translating_errors
from torchinv.io.files.text_table import read_table


def resolve_settings(config: Settings, observation: Observation | None = None) -> Settings:
    """Extract the `Settings` from a verb's config, and replace each path by the file's contents.

    A prior whose file records no grid is placed on the grid of `observation`.
    """
    settings = as_base_class(config, Settings)
    model = settings.model
    regularization = settings.regularization
    fixed = {
        name: _read_fixed_value(name, value, observation) for name, value in model.fixed.items()
    }
    model = replace(model, fixed=fixed, stray_light=_read_stray_light(model.stray_light))
    if regularization.prior is not None:
        with prefixing_errors("regularization.prior"):
            regularization = replace(
                regularization, prior=load_model(str(regularization.prior), like=observation)
            )
    return replace(settings, model=model, regularization=regularization)


def _read_fixed_value(name: str, value: Any, observation: Observation | None) -> Any:
    """Return the value of `model.fixed.NAME` as a number, an array or an `Atmosphere`.

    A path may name an array file, or a result, model or .mod file that holds the parameter.
    """
    with prefixing_errors(f"model.fixed.{name}"):
        if isinstance(value, str):
            is_file = os.path.isfile(os.path.expanduser(value))
            if is_file and value.lower().endswith(".mod"):
                # Every pixel gets the same values, so one of them stands for all.
                return _with_map(load_model(value, like=observation).crop(slice(1), slice(1)), name)
            if is_file and file_kind(value):
                return _with_map(load_model(value), name)
            return read_array(value)
        return value if isinstance(value, int | float) else _to_floats(value)


def _with_map(model: Atmosphere, name: str) -> Atmosphere:
    """Return `model`, whose only component becomes the second if `name` ends in "_2"."""
    from torchinv.models.mixture_guesses import SECOND, SHARE  # This imports PyTorch.

    if SHARE in model.maps or not name.endswith(SECOND):
        return model
    return replace(model, maps={key + SECOND: values for key, values in model.maps.items()})


def _read_stray_light(value: Any) -> Any:
    """Return the value of `model.stray_light` as None, "local", "mean" or a spectrum.

    The spectrum is given as a list or as a file. Of a table with two columns, the second is used,
    and of the six in SIR's .per files, Stokes I.
    """
    with prefixing_errors("model.stray_light"):
        if value in (None, "local", "mean"):
            return value
        if not isinstance(value, str):
            return _to_floats(value)
        if not Path(value).expanduser().exists():
            raise InputError(f"{value}: no such file. Give local, mean, or a spectrum's file.")
        table = np.squeeze(read_array(value))
        column = {2: 1, 6: 2}.get(table.shape[1]) if table.ndim == 2 else None
        return table if column is None else table[:, column]


def read_array(name: str) -> np.ndarray:
    """Read an array of floats from a NumPy, FITS or text file."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{name}: no such file. Give a number, or check the path.")
    with translating_errors(path, "NumPy, FITS or text"):
        if path.suffix.lower() == ".npy":
            return _to_floats(np.load(path, allow_pickle=False))
        if {".fits", ".fit", ".fts"} & {suffix.lower() for suffix in path.suffixes}:
            from astropy.io import fits

            return _to_floats(fits.getdata(path))
    return read_table(path, range(1, sys.maxsize), "rows of equal length").values


def _to_floats(value: Any) -> np.ndarray:
    """Convert `value` to an array of floats, or raise `InputError` if it is not numeric."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError("is not numeric. Give a number, a list of numbers, or a file.")
    return array.astype(float)
