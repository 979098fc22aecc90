"""Tori: vectors of angles. The circle is the torus of one angle."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, uniform_like, widen
from torch_ksd.geometry.adapter.checks import finite_defect
from torch_ksd.geometry.adapter.factored import (
    Factored,
    centre,
    distance_features,
    isometric_factors,
)
from torch_ksd.geometry.adapter.fields import SeveralFactors, register_killing_fields
from torch_ksd.geometry.adapter.pairs import Terms, difference_products, squared_distances
from torch_ksd.geometry.spaces.space import Space
from torch_ksd.geometry.widths import tau_of_space


def wrap(angles: Tensor) -> Tensor:
    """The same angles in [−π, π]."""
    return angles - 2 * math.pi * (angles.detach() / (2 * math.pi)).round()


def _on_circles(angles: Tensor, radii: Tensor) -> Tensor:
    """Each angle as a point on a circle of its own radius, `(..., 2d)`."""
    return torch.cat([radii * angles.cos(), radii * angles.sin()], -1)


class Torus(Space):
    """Angles `(..., d)` in radians. Any real number is accepted, and results lie in [−π, π]."""

    name = "Torus"
    ndim = 1
    reversible = True

    def projx(self, x: Tensor) -> Tensor:
        return wrap(widen(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u + torch.zeros_like(x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return wrap(widen(x) + u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return wrap(widen(y) - x)


class TorusFields(SeveralFactors):
    """One field and one factor an angle. The embedding is all cosines, then all sines.

    An angle that differs by δ between two points adds −4 sin²δ to c2. That is minus the squared
    distance between the doubled angles on the circle.
    """

    def __init__(self, manifold: Torus) -> None:
        super().__init__(manifold, compact=True)

    def embed(self, x: Tensor) -> Tensor:
        return _on_circles(x, x.new_ones(1))

    def fields(self, x: Tensor) -> Tensor:
        return identity_like(x).expand(list(x.shape) + [x.shape[-1]])

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient + torch.zeros_like(x)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return wrap(x + coefficients)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        return tangent

    def log_peak_volume(self, precisions: Tensor, x: Tensor) -> Tensor:
        return torch.special.i0e(precisions).log().sum(-1)

    def chart_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The angles are a chart, and its coordinate fields are the Killing fields."""
        return self.score(x, gradient), self.embedded_fields(x)

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return math.pi * (2 * uniform_like(like.new_empty(shape), generator) - 1)

    # Checks of points
    def shape_problem(self, shape: list[int]) -> str:
        return "" if len(shape) >= 1 and shape[-1] >= 1 else "expected (..., d); d = 1 on a circle"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x, finite_defect(x, 1)

    def placeholder(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[-1])

    # Fast paths
    def factor_count(self, x: Tensor) -> int:
        return x.shape[-1]

    def entry_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([weights, weights])

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        weights = weights.unsqueeze(-2)
        radii = weights.sqrt()
        ex, ey = _on_circles(x, radii), _on_circles(y, radii)
        vx = _on_circles(x + math.pi / 2, radii * x_gradient)
        vy = _on_circles(y + math.pi / 2, radii * y_gradient)
        u = squared_distances(ex, ey)
        overlap = weights.sum(-1, keepdim=True) - u / 2
        c1 = -2 * (difference_products(ex, ey, vx, vy) + overlap)
        c2 = -squared_distances(_on_circles(2 * x, weights), _on_circles(2 * y, weights))
        return u, x_gradient @ y_gradient.mT, c1, c2

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        weights = weights.unsqueeze(-2)
        radii = weights.sqrt()
        velocity = _on_circles(x + math.pi / 2, radii * gradient)
        f = isometric_factors(_on_circles(x, radii), gradient, velocity, weights.sum(-1, True), 1.0)
        doubled = centre(_on_circles(2 * x, weights))
        rows, columns = distance_features(doubled, doubled, -1.0)
        return f._replace(extra_rows=rows, extra_columns=columns)

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        return x.new_full([x.shape[-1]], tau_of_space(float(x.shape[-1])))


register_killing_fields(Torus, TorusFields)
