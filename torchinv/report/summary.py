"""Plain-text descriptions of observations, results and models."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchinv.data import UNITS, Atmosphere, Grid, Observation, PixelStatus, Result, Window
from torchinv.data.deferred import Deferred

Rows = list[tuple[str, str]]


def describe(value: Observation | Result | Atmosphere) -> str:
    """A few aligned lines on what `value` holds."""
    if isinstance(value, Observation):
        count = len(value.windows)
        blocks = [f"observation with {count} window{'s' * (count > 1)}, mu = {value.mu:.3g}"]
        blocks += [f"window {w.name}\n{_aligned(_window_rows(w))}" for w in value.windows]
    elif isinstance(value, Result):
        blocks = [f"result\n{_aligned(_result_rows(value))}", _maps(value.model, value.uncertainty)]
    else:
        blocks = [f"model\n{_aligned(_grid_rows(value.grid, value.time))}", _maps(value, {})]
    return "\n\n".join(blocks)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text, the first flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in map(list, rows)
    )
    return "\n".join("  " + "   ".join(cells).rstrip() for cells in lines)


def _aligned(rows: Rows) -> str:
    return "\n".join(f"  {name:<18}{text}" for name, text in rows)


def _grid_rows(grid: Grid, time: np.ndarray | None) -> Rows:
    (ny, nx), (dy, dx), (y, x) = grid.shape, grid.pixel_scale, grid.offset
    rows = [
        ("pixels (y, x)", f'{ny} x {nx} of {dy:.4g}" x {dx:.4g}": {ny * dy:.4g}" x {nx * dx:.4g}"'),
        ("centre (y, x)", f'{y:.6g}", {x:.6g}", turned by {grid.rotation:.5g} degrees'),
    ]
    if time is not None:
        rows.append(("frames", f"{len(time)} over {np.ptp(time):.5g} s"))
    return rows


def _window_rows(window: Window) -> Rows:
    wavelength = window.wavelength
    span = f"{wavelength.size} from {wavelength.min():.3f} to {wavelength.max():.3f} Angstrom"
    psf = "none"
    if window.psf is not None:
        dy, dx = window.psf_pixel_scale or window.pixel_scale
        psf = f'{window.psf.shape[0]} x {window.psf.shape[1]} pixels of {dy:.4g}" x {dx:.4g}"'
    profile = "none" if window.spectral_profile is None else "tabulated"
    if window.spectral_fwhm:
        profile = f"Gaussian, FWHM {window.spectral_fwhm:.4g} Angstrom"
    noise = "not given; invert estimates it"
    if window.sigma is not None:
        low, _, high = (f"{value:.3g}" for value in _percentiles(_thin(window.sigma)))
        noise = low if low == high else f"{low} to {high}"
    return [
        *_grid_rows(window.grid, window.time),
        ("Stokes", f"{window.components}, +Q at {window.q_angle:.5g} degrees"),
        ("wavelengths", span),
        ("lines", ", ".join(window.lines)),
        ("PSF", psf),
        ("spectral profile", profile),
        ("noise", noise),
        ("observed", f"{np.isfinite(_thin(window.stokes)).mean():.1%} of the points"),
    ]


def _result_rows(result: Result) -> Rows:
    rows: Rows = [
        (name, str(result.config[name])) for name in ("input", "method") if name in result.config
    ]
    rows += [("status", result.status), ("chi2", f"{result.chi2:.4f}")]
    for name, fit in result.fits.items():
        _, median, high = _percentiles(fit.chi2)
        rows.append(("", f"{name}: median {median:.3f}, 99th percentile {high:.3f}"))
    for name, fit in result.fits.items():
        for k, (key, (value, error)) in enumerate(fit.calibration.items()):
            rows.append(("" if k else "calibration", f"{name}: {key} {value:.7g} +- {error:.2g}"))
    rows += _grid_rows(result.model.grid, result.model.time)
    if result.pixel_status is not None:
        shares = {
            s.name.lower().replace("_", " "): (result.pixel_status == s).mean() for s in PixelStatus
        }
        rows.append(("pixel status", ", ".join(f"{v:.1%} {k}" for k, v in shares.items() if v)))
    for name, values in (("weights", result.regularization), ("effort", result.statistics)):
        if values:
            rows.append(
                (name, ", ".join(f"{key} {_rounded(value)}" for key, value in values.items()))
            )
    if result.versions:
        rows.append(("made with", ", ".join(f"{k} {v}" for k, v in result.versions.items())))
    return rows


def _maps(model: Atmosphere, uncertainty: Mapping[str, np.ndarray]) -> str:
    rows = [["map", "unit", "1 %", "median", "99 %", "median error" if uncertainty else ""]]
    for name, values in model.maps.items():
        error = f"{_percentiles(uncertainty[name])[1]:.3g}" if name in uncertainty else ""
        rows.append([name, UNITS.get(name, ""), *(f"{v:.4g}" for v in _percentiles(values)), error])
    return table(rows)


def _rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{round(value, 3):.3g}"


def _thin(cube: np.ndarray) -> np.ndarray:
    """All of it, or evenly spread rows if it is large and on disk."""
    if not isinstance(cube, Deferred):
        return cube
    return np.asarray(cube[..., :: 1 + (cube.size >> 23), :, :, :])


def _percentiles(values: np.ndarray) -> np.ndarray:
    """The 1st, 50th and 99th of the finite values."""
    finite = values[np.isfinite(values)]
    return np.percentile(finite, [1, 50, 99]) if finite.size else np.full(3, np.nan)
