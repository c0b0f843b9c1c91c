"""The `init` keys, which choose the first guess of an inversion."""

import logging
import os
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchinv.data import Atmosphere, InputError, Observation, check_choice
from torchinv.io import file_kind, load_model, load_result
from torchinv.io.files.guards import prefixing_errors, translating_errors

log = logging.getLogger(__name__)

#: The values of `init.source` that are not the path of a file.
FIRST_GUESSES = (
    *("auto", "constant", "classical", "neural", "custom"),
    *("quiet", "plage", "penumbra", "umbra"),
)


@dataclass
class InitConfig:
    """The keys that choose the first guess of an inversion.

    Attributes:
        source: the first guess: classical (estimates from each pixel's profiles), constant (one
            model everywhere), quiet, plage, penumbra or umbra (a standard atmosphere), neural (a
            trained network), custom (your own code), or the path of an earlier result or a model
            file. auto is classical, unless init.weights or init._target_ is given. init=... is
            short for this key.
        second: a model file for the second of two components, if `source` is one for the first.
        weights: the file of a network's weights: for init=neural one from `torchinv train`, and for
            init=custom a safetensors file with your module's state.
        _target_: the dotted name of your class or function for init=custom. It is imported and
            called, and must return a function or module that maps spectra to parameters.
        _partial_: true if `_target_` is itself the function that maps spectra to parameters.
        arguments: the keyword arguments that are passed to `_target_`.
    """

    source: str = "auto"
    weights: str | None = None
    _target_: str | None = None
    _partial_: bool = False
    arguments: dict[str, Any] = field(default_factory=dict)
    second: str | None = None

    def __post_init__(self) -> None:
        if "/" not in self.source and "." not in self.source and not os.path.lexists(self.source):
            check_choice("init (a name, or an earlier result's path)", self.source, FIRST_GUESSES)
        if self.source == "auto" and (self._target_ or self.weights):
            self.source = "custom" if self._target_ else "neural"
        if self.second and self.source in FIRST_GUESSES:
            raise InputError(
                "init.second needs a model file for the first component. Add init=FILE."
            )
        if self.source == "neural" and not self.weights:
            raise InputError("init.weights is missing. Give the file that `torchinv train` wrote.")
        if self.source == "custom" and not self._target_:
            raise InputError("init._target_ is missing. Name your class, as in module.Class.")


def load_first_guess(init: InitConfig, observation: Observation) -> Any:
    """Read or build the first guess that `init` names, as the `init` argument of `invert`.

    The maps of a model file that records no grid are placed on the grid of `observation`.
    """
    if init.source == "neural":
        from torchinv.nets import Network

        with prefixing_errors("init.weights"):
            return Network.load(str(init.weights))
    if init.source == "custom":
        return _build_custom_guess(init)
    if init.weights or init._target_:
        log.info("init=%s uses neither init.weights nor init._target_.", init.source)
    if init.source in FIRST_GUESSES:
        return None if init.source == "auto" else init.source
    if init.source.endswith(".safetensors"):
        raise InputError(f"init: for a network, give init=neural init.weights={init.source}")
    if init.second:
        with prefixing_errors("init"):
            first, second = (load_model(k, like=observation) for k in (init.source, init.second))
            return _as_two_components(first, second)
    with prefixing_errors("init"):
        if file_kind(init.source) == "result":
            return load_result(init.source, defer=True)  # Its spectra are large, and not needed.
        return load_model(init.source, like=observation)


def _as_two_components(first: Atmosphere, second: Atmosphere) -> Atmosphere:
    """Join two atmospheres on the same pixels and depths, each of which fills half of a pixel."""
    if "share_2" in first.maps or "share_2" in second.maps:
        raise InputError("a model has two components already. Leave init.second out.")
    ours, theirs = (np.asarray(model.log_tau) for model in (first, second))
    if first.shape != second.shape or not np.array_equal(ours, theirs):
        raise InputError("init.second has other pixels or depths. Give those of the first model.")
    maps = {f"{name}_2": values for name, values in second.maps.items()}
    units = {f"{name}_2": unit for name, unit in second.units.items()}
    maps["share_2"] = np.full(first.shape, 0.5)
    return replace(first, maps=first.maps | maps, units=first.units | units)


def _build_custom_guess(init: InitConfig) -> Any:
    """Import the user's `_target_`, build the first guess from it, and load its weights.

    Hydra's `instantiate` is not used, because it would interpolate `${...}` in the arguments.
    """
    from pkgutil import resolve_name

    from torchinv.inversion.methods.first_guess import Estimator

    try:
        target = resolve_name(str(init._target_))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"init._target_: {init._target_} cannot be imported ({error}). Check the name, and "
            "put the module's folder on PYTHONPATH."
        ) from None
    try:
        guess = partial(target, **init.arguments) if init._partial_ else target(**init.arguments)
    except TypeError as error:
        raise InputError(
            f"init._target_: {init._target_} cannot be called ({error}). Check init.arguments; "
            "if it is itself the function of the spectra, add init._partial_=true."
        ) from None
    if not (callable(guess) or isinstance(guess, Estimator)):
        raise InputError(
            f"init._target_: {init._target_} made a {type(guess).__name__}. It must make a module "
            "or a function of the spectra."
        )
    if init.weights:
        with prefixing_errors("init.weights"):
            _load_weights(guess, Path(init.weights).expanduser())
    return guess


def _load_weights(module: Any, path: Path) -> None:
    """Load the state in the safetensors file `path` into `module`, which must be an `nn.Module`."""
    from safetensors.torch import load
    from torch import nn

    if not isinstance(module, nn.Module):
        raise InputError("only an nn.Module takes weights. Leave them out.")
    with translating_errors(path, "safetensors"):
        state = load(path.read_bytes())
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        problem = " ".join(str(error).split())[:300]
        raise InputError(f"{path}: {problem} Give this module's own weights.") from None
