"""Heads for directions on spheres and for angles."""

import math

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import identity_like
from torch_ksd.densities.von_mises import VonMises
from torch_ksd.densities.von_mises_fisher import VonMisesFisher, direction
from torch_ksd.losses.heads.base import Head, refuse_items, require_manifold
from torch_ksd.losses.stencil import FlatStencil, LabelOptions
from torch_ksd.manifolds.torus import Torus


class DirectionObjective(nn.Module):
    """`LabelObjective` for exp(θ·x), summed over the fields in closed form, so linear in N.

    It leaves out the scatter of the stencil's pair means, which is of order `smoothing`⁸.
    """

    def __init__(self, options: LabelOptions) -> None:
        super().__init__()
        self.stencil = FlatStencil(options.kernel, math.sqrt(2) * options.smoothing)
        self.angle = float(options.smoothing)
        self.whiten, self.location_weight = options.whiten, options.location_weight

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        n, sin = input.shape[-1], math.sin(self.angle)
        along = (input * target).sum(-1)
        across2 = (input - along.unsqueeze(-1) * target).square().sum(-1)
        shrink = 1 - 2 * (1 - math.cos(self.angle)) / n
        odd = (self.stencil.itself - self.stencil.opposite) / self.stencil.total(n * (n - 1) // 2)
        value = (
            shrink**2 / 4 * across2
            + odd * sin**2 / 2 * ((n - 2) * across2 + (n - 1) * along.square())
            - sin / self.angle * (n - 1) / 2 * along
        )
        fixed = input.detach()
        metric = 1 / (torch.linalg.vector_norm(fixed, dim=-1) / 2 + 1)
        if self.whiten:
            value = metric * value + (n - 1) / 2 * metric.log()
        mode, label = direction(fixed), target.detach()
        sideways = label - (label * mode).sum(-1, keepdim=True) * mode
        return value - self.location_weight * (1 - metric) * (sideways * (input - fixed)).sum(-1)


class VonMisesFisherHead(Head):
    """The N outputs are θ."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        require_manifold(manifold, geoopt.Sphere, "VonMisesFisher")
        super().__init__(manifold)

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2:
            refuse_items(input, "one vector an item")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [input.shape[-1]]

    @torch.jit.unused
    def density(self, input: Tensor) -> VonMisesFisher:
        return VonMisesFisher(input)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.unsqueeze(1).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return direction(input)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        tangent = identity_like(mode) - mode.unsqueeze(-1) * mode.unsqueeze(-2)
        return tangent / (torch.linalg.vector_norm(input, dim=-1)[:, None, None] + 0.5)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return input / temperature

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return DirectionObjective(options)


class _AnglesObjective(nn.Module):
    """The sum of the circles' objectives."""

    def __init__(self, options: LabelOptions) -> None:
        super().__init__()
        self.circle = DirectionObjective(options)

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        points = torch.stack([target.cos(), target.sin()], -1)
        each: Tensor = self.circle(input.unflatten(-1, [-1, 2]), points, None)
        return each.sum(-1)


class VonMisesHead(Head):
    """Two outputs an angle, side by side: κ cos μ and κ sin μ."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        require_manifold(manifold, Torus, "VonMises")
        super().__init__(manifold)

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2 or input.shape[-1] % 2 != 0:
            refuse_items(input, "2d numbers an item for a target (B, d), with d = 1 on the circle")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [input.shape[-1] // 2]

    def _concentrations(self, input: Tensor) -> Tensor:
        kappa: Tensor = torch.linalg.vector_norm(input.unflatten(-1, [-1, 2]), dim=-1)
        return kappa

    @torch.jit.unused
    def density(self, input: Tensor) -> VonMises:
        return VonMises(self.required_mode(input, "the density"), self._concentrations(input))

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input[:, None, 1::2] * x.cos() - input[:, None, 0::2] * x.sin()

    def mode(self, input: Tensor) -> Tensor | None:
        cos, sin = direction(input.unflatten(-1, [-1, 2])).unbind(-1)
        return torch.atan2(sin, cos)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        return torch.diag_embed(1 / (self._concentrations(input) + 0.25))

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return input / temperature

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return _AnglesObjective(options)
