"""The Bingham family of axes and of unit quaternions."""

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, symmetric
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import Family, Parametrization, linear_in_entries
from torch_ksd.distributions.integrals.sphere import log_bingham_mean
from torch_ksd.distributions.parametric import square
from torch_ksd.distributions.sampling.rejection import sample_bingham
from torch_ksd.geometry import eigenbasis


def times(A: Tensor, x: Tensor) -> Tensor:
    """A x, for matrices and vectors whose leading axes broadcast."""
    return torch.einsum("...ij,...j->...i", A, x)  # which, unlike @, makes no copy of A a point


def draw_bingham(A: Tensor, slots: Tensor, generator: torch.Generator | None) -> Tensor:
    """One draw from exp(xᵀ A[slot] x) for each of `slots`."""
    values, vectors = torch.linalg.eigh(A)
    local = sample_bingham((values[:, -1:] - values)[slots], generator)
    return local @ vectors[0].T if len(A) == 1 else times(vectors[slots], local)


class Bingham(Family):
    """p(x) ∝ exp(xᵀAx) on the sphere, the same at x and −x.

    Only the symmetric part of `A` `(..., N, N)` counts, and only up to a multiple of the identity.

    >>> tk.Bingham(torch.diag(torch.tensor([0.0, 0.0, 9.0]))).mode.abs()
    tensor([0., 0., 1.])
    """

    parameters = {"A": 2}
    units = {"A": "rad⁻²"}
    precision_parameter = ("A", 1)
    default_manifold, axial = geoopt.Sphere(), True
    has_one_mode = True
    shuffle_modes = Density.shuffle_modes  # its draws are exact, so no chain need cross over
    A: Tensor

    def __init__(self, A: Tensor) -> None:
        A = symmetric(square(A, "A"))
        super().__init__(geoopt.Sphere(), A.shape[-1:], A=A)

    @property
    def mode(self) -> Tensor:
        """The top eigenvector, of either sign."""
        with full_precision(self.A):
            return eigenbasis(self.A)[1][..., -1]

    @property
    @needs_float64
    def log_normalizer(self) -> Tensor:
        return log_bingham_mean(torch.linalg.eigvalsh(self.A.double())).to(self.dtype)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, A = self.broadcast(x, "A")
        return (times(A, x) * x).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x, A = self.broadcast(x, "A")
        return 2 * times(A, x)

    def natural_parameters(self) -> NaturalParameters:
        return Bingham, (self.A,)

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        return Bingham(left @ self.A @ left.mT)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        A = self.rows(self.A, 1)
        return draw_bingham(A, torch.arange(len(A) * count, device=A.device) // count, generator)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        return linear_in_entries(cls, x, [x.shape[2:] * 2], degree=2)
