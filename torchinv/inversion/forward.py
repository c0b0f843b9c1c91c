"""Each window's spectra as a function of the solver's unknowns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchinv.data import SpectralProfile, Window
from torchinv.data.lines import Line
from torchinv.inversion.parameters import MACROTURBULENCE, Coordinates, Parameter
from torchinv.inversion.spectra import ScaledSpectra
from torchinv.physics import spectral
from torchinv.physics.kernel import Kernel
from torchinv.physics.sampling import LANES, instrumental_profile, sampling
from torchinv.physics.variant import PIXELS, SAMPLES
from torchinv.physics.zeeman import LIGHT_SPEED


@dataclass(frozen=True)
class CustomModel:
    """A user's pixel-wise forward model, in place of the Milne-Eddington one.

    Attributes:
        parameters: what it takes, in tensor order.
        build: makes the module for one window. It maps (n, p) physical values to (n, ns, nw),
            the window's Stokes parameters at its wavelengths, in the data's unit.
    """

    parameters: Sequence[Parameter]
    build: Callable[[Window], Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class WindowModel:
    """A kernel on nf internal samples, and the linear map from those to the nw observed ones.

    Attributes:
        response: (nw, nf), or None where the observed samples are the first nw.
        shifted: (m, nw, nf), the response with the wavelengths moved by each of `nodes` Å.
    """

    kernel: Kernel
    size: int
    response: Tensor | None = None
    shifted: Tensor | None = None
    nodes: np.ndarray | None = None

    def observe(self, internal: Tensor) -> Tensor:
        """(..., nf) -> (..., nw)."""
        return internal[..., : self.size] if self.response is None else internal @ self.response.T

    def spectra(self, x: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """(n, ns, nw) at x (p, n)."""
        return torch.cat([self.observe(values) for _, values in self.chunks(x, inputs)])

    def chunks(
        self, x: Tensor, inputs: Sequence[Tensor], jacobian: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """The kernel's output for one run of pixels after another."""
        return self.kernel.chunks(x, inputs, jacobian)


def milne_eddington_model(
    window: Window,
    coordinates: Coordinates,
    lines: Sequence[Line],
    reference: Line,
    mu: float,
    like: Tensor,
    shift_after_blur: bool,
) -> WindowModel:
    """The built-in model of `window`, on the device and in the dtype of `like`.

    Its kernel's inputs are a wavelength shift (n,) and, with a filling factor, the stray-light
    profile (n, nw).
    """
    names, size = coordinates.physical_names, window.wavelength.size
    function = ScaledSpectra(
        window.components,
        coordinates.cartesian,
        broadened="macroturbulence" in names,
        diluted="filling_factor" in names,
    )
    wavelength = window.wavelength
    profile = instrumental_profile(window.spectral_fwhm, window.spectral_profile)
    nodes = _shift_nodes(window) if shift_after_blur else None
    if nodes is not None:
        wavelength = (wavelength + np.r_[0, nodes][:, None]).ravel()
        if profile is not None and profile.transmission.ndim == 2:
            filters = np.tile(profile.transmission, (1 + nodes.size, 1))
            profile = SpectralProfile(profile.offset, filters)
    doppler = wavelength.mean() / LIGHT_SPEED
    padding = 2 * MACROTURBULENCE.upper * doppler if function.broadened else None
    tables, response = sampling(wavelength, lines, reference, mu, window.q_angle, profile, padding)
    constants = [tables.viewing.new_tensor([u.scale for u in coordinates.unknowns]), *tables]
    if response is None and (function.diluted or nodes is not None):
        response = torch.from_numpy(np.eye(wavelength.size, tables.detuning.shape[-1]))
    if function.broadened:
        assert response is not None
        step = float(tables.detuning[..., :2].diff().max() / tables.viewing[1])
        basis, decay = _cosine_basis(response.shape[1], step)
        response, constants = response @ basis.T, [*constants, basis.T.contiguous(), decay]
    if function.diluted:
        assert response is not None
        through = np.tile(np.eye(size, size + -size % LANES), (wavelength.size // size, 1))
        response = torch.cat([response, torch.from_numpy(through)], 1)
    samples = tables.detuning.shape[-1]
    shapes = [(PIXELS,), *[(PIXELS, size + -size % LANES)] * function.diluted, (len(names),)]
    shapes += tables.shapes(samples if function.broadened or function.diluted else SAMPLES)
    shapes += [tuple(constant.shape) for constant in constants[5:]]
    kernel = Kernel(function, [c.to(like) for c in constants], len(names), samples, shapes)
    model = WindowModel(kernel, size)
    if response is None:
        return model
    nominal, *shifted = response.to(like).split(size)
    stack = torch.stack(shifted) if shifted else None
    return replace(model, response=nominal, shifted=stack, nodes=nodes)


def custom_model(
    window: Window, model: CustomModel, coordinates: Coordinates, like: Tensor
) -> WindowModel:
    """A user's model of `window`. It runs eagerly."""
    module = model.build(window)
    if isinstance(module, nn.Module):
        module = module.to(like)

    def function(x: Sequence[Tensor], *_: Sequence[Tensor]) -> list[Tensor]:
        spectra = module(coordinates.decode(torch.stack(list(x))).T)
        if spectra.shape[1:] != window.stokes.shape[-2:]:
            raise ValueError(
                f"the forward model of window {window.name!r} returns {tuple(spectra.shape)}; "
                f"it must return (n, {len(window.components)}, {window.wavelength.size})"
            )
        return list(spectra.unbind(1))

    size = window.wavelength.size
    return WindowModel(Kernel(function, [], len(model.parameters), size), size)


def _cosine_basis(size: int, step: float) -> tuple[Tensor, Tensor]:
    """Orthonormal rows (size, size), and d log(gain) / d v_mac² for samples `step` km/s apart."""
    k = np.pi * np.arange(size) / size
    return torch.from_numpy(spectral.cosine_basis(size)), torch.from_numpy(-((k / step) ** 2) / 4)


def _shift_nodes(window: Window) -> np.ndarray | None:
    """Chebyshev nodes in Å, enough to interpolate a spectrum over the window's shifts."""
    if window.wavelength_shift is None:
        return None
    low, high = window.wavelength_shift.min(), window.wavelength_shift.max()
    step = spectral.RESOLVING_STEP / LIGHT_SPEED * window.wavelength.mean()
    count = 4 + math.ceil(1.5 * (high - low) / step)
    half = max((high - low) / 2, step / 10)
    return (low + high) / 2 + half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
