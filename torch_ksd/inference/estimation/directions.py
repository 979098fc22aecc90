"""The default fit of log p = θ·x on the sphere of Rᴺ, at a cost of N² a point.

These are the equations of `polynomial.py`, summed over the N(N − 1)/2 fields by hand. For any two
gradients, Σ_l (K_l·g)(K_l·h) = gᵀPh/2, where P = I − xxᵀ projects onto the tangent space. So the
curvature is A = E P/2, and the Stein operator on the test functions is (Pθ − (N − 1) x)/2.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_ksd._utils import identity_like
from torch_ksd.inference.estimation.equations import SINGULAR, Equations, Influence, Quadratic
from torch_ksd.inference.estimation.moments import weighted_moments


def _across(x: Tensor, gradient: Tensor) -> Tensor:
    return gradient - x * (x * gradient).sum(-1, keepdim=True)


class DirectionEquations(Equations):
    """The equations of score matching for a `DirectionParametrization`."""

    def _stretch(self) -> Tensor:
        return self.data.x.new_ones(len(self.data.x), 1, 1)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """The sample's mean m `(B, N, 1)` and covariance C `(B, N, N)`."""
        size = self.centre.shape[-1]
        shift, second = weighted_moments(self.data, lambda x, some: x - self.centre[some], size)
        shift = shift.unsqueeze(-1)
        return self.centre.mT + shift, second.baddbmm(shift, shift.mT, alpha=-1)

    def minimum(self) -> tuple[Tensor, Tensor]:
        """θ = (N − 1) (I − C − mmᵀ)⁻¹ m, which is (N − 1) v/(1 − m·v) for v = (I − C)⁻¹ m.

        On a tight sample 1 − m·v cancels. It equals tr C − v·Cm, since ‖m‖² + tr C = 1.
        """
        mean, covariance = self._moments
        root, failed = torch.linalg.cholesky_ex(identity_like(covariance) - covariance)
        v = torch.cholesky_solve(mean, root)
        gap = covariance.diagonal(0, 1, 2).sum(-1) - (v * (covariance @ mean)).sum((1, 2))
        least = torch.minimum(gap, root.diagonal(0, 1, 2).amin(-1).square())
        theta = (mean.shape[1] - 1) * v.squeeze(-1) / gap.unsqueeze(-1)
        return theta, (failed == 0) & (least > SINGULAR)

    def identifiable(self, theta: Tensor) -> Tensor:
        return identity_like(theta).expand(len(theta), -1, -1)

    def quadratic(self, theta: Tensor) -> Quadratic:
        mean, covariance = self._moments
        A = (identity_like(covariance) - covariance - mean @ mean.mT) / 2
        b = A @ theta.unsqueeze(-1) - (mean.shape[1] - 1) / 2 * mean
        return Quadratic(A, b.squeeze(-1), theta.new_zeros(()))

    def influences(self, theta: Tensor, quadratic: Quadratic) -> Iterator[Influence]:
        """As ever, but that h is left out: `response` does without it."""
        for x, w in self.chunks(theta.shape[-1]):
            stein = (_across(x, theta.unsqueeze(1)) - (x.shape[-1] - 1) * x) / 2
            yield Influence(x, w, x.new_zeros(()), stein, quadratic.b.unsqueeze(1))

    def response(self, chunk: Influence, change: Tensor) -> Tensor:
        return _across(chunk.x, change) / 2

    def self_pairs(self, theta: Tensor, inverse: Tensor, chunks: list[Influence]) -> Tensor:
        return torch.zeros_like(theta)  # the test functions do not depend on the sample
