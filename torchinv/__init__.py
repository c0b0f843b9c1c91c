"""Infer the Sun's magnetic field and flows from Stokes spectra.

docs/api.md describes the public names. They are imported on first use, so that the command line
starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchinv.data.version import VERSION as __version__

if TYPE_CHECKING:
    from torchinv.data import (
        PARAMETERS,
        Atmosphere,
        Grid,
        InputError,
        Observation,
        Result,
        Settings,
        SpectralProfile,
        Window,
    )
    from torchinv.data.lines import Line
    from torchinv.inversion import invert
    from torchinv.io import from_arrays, load, load_model, load_result
    from torchinv.physics import MilneEddington

__all__ = [
    "PARAMETERS",
    "Atmosphere",
    "Grid",
    "InputError",
    "Line",
    "MilneEddington",
    "Observation",
    "Result",
    "Settings",
    "SpectralProfile",
    "Window",
    "__version__",
    "from_arrays",
    "invert",
    "load",
    "load_model",
    "load_result",
]

_HOMES = {
    "Line": "data.lines",
    "MilneEddington": "physics",
    "invert": "inversion",
    "from_arrays": "io",
    "load": "io",
    "load_model": "io",
    "load_result": "io",
}
#: `import torchinv` is enough to reach these, as in `torchinv.io.export`.
_PACKAGES = ("experiments", "inversion", "io", "nets", "operators", "optim", "report")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"torchinv.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'torchinv' has no attribute {name!r}")
    return getattr(import_module(f"torchinv.{_HOMES.get(name, 'data')}"), name)


def __dir__() -> list[str]:
    return __all__
