"""The five solids of the SYMSOL I benchmark (Murphy et al., 2021), rendered anew.

The sizes, the camera, the shading and the rotations are those of SpyroPose's version (Haugaard et
al., 2023). Lengths here are in radii of the bounding sphere, where theirs are in diameters.
"""

import math
from functools import partial

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from torch_ksd._utils import check_choice, check_count, require_tensors
from torch_ksd.data.tasks.convex import Solid, trace_frustum
from torch_ksd.data.tasks.solids import named_solid
from torch_ksd.geometry import SO, killing_fields

NAMES = ("cone", "cube", "cylinder", "icosahedron", "tetrahedron")
_DISTANCE, _FOCAL = 3.0, 1.5 / 1.3  # the focal length is in widths of the picture
_LEAST_RAYS = 96  # across a picture. A pixel's grey level then places an edge to a fraction of it.
_BLOCK = 30_000  # rays traced at once, which keeps them in the processor's cache


def _solid(name: str) -> Solid:
    """The cone's radius and height are as 1 to 2.5, and the cylinder's as 1 to 2."""
    check_choice("name", name, NAMES)
    half = 0.5**0.5
    frusta = {"cone": (0.4, 0.4, 1 - 2.5 / 1.45, 1.0), "cylinder": (half, 0.0, -half, half)}
    solid = named_solid(name)
    return solid._replace(trace=partial(trace_frustum, *frusta[name])) if name in frusta else solid


def symsol_rotations(count: int, seed: int) -> Tensor:
    """The benchmark's rotations: 45,000 from seed 0 for training, and 5,000 from seed 1."""
    return torch.from_numpy(Rotation.random(count, random_state=seed).as_matrix()).float()


def symsol_images(name: str, rotations: Tensor, size: int = 32) -> Tensor:
    """Grey pictures `(..., 1, size, size)`, from 0 to 1, of a solid of the SYMSOL I benchmark.

    >>> pictures = tk.data.symsol_images("cube", torch.eye(3)[None], 33)
    >>> pictures.shape, pictures[0, 0, 16, 16].round(decimals=2)
    (torch.Size([1, 1, 33, 33]), tensor(0.9500))

    The solid is centred in a sphere of diameter 1, at a distance of 1.5 from a camera whose focal
    length is 1.5 / 1.3 times `size`. The background is black, and a surface is 0.1 plus 0.85 times
    the cosine between its normal and the ray. A small picture averages several rays a pixel.
    `solid_symmetry(name)` gives the rotations that look alike.

    Args:
        name: `"cone"`, `"cube"`, `"cylinder"`, `"icosahedron"` or `"tetrahedron"`.
        rotations: `(..., 3, 3)`, from the solid's frame to the camera's, in which x points right,
            y down and z ahead. The axis of the cone and of the cylinder is z.
        size: The side of a picture, in pixels. The published results are for 224.
    """
    solid = _solid(name)
    require_tensors(rotations=rotations)
    check_count("size", size)
    checked = killing_fields(SO(3)).checked(rotations.detach(), "rotations")
    each = math.ceil(_LEAST_RAYS / size)
    side = each * size
    steps = (torch.arange(side, dtype=torch.float32) - (side - 1) / 2) / (side * _FOCAL)
    x, y = torch.meshgrid(steps, steps, indexing="xy")
    rays = normalize(torch.stack([x, y, torch.ones_like(x)]).flatten(1), dim=0)
    useful = (rays[2].square() > 1 - _DISTANCE**-2).nonzero()[:, 0]  # which meet the sphere
    towards, flat = -rays[:, useful], checked.reshape(-1, 3, 3).float().cpu()
    pictures, count = flat.new_empty(len(flat), 1, size, size), max(_BLOCK // len(useful), 1)
    for block, out in zip(flat.split(count), pictures.split(count), strict=True):
        own = block.mT @ towards
        hits = solid.trace(-_DISTANCE * block[:, 2:].mT, own)
        greys = 0.1 + 0.85 * (hits.normal * own).sum(1).clamp(0, 1)
        fine = flat.new_zeros(len(block), side * side)
        fine[:, useful] = greys.masked_fill(~hits.seen, 0)
        out.copy_(avg_pool2d(fine.view(-1, 1, side, side), each))
    return pictures.view(*rotations.shape[:-2], 1, size, size).to(rotations.device)
