"""Mixins that give the data classes their printed form, plots and conversions to other types.

The work is done in `torchinv.report` and `torchinv.io`, which are imported only on use.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torchinv.utils import hooks


class ReprMixin:
    """A mixin that prints an object as a short summary, in text or HTML, and adds `to_xarray`."""

    def __repr__(self) -> str:
        return hooks.call("as_text", self)

    def _repr_html_(self) -> str:
        return hooks.call("as_html", self)

    def to_xarray(self) -> Any:
        """Convert the arrays to an xarray object with names, units and coordinates; needs xarray.

        A result or an atmosphere becomes a `Dataset`, a window a `DataArray`, and an observation a
        `DataTree` with a node for each window.
        """
        return hooks.call("to_xarray", self)


class PlotMixin(ReprMixin):
    """A mixin that adds `plot` and `plot_pixel`, which draw the object with matplotlib."""

    def plot(
        self,
        *names: str,
        ax: Any = None,
        limits: Mapping[str, Sequence[float]] | Sequence[float] | None = None,
        region: Sequence[float] | None = None,
        frame: int = 0,
        log_tau: float | Sequence[float] | None = None,
        wavelength: float | None = None,
    ) -> Any:
        """Draw maps, and return the matplotlib axes of a single map or an array of axes.

        A map of one row or column is drawn as a curve along that slit, with any error bars. If it
        is stratified it gets a curve for each depth, by default for log tau = 0, -1 and -2.

        Args:
            names: the maps to draw, such as "b_los", "velocity_error", "chi2" or
                "observed/WINDOW/V". The default is every map of the model, or a selection of an
                observation's images.
            ax: the matplotlib axes to draw in, one for each map; by default a new figure is made.
            limits: the range (low, high) of the colour scale, or a dictionary of ranges by name.
            region: the area to show, (y0, y1, x0, x1) in arcsec.
            frame: the index of the frame of a time series.
            log_tau: the depth at which stratified maps are shown, or several depths; by default -1.
            wavelength: the wavelength in Å at which images of the spectra are shown; by default the
                one at which they vary most.
        """
        return hooks.call("plot", self, names, ax, limits, region, frame, log_tau, wavelength)

    def plot_pixel(
        self,
        y: int | None = None,
        x: int | None = None,
        *,
        ax: Any = None,
        frame: int = 0,
        observation: Any = None,
    ) -> Any:
        """Draw one pixel's spectra, fit and parameters, and return the axes of its Stokes profiles.

        Args:
            y, x: the pixel's row and column; by default those of the most polarised pixel.
            ax: matplotlib axes in which to draw only the profiles, one for each Stokes parameter of
                each window.
            frame: the index of the frame of a time series.
            observation: the observation to which a result was fitted, or its file. It is needed
                only if the result neither holds it nor can find it.
        """
        return hooks.call("plot_pixel", self, y, x, ax, frame, observation)


class MapMixin(PlotMixin):
    """A mixin for objects that hold maps on the sky. It adds `to_sunpy` to the plots."""

    def to_sunpy(self, name: str, *, frame: int | None = None, log_tau: float | None = None) -> Any:
        """Return one map as a `sunpy.map.Map`, with its unit, pointing and date; needs sunpy.

        Args:
            name: the map's name as in the FITS export, such as "b_los" or "velocity_error".
            frame: the index of the frame of a time series; by default the first.
            log_tau: the depth at which to take a stratified map.
        """
        return hooks.call("to_sunpy", self, name, frame, log_tau)
