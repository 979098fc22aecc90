"""The random looks of a batch of pictures `(B, channels, size, size)`: light, clutter and camera.

The ranges are wide on purpose, so that a photograph is to the network just one more random look.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize, pad

from torch_ksd.data.vision.crops import pixel_centres


class Looks:
    """Draws them for `count` pictures of this `size`."""

    def __init__(self, count: int, size: int, generator: torch.Generator | None) -> None:
        self.count, self.size, self.generator = count, size, generator
        self.pixels = pixel_centres(size, torch.empty(0)).T.contiguous()

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """`(B, *shape)`; by default one number a picture, which broadcasts against it."""
        draws = torch.rand(self.count, *(shape or (1, 1, 1)), generator=self.generator)
        return low + (high - low) * draws

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(self.count, *(shape or (1, 1, 1)), generator=self.generator)

    def chance(self, probability: float, *shape: int) -> Tensor:
        return (self.uniform(0, 1, *shape) < probability).float()

    def waves(self, channels: int, cells: int) -> Tensor:
        """Smooth noise of about unit size, with so many bumps across the picture."""
        bumps = interpolate(torch.eye(cells)[None], self.size, mode="linear")[0]
        return bumps.T @ self.normal(channels, cells, cells) @ bumps

    def palette(self, count: int, like: Tensor | None = None) -> Tensor:
        """Colours `(B, 3, count)`. Most things in a room are nearer to grey than to a pure hue.

        A fifth resemble the colours `like` `(B, 3, 1)`, so that hue alone cannot find the object.
        """
        grey, vivid = self.uniform(-0.1, 1.1, 1, count).clamp(0.02, 1), self.uniform(0, 1, 3, count)
        colours = grey.lerp(vivid, self.uniform(0, 1, 1, count) ** 3)
        if like is None:
            return colours
        similar = like ** self.uniform(0.3, 2.5, 1, count) * self.uniform(0.4, 1.2, 1, count)
        return colours.lerp(
            similar * (0.2 * self.normal(3, count)).exp(), self.chance(0.2, 1, count)
        )

    def shapes(self, centres: Tensor, radii: Tensor) -> Tensor:
        """How far `(B, n, size²)` pixels lie inside n turned boxes, in pixels up to ±0.5.

        `centres` and the two `radii` are `(B, n, 2)`, in half-widths.
        """
        angles = self.uniform(0, math.pi, centres.shape[1])
        cos, sin = angles.cos(), angles.sin()
        axes = torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2)) * (self.size / 2)
        lines = torch.cat([axes, -axes @ centres.unsqueeze(-1)], -1)
        wavy = self.pixels + pad(
            self.uniform(0, 0.15, 1, 1) * self.waves(2, 5).flatten(2), (0, 0, 0, 1)
        )
        away = (lines.flatten(1, 2) @ wavy).abs_().unflatten(1, (-1, 2))
        away.sub_(radii.unsqueeze(-1) * (self.size / 2))
        return away[:, :, 0].maximum(away[:, :, 1]).neg_().clamp_(-0.5, 0.5)

    def clutter(self, like: Tensor | None = None) -> Tensor:
        """Overlapping boxes of all sizes, whose edges have the statistics of a photograph's."""
        count, few = 28, Looks(-(-self.count // 8), self.size, self.generator)
        sizes = torch.logspace(0.1, -1.1, count).unsqueeze(1) * (0.7 * few.normal(count, 2)).exp()
        inside = few.shapes(few.uniform(-1.1, 1.1, count, 2), sizes).sign_()
        order = torch.arange(count) * (torch.arange(count) < few.uniform(2, 2 * count, 1))
        top = inside.mul_(order.unsqueeze(2)).amax(1).relu_().long().unflatten(1, (self.size, -1))
        # A layout is the costly part, so each serves in its eight turns and mirrorings.
        for mirrored in (torch.fliplr, lambda x: x.flip(2), lambda x: x.mT):
            top = torch.cat([top, mirrored(top)])
        top = top[torch.randperm(len(top), generator=self.generator)[: self.count]].view(
            self.count, 1, -1
        )
        pictures = (
            self.palette(count, like).gather(2, top.expand(-1, 3, -1)).unflatten(2, (self.size, -1))
        )
        # Some of the boxes are printed on, as paper and packets are.
        printed = (self.uniform(0, 0.7, 1, count) * self.chance(0.4, 1, count)).gather(2, top)
        grain = printed.view(self.count, 1, self.size, -1) * self.waves(1, 20).clamp_(-1, 1)
        return pictures * grain.addcmul_(self.uniform(0, 0.2), self.waves(1, 4)).add_(1)

    def painted(self) -> Tensor:
        """A surface's colours, for a mesh that has none: one colour, with patches in some."""
        return (
            self.palette(1).unsqueeze(3).lerp(self.clutter(), self.chance(0.4) * self.uniform(0, 1))
        )

    def lit(self, colours: Tensor, normals: Tensor, up: Tensor | None) -> Tensor:
        """Under ambient light and two lamps, which lean towards the camera and `up` `(B, 3)`."""
        towards = torch.tensor([0, 0, -1.0])
        lamps = 0.7 * self.normal(2, 3) + 0.6 * towards
        lamps = normalize(lamps if up is None else lamps + 0.8 * up.unsqueeze(1), dim=2)
        ways = torch.cat([lamps, normalize(lamps[:, :1] + towards, dim=2)], 1)
        facing = (ways @ normals.flatten(2)).relu_().view_as(normals)
        ambient, first = self.uniform(0.25, 0.95), self.uniform(0.3, 1)
        direct = (first * facing[:, :1]).addcmul_(1 - first, facing[:, 1:2])
        shade = ambient.addcmul(1.5 * (1 - ambient), direct) * (
            1 + self.uniform(0, 0.2) * self.waves(1, 4)
        )
        gloss = ((facing[:, 2:] - 1) * self.uniform(5, 50)).exp_() * self.uniform(0, 0.7).square()
        return gloss.addcmul(colours, shade)

    def recoloured(self, colours: Tensor) -> Tensor:
        """A scan's colours are those of another day's light and camera."""
        grey = colours.mean(1, keepdim=True)
        gains = (0.25 * self.normal() + 0.07 * self.normal(3, 1, 1) - 0.15).exp()
        return grey.lerp(colours, self.uniform(0.7, 1.3)) * gains

    def blurred(self, pictures: Tensor, least: float, most: float) -> Tensor:
        """By a Gaussian whose standard deviation in pixels is in this range, not quite round."""
        gaps = torch.arange(self.size) - torch.arange(self.size).unsqueeze(1)
        down, across = (
            (gaps / width).square().mul(-0.5).clamp_min(-20).softmax(-1)
            for width in (self.uniform(least, most) * self.uniform(0.8, 1.2, 2, 1, 1)).split(1, 1)
        )
        return down @ pictures @ across.mT

    def photographed(self, pictures: Tensor) -> Tensor:
        """With a camera's exposure, white balance, blur and noise."""
        gains = (0.3 * self.normal() + 0.05 * self.normal(3, 1, 1) - 0.25).exp()
        pictures = (pictures * gains).add_(self.uniform(-0.05, 0.06))
        pictures = self.blurred(pictures, 0.25, 1.1)  # a small box is enlarged, and so is soft
        # A sensor and JPEG both keep less detail of the hue than of the brightness.
        grey = pictures.mean(1, keepdim=True)
        pictures = self.blurred(pictures - grey, 0.2, 1.0).add_(grey)
        noise = torch.randn(3, self.size, self.size, generator=self.generator)
        return pictures.addcmul_(noise, self.uniform(-0.03, 0.03, 3, 1, 1)).clamp_(0, 1)
