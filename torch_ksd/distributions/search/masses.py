"""The probability of each mode, which a score cannot see but the density's values can.

Each mode is integrated by importance sampling, from a Student's t in the moves from its peak. The
proposal is fitted to the mode in a few rounds, and a draw in another mode does not count.
"""

import math
import warnings

import torch
from scipy.stats import chi2
from torch import Tensor

from torch_ksd.distributions.search.basins import Basins, even_cube

_DRAWS, _ROUNDS = 1024, 3  # which give a bell-shaped mode's mass to about 1%
_LEAST_WORTH = 50  # effective draws, below which a mass is uncertain by over 15%
_STEP = 1e-6  # of the finite differences for the volume, in standard deviations


def mode_masses(basins: Basins) -> Tensor:
    """`(B, C)`, with a sum of 1."""
    if basins.real.shape[1] == 1:
        return basins.real.double()
    return weighted_draws(basins)[1].sum(2)


def weighted_draws(basins: Basins) -> tuple[Tensor, Tensor]:
    """Points `(B, C, n, *point)` and weights `(B, C, n)` that together stand for each density."""
    land, axes, d = basins.land, basins.axes, basins.land.dimension
    df, cube = max(3, d // 2), even_cube(_DRAWS, d + 1)
    radii = (torch.from_numpy(chi2.ppf(cube[:, :1].numpy(), df)) / df).rsqrt()
    noise = (torch.special.ndtri(cube[:, 1:]) * radii).to(axes)
    log_proposal = (noise.square().sum(1) / df).log1p() * (-(df + d) / 2)
    centre, own = torch.zeros_like(axes[:, :, :1]), torch.arange(axes.shape[1]).to(basins.labels)
    for turn in range(_ROUNDS):
        moves = centre + noise @ axes
        x = land.moved(basins.peaks, moves)
        # Beyond half a turn the moves would reach the same points again.
        inside = basins.of(x.flatten(1, 2)).view(x.shape[:3]) == own[:, None]
        inside &= land.turns(moves) < math.pi
        log_weights = (land.heights(x) - log_proposal).masked_fill(~inside, -math.inf)
        if turn == _ROUNDS - 1:
            break
        weights = log_weights.softmax(2).nan_to_num(1 / _DRAWS).unsqueeze(2)
        mean, worth = weights @ noise, 1 / weights.square().sum(3, keepdim=True)
        covariance = (weights * (noise - mean).mT) @ (noise - mean)
        # A few heavy draws say little of the shape, so the last one keeps its part.
        covariance = torch.eye(d).to(axes).lerp(covariance, worth / (worth + d * d + 1))
        centre, axes = centre + mean @ axes, torch.linalg.cholesky(covariance).mT @ axes
    shifted = (land.moved(basins.peaks, moves + _STEP * axis) for axis in axes.split(1, 2))
    edges = torch.stack([land.fields.orthonormal(x, (y - x) / _STEP) for y in shifted], -2)
    log_weights += torch.linalg.slogdet(edges @ edges.mT)[1].nan_to_num(-math.inf, -math.inf) / 2
    weights = log_weights.flatten(1).softmax(1).view_as(log_weights)
    masses = weights.sum(2)
    if not ((masses < 0.02) | (masses.square() >= _LEAST_WORTH * weights.square().sum(2))).all():
        warnings.warn(
            "a mode is so far from bell-shaped that its mass is uncertain by over 15%", stacklevel=3
        )
    return x, weights
