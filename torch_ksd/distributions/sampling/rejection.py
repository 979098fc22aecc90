"""Vectorised rejection sampling, and the samplers on spheres that other families build on."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_ksd._utils import normal_like, uniform_like, unit
from torch_ksd.distributions.integrals.sphere import bingham_saddle

_MAX_PROPOSALS = 1 << 16  # bounds the memory of a round; each missing draw still gets one
_LEAST_ACCEPTANCE, _WINDOW = 1e-3, 4096  # at the least rate, a window accepts about four


class NoExactSampler(Exception):
    """The density has no exact sampler, or none that is practical at its parameters."""


def rejection_sample(
    propose: Callable[[Tensor], tuple[Tensor, Tensor]],
    count: int,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    """Return `count` accepted draws `(count, ...)`, each of which may have its own distribution.

    `propose(indices)` returns one candidate for each entry of `indices`, which says what draw it is
    for, and the candidates' log acceptance probabilities. The number of tries for each missing draw
    doubles every round, up to `_MAX_PROPOSALS` in all.

    It raises `NoExactSampler` if the mean acceptance probability over `_WINDOW` or more proposals
    is below `_LEAST_ACCEPTANCE`, where a draw would cost over a thousand proposals.
    """
    pending = torch.arange(count, device=device)
    draws, tries, proposed, expected = None, 1, 0, 0.0
    while draws is None or len(pending):
        candidates, log_acceptance = propose(pending.repeat_interleave(tries))
        if draws is None:
            draws = torch.empty_like(candidates)
        uniform = uniform_like(log_acceptance, generator)
        found, first = (uniform.log() < log_acceptance).view(len(pending), tries).max(1)
        chosen = torch.arange(len(pending), device=device) * tries + first
        draws[pending[found]] = candidates[chosen[found]]
        proposed += len(candidates)
        expected += log_acceptance.exp().nansum().item()
        if proposed >= _WINDOW:
            if expected < _LEAST_ACCEPTANCE * proposed:
                raise NoExactSampler
            proposed, expected = 0, 0.0
        pending = pending[~found]
        tries = max(1, min(2 * tries, _MAX_PROPOSALS // max(len(pending), 1)))
    return draws


def sample_bingham(energy: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw one unit vector from exp(−Σ energy_i x_i²) for each row of `energy` `(n, d)`.

    The least entry of each row must be 0. The method is rejection from an angular central Gaussian
    (Kent, Ganeiber and Mardia, 2018). Any value of its parameter b in (0, d] gives exact draws, and
    the most efficient solves Σ 1/(b + 2 energy_i) = 1. Newton's method approaches that from below,
    so stopping after six steps can cost only acceptance rate.
    """
    d, b = energy.shape[-1], 2 * bingham_saddle(energy, 6)

    def propose(indices: Tensor) -> tuple[Tensor, Tensor]:
        rates, offset = energy[indices], b[indices]
        x = unit(normal_like(rates, generator) * (offset + 2 * rates).rsqrt())
        ratio = (offset[:, 0] + 2 * (rates * x.square()).sum(-1)) / d
        return x, d / 2 * (1 - ratio + ratio.log())

    return rejection_sample(propose, len(energy), energy.device, generator)


def outside(vectors: Tensor, frames: Tensor) -> Tensor:
    """Remove from `vectors` `(n, d)` their parts along the orthonormal columns of `frames`."""
    return vectors - (frames @ (frames.mT @ vectors.unsqueeze(-1))).squeeze(-1)


def sample_von_mises_fisher(
    theta: Tensor, generator: torch.Generator | None, frames: Tensor | None = None
) -> Tensor:
    """Draw one unit vector from exp(θ·x) for each row of `theta` `(n, d)`.

    The method is Wood's (1994) rejection sampler. With `frames` `(n, d, k)`, to whose columns θ
    must be orthogonal, the draws are orthogonal to them too. If ‖θ‖ is at most 1e-12, the density
    is as good as uniform and θ may be impossible to normalise, so a random mean direction is used.
    """
    taken = theta.new_zeros(*theta.shape, 0) if frames is None else frames
    m = theta.shape[-1] - taken.shape[-1] - 1
    kappa = torch.linalg.vector_norm(theta, dim=-1, keepdim=True)
    mean = unit(outside(torch.where(kappa > 1e-12, theta, normal_like(theta, generator)), taken))
    b = m / (2 * kappa + (4 * kappa**2 + m**2).sqrt())

    def propose(indices: Tensor) -> tuple[Tensor, Tensor]:
        mu, k, scale = mean[indices], kappa[indices], b[indices]
        uniform = unit(outside(normal_like(mu, generator), taken[indices]))
        height = (uniform * mu).sum(-1, keepdim=True)
        z = (1 - height) / 2  # Beta(m/2, m/2)
        # Everything is written in 1 − cosine, which keeps its digits at high concentration.
        drop, typical = 2 * scale * z / (1 - (1 - scale) * z), 2 * scale / (1 + scale)
        ratio = (typical + drop - typical * drop) / (typical * (2 - typical))
        x = (1 - drop) * mu + (drop * (2 - drop)).clamp_min(0).sqrt() * unit(uniform - height * mu)
        return x, (k * (typical - drop) + m * ratio.log())[:, 0]

    return rejection_sample(propose, len(theta), theta.device, generator)


def sample_gamma(shape: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw from Gamma(`shape`, 1), entry by entry. `torch.distributions` takes no generator."""
    return torch._standard_gamma(shape.contiguous(), generator)
