"""Whole pictures of a mesh, as a given camera sees it."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import check_count, require_tensors
from torch_ksd.data.files.meshes.surfaces import read_surface
from torch_ksd.data.renders.tracing import Tracer
from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import SE, killing_fields, make_pose


class Renders(NamedTuple):
    """What `render_mesh` gives."""

    images: Tensor
    """`(n, 3, height, width)` from 0 to 1, on black."""
    masks: Tensor
    """The share of each pixel that the object covers, `(n, 1, height, width)`."""
    boxes: Tensor
    """`(n, 4)`: x, y, width and height of the whole object, even where it leaves the picture."""


def render_mesh(mesh: str | Path, poses: Tensor, K: Tensor, width: int, height: int) -> Renders:
    r"""Ray-traced pictures of a mesh, lit from the camera. It needs the extra `render`.

    >>> from pathlib import Path
    >>> _ = Path("square.obj").write_text("v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf 1 2 3 4")
    >>> pose = tk.make_pose(torch.eye(3), torch.tensor([0.0, 0, 5]))
    >>> K = torch.tensor([[50.0, 0, 15.5], [0, 50, 11.5], [0, 0, 1]])
    >>> tk.data.render_mesh("square.obj", pose[None], K, 32, 24).boxes.round()
    tensor([[16., 12., 10., 10.]])

    The result has `images` `(n, 3, height, width)` on black, `masks` with one channel, and `boxes`
    `(n, 4)` as x, y, width and height.

    Args:
        mesh: A PLY, OBJ, STL, OFF or GLB file.
        poses: `(n, 4, 4)`, from the mesh's coordinates to the camera's.
        K: The camera's matrix `(3, 3)`, as for `Camera`.
        width: That of a picture, in pixels.
        height: Likewise.
    """
    require_tensors(poses=poses, K=K)
    if poses.dim() != 3 or len(poses) == 0:
        raise ValueError(f"poses must be a batch (n, 4, 4), got shape {list(poses.shape)}")
    if K.dim() != 2:
        raise ValueError(f"K must be one matrix (3, 3), got shape {list(K.shape)}")
    check_count("width", width)
    check_count("height", height)
    poses = killing_fields(SE(3)).checked(poses, "poses").cpu().double()
    camera, tracer = Camera(K.cpu().float()), Tracer(read_surface(Path(mesh)))
    R, t = poses[:, :3, :3], poses[:, :3, 3]
    poses = make_pose(R, (t + R @ torch.from_numpy(tracer.centre)) / tracer.radius).float()
    steps = [torch.arange(2 * side) / 2 - 0.25 for side in (width, height)]  # 2 x 2 rays a pixel
    rays = camera.rays(torch.stack(torch.meshgrid(*steps, indexing="xy"), -1))
    layers = torch.stack([tracer.smooth_layers(pose, rays) for pose in poses])
    colours, normals, masks = layers.split(3, 1)
    seen = camera.project(tracer.hull @ poses[:, :3, :3].mT + poses[:, None, :3, 3])
    low, high = seen.aminmax(dim=1)
    shades = 0.5 - 0.5 * normals[:, 2:] / masks.clamp_min(0.25)
    return Renders(colours * shades, masks, torch.cat([low + 0.5, high - low], 1))
