"""Names the values of nested settings by dotted keys, such as `solver.max_steps`."""

from collections.abc import Mapping
from typing import Any


def flatten_keys(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested dictionaries into one with dotted keys. Empty dictionaries are left out.

    >>> flatten_keys({"solver": {"max_steps": 5}, "noise": {}, "seed": 1})
    {'solver.max_steps': 5, 'seed': 1}
    """
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten_keys(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat
