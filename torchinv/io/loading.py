"""Turns files into an observation."""

from typing import Any

from torchinv.data import Observation
from torchinv.io.guards import blame
from torchinv.io.observation_file import open_observation


def load(source: Any, **options: Any) -> Observation:
    """Read an observation."""
    path = source[0] if isinstance(source, list | tuple) else source
    with open_observation(path) as stored, blame(path):
        return Observation(tuple(w.read() for w in stored.windows), stored.mu, stored.metadata)
