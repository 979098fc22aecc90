"""The key-point task: a rotation from noisy projections of a rigid body's points."""

import math

import torch
from torch import Tensor

from torch_ksd.manifolds.so import SO

# Eight points with no symmetry, spread about one unit along each axis.
_BODY = [
    [1.5, -0.3, 0.4], [-1.1, 0.9, 0.2], [0.2, 1.4, -0.9], [-0.6, -1.3, 0.8],
    [0.7, 0.5, 1.5], [-0.4, -0.2, -1.6], [1.0, -1.2, -0.7], [-1.3, 0.2, 0.3],
]  # fmt: skip


def uniform_rotations(count: int, generator: torch.Generator | None) -> Tensor:
    return SO(3).random(count, 3, 3, generator=generator).as_subclass(Tensor)


def keypoints(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Inputs `(count, 17)` and their uniform rotations `(count, 3, 3)`.

    An input holds the orthographic projections of eight points, with Gaussian noise, and
    log(σ / 0.2) for the noise's standard deviation σ, which is log-uniform between 0.05 and 0.8.
    """
    rotations = uniform_rotations(count, generator)
    seen = (torch.tensor(_BODY) @ rotations.mT)[..., :2].flatten(1)
    level = torch.empty(count, 1).uniform_(math.log(0.05), math.log(0.8), generator=generator).exp()
    noise = torch.randn(seen.shape, generator=generator)
    return torch.cat([seen + level * noise, (level / 0.2).log()], -1), rotations
