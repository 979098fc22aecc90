"""The Fisher-Bingham family of rotations and frames."""

from dataclasses import replace

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import symmetric
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.family import (
    FrameFamily,
    Parametrization,
    as_matrix,
    frame_manifold,
)
from torch_ksd.distributions.families.matrix_bingham import MatrixBingham, left_product
from torch_ksd.distributions.parametric import parameter, square


class MatrixFisherBingham(FrameFamily):
    """p(X) ∝ exp(tr FᵀX + tr B XᵀAX), with the parameters of `MatrixFisher` and `MatrixBingham`.

    Args:
        F: The linear term, `(..., N, r)`.
        A: The quadratic term's left matrix, `(..., N, N)`.
        B: Its right matrix, `(..., r, r)`.
    """

    parameters = {"F": 2, "A": 2, "B": 2}
    units = {"F": "rad⁻²", "A": "rad⁻¹", "B": "rad⁻¹"}
    F: Tensor
    A: Tensor
    B: Tensor

    def __init__(self, F: Tensor, A: Tensor, B: Tensor) -> None:
        F = parameter(F, 2, "F")
        rows, columns = F.shape[-2:]
        A, B = symmetric(square(A, "A", rows)), symmetric(square(B, "B", columns))
        super().__init__(frame_manifold(F.shape, "F"), (rows, columns), F=F, A=A, B=B)

    @property
    def mode(self) -> Tensor:
        return self.numerical_mode()

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, F, A, B = self.broadcast(x, "F", "A", "B")
        return ((F + left_product(A, x) @ B) * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        x, F, A, B = self.broadcast(x, "F", "A", "B")
        return F + 2 * left_product(A, x) @ B

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is that of `MatrixBingham`, then F, which starts at zero.

        The fallback is the matrix Fisher family, with A = 0. On SO(3) that loses nothing of a tight
        cluster's shape, since F alone sets the mode and the whole precision.
        """
        rows, columns = x.shape[2:]
        start = pad(MatrixBingham.parametrize(x, weights, manifold).start, (0, rows * columns))

        def without_quadratic(chosen: Tensor) -> Parametrization:
            def density(theta: Tensor) -> Density:
                B, A, F = theta.split([columns * columns, rows * rows, rows * columns], -1)
                A = A.masked_fill(chosen.unsqueeze(-1), 0)
                return cls(as_matrix(F, rows), as_matrix(A, rows), as_matrix(B, columns))

            return Parametrization(density, start, degree=2)

        whole = without_quadratic(x.new_zeros(len(x), dtype=torch.bool))
        return replace(whole, fallback=without_quadratic)
