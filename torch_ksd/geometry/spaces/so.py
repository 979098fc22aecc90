"""The rotation group SO(N)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, matrix_exp, normal_like, widen
from torch_ksd.geometry.adapter.charts import euler_angles, givens_angles, terms_in_chart
from torch_ksd.geometry.adapter.checks import too_far
from torch_ksd.geometry.adapter.fields import register_killing_fields
from torch_ksd.geometry.adapter.pairs import (
    Terms,
    cross_blocks,
    difference_products,
    squared_distances,
)
from torch_ksd.geometry.adapter.turns import TurningFields
from torch_ksd.geometry.rotations.algebra import (
    hat,
    inspect_rotations,
    nearest_rotation,
    orthonormal_columns,
    proper_signs,
    rotation_log,
    skew,
    skew_basis,
    skew_coordinates,
    skew_matrix,
)
from torch_ksd.geometry.rotations.exactness import inspect_quickly
from torch_ksd.geometry.spaces.lie_group import Group


class SO(Group):
    """Rotations of Rⁿ as `(..., n, n)` matrices; a tangent vector at X is XΩ with Ω skew.

    The metric is that of the entries, as on geoopt's `EuclideanStiefel`. On SO(3), `dist` is
    therefore √2 times the rotation angle.

    Args:
        n: The dimension of the space that is rotated.
    """

    name = "SO"
    ndim = 2

    def __init__(self, n: int = 3) -> None:
        super().__init__()
        if not isinstance(n, int) or n < 2:
            raise ValueError(f"n must be an integer of at least 2, got {n!r}")
        self.n = n

    def extra_repr(self) -> str:
        return str(self.n)

    def inverse(self, x: Tensor) -> Tensor:
        """The rotations that undo `x`."""
        return self._checked(x, "x").mT

    def projx(self, x: Tensor) -> Tensor:
        return nearest_rotation(x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x = widen(x)
        return x @ matrix_exp(skew(x.mT @ widen(u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x = widen(x)
        return x @ rotation_log(x.mT @ widen(y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport by left translation: an isometry, though not the parallel transport."""
        return y @ skew(x.mT @ v)


class SOFields(TurningFields):
    """The left-invariant fields X E_ij.

    Each turns the body in one plane of its own frame. In the terms of `factored.py`, b = (N − 1)/2
    and a = N b, and Σ_l (J_l·d)² = ‖skew XᵀY‖². Up to SO(3), XᵀY turns one plane by an angle θ.
    That sum is then 2 sin²θ, and as u = 4 (1 − cos θ), it is u − u²/8.
    """

    def __init__(self, manifold: SO) -> None:
        super().__init__(manifold)
        self.n = manifold.n

    def basis(self, x: Tensor) -> Tensor:
        return skew_basis(self.n, x)

    def fields(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3) @ self.basis(x)

    def embedded_fields(self, x: Tensor) -> Tensor:
        return torch.einsum("...ij,ljk->...lik", x, self.basis(x)).flatten(-2)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return skew_coordinates(x.mT @ gradient)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        return x @ matrix_exp(skew_matrix(coefficients, self.n))

    def neighbours(self, x: Tensor, step: float) -> Tensor:
        """By Rodrigues' formula, which is exact for a turn in one plane."""
        basis = self.basis(x)
        basis = math.sqrt(2) * torch.cat([basis, -basis])
        angle = step / math.sqrt(2)
        turns = math.sin(angle) * basis + 2 * math.sin(angle / 2) ** 2 * basis @ basis
        return x.unsqueeze(-3) + x.unsqueeze(-3) @ turns

    def location_slope(self, mode: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """Here p is moved by left translation, so that its axes stay fixed in the body."""
        return self.differentiate(mode, gradient @ x.mT @ mode)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        return self.differentiate(x, tangent)

    def coordinates(self, x: Tensor) -> Tensor:
        """Angles in the body frame: the rotation vector on SO(3), else one a plane, i < j."""
        if self.n == 3:
            return hat(identity_like(x)).flatten(1) @ self.basis(x).flatten(1).mT / 2
        return torch.eye(self.field_count(x), dtype=x.dtype, device=x.device) / -math.sqrt(2)

    def rotation_size(self) -> int:
        return self.n

    def chart_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        chart = euler_angles if self.n == 3 else givens_angles
        return terms_in_chart(*chart(x), self.embed(gradient))

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        q = orthonormal_columns(normal_like(like.new_empty(shape), generator))
        return q * proper_signs(q)

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        return -x @ rotation_log(x.mT @ y)

    # Checks of points
    def fixed_shape(self) -> list[int] | None:
        return [self.n, self.n]

    def shape_problem(self, shape: list[int]) -> str:
        if shape[-2:] == [self.n, self.n]:
            return ""
        problem = f"expected (..., {self.n}, {self.n})"
        if shape[-2:] == [self.n + 1, self.n + 1]:
            problem += (
                f". Full poses belong to SE({self.n}), and need KSDLoss(RotationTranslation) as "
                f"a loss. Their rotations are [..., :{self.n}, :{self.n}]"
            )
        if self.n == 3 and shape[-1:] == [4]:
            problem += (
                '. Convert quaternions with torch_ksd.quaternion_to_matrix(q, order="wxyz") or '
                'order="xyzw"'
            )
        return problem

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not torch.jit.is_scripting():
            if self.n == 3:
                return inspect_quickly(x)
        return inspect_rotations(x)

    def fault(self, x: Tensor, defect: float) -> str:
        if defect == float("inf"):
            return "its determinant is negative, so it is a reflection"
        return too_far("it is not orthogonal: max |R^T R - I| is", defect)

    def placeholder(self, x: Tensor) -> Tensor:
        return identity_like(x)

    # Fast paths
    def turns_embedding(self) -> bool:
        return True

    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        sx, sy = skew(x.mT @ x_gradient), skew(y.mT @ y_gradient)  # Σ s_l E_l
        ex, ey = x.flatten(-2), y.flatten(-2)
        u = squared_distances(ex, ey)
        mixed = -difference_products(ex, ey, (x @ sx).flatten(-2), (y @ sy).flatten(-2))
        overlap = (self.n - 1) / 2 * (self.n - u / 2)
        if self.n <= 3:  # noqa: SIM108
            along2 = u * (1 - u / 8)
        else:
            along2 = skew(cross_blocks(x, y)).square().sum([-2, -1])
        return u, sx.flatten(-2) @ sy.flatten(-2).mT, 2 * (mixed - overlap), -4 * along2

    def motion(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        spin = skew(x.mT @ gradient)
        return skew_coordinates(spin), self.embed(x @ spin)

    def c2_of_u(self) -> float | None:
        return -4.0 if self.n <= 3 else None


register_killing_fields(SO, SOFields)
