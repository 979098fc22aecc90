"""Exact draws from exp(Σ σ_i X_ii) on SO(N), one for each row of proper singular values σ."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_ksd.densities._fisher_so3 import bingham_energies
from torch_ksd.densities._rejection import (
    rejection_sample,
    sample_bingham,
    sample_von_mises_fisher,
)
from torch_ksd.manifolds._rotations import determinant
from torch_ksd.manifolds.quaternions import quaternion_to_matrix


def sample_diagonal_fisher(sigma: Tensor, generator: torch.Generator | None) -> Tensor:
    if sigma.shape[-1] == 3:
        energy = torch.nn.functional.pad(bingham_energies(sigma), (1, 0))
        return quaternion_to_matrix(sample_bingham(energy, generator), "wxyz")
    return rejection_sample(
        lambda slots: _propose_by_columns(sigma[slots], generator),
        len(sigma),
        sigma.device,
        generator,
    )


def log_sphere_mean(kappa: Tensor, d: int) -> Tensor:
    """log E exp(κ x_1) for x uniform on the unit sphere of R^d."""
    k, order = kappa.detach().double().cpu().numpy(), d / 2 - 1
    # The scaled Bessel function underflows for small κ, and the series overflows for large κ.
    limit = max(1.0, order)
    small, large = np.minimum(k, limit), np.maximum(k, limit)
    series = np.log(special.hyp0f1(d / 2, small**2 / 4))
    bessel = np.log(special.ive(order, large)) + large + order * np.log(2 / large)
    value = np.where(k <= limit, series, bessel + special.gammaln(d / 2))
    return torch.as_tensor(value).to(kappa)


def _drop_direction(basis: Tensor, z: Tensor) -> Tensor:
    """An orthonormal basis of what is left of span(basis) without `basis @ z` (Householder)."""
    v = z.clone()
    v[:, 0] += torch.where(z[:, 0] < 0, -1.0, 1.0)
    v = v.unsqueeze(-1)
    return (basis - 2 * (basis @ v) @ v.mT / v.square().sum(-2, keepdim=True))[..., 1:]


def _propose_by_columns(sigma: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Hoff's (2009) proposal: each column is von Mises-Fisher in the space that the others left.

    The last two columns are drawn together, as one angle, which keeps the determinant at one.
    """
    count, n = sigma.shape
    # A negative last σ would make the bound useless. On SO(N), X_11 + ... − X_NN ≤ N − 2 (Horn),
    # so that multiple of it is moved from the proposal into the acceptance.
    signs = torch.cat([sigma.new_ones(n - 1), -sigma.new_ones(1)])
    moved = (-sigma[:, -1]).clamp_min(0)
    sigma = sigma - moved.unsqueeze(-1) * signs
    basis = torch.eye(n).to(sigma).expand(count, n, n)
    columns, log_acceptance = [], sigma.new_zeros(count)

    def draw(theta: Tensor, bound: Tensor) -> Tensor:
        d = theta.shape[-1]
        log_acceptance.add_(log_sphere_mean(theta.norm(dim=-1), d) - log_sphere_mean(bound, d))
        return sample_von_mises_fisher(theta, generator)

    for j in range(n - 2):
        z = draw(sigma[:, j, None] * basis[:, j], sigma[:, j])
        columns.append(basis @ z.unsqueeze(-1))
        basis = _drop_direction(basis, z)
    orientation = determinant(torch.cat([*columns, basis], -1)).sign()
    basis = torch.stack([basis[..., 0], basis[..., 1] * orientation.unsqueeze(-1)], -1)
    block = sigma[:, -2:, None] * basis[:, -2:]
    theta = torch.stack([block[:, 0, 0] + block[:, 1, 1], block[:, 0, 1] - block[:, 1, 0]], -1)
    cos, sin = draw(theta, sigma[:, -2:].sum(-1)).unbind(-1)
    x = torch.cat([*columns, basis @ torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)], -1)
    return x, log_acceptance + moved * (x.diagonal(0, -2, -1) @ signs - (n - 2))
