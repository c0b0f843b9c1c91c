"""Wrong set-ups for the validation suite: drawn problems, each with one mistake of a user."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from scripts.benchmarks.validation.problems import Problem, draw
from scripts.benchmarks.validation.recipes import draw_recipe
from scripts.benchmarks.validation.running import merge

_LIGHT_SPEED = 299792.458
#: Findings that describe the fit and name no cause.
_DESCRIPTIONS = {"misfit", "bounds", "unconstrained", "steps", "samples"}


@dataclass(frozen=True)
class Fault:
    """One mistake, and the kinds of finding that name it rightly.

    Attributes:
        needs: fields of the `Recipe` without which the mistake cannot be made.
    """

    name: str
    kinds: tuple[str, ...]
    needs: dict = field(default_factory=dict)

    def wrong_causes(self, kinds: list[str]) -> list[str]:
        """Those of the findings' `kinds` that name another cause."""
        return [kind for kind in kinds if kind not in {*self.kinds, *_DESCRIPTIONS}]


_COUPLED = {"method": "coupled"}
_TWO_WINDOWS = _COUPLED | {"lines": (("fe6301", "fe6302"), ("fe6301",))}
FAULTS = (
    Fault("sigma too small", ("noise",)),
    Fault("sigma too large", ("noise",)),
    Fault("correlated noise", ("correlated",)),
    Fault("V reversed", ("sign",)),
    Fault("V reversed in a single profile", ("sign",), {"method": "pixelwise", "scene": "spot"}),
    Fault("Q and V swapped", ("order",)),
    Fault("crosstalk", ("crosstalk",)),
    Fault("telluric line", ("blend",)),
    Fault("line not in the catalogue", ("blend",)),
    Fault("fringes", ("pattern",)),
    Fault("macroturbulence", ("macroturbulence",)),
    Fault("emission forbidden", ("emission",), {"scene": "emission"}),
    Fault("weak-field model", ("weak_field",), {"scene": "spot"}),
    Fault("one component for two", (), {"scene": "two_components"}),
    Fault("weight too strong", ("weight",), _COUPLED),
    Fault("PSF too wide", ("psf",), _COUPLED),
    Fault("pointing", ("pointing", "windows"), _TWO_WINDOWS),
    Fault("wavelength shift", ("shift", "windows"), _TWO_WINDOWS),
    Fault("gain", ("gain", "windows"), _TWO_WINDOWS),
    Fault("too few nodes", ("nodes",), {"physics": "lte", "method": "pixelwise"}),
)


def draw_wrong(seed: int, data: Path | None = None) -> tuple[Problem, Fault]:
    """The problem of `seed` with one of the `FAULTS`, which the seeds take in turn."""
    fault, random = FAULTS[seed % len(FAULTS)], np.random.default_rng([seed, 2])
    recipe = draw_recipe(seed)
    scene = str(random.choice(["smooth", "spot", "sharp", "muram"]))
    given = {"scene": scene, "lines": recipe.lines[:1], "size": min(recipe.size, 26)} | fault.needs
    physics = given.pop("physics", "me")
    if physics == "lte":
        given |= {"scene": "muram", "size": 6}
    noise = 10 ** random.uniform(-3.3, -2.3)  # More noise hides most faults.
    problem = draw(seed, physics, data, features=(), noise=noise, **given)
    *others, window = problem.observation.windows
    changes, settings = _mistake(fault.name, window, random)
    if "single profile" in fault.name:
        signal = abs(window.stokes[:, :, 1:]).max(-1).min(-1)
        row, column = np.unravel_index(signal.argmax(), signal.shape)
        window = replace(window, **changes).crop(slice(row, row + 1), slice(column, column + 1))
        changes = {}
    observation = replace(problem.observation, windows=(*others, replace(window, **changes)))
    return replace(
        problem, observation=observation, settings=merge(problem.settings, settings)
    ), fault


def _mistake(name: str, window, random: np.random.Generator) -> tuple[dict, dict]:
    """The changes to the last window, and to the settings."""
    data, wavelength, size = window.stokes, window.wavelength, random.uniform(1, 2)
    light, is_polarised = data[:, :, :1], np.array([0, 1, 1, 1], np.float32)[:, None]
    speed = (wavelength / wavelength[0] - 1) * _LIGHT_SPEED
    dip, step = np.exp(-(((speed - 5) / 1.5) ** 2)), speed[1]
    noise = np.float32(window.sigma) * random.standard_normal(data.shape)
    smooth = gaussian_filter1d(noise, 0.6 * size, mode="wrap")
    match name:
        case "sigma too small" | "sigma too large":
            return {"sigma": window.sigma * (3 * size) ** (1 if "large" in name else -1)}, {}
        case "correlated noise":
            stokes = data + 3 * smooth * noise.std() / smooth.std()
            return {"stokes": stokes, "sigma": window.sigma * 10**0.5}, {}
        case "V reversed" | "V reversed in a single profile":
            stokes = data * np.array([1, 1, 1, -1], np.float32)[:, None]
        case "Q and V swapped":
            stokes = data[:, :, [0, 3, 2, 1]]
        case "crosstalk":
            stokes = data + 0.01 * size * is_polarised * light
        case "telluric line":
            stokes = data * (1 - 0.15 * size * dip)
        case "line not in the catalogue":  # A weak copy of the line, 11 km/s or more to the blue.
            line = data - light.max(-1, keepdims=True) * (1 - is_polarised)
            shift = int(np.argmin(light.mean((0, 1, 2))[: round(40 / step)]) - round(5 / step))
            stokes = data + 0.15 * size * np.roll(line, -shift, -1) * dip
        case "fringes":
            stokes = data * (1 + 0.012 * size * (1 - is_polarised) * np.sin(speed / size))
        case "macroturbulence":
            kept = gaussian_filter1d(noise, 1.5 * size / step, mode="nearest")
            stokes = gaussian_filter1d(data, 1.5 * size / step, mode="nearest") + noise - kept
        case "PSF too wide":
            return {"psf_pixel_scale": tuple(1.8 * size * k for k in window.psf_pixel_scale)}, {}
        case "pointing":
            offset = np.add(window.offset, 0.5 * size * window.pixel_scale[0] * np.array([1, -0.7]))
            return {"offset": tuple(map(float, offset))}, {}
        case "wavelength shift":
            return {"wavelength": wavelength * (1 + 0.4 * size / _LIGHT_SPEED)}, {}
        case "gain":
            stokes = data * (1 + 0.04 * size)
        case _:
            return {}, _SETTINGS[name]
    return {"stokes": stokes.astype(np.float32)}, {}


_SETTINGS = {
    "emission forbidden": {"model": {"bounds": {"s1": [0, 5]}}},
    "weak-field model": {"model": {"physics": "weak_field"}},
    "one component for two": {"model": {"physics": "milne_eddington"}},
    "weight too strong": {"regularization": {"weight": 1e6}},
    "too few nodes": {"model": {"options": {"nodes": {"temperature": 3, "velocity": 1}}}},
}
