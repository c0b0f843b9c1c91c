"""The conversion of vertical columns of gas from geometric height to optical depth.

Arrays are float64, and their last axis runs from the top down. Heights are in km, and the
logarithms are natural ones of the temperature in K and of cgs pressures and densities.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator

from torchinv.models.lte.equation_of_state import ATOMIC_MASS, BOLTZMANN
from torchinv.models.lte.hydrostatics import GRAVITY, OPACITY_EXPONENT, tabulated_gas
from torchinv.models.lte.lookup_table import LookupTable, knots, spline_coefficients

#: The number of steps in which the optical depth is integrated across one cell. Under a granule the
#: extinction grows a hundredfold within a cell of 30 km.
_STEPS_PER_CELL = 8
_CM_PER_KM = 1e5
#: ln(k / u), for the ideal gas law P = rho k T / (mu u) with the mean molecular weight mu.
_LN_GAS_CONSTANT = math.log(BOLTZMANN / ATOMIC_MASS)


class OpticalDepthScale:
    """The optical depth at 5000 Å of columns of solar gas in LTE, from d tau = -kappa rho dz.

    The tables hold the opacity per gram kappa and the mean molecular weight mu, which keep their
    values at the tables' edges. That is right for a corona, where the gas is ionised and scatters
    by its electrons. Layers that are too dense for the tables lie far below those that are seen.
    """

    def __init__(self) -> None:
        gas, extinction = tabulated_gas(())
        ln_t, ln_p = map(np.log, knots())
        ln_mu = np.log(gas.density) + _LN_GAS_CONSTANT + ln_t - ln_p
        # The density and the temperature give the product mu P, so mu is tabulated over that too.
        products = ln_mu + ln_p
        inverse = [
            CubicSpline(product, row)(ln_p[0].clip(product[0], product[-1]))
            for product, row in zip(products, ln_mu, strict=True)
        ]
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        self._mu, self._mu_from_product, self._kappa_mu = (
            LookupTable(spline_coefficients([values]), like)
            for values in (ln_mu, np.array(inverse), np.log(extinction / gas.density) + ln_mu)
        )

    def ln_pressure(self, ln_t: np.ndarray, ln_density: np.ndarray) -> np.ndarray:
        """Return ln P of the gas with this temperature and density, by the equation of state."""
        product = ln_density + _LN_GAS_CONSTANT + ln_t
        return product - _look_up(self._mu_from_product, ln_t, product)

    def scale_height(self, ln_t: np.ndarray, ln_p: np.ndarray) -> np.ndarray:
        """Return the hydrostatic pressure scale height P / (rho g) in km."""
        ln_mu = _look_up(self._mu, ln_t, ln_p)
        return np.exp(_LN_GAS_CONSTANT + ln_t - ln_mu) / (GRAVITY * _CM_PER_KM)

    def extinction(self, ln_t: np.ndarray, ln_p: np.ndarray) -> np.ndarray:
        """Return the extinction coefficient kappa rho at 5000 Å, in 1 / km."""
        ln_kappa_mu = _look_up(self._kappa_mu, ln_t, ln_p)
        return _CM_PER_KM * np.exp(ln_kappa_mu + ln_p - ln_t - _LN_GAS_CONSTANT)

    def resample(self, columns: np.ndarray, log_tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate columns from their cells to the optical depths `log_tau` (m,).

        All quantities are monotone cubics (PCHIP) of the cell's number, which do not overshoot at
        a step. The extinction is evaluated at several points within each cell, and taken to be
        exponential between them. Above and below a column the gas is isothermal and hydrostatic,
        with kappa ∝ P^s as in `Hydrostatics`. So tau ∝ P^(1 + s) there, and the optical depth of
        the first cell is kappa rho H / (1 + s), where H is the scale height of the pressure.

        Args:
            columns: (k, n, nz) the height, ln T, ln P and then any other quantities of n columns.

        Returns:
            The quantities (k, n, m), and the log tau (2, n) of each column's top and bottom. The
                bottom is a lower limit if it lies below all of `log_tau`.
        """
        tau = 10.0**log_tau
        columns = columns[..., : self._cells_needed(columns, tau.max())]
        cells = np.arange(columns.shape[-1])
        curves = PchipInterpolator(cells, columns, axis=-1).c  # (4, nz - 1, k, n)
        within = np.arange(_STEPS_PER_CELL) / _STEPS_PER_CELL
        fine = np.einsum("pckn,sp->kncs", curves[:, :, :3], np.vander(within, 4), optimize=True)
        height, ln_t, ln_p = np.concatenate(
            [fine.reshape(*fine.shape[:2], -1), columns[:3, :, -1:]], -1
        )
        extinction = self.extinction(ln_t, ln_p)
        growth = np.diff(np.log(extinction))
        growth[abs(growth) < 1e-9] = 1e-9
        layers = -np.diff(height) * extinction[:, :-1] * np.expm1(growth) / growth
        above = extinction[:, 0] * self._top_scale_height(columns) / (1 + OPACITY_EXPONENT)
        depth = np.c_[above, layers].cumsum(1)

        inside = tau.clip(depth[:, :1], depth[:, -1:])
        step = torch.searchsorted(torch.from_numpy(depth), torch.from_numpy(inside)).numpy()
        at = np.arange(len(depth))[:, None], (step - 1).clip(0)
        share = ((inside - depth[at]) / layers[at]).clip(0, 1)
        place = (at[1] + np.log1p(share * np.expm1(growth[at])) / growth[at]) / _STEPS_PER_CELL
        cell = at[1] // _STEPS_PER_CELL
        values = np.polyval(np.moveaxis(curves[:, cell, :, at[0]], (2, 3), (0, 1)), place - cell)

        compression = np.log(tau / inside) / (1 + OPACITY_EXPONENT)
        values[0] -= compression * self.scale_height(values[1], values[2])
        values[2] += compression
        return values, np.log10(depth[:, [0, -1]].T)

    def _top_scale_height(self, columns: np.ndarray) -> np.ndarray:
        """Return the pressure's scale height (n,) in km across the first cell of each column.

        It is kept within a factor of 2 of the hydrostatic one, since a shock can cross that cell.
        """
        hydrostatic = self.scale_height(columns[1, :, 0], columns[2, :, 0])
        rise, _, compression = columns[:3, :, 1] - columns[:3, :, 0]
        return hydrostatic / (-hydrostatic * compression / rise).clip(0.5, 2)

    def _cells_needed(self, columns: np.ndarray, tau: float) -> int:
        """Count the cells from the top that take every column beyond the optical depth `tau`."""
        extinction = self.extinction(columns[1], columns[2])
        least = -np.diff(columns[0]) * np.minimum(extinction[:, :-1], extinction[:, 1:])
        # The cubic of a cell depends on the points on both sides of it.
        return int((least.cumsum(1) < 2 * tau).sum(1).max()) + 3


@cache
def solar_scale() -> OpticalDepthScale:
    """Return the `OpticalDepthScale`, whose tables are made only once."""
    return OpticalDepthScale()


def _look_up(table: LookupTable, ln_t: np.ndarray, ln_p: np.ndarray) -> np.ndarray:
    """Evaluate a table of one function at arrays of the same shape."""
    return table(*(torch.from_numpy(v.copy()) for v in (ln_t, ln_p)))[0].numpy()
