"""geoopt's Euclidean space."""

import geoopt
import torch
from torch import Tensor

from torch_ksd.geometry.adapter.checks import finite_defect
from torch_ksd.geometry.adapter.factored import (
    Factored,
    isometric_factors,
    weighted,
    with_radial_c2,
)
from torch_ksd.geometry.adapter.fields import KillingFields, register_killing_fields
from torch_ksd.geometry.adapter.pairs import Terms, difference_products, squared_distances


class EuclideanFields(KillingFields):
    """One translation for each entry of a point.

    In the terms of `factored.py`, v is the score itself, a is the dimension, b = 0 and c2 = −4u.
    """

    def __init__(self, manifold: geoopt.Euclidean) -> None:
        if manifold.ndim < 1:
            raise ValueError("use geoopt.Euclidean(ndim=1), with points (..., d)")
        super().__init__(manifold, "Euclidean")

    def embed(self, x: Tensor) -> Tensor:
        return x.flatten(-self.point_ndim)

    def fields(self, x: Tensor) -> Tensor:
        split, count = x.dim() - self.point_ndim, self.embed(x).shape[-1]
        point = [count] + list(x.shape[split:])
        eye = torch.eye(count, dtype=x.dtype, device=x.device).view(point)
        return eye.expand(list(x.shape[:split]) + point)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.embed(gradient + torch.zeros_like(x))

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return x + coefficients.unflatten(-1, x.shape[x.dim() - self.point_ndim :])

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        return self.embed(tangent)

    def unbounded(self, x: Tensor) -> Tensor:
        return torch.ones(1, dtype=torch.bool, device=x.device)

    # Checks of points
    def shape_problem(self, shape: list[int]) -> str:
        return "" if len(shape) >= self.point_ndim else f"a point has {self.point_ndim} axes"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x, finite_defect(x, self.point_ndim)

    def placeholder(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[x.dim() - self.point_ndim :])

    # Fast paths
    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        ex, ey = x.flatten(-self.point_ndim), y.flatten(-self.point_ndim)
        sx, sy = x_gradient.flatten(-self.point_ndim), y_gradient.flatten(-self.point_ndim)
        u = squared_distances(ex, ey)
        return u, sx @ sy.mT, -2 * (difference_products(ex, ey, sx, sy) + ex.shape[-1]), -4 * u

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        e, scores = self.embed(x), self.embed(gradient)
        f = isometric_factors(e, scores, scores, e.shape[-1], 0.0)
        return weighted(with_radial_c2(f, -4.0), weights)


register_killing_fields(geoopt.Euclidean, EuclideanFields)
