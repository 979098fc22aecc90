"""Densities made of others, and the product of independent ones."""

import copy
from collections.abc import Sequence
from functools import reduce

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import pad_right
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.parametric import Parametric


def common_layout(parts: Sequence[Density]) -> tuple[list[torch.Size], Tensor]:
    """The parts' point shapes, and zeros of their common batch shape, dtype and device."""
    if not parts or not all(isinstance(part, Density) for part in parts):
        raise TypeError("expected one Density or more")
    shapes = [part.point_shape for part in parts if part.point_shape is not None]
    if len(shapes) < len(parts):
        raise ValueError("every part needs a known point shape: pass point_shape= to its Density")
    batches = [part.batch_shape for part in parts if part.batch_shape]
    if any(batch != batches[0] for batch in batches):
        raise ValueError(f"batched parts must share one batch shape, got {[*map(list, batches)]}")
    dtype = reduce(torch.promote_types, [part.dtype for part in parts])
    batch = batches.pop() if batches else ()
    return shapes, torch.zeros((*batch, 1), dtype=dtype, device=parts[0].device)


class Compound(Parametric):
    """A density with other densities as parts. `_zeros` carries their batch shape and dtype."""

    parameters = {"_zeros": 1}

    @property
    def chain_dtype(self) -> torch.dtype:
        return self.dtype  # a user's part may accept no other

    def _draw_part(self, part: Density, count: int, generator: torch.Generator | None) -> Tensor:
        """`(*batch, count, *point)`, independent across a batch that the part does not have."""
        shape = (count,) if part.batch_shape else (*self.batch_shape, count)
        return part.sample(shape, generator).to(self.dtype)

    def _one_point_each(self, x: Tensor) -> Tensor:
        """`x` with one point for each density, so that unbatched parts give full shapes."""
        x, zeros = self.broadcast(x, "_zeros")
        return x + pad_right(zeros, zeros.dim() - 1 + self.fields.point_ndim)


class Independent(Compound):
    """Parts that each see their own block of a point. A subclass says how points split and join."""

    parts: Sequence[Density]

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        raise NotImplementedError

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        raise NotImplementedError

    def _pairs(self, x: Tensor) -> list[tuple[Density, Tensor]]:
        return list(zip(self.parts, self._split(self._one_point_each(x)), strict=True))

    @property
    def mode(self) -> Tensor:
        modes = [
            part.mode.expand(*self.batch_shape, *(part.point_shape or ())) for part in self.parts
        ]
        return self._join(modes)

    def _tempered(self, temperature: float) -> Density:
        tempered = copy.copy(self)
        tempered.parts = tuple(part.tempered(temperature) for part in self.parts)
        return tempered

    @property
    def sampled_exactly(self) -> bool:
        return all(part.sampled_exactly for part in self.parts)

    @property
    def has_one_mode(self) -> bool:
        return all(part.has_one_mode for part in self.parts)

    @property
    def exactly_normalised(self) -> bool:
        return all(part.exactly_normalised for part in self.parts)

    @property
    def log_normalizer(self) -> Tensor:
        return reduce(torch.add, [part.log_normalizer for part in self.parts])

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return reduce(torch.add, [part.unnormalized_log_prob(y) for part, y in self._pairs(x)])

    def log_prob(self, x: Tensor) -> Tensor:
        pairs = self._pairs(self.fields.checked(x, "x"))
        return reduce(torch.add, [part.log_prob(y) for part, y in pairs])

    def gradient(self, x: Tensor) -> Tensor:
        return self._join([part.gradient(y) for part, y in self._pairs(x)], tangent=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._join([self._draw_part(part, count, generator) for part in self.parts])


class ProductDensity(Independent):
    """Independent densities, on the `geoopt.ProductManifold` of their manifolds.

    Args:
        *parts: One density for each factor of the space.
    """

    def __init__(self, *parts: Density) -> None:
        self.parts = parts
        self.shapes, zeros = common_layout(parts)
        manifolds = [part.manifold for part in parts]
        manifold = geoopt.ProductManifold(*zip(manifolds, map(tuple, self.shapes), strict=True))
        super().__init__(manifold, (manifold.n_elements,), _zeros=zeros)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return [self.manifold.take_submanifold_value(x, i) for i in range(len(self.parts))]

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        return torch.cat([b.flatten(-len(s)) for b, s in zip(blocks, self.shapes, strict=True)], -1)
