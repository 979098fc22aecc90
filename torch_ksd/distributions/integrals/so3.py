"""Integrals of the matrix Fisher density on SO(3), for evaluation. Training needs none of them.

In the frame of its proper SVD the density of the unit quaternion is exp(Σσ − Σ l_i q_i²), with
l_1 ≤ l_2 ≤ l_3. Both integrals use q = (√(1−u) e^{iα}, √u e^{iβ}), where u, α and β are uniform.
"""

import math

import numpy as np
import torch
from torch import Tensor

_CUTOFF = 30.0  # energies beyond this hold under 1e-12 of the mass
_BLOCK = 256  # items whose grids are held at once


def bingham_energies(sigma: Tensor) -> Tensor:
    """The l_i = 2(σ_j + σ_k)."""
    return 2 * (sigma.roll(1, -1) + sigma.roll(2, -1))


def _legendre(count: int) -> Tensor:
    """Gauss-Legendre nodes t and weights on [0, 1], then those of the variable sin²(πt/2)."""
    nodes, weights = (torch.from_numpy(part) / 2 for part in np.polynomial.legendre.leggauss(count))
    nodes = nodes + 0.5
    sin2 = (math.pi / 2 * nodes).sin().square()
    return torch.stack([nodes, weights, sin2, math.pi / 2 * weights * (math.pi * nodes).sin()])


_LINE_RULE, _GRID_RULE = _legendre(64), _legendre(24)


def _lifted(x: Tensor) -> Tensor:
    """`x` ≥ 0 moved off zero, where i0e has a kink and autograd would take the wrong side."""
    return x - x.detach() + x.detach().clamp_min(1e-20)


def log_scaled_normalizer(energies: Tensor) -> Tensor:
    """log E exp(−Σ l_i q_i²) under the uniform distribution, on 64 nodes in u."""
    l1, l2, l3 = energies.unsqueeze(-1).unbind(-2)
    sin2, weights = _LINE_RULE[2:].to(energies).unbind()
    # The nodes cover only the mass, and u = reach · sin² absorbs the Bessel functions' 1/√u ends.
    reach = _CUTOFF / l2.detach().clamp_min(_CUTOFF)
    u, du = reach * sin2, reach * weights
    first, second = _lifted(l1 / 2) * (1 - u), _lifted((l3 - l2) / 2) * u
    bessels = torch.special.i0e(first) * torch.special.i0e(second)
    return (bessels * torch.exp(-l2 * u) * du).sum(-1).log()


def _mass_below(energies: Tensor, limit: Tensor) -> Tensor:
    """The unnormalised mass where Σ l_i q_i² ≤ limit: exact in u, on a grid in α and β."""
    l1, l2, l3 = energies[..., None, None].unbind(-3)
    limit = limit[..., None, None]
    nodes, weights, sin2, _ = _GRID_RULE.to(energies).unbind()
    tiny = torch.finfo(energies.dtype).eps
    reach = (limit / l1.clamp_min(tiny)).clamp_max(1).sqrt().asin()
    low = l1 * (reach * nodes.unsqueeze(-1)).sin().square()
    # tan β = squeeze · tan φ crowds the nodes where a much larger l_3 leaves the mass.
    squeeze = ((l2 + limit + tiny) / (l3 + limit + tiny)).sqrt()
    stretch = 1 - sin2 + squeeze.square() * sin2
    high = l2 + (l3 - l2) * squeeze.square() * sin2 / stretch
    slope = (high - low).clamp_min(tiny * tiny)
    along_u = -torch.expm1(-torch.minimum(slope, (limit - low).clamp_min(0))) / slope
    measure = reach * weights.unsqueeze(-1) * weights * squeeze / stretch
    return (torch.exp(-low) * along_u * measure).sum((-2, -1))


def probability_below(energies: Tensor, energy: Tensor) -> Tensor:
    """The probability that a draw has Σ l_i q_i² of at most `energy`."""
    rows = energies.expand(*energy.shape, 3).reshape(-1, 3).split(_BLOCK)
    limits = energy.clamp(0, _CUTOFF).reshape(-1).split(_BLOCK)
    blocks = [
        _mass_below(block, limit) / _mass_below(block, block.new_tensor(_CUTOFF))
        for block, limit in zip(rows, limits, strict=True)
    ]
    return torch.cat(blocks).clamp_max(1).view(energy.shape)
