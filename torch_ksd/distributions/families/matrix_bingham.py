"""The Bingham family of rotations and frames, which has several symmetric modes."""

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import full_precision, symmetric, uniform_like
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.family import (
    FrameFamily,
    Parametrization,
    as_matrix,
    frame_manifold,
)
from torch_ksd.distributions.parametric import square
from torch_ksd.geometry import eigenbasis, proper_signs


def left_product(A: Tensor, x: Tensor) -> Tensor:
    """A X, for matrices whose leading axes broadcast."""
    return torch.einsum("...ij,...jk->...ik", A, x)  # which, unlike @, makes no copy of A a point


def _oriented(left: Tensor, right: Tensor) -> Tensor:
    """left · rightᵀ; if that is square, the last column's sign is set to make it a rotation."""
    if left.shape[-1] == left.shape[-2]:
        left = left * proper_signs((left @ right.mT).detach())
    return left @ right.mT


class MatrixBingham(FrameFamily):
    """p(X) ∝ exp(tr B XᵀAX) for `A` `(..., N, N)` and `B` `(..., r, r)`, taken as symmetric.

    It is on SO(N) if r = N, else on the Stiefel manifold.
    """

    parameters = {"A": 2, "B": 2}
    units = {"A": "rad⁻¹", "B": "rad⁻¹"}
    A: Tensor
    B: Tensor

    def __init__(self, A: Tensor, B: Tensor) -> None:
        A, B = symmetric(square(A, "A")), symmetric(square(B, "B"))
        shape = A.shape[-1], B.shape[-1]
        super().__init__(frame_manifold(shape, "A and B"), shape, A=A, B=B)

    @property
    def mode(self) -> Tensor:
        """One of the modes: B's positive eigenvalues meet A's largest, its negative A's least."""
        rows, columns = self.point_shape
        with full_precision(self.A):
            (_, left), (values, right) = eigenbasis(self.A), eigenbasis(self.B)
            index = torch.arange(columns, device=self.device) + (values >= 0) * (rows - columns)
            return _oriented(left.take_along_dim(index.unsqueeze(-2), -1), right)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, A, B = self.broadcast(x, "A", "B")
        return (left_product(A, x) @ B * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        x, A, B = self.broadcast(x, "A", "B")
        return 2 * left_product(A, x) @ B

    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        x, B = self.broadcast(x, "B")
        right = torch.linalg.eigh(B)[1]
        signs = torch.where(uniform_like(x[..., :1, :], generator) < 0.5, -1.0, 1.0).to(x)
        return _oriented(x @ right * signs, right)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is B, then A. B starts as the strongest pattern in the second moments, and A at 0."""
        (rows, columns), x = x.shape[2:], x.detach()
        moments = symmetric(torch.einsum("bn,bnia,bnjc->bijac", weights.detach(), x, x))
        uniform = torch.outer(torch.eye(rows).flatten(), torch.eye(columns).flatten()).to(x) / rows
        pattern = torch.linalg.svd(moments.flatten(1, 2).flatten(2) - uniform).Vh[:, 0]

        def density(theta: Tensor) -> Density:
            B, A = theta.split([columns * columns, rows * rows], -1)
            return cls(as_matrix(A, rows), as_matrix(B, columns))

        start = pad(symmetric(as_matrix(pattern, columns)).flatten(1), (0, rows * rows))
        return Parametrization(density, start, degree=2)
