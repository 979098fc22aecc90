"""The matrix Fisher family."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ksd._tensors import check_finite, full_precision, pad_right, widen
from torch_ksd.densities._fisher_sampling import sample_diagonal_fisher
from torch_ksd.densities._fisher_so3 import (
    bingham_energies,
    log_scaled_normalizer,
    probability_below,
)
from torch_ksd.densities.base import Density, align
from torch_ksd.manifolds._rotations import nearest_rotation, proper_svd
from torch_ksd.manifolds.so import SO, SOFields


def fisher_precision(F: Tensor, mode: Tensor, basis: Tensor) -> Tensor:
    """Minus the Hessian of tr FᵀX at its mode, in the Lie algebra's `basis` `(L, N, N)`."""
    return torch.einsum("lij,...jk,mik->...lm", basis, mode.mT @ F, basis)


class MatrixFisher(Density):
    """p(X) ∝ exp(tr FᵀX) on SO(N), for any real `F` of shape `(..., N, N)`.

    >>> p = MatrixFisher(20 * torch.eye(3))
    >>> p.sample((100,)).shape
    torch.Size([100, 3, 3])
    """

    fields: SOFields

    def __init__(self, F: Tensor) -> None:
        F = torch.as_tensor(F)
        if F.dim() < 2 or F.shape[-1] != F.shape[-2]:
            raise ValueError(f"F must have shape (..., N, N), got {list(F.shape)}")
        check_finite(widen(F), 2, "F")
        super().__init__(SO(F.shape[-1]))
        self._F = F
        self.batch_shape = F.shape[:-2]

    @property
    def F(self) -> Tensor:
        return widen(self._F)

    @property
    def mode(self) -> Tensor:
        """The most likely rotation, or one of them where F does not single one out."""
        with full_precision(self.F):
            return nearest_rotation(self.F)

    @property
    def precision(self) -> Tensor:
        with full_precision(self.F):
            return fisher_precision(self.F, self.mode, self.fields.basis(self.F))

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.fields.check_shape(x, "x")
        return (align(self.F, 2, x, 2) * x).sum((-2, -1))

    def gradient(self, x: Tensor) -> Tensor:
        return align(self.F, 2, x, 2) + torch.zeros_like(x)

    def sample(
        self, sample_shape: int | Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Exact draws, `(*batch_shape, *sample_shape, N, N)`, with no gradient.

        On SO(2) and SO(3) the cost does not depend on F. In higher dimensions, concentrated
        densities need about 2^(N(N−1)/4) proposals a draw, and more when det F < 0.
        """
        shape = torch.Size([sample_shape] if isinstance(sample_shape, int) else sample_shape)
        n = self.F.shape[-1]
        u, sigma, v = proper_svd(self.F.double().reshape(-1, 1, n, n))
        local = sample_diagonal_fisher(sigma[:, 0].repeat_interleave(shape.numel(), 0), generator)
        draws = u @ local.view(len(u), shape.numel(), n, n) @ v.mT
        return draws.reshape(*self.batch_shape, *shape, n, n).to(self.F.dtype)

    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log-density on SO(3), whose volume is taken as 1.

        Subtract log π² = 2.289 for the other volume in common use.
        """
        energies, energy = self._energies(x)
        value = -energy - pad_right(log_scaled_normalizer(energies), energy.dim())
        return value.to(torch.promote_types(self.F.dtype, x.dtype))

    def credible_level(self, x: Tensor) -> Tensor:
        """On SO(3), the probability of the rotations that are more likely than `x`."""
        with torch.no_grad():
            energies, energy = self._energies(x)
            level = probability_below(align(energies, 1, x, 2), energy)
        return level.to(torch.promote_types(self.F.dtype, x.dtype))

    def _energies(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Bingham energies, and how far log p(x) lies below the mode's, in float64."""
        if self.F.shape[-1] != 3:
            raise NotImplementedError("the normalising constant is available on SO(3) only")
        F, x = self.F.double(), self.fields.checked(x.double(), "x")
        u, _, v = proper_svd(F)
        sigma = (u * (F @ v)).sum(-2)  # differentiable in F, also where singular values repeat
        fit = (align(F, 2, x, 2) * x).sum((-2, -1))
        return bingham_energies(sigma), pad_right(sigma.sum(-1), fit.dim()) - fit

    def __repr__(self) -> str:
        return f"MatrixFisher({self.fields.space}, batch_shape={tuple(self.batch_shape)})"
