"""Per-item losses for any head. Each maps prepared outputs and checked labels to `(B,)`."""

import warnings

import torch
from torch import Tensor, nn

from torch_ksd.kernels import Kernel
from torch_ksd.losses.heads.base import Head, damped_inverse
from torch_ksd.losses.stencil import FlatStencil, LabelOptions, RotationStencil
from torch_ksd.manifolds.so import SOFields
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import statistic_of


class SetObjective(nn.Module):
    """The weighted V-statistic of each item's set of labels `(B, m, *point)`."""

    def __init__(self, head: Head, kernel: Kernel | None) -> None:
        super().__init__()
        self.head = head
        self.stein = SteinKernel(head.fields, kernel)

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        weights = target.new_ones(target.shape[:2]) if weight is None else weight
        gradient = self.head.gradient(input, target)
        if not torch.jit.is_scripting():  # which cannot save the autograd function of the tiles
            return statistic_of(self.stein, Sample(target, gradient, weights))
        return self.stein.v_statistic(target, gradient, weights)


class LabelObjective(nn.Module):
    """The loss for one label an item, `(B, *point)`; `docs/loss.md` derives it."""

    def __init__(self, head: Head, options: LabelOptions) -> None:
        super().__init__()
        self.head, self.whiten, self.location_weight = head, options.whiten, options.location_weight
        self.stencil = (
            RotationStencil(head.fields, options.kernel, options.smoothing)
            if isinstance(head.fields, SOFields)
            else FlatStencil(options.kernel, head.fields.time_per_radian * options.smoothing)
        )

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
        slope = self.head.fields.location_slope(centre, label, gradient)
        slope = slope - (metric @ slope.unsqueeze(-1)).squeeze(-1)
        return (slope * self.head.fields.coefficients(centre, mode - centre)).sum(-1)
