"""The matrix Fisher family of rotations and frames."""

from functools import cached_property

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, symmetric
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import (
    FrameFamily,
    Parametrization,
    frame_manifold,
    linear_in_entries,
)
from torch_ksd.distributions.integrals.so3 import (
    bingham_energies,
    log_scaled_normalizer,
    probability_below,
)
from torch_ksd.distributions.integrals.sphere import log_sphere_mean
from torch_ksd.distributions.parametric import parameter
from torch_ksd.distributions.sampling.frames import (
    estimate_fisher_normalizer,
    sample_diagonal_fisher,
)
from torch_ksd.geometry import (
    nearest_frame,
    nearest_rotation,
    proper_singular_values,
    proper_svd,
    skew_basis,
)


def fisher_mode(F: Tensor) -> Tensor:
    """The rotation or the frame X that maximises tr FᵀX."""
    return nearest_rotation(F) if F.shape[-2] == F.shape[-1] else nearest_frame(F)


def fisher_precision(F: Tensor, mode: Tensor) -> Tensor:
    """Minus the Hessian of tr FᵀX at its mode, in the fields of SO(N) or the Stiefel manifold."""
    stretch = symmetric(mode.mT @ F if F.shape[-2] == F.shape[-1] else F @ mode.mT)
    basis = skew_basis(F.shape[-2], F)
    return torch.einsum("lij,...jk,mik->...lm", basis, stretch, basis)


class MatrixFisher(FrameFamily):
    """p(X) ∝ exp(tr FᵀX) for any real `F` `(..., N, r)`: on SO(N) if square, else on Stiefel.

    It is to rotations what the Gaussian is to vectors. With F = M P, the rotation M is the mode,
    and the larger the symmetric P, the tighter the density. `log_prob` is for a space of volume 1:
    subtract 2.289 for SO(3) of volume π².

    >>> p = tk.MatrixFisher(20 * torch.eye(3))
    >>> p.sample((100,)).shape
    torch.Size([100, 3, 3])
    """

    parameters = {"F": 2}
    units = {"F": "rad⁻²"}
    precision_parameter = ("F", 1)
    unimodal = simplest = True
    F: Tensor

    def __init__(self, F: Tensor) -> None:
        F = parameter(F, 2, "F")
        super().__init__(frame_manifold(F.shape, "F"), F.shape[-2:], F=F)

    @property
    def mode(self) -> Tensor:
        """The most likely point, or one of them where F does not single one out."""
        with full_precision(self.F):
            return fisher_mode(self.F)

    @property
    def precision(self) -> Tensor:
        with full_precision(self.F):
            return fisher_precision(self.F, self.mode)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, F = self.broadcast(x, "F")
        return (F * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        x, F = self.broadcast(x, "F")
        return F + torch.zeros_like(x)

    def natural_parameters(self) -> NaturalParameters:
        return MatrixFisher, (self.F,)

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        return MatrixFisher(left @ self.F @ right)

    def _inverted(self) -> Density:
        return MatrixFisher(self.F.mT)

    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, σ and V of each F, with the leading axes `(B, 1)`; the proper SVD, if F is square."""
        F = self.rows(self.F, 1).unsqueeze(1)
        if F.shape[-1] == F.shape[-2]:
            return proper_svd(F)
        u, sigma, vh = torch.linalg.svd(F)
        return u, sigma, vh.mT

    @cached_property
    def _annealed(self) -> tuple[Tensor, Tensor]:
        """From the exact sampler's proposals where they give 0.03 nats: far faster than chains."""
        sigma, rows = self._svd()[1][:, 0], self.point_shape[0]
        estimate, error = estimate_fisher_normalizer(sigma, rows, 1024, self._fixed())
        if (error > 0.03).any():
            return super()._annealed
        count = 4096 if self.F.requires_grad else 1  # the draws serve only for the gradient
        return estimate.view(self.batch_shape), self.sample(count, self._fixed())

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        rows, columns = self.point_shape
        u, sigma, v = self._svd()
        local = sample_diagonal_fisher(sigma[:, 0].repeat_interleave(count, 0), rows, generator)
        return u @ local.view(len(u), count, rows, columns) @ v.mT

    @property
    def exactly_normalised(self) -> bool:
        return self.point_shape in ((2, 2), (3, 3))

    @property
    @needs_float64
    def log_normalizer(self) -> Tensor:
        if self.point_shape == (2, 2):
            (a, b), (c, d) = (row.unbind(-1) for row in self.F.unbind(-2))
            return log_sphere_mean(torch.stack([a + d, b - c], -1).norm(dim=-1), 2)
        if self.point_shape != (3, 3):
            return super().log_normalizer
        sigma = proper_singular_values(self.F.double())
        return (sigma.sum(-1) + log_scaled_normalizer(bingham_energies(sigma))).to(self.dtype)

    @needs_float64
    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        """On SO(3) it is found by quadrature."""
        if self.point_shape != (3, 3):
            return super().credible_level(x, draws)
        with torch.no_grad():
            sigma = proper_singular_values(self.F.double())
            fit = self.unnormalized_log_prob(self.fields.checked(x.double(), "x"))
            sigma = self.per_point(sigma, fit.dim())
            level = probability_below(bingham_energies(sigma), sigma.sum(-1) - fit)
        return level.to(torch.promote_types(self.dtype, x.dtype))

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        return linear_in_entries(cls, x, [x.shape[2:]], degree=1)
