"""Bringing images to mean 0 and spread 1, as a part of the model."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._utils import constant, holds

IMAGENET = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]  # what pretrained backbones have seen


def in_range(images: Tensor) -> Tensor:
    """Whether each image `(..., C, H, W)` runs from 0 to 1.

    Resampling filters overshoot at edges by less than the margin of 0.5. Pixels from 0 to 255 fall
    outside it, and so do nearly all images that were normalised already.
    """
    return (images - 0.5).abs().flatten(-3).amax(-1) <= 1


class Normalization(nn.Module):
    """(images − mean)/std for each channel. It starts out empty, and then changes nothing.

    An empty one adds nothing to a state dict. Loading a state dict replaces it, by an empty one if
    the dict has none, since it belongs to the weights that it was saved with.

    A network gives confident answers to images of any scale or size. So in evaluation mode this
    refuses values that are not from 0 to 1, and any height and width but `size`, which export sets.
    """

    size: list[int]

    def __init__(self) -> None:
        super().__init__()
        self.size = []
        self.moments = torch.zeros(0, device="cpu")

    def fill(self, mean: Any, std: Any) -> "Normalization":
        both = [torch.as_tensor(each, dtype=torch.float32, device="cpu") for each in (mean, std)]
        self.moments = torch.stack(both).detach().reshape(2, -1, 1, 1)
        return self

    def is_fitted(self) -> bool:
        return self.moments.numel() > 0

    def forward(self, images: Tensor) -> Tensor:
        if not self.is_fitted():
            return images
        self._check(images)
        moments = constant(self.moments, images)
        return (images - moments[0]) / moments[1]

    def _check(self, images: Tensor) -> None:
        shape, channels = list(images.shape), self.moments.shape[1]
        if len(shape) < 3 or shape[-3] != channels:
            raise ValueError(f"images must have shape (B, {channels}, height, width), got {shape}")
        if len(self.size) > 0 and shape[-2:] != self.size:
            raise ValueError(
                f"the model was exported for a height and width of {self.size}, but the images "
                f"have shape {shape}: resize them as in training, with padding and no stretching"
            )
        problem = "images must be floating-point numbers from 0 to 1; the model normalises them"
        if not images.is_floating_point():
            raise ValueError(problem)
        if not self.training and not holds(in_range(images), problem):
            raise ValueError(f"{problem}. Got {float(images.min())} to {float(images.max())}")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *_: Any) -> None:
        if self.is_fitted():
            destination[prefix + "moments"] = self.moments

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        self.moments = torch.zeros(0, device="cpu")
        if prefix + "moments" in state:
            self.fill(*state[prefix + "moments"])
