"""Objects to render, as points on their surface: built in, or from a mesh file."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.files.meshes import read_mesh

if TYPE_CHECKING:
    import trimesh


def _box(size: tuple[float, float, float], centre: tuple[float, float, float]) -> trimesh.Trimesh:
    import trimesh  # which takes most of a second, and so waits until it is needed

    return trimesh.creation.box(size).apply_translation(centre)


def _legs(reach: float) -> list[trimesh.Trimesh]:
    """Return four legs below the plane z = 0, at x and y of ±`reach`."""
    return [_box((0.14, 0.14, 0.8), (x, y, -0.4)) for x in (-reach, reach) for y in (-reach, reach)]


def _surface_points(mesh: trimesh.Trimesh, count: int) -> Tensor:
    """Sample points `(count, 3)` uniformly by area; the fixed seed makes them repeatable."""
    import trimesh

    return torch.from_numpy(trimesh.sample.sample_surface(mesh, count, seed=0)[0])


def _into_unit_ball(points: Tensor) -> Tensor:
    """Centre the bounding box of the points, and scale them so that the furthest has norm 1."""
    points = points - (points.amax(0) + points.amin(0)) / 2
    return (points / points.norm(dim=-1).max()).float()


def shape_points(name: str = "chair", count: int = 4096) -> Tensor:
    """About `count` surface points `(count, 3)`, in the unit ball, of a built-in object.

    `"chair"` has no symmetry, and `"table"` a four-fold z axis (`Symmetry("C4")`).

    More points leave fewer holes in a depth image, and take longer to render.

    >>> tk.data.shape_points("table", 1000).shape
    torch.Size([1000, 3])

    Args:
        name: `"chair"` or `"table"`.
        count: About how many points to give.
    """
    if name == "chair":
        seat = _box((1.0, 1.0, 0.12), (0, 0, 0))
        back = _box((1.0, 0.12, 0.9), (0, 0.44, 0.5))
        arm = _box((0.12, 0.9, 0.35), (0.44, 0, 0.22))
        return _into_unit_ball(_surface_points(sum([back, arm, *_legs(0.43)], seat), count))
    if name == "table":
        top = _box((1.4, 1.4, 0.12), (0, 0, 0))
        # Four copies of one sample, or the points themselves would give the quarter turn away.
        quarter = _surface_points(sum(_legs(0.55), top), math.ceil(count / 4))
        turn = quarter.new_tensor([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
        return _into_unit_ball(torch.cat([quarter @ turn.matrix_power(k) for k in range(4)]))
    raise ValueError(f'the built-in objects are "chair" and "table", got {name!r}')


def mesh_points(path: str | Path, count: int = 4096) -> Tensor:
    r"""`count` surface points of an OFF, OBJ, PLY or STL mesh, fitted into the unit ball.

    The points have shape `(count, 3)`, are uniform by area, and are the same on every call. A file
    with no faces is a point cloud: they are then drawn from its finite points, which repeat if
    there are too few. A file that is cut short, or holds surfaces that are not polygons, is
    refused.

    The axes are the file's own, and `depth_images` shows them with y up. The file's origin and unit
    are not kept: the origin is the middle of the points' bounding box, and the unit is the distance
    from there to the furthest point.

    >>> from pathlib import Path
    >>> _ = Path("triangle.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3")
    >>> tk.data.mesh_points("triangle.obj", 100).shape
    torch.Size([100, 3])

    Args:
        path: The mesh file.
        count: The number of points.
    """
    import trimesh

    if count < 2:
        raise ValueError(f"count must be at least 2 for the points to have a size, got {count}")
    vertices, faces, _ = read_mesh(Path(path))
    if len(faces) == 0 and (vertices != vertices[:1]).any():
        chosen = np.resize(np.random.default_rng(0).permutation(len(vertices)), count)
        return _into_unit_ball(torch.from_numpy(vertices[chosen]))
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    if not 0 < mesh.area < np.inf:
        raise ValueError(f"{path} has no surface: neither faces with an area, nor distinct points")
    return _into_unit_ball(_surface_points(mesh, count))
