"""The built-in model as a function of the solver's unknowns: the code that gets compiled."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchinv.physics.transfer import Medium, Spectrograph, emergent

#: G². Keeps the square roots of the Cartesian form differentiable at zero field. With less,
#: float32 rounding spoils the derivatives there.
SOFTENING = 1e-2


@dataclass(frozen=True)
class ScaledSpectra:
    """The pixel function of the built-in model. Its fields select the compiled variant.

    With macroturbulence it returns cosine coefficients, in which a Gaussian convolution is a
    product. With a filling factor the stray light follows as further samples. The response
    matrix undoes both.
    """

    components: str
    cartesian: bool
    broadened: bool
    diluted: bool

    def __call__(
        self, x: Sequence[Tensor], inputs: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> list[Tensor]:
        values = [row * constants[0][k] for k, row in enumerate(x)]
        values[5] = values[5].exp()
        medium = _from_cartesian(values) if self.cartesian else Medium.from_parameters(values[:9])
        planes = emergent(medium, Spectrograph(*constants[1:5]), inputs[0], self.components)
        if self.broadened:
            basis, decay = constants[5:]
            planes = [(plane @ basis) * (values[9][:, None] * decay).exp() for plane in planes]
        if self.diluted:
            share = values[-1][:, None]
            planes = [
                torch.cat([share * plane, (1 - share) * inputs[1] * float(name == "I")], 1)
                for name, plane in zip(self.components, planes, strict=True)
            ]
        return planes


def _from_cartesian(values: Sequence[Tensor]) -> Medium:
    along, q, u = values[:3]
    across_squared = q * q + u * u + SOFTENING
    inverse = torch.reciprocal(across_squared + along * along)
    strength, linear = inverse.rsqrt(), across_squared.sqrt() * inverse
    angles = along * inverse.sqrt(), across_squared * inverse, q * linear, u * linear
    return Medium(strength, *angles, *values[3:9])
