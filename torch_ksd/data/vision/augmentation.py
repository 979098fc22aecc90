"""Random changes to training images, with the labels turned to match."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from torch_ksd._utils import check_choice
from torch_ksd.data.vision.camera import Camera


def turn_about_z(angles: Tensor, size: int = 3) -> Tensor:
    """Matrices `(..., size, size)` that turn x towards y, and leave all other axes alone."""
    turn = torch.eye(size).to(angles).repeat(*angles.shape, 1, 1)
    turn[..., 0, 0], turn[..., 0, 1] = angles.cos(), -angles.sin()
    turn[..., 1, 0], turn[..., 1, 1] = angles.sin(), angles.cos()
    return turn


@dataclass(frozen=True)
class Augmentation:
    """Each change is uniform between minus and plus its limit. Call it on `(images, labels)`.

    A turn of the image is a turn of the camera about its axis. So the labels must take the object's
    frame to the camera's, unless `inverse` says that they go the other way. They may be rotations,
    poses, frames or directions.

    Args:
        turn: In degrees.
        shift: As a share of the image's width.
        scale: As a share of its size. This and `shift` leave a rotation as it is. They would change
            a translation by an unknown amount, so for poses they must be 0, or else use `Crop`.
        colour: Of the brightness and the contrast, and half as much of each channel's gain.
        camera: `"opencv"` if the camera's x points right and its y down, and `"opengl"` if y is up.
    """

    turn: float = 20.0
    shift: float = 0.05
    scale: float = 0.1
    colour: float = 0.2
    camera: str = "opencv"
    inverse: bool = False

    def __post_init__(self) -> None:
        check_choice("camera", self.camera, ("opencv", "opengl"))
        if not (
            0 <= self.turn <= 180 and all(0 <= v < 1 for v in (self.shift, self.scale, self.colour))
        ):
            raise ValueError(f"turn must be from 0 to 180, and the rest from 0 to below 1: {self}")

    def draw(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Angles in radians, zooms, and shifts `(count, 2)` in half-widths."""
        noise = 2 * torch.rand(count, 4) - 1
        return (
            math.radians(self.turn) * noise[:, 0],
            1 + self.scale * noise[:, 1],
            2 * self.shift * noise[:, 2:],
        )

    def recoloured(self, images: Tensor) -> Tensor:
        """Square images `(B, C, size, size)` with their colours changed."""
        noise = self.colour * (2 * torch.rand(len(images), 2 + images.shape[1], 1, 1) - 1).to(
            images
        )
        mean = images.mean((1, 2, 3), keepdim=True)
        return (
            (images + noise[:, :1] * (images - mean)) * (1 + noise[:, 1:2]) * (1 + noise[:, 2:] / 2)
        )

    def __call__(self, images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        if labels.shape[1:] == (4, 4) and (self.shift or self.scale):
            raise ValueError(
                "shifting or scaling an image changes a pose's translation by an unknown amount: "
                "set the augmentation's shift and scale to 0, or read the rotations alone"
            )
        angles, zooms, shifts = (part.to(images) for part in self.draw(len(images)))
        warp = torch.cat([turn_about_z(-angles, 2) / zooms[:, None, None], shifts[..., None]], -1)
        grid = affine_grid(warp, list(images.shape), align_corners=False)
        images = grid_sample(images, grid, padding_mode="border", align_corners=False)
        return self.recoloured(images), self._turned(labels, angles.to(labels))

    def _turned(self, labels: Tensor, angles: Tensor) -> Tensor:
        if self.turn == 0:
            return labels
        axis = torch.tensor([0.0, 0, 1])  # about which the image turns
        axis = Camera.convert_opengl(axis) if self.camera == "opengl" else axis
        turn = turn_about_z(axis[2] * angles, labels.shape[1])
        if labels.dim() == 2:
            return (turn @ labels.unsqueeze(-1)).squeeze(-1)
        return labels @ turn.mT if self.inverse else turn @ labels
