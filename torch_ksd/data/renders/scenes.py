"""Turning stored views into crops that look like a detector's, with their exact poses."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, pad

from torch_ksd.data.renders.looks import Looks
from torch_ksd.data.renders.views import Views
from torch_ksd.data.vision.augmentation import turn_about_z
from torch_ksd.data.vision.crops import Crop, crop_grid

PADDING = 1.2  # a crop's side over its box's, which leaves room for a detector's errors
_EMPTY = 0.01  # the share of boxes with no object, so that a false detection gets a wide density


@dataclass(frozen=True)
class Randomization:
    """What is drawn afresh for each rendered picture.

    Args:
        lights: Whether lamps, highlights and the object's tint vary.
        clutter: Whether the background has shapes and shadows, or is one colour.
        occlusion: The share of pictures in which something hides a part of the object.
        camera: Whether exposure, white balance, blur and noise vary.
        jitter: The largest standard deviation of a box's edges, as a share of its size.
        roll: With `up`, the standard deviation of the camera's roll in degrees. One picture in
            twenty has any roll, so that a tilted camera is not taken for an upright one.
    """

    lights: bool = True
    clutter: bool = True
    occlusion: float = 0.6
    camera: bool = True
    jitter: float = 0.1
    roll: float = 25.0

    def __post_init__(self) -> None:
        if not (
            0 <= self.occlusion <= 1 and 0 <= self.jitter <= 0.25 and 0 <= self.roll < math.inf
        ):
            raise ValueError(
                f"occlusion must be from 0 to 1, jitter to 0.25, and roll finite: {self}"
            )


class Scenes:
    """Makes batches of pictures.

    Args:
        views: The stock.
        coloured: Whether each object's own colours are used.
        up: The meshes' axis that points up, if they stand on a table.
        backgrounds: Square pictures `(n, 3, side, side)` in bytes, or None.
    """

    def __init__(
        self,
        views: Views,
        coloured: Tensor,
        up: Tensor | None,
        backgrounds: Tensor | None,
        size: int,
        randomization: Randomization,
    ) -> None:
        self.views, self.coloured, self.up, self.backgrounds = views, coloured, up, backgrounds
        self.size, self.random = size, randomization

    def __call__(
        self, count: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Pictures `(count, 3, size, size)`, poses as `Crop.to_crop` gives them, and objects."""
        looks = Looks(count, self.size, generator)
        rows = torch.randint(len(self.views.poses), (count,), generator=generator)
        crop, cut = self._crop(rows, looks)
        grid = crop_grid(crop.K, crop.rotation, crop.focal, self.size)
        layers = grid_sample(self.views.layers[rows].float(), grid, align_corners=False)
        colours, normals, cover = layers.split(3, 1)
        inverse = 1 / cover.clamp_min(1e-3)
        colours, normals, objects = colours * inverse, normals * inverse, self.views.objects[rows]
        if not self.coloured.all():
            colours = colours.where(self.coloured[objects, None, None, None], looks.painted())
        if self.random.lights:
            up = None if self.up is None else self.views.poses[rows, :3, :3] @ self.up
            shaded = looks.lit(looks.recoloured(colours), normals, up)
        else:
            shaded = colours * (0.6 - 0.4 * normals[:, 2:])
        tint = (colours * cover).sum((2, 3)).unsqueeze(2) / (cover.sum((2, 3)).unsqueeze(2) + 1e-3)
        cover = cover * looks.chance(1 - _EMPTY)
        behind = self._background(looks, tint)
        pictures = self._with_neighbours(behind, normals, cover, tint, looks).lerp(shaded, cover)
        if self.random.occlusion > 0:
            pictures = self._hidden(pictures, behind, cut, looks)
        pictures = looks.photographed(pictures) if self.random.camera else pictures.clamp(0, 1)
        return pictures, crop.to_crop(self.views.poses[rows]), objects

    def _crop(self, rows: Tensor, looks: Looks) -> tuple[Crop, Tensor]:
        """The crops about jittered boxes, and the line `(B, 3)` beyond which a box was cut short.

        Many detectors give the box of the visible part alone, so a quarter of hidden objects do.
        """
        angles = looks.uniform(-math.pi, math.pi, 1)
        if self.up is not None:
            angles = (math.radians(self.random.roll) * looks.normal(1)).lerp(
                angles, looks.chance(0.05, 1)
            )
        turn = turn_about_z(angles[:, 0])
        low, high = (self.views.outlines[rows] @ turn[:, :2, :2].mT).aminmax(dim=1)
        sizes = (high - low).clamp_min(0.05).repeat(1, 2)
        side = torch.eye(4)[looks.uniform(0, 4, 1)[:, 0].long().clamp_max(3)]
        side = side * looks.chance(self.random.occlusion / 4, 1) * torch.tensor([1, 1, -1, -1])
        edges = torch.cat([low, high], 1) + side * sizes * looks.uniform(0.1, 0.5, 1)
        shaken = edges + sizes * self.random.jitter * looks.uniform(0, 1, 1) * looks.normal(
            4
        ).clamp(-2, 2)
        low, high = shaken.chunk(2, 1)
        extent = (high - low).maximum(sizes[:, :2] / 5)
        K = torch.diag_embed(pad(self.views.focals[rows, None].expand(-1, 2), (0, 1), value=1.0))
        crop = Crop.around(torch.cat([low + 0.5, extent], 1), K, PADDING)
        places = (edges - (low + extent / 2).repeat(1, 2)) / (
            PADDING / 2 * extent.amax(1, keepdim=True)
        )
        cut = torch.cat([-side[:, :2] - side[:, 2:], (side * places).sum(1, keepdim=True)], 1)
        return crop._replace(rotation=turn.mT @ crop.rotation), cut

    def _background(self, looks: Looks, tint: Tensor) -> Tensor:
        plain = not self.random.clutter
        made = (
            looks.palette(1)[..., None].expand(-1, -1, self.size, self.size)
            if plain
            else looks.clutter(tint)
        )
        if self.backgrounds is None:
            return made
        rows = torch.randint(len(self.backgrounds), (looks.count,), generator=looks.generator)
        zoom = looks.uniform(0.25, 0.7, 1, 1)
        turn = turn_about_z(looks.uniform(-math.pi, math.pi, 1)[:, 0], 2)
        warp = torch.cat([zoom * turn, (1 - zoom) * looks.uniform(-1, 1, 2, 1)], 2)
        grid = affine_grid(warp, list(made.shape), align_corners=False)
        given = grid_sample(self.backgrounds[rows] / 255, grid, "bilinear", "reflection", False)
        return made.lerp(given, looks.chance(0.7))  # a few folders' worth could be learnt by heart

    def _with_neighbours(
        self, behind: Tensor, normals: Tensor, cover: Tensor, tint: Tensor, looks: Looks
    ) -> Tensor:
        """The background, with another picture's object in a new colour, and this one's shadow."""
        if not self.random.clutter:
            return behind
        shift = (looks.uniform(0.3, 0.7, 2)[0] * self.size).long().tolist()
        other = torch.cat([normals[:, 2:].neg(), cover], 1).roll([1, *shift], [0, 2, 3]).mT
        shaded = looks.palette(1, tint)[..., None] * (0.5 + 0.6 * other[:, :1])
        behind = behind.lerp(shaded, other[:, 1:] * looks.chance(0.5))
        shadow = looks.blurred(cover.roll(self.size // 16, 2), 1, 3)
        bounced = looks.uniform(0, 1) * tint.unsqueeze(3)  # which gives it the object's hue
        return behind * (1 - looks.uniform(0, 0.9) * (1 - bounced) * shadow)

    def _hidden(self, pictures: Tensor, behind: Tensor, cut: Tensor, looks: Looks) -> Tensor:
        """Hidden by two boxes that reach in from the side, and beyond the `cut`."""
        centres = torch.nn.functional.normalize(looks.normal(2, 2), dim=2) * looks.uniform(
            0.4, 1.1, 2, 1
        )
        inside = looks.shapes(centres, looks.uniform(0.1, 0.7, 2, 2)) + 0.5
        inside = (
            inside
            * looks.chance(self.random.occlusion, 1, 1)
            * pad(looks.chance(0.4, 1, 1), (0, 0, 1, 0), value=1.0)
        )
        beyond = (cut.unsqueeze(1) @ looks.pixels * (self.size / 2)).clamp(0, 1)
        cover = inside.amax(1, keepdim=True).maximum(beyond).unflatten(2, (self.size, -1))
        # Beyond the edge of a photograph a crop is black.
        return pictures.lerp(behind.roll(1, 0).mT * looks.chance(0.85), cover)
