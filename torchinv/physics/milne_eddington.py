"""The forward model as a module."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchinv.data import PARAMETERS, STOKES, InputError, SpectralProfile, check_choice
from torchinv.data.lines import Line, find_lines
from torchinv.physics import tracing
from torchinv.physics.kernel import Kernel, warm_up
from torchinv.physics.memory import large_empty
from torchinv.physics.sampling import instrumental_profile, sampling, strongest
from torchinv.physics.transfer import Medium, Spectrograph, emergent
from torchinv.physics.variant import PIXELS, SAMPLES

#: Fewer pixels than this run eagerly in less time than it takes to load compiled code.
_FEW_PIXELS = 512
#: Values cost about this share of a Jacobian in eager mode.
_VALUE_COST = 0.1


class MilneEddington(nn.Module):
    """Stokes spectra of Milne-Eddington atmospheres: (..., 9) -> (..., ns, nw).

    The parameters are `torchinv.PARAMETERS`, in G, degrees, km/s and Å. The output has their
    dtype and device, and is differentiable in forward and reverse mode. Where no gradient is
    asked for, large batches run through compiled code.

    Args:
        wavelength: (nw,) air wavelengths in Å, in any order and spacing.
        lines: catalogue names or `Line` objects.
        mu: cosine of the heliocentric angle.
        stokes: which parameters to return.
        spectral_fwhm: of a Gaussian instrumental profile, in Å.
        spectral_profile: a tabulated instrumental profile instead.
        q_angle: direction of +Q, degrees counter-clockwise from the zero of the azimuth.
        reference: the line that `eta0` and `doppler_width` refer to, which need not be among
            `lines`. By default it is the one of them with the largest gf.
        compile: "auto" compiles once enough work has come to gain by it; "always" or "never".

    >>> forward = MilneEddington([6302.40, 6302.49, 6302.58], lines=["fe6302"])
    >>> forward(torch.tensor([1000.0, 30, 20, 0, 0.03, 10, 0.2, 0.2, 0.8])).shape
    torch.Size([4, 3])
    """

    response: Tensor | None

    def __init__(
        self,
        wavelength: ArrayLike,
        lines: Sequence[str | Line],
        mu: float = 1.0,
        *,
        stokes: str = STOKES,
        spectral_fwhm: float | None = None,
        spectral_profile: SpectralProfile | None = None,
        q_angle: float = 0.0,
        reference: str | Line | None = None,
        compile: str = "auto",
    ) -> None:
        super().__init__()
        if isinstance(wavelength, Tensor):
            wavelength = wavelength.detach().cpu().numpy()
        self.wavelength, self.lines = np.array(wavelength, np.float64, ndmin=1), find_lines(lines)
        if self.wavelength.ndim != 1 or not (self.wavelength > 0).all() or not self.wavelength.size:
            raise InputError("wavelength: give a list of air wavelengths in Å.")
        if not self.lines or not 0 < mu <= 1 or not stokes or set(stokes) - set(STOKES):
            raise InputError("give at least one line, 0 < mu <= 1, and `stokes` from IQUV.")
        check_choice("compile", compile, ("auto", "always", "never"))
        self.mu, self.compile_mode, self.function = mu, compile, _PhysicalSpectra(stokes)
        profile = instrumental_profile(spectral_fwhm, spectral_profile)
        self.reference = strongest(self.lines if reference is None else find_lines([reference]))
        tables, response = sampling(
            self.wavelength, self.lines, self.reference, mu, q_angle, profile
        )
        for name, table in (*tables._asdict().items(), ("response", response)):
            self.register_buffer(name, table, persistent=False)
        self._work = 0.0

    def forward(self, parameters: Tensor) -> Tensor:
        """The spectra (..., ns, nw), in the unit of s0 and s1."""
        x = _columns(parameters)
        if _is_observed(x) or x.shape[1] < (1 if self.compile_mode == "always" else _FEW_PIXELS):
            shift = x.new_zeros(x.shape[1])
            internal = tracing.values(self.function, x, [shift], self._tables(x))
            spectra = self._observe(internal).contiguous()
        else:
            spectra = self._run(x, jacobian=False)
        return spectra.unflatten(0, parameters.shape[:-1]) if parameters.ndim > 1 else spectra[0]

    def jacobian(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra (..., ns, nw) and their derivatives (..., 9, ns, nw), outside any graph."""
        both = self._run(_columns(parameters).detach(), jacobian=True)
        both = both.reshape(*parameters.shape[:-1], *both.shape[1:])
        return both[..., 0, :, :], both[..., 1:, :, :]

    def _run(self, x: Tensor, jacobian: bool) -> Tensor:
        kernel, size = self._kernel(x), self.wavelength.size
        self._work += x.shape[1] * (1 if jacobian else _VALUE_COST)
        warm_up([kernel], self._work, self.compile_mode, [jacobian])
        shift = x.new_zeros(x.shape[1])
        if kernel.is_native(jacobian) and self.response is None and kernel.samples == size:
            return kernel(x, [shift], jacobian)  # straight into the result
        planes = (1 + len(x),) * jacobian + (len(self.function.components), size)
        result = large_empty(x, x.shape[1], *planes)
        for run, block in kernel.chunks(x, [shift], jacobian):
            result[run] = self._observe(block)
        return result

    def _kernel(self, like: Tensor) -> Kernel:
        tables = self._tables(like)
        shapes = [(PIXELS,), *tables.shapes(SAMPLES)]
        return Kernel(self.function, tables, len(PARAMETERS), tables.detuning.shape[-1], shapes)

    def _tables(self, like: Tensor) -> Spectrograph:
        tables = (getattr(self, name) for name in Spectrograph._fields)
        return Spectrograph(*(table.to(like.device, like.dtype) for table in tables))

    def _observe(self, internal: Tensor) -> Tensor:
        if self.response is None:
            return internal[..., : self.wavelength.size]
        return internal @ self.response.to(internal.device, internal.dtype).T


@dataclass(frozen=True)
class _PhysicalSpectra:
    components: str

    def __call__(
        self, x: Sequence[Tensor], inputs: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> list[Tensor]:
        medium = Medium.from_parameters(x)
        return emergent(medium, Spectrograph(*constants), inputs[0], self.components)


def _columns(parameters: Tensor) -> Tensor:
    """(..., 9) as (9, n)."""
    if not isinstance(parameters, Tensor) or parameters.shape[-1:] != (len(PARAMETERS),):
        raise InputError(f"parameters: give a tensor (..., 9) of {', '.join(PARAMETERS)}.")
    if parameters.dtype != torch.float64:
        parameters = parameters.float()
    return parameters.reshape(-1, len(PARAMETERS)).T


def _is_observed(x: Tensor) -> bool:
    """Whether autograd, a transform or a tracer must see the operations on `x`."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or x.requires_grad
        or x.is_meta
        or type(x) is not Tensor
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or forward_ad.unpack_dual(x).tangent is not None
    )
