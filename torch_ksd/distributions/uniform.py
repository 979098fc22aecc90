"""The uniform distribution of a compact space."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import widen
from torch_ksd.distributions.density import Density


class Uniform(Density):
    """The invariant distribution. To sample, it needs a `point_shape` if the manifold has none.

    Args:
        manifold: A compact space.
        point_shape: The shape of one point, such as `(3,)` on the sphere.
        dtype: That of its draws.
        device: That of its draws.
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        point_shape: Sequence[int] | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(manifold, point_shape=point_shape)
        if not self.fields.compact:
            raise ValueError(f"{self.fields.space} is not compact, so has no uniform distribution")
        self.dtype, self.device = dtype or self.dtype, torch.empty((), device=device).device

    @property
    def log_normalizer(self) -> Tensor:
        return torch.zeros((), dtype=self.dtype, device=self.device)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        return x.new_zeros(x.shape[: x.dim() - self.fields.point_ndim])

    def _tempered(self, temperature: float) -> Density:
        return self

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        if self.point_shape is None:
            raise ValueError(f"to sample on {self.fields.space}, give Uniform a point_shape")
        return self.fields.uniform(
            (self.batch_shape.numel() * count, *self.point_shape),
            widen(self.log_normalizer),
            generator,
        )
