"""The Gaussian head, for vectors and translations."""

import math

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import identity_like
from torch_ksd.densities.gaussian import Gaussian
from torch_ksd.losses.heads.base import (
    Head,
    lower_triangle,
    refuse_items,
    require_manifold,
    triangle_side,
)
from torch_ksd.losses.stencil import LabelOptions


def _size(input: Tensor) -> int:
    return triangle_side(input.shape[-1] + 1) - 1


def _unpack(input: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the precision's Cholesky factor (I + N) diag(exp asinh d).

    The diagonal grows linearly, as a rotation's concentration does, so it cannot overflow.
    """
    size = _size(input)
    lower = lower_triangle(input[..., size:], size)
    scales = lower.diagonal(0, -2, -1).asinh().exp().unsqueeze(-2)
    return input[..., :size], (identity_like(lower) + lower.tril(-1)) * scales


class GaussianObjective(nn.Module):
    """`LabelObjective` as the smoothing goes to zero, with the metric Λ⁻¹ undamped.

    A Gaussian's score is linear, so smoothing would only put a floor under the spread, and both
    that floor and the damping would depend on the unit of length.
    """

    def __init__(self, options: LabelOptions, unit: float) -> None:
        super().__init__()
        self.whiten, self.location_weight, self.unit = options.whiten, options.location_weight, unit

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        mean, root = _unpack(input)
        residual, fixed = (target / self.unit - mean).unsqueeze(-1), root.detach()
        seen = torch.linalg.solve_triangular(fixed, root, upper=False) if self.whiten else root
        value = (seen @ (root.mT @ residual)).square().sum([1, 2]) / 2 - seen.square().sum([1, 2])
        if self.whiten:
            value = value - fixed.diagonal(0, -2, -1).log().sum(-1)
        slope = (fixed @ (fixed.mT @ residual.detach())).squeeze(-1)
        return value - self.location_weight * (slope * (mean - mean.detach())).sum(-1)


class GaussianHead(Head):
    """d outputs are the mean, in `unit`s, and d(d+1)/2 more the precision's factor."""

    def __init__(self, manifold: geoopt.Manifold, unit: float = 1.0) -> None:
        require_manifold(manifold, geoopt.Euclidean, "Gaussian")
        if manifold.ndim != 1:
            raise ValueError("the Gaussian head is for vectors: use geoopt.Euclidean(ndim=1)")
        super().__init__(manifold)
        self.unit = unit

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2 or _size(input) < 1:
            refuse_items(input, "d(d+3)/2 numbers an item for a target (B, d)")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [_size(input)]

    @torch.jit.unused
    def density(self, input: Tensor) -> Gaussian:
        mean, root = _unpack(input)
        return Gaussian(self.unit * mean, precision_root=root / self.unit)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        mean, root = _unpack(input)
        return (mean.unsqueeze(1) - x / self.unit) @ root @ root.mT / self.unit

    def mode(self, input: Tensor) -> Tensor | None:
        return self.unit * input[..., : _size(input)]

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        root = _unpack(input)[1]
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        covariance: Tensor = self.unit**2 * inverse.mT @ inverse
        return covariance

    def tempered(self, input: Tensor, temperature: float) -> Tensor:
        size = _size(input)
        rows, columns = torch.tril_indices(size, size, device=input.device).unbind(0)
        entries = input[..., size:]
        widened = (entries.asinh() - math.log(temperature) / 2).sinh()
        return torch.cat([input[..., :size], torch.where(rows == columns, widened, entries)], -1)

    def tuned_objective(self, options: LabelOptions) -> nn.Module:
        return GaussianObjective(options, self.unit)
