"""The von Mises-Fisher family of directions."""

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import unit
from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import (
    DirectionParametrization,
    Family,
    Parametrization,
)
from torch_ksd.distributions.integrals.sphere import log_sphere_mean
from torch_ksd.distributions.parametric import parameter
from torch_ksd.distributions.sampling.rejection import sample_von_mises_fisher


def direction(theta: Tensor) -> Tensor:
    """θ/‖θ‖, or the first axis where θ is zero."""
    size = theta.detach().abs().amax(-1, keepdim=True)  # so that squares cannot underflow
    first = torch.eye(1, theta.shape[-1], dtype=theta.dtype, device=theta.device)[0]
    return unit(torch.where(size > 1e-30, theta / size.clamp_min(1e-30), first))


class VonMisesFisher(Family):
    """p(x) ∝ exp(θ·x) on the sphere; `theta` `(..., N)` is concentration times mean direction.

    >>> p = tk.VonMisesFisher(torch.tensor([0.0, 0.0, 20.0]))
    >>> p.mode, p.concentration
    (tensor([0., 0., 1.]), tensor(20.))
    """

    parameters = {"theta": 1}
    units = {"theta": "rad⁻²"}
    precision_parameter = ("theta", 1)
    unimodal = simplest = True
    default_manifold = geoopt.Sphere()
    theta: Tensor

    def __init__(self, theta: Tensor) -> None:
        theta = parameter(theta, 1, "theta")
        super().__init__(geoopt.Sphere(), theta.shape[-1:], theta=theta)

    @property
    def mode(self) -> Tensor:
        return direction(self.theta)

    @property
    def concentration(self) -> Tensor:
        """κ = ‖θ‖. A tight cluster has the variance 1/κ in each direction, in rad²."""
        return self.theta.norm(dim=-1)

    @property
    def log_normalizer(self) -> Tensor:
        return log_sphere_mean(self.concentration, self.point_shape[0])

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, theta = self.broadcast(x, "theta")
        return (theta * x).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x, theta = self.broadcast(x, "theta")
        return theta + torch.zeros_like(x)

    def natural_parameters(self) -> NaturalParameters:
        return VonMisesFisher, (self.theta,)

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        return VonMisesFisher((left @ self.theta.unsqueeze(-1)).squeeze(-1))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return sample_von_mises_fisher(self.rows(self.theta, count), generator)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        return DirectionParametrization(cls, x.new_zeros(len(x), x.shape[2]), True, True, 1)
