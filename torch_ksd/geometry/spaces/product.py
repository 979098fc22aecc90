"""geoopt's product of manifolds, whose points are the factors' entries laid end to end."""

import math
from collections.abc import Sequence
from typing import cast

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import rounding_tolerance
from torch_ksd.geometry.adapter.factored import Factored, joined
from torch_ksd.geometry.adapter.fields import (
    KillingFields,
    SeveralFactors,
    killing_fields,
    register_killing_fields,
)
from torch_ksd.geometry.adapter.pairs import Terms, add_terms
from torch_ksd.geometry.widths import share_of_product


class _Factor(nn.Module):
    """One adapter and its place in the product's points and fields."""

    def __init__(
        self, adapter: KillingFields, shape: Sequence[int], start: int, entry: int
    ) -> None:
        super().__init__()
        self.adapter, self.shape = adapter, list(shape)
        self.start, self.size, self.entry = start, math.prod(shape), entry
        point = adapter.placeholder(torch.zeros(self.shape))
        ones = point.new_ones(adapter.factor_count(point))
        self.weight_count = adapter.expand_weights(point, ones).numel()
        self.field_count = adapter.field_count(point)

    def take(self, x: Tensor) -> Tensor:
        """This factor's part of the product's points, in its own shape."""
        return x.narrow(-1, self.start, self.size).unflatten(-1, self.shape)

    def flat(self, part: Tensor) -> Tensor:
        """The inverse of `take`'s reshaping, ready to be laid beside the other parts."""
        return part.flatten(-len(self.shape))


def _factors(manifold: geoopt.ProductManifold) -> list[_Factor]:
    factors = []
    parts = zip(manifold.manifolds, manifold.shapes, manifold.slices, strict=True)
    for entry, (part, shape, place) in enumerate(parts):
        if type(part) is geoopt.Euclidean:
            part, shape = geoopt.Euclidean(ndim=1), (math.prod(shape),)
        point = shape[len(shape) - part.ndim :]  # leading axes mean several copies of the manifold
        starts = range(place.start, place.stop, math.prod(point))
        factors += [_Factor(killing_fields(part), point, start, entry) for start in starts]
    return factors


class ProductFields(SeveralFactors):
    """The factors' fields and embeddings, in order. A kernel has one scale for each manifold."""

    def __init__(self, manifold: geoopt.ProductManifold) -> None:
        factors = _factors(manifold)
        name = " x ".join(factor.adapter.space for factor in factors)
        super().__init__(manifold, name, all(factor.adapter.compact for factor in factors))
        self.factors = cast(list[_Factor], nn.ModuleList(factors))
        self.size, self.entries = manifold.n_elements, manifold.n_manifolds

    def embed(self, x: Tensor) -> Tensor:
        return torch.cat([f.adapter.embed(f.take(x)) for f in self.factors], -1)

    def fields(self, x: Tensor) -> Tensor:
        blocks = []
        for f in self.factors:
            own = f.flat(f.adapter.fields(f.take(x)))
            blocks.append(nn.functional.pad(own, [f.start, self.size - f.start - f.size]))
        return torch.cat(blocks, -2)

    def divergence(self, x: Tensor) -> Tensor:
        parts = [f.adapter.divergence(f.take(x)).expand(f.field_count) for f in self.factors]
        return torch.cat(parts)

    def unbounded(self, x: Tensor) -> Tensor:
        parts = [f.adapter.unbounded(f.take(x)).expand(f.field_count) for f in self.factors]
        return torch.cat(parts)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        parts = [f.adapter.differentiate(f.take(x), f.take(gradient)) for f in self.factors]
        return torch.cat(parts, -1)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        parts, used = [], 0
        for f in self.factors:
            own = coefficients.narrow(-1, used, f.field_count)
            parts.append(f.flat(f.adapter.flow(f.take(x), own)))
            used += f.field_count
        return torch.cat(parts, -1)

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        parts = [
            f.flat(f.adapter.uniform([*shape[:-1], *f.shape], like, generator))
            for f in self.factors
        ]
        return torch.cat(parts, -1)

    def _each(self, method: str, x: Tensor, y: Tensor) -> list[tuple[_Factor, Tensor]]:
        """Each factor, with the result of its adapter's `method` on its parts of `x` and `y`."""
        return [(f, getattr(f.adapter, method)(f.take(x), f.take(y))) for f in self.factors]

    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([part for _, part in self._each("squared_distance", x, y)]).sum(0)

    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.cat([f.flat(part) for f, part in self._each("logarithm", x, y)], -1)

    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        return torch.cat([f.flat(part) for f, part in self._each("exponential", x, tangent)], -1)

    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        return torch.cat([part for _, part in self._each("orthonormal", x, tangent)], -1)

    # Checks of points
    def fixed_shape(self) -> list[int] | None:
        return [self.size]

    def shape_problem(self, shape: list[int]) -> str:
        return "" if shape[-1:] == [self.size] else f"expected (..., {self.size}), from pack_point"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        parts, defects = [], []
        for f in self.factors:
            part, defect = f.adapter.inspect(f.take(x))
            parts.append(f.flat(part))
            defects.append(defect.to(x.dtype))
        return torch.cat(parts, -1), torch.stack(defects).amax(0)

    def fault(self, x: Tensor, defect: float) -> str:
        causes: list[str] = []
        for f in self.factors:
            own = float(f.adapter.inspect(f.take(x))[1])
            if not own <= rounding_tolerance():
                cause = f.adapter.fault(f.take(x), own)
                causes.append(f"in factor {f.entry} ({f.adapter.space}), {cause}")
        return "; ".join(causes)

    def placeholder(self, x: Tensor) -> Tensor:
        return torch.cat([f.flat(f.adapter.placeholder(f.take(x))) for f in self.factors])

    # Fast paths
    def factor_count(self, x: Tensor) -> int:
        return self.entries

    def expand_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        parts = []
        for f in self.factors:
            repeated = weights[f.entry].expand(f.adapter.factor_count(f.take(x)))
            parts.append(f.adapter.expand_weights(f.take(x), repeated))
        return torch.cat(parts)

    def entry_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        own = weights.split([f.weight_count for f in self.factors])
        parts = [
            f.adapter.entry_weights(f.take(x), w).expand_as(f.adapter.embed(f.take(x[0])))
            for f, w in zip(self.factors, own, strict=True)
        ]
        return torch.cat(parts)

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        zero, used = x.new_zeros(1), 0
        total = zero, zero, zero, zero
        for f in self.factors:
            a, ga, b, gb = f.take(x), f.take(x_gradient), f.take(y), f.take(y_gradient)
            terms = f.adapter.weighted_terms(a, ga, b, gb, weights.narrow(-1, used, f.weight_count))
            total, used = add_terms(total, terms), used + f.weight_count
        return total

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        own = weights.split([f.weight_count for f in self.factors], -1)
        pairs = zip(self.factors, own, strict=True)
        parts = [f.adapter.factored_terms(f.take(x), f.take(gradient), w, False) for f, w in pairs]
        return joined(parts)

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        batch = list(x.shape[:-2]) + [-1]
        parts = [f.adapter.default_weights(f.take(x), weights).expand(batch) for f in self.factors]
        return torch.cat(parts, -1) * share_of_product(len(parts))


register_killing_fields(geoopt.ProductManifold, ProductFields)
