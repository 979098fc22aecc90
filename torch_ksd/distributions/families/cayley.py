"""The Cayley family of rotations."""

from collections.abc import Sequence
from typing import Self

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, normal_like, unit, weighted_mean
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.families.family import FrameFamily, Parametrization, location_and_scale
from torch_ksd.distributions.parametric import Parameter, parameter, require, square
from torch_ksd.distributions.sampling.rejection import sample_gamma
from torch_ksd.geometry import SO, killing_fields, nearest_rotation


class Cayley(FrameFamily):
    """p(X) ∝ det((I + MᵀX)/2)^κ on SO(N), for a rotation `mean` M and `kappa` ≥ 0.

    On SO(3) that is cos(θ/2)^2κ in the angle θ from M. It is zero half a turn away, where the score
    is unbounded: its variance, and so the V-statistic's mean, is finite only for κ > 1/2.
    """

    parameters = {"mean": 2, "kappa": 0}
    units = {"mean": "no unit", "kappa": "rad⁻²"}
    unimodal = True
    mean: Tensor
    kappa: Tensor

    def __init__(self, mean: Tensor, kappa: Parameter) -> None:
        mean = square(mean, "mean")
        manifold = SO(mean.shape[-1])
        mean = killing_fields(manifold).checked(mean, "mean")
        kappa = parameter(kappa, 0, "kappa")
        require(kappa >= 0, "kappa", "at least 0")
        super().__init__(manifold, mean.shape[-2:], mean=mean, kappa=kappa)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    @needs_float64
    def log_normalizer(self) -> Tensor:
        # The determinant is a product of independent Beta(a, a) variables, as `draw` shows.
        a = torch.arange(1, self.point_shape[0], dtype=torch.float64, device=self.device) / 2
        kappa = self.kappa.double().unsqueeze(-1)
        terms = (a + kappa).lgamma() - a.lgamma() + (2 * a).lgamma() - (2 * a + kappa).lgamma()
        return terms.sum(-1).to(self.dtype)

    def _in_dtype(self, dtype: torch.dtype) -> Self:
        wide = super()._in_dtype(dtype)
        wide.mean = self.fields.inspect(wide.mean)[0]  # κ would magnify float32's rounding of it
        return wide

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, mean, kappa = self.broadcast(x, "mean", "kappa")
        return torch.xlogy(kappa, torch.linalg.det((identity_like(x) + mean.mT @ x) / 2).abs())

    def gradient(self, x: Tensor) -> Tensor:
        x, mean, kappa = self.broadcast(x, "mean", "kappa")
        # Only the tangent part, as the rest is far larger near a half turn.
        inverse = torch.linalg.inv_ex(identity_like(x) + mean.mT @ x)[0]
        kappa = kappa[..., None, None]
        inverse = inverse.masked_fill((kappa == 0) & ~inverse.isfinite(), 0)
        return kappa * x @ (inverse - inverse.mT) / 2

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """X is a plane rotation from e_1 to its first column x, after a rotation Y of the rest.

        Then det(I + X) = (1 + x_1) det(I + Y), so the two are independent.
        """
        kappa = self.rows(self.kappa, count)
        x = kappa.new_ones(len(kappa), 1, 1)
        for size in range(2, self.point_shape[0] + 1):
            shapes = torch.stack([kappa, torch.zeros_like(kappa)], -1) + (size - 1) / 2
            cos, sin = unit(sample_gamma(shapes, generator).sqrt()).split(1, -1)
            half = torch.cat([cos, sin * unit(normal_like(x[:, 0], generator))], -1).unsqueeze(-1)
            x = torch.nn.functional.pad(x, (1, 0, 1, 0))
            x[:, 0, 0] = -1  # two reflections, in e_1 and in the bisector, make the plane rotation
            x = x - 2 * half @ (half.mT @ x)
        return self.rows(self.mean, count) @ x

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        return super().manifold_for([*shape[:-1], *shape[-2:-1]])  # rotations, and no taller frames

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """It starts at the moment estimate: the mean cosine's expectation is κ/(κ + N − 1)."""
        average, n = weighted_mean(x, weights), x.shape[-1]
        mean = nearest_rotation(average)
        cosine = (mean * average).sum((1, 2)) / n
        kappa = ((n - 1) * cosine / (1 - cosine).clamp_min(1e-12)).clamp_min(0.1)
        return location_and_scale(killing_fields(manifold), mean, kappa.log(), cls)
