"""The ambiguous task: predicting a rotation from a shaded picture of a symmetric solid.

The solids are those of the SYMSOL benchmark (Murphy et al., 2021), but the pictures are this
module's own, and much smaller and simpler. Results on the two cannot be compared.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import unit
from torch_ksd.data.tasks.keypoints import uniform_rotations
from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import Symmetry

_LIGHT = (0.36, 0.48, 0.8)  # off the line of sight, so that faces of equal slant differ in shade
_AMBIENT = 0.35  # the shade of an unlit face, where the background is 0 and full light 1
_MARK = 0.3  # the share of the light that a mark reflects: it is darker than any unlit face
_RAYS = 2  # a pixel averages this many rays each way, as a camera's averages over its area
_NOISE = 0.03  # the standard deviation of pixel noise, under a tenth of the ambient shade
_BLOCK = 16  # pictures traced at once, which keeps the rays in the processor's cache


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

    The rays are `start` `(B, 3, rays)` + t `towards` `(B, 3, 1)`, with t growing towards the
    camera. A ray is inside after it has crossed the last back face and until it crosses the first
    front face, which is the one that the camera sees.
    """
    slopes = normals @ towards
    heights = (inradius - normals @ start) / slopes
    near = heights.masked_fill(slopes < 0, math.inf)
    front = near.amin(1, keepdim=True)
    back = heights.masked_fill(slopes >= 0, -math.inf).amax(1, keepdim=True)
    faces = (near == front).float()  # two of them, for a ray through an edge
    normal = normals.T @ faces / faces.sum(1, keepdim=True)
    return Hits((front > back)[:, 0], start + front * towards, normal)


def _trace_frustum(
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


def _polyhedron(group: str, inradius: float, order: int) -> Solid:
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


def _first_face(hits: Hits) -> Tensor:
    """Return which hits lie on the tetrahedron's one face whose normal has positive x and y."""
    return (hits.normal[:, 0] > 0) & (hits.normal[:, 1] > 0)


def _side_dot(hits: Hits) -> Tensor:
    """Return which hits lie on a dot of radius 0.3 on the cylinder's side.

    At a height of 0.35 the dot lies wholly in one half, so it also tells the two ends apart.
    """
    centre = hits.point.new_tensor([[0.6], [0.0], [0.35]])
    return (hits.point - centre).square().sum(1) < 0.3**2


@cache
def _solids() -> dict[str, Solid]:
    """Build the solids by name. Their dimensions put every vertex and rim on the unit sphere."""
    tetrahedron = _polyhedron("T", 1 / 3, 3)
    cylinder = Solid(partial(_trace_frustum, 0.6, 0.0, -0.8, 0.8), Symmetry("D1", continuous=True))
    return {
        "tetrahedron": tetrahedron,
        "cube": _polyhedron("O", 3**-0.5, 4),
        "icosahedron": _polyhedron("I", ((5 + 2 * 5**0.5) / 15) ** 0.5, 3),
        "cone": Solid(partial(_trace_frustum, 0.5, 0.5, -0.6, 1.0), Symmetry(continuous=True)),
        "cylinder": cylinder,
        "marked tetrahedron": tetrahedron._replace(mark=_first_face),
        "marked cylinder": cylinder._replace(mark=_side_dot),
    }


def _named(name: str) -> Solid:
    if name not in _solids():
        raise ValueError(f"the built-in solids are {list(_solids())}, got {name!r}")
    return _solids()[name]


def solid_symmetry(name: str) -> Symmetry:
    """The symmetry of a built-in solid; of a marked one, that of its shape without the mark.

    >>> tk.data.solid_symmetry("cube").rotations.shape
    torch.Size([24, 3, 3])

    Args:
        name: As for `solid_images`.
    """
    return _named(name).symmetry


def render_solid(name: str, rotations: Tensor, size: int) -> Tensor:
    """Render noise-free pictures `(B, size, size)` of a solid under `rotations` `(B, 3, 3)`.

    The view is orthographic, down the z axis, with x to the right and y up.
    """
    solid = _named(name)
    steps = (torch.arange(_RAYS * size) + 0.5) * (2 / (_RAYS * size)) - 1
    x, y = torch.meshgrid(steps, steps, indexing="xy")
    pixels = Camera.convert_opengl(torch.stack([x, y, 0 * x], -1)).view(-1, 3).T.contiguous()
    images = []
    for block in rotations.float().split(_BLOCK):
        hits = solid.trace(block.mT @ pixels, block[:, 2:].mT)
        light = (block.new_tensor(_LIGHT) @ block).unsqueeze(1)
        shade = _AMBIENT + (1 - _AMBIENT) * (light @ hits.normal)[:, 0].clamp_min(0)
        if solid.mark is not None:
            shade = torch.where(solid.mark(hits), _MARK * shade, shade)
        rays = shade.masked_fill(~hits.seen, 0).view(-1, _RAYS * size, _RAYS * size)
        images.append(torch.nn.functional.avg_pool2d(rays, _RAYS))
    return torch.cat(images)


def solid_images(
    name: str, count: int, size: int = 24, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Shaded, noisy pictures `(count, 1, size, size)` of a solid, and their uniform rotations.

    Each picture is labelled with one rotation, though many would give the same picture: 12 for the
    `"tetrahedron"`, 24 for the `"cube"`, 60 for the `"icosahedron"`, a continuous ring of them for
    the `"cone"` and two rings for the `"cylinder"`. The `"marked tetrahedron"` has a dark face and
    the `"marked cylinder"` a dark dot, so their ambiguity depends on the view.

    >>> images, rotations = tk.data.solid_images("cube", 5)
    >>> images.shape, rotations.shape
    (torch.Size([5, 1, 24, 24]), torch.Size([5, 3, 3]))

    Args:
        name: The solid.
        count: The number of pictures.
        size: The side of the square images, in pixels.
        generator: The source of random numbers; by default torch's global one.
    """
    rotations = uniform_rotations(count, generator)
    images = render_solid(name, rotations, size)
    images += _NOISE * torch.randn(images.shape, generator=generator)
    return images.unsqueeze(1), rotations
