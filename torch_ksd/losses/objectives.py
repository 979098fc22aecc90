"""Per-item losses for any head. Each maps prepared outputs and checked labels to `(B,)`."""

import warnings

import torch
from torch import Tensor, nn

from torch_ksd.kernels import Kernel
from torch_ksd.losses.heads import Head, damped_inverse
from torch_ksd.losses.stencil import Stencil
from torch_ksd.stein.dense import SteinKernel, weighted_mean


class SetObjective(nn.Module):
    """The weighted V-statistic of each item's set of labels `(B, m, *point)`."""

    def __init__(self, head: Head, kernel: Kernel) -> None:
        super().__init__()
        self.head = head
        self.stein = SteinKernel(head.fields, kernel)

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        gram = self.stein(target, self.head.gradient(input, target))
        return weighted_mean(gram, torch.ones_like(gram[:, 0]) if weight is None else weight, True)


class LabelObjective(nn.Module):
    """The loss for one label an item, `(B, *point)`; `docs/loss.md` derives it."""

    def __init__(self, head: Head, stencil: Stencil, whiten: bool, location_weight: float) -> None:
        super().__init__()
        self.head = head
        self.stencil = stencil
        self.whiten = whiten
        self.location_weight = location_weight

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        points = self.head.fields.neighbours(target, self.stencil.step)
        scores = self.head.fields.score(points, self.head.gradient(input, points))
        partners = self.stencil.partners(scores)
        plain = (scores * partners).sum([-2, -1])
        if not self.whiten and self.location_weight == 0:
            return plain
        mode = self.head.mode(input)
        if mode is None:
            warnings.warn(
                "the family has no mode, so KSDLoss can neither whiten nor pull flipped "
                "predictions back, and trains worse. Pass mode= to its Density, or set "
                "whiten=False and location_weight=0",
                stacklevel=2,
            )
            return plain
        metric, log_det = damped_inverse(self.head.curvature(input, mode), 1.0)
        value = plain
        if self.whiten:
            value = ((scores @ metric) * partners).sum([-2, -1]) + log_det / 2
        if self.location_weight != 0:
            value = value + self.location_weight * self.pull(input, target, mode, metric)
        return value

    def pull(self, input: Tensor, target: Tensor, mode: Tensor, metric: Tensor) -> Tensor:
        """Zero, with the gradient of −log p in the location alone, damped where p is flat."""
        label, centre = target.detach(), mode.detach()
        gradient = self.head.gradient(input.detach(), label.unsqueeze(1)).squeeze(1).detach()
        slope = self.head.fields.differentiate(centre, gradient @ label.mT @ centre)
        slope = slope - (metric @ slope.unsqueeze(-1)).squeeze(-1)
        return (slope * self.head.fields.differentiate(centre, mode - centre)).sum(-1)
