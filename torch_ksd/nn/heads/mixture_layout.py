"""How a network's raw outputs stand for a mixture.

The outputs form a table with a column for each component: first the free one, then one for each
anchor. Row 0 holds the free component's gate and the others' logits, and the rest are the space's.
Every constant here is part of the stored format, since a trained network depends on it.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torch_ksd._utils import constant
from torch_ksd.distributions import Components, ComponentSpace


def _free_then_anchored(free: float, anchored: float, count: int) -> Tensor:
    return torch.tensor([free] + [anchored] * count, dtype=torch.float32, device="cpu")


class Layout(nn.Module):
    def __init__(self, space: ComponentSpace, count: int) -> None:
        super().__init__()
        self.space, self.count = space, count
        self.rows = 1 + space.width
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

    def read(self, raw: Tensor, chosen: Tensor, axis: Tensor | None) -> tuple[Tensor, Tensor]:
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
        return centres, roots if axis is None else self.space.free_to_turn(roots, axis)

    def read_first(self, table: Tensor, axis: Tensor | None) -> tuple[Tensor, Tensor]:
        """`read` of all the columns of a `table` `(B, rows, n)`, which are the first n."""
        chosen = torch.arange(table.shape[2], device=table.device).expand(table.shape[0], -1)
        return self.read(table[:, 1:].mT.contiguous(), chosen, axis)

    def components(self, table: Tensor, axis: Tensor | None, temperature: float) -> Components:
        gate, logits = table[:, 0].split([1, self.count], 1)
        log_weights = torch.cat([logsigmoid(gate), logsigmoid(-gate) + logits.log_softmax(1)], 1)
        centres, roots = self.read_first(table, axis)
        if axis is not None:  # as the labels were turned that they learnt from
            centres = self.space.facing(centres, axis)
        df = constant(self.df, table).expand_as(log_weights)
        return Components(log_weights, centres, roots / temperature**0.5, df)
