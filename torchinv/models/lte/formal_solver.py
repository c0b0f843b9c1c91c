"""The Hermitian formal solution as two sweeps in depth, with one compiled step for each depth.

The upward sweep gives the emergent spectra. The downward sweep is its adjoint, and gives their
derivatives with respect to the medium at every depth. `hermite` has the equations.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchinv.compiler.kernel import Kernel, PixelFunction
from torchinv.data import STOKES
from torchinv.models.lte.depths import DepthGrid
from torchinv.models.lte.hermite import (
    MEDIUM_PLANES,
    DepthMatrices,
    DepthSolution,
    HermiteWeights,
    weight_table,
)


class DepthKernel(Kernel):
    """A kernel that runs once for each depth, and compiles either its values or its Jacobian.

    Args:
        constants: all that `function` depends on besides its arguments. Kernels that agree in these
            and in their shapes are traced only once.

    Attributes:
        always_compile: whether to compile however few the pixels are.
    """

    def __init__(
        self,
        function: PixelFunction,
        count: int,
        samples: int,
        like: Tensor,
        inputs: Sequence[Sequence[int]],
        jacobian: bool = False,
        constants: Hashable = None,
    ) -> None:
        identity = function.__qualname__, samples, repr(inputs), constants
        super().__init__(function, count, samples, like, inputs, "LTE", [jacobian], identity)
        self.always_compile = False

    def compile(self, jacobian: bool, build: bool) -> bool:
        return super().compile(jacobian, build or self.always_compile)


class RaySolution(NamedTuple):
    """The result of the upward sweep through n atmospheres. Its lists run from the top down.

    Attributes:
        steps: for each depth, its `HermiteWeights` (n, 9), and the media (n, 8, nf) above it, at it
            and below it.
        fields: for each depth, the radiation field (n, 8, nf) from `DepthMatrices.upward`.
        spectra: (n, ns, nf) the emergent Stokes spectra.
    """

    steps: list[list[Tensor]]
    fields: list[Tensor]
    spectra: Tensor


class FormalSolver:
    """A solver of the transfer equation for the Stokes `components` that leave the top.

    Args:
        samples: nf, the number of wavelengths.
        q_angle: the azimuth of +Q in degrees.

    Attributes:
        up, down: the kernels of one step of each sweep.
        adjoint_shapes: the shape for one pixel of each tensor that `adjoints` yields.
    """

    def __init__(
        self, depths: DepthGrid, samples: int, components: str, q_angle: float, like: Tensor
    ) -> None:
        self.rules = like.new_tensor(weight_table(depths))
        cos, sin = math.cos(2 * math.radians(q_angle)), math.sin(2 * math.radians(q_angle))
        frame = np.array([[1, 0, 0, 0], [0, cos, sin, 0], [0, -sin, cos, 0], [0, 0, 0, 1]])
        self.frame = like.new_tensor(frame[[STOKES.index(name) for name in components]])
        # These are the shapes of the kernels' inputs for one pixel.
        rule = (len(HermiteWeights._fields),)
        medium = (MEDIUM_PLANES, samples)
        field = (8, samples)
        rows = (4 * len(components), samples)
        self.up = DepthKernel(_step_up, 0, samples, like, [rule, medium, medium, medium, field])
        self.down = DepthKernel(_step_down, 0, samples, like, [rule, medium, medium, medium, rows])
        self.adjoint_shapes = [*[rule, medium, field] * 3, *[rows] * 4]

    def solve(self, media: Tensor, mu: Tensor, differentiable: bool = False) -> RaySolution:
        """Sweep upwards through `media` (nz, n, 8, nf), given from the top down, at `mu` (n,).

        With `differentiable`, the steps run under ordinary autograd instead of compiled code.
        """
        weights = self.rules[:, None].expand(-1, len(mu), -1)
        weights = torch.cat([weights[..., :1] / mu[:, None], weights[..., 1:]], -1)
        layers = media.unbind()
        around = weights.unbind(), layers[:1] + layers[:-1], layers, layers[1:] + layers[-1:]
        steps = [list(step) for step in zip(*around, strict=True)]
        step_up = self.up.differentiable if differentiable else self.up
        no_unknowns = mu.new_empty(0, len(mu))
        fields = [torch.zeros_like(layers[0])]
        for step in reversed(steps):
            fields.append(step_up(no_unknowns, [*step, fields[-1]]))
        top = fields[-1]
        stokes = torch.cat([top[:, :1] + layers[0][:, -1:], top[:, 1:4]], 1)
        return RaySolution(steps, fields[:0:-1], self.frame @ stokes)

    def adjoints(self, ray: RaySolution) -> Iterator[list[Tensor]]:
        """Sweep downwards, and yield the argument of `gradients` for each depth from the top.

        That is the weights, the medium and the radiation field of the depth above, of this depth
        and of the one below, and then the adjoint rows (n, 4 ns, nf) of four consecutive depths.
        """
        count, samples = ray.spectra.shape[::2]
        rows = [self.frame.reshape(1, -1, 1).expand(count, -1, samples).contiguous()] * 2
        no_unknowns = ray.spectra.new_empty(0, count)
        states = [
            [step[0], step[2], field] for step, field in zip(ray.steps, ray.fields, strict=True)
        ]
        # Each end is padded with a depth whose weights are all zero.
        ends = [[torch.zeros_like(rule), *rest] for rule, *rest in (states[0], states[-1])]
        states = [ends[0], *states, ends[1]]
        rows.append(self.down(no_unknowns, [*ray.steps[0], rows[-1]]))
        for k, step in enumerate([*ray.steps[1:], None]):
            rows = [*rows[-3:], self.down(no_unknowns, [*step, rows[-1]]) if step else rows[-1]]
            yield [*states[k], *states[k + 1], *states[k + 2], *rows]

    def gradients(self, adjoints: Sequence[Tensor]) -> list[list[Tensor]]:
        """Return each Stokes parameter's derivatives with respect to one depth's medium.

        `adjoints` is what the method of that name yields for the depth. The result has ns lists of
        eight planes (n, nf).
        """
        three_depths = adjoints[0:3], adjoints[3:6], adjoints[6:9]
        adjoint_rows = adjoints[9:]
        states = [
            (HermiteWeights(*_columns(rule)), medium.unbind(1), field.unbind(1)[:4])
            for rule, medium, field in three_depths
        ]
        gradients = []
        for rows in zip(*map(_split_vectors, adjoint_rows), strict=True):
            above, here, below = (DepthSolution(*states[k], *rows[k : k + 2]) for k in range(3))
            gradients.append(here.medium_gradient(above, below))
        return gradients


def _step_down(x: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return one depth's adjoint rows, as 4 ns planes (n, nf), from those of the depth above."""
    rule, above, here, below, upper_rows = inputs
    depth = _depth_matrices(rule, above, here, below)
    return [plane for upper in _split_vectors(upper_rows) for plane in depth.downward(upper)]


def _split_vectors(rows: Tensor) -> list[Sequence[Tensor]]:
    """Split adjoint rows (n, 4 ns, nf) into ns vectors of four planes (n, nf)."""
    planes = rows.unbind(1)
    return [planes[k : k + 4] for k in range(0, len(planes), 4)]


def _step_up(x: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return one depth's radiation field, as 8 planes (n, nf), from that of the depth below."""
    rule, above, here, below, field_below = inputs
    depth = _depth_matrices(rule, above, here, below)
    carried = field_below.unbind(1)[4:]
    return depth.upward(carried)


def _depth_matrices(rule: Tensor, above: Tensor, here: Tensor, below: Tensor) -> DepthMatrices:
    """Build one depth's matrices from its weights (n, 9) and the three media (n, 8, nf)."""
    weights = HermiteWeights(*_columns(rule))
    return DepthMatrices(weights, above.unbind(1), here.unbind(1), below.unbind(1))


def _columns(numbers: Tensor) -> list[Tensor]:
    """Split a tensor (n, k) into k columns (n, 1)."""
    return [column[:, None] for column in numbers.unbind(1)]
