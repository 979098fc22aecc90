"""The Bingham family of subspaces, which is also known by Fisher's name."""

import geoopt
from torch import Tensor

from torch_ksd._utils import full_precision, symmetric
from torch_ksd.distributions.families.family import Family, Parametrization, linear_in_entries
from torch_ksd.distributions.families.matrix_bingham import left_product
from torch_ksd.distributions.parametric import square
from torch_ksd.geometry import Grassmann, eigenbasis


class GrassmannBingham(Family):
    """p(X) ∝ exp(tr XᵀAX) on subspaces of dimension `rank`, for `A` `(..., N, N)`."""

    parameters = {"A": 2}
    unimodal = True
    default_manifold = Grassmann()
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
        x, A = self.broadcast(x, "A")
        return (left_product(A, x) * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        x, A = self.broadcast(x, "A")
        return 2 * left_product(A, x)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """log p is of degree 1 in the projector XXᵀ, which is the space's embedding."""
        return linear_in_entries(lambda A: cls(A, x.shape[3]), x, [x.shape[2:3] * 2], degree=1)


class GrassmannFisher(GrassmannBingham):
    """p ∝ exp(tr FᵀP) in the projector P = XXᵀ: the Bingham density of F's symmetric part.

    Args:
        F: Matrices `(..., N, N)`.
        rank: The dimension of the subspaces.
    """

    def __init__(self, F: Tensor, rank: int) -> None:
        super().__init__(square(F, "F"), rank)

    @property
    def F(self) -> Tensor:
        return self.A
