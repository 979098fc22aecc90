"""Any density at another temperature."""

import copy

import torch
from torch import Tensor

from torch_ksd.densities.base import Density
from torch_ksd.densities.composite import RotationTranslation


class Tempered(Density):
    """p^(1/`temperature`), for a family with no member that is. It has no known normaliser."""

    def __init__(self, p: Density, temperature: float, batch_shape: torch.Size) -> None:
        super().__init__(p.manifold, point_shape=p.point_shape)
        self.p, self.temperature, self.batch_shape = p, temperature, batch_shape
        self.dtype, self.device, self.unimodal = p.dtype, p.device, p.unimodal

    @property
    def mode(self) -> Tensor:
        return self.p.mode

    @property
    def precision(self) -> Tensor:
        return self.p.precision / self.temperature

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self.p.unnormalized_log_prob(x) / self.temperature

    def gradient(self, x: Tensor) -> Tensor:
        return self.p.gradient(x) / self.temperature

    def like(self) -> Tensor:
        return self.p.like()


def at_temperature(p: Density, temperature: float, batch_shape: torch.Size) -> Density:
    """`p` with its precision over `temperature`: in its own family, if that says how."""
    if type(p) is RotationTranslation:
        rotation, shift = (at_temperature(q, temperature, q.batch_shape) for q in p.parts)
        return RotationTranslation(rotation, shift, p.length_scale)
    # It is not inherited, since a subclass may have terms of its own.
    if "precision_parameter" not in vars(type(p)):
        return Tempered(p, temperature, batch_shape)
    name, power = vars(type(p))["precision_parameter"]
    tempered = copy.copy(p)
    vars(tempered).pop("_tempered", None)  # the cached estimate of the normaliser
    setattr(tempered, name, getattr(p, name) / temperature**power)
    return tempered
