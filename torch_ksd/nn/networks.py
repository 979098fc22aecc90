"""Backbones for the built-in tasks and for photographs. Any other module will do as well."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._utils import require_extra
from torch_ksd.nn.feature_maps import FeatureMap


def _dense(
    widths: Sequence[int], out_features: int, norm: bool, smooth: bool = False
) -> nn.Sequential:
    """Fully connected layers. `widths` starts with the number of inputs.

    `norm` adds layer norm, for reading thousands of features of an image. Those have a large part
    that all images share. Without the norm, a few steps of Adam along it can switch a unit off for
    every image, and under a `MixtureHead` nearly all units.
    """
    layers: list[nn.Module] = []
    for a, b in pairwise(widths):
        layers.append(nn.Linear(a, b))
        if norm:
            layers.append(nn.LayerNorm(b))
        layers.append(nn.SiLU() if smooth else nn.ReLU())
    return nn.Sequential(*layers, nn.Linear(widths[-1], out_features))


class MLP(nn.Module):
    """Fully connected layers, from `(B, in_features)` to `(B, out_features)`.

    Args:
        in_features: The number of inputs. An item with several axes, such as a picture, is
            flattened.
        hidden: The widths of the hidden fully connected layers.
        out_features: The number of outputs, which is the loss's `out_features`.
        smooth: Whether to use layer norm and SiLU in place of ReLU. That gives sharper densities.
    """

    smooth = False  # as for a pickle of an earlier release

    def __init__(
        self,
        in_features: int,
        hidden: Sequence[int] = (128, 128, 128),
        out_features: int = 9,
        smooth: bool = False,
    ) -> None:
        super().__init__()
        self.in_features, self.hidden, self.out_features = in_features, list(hidden), out_features
        self.smooth = smooth
        self.layers = _dense([in_features, *hidden], out_features, smooth, smooth)

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x.flatten(1) if x.dim() > 2 and x.shape[-1] != self.in_features else x)


def _check_channels(images: Tensor, in_channels: int) -> None:
    if images.dim() < 3 or images.shape[-3] != in_channels:
        raise ValueError(
            f"the network has in_channels={in_channels}, so it takes images (B, {in_channels}, "
            f"height, width), but got shape {list(images.shape)}"
        )


class ConvNet(nn.Module):
    """Two strided convolutions and an `MLP`, for images `(B, in_channels, size, size)`.

    Args:
        size: The side of the square images, in pixels.
        in_channels: The number of channels of an image.
        width: The number of channels after the first convolution.
        hidden: The widths of the hidden fully connected layers.
        out_features: The number of outputs, which is the loss's `out_features`.
    """

    def __init__(
        self,
        size: int = 24,
        in_channels: int = 1,
        width: int = 16,
        hidden: Sequence[int] = (256, 128),
        out_features: int = 9,
    ) -> None:
        super().__init__()
        self.size, self.in_channels, self.width = size, in_channels, width
        self.hidden, self.out_features = list(hidden), out_features
        self.layers = nn.Sequential(
            nn.Conv2d(in_channels, width, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 2 * width, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            MLP(2 * width * (size // 4) ** 2, hidden, out_features),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class PhotoNet(nn.Module):
    """Strided convolutions and fully connected layers, for photographs of any one size.

    Each of the `widths` is a layer, which halves the image if it differs from the last, and what is
    left is pooled to 4 × 4. The default suits 32 pixels, and trains in minutes on a CPU.

    Args:
        in_channels: The number of channels of an image.
        widths: The number of channels of each convolution.
        hidden: The widths of the hidden fully connected layers.
        out_features: The number of outputs, which is the loss's `out_features`.
        smooth: Whether to use SiLU in place of ReLU. That gives sharper densities.
    """

    smooth = False  # as for a pickle of an earlier release

    def __init__(
        self,
        in_channels: int = 3,
        widths: Sequence[int] = (32, 64, 64, 128, 128),
        hidden: Sequence[int] = (256,),
        out_features: int = 9,
        smooth: bool = False,
    ) -> None:
        super().__init__()
        self.in_channels, self.widths, self.smooth = in_channels, list(widths), smooth
        self.hidden, self.out_features = list(hidden), out_features
        stages = [
            layer
            for a, b in pairwise([in_channels, *widths])
            for layer in (
                nn.Conv2d(a, b, 3, 1 if a == b else 2, 1, bias=False),
                nn.BatchNorm2d(b),
                nn.SiLU() if smooth else nn.ReLU(),
            )
        ]
        top = _dense([16 * widths[-1], *hidden], out_features, norm=True, smooth=smooth)
        self.layers = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(4), nn.Flatten(), top)

    def forward(self, x: Tensor) -> Tensor:
        _check_channels(x, self.in_channels)
        return self.layers(x.contiguous(memory_format=torch.channels_last))  # which is faster


class Pretrained(nn.Module):
    """An image model of `transformers`, with a top. It needs the extra `pretrained`.

    To install that, run `pip install ".[pretrained]"` in a clone. The top is fully connected. It
    reads the model's last features, pooled to 2 × 2 places, since a pose shows in where things are.
    The model is run once to learn their layout, and is refused if they form no fixed map of the
    image. Give it images normalised as the model was trained, which for most is
    `normalize="imagenet"` in the DataModule.

    Args:
        name: On the Hugging Face hub, or a folder. No code is taken from there.
        hidden: The widths of the hidden fully connected layers.
        out_features: The number of outputs, which is the loss's `out_features`.
        freeze: Whether only the top learns.
    """

    def __init__(
        self,
        name: str = "facebook/dinov2-small",
        hidden: Sequence[int] = (256,),
        out_features: int = 9,
        freeze: bool = True,
    ) -> None:
        super().__init__()
        transformers = require_extra("pretrained", "transformers", "a pretrained backbone")
        model = transformers.AutoModel.from_pretrained(
            name, trust_remote_code=False, dtype=torch.get_default_dtype()
        )
        if model.main_input_name != "pixel_values":  # such as CLIP, which reads texts too
            model = getattr(model, "vision_model", None)
        if model is None:
            raise ValueError(f"{name} is not a model of images")
        self.model, self.freeze, self._map = model, freeze, FeatureMap(model, name)
        self.top = _dense([4 * self._map.width, *hidden], out_features, norm=True)
        self.model.requires_grad_(not freeze)
        self.train()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_map": None}  # a pickle names only public classes

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._map = FeatureMap(self.model, self.model.name_or_path)

    def train(self, mode: bool = True) -> "Pretrained":
        super().train(mode)
        self.model.train(mode and not self.freeze)
        return self

    def forward(self, x: Tensor) -> Tensor:
        _check_channels(x, self._map.channels)
        features = self._map(self.model, x)
        sides = [int(side) for side in features.shape[-2:]]
        halves = [(side + 1) // 2 for side in sides]  # the halves of an odd side share its middle
        pooled = nn.functional.avg_pool2d(features, halves, [max(side // 2, 1) for side in sides])
        return self.top(pooled.expand(-1, -1, 2, 2).flatten(1))
