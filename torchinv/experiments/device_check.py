"""The tests of `torchinv check`: whether a device agrees with a CPU in float64, and its speed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import warm_up
from torchinv.data import PARAMETERS, Atmosphere, Grid, Observation, Result, Settings
from torchinv.data.settings import replace_settings
from torchinv.devices.precision import exact_matmul
from torchinv.devices.selection import is_gpu, wait_for
from torchinv.experiments.instrument import Instrument
from torchinv.experiments.simulator import simulate
from torchinv.inversion.setup.job import prepare
from torchinv.operators import BlockMean, Convolution, LinearOperator, gaussian_psf, rotation
from torchinv.parallel.ranks import Ranks
from torchinv.runs.runner import Runner
from torchinv.utils.concurrency import silencing

#: The largest relative difference that float32 explains in one operation.
_OPERATION_TOLERANCE = 1e-3
#: The largest relative difference that float32 explains in the chi2 of a fit.
_FIT_TOLERANCE = 3e-2
#: The settings of the test fit. Its regularisation is so strong that three steps reach the minimum
#: by any path, and so on any number of ranks.
_SHORT_FIT = {
    "regularization": {"weight": 3000.0, "stages": [1.0]},
    "solver": {"max_steps": 3, "tolerance": 0, "cg_iterations": 24},
    "uncertainty": {"method": "none"},
}
#: The package that would warn that the test fit stops at its step limit, as it is meant to.
_DIAGNOSIS = "torchinv.inversion.diagnosis"


@dataclass(frozen=True)
class DeviceComparison:
    """The outcome of comparing one computation on a device with its reference.

    Attributes:
        name: what was computed, such as "spectra" or "blur".
        difference: the largest difference from the reference, as a fraction of the reference's
            largest magnitude. It is NaN if the computation raised an error.
        speed: the measured speed, as text for the report.
        verdict: "ok"; "slow: " and the reason; or "FAILED", with the reason if it is known.
    """

    name: str
    difference: float
    speed: str
    verdict: str


def check_device(device: torch.device, seconds: float) -> list[DeviceComparison]:
    """Compare the spectral kernels and the spatial operators on `device` with the reference.

    Each is timed for about `seconds`.
    """
    grid = Grid((64, 64), (1.0, 1.0))
    operators = {
        "blur": Convolution(gaussian_psf(4, 1), grid.shape),
        "binning": BlockMean(grid, grid.binned(2)),
        "rotation": rotation(grid.shape, 20),
    }
    with torch.no_grad(), exact_matmul(device):
        return [
            _run_test("spectra", _test_kernel, False, device, seconds),
            _run_test("Jacobians", _test_kernel, True, device, seconds),
            *(_run_test(name, _test_operator, o, device, seconds) for name, o in operators.items()),
        ]


def check_fit(ranks: Ranks, folder: Path) -> DeviceComparison | None:
    """Run a small coupled fit on all `ranks`, and compare its chi2 with a CPU's in float64.

    Every rank must call this, with a `folder` that all can reach. The first rank gets the
    comparison, and the others None.
    """
    rows = max(12, 4 * ranks.size)
    observation, start = _test_problem(rows)
    settings = replace_settings(Settings(compile="always"), _SHORT_FIT)
    runner = Runner(folder / "result.h5", ranks, resume=False)
    try:
        with runner.running(), silencing(_DIAGNOSIS):
            result = runner.invert(observation, settings, start)
    except RuntimeError as error:
        if ranks.size > 1:  # If this rank went on, the others would wait for it forever.
            raise
        return _failure("fit", error)
    if result is None:
        return None
    difference = abs(result.chi2 / _reference_fit(rows).chi2 - 1)
    speed = f"{result.statistics['seconds_solve'] / result.statistics['cg_iterations'] * 1e3:.3g}"
    return DeviceComparison(
        "fit", difference, f"{speed} ms a CG iteration", _verdict(difference, _FIT_TOLERANCE)
    )


def check_exchange(ranks: Ranks, seconds: float) -> DeviceComparison:
    """Check and time the sum over all `ranks` (an all-reduce) of one number and of a megabyte.

    Every rank must call this. Each sum is repeated 1 + 100 * `seconds` times.
    """
    numbers = torch.arange(1 << 18, device=ranks.device) % 7.0
    expected = numbers * (ranks.size * (ranks.size + 1) / 2)
    difference = _relative_difference(ranks.sum(numbers * (ranks.rank + 1)), expected)
    repeats = 1 + int(100 * seconds)
    milliseconds = []
    for values in (numbers[0], numbers):
        ranks.wait()
        began = time.perf_counter()
        for _ in range(repeats):
            ranks.sum(values)
        wait_for(ranks.device)
        milliseconds.append((time.perf_counter() - began) / repeats * 1e3)
    speed = "{:.3g} ms a sum, {:.3g} ms for 1 MB".format(*milliseconds)
    return DeviceComparison(
        "exchange", difference, speed, _verdict(difference, _OPERATION_TOLERANCE)
    )


def _run_test(
    name: str, test: Callable[..., tuple[float, str, str]], *arguments: object
) -> DeviceComparison:
    """Run `test(*arguments)`, and report a `RuntimeError` as a failure so that later tests run.

    `test` returns the relative difference, the speed, and the reason why it is slow or "".
    """
    try:
        difference, speed, obstacle = test(*arguments)
    except RuntimeError as error:
        return _failure(name, error)
    verdict = _verdict(difference, _OPERATION_TOLERANCE)
    is_slow = obstacle and verdict == "ok"
    return DeviceComparison(name, difference, speed, f"slow: {obstacle}" if is_slow else verdict)


def _failure(name: str, error: Exception) -> DeviceComparison:
    return DeviceComparison(name, np.nan, "", f"FAILED: {' '.join(str(error).split())[:300]}")


def _test_kernel(jacobian: bool, device: torch.device, seconds: float) -> tuple[float, str, str]:
    """Test the compiled kernel of the spectra, or of their Jacobian, on `device`.

    Returns:
        The relative difference from a CPU in float64, the speed, and the reason why the kernel
            could not be compiled or "".
    """
    observation = _test_problem(12)[0]
    outputs: list[Tensor] = []
    window = observation.windows[-1]
    for settings in (Settings(device="cpu", dtype="float64"), Settings(device=str(device))):
        job = prepare(observation, settings)
        (kernel,) = job.forward.model(window).kernel.compiled
        physics = job.physics
        start = physics.coordinates.encode(physics.starts(job.work.like)).view(-1, 1)
        x = start + job.work.tensor(np.random.default_rng(0).uniform(0, 0.3, (len(start), 256)))
        pixels = job.forward.inputs(window, job.domain)
        inputs = [pixels.shift[:1].expand(256), pixels.mu[:1].expand(256)]
        if outputs:  # The reference is done, so this is the device under test.
            warm_up([kernel], 0, "always", [jacobian])
        outputs.append(kernel(x, inputs, jacobian))
    copies = 1024 if is_gpu(device) and seconds else 4
    many = x.repeat(1, copies), [values.repeat(copies) for values in inputs]
    rate = (
        256
        * copies
        * _calls_per_second(lambda: all(kernel.chunks(*many, jacobian)), device, seconds)
    )
    speed = f"{rate:.3g} a second, of {kernel.samples} wavelengths"
    reference, on_device = outputs
    return (
        _relative_difference(on_device, reference),
        speed,
        kernel.dispatchers[jacobian].fallback_reason,
    )


def _test_operator(
    operator: LinearOperator, device: torch.device, seconds: float
) -> tuple[float, str, str]:
    """Test an operator followed by its adjoint on `device`.

    Returns:
        The relative difference from a CPU in float64, the speed, and an empty reason for slowness.
    """
    images = torch.from_numpy(np.random.default_rng(0).normal(size=(16, *operator.in_shape)))
    on_device = images.to(device, torch.float32)
    device_operator = operator.like(on_device)
    difference = _relative_difference(
        device_operator.adjoint(device_operator(on_device)), operator.adjoint(operator(images))
    )
    many = on_device.repeat(256 if is_gpu(device) and seconds else 2, 1, 1)
    rate = many.numel() * _calls_per_second(
        lambda: device_operator.adjoint(device_operator(many)), device, seconds
    )
    return difference, f"{rate:.3g} pixels a second, with adjoint", ""


def _calls_per_second(work: Callable[[], object], device: torch.device, seconds: float) -> float:
    """Return how many calls of `work` finish per second, timed for `seconds` after one warm-up."""
    work()
    wait_for(device)
    began = time.perf_counter()
    calls = 0
    while not calls or time.perf_counter() < began + seconds:
        work()
        wait_for(device)
        calls += 1
    return calls / (time.perf_counter() - began)


def _relative_difference(actual: Tensor, expected: Tensor) -> float:
    """Return max |actual - expected| / max |expected|."""
    return float((actual.cpu() - expected.cpu()).abs().max() / expected.abs().max().cpu())


def _verdict(difference: float, allowed: float) -> str:
    return "ok" if difference <= allowed else "FAILED"


@cache
def _test_problem(rows: int) -> tuple[Observation, Atmosphere]:
    """Return the test fit's observation, of `rows` by 12 pixels, and its first guess.

    Two cameras share one PSF, and the second has pixels twice as large. The first guess has a chi2
    near 100: from farther off, rounding would send fits along different paths.
    """
    grid = Grid((rows, 12), (0.1, 0.1))
    wavelength = np.linspace(6302.1, 6302.9, 32)
    psf = gaussian_psf(0.2, 0.1, 5)
    cameras = [
        Instrument(name, pixels, wavelength, ("fe6302",), psf=psf)
        for name, pixels in (("fine", grid), ("coarse", grid.binned(2)))
    ]
    observation, truth = simulate(cameras, refine=1)
    guess = truth.to_array()
    guess[..., PARAMETERS.index("field_strength")] *= 0.9
    guess[..., PARAMETERS.index("velocity")] += 0.1
    return observation, Atmosphere.from_array(guess, truth.grid)


@cache
def _reference_fit(rows: int) -> Result:
    """Return the test fit as a single CPU process computes it in float64."""
    observation, start = _test_problem(rows)
    settings = replace(replace_settings(Settings(), _SHORT_FIT), compile="always", dtype="float64")
    with silencing(_DIAGNOSIS):
        result = Runner(None, Ranks(torch.device("cpu"))).invert(observation, settings, start)
    assert result is not None
    return result
