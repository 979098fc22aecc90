"""Bingham and Fisher-Bingham families of frames and subspaces."""

import torch
from torch import Tensor

from torch_ksd._tensors import full_precision, symmetric, uniform_like
from torch_ksd.densities.family import Parametric, parameter, square
from torch_ksd.densities.matrix_fisher import frame_manifold
from torch_ksd.manifolds._rotations import determinant, eigenbasis
from torch_ksd.manifolds.grassmann import Grassmann


def _left(A: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("...ij,...jk->...ik", A, x)  # which, unlike @, makes no copy of A a point


class MatrixBingham(Parametric):
    """p(X) ∝ exp(tr B XᵀAX) for `A` `(..., N, N)` and `B` `(..., r, r)`, taken as symmetric.

    It is on SO(N) if r = N, else on the Stiefel manifold.
    """

    parameters = {"A": 2, "B": 2}
    A: Tensor
    B: Tensor

    def __init__(self, A: Tensor, B: Tensor) -> None:
        A, B = symmetric(square(A, "A")), symmetric(square(B, "B"))
        shape = A.shape[-1], B.shape[-1]
        super().__init__(frame_manifold(*shape, "A and B"), shape, A=A, B=B)

    @property
    def mode(self) -> Tensor:
        """One of the modes: B's positive eigenvalues meet A's largest, its negative A's least."""
        rows, columns = self.point_shape
        with full_precision(self.A):
            (_, left), (values, right) = eigenbasis(self.A), eigenbasis(self.B)
            index = torch.arange(columns, device=self.device) + (values >= 0) * (rows - columns)
            left = left.take_along_dim(index.unsqueeze(-2), -1)
            return self._oriented(left, right, torch.ones_like(values))

    def _oriented(self, left: Tensor, right: Tensor, signs: Tensor) -> Tensor:
        """left · diag(signs) · rightᵀ, with the last sign set to keep a square one a rotation."""
        if left.shape[-1] == left.shape[-2]:
            last = determinant((left @ right.mT).detach()).sign() * signs[..., :-1].prod(-1)
            signs = torch.cat([signs[..., :-1], last.unsqueeze(-1)], -1)
        return left * signs.unsqueeze(-2) @ right.mT

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return (self.gradient(x) * x).sum((-2, -1)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        x, A, B = self.against(x, "A", "B")
        return 2 * _left(A, x) @ B

    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        x, B = self.against(x, "B")
        right = torch.linalg.eigh(B)[1]
        signs = torch.where(uniform_like(x[..., 0, :], generator) < 0.5, -1.0, 1.0).to(x)
        return self._oriented(x @ right, right, signs)


class MatrixFisherBingham(Parametric):
    """p(X) ∝ exp(tr FᵀX + tr B XᵀAX), with the parameters of `MatrixFisher` and `MatrixBingham`."""

    parameters = {"F": 2, "A": 2, "B": 2}
    F: Tensor
    A: Tensor
    B: Tensor

    def __init__(self, F: Tensor, A: Tensor, B: Tensor) -> None:
        F = parameter(F, 2, "F")
        rows, columns = F.shape[-2:]
        A, B = symmetric(square(A, "A", rows)), symmetric(square(B, "B", columns))
        super().__init__(frame_manifold(rows, columns, "F"), (rows, columns), F=F, A=A, B=B)

    @property
    def mode(self) -> Tensor:
        return self.numerical_mode()

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, F, A, B = self.against(x, "F", "A", "B")
        return ((F + _left(A, x) @ B) * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        x, F, A, B = self.against(x, "F", "A", "B")
        return F + 2 * _left(A, x) @ B


class GrassmannBingham(Parametric):
    """p(X) ∝ exp(tr XᵀAX) on subspaces of dimension `rank`, for `A` `(..., N, N)`."""

    parameters = {"A": 2}
    unimodal = True
    A: Tensor

    def __init__(self, A: Tensor, rank: int) -> None:
        A = symmetric(square(A, "A"))
        if not 1 <= rank < A.shape[-1]:
            raise ValueError(f"rank must be from 1 to {A.shape[-1] - 1}, got {rank}")
        super().__init__(Grassmann(), (A.shape[-1], rank), A=A)
        self.rank = rank

    @property
    def mode(self) -> Tensor:
        with full_precision(self.A):
            return eigenbasis(self.A)[1][..., -self.rank :]

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return (self.gradient(x) * x).sum((-2, -1)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        x, A = self.against(x, "A")
        return 2 * _left(A, x)


class GrassmannFisher(GrassmannBingham):
    """p ∝ exp(tr FᵀP) in the projector P = XXᵀ: the Bingham density of F's symmetric part."""

    def __init__(self, F: Tensor, rank: int) -> None:
        super().__init__(square(F, "F"), rank)

    @property
    def F(self) -> Tensor:
        return self.A
