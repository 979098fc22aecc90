"""The key-point task: predicting a rotation from noisy projections of a rigid body's points."""

import math

import torch
from torch import Tensor

from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import SO, make_pose

# Eight points with no symmetry, spread about one unit along each axis.
_BODY = [
    [1.5, -0.3, 0.4], [-1.1, 0.9, 0.2], [0.2, 1.4, -0.9], [-0.6, -1.3, 0.8],
    [0.7, 0.5, 1.5], [-0.4, -0.2, -1.6], [1.0, -1.2, -0.7], [-1.3, 0.2, 0.3],
]  # fmt: skip


def uniform_rotations(count: int, generator: torch.Generator | None) -> Tensor:
    """Draw rotations `(count, 3, 3)` from the uniform distribution, as a plain tensor."""
    return SO(3).random(count, 3, 3, generator=generator).as_subclass(Tensor)


def keypoints(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Inputs `(count, 17)` and their uniform rotations `(count, 3, 3)`.

    An input holds the orthographic projections of eight points, with Gaussian noise, and
    log(σ / 0.2) for the noise's standard deviation σ, which is log-uniform between 0.05 and 0.8.

    The noise thus runs from slight to nearly the size of the body. 0.2 is the geometric mean of the
    two limits, so the last input is centred on zero.

    >>> inputs, rotations = tk.data.keypoints(5)
    >>> inputs.shape, rotations.shape
    (torch.Size([5, 17]), torch.Size([5, 3, 3]))

    Args:
        count: The number of items.
        generator: The source of random numbers; by default torch's global one.
    """
    rotations = uniform_rotations(count, generator)
    return _observe((torch.tensor(_BODY) @ rotations.mT)[..., :2], generator), rotations


def pose_keypoints(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """Inputs as for `keypoints`, but in perspective, and their poses `(count, 4, 4)` in mm.

    The body is about 150 mm wide, 400 to 600 mm from the camera, and up to 50 mm off its axis.

    It is the body of `keypoints` scaled by 50 mm, so a focal length of 500 / 50 = 10 gives
    projections of about the same size as there.

    >>> inputs, poses = tk.data.pose_keypoints(5)
    >>> inputs.shape, poses.shape
    (torch.Size([5, 17]), torch.Size([5, 4, 4]))

    Args:
        count: The number of items.
        generator: The source of random numbers; by default torch's global one.
    """
    rotations = uniform_rotations(count, generator)
    spread = 2 * torch.rand(count, 3, generator=generator) - 1
    translations = spread * torch.tensor([50.0, 50, 100]) + torch.tensor([0.0, 0, 500])
    points = 50 * torch.tensor(_BODY) @ rotations.mT + translations.unsqueeze(1)
    seen = Camera(torch.tensor([10.0, 10, 1]).diag()).project(points)
    return _observe(seen, generator), make_pose(rotations, translations)


def _observe(seen: Tensor, generator: torch.Generator | None) -> Tensor:
    """Flatten projections `(n, 8, 2)`, add noise, and append its log level, to give `(n, 17)`."""
    seen = seen.flatten(1)
    level = (
        torch.empty(len(seen), 1).uniform_(math.log(0.05), math.log(0.8), generator=generator).exp()
    )
    noise = torch.randn(seen.shape, generator=generator)
    return torch.cat([seen + level * noise, (level / 0.2).log()], -1)
