"""geoopt's unit sphere: frames of one vector."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import normal_like, unit
from torch_ksd.geometry.adapter.charts import spherical_angles, terms_in_chart
from torch_ksd.geometry.adapter.checks import too_far
from torch_ksd.geometry.adapter.dynamics import Dynamics
from torch_ksd.geometry.adapter.factored import (
    Factored,
)
from torch_ksd.geometry.adapter.fields import register_killing_fields
from torch_ksd.geometry.adapter.pairs import Terms
from torch_ksd.geometry.adapter.turns import TurningFields
from torch_ksd.geometry.rotations.algebra import angle_over_sine
from torch_ksd.geometry.spaces.stiefel import MOST_ROWS, StiefelFields


def log_cap_volume(kappa: Tensor, n: int) -> Tensor:
    """log E exp(κ (x_1 − 1)) over the unit sphere of Rⁿ, to within 0.2, in plain operations.

    Its slope in κ is the mean of x_1, less one. Amos's bound κ/(a + √(κ² + b²)) on that mean is
    tight at both ends, and this is its integral. On the circle it is exact.
    """
    if n == 2:
        return torch.special.i0e(kappa).log()
    a, b = (n - 1) / 2, (n + 1) / 2
    root = (kappa.square() + b * b).sqrt()
    return b * b / (root + kappa) - b - a * ((a + root) / n).log()


class SphereFields(TurningFields):
    """The fields E_ij x, which turn the sphere in each plane of two axes.

    There are N(N − 1)/2 of them, but `stein_terms` costs only N a pair. In the terms of
    `factored.py`, a = b = (N − 1)/2, and Σ_l (J_l·d)² = sin²θ/2 = u/2 − u²/8 for the angle θ.
    """

    def __init__(self, manifold: geoopt.Sphere) -> None:
        if manifold.projector is not None:
            raise ValueError(
                "a Sphere restricted to a subspace is not supported: write the points in a basis "
                "of the subspace, and use geoopt.Sphere()"
            )
        super().__init__(manifold, "Sphere")
        self.frames = StiefelFields(geoopt.Stiefel())

    def fields(self, x: Tensor) -> Tensor:
        return self.frames.fields(x.unsqueeze(-1)).squeeze(-1)

    def embedded_fields(self, x: Tensor) -> Tensor:
        return self.fields(x)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.frames.differentiate(x.unsqueeze(-1), gradient.unsqueeze(-1))

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return self.frames.flow(x.unsqueeze(-1), coefficients).squeeze(-1)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        return 2 * self.differentiate(x, tangent)

    def log_peak_volume(self, precisions: Tensor, x: Tensor) -> Tensor:
        return log_cap_volume(2 * precisions, x.shape[-1]).sum(-1) / (x.shape[-1] - 1)

    def chart_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return terms_in_chart(*spherical_angles(x), gradient)

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return unit(normal_like(like.new_empty(shape), generator))

    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        """Exact at coincident points, unlike geoopt's."""
        chord2 = (x - y).square().sum(-1)
        return chord2 * angle_over_sine(chord2 / 4, (x + y).norm(dim=-1) / 2).square()

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        return -self.logarithm(x, y)

    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        angle2 = tangent.square().sum(-1, keepdim=True)
        small = angle2 < 1e-8  # the first term that the series drops is then below 1e-17
        angle = angle2.masked_fill(small, 1.0).sqrt()
        cos = torch.where(small, 1 - angle2 / 2, angle.cos())
        return cos * x + torch.where(small, 1 - angle2 / 6, angle.sin() / angle) * tangent

    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        chord2, opposite = (x - y).square().sum(-1, True), (x + y).norm(dim=-1, keepdim=True)
        tangent = y - x + chord2 / 2 * x  # of length sin θ = ‖x − y‖ ‖x + y‖/2
        antipodal = opposite < 8 * torch.finfo(x.dtype).eps
        cos = opposite / 2  # of half the angle
        stretch = angle_over_sine(chord2 / 4, cos) / cos.masked_fill(antipodal, 1.0)
        # Every direction leads to the antipode; this one is towards the axis least along x.
        axis = torch.zeros_like(x).scatter(-1, x.detach().abs().argmin(-1, keepdim=True), 1.0)
        across = unit(axis - (axis * x).sum(-1, keepdim=True) * x)
        return torch.where(antipodal, torch.pi * across, tangent * stretch)

    # Checks of points
    def shape_problem(self, shape: list[int]) -> str:
        return "" if len(shape) >= 1 and shape[-1] >= 2 else "expected (..., N) with N >= 2"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        length = torch.linalg.vector_norm(x, dim=-1)
        return x / length.unsqueeze(-1), (length.detach() - 1).abs()

    def fault(self, x: Tensor, defect: float) -> str:
        return too_far("its length differs from 1 by", defect)

    def placeholder(self, x: Tensor) -> Tensor:
        return torch.eye(1, x.shape[-1], dtype=x.dtype, device=x.device)[0]

    # Fast paths
    def turns_embedding(self) -> bool:
        return True

    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        return self.frames.stein_terms(
            x.unsqueeze(-1), x_gradient.unsqueeze(-1), y.unsqueeze(-1), y_gradient.unsqueeze(-1)
        )

    def motion(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return self.differentiate(x, gradient), (gradient - (gradient * x).sum(-1, True) * x) / 2

    def c2_of_u(self) -> float | None:
        return -2.0

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        # float32 lengths are off 1 by a bias, which the null's cancellation magnifies.
        return super().factored_terms(unit(x), gradient, weights, alone)

    def dynamics(self, point_shape: torch.Size) -> Dynamics:
        return self.frames.dynamics(point_shape) if point_shape[0] > MOST_ROWS else Dynamics(self)


register_killing_fields(geoopt.Sphere, SphereFields)
