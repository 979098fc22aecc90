"""Exact ray tracing of convex solids, in a few tensor operations."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import unit
from torch_ksd.geometry import Symmetry


class Hits(NamedTuple):
    """The result of tracing rays against a solid, with vectors in the solid's own frame.

    `seen` `(B, rays)` tells which rays meet it. `point` and `normal` `(B, 3, rays)` give where they
    do, and the surface's normal there.
    """

    seen: Tensor
    point: Tensor
    normal: Tensor


class Solid(NamedTuple):
    """A shape inscribed in the unit sphere.

    `trace` intersects rays with it, `symmetry` is that of the unmarked shape, and `mark`, if there
    is one, tells which hits fall on its dark mark.
    """

    trace: Callable[[Tensor, Tensor], Hits]
    symmetry: Symmetry
    mark: Callable[[Hits], Tensor] | None = None


def _trace_polyhedron(normals: Tensor, inradius: float, start: Tensor, towards: Tensor) -> Hits:
    """Intersect rays with the polyhedron whose faces have `normals` `(F, 3)` at `inradius`.

    The rays are `start` + t `towards`, each `(B, 3, rays)` or `(B, 3, 1)`, with t growing towards
    the camera. A ray is inside after it has crossed the last back face and until it crosses the
    first front face, which is the one that the camera sees.
    """
    slopes = normals @ towards
    heights = (inradius - normals @ start) / slopes
    # Infinities hide the faces of the other kind, several times faster than masks would.
    hidden = slopes.new_tensor(math.inf).copysign(slopes).neg_()
    near = heights.maximum(hidden)
    front = near.amin(1, keepdim=True)
    back = torch.minimum(heights, hidden, out=heights).amax(1, keepdim=True)
    faces = near.eq_(front)  # two of them, for a ray through an edge
    normal = normals.T @ faces / faces.sum(1, keepdim=True)
    return Hits((front > back)[:, 0], start + front * towards, normal)


def trace_frustum(
    radius: float, taper: float, bottom: float, top: float, start: Tensor, towards: Tensor
) -> Hits:
    """Intersect rays with the solid x² + y² ≤ (radius − taper · z)², for `bottom` ≤ z ≤ `top`.

    It is a cylinder if `taper` is 0. The rays are as for `_trace_polyhedron`.
    """
    signs = start.new_tensor([[1.0], [1.0], [-(taper**2)]])
    linear = start.new_tensor([[0.0], [0.0], [radius * taper]])
    # At `start` + t `towards`, the side's equation is a t² + 2 b t + c = 0.
    a = (signs * towards * towards).sum(1, keepdim=True)
    b = ((signs * start + linear) * towards).sum(1, keepdim=True)
    c = ((signs * start + 2 * linear) * start).sum(1, keepdim=True) - radius**2
    discriminant = b * b - a * c
    stable = -b - discriminant.clamp_min(0).sqrt().copysign(b)
    sides = torch.cat([stable / a, c / stable], 1)
    z = start[:, 2:] + sides * towards[:, 2:]
    on_side = (discriminant > 0) & (z >= bottom) & (z <= top)
    side = sides.masked_fill(~on_side, -math.inf).amax(1, keepdim=True)
    facing = towards[:, 2:] > 0  # whether the top is the cap that can be seen
    cap = (torch.where(facing, top, bottom) - start[:, 2:]) / towards[:, 2:]
    on_cap = (a * cap + 2 * b) * cap + c <= 0
    point = start + torch.where(on_cap, cap, side) * towards
    outward = signs * point + linear
    outward = outward / outward.square().sum(1, keepdim=True).sqrt()
    along_z = start.new_tensor([[0.0], [0.0], [1.0]]) * torch.where(facing, 1, -1)
    return Hits((on_cap | (side > -math.inf))[:, 0], point, torch.where(on_cap, along_z, outward))


def polyhedron(group: str, inradius: float, order: int) -> Solid:
    """Build the regular solid whose face normals are `order`-fold rotation axes of `group`.

    The normals are the images of one such axis under the group. Those with a cosine above 0.999 are
    copies of one another, since distinct ones have at most 0.75, on the icosahedron.
    """
    symmetry = Symmetry(group)
    rotations = symmetry.rotations.float()
    trace = 1 + 2 * math.cos(2 * math.pi / order)
    turn = rotations[(rotations.diagonal(0, 1, 2).sum(1) - trace).abs().argmin()]
    normals = rotations @ unit((turn - turn.T)[[2, 0, 1], [1, 2, 0]])
    repeated = (normals @ normals.T > 0.999).tril(-1).any(1)
    return Solid(partial(_trace_polyhedron, normals[~repeated], inradius), symmetry)
