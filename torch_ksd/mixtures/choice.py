"""Which components go with which manifold."""

import geoopt

from torch_ksd.manifolds.se import SE
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.torus import Torus
from torch_ksd.mixtures.directions import Circle, Sphere
from torch_ksd.mixtures.poses import Poses
from torch_ksd.mixtures.rotations import Rotations
from torch_ksd.mixtures.space import ComponentSpace


def component_space(manifold: geoopt.Manifold) -> ComponentSpace:
    if isinstance(manifold, SO) and manifold.n == 3:
        return Rotations()
    if isinstance(manifold, SE) and manifold.n == 3:
        return Poses(manifold.length_scale)
    if isinstance(manifold, geoopt.Sphere):
        return Sphere()
    if isinstance(manifold, Torus):
        return Circle()
    raise ValueError(
        "mixtures are for SO(3), SE(3), geoopt.Sphere() with directions (B, 3) and Torus() with "
        f"one angle (B, 1); got {manifold!r}"
    )
