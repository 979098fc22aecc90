"""Distances in the units that people read."""

import geoopt
from torch import Tensor

from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.manifolds.se import SE, split_pose
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.torus import Torus


def part_distances(manifold: geoopt.Manifold, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """Named distances: angles in degrees, and a pose's rotation and translation apart."""
    if isinstance(manifold, SE):
        (R, t), (S, u) = split_pose(x), split_pose(y)
        return {**part_distances(SO(manifold.n), R, S), "translation": (t - u).norm(dim=-1)}
    squared = killing_fields(manifold).squared_distance(x, y).clamp_min(0)
    if isinstance(manifold, SO):
        return {"rotation, degrees": (squared / 2).sqrt().rad2deg()}
    if isinstance(manifold, geoopt.Sphere | Torus):
        return {"angle, degrees": squared.sqrt().rad2deg()}
    return {"distance": squared.sqrt()}
