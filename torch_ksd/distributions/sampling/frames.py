"""Exact draws from exp(Σ σ_i X_ii) on SO(N) or a Stiefel manifold, one for each row of σ."""

import math

import torch
from torch import Tensor

from torch_ksd._utils import normal_like, unit
from torch_ksd.distributions.integrals.so3 import bingham_energies
from torch_ksd.distributions.integrals.sphere import log_sphere_mean
from torch_ksd.distributions.sampling.rejection import (
    outside,
    rejection_sample,
    sample_bingham,
    sample_von_mises_fisher,
)
from torch_ksd.geometry import proper_signs, quaternion_to_matrix


def sample_diagonal_fisher(sigma: Tensor, rows: int, generator: torch.Generator | None) -> Tensor:
    """Draw orthonormal frames `(n, rows, r)`, one for each row of `sigma` `(n, r)`.

    The density is exp(Σ σ_i X_ii). If the matrices are square they are rotations, and σ must be the
    singular values of the proper SVD, of which only the last may be negative. On SO(3) the draws
    come from the equivalent Bingham distribution of quaternions.
    """
    if sigma.shape[-1] == rows == 3:
        energy = torch.nn.functional.pad(bingham_energies(sigma), (1, 0))
        return quaternion_to_matrix(sample_bingham(energy, generator), "wxyz")

    def propose(indices: Tensor) -> tuple[Tensor, Tensor]:
        return _propose_frame(sigma[indices], rows, generator)

    return rejection_sample(propose, len(sigma), sigma.device, generator)


def _log_normaliser_ratio(theta: Tensor, bound: Tensor, d: int) -> Tensor:
    """Return log c(‖θ‖) − log c(`bound`), where c is the von Mises-Fisher normaliser in R^d.

    It is at most 0 for ‖θ‖ ≤ `bound`, and is one column's term of the log acceptance probability.
    """
    return log_sphere_mean(theta.norm(dim=-1), d) - log_sphere_mean(bound, d)


def _propose_frame(
    sigma: Tensor, rows: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Propose frames `(n, rows, r)`, and return them with their log acceptance probabilities.

    As in Hoff (2009), each column is drawn from a von Mises-Fisher distribution in the space
    orthogonal to the earlier columns. Square frames are left to `_propose_rotation`.
    """
    if sigma.shape[-1] == rows:
        return _propose_rotation(sigma, generator)
    frames, log_acceptance = sigma.new_zeros(len(sigma), rows, 0), sigma.new_zeros(len(sigma))
    for j, axis in enumerate(torch.eye(sigma.shape[-1], rows).to(sigma)):
        theta = outside(sigma[:, j, None] * axis, frames)
        log_acceptance += _log_normaliser_ratio(theta, sigma[:, j], rows - j)
        column = sample_von_mises_fisher(theta, generator, frames)
        frames = torch.cat([frames, column.unsqueeze(-1)], -1)
    return frames, log_acceptance


def _propose_rotation(sigma: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """Propose rotations `(n, N, N)`, and return them with their log acceptance probabilities.

    The method is that of `_propose_frame`, but the last two columns are drawn together as one
    angle, which keeps the determinant at 1.
    """
    n = sigma.shape[-1]
    # A negative last σ would make the bound useless. On SO(N), X_11 + ... − X_NN ≤ N − 2 (Horn),
    # so that multiple of it is moved from the proposal into the acceptance.
    signs = torch.cat([sigma.new_ones(n - 1), -sigma.new_ones(1)])
    moved = (-sigma[:, -1]).clamp_min(0)
    sigma = sigma - moved.unsqueeze(-1) * signs
    x, log_acceptance = _propose_frame(sigma[:, :-2], n, generator)
    for _ in range(2):
        x = torch.cat([x, unit(outside(normal_like(sigma, generator), x)).unsqueeze(-1)], -1)
    x = x * proper_signs(x)
    block = sigma[:, -2:, None] * x[:, -2:, -2:]
    theta = torch.stack([block[:, 0, 0] + block[:, 1, 1], block[:, 0, 1] - block[:, 1, 0]], -1)
    cos, sin = sample_von_mises_fisher(theta, generator).unbind(-1)
    x[..., -2:] = x[..., -2:] @ torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2)
    log_acceptance += _log_normaliser_ratio(theta, sigma[:, -2:].sum(-1), 2)
    return x, log_acceptance + moved * (x.diagonal(0, -2, -1) @ signs - (n - 2))


def estimate_fisher_normalizer(
    sigma: Tensor, rows: int, count: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The log-normalisers `(n,)` of those densities from `count` proposals each, and their errors.

    A normaliser is the sampler's envelope times its mean acceptance probability.
    """
    if sigma.shape[-1] == rows:
        moved = (-sigma[:, -1:]).clamp_min(0)
        kappas = torch.cat([sigma[:, :-2] - moved, sigma[:, -2:].sum(-1, True)], -1)
        envelope = (rows - 2) * moved[:, 0]
    else:
        kappas, envelope = sigma, sigma.new_zeros(len(sigma))
    for j, kappa in enumerate(kappas.unbind(-1)):
        envelope = envelope + log_sphere_mean(kappa, rows - j)
    logs = _propose_frame(sigma.repeat_interleave(count, 0), rows, generator)[1].view(-1, count)
    error = (logs.softmax(1).square().sum(1) - 1 / count).clamp_min(0).sqrt()
    return envelope + logs.logsumexp(1) - math.log(count), error
