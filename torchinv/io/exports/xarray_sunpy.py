"""The conversion of results, models and observations to the optional packages xarray and sunpy."""

from importlib import import_module
from typing import Any

import numpy as np

from torchinv.data import Atmosphere, InputError, Observation, Result, Window, check_choice
from torchinv.io.exports.dataset import Variable, dataset_of, grid_coordinates, pointing_attributes
from torchinv.io.exports.map_list import as_result, labelled_maps, select_frame


def to_xarray(value: Result | Atmosphere | Observation | Window) -> Any:
    """Convert a result, a model, a window or an observation to xarray.

    A result or a model becomes a `Dataset` of maps, a window a `DataArray` of spectra, and an
    observation a `DataTree` with a node for each window.
    """
    xarray = _import_optional("xarray")
    if isinstance(value, Observation):
        nodes = {window.name: to_xarray(window).to_dataset() for window in value.windows}
        attributes = {"mu": value.mu} | pointing_attributes(value.pointing)
        return xarray.DataTree.from_dict(nodes | {"/": xarray.Dataset(attrs=attributes)})
    if isinstance(value, Window):
        time = None if value.time is None else value.frame_times
        coordinates = _as_tuples(grid_coordinates(value.grid, time))
        if not value.placement.is_regular:
            coordinates = {k: v for k, v in coordinates.items() if k == "time"}
            for name, centres in zip(("sky_y", "sky_x"), value.placement.centres(), strict=True):
                variable = (
                    (("y", "x"), centres[0]) if len(centres) == 1 else (("time", "y", "x"), centres)
                )
                coordinates[name] = *variable, {"units": "arcsec"}
        coordinates["stokes"] = list(value.components)
        coordinates["wavelength"] = "wavelength", value.wavelength, {"units": "Angstrom"}
        axes = ("time", "y", "x", "stokes", "wavelength")[-value.stokes.ndim :]
        origin = {"window": value.name, "lines": ",".join(value.lines)}
        return xarray.DataArray(np.asarray(value.stokes), coordinates, axes, "spectra", origin)
    maps, coordinates, attributes = dataset_of(as_result(value))
    return xarray.Dataset(_as_tuples(maps), _as_tuples(coordinates), attributes)


def to_sunpy(
    value: Result | Atmosphere, name: str, frame: int | None, log_tau: float | None
) -> Any:
    """Return the map `name` as a `sunpy.map.Map`, with the header of the FITS export.

    Args:
        frame: the index of the frame of a time series; None for the first.
        log_tau: the depth at which to take a stratified map.
    """
    from torchinv.io.exports.fits_maps import map_hdu

    result = as_result(value)
    if result.model.time is not None or frame is not None:
        result = select_frame(result, frame or 0)
    maps = labelled_maps(result)
    model = result.model
    check_choice("name", name, maps)
    values = maps[name].values
    if values.ndim == 3:
        if log_tau is None:
            raise InputError(f"{name} varies with depth. Choose one with log_tau=.")
        cube = Atmosphere({name: values}, model.grid, log_tau=model.log_tau)
        values = cube.at_depth(log_tau)[name]
    hdu = map_hdu(name, values, maps[name].unit, model.grid, result.pointing)
    return _import_optional("sunpy.map").Map(hdu.data, hdu.header)


def _as_tuples(variables: dict[str, Variable]) -> dict[str, Any]:
    """Convert variables to the plain tuples (axes, values, attributes) that xarray takes."""
    return {name: tuple(variable) for name, variable in variables.items()}


def _import_optional(module: str) -> Any:
    """Import an optional dependency, or raise an `ImportError` that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = {"sunpy.map": "'sunpy[map]'"}.get(module, module)
        raise ImportError(f"this needs {module}. Run: pip install {package}") from error
