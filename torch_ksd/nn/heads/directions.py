"""The heads of directions and of angles, which share one closed form."""

import math

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like
from torch_ksd.distributions import VonMises, direction
from torch_ksd.geometry import Torus, log_cap_volume
from torch_ksd.nn.heads.built_in import BuiltInHead, refuse_items
from torch_ksd.nn.heads.single_label import LabelOptions, location_term, with_gradient_of
from torch_ksd.nn.heads.stencil import Stencil, flat_stencil, kernel_total
from torch_ksd.stein.kernels import Kernel


def direction_loss(theta: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
    """`Head.generic_loss` `(...)` for exp(θ·x), at a cost linear in N and not in the N²/2 fields.

    The two scores on either side of the label along a field have a mean and a difference. Summed
    over the fields, each depends only on the parts of θ along the label and across it. The three
    terms are the means squared, the differences squared, and the divergence. The scatter of the
    means, of order `smoothing`⁸, is left out. The metric is the scalar 1/(κ/2 + 1).
    """
    n, angle, stencil = theta.shape[-1], options.smoothing, options.stencil
    along, sin = (theta * target).sum(-1), math.sin(angle)
    across2 = (theta - along.unsqueeze(-1) * target).square().sum(-1)
    shrink = 1 - 2 * (1 - math.cos(angle)) / n
    itself, _, opposite = stencil.kernel_values
    odd = (itself - opposite) / kernel_total(stencil, n * (n - 1) // 2)
    value = (
        shrink**2 / 4 * across2
        + odd * sin**2 / 2 * ((n - 2) * across2 + (n - 1) * along.square())
        - sin / angle * (n - 1) / 2 * along
    )
    if not options.whiten and options.location_weight == 0:
        return value
    mode, label = direction(theta.detach()), target.detach()
    kappa = torch.linalg.vector_norm(theta.detach(), dim=-1)
    metric, sideways = 1 / (kappa / 2 + 1), label - (label * mode).sum(-1, keepdim=True) * mode
    location = (1 - metric) * location_term(sideways, theta)
    surrogate = (metric * value if options.whiten else value) - options.location_weight * location
    deficit = kappa * (label - mode).square().sum(-1) / 2
    return with_gradient_of(surrogate, deficit + log_cap_volume(kappa, n))


class VonMisesFisherHead(BuiltInHead):
    """The N outputs are θ."""

    spaces = (geoopt.Sphere,)

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2:
            refuse_items(input, "one vector an item")
        return input

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input.unsqueeze(1).expand_as(x)

    def mode(self, input: Tensor) -> Tensor | None:
        return direction(input)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        tangent = identity_like(mode) - mode.unsqueeze(-1) * mode.unsqueeze(-2)
        return tangent / (torch.linalg.vector_norm(input, dim=-1)[:, None, None] + 0.5)  # at most 2

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        return direction_loss(input, target, options)


class VonMisesHead(BuiltInHead):
    """Two outputs an angle, side by side: κ cos μ and κ sin μ."""

    spaces = (Torus,)

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2 or input.shape[-1] % 2 != 0:
            refuse_items(input, "2d numbers an item for a target (B, d), with d = 1 on the circle")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [input.shape[-1] // 2]

    def _concentrations(self, input: Tensor) -> Tensor:
        return torch.linalg.vector_norm(input.unflatten(-1, [-1, 2]), dim=-1)

    def density(self, input: Tensor) -> VonMises:
        return self.family(self.required_mode(input, "the density"), self._concentrations(input))

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        return input[:, None, 1::2] * x.cos() - input[:, None, 0::2] * x.sin()

    def mode(self, input: Tensor) -> Tensor | None:
        cos, sin = direction(input.unflatten(-1, [-1, 2])).unbind(-1)
        return torch.atan2(sin, cos)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        return torch.diag_embed(1 / (self._concentrations(input) + 0.25))  # as `Head` damps it

    def label_stencil(self, kernel: Kernel, smoothing: float) -> Stencil:
        return flat_stencil(kernel, math.sqrt(2) * smoothing)  # that of the circle as a sphere

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The sum of the losses of the angles, each as a direction in the plane."""
        points = torch.stack([target.cos(), target.sin()], -1)
        return direction_loss(input.unflatten(-1, [-1, 2]), points, options).sum(-1)
