from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import constants
from scipy.integrate import solve_ivp

from tests.data.line_rows import kurucz_row
from torchinv.data.lines import catalogue
from torchinv.models.lte import line_opacity
from torchinv.models.lte.continuum import anion_free_free, extinction
from torchinv.models.lte.depths import HSRA, HSRA_LOG_TAU, DepthGrid
from torchinv.models.lte.equation_of_state import BOLTZMANN, GasState, elements, spline
from torchinv.models.lte.hydrostatics import GRAVITY, Hydrostatics
from torchinv.models.lte.lookup_table import LookupTable, knots, spline_coefficients

DOUBLE = torch.empty(0, dtype=torch.float64)
HYDROGEN = elements(dict.fromkeys(elements(), -5))


def test_pure_hydrogen_follows_saha():
    temperature, pressure = np.array([8000.0, 11000.0, 15000.0]), 1e3
    thermal = constants.k * temperature
    states = (2 * np.pi * constants.m_e * thermal / constants.h**2) ** 1.5
    ratio = 10 * thermal * states * np.exp(-13.5984 * constants.e / thermal) / pressure
    gas = GasState(temperature, pressure, HYDROGEN)
    np.testing.assert_allclose(gas.protons / gas.nuclei, (ratio / (1 + ratio)) ** 0.5, 1e-4)


def test_hydrogen_dissociates_as_in_the_janaf_tables():
    """They give 0.0247 bar for p(H)² / p(H2) at 3000 K."""
    gas = GasState(np.array([3000.0]), 1e6, HYDROGEN)
    constant = gas.atoms**2 / gas.molecules * BOLTZMANN * 3000
    assert constant[0] == pytest.approx(2.47e4, rel=0.02)


def test_charge_and_pressure_add_up_over_the_whole_table():
    temperature, pressure = knots()
    gas = GasState(temperature, pressure, elements())
    paired_ions = (gas.nuclei - gas.atoms - gas.protons - gas.anions) / 2 - gas.molecules
    others = sum(stages.sum(0) for stages in gas.stages.values())
    particles = gas.nuclei - gas.molecules - paired_ions + others + gas.electrons
    np.testing.assert_allclose(particles * BOLTZMANN * temperature / pressure, 1, 1e-6)
    charge = gas.protons + paired_ions + sum(s[1] + 2 * s[2] for s in gas.stages.values())
    np.testing.assert_allclose(charge / (gas.electrons + gas.anions), 1, 1e-3)


@pytest.mark.parametrize("wavelength", [17000.0, 20000.0, 24000.0])
def test_free_free_opacity_agrees_with_grays_fit(wavelength):
    """Beyond the threshold of H-, cool thin gas has hardly any other opacity."""
    gas, x = GasState(np.array([4500.0, 5040.0]), 3e4, elements()), np.log10(wavelength)
    powers = (
        np.polyval([-0.625151, 10.6913, -67.9775, 190.266, -197.789], x),
        np.polyval([-0.142631, 1.99381, -9.2846, 15.2827], x),
        np.polyval([-0.053346, 0.76661, -1.6850, -2.2763], x),
    )
    each = 1e-26 * 10 ** np.polyval(powers, np.log10(5040 / gas.temperature))
    expected = each * gas.atoms * gas.electrons * BOLTZMANN * gas.temperature
    np.testing.assert_allclose(extinction(gas, wavelength), expected, 0.07)


def test_the_table_holds_its_functions_between_the_knots():
    def functions(gas):
        line = catalogue()["fe5250"]
        return np.log(
            [
                extinction(gas, 6302),
                line_opacity.strength(gas, line),
                line_opacity.damping(gas, line),
            ]
        )

    table = LookupTable(spline_coefficients(functions(GasState(*knots(), elements()))), DOUBLE)
    ln_t, ln_p = np.random.default_rng(0).uniform(*np.log([[2500, 10], [15000, 1e7]]), (500, 2)).T
    found = table.with_slopes(torch.tensor(ln_t), torch.tensor(ln_p)).numpy()

    def exact(dt=0.0, dp=0.0):
        return functions(GasState(np.exp(ln_t + dt), np.exp(ln_p + dp), elements()))

    np.testing.assert_allclose(found[0], exact(), atol=1e-4)
    np.testing.assert_allclose(found[1], (exact(dt=1e-6) - exact()) / 1e-6, atol=0.02)
    np.testing.assert_allclose(found[2], (exact(dp=1e-6) - exact()) / 1e-6, atol=1e-3)


@pytest.mark.parametrize("factor", [0.6, 1.0, 1.3])
def test_hydrostatic_equilibrium_agrees_with_runge_kutta(factor):
    hydrostatics = Hydrostatics(DepthGrid(HSRA_LOG_TAU), (), 1000.0, DOUBLE)

    def slope(log_tau, y):
        ln_t = DOUBLE.new_tensor([np.log(factor * spline(HSRA_LOG_TAU, HSRA, log_tau))])
        opacity = hydrostatics.opacity(ln_t, DOUBLE.new_tensor(y)).exp().item()
        return np.log(10) * 10**log_tau * GRAVITY / opacity / np.exp(y)

    exact = solve_ivp(
        slope, (-4, 1.4), [np.log(1000)], t_eval=HSRA_LOG_TAU.clip(-4, 1.4), rtol=1e-6
    )
    ln_t = torch.tensor(factor * HSRA).log()
    ln_p = hydrostatics.ln_pressure(ln_t)
    np.testing.assert_allclose(ln_p, exact.y[0], atol=2e-3)
    state = hydrostatics.stratification(ln_t, ln_p)
    weight = GRAVITY * np.trapezoid(state["density"], -1e5 * state["height"].numpy())
    assert weight == pytest.approx(ln_p[-1].exp().item() - 1000, rel=0.01)
    assert state["height"][40].item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("wavelength", [5000, 8000, 15648])
def test_the_anions_free_free_opacity_agrees_with_grays_fit(wavelength):
    """Gray (2005), equation 8.13, is another fit to the same cross-sections."""
    theta, powers = np.linspace(0.6, 1.6, 6), np.log10(wavelength) ** np.arange(5)
    table = [
        [-2.2763, -1.685, 0.76661, -0.053346, 0],
        [15.2827, -9.2846, 1.99381, -0.142631, 0],
        [-197.789, 190.266, -67.9775, 10.6913, -0.625151],
    ]
    gray = 1e-26 * 10 ** np.polynomial.polynomial.polyval(np.log10(theta), table @ powers)
    np.testing.assert_allclose(anion_free_free(theta, wavelength), gray, rtol=0.01)


def test_each_kind_of_damping_has_the_rate_that_its_line_states(tmp_path):
    gas = GasState(np.array([1e4]), np.array([1e6]), elements())

    def rate(line, **changes):
        line = replace(line, **changes)
        return line_opacity.damping(gas, line).item() * 4 * np.pi / (1e-13 * line.wavelength)

    calcium, nickel = catalogue()["ca8542"], catalogue()["ni6768"]
    classical = 2.223e15 / calcium.wavelength**2
    assert rate(calcium) - rate(calcium, radiative_width=None) == pytest.approx(1.5e8 - classical)
    nickel = replace(nickel, radiative_width=100.0)
    assert rate(nickel, unsold_enhancement=2.5) == pytest.approx(2.5 * rate(nickel))
    # Kurucz's constant is the rate for each hydrogen atom at 10000 K. Helium adds 0.42 of that.
    (path := tmp_path / "gf0600").write_text(kurucz_row(6000.0, damping=(2, 0, -7.5)))
    expected = 10**-7.5 * (gas.atoms + 0.42 * gas.stages["He"][0]).item()
    assert rate(catalogue(path)["fe6000_00"]) == pytest.approx(expected, rel=0.01)
