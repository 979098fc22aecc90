"""A power of any density."""

import torch
from torch import Tensor

from torch_ksd.densities.base import Density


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
