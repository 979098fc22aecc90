"""The image task: predicting a rotation from a small, partly hidden depth image."""

import torch
from torch import Tensor

from torch_ksd.data.tasks.keypoints import uniform_rotations
from torch_ksd.data.vision.camera import Camera


def render_depth(points: Tensor, rotations: Tensor, size: int) -> Tensor:
    """Render depth images `(B, size, size)` of `points` `(m, 3)` under `rotations` `(B, 3, 3)`.

    The points must lie in the unit ball. The view is orthographic, down the z axis, with x to the
    right and y up. The background is 0, and the surface rises from 0.2 (far) to 1 (near), so that
    even its furthest part stands out. Images are made 64 at a time, to bound the memory that the
    rotated points take.
    """
    images = rotations.new_zeros(len(rotations), size * size)
    for image, block in zip(images.split(64), rotations.split(64), strict=True):
        x, y, z = (Camera.convert_opengl(block.mT).mT @ points.T).unbind(1)
        column, row = (((1 + t) * (size / 2)).floor().clamp(0, size - 1) for t in (x, y))
        image.scatter_reduce_(1, (row * size + column).long(), 0.6 - 0.4 * z, "amax")
    return images.view(-1, size, size)


def depth_images(
    points: Tensor, count: int, size: int = 24, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Images `(count, 1, size, size)` of an object's surface `points`, and their uniform rotations.

    `points` `(m, 3)` must lie in the unit ball, as those of `shape_points` and `mesh_points` do.
    The rotations have shape `(count, 3, 3)`. Each image has a blank square of up to half its width,
    and Gaussian noise of standard deviation 0.03, which is small beside the step of at least 0.2
    from background to surface.

    A rotation takes the object's frame to the camera's, in which x points right, y up, and z
    towards the viewer. That is OpenGL's frame; for OpenCV's and BOP's, with y down, see
    `Camera.convert_opengl`. The view is orthographic, and lengths are in the unit of
    `points`: an image spans −1 to 1, and a pixel holds 0.6 + 0.4 z of the nearest point, or else 0.

    >>> images, rotations = tk.data.depth_images(tk.data.shape_points("chair"), 5)
    >>> images.shape, rotations.shape
    (torch.Size([5, 1, 24, 24]), torch.Size([5, 3, 3]))

    Args:
        points: The object's surface.
        count: The number of images.
        size: The side of the square images, in pixels.
        generator: The source of random numbers; by default torch's global one.
    """
    if not (reach := float(points.norm(dim=-1).max())) <= 1.01:  # the margin is for rounding
        raise ValueError(
            f"points must lie in the unit ball, but reach {reach:g} from the origin; centre and "
            "scale them, as mesh_points does"
        )
    rotations = uniform_rotations(count, generator)
    images = render_depth(points, rotations, size)
    centre = size * torch.rand(count, 2, 1, generator=generator)
    half_width = size / 4 * torch.rand(count, 1, 1, generator=generator)
    rows, columns = ((torch.arange(size) + 0.5 - centre).abs() < half_width).unbind(1)
    images.masked_fill_(rows.unsqueeze(-1) & columns.unsqueeze(-2), 0)
    images += 0.03 * torch.randn(images.shape, generator=generator)
    return images.unsqueeze(1), rotations
