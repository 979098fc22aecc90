"""A fixed stock of views of some meshes, from all the directions that a camera may have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import tracked
from torch_ksd.data.renders.tracing import Tracer
from torch_ksd.data.vision.crops import Crop, pixel_centres
from torch_ksd.geometry import make_pose

# A camera may be a little below the table's edge, and an object may not stand quite upright.
LOWEST_DEGREES = -10.0
# The camera's distance in radii. From further off, perspective changes a view by under a pixel.
_NEAREST, _FURTHEST = 3.0, 40.0
_SIDES = 32  # of an outline, which gives a box at any roll to within half a percent


class Views(NamedTuple):
    """V views, each through a camera that just frames the object. Lengths are in its radii."""

    layers: Tensor
    """As `Tracer.layers` gives, `(V, 7, size, size)`, in half precision."""
    poses: Tensor
    focals: Tensor
    """In half-widths of the picture."""
    outlines: Tensor
    """The silhouette's furthest points in evenly spread directions, `(V, n, 2)`, in half-widths."""
    objects: Tensor


def up_vector(up: str) -> Tensor:
    name = str(up).lower()
    if name.lstrip("+-") not in ("x", "y", "z") or len(name) > 2:
        raise ValueError(f"up must be the mesh's axis that points up, such as +z or -y; got {up!r}")
    return torch.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1)


def _rotations(count: int, up: Tensor | None, generator: torch.Generator) -> Tensor:
    """From directions on a Fibonacci spiral, with `up` upright in the picture if there is one."""
    lowest = -1 if up is None else math.sin(math.radians(LOWEST_DEGREES))
    steps, offsets = torch.arange(count).double(), torch.rand(2, generator=generator)
    height = 1 - (1 - lowest) * (steps + 0.05 + 0.9 * offsets[0]) / count
    around = (steps * (3 - 5**0.5) / 2 + offsets[1]) * 2 * math.pi
    right = torch.stack([-around.sin(), around.cos(), 0 * around], 1)
    level = (1 - height.square()).sqrt()
    forward = -torch.stack([level * around.cos(), level * around.sin(), height], 1)
    rotations = torch.stack([right, torch.linalg.cross(forward, right), forward], 1).float()
    if up is None:
        return rotations
    return rotations @ torch.stack([up.roll(1).abs(), torch.linalg.cross(up, up.roll(1).abs()), up])


def traced_views(
    tracers: Sequence[Tracer], count: int, size: int, up: Tensor | None, generator: torch.Generator
) -> Views:
    """`count` views of each mesh."""
    angles = torch.arange(_SIDES) * (2 * math.pi / _SIDES)
    ways, pixels = torch.stack([angles.cos(), angles.sin()]), pixel_centres(2 * size, angles)
    objects = torch.arange(len(tracers)).repeat_interleave(count)
    rotations = torch.cat([_rotations(count, up, generator) for _ in tracers])
    distances = _NEAREST * (_FURTHEST / _NEAREST) ** torch.rand(len(objects), generator=generator)
    poses = make_pose(rotations, pad(distances.unsqueeze(1), (2, 0)))
    layers = torch.empty(len(objects), 7, size, size, dtype=torch.float16)
    focals, outlines = torch.empty(len(objects)), torch.empty(len(objects), _SIDES, 2)
    for i in tracked(range(len(objects)), "Tracing views"):
        tracer = tracers[i // count]
        points = tracer.hull @ poses[i, :3, :3].T + poses[i, :3, 3]
        low, high = (points[:, :2] / points[:, 2:]).aminmax(dim=0)
        crop = Crop.around(torch.cat([low + 0.5, (high - low).clamp_min(1e-4)]), torch.eye(3), 1.05)
        poses[i, :3], points, focals[i] = (
            crop.rotation.T @ poses[i, :3],
            points @ crop.rotation,
            crop.focal,
        )
        seen = crop.focal * points[:, :2] / points[:, 2:]
        outlines[i] = seen[(seen @ ways).argmax(0)]
        rays = pixels * pad(crop.focal[None], (2, 0), value=1.0)
        layers[i] = tracer.smooth_layers(poses[i], rays.view(2 * size, 2 * size, 3))
    return Views(layers, poses, focals, outlines, objects)
