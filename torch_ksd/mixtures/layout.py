"""How a network's raw outputs stand for a mixture.

The outputs form a table with a column for each component: first the free one, then one for each
anchor. Row 0 holds the free component's gate and the others' logits, and the rest are the space's.
Every constant here is part of the stored format, since a trained network depends on it.
"""

import math

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torch_ksd._devices import constant
from torch_ksd.manifolds.se import SE
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.torus import Torus
from torch_ksd.mixtures.directions import Circle, Sphere
from torch_ksd.mixtures.poses import Poses
from torch_ksd.mixtures.rotations import Rotations
from torch_ksd.mixtures.space import Components, ComponentSpace


def component_space(manifold: geoopt.Manifold) -> ComponentSpace:
    """The kind of component that goes with the labels' manifold."""
    if isinstance(manifold, SO) and manifold.n == 3:
        return Rotations()
    if isinstance(manifold, SE) and manifold.n == 3:
        return Poses(manifold.length_scale)
    if isinstance(manifold, geoopt.Sphere):
        return Sphere()
    if isinstance(manifold, Torus):
        return Circle()
    raise ValueError(
        "mixtures are for SO(3), SE(3), geoopt.Sphere() with directions (B, 3) and Torus() with "
        f"one angle (B, 1); got {manifold!r}"
    )


def _free_then_anchored(free: float, anchored: float, count: int) -> Tensor:
    return torch.tensor([free] + [anchored] * count, dtype=torch.float32, device="cpu")


class Layout(nn.Module):
    def __init__(self, space: ComponentSpace, count: int) -> None:
        super().__init__()
        self.space, self.count = space, count
        self.rows, self.columns = 1 + space.width, 1 + count
        self.size = self.rows * self.columns
        anchors, radius = space.anchors(count)
        # A label's weight on an anchor falls to 1/e at two thirds of a cell's radius.
        self.sharpness = 4.5 / radius**2
        # The free component's stand-in anchor is short. It only keeps outputs of zero defined.
        self.anchors = torch.cat([anchors[:1] / 4, anchors]).float()
        self.embedded = space.embed(self.anchors)
        # An output of 1 moves a centre by a few cells, and an output of 0 is as wide as a cell.
        self.reach = _free_then_anchored(1.0, 4 * radius, count)
        self.log_size = _free_then_anchored(0.0, math.log(self.sharpness / 2) / 2, count)
        # The free component meets every outlier, and an anchored one only the labels near it.
        self.df = _free_then_anchored(3.0, 7.0, count)

    def table(self, input: Tensor) -> Tensor:
        """The outputs `(B, rows, columns)`, without what has been appended to them."""
        return input[:, : self.size].unflatten(1, [self.rows, self.columns])

    # No outputs stand for an invariant or a tempered mixture exactly. So the three numbers of an
    # axis, and then the one of a temperature, are appended, and applied to the components.

    def with_axis(self, input: Tensor, axis: Tensor) -> Tensor:
        return torch.cat([input, axis.expand(input.shape[0], 3)], 1)

    def with_temperature(self, input: Tensor, temperature: float) -> Tensor:
        return nn.functional.pad(input, [0, 1], value=temperature)

    def axis(self, input: Tensor) -> Tensor:
        """The axis `(B, 3)` that was appended, or else an empty `(B, 0)`."""
        has_axis = input.shape[1] >= self.size + 3
        return input.detach()[:, self.size : self.size + (3 if has_axis else 0)]

    def read(self, raw: Tensor, chosen: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
        """Centres and roots from `raw` `(B, n, width)`, the table's columns `chosen` `(B, n)`.

        The first that is chosen must be the free one.
        """
        raw = raw.clamp(-1e6, 1e6)  # whose squares stay far inside the range of float32
        entries = self.embedded.shape[1]
        centre, size, rest = raw.split([entries, 1, raw.shape[2] - entries - 1], -1)
        reach, log_size = constant(self.reach, raw)[chosen], constant(self.log_size, raw)[chosen]
        centre = constant(self.embedded, raw)[chosen].addcmul(centre, reach.unsqueeze(-1))
        size = log_size.unsqueeze(-1).add(size, alpha=0.5)  # the output is a log-precision
        centres, roots = self.space.read(centre, size, rest, constant(self.anchors, raw)[chosen])
        return centres, roots if axis.shape[1] == 0 else self.space.free_to_turn(roots, axis)

    def read_first(self, input: Tensor, count: int) -> tuple[Tensor, Tensor]:
        chosen = torch.arange(count, device=input.device).expand(input.shape[0], -1)
        raw = self.table(input)[:, 1:, :count].mT.contiguous()
        return self.read(raw, chosen, self.axis(input))

    def components(self, input: Tensor) -> Components:
        gate, logits = self.table(input)[:, 0].split([1, self.count], 1)
        log_weights = torch.cat([logsigmoid(gate), logsigmoid(-gate) + logits.log_softmax(1)], 1)
        centres, roots = self.read_first(input, self.columns)
        if input.shape[1] >= self.size + 3:  # as the labels were turned that they learnt from
            centres = self.space.facing(centres, self.axis(input))
        if input.shape[1] - self.size in (1, 4):
            roots = roots * input[:, -1, None, None, None].rsqrt()
        return Components(
            log_weights, centres, roots, constant(self.df, input).expand_as(log_weights)
        )
