import logging
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch

from tests.models.lte.columns import LOG_TAU, WAVELENGTH, atmospheres
from torchinv import LTE, InputError, Line
from torchinv.data.lines import catalogue

LINES = catalogue()
STEPS = torch.tensor([10, 10, 1, 1, 0.1, 0.1]).double()[:, None]


@pytest.fixture(scope="module")
def forward():
    return LTE(WAVELENGTH, ["fe6173"], LOG_TAU, 0.7, compile="never")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "most", "rms"),
    [("fe6301_fe6302", 1e-2, 3e-3), ("fe6173", 1e-2, 3e-3), ("fe15648", 3e-2, 8e-3)],
)
def test_profiles_agree_with_sir(shared_data, group, most, rms):
    """At 1.56 µm the two codes' continuous opacities differ; see docs/lte.md."""
    with h5py.File(shared_data / "lte" / "reference_profiles.h5") as file:
        atomic, central = file[group].attrs, file["mu"][()] == 1
        lines = [
            replace(LINES[name], g=(lower, upper), log_gf=log_gf, radiative_width=None)
            for name, lower, upper, log_gf in zip(
                *(atomic[k] for k in ("lines", "g_lower", "g_upper", "log_gf")), strict=True
            )
        ]
        rows = torch.tensor(np.stack([file[name] for name in LTE.rows], 1))
        pressure, expected = torch.tensor(file["gas_pressure"][()]), file[group]["stokes"][()]
        for some, mu in ((central, 1.0), (~central, 0.6)):
            model = LTE(file[group]["wavelength"], lines, file["log_tau"], mu, compile="never")
            error = model(rows[some], pressure[some]).numpy() - expected[some]
            assert np.abs(error).max() < most
            assert np.sqrt(np.mean(error**2)) < rms


def test_the_quiet_sun_is_the_unit_in_every_stretch_of_spectrum():
    wavelength = [15640.0, 5240.0, 6290.0, 15648.5, 5250.208]
    model = LTE(wavelength, ["fe5250", "fe15648"], np.linspace(1.4, -4, 55), compile="never")
    intensity, *polarised = model(model.quiet_sun())
    np.testing.assert_allclose(intensity[:3], 1, atol=4e-4)
    assert 0.6 < intensity[3] < 0.8
    assert 0.15 < intensity[4] < 0.35
    assert torch.stack(polarised).abs().max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_hydrostatic", [True, False])
def test_response_functions_equal_finite_differences(forward, is_hydrostatic):
    rows = atmospheres(2)
    pressure = None if is_hydrostatic else torch.tensor(1e5 * 10 ** (LOG_TAU / 2))
    spectra, responses = forward.response_functions(rows, pressure)
    np.testing.assert_allclose(spectra, forward(rows, pressure), atol=1e-12)
    each = torch.eye(rows[0].numel()).view(-1, 1, *rows.shape[1:]) * 1e-3 * STEPS
    differences = (forward(rows + each, pressure) - forward(rows - each, pressure)) / 2e-3
    found = (responses * STEPS[..., None, None]).flatten(1, 2).transpose(0, 1)
    np.testing.assert_allclose(found, differences, atol=1e-8)


@pytest.mark.slow
def test_every_kind_of_autograd_gives_the_response_functions(forward):
    rows = atmospheres(9)
    responses = forward.response_functions(rows)[1]
    weights = torch.randn(4, WAVELENGTH.size, generator=torch.manual_seed(0)).double()
    expected = (responses * weights).sum((-2, -1))
    for count in (2, 9):
        some = rows[:count].clone().requires_grad_()
        (forward(some) * weights).sum().backward()
        np.testing.assert_allclose(some.grad * STEPS, expected[:count] * STEPS, atol=1e-8)
    fresh = pickle.loads(pickle.dumps(forward))
    gradient = torch.func.vmap(torch.func.grad(lambda x: (fresh(x) * weights).sum()))(rows[:2])
    np.testing.assert_allclose(gradient * STEPS, expected[:2] * STEPS, atol=1e-8)


@pytest.mark.slow
def test_order_batch_and_precision_change_nothing(forward, device):
    rows = atmospheres(4)
    spectra, responses = forward.response_functions(rows)
    flipped = LTE(WAVELENGTH[::-1], ["fe6173"], LOG_TAU[::-1], 0.7, stokes="IV", compile="never")
    found = flipped.response_functions(rows.flip(-1).view(2, 2, 6, -1).float().to(device))
    np.testing.assert_allclose(found[0].flatten(0, 1).flip(-1).cpu(), spectra[:, ::3], atol=3e-5)
    error = found[1].flatten(0, 1).flip(2, -1).cpu() - responses[..., ::3, :]
    assert (error * STEPS[..., None, None]).abs().max() < 2e-6
    assert forward(rows[:0]).shape == (0, 4, WAVELENGTH.size)


def test_a_bad_atmosphere_spoils_only_itself(forward):
    rows = atmospheres(3)
    good = forward(rows)
    rows[1, 0, 5] = torch.nan
    found = forward(rows)
    assert found[1].isnan().all()
    np.testing.assert_allclose(found[::2], good[::2])


def test_a_hot_top_keeps_a_rising_pressure_and_true_response_functions(forward):
    """There the fourth-order integral of the gas's weight is negative."""
    rows = atmospheres(3)
    rows[:, 0] += torch.tensor([[4000], [6000], [9000]]) * torch.tensor(10 ** (-2 * LOG_TAU - 8))
    assert (forward.stratification(rows)["gas_pressure"].diff() > 0).all()
    step = torch.zeros_like(rows)
    step[:, 0, 1] = 0.01
    differences = (forward(rows + step) - forward(rows - step)) / 0.02
    np.testing.assert_allclose(forward.response_functions(rows)[1][:, 0, 1], differences, atol=1e-9)


def test_twice_the_abundance_is_about_twice_the_gf():
    """Barium gives next to no electrons."""
    line = Line("ba", 6173.334, (0.5, 1.5), (2, 1.33), -2.0, "Ba II", 0.6, abo=(300, 0.26))
    rich = LTE(WAVELENGTH, [line], LOG_TAU, abundances={"Ba": 2.57}, compile="never")
    strong = LTE(WAVELENGTH, [replace(line, log_gf=-1.7)], LOG_TAU, compile="never")
    spectra = rich(rich.quiet_sun())
    assert spectra[0].min() < 0.9
    np.testing.assert_allclose(spectra, strong(rich.quiet_sun()), atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lines": [Line("mine", 6173.3, (1, 0), (2.5, 0), -2.0)]}, "'mine' lacks the atomic data"),
        ({"lines": ["he10830a"]}, "does not form in LTE"),
        ({"lines": [replace(LINES["fe6173"], species="Fe XIV")]}, "stages I and II"),
        ({"lines": [replace(LINES["fe6173"], wavelength=2796.0)]}, "3800 to 25000"),
        ({"log_tau": [0, -1, -3, -2]}, "rising or falling"),
        ({"abundances": {"Fe": 2.9e-5 + 20}}, "log10"),
        ({"abundances": {"Iron": 7.5}}, "abundances"),
        ({"top_pressure": -1}, "dyn/cm2"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        LTE(**{"wavelength": WAVELENGTH, "lines": ["fe6173"], "log_tau": LOG_TAU} | changes)


def test_bad_shapes_are_named(forward):
    with pytest.raises(InputError, match=r"\(\.\.\., 6, 27\)"):
        forward(torch.ones(27, 6))
    with pytest.raises(InputError, match="gas_pressure"):
        forward(atmospheres(2), torch.ones(3, 27))


def test_rough_lines_are_announced(caplog):
    lines = [replace(LINES[name], name=f"my_{name}") for name in ("ca8542", "ni6768")]
    with caplog.at_level(logging.WARNING):
        LTE(WAVELENGTH, lines, LOG_TAU)
    assert "LTE does not hold for my_ca8542" in caplog.text
    assert "my_ni6768 has no `abo`" in caplog.text
