"""geoopt's Stiefel manifold of orthonormal frames, and what it shares with the Grassmannian."""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, matrix_exp, normal_like, symmetric
from torch_ksd.geometry.adapter.charts import givens_angles, terms_in_chart
from torch_ksd.geometry.adapter.checks import too_far
from torch_ksd.geometry.adapter.dynamics import Dynamics
from torch_ksd.geometry.adapter.fields import register_killing_fields
from torch_ksd.geometry.adapter.pairs import (
    Terms,
    cross_blocks,
    difference_products,
    squared_distances,
)
from torch_ksd.geometry.adapter.turns import TurningFields
from torch_ksd.geometry.rotations.algebra import (
    determinant,
    inspect_frames,
    orthonormal_columns,
    skew,
    skew_basis,
    skew_coordinates,
    skew_matrix,
)

MOST_ROWS = 12  # a taller frame has so many fields that MCMC is faster along its geodesics


def frame_geodesic(x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
    """Point and velocity after unit time, in the entries' metric (Edelman, Arias and Smith)."""
    spin, speed = x.mT @ velocity, velocity.mT @ velocity
    eye = identity_like(spin).expand_as(spin)
    block = torch.cat([torch.cat([spin, -speed], -1), torch.cat([eye, spin], -1)], -2)
    moved = torch.cat([x.expand_as(velocity), velocity], -1) @ matrix_exp(block)
    (point, carried), unwind = moved.chunk(2, -1), matrix_exp(-spin)
    return point @ unwind, carried @ unwind


class FrameFields(TurningFields):
    """The fields E_ij X on `(..., N, r)` matrices with orthonormal columns."""

    def fields(self, x: Tensor) -> Tensor:
        return torch.einsum("lij,...jk->...lik", skew_basis(x.shape[-2], x), x)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_coordinates(gradient @ x.mT)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        """Those of the turn ΔXᵀ − XΔᵀ − X(XᵀΔ)Xᵀ, which leaves alone all that is across X and Δ."""
        return self.differentiate(x, 2 * tangent - x @ (x.mT @ tangent))

    def tangent_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The projection of `gradient` onto the tangent space at `x`."""
        return gradient - x @ symmetric(x.mT @ gradient)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return matrix_exp(skew_matrix(coefficients, x.shape[-2])) @ x

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return orthonormal_columns(normal_like(like.new_empty(shape), generator))

    # Checks of points
    def shape_problem(self, shape: list[int]) -> str:
        if len(shape) >= 2 and shape[-2] >= max(2, shape[-1]) and shape[-1] >= 1:
            return ""
        return "expected (..., N, r) with N >= r and N >= 2, the vectors in columns"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return inspect_frames(x)

    def fault(self, x: Tensor, defect: float) -> str:
        return too_far("its columns are not orthonormal: max |X^T X - I| is", defect)

    def placeholder(self, x: Tensor) -> Tensor:
        return torch.eye(x.shape[-2], x.shape[-1], dtype=x.dtype, device=x.device)

    # Fast paths
    def score_products(self, x: Tensor, gx: Tensor, y: Tensor, gy: Tensor) -> Tensor:
        """Σ s_l(x) s_l(y) from tangent gradients, by whichever of two routes is cheaper."""
        if x.shape[-2] <= 4 * x.shape[-1] ** 2:
            return skew(gx @ x.mT).flatten(-2) @ skew(gy @ y.mT).flatten(-2).mT
        direct = cross_blocks(gx, gy) * cross_blocks(x, y)
        return (direct - cross_blocks(gx, y) * cross_blocks(x, gy)).sum([-2, -1]) / 2

    def dynamics(self, point_shape: torch.Size) -> Dynamics:
        tall = point_shape[0] > MOST_ROWS
        return _FrameDynamics(self, point_shape) if tall else super().dynamics(point_shape)


class _FrameDynamics(Dynamics):
    """Momenta are tangent vectors of a frame, at a cost linear in its size (Byrne and Girolami)."""

    fields: FrameFields

    def __init__(self, fields: FrameFields, shape: torch.Size) -> None:
        self.fields, self.shape = fields, shape

    def _frames(self, x: Tensor) -> Tensor:
        return x if len(self.shape) == 2 else x.unsqueeze(-1)

    def _tangent(self, x: Tensor, vector: Tensor) -> Tensor:
        return self.fields.tangent_part(self._frames(x), self._frames(vector)).flatten(-2)

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        variance = self._tangent(x, gradient).square().mean((-2, -1), keepdim=True)
        self.whitener = (variance + self.shape[0]).rsqrt()

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._tangent(x, normal_like(x, generator))

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.whitener * self._tangent(x, gradient)

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        frames, time = self._frames(x), step * self.whitener
        point, velocity = frame_geodesic(frames, (time * momentum).view(frames.shape))
        return point.view(x.shape), velocity.flatten(-2) / time, x.new_zeros(())


class StiefelFields(FrameFields):
    """Frames whose embedding is their entries, in geoopt's canonical or Euclidean metric."""

    def __init__(self, manifold: geoopt.Stiefel) -> None:
        super().__init__(manifold, "Stiefel")
        self.spin_weight = 0.5 if isinstance(manifold, geoopt.CanonicalStiefel) else 1.0

    def chart_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return terms_in_chart(*givens_angles(x), self.embed(gradient))

    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        """The squared length of the Cayley lift of `x` at `y` (Chakraborty and Vemuri, 2.3).

        The geodesic distance has no closed form. This one agrees with it to second order, is
        invariant, and is infinite where I + YᵀX is singular.
        """
        squared = self.orthonormal(y, self.logarithm(y, x)).square().sum(-1)
        return squared.nan_to_num(torch.inf, torch.inf)

    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        """The Cayley lift, with `x` taken as the origin so that no block of it is singled out."""
        top = x.mT @ y
        inverse: Tensor = torch.linalg.inv_ex(identity_like(top) + top)[0]
        lift = 2 * (x @ (inverse.mT - inverse) + (y - x @ top) @ inverse)
        if x.shape[-2] > x.shape[-1]:
            return lift
        # No path joins square frames of opposite orientation, though rounding would invent a lift.
        return lift.masked_fill((determinant(top.detach()) < 0)[..., None, None], torch.nan)

    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        """The Cayley retraction, which undoes `logarithm`."""
        spin = x.mT @ tangent / 2
        tilt = tangent / 2 - x @ spin
        inverse: Tensor = torch.linalg.inv(identity_like(spin) - skew(spin) + tilt.mT @ tilt)
        return 2 * (x + tilt) @ inverse - x

    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        return (tangent - (1 - math.sqrt(self.spin_weight)) * x @ (x.mT @ tangent)).flatten(-2)

    # Fast paths
    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        speed2, casimir = self.overlap(x)
        gx, gy = self.tangent_part(x, x_gradient), self.tangent_part(y, y_gradient)
        vx, vy = (gx - x @ (gx.mT @ x)) / 2, (gy - y @ (gy.mT @ y)) / 2  # Σ s_l K_l
        ex, ey = x.flatten(-2), y.flatten(-2)
        u = squared_distances(ex, ey)
        mixed = -difference_products(ex, ey, vx.flatten(-2), vy.flatten(-2))
        overlap = speed2 - casimir * u / 2
        excess = cross_blocks(x, y) - identity_like(x)
        along2 = (u - (excess * excess.mT).sum([-2, -1])) / 2
        return u, self.score_products(x, gx, y, gy), 2 * (mixed - overlap), -4 * along2


register_killing_fields(geoopt.Stiefel, StiefelFields)
