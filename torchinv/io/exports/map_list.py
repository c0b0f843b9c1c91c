"""The maps that an export holds, whatever the forward model, and the version of its layout."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from torchinv.data import Atmosphere, InputError, Result
from torchinv.data.result import criterion_maps
from torchinv.io import observer
from torchinv.sun import FIELD_UNITS, exported_map_name


@dataclass(frozen=True, eq=False)
class ExportedMap:
    """One map on the model's grid, as it is exported.

    Attributes:
        values: the map ([nt,] ny, nx), with a last axis of nz depths if it is stratified.
        unit: the unit of `values`, or "" if it has none.
        is_parameter: whether it is one of the model's own maps, which `load_model` reads back.
    """

    values: np.ndarray
    unit: str = ""
    is_parameter: bool = False


def as_result(value: Result | Atmosphere) -> Result:
    """Wrap a bare model in a result without fits; a result is returned as it is."""
    return value if isinstance(value, Result) else Result(value, {}, {}, np.nan, "", value.mu)


def labelled_maps(result: Result) -> dict[str, ExportedMap]:
    """Return by name all maps that an export of `result` holds.

    They are the parameters, their errors, the derived maps, chi2, the pixels' status, the maps by
    which fits are compared, mu and the disambiguated field. If two names clash, a parameter keeps
    its name and the other map gets a trailing underscore.
    """
    model = result.model
    maps = {n: ExportedMap(np.asarray(v), model.unit(n), True) for n, v in model.maps.items()}
    others: list[tuple[str, np.ndarray | None, str]] = []
    others += [(f"{n}_error", e, model.unit(n)) for n, e in result.uncertainty.items()]
    others += [(name, model[name], model.unit(name)) for name in model.derived]
    others += [("chi2", chi2_map(result), ""), ("pixel_status", result.pixel_status, "")]
    others += [(name, values, "") for name, values in criterion_maps(result).items()]
    if model.mu_map is not None:
        others += [("mu_map", np.broadcast_to(model.mu_map, model.shape), "")]
    others += [(exported_map_name(n), v, FIELD_UNITS.get(n, "")) for n, v in result.field.items()]
    for name, values, unit in others:
        if values is not None:
            maps[unique_name(name, maps)] = ExportedMap(np.asarray(values), unit)
    return maps


def chi2_map(result: Result) -> np.ndarray | None:
    """Return the chi2 map averaged over the windows on the model's grid; None without any."""
    on_grid = [
        np.asarray(fit.chi2)
        for fit in result.fits.values()
        if fit.chi2.shape == result.model.shape
        and np.allclose(fit.offset, result.model.grid.offset, rtol=0, atol=1e-6)
    ]
    return np.mean(on_grid, 0) if on_grid else None


def unique_name(name: str, taken: Collection[str], spelling: Callable[[str], str] = str) -> str:
    """Return `name`, with as many trailing underscores as make it differ from all of `taken`.

    Args:
        spelling: a function that is applied to the names before they are compared.

    >>> unique_name("chi2", ["chi2", "chi2_"])
    'chi2__'
    """
    while spelling(name) in map(spelling, taken):
        name += "_"
    return name


def select_frame(result: Result, frame: int) -> Result:
    """Return a result with the maps and the date of one frame of a time series.

    It is meant for export: of each window's fit, only chi2 is cut to that frame.
    """
    model = result.model
    if model.time is None or not -len(model.time) <= frame < len(model.time):
        count = "no time axis" if model.time is None else f"{len(model.time)} frames"
        raise InputError(f"frame is {frame}, but the result has {count}. Leave it out or lower it.")
    # Only a window with the model's own frames has a chi2 for this one.
    fits = {name: fit for name, fit in result.fits.items() if len(fit.chi2) == len(model.time)}
    metadata = observer.with_pointing(result, observer.frame_pointings(result)[frame]).metadata
    if result.field:
        field_metadata = result.metadata["field"]
        fluxes = {
            name: [values[frame]] for name, values in field_metadata.items() if "flux" in name
        }
        metadata["field"] = field_metadata | fluxes
    criteria = {name: values[frame] for name, values in criterion_maps(result).items()}
    return replace(
        result,
        model=replace(model, maps={n: v[frame] for n, v in model.maps.items()}, time=None),
        uncertainty={name: values[frame] for name, values in result.uncertainty.items()},
        fits={name: replace(fit, chi2=fit.chi2[frame]) for name, fit in fits.items()},
        pixel_status=None if result.pixel_status is None else result.pixel_status[frame],
        effective_parameters=criteria.get("effective_parameters"),
        bic=criteria.get("bic"),
        metadata=metadata,
        field={name: values[frame] for name, values in result.field.items()},
    )


def export_version(result: Result) -> int:
    """Return the version of the layout that an export of `result` needs.

    It is 2 for a stratified model, whose depth a reader of version 1 would mistake for a spatial
    axis, and otherwise 1.
    """
    return 1 if result.model.log_tau is None else 2


def check_export_version(version: float) -> None:
    """Refuse an export that a later release wrote."""
    if version > 2:
        raise InputError(
            f"its version is {version:g}, and this torchinv reads up to 2. Upgrade torchinv."
        )
