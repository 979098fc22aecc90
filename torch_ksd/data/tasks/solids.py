"""The ambiguous task: predicting a rotation from a shaded picture of a symmetric solid.

The pictures are small, noisy and orthographic, and two of the solids have a mark. For results that
can be compared with published ones, see `symsol.py`.
"""

from functools import cache, partial

import torch
from torch import Tensor

from torch_ksd.data.tasks.convex import Hits, Solid, polyhedron, trace_frustum
from torch_ksd.data.tasks.keypoints import uniform_rotations
from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import Symmetry

_LIGHT = (0.36, 0.48, 0.8)  # off the line of sight, so that faces of equal slant differ in shade
_AMBIENT = 0.35  # the shade of an unlit face, where the background is 0 and full light 1
_MARK = 0.3  # the share of the light that a mark reflects: it is darker than any unlit face
_RAYS = 2  # a pixel averages this many rays each way, as a camera's averages over its area
_NOISE = 0.03  # the standard deviation of pixel noise, under a tenth of the ambient shade
_BLOCK = 16  # pictures traced at once, which keeps the rays in the processor's cache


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
    tetrahedron = polyhedron("T", 1 / 3, 3)
    cylinder = Solid(partial(trace_frustum, 0.6, 0.0, -0.8, 0.8), Symmetry("D1", continuous=True))
    return {
        "tetrahedron": tetrahedron,
        "cube": polyhedron("O", 3**-0.5, 4),
        "icosahedron": polyhedron("I", ((5 + 2 * 5**0.5) / 15) ** 0.5, 3),
        "cone": Solid(partial(trace_frustum, 0.5, 0.5, -0.6, 1.0), Symmetry(continuous=True)),
        "cylinder": cylinder,
        "marked tetrahedron": tetrahedron._replace(mark=_first_face),
        "marked cylinder": cylinder._replace(mark=_side_dot),
    }


def named_solid(name: str) -> Solid:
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
    return named_solid(name).symmetry


def render_solid(name: str, rotations: Tensor, size: int) -> Tensor:
    """Render noise-free pictures `(B, size, size)` of a solid under `rotations` `(B, 3, 3)`.

    The view is orthographic, down the z axis, with x to the right and y up.
    """
    solid = named_solid(name)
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
