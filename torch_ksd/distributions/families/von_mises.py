"""The von Mises family of independent angles."""

from functools import partial

import geoopt
import torch
from torch import Tensor

from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import Family, Parametrization, linear_in_entries
from torch_ksd.distributions.families.von_mises_fisher import direction
from torch_ksd.distributions.integrals.sphere import log_sphere_mean
from torch_ksd.distributions.parametric import Parameter, parameter, require
from torch_ksd.distributions.sampling.rejection import sample_von_mises_fisher
from torch_ksd.geometry import Torus, wrap


def draw_angles(cos_part: Tensor, sin_part: Tensor, generator: torch.Generator | None) -> Tensor:
    """One angle for each entry, from exp(cos_part · cos x + sin_part · sin x)."""
    theta = torch.stack([cos_part, sin_part], -1).view(-1, 2)
    cos, sin = sample_von_mises_fisher(theta, generator).unbind(-1)
    return torch.atan2(sin, cos).view(cos_part.shape)


def angles_and_concentrations(mean: Parameter, kappa: Parameter) -> tuple[Tensor, Tensor]:
    """The two parameters, checked, with one κ for each angle."""
    angles = torch.atleast_1d(parameter(mean, 0, "mean"))
    sharpness = parameter(kappa, 0, "kappa")
    require(sharpness >= 0, "kappa", "at least 0")
    if sharpness.dim() == 0:
        return angles, sharpness.to(angles).expand(angles.shape[-1])
    if sharpness.shape[-1] != angles.shape[-1]:
        raise ValueError(
            f"kappa must be one number or one an angle, (..., {angles.shape[-1]}); "
            f"got {list(sharpness.shape)}"
        )
    return angles, sharpness


class VonMises(Family):
    """Independent angles, p(x) ∝ exp(Σ κ_i cos(x_i − μ_i)), for `mean` and `kappa` `(..., d)`.

    >>> tk.VonMises(torch.zeros(2), torch.tensor([4.0, 9.0])).sample(100).shape
    torch.Size([100, 2])
    """

    parameters = {"mean": 1, "kappa": 1}
    units = {"mean": "rad", "kappa": "rad⁻²"}
    precision_parameter = ("kappa", 1)
    unimodal = simplest = True
    default_manifold = Torus()
    mean: Tensor
    kappa: Tensor

    def __init__(self, mean: Parameter, kappa: Parameter) -> None:
        mean, kappa = angles_and_concentrations(mean, kappa)
        super().__init__(Torus(), mean.shape[-1:], mean=mean, kappa=kappa)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def log_normalizer(self) -> Tensor:
        return log_sphere_mean(self.kappa, 2).sum(-1)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, mean, kappa = self.broadcast(x, "mean", "kappa")
        return (kappa * (x - mean).cos()).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x, mean, kappa = self.broadcast(x, "mean", "kappa")
        return -kappa * (x - mean).sin()

    def natural_parameters(self) -> NaturalParameters:
        return _of_pairs, (
            self.kappa.unsqueeze(-1) * torch.stack([self.mean.cos(), self.mean.sin()], -1),
        )

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        return VonMises(wrap(left + self.mean + right), self.kappa)

    def _inverted(self) -> Density:
        return VonMises(-self.mean, self.kappa)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        mean, kappa = self.rows(self.mean, count), self.rows(self.kappa, count)
        return draw_angles(kappa * mean.cos(), kappa * mean.sin(), generator)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ holds κ cos μ and κ sin μ for each angle, in which log p is linear."""
        return linear_in_entries(partial(_of_pairs, family=cls), x, [(x.shape[-1], 2)], degree=1)


def _of_pairs(pairs: Tensor, family: type[VonMises] = VonMises) -> Density:
    """From κ cos μ and κ sin μ, `(..., d, 2)`."""
    return family(torch.atan2(*direction(pairs).flip(-1).unbind(-1)), pairs.norm(dim=-1))
