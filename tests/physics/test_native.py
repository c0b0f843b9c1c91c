"""The C++ loops against plain autograd."""

import numpy as np
import pytest
import torch

from tests.inversion.scenes import observe, smooth_scene
from tests.physics import direct
from torchinv import MilneEddington, Settings
from torchinv.inversion.job import prepare
from torchinv.physics import tracing
from torchinv.physics.kernel import warm_up


def compiled_kernel(unknowns, components, dtype):
    """A native kernel, and (p, 7) points at which to try it."""
    x = torch.tensor(direct.random_atmospheres(7).T, dtype=getattr(torch, dtype))
    x[0, 0] = 30
    if unknowns == "physical":
        lines = ["fe6301", "fe6302"]
        kernel = MilneEddington(np.linspace(6301, 6303, 37), lines, stokes=components)._kernel(x)
    else:
        observation = observe(smooth_scene((1, 1)), components=components)
        job = prepare(observation, Settings(dtype=dtype, device="cpu"))
        kernel, x = job.model(observation.windows[0]).kernel, job.coordinates.encode(x)
    assert warm_up([kernel], 0, "always") and kernel.is_native(False) and kernel.is_native(True)
    return kernel, x


@pytest.mark.parametrize(
    ("unknowns", "components", "dtype"),
    [
        ("physical", "IQUV", "float32"),
        ("physical", "I", "float64"),
        ("cartesian", "IQUV", "float64"),
        ("cartesian", "IV", "float32"),
    ],
)
def test_loops_equal_autograd(unknowns, components, dtype):
    kernel, x = compiled_kernel(unknowns, components, dtype)
    shift = torch.linspace(-0.02, 0.02, 7, dtype=x.dtype)
    expected = tracing.linearization(kernel.function, x, [shift], kernel.constants)
    expected = expected.unflatten(1, (10, -1))
    size = expected.abs().amax((0, 2, 3), keepdim=True).clamp(min=1e-6)
    tolerance = {"float32": 2e-4, "float64": 1e-10}[dtype]
    for n in (7, 1, 0):
        values, both = (kernel(x[:, :n], [shift[:n]], jacobian) for jacobian in (False, True))
        torch.testing.assert_close(values, expected[:n, 0], rtol=0, atol=tolerance / 10)
        torch.testing.assert_close(both / size, expected[:n] / size, rtol=0, atol=tolerance)


def test_a_library_refuses_what_its_loops_would_misread():
    kernel, x = compiled_kernel("physical", "IQUV", "float32")
    good = [x.contiguous(), x.new_zeros(7), *kernel.constants]
    library = kernel.compiled[False]
    assert library(good).shape == (7, 4, kernel.samples)
    ragged = [t[..., :-1].contiguous() if t.shape[-1] == kernel.samples else t for t in good]
    firsts = good[0].double(), good[0][:8], good[0][None], x.T.contiguous().T, good[0].to("meta")
    fewer_shifts = [good[0], good[1][:6], *good[2:]]
    for arguments in (ragged, fewer_shifts, good[:-1], *([first, *good[1:]] for first in firsts)):
        with pytest.raises(ValueError, match=r"cannot take|zip"):
            library(arguments)
