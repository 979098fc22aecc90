"""What rotations, directions, frames and subspaces share: fields that turn them in each plane."""

import math

import geoopt
from torch import Tensor

from torch_ksd.geometry.adapter.factored import (
    MOST_COLUMNS,
    Factored,
    isometric_factors,
    weighted,
    with_quadratic_c2,
    with_radial_c2,
)
from torch_ksd.geometry.adapter.fields import KillingFields
from torch_ksd.geometry.widths import tau_of_space


class TurningFields(KillingFields):
    """One field for each E_ij = (e_i e_jᵀ − e_j e_iᵀ)/√2 with i < j, on points of N rows.

    They move the embedding rigidly, and `factored.py` has the names v, a and b that are used here.
    """

    def __init__(self, manifold: geoopt.Manifold, space: str = "") -> None:
        super().__init__(manifold, space, compact=True)
        self.time_per_radian = math.sqrt(2)

    def embed(self, x: Tensor) -> Tensor:
        return x.flatten(-self.point_ndim)

    def field_count(self, x: Tensor) -> int:
        rows = x.shape[-self.point_ndim]
        return rows * (rows - 1) // 2

    def motion(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The scores, and the velocity v = Σ s_l J_l at which they move the embedding."""
        scores = self.differentiate(x, gradient)
        return scores, (scores.unsqueeze(-2) @ self.embedded_fields(x)).squeeze(-2)

    def overlap(self, x: Tensor) -> tuple[float, float]:
        """The a and b of Σ J_l(x)·J_l(y) = a − b u/2."""
        casimir = (x.shape[-self.point_ndim] - 1) / 2
        return casimir * (x.shape[-1] if self.point_ndim == 2 else 1), casimir

    def c2_of_u(self) -> float | None:
        """The k of c2 = k u + u²/2, if a turn in one plane joins any two points."""
        return None

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        of_u = self.c2_of_u() if alone else None
        # The widest features are the scores, or else the upper triangle of c2's quadratic form.
        size = self.embed(x[:, :1]).shape[-1]
        if (self.field_count(x) if of_u else math.comb(size + 2, 2)) > MOST_COLUMNS:
            return None
        f = isometric_factors(self.embed(x), *self.motion(x, gradient), *self.overlap(x))
        f = with_radial_c2(f, of_u, 0.5) if of_u else with_quadratic_c2(f, self.embedded_fields(x))
        return weighted(f, weights)

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        speed2, casimir = self.overlap(x)  # whose ratio is the variance of uniform points
        return x.new_full([1], tau_of_space(speed2 / casimir))
