"""The rotation group SO(N)."""

import math
from collections.abc import Sequence

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from torch_ksd._tensors import identity_like, rounding_tolerance, widen
from torch_ksd.manifolds._rotations import (
    determinant,
    hat,
    inspect_rotations,
    nearest_rotation,
    rotation_log,
    skew,
)
from torch_ksd.manifolds.fields import (
    KillingFields,
    centred,
    difference_products,
    register_killing_fields,
)


class SO(geoopt.Manifold):
    """Rotations of Rⁿ as `(..., n, n)` matrices; a tangent vector at X is XΩ with Ω skew.

    The metric is that of the entries, as on geoopt's `EuclideanStiefel`. On SO(3), `dist` is
    therefore √2 times the rotation angle.
    """

    name = "SO"
    ndim = 2
    reversible = False

    def __init__(self, n: int = 3) -> None:
        super().__init__()
        if not isinstance(n, int) or n < 2:
            raise ValueError(f"SO(n) needs an integer n of at least 2, got {n!r}")
        self.n = n

    def extra_repr(self) -> str:
        return str(self.n)

    def projx(self, x: Tensor) -> Tensor:
        return nearest_rotation(widen(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ skew(x.mT @ u)

    egrad2rgrad = proju

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u * (u if v is None else v)).sum((-2, -1), keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x = widen(x)
        return x @ torch.linalg.matrix_exp(skew(x.mT @ widen(u)).contiguous())

    retr = expmap

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x = widen(x)
        return x @ rotation_log(x.mT @ widen(y))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return torch.linalg.vector_norm(self.logmap(x, y), dim=(-2, -1), keepdim=keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport by left translation: an isometry, though not the parallel transport."""
        return y @ skew(x.mT @ v)

    def random(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Uniform (Haar) rotations. As in geoopt, `size` ends in the point's shape `n, n`."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "size")
        noise = torch.randn(shape, dtype=dtype, device=device, generator=generator)
        q, r = torch.linalg.qr(widen(noise))
        q = torch.where(r.diagonal(0, -2, -1).unsqueeze(-2) < 0, -q, q)
        q[..., -1] *= determinant(q).sign().unsqueeze(-1)
        return geoopt.ManifoldTensor(q.to(noise.dtype).contiguous(), manifold=self)

    def origin(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """The identity."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "size")
        eye = torch.eye(self.n, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(eye.expand(shape).clone(), manifold=self)

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        if tuple(shape[-2:]) == (self.n, self.n):
            return True, None
        return False, f"`{name}` must end in ({self.n}, {self.n}), got {tuple(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if bool((inspect_rotations(widen(x))[1] <= atol + rtol).all()):
            return True, None
        return False, f"`X^T X != I` or `det X < 0` with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, f"`X^T u` is not skew with atol={atol}, rtol={rtol}"


class SOFields(KillingFields):
    """The left-invariant fields X E_ij, with E_ij = (e_i e_jᵀ − e_j e_iᵀ)/√2 for i < j."""

    def __init__(self, manifold: SO) -> None:
        super().__init__(manifold)
        self.n = manifold.n

    def embed(self, x: Tensor) -> Tensor:
        return x.flatten(-2)

    def basis(self, x: Tensor) -> Tensor:
        """The E_ij, `(L, n, n)`, in the dtype and on the device of `x`."""
        i, j = torch.triu_indices(self.n, self.n, 1, device=x.device).unbind(0)
        eye = identity_like(x)
        return math.sqrt(2) * skew(eye[i].unsqueeze(-1) * eye[j].unsqueeze(-2))

    def fields(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3) @ self.basis(x)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        i, j = torch.triu_indices(self.n, self.n, 1, device=x.device).unbind(0)
        return math.sqrt(2) * skew(x.mT @ gradient).flatten(-2).index_select(-1, i * self.n + j)

    def neighbours(self, x: Tensor, step: float) -> Tensor:
        basis = self.basis(x)
        basis = math.sqrt(2) * torch.cat([basis, -basis])
        angle = step / math.sqrt(2)
        turns = math.sin(angle) * basis + 2 * math.sin(angle / 2) ** 2 * basis @ basis
        return x.unsqueeze(-3) + x.unsqueeze(-3) @ turns

    def stein_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sx, sy = skew(x.mT @ x_gradient), skew(y.mT @ y_gradient)  # Σ s_l E_l
        ex, ey = centred(x.flatten(-2), y.flatten(-2))
        u = difference_products(ex, ey, ex, ey)
        mixed = -difference_products(ex, ey, (x @ sx).flatten(-2), (y @ sy).flatten(-2))
        overlap = (self.n - 1) / 2 * (self.n - u / 2)
        if self.n <= 3:  # XᵀY turns one plane, so ‖skew XᵀY‖² follows from the distance
            twist = u * (1 - u / 8)
        else:
            twist = skew(torch.einsum("...nia,...mib->...nmab", x, y)).square().sum([-2, -1])
        return u, sx.flatten(-2) @ sy.flatten(-2).mT, 2 * (mixed - overlap), -4 * twist

    def coordinates(self, x: Tensor) -> Tensor:
        """Angles in the body frame: the rotation vector on SO(3), else one a plane, i < j."""
        if self.n == 3:
            return hat(identity_like(x)).flatten(1) @ self.basis(x).flatten(1).mT / 2
        return torch.eye(self.n * (self.n - 1) // 2, dtype=x.dtype, device=x.device) / -math.sqrt(2)

    def default_tau(self) -> float:
        return min(1.0, 3 / self.n)  # uniform rotations lie at a mean squared distance of 2n

    def shape_problem(self, shape: list[int]) -> str:
        if shape[-2:] == [self.n, self.n]:
            return ""
        problem = f"expected (..., {self.n}, {self.n})"
        if self.n == 3 and shape[-1:] == [4]:
            problem += (
                '. Convert quaternions with torch_ksd.quaternion_to_matrix(q, order="wxyz") or '
                'order="xyzw"'
            )
        return problem

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return inspect_rotations(x)

    def fault(self, x: Tensor, defect: float) -> str:
        if defect == float("inf"):
            return "its determinant is negative, so it is a reflection"
        return (
            f"it is not orthogonal (max |R^T R - I| is {round(defect * 1000) / 1000}, and at most "
            f"{rounding_tolerance()} is taken for rounding)"
        )

    def placeholder(self, x: Tensor) -> Tensor:
        return identity_like(x)


register_killing_fields(SO, SOFields)
