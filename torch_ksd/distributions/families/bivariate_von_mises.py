"""The sine model of two dependent angles."""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import weighted_mean
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.family import Family, Parametrization, rough_concentration
from torch_ksd.distributions.families.von_mises import (
    VonMises,
    angles_and_concentrations,
    draw_angles,
)
from torch_ksd.distributions.parametric import Parameter, parameter
from torch_ksd.distributions.sampling.rejection import rejection_sample
from torch_ksd.geometry import Torus, wrap


def _marginal(cos: Tensor, kappa: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """The sine model's log-marginal of the first angle, concave in its cosine, and the slope."""
    radius = (kappa[..., 1].square() + coupling.square() * (1 - cos.square()) + 1e-60).sqrt()
    scaled = torch.special.i0e(radius)
    ratio = torch.special.i1e(radius) / scaled / radius
    slope = kappa[..., 0] - coupling.square() * cos * ratio
    return kappa[..., 0] * cos + radius + scaled.log(), slope


class BivariateVonMises(Family):
    """The sine model: exp(κ_1 cos a + κ_2 cos b + λ sin a sin b), with (a, b) = x − `mean`.

    `mean` and `kappa` are `(..., 2)`, and `coupling` is λ. If λ² > κ_1κ_2 it has two modes.
    """

    parameters = {"mean": 1, "kappa": 1, "coupling": 0}
    units = {"mean": "rad", "kappa": "rad⁻²", "coupling": "rad⁻²"}
    default_manifold, alternative_to = Torus(), VonMises
    mean: Tensor
    kappa: Tensor
    coupling: Tensor

    def __init__(self, mean: Tensor, kappa: Parameter, coupling: Parameter) -> None:
        mean, kappa = angles_and_concentrations(mean, kappa)
        if mean.shape[-1] != 2:
            raise ValueError(f"mean must have shape (..., 2), got {list(mean.shape)}")
        coupling = parameter(coupling, 0, "coupling")
        super().__init__(Torus(), (2,), mean=mean, kappa=kappa, coupling=coupling)

    @property
    @needs_float64
    def mode(self) -> Tensor:
        """`mean`, or the one of two modes that has a > 0; that offset has no gradient."""
        kappa = self.kappa.detach().double()
        coupling = self.coupling.detach().double().unsqueeze(-1)
        squares, pull = kappa.square(), coupling.square()
        cos2 = squares * (pull + squares.flip(-1)) / (pull * (pull + squares))
        offset = torch.where(pull > kappa.prod(-1, True), cos2.sqrt().clamp_max(1).acos(), 0.0)
        offset[..., 1:] *= coupling.sign()
        return self.mean + offset.to(self.dtype)

    @property
    @needs_float64
    def log_normalizer(self) -> Tensor:
        """By the midpoint rule on the first angle, whose marginal has one peak in [0, π].

        The 128 nodes close in on where it is within 40 nats of that peak, until a quarter of them
        lie there. The rule is then exact to rounding. Eight rounds reach a width of 1e-10.
        """
        kappa, coupling = self.kappa.double().unsqueeze(-2), self.coupling.double().unsqueeze(-1)
        low, high = torch.zeros_like(coupling), torch.full_like(coupling, math.pi)
        for _ in range(8):
            step = (high - low) / 128
            angles = low + step * (torch.arange(128).to(low) + 0.5)
            logs = _marginal(angles.cos(), kappa, coupling)[0]
            inside = logs > logs.amax(-1, keepdim=True) - 40
            if (inside.sum(-1) >= 32).all():
                break
            low = (angles.masked_fill(~inside, math.inf).amin(-1, True) - step).maximum(low)
            high = (angles.masked_fill(~inside, -math.inf).amax(-1, True) + step).minimum(high)
        return (logs.logsumexp(-1) + (step[..., 0] / math.pi).log()).to(self.dtype)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, mean, kappa, coupling = self.broadcast(x, "mean", "kappa", "coupling")
        return (kappa * (x - mean).cos()).sum(-1) + coupling * (x - mean).sin().prod(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x, mean, kappa, coupling = self.broadcast(x, "mean", "kappa", "coupling")
        sin, cos = (x - mean).sin(), (x - mean).cos()
        return coupling.unsqueeze(-1) * cos * sin.flip(-1) - kappa * sin

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # Any tangent of the concave log-marginal is a von Mises envelope. Take the one at its peak.
        kappa, coupling = self.rows(self.kappa, 1), self.rows(self.coupling, 1)
        low, high = torch.zeros_like(coupling), torch.ones_like(coupling)
        for _ in range(40):
            middle = (low + high) / 2
            rising = _marginal(middle, kappa, coupling)[1] > 0
            low, high = torch.where(rising, middle, low), torch.where(rising, high, middle)
        peak, slope = _marginal(high, kappa, coupling)

        def propose(slots: Tensor) -> tuple[Tensor, Tensor]:
            i = slots // count
            a = draw_angles(slope[i], torch.zeros_like(slope[i]), generator)
            envelope = peak[i] + slope[i] * (a.cos() - high[i])
            return a, _marginal(a.cos(), kappa[i], coupling[i])[0] - envelope

        a = rejection_sample(propose, len(kappa) * count, self.device, generator)
        second = self.rows(self.kappa, count)[:, 1]
        b = draw_angles(second, self.rows(self.coupling, count) * a.sin(), generator)
        return wrap(self.rows(self.mean, count) + torch.stack([a, b], -1))

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        if shape[-1] != 2:
            raise ValueError(f"{cls.__name__} takes two columns of angles, got {shape[-1]}")
        return cls.default_manifold

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is the two means, the two log κ, and λ. It starts at independent angles."""
        cos, sin = weighted_mean(x.cos(), weights), weighted_mean(x.sin(), weights)
        kappa = rough_concentration(torch.hypot(cos, sin)).clamp_min(0.1)  # for a finite logarithm

        def density(theta: Tensor) -> Density:
            return cls(theta[..., :2], theta[..., 2:4].exp(), theta[..., 4])

        start = pad(torch.cat([torch.atan2(sin, cos), kappa.log()], -1), (0, 1))
        return Parametrization(density, start, degree=2)
