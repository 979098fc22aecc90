"""Crops of a photograph as the views of virtual cameras, so that poses carry over exactly."""

import math
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_ksd._utils import block_diagonal, identity_like
from torch_ksd.data.vision.camera import rays_through
from torch_ksd.geometry import hat, make_pose, split_pose


def looking_along(rays: Tensor) -> Tensor:
    """The least rotations `(..., 3, 3)` that take the z axis to `rays` with z > 0."""
    x, y, z = normalize(rays, dim=-1).unbind(-1)
    cross = hat(torch.stack([-y, x, 0 * z], -1))
    return identity_like(rays) + cross + cross @ cross / (1 + z[..., None, None])


def cameras_around(box: Tensor, K: Tensor, padding: float) -> tuple[Tensor, Tensor]:
    """The `rotation` and the `focal` of `Crop.around`, unchecked."""
    corners = [[0.5, 0.5], [0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]  # the middle first
    shares = torch.tensor(corners, dtype=box.dtype, device=box.device)
    rays = rays_through(box[..., None, :2] - 0.5 + shares * box[..., None, 2:], K)
    rotation = looking_along(rays[..., 0, :])
    seen = rays @ rotation
    return rotation, 1 / (padding * (seen[..., :2] / seen[..., 2:]).abs().amax([-2, -1]))


def pixel_centres(size: int, like: Tensor) -> Tensor:
    """Those of a square picture that spans −1 to 1, row by row, as x, y and 1: `(size², 3)`."""
    steps = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) * (2 / size) - 1
    return pad(
        torch.stack([steps.repeat(size), steps.repeat_interleave(size)], 1), [0, 1], value=1.0
    )


def crop_grid(K: Tensor, rotation: Tensor, focal: Tensor, size: int) -> Tensor:
    """Where the pixels of B crops lie in the real image, `(B, size, size, 2)`."""
    warp = K @ rotation * pad(focal[:, None, None], [2, 0], value=1.0)
    seen = warp @ pixel_centres(size, K).T
    return (seen[:, :2] / seen[:, 2:].clamp_min(1e-6)).mT.unflatten(1, [size, size])


class Crop(NamedTuple):
    """Square crops, each the view of a camera that is turned to face its box and zoomed in on it.

    An object looks the same wherever it is in the photograph only if its rotation is taken in that
    camera. Its distance cannot be seen in a crop at all, but its distance over the focal length
    can: that is the crop's half-width at the object. `to_crop` gives both, and `to_camera` goes
    back.

    >>> K = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
    >>> crop = tk.data.Crop.around(torch.tensor([400.0, 100, 60, 80]), K)
    >>> pose = tk.make_pose(torch.eye(3), torch.tensor([220.0, -200, 1000]))
    >>> torch.allclose(crop.to_camera(crop.to_crop(pose)), pose, atol=1e-3)
    True
    """

    K: Tensor
    """The real camera's intrinsics, `(..., 3, 3)`, with the axes and pixels of `Camera`."""
    rotation: Tensor
    """From the virtual camera's frame to the real one's, `(..., 3, 3)`."""
    focal: Tensor
    """The virtual camera's focal length in half-widths of the crop, `(...)`."""
    centre: Tensor
    """The point of the object, `(..., 3)`, whose distance is divided by the focal length. If it is
    `Symmetry.centre`, equivalent poses stay equivalent."""

    @classmethod
    def around(
        cls, box: Tensor, K: Tensor, padding: float = 1.2, centre: Tensor | None = None
    ) -> "Crop":
        """Crops `padding` times as wide as the boxes `(..., 4)`: x, y, width and height."""
        box = box.to(K)
        if not (box[..., 2:] > 0).all():
            raise ValueError("a box is x, y, width and height in pixels, and the last two exceed 0")
        rotation, focal = cameras_around(box, K, padding)
        origin = torch.zeros_like(rotation[..., 0])
        return cls(
            K.expand_as(rotation), rotation, focal, origin if centre is None else origin + centre
        )

    def take(self, index: Tensor | int) -> "Crop":
        """Some of a batch of crops."""
        return Crop._make(part[index] for part in self)

    def moved(self, turn: Tensor, zoom: Tensor, shift: Tensor) -> "Crop":
        """After a `turn` `(..., 3, 3)`, a `zoom`, and a `shift` `(..., 2)` in half-widths."""
        aside = looking_along(torch.cat([shift, self.focal.unsqueeze(-1)], -1))
        return self._replace(rotation=self.rotation @ aside @ turn, focal=self.focal * zoom)

    def _shrinking(self) -> Tensor:
        return pad(1 / self.focal.unsqueeze(-1), (2, 0), value=1.0)

    def to_crop(self, labels: Tensor) -> Tensor:
        """Rotations `(..., 3, 3)` or poses `(..., 4, 4)`, from the real camera to the crop."""
        V = self.rotation.to(labels)
        return self._mapped(labels, V.mT, self._shrinking().to(V).unsqueeze(-1) * V.mT)

    def to_camera(self, labels: Tensor) -> Tensor:
        """The inverse of `to_crop`."""
        V = self.rotation.to(labels)
        return self._mapped(labels, V, V / self._shrinking().to(V).unsqueeze(-2))

    def covariance_to_camera(self, covariance: Tensor) -> Tensor:
        """The same for a `Predictor`'s covariance, whose angles are in the object's own frame."""
        if covariance.shape[-1] == 3:
            return covariance
        back = (self.rotation / self._shrinking().unsqueeze(-2)).to(covariance)
        both = block_diagonal(identity_like(back), back)
        return both @ covariance @ both.mT

    def _mapped(self, labels: Tensor, turn: Tensor, linear: Tensor) -> Tensor:
        if labels.shape[-1] == 3:
            return turn @ labels
        (R, t), centre = split_pose(labels), self.centre.to(labels).unsqueeze(-1)
        place = linear @ (t.unsqueeze(-1) + R @ centre)
        return make_pose(turn @ R, (place - turn @ R @ centre).squeeze(-1))

    def cut(self, image: Image.Image, size: int) -> Image.Image:
        """One crop of a Pillow `image`. It is drawn at the image's own resolution, and reduced."""
        if image.mode.startswith("I;"):  # Pillow would interpolate each of the two bytes alone
            image = image.convert("F")
        elif image.mode in ("1", "P"):  # and these not at all
            image = image.convert("L" if image.mode == "1" else "RGB")
        factor = min(max(math.ceil(2 * self.K[0, 0] / self.focal / size), 1), 8)
        half, focal = size * factor / 2, self.focal.item()
        rays = self.K.new_tensor([[1 / half, 0, -1], [0, 1 / half, -1], [0, 0, focal]])
        warp = self.K @ self.rotation @ rays
        warp[:2] += warp[2] / 2  # Pillow's pixels have their corners at the integers
        numbers = (warp / warp[2, 2]).flatten()[:8].tolist()
        shape, bilinear = (size * factor,) * 2, Image.Resampling.BILINEAR
        return image.transform(shape, Image.Transform.PERSPECTIVE, numbers, bilinear).reduce(factor)
