"""Densities that are another one with its points moved about, and so have its normaliser."""

from typing import Any

import torch
from torch import Tensor

from torch_ksd.distributions.density import Density


class Derived(Density):
    """Made from `p`, which has the same batch shape or none."""

    def __init__(self, p: Density, batch_shape: torch.Size) -> None:
        super().__init__(p.manifold, point_shape=p.point_shape)
        self.p, self.batch_shape = p, batch_shape
        self.dtype, self.device, self.axial = p.dtype, p.device, p.axial

    log_normalizer = property(lambda self: self.p.log_normalizer.expand(self.batch_shape))
    exactly_normalised = property(lambda self: self.p.exactly_normalised)
    sampled_exactly = property(lambda self: self.p.sampled_exactly)
    chain_dtype = property(lambda self: self.p.chain_dtype)

    def around(self, p: Density) -> Any:
        """The same with another `p`."""
        raise NotImplementedError

    def _tempered(self, temperature: float) -> Density:
        return self.around(self.p.tempered(temperature))

    def warn_if_doubtful(self) -> None:
        self.p.warn_if_doubtful()

    def own_draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws `(*batch_shape, count, *point)` from `p`."""
        shape = (count,) if self.p.batch_shape else (*self.batch_shape, count)
        return self.p.sample(shape, generator)


class Rearranged(Derived):
    """`p` under a map that is one to one and keeps volumes, so its credible levels hold too."""

    has_one_mode = property(lambda self: self.p.has_one_mode)
    log_height = property(lambda self: self.p.log_height)

    def forth(self, x: Tensor) -> Tensor:
        """Where the map takes points of `p`."""
        raise NotImplementedError

    def back(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked_back(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        return self.back(self.fields.checked(x, "x"))

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        return self.p.unnormalized_log_prob(self.back(x))

    def log_prob(self, x: Tensor) -> Tensor:
        return self.p.log_prob(self._checked_back(x))

    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        return self.p.credible_level(self._checked_back(x), draws)

    def component_of(self, x: Tensor, generator: torch.Generator | None) -> Density:
        return self.around(self.p.component_of(self.back(x), generator))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.forth(self.own_draws(count, generator))
