"""geoopt's symmetric positive definite matrices, with the affine-invariant volume and metric."""

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, lower_inverse, matrix_exp, normal_like, symmetric
from torch_ksd.geometry.adapter.checks import too_far
from torch_ksd.geometry.adapter.dynamics import Dynamics
from torch_ksd.geometry.adapter.fields import KillingFields, register_killing_fields
from torch_ksd.geometry.adapter.pairs import Terms, terms_of
from torch_ksd.geometry.widths import tau_of_sample


def spd_log(x: Tensor) -> Tensor:
    """The matrix logarithm, with right first and second derivatives at repeated eigenvalues.

    The eigendecomposition is detached, and two Newton steps of value zero carry the derivatives.
    """
    values, vectors = torch.linalg.eigh(x.detach().nan_to_num(0.0, 0.0, 0.0))
    logs = values.clamp_min(torch.finfo(x.dtype).tiny).log()
    log = torch.diag_embed(logs)
    if torch.is_grad_enabled():
        gap = (logs.unsqueeze(-1) - logs.unsqueeze(-2)) / 2
        middle = (logs.unsqueeze(-1) + logs.unsqueeze(-2)) / 2
        divided = torch.where(gap == 0, 1.0, gap / gap.sinh()) / middle.exp()
        local = vectors.mT @ x @ vectors
        log = log + divided * (local - local.detach())
        residual = local - matrix_exp(log)
        log = log + divided * (residual - residual.detach())
    return vectors @ log @ vectors.mT


def _whitened(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and log(L⁻¹ Y L⁻ᵀ), for X = LLᵀ."""
    inverse = lower_inverse(torch.linalg.cholesky(x))
    return inverse, spd_log(symmetric(inverse @ y @ inverse.mT))


class _SPDDynamics(Dynamics):
    """Momenta are symmetric matrices in the frame of each point's own Cholesky factor.

    One mass for the fields cannot suit both nearly singular and well-conditioned matrices.
    """

    def _local(self, x: Tensor, gradient: Tensor) -> Tensor:
        root = torch.linalg.cholesky(x)
        return symmetric(root.mT @ gradient @ root).flatten(-2)

    def fit(self, x: Tensor, gradient: Tensor) -> None:
        self.whitener = (2 * self._local(x, gradient).square().mean((-2, -1), True) + 0.25).rsqrt()

    def momentum(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        return symmetric(normal_like(x, generator)).flatten(-2)

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.whitener * self._local(x, gradient)

    def drift(self, x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        half_way = matrix_exp((step * self.whitener * momentum).view(x.shape) / 2)
        carried = torch.linalg.cholesky(x) @ half_way
        point = symmetric(carried @ carried.mT)
        turn = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(point)[0], carried, upper=False
        )
        return point, (turn @ momentum.view(x.shape) @ turn.mT).flatten(-2), x.new_zeros(())


class SPDFields(KillingFields):
    """The N² fields EX + XEᵀ with E = e_i e_jᵀ, which generate the congruences X ↦ GXGᵀ."""

    def __init__(self, manifold: geoopt.SymmetricPositiveDefinite) -> None:
        super().__init__(manifold, "SPD")

    def embed(self, x: Tensor) -> Tensor:
        return x.flatten(-2)

    def fields(self, x: Tensor) -> Tensor:
        n = x.shape[-1]
        basis = torch.eye(n * n, dtype=x.dtype, device=x.device).view(-1, n, n)
        return 2 * symmetric(basis @ x.unsqueeze(-3))

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        return (2 * symmetric(gradient) @ x).flatten(-2)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        move = matrix_exp(coefficients.unflatten(-1, [x.shape[-1], x.shape[-1]]))
        return symmetric(move @ x @ move.mT)

    def congruence_root(self, x: Tensor, weights: Tensor) -> Tensor | None:
        """The Cholesky factor of each sample's mean, which is thus moved to the identity."""
        return torch.linalg.cholesky((weights[..., None, None] * x).sum(1, keepdim=True))

    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        return _whitened(y, x)[1].square().sum((-2, -1))

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        inverse, log = _whitened(x, y)
        return -inverse.mT @ log @ inverse

    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        root: Tensor = torch.linalg.cholesky(x)
        return root @ _whitened(x, y)[1] @ root.mT

    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        root = torch.linalg.cholesky(x)
        return symmetric(
            root @ matrix_exp(self.orthonormal(x, tangent).unflatten(-1, x.shape[-2:])) @ root.mT
        )

    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        inverse = lower_inverse(torch.linalg.cholesky(x))
        return symmetric(inverse @ tangent @ inverse.mT).flatten(-2)

    # Checks of points
    def shape_problem(self, shape: list[int]) -> str:
        return "" if len(shape) >= 2 and shape[-1] == shape[-2] else "expected (..., N, N)"

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        fixed = x.detach()
        asymmetry = (fixed - fixed.mT).abs().amax([-2, -1]) / fixed.abs().amax([-2, -1])
        failed = torch.linalg.cholesky_ex(symmetric(fixed))[1] != 0
        return symmetric(x), asymmetry.masked_fill(failed, float("inf"))

    def fault(self, x: Tensor, defect: float) -> str:
        if defect < float("inf"):
            return too_far("it is not symmetric: relative to its largest entry, by", defect)
        least = float(torch.linalg.eigvalsh(symmetric(x))[0])
        return f"it is not positive definite to within rounding: its least eigenvalue is {least}"

    def placeholder(self, x: Tensor) -> Tensor:
        return identity_like(x)

    # Fast paths
    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        sx, sy = self.differentiate(x, x_gradient), self.differentiate(y, y_gradient)
        d = x.unsqueeze(-3) - y.unsqueeze(-4)
        along_x = 2 * torch.einsum("...nmij,...njk->...nmik", d, x).flatten(-2)
        along_y = 2 * torch.einsum("...nmij,...mjk->...nmik", d, y).flatten(-2)
        overlap = 2 * (x.shape[-1] + 1) * self.embed(x) @ self.embed(y).mT
        return terms_of(d.square().sum([-2, -1]), sx, sy, along_x, along_y, overlap)

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        # A change of unit, made first because fourth powers of tiny entries underflow float32.
        scale = weights.sqrt()[..., None, None]
        return self.stein_terms(x * scale, x_gradient / scale, y * scale, y_gradient / scale)

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        embedded = self.embed(x)
        return tau_of_sample(embedded, weights, embedded.square().sum(-1).amax(-1, keepdim=True))

    def dynamics(self, point_shape: torch.Size) -> Dynamics:
        return _SPDDynamics(self)


register_killing_fields(geoopt.SymmetricPositiveDefinite, SPDFields)
