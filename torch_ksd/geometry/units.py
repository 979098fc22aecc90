"""Distances and sizes in the units that people read: degrees, and the labels' own length."""

import math

import geoopt
import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_ksd.geometry.adapter.fields import killing_fields
from torch_ksd.geometry.spaces.se import SE, split_pose
from torch_ksd.geometry.spaces.so import SO
from torch_ksd.geometry.spaces.torus import Torus


def _flat_radius(volume: np.ndarray, dimension: int, log_whole: float) -> np.ndarray:
    """In flat space, for a `volume` in units of exp(`log_whole`)."""
    log_unit_ball = dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)
    return volume ** (1 / dimension) * math.exp((log_whole - log_unit_ball) / dimension)


def _cap_angle(share: np.ndarray, size: int) -> np.ndarray:
    """On the unit sphere of R^`size`, where sin²(θ/2) has a beta distribution."""
    return 2 * np.arcsin(special.betaincinv(*[(size - 1) / 2] * 2, share) ** 0.5)


def _angle(manifold: geoopt.Manifold, shape: torch.Size, share: np.ndarray) -> np.ndarray:
    if isinstance(manifold, SO) and manifold.n == 3:
        return 2 * _cap_angle(share / 2, 4)  # two opposite caps of quaternions
    if isinstance(manifold, geoopt.Sphere):
        return _cap_angle(share, shape[0])
    if isinstance(manifold, Torus):
        return _flat_radius(share, shape[0], shape[0] * math.log(2 * math.pi))
    if isinstance(manifold, SO | geoopt.Stiefel):
        # Each column of a frame moves on a sphere one smaller than the last. Curvature is ignored.
        sizes = range(shape[0], max(shape[0] - shape[1], 1), -1)
        log_whole = sum(math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2) for n in sizes)
        return _flat_radius(share, sum(n - 1 for n in sizes), log_whole)
    raise NotImplementedError(f"a ball on {manifold!r} has no radius in degrees; use the volume")


def ball_radius(manifold: geoopt.Manifold, point_shape: torch.Size, volume: Tensor) -> Tensor:
    """The radius of the ball that has this `volume`, which is how a region's size is reported.

    It is in degrees for a share of a compact space, and in the points' own unit in Euclidean space.
    """
    values = volume.cpu().double().numpy()
    if isinstance(manifold, geoopt.Euclidean):
        radius = _flat_radius(values, point_shape.numel(), 0.0)
    else:
        radius = np.degrees(_angle(manifold, point_shape, values.clip(0, 1))).clip(0, 180)
    return torch.as_tensor(radius).to(volume.dtype).to(volume.device)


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
