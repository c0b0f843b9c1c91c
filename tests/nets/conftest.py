from dataclasses import replace

import numpy as np
import pytest

from torchinv import Grid
from torchinv.experiments import Instrument, simulate
from torchinv.nets import train

WAVELENGTH = 6173.334 + np.linspace(-0.2, 0.2, 12)


@pytest.fixture(scope="session")
def camera():
    return Instrument("camera", Grid((8, 8), (0.3, 0.3)), WAVELENGTH, ("fe6173",), noise=2e-3)


@pytest.fixture(scope="session")
def spot(camera):
    """An observation and its truth."""
    return simulate([camera], refine=1)


@pytest.fixture(scope="session")
def trained(spot):
    """A briefly trained network. Tests must not change it."""
    options = {"steps": 400, "batch": 128, "network": {"width": 48, "depth": 2}}
    return train(spot[0], compile="never", device="cpu", **options)


@pytest.fixture(scope="session")
def changed(spot):
    """Makes the observation with other fields in its window."""
    return lambda mu=1.0, **fields: replace(
        spot[0], windows=(replace(spot[0].windows[0], **fields),), mu=mu
    )
