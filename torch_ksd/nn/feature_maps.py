"""Finding out, by running an image model of `transformers`, where its features lie in the image."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor, nn

_USUAL_SIZE = (224, 224)  # nearly every model takes it, and some state a size that is far slower


class FeatureMap:
    """Turns a model's last features into a map `(B, width, rows, columns)`.

    Attributes:
        width: The number of features at each place.
        extra: How many tokens before and after the patches stand for no place, as a class token.
    """

    def __init__(self, model: Any, name: str) -> None:
        self.name, self.channels = name, getattr(model.config, "num_channels", 3)
        self.size = _pair(getattr(model.config, "image_size", None)) or _USUAL_SIZE
        self.patch = _pair(getattr(model.config, "patch_size", None))
        self.resizes = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
        self.extra, self.channels_last = (0, 0), False
        try:
            self._probe(model, min(self.size, _USUAL_SIZE))
        except ValueError:
            if self.size == _USUAL_SIZE:
                raise
            self._probe(model, max(self.size, _USUAL_SIZE))

    def _probe(self, model: Any, size: tuple[int, int]) -> None:
        """Run the model on two images and on the first again, and watch its layers."""
        images = torch.randn(2, self.channels, *size, generator=torch.Generator().manual_seed(0))
        varying: dict[torch.Size, Tensor] = {}

        def watch(module: nn.Module, inputs: Any, output: Any) -> None:
            for x in (*inputs, *(output if isinstance(output, tuple) else [output])):
                if isinstance(x, Tensor) and x.is_floating_point() and x.shape[:-2] == (3,):
                    varying.setdefault(x.shape, _differ(x[0], x[1]).any(-1))

        hooks, training = [m.register_forward_hook(watch) for m in model.modules()], model.training
        try:
            with torch.no_grad(), torch.random.fork_rng([]):
                features = self._features(
                    model.eval(), images[[0, 1, 0]].to(model.device, model.dtype)
                )
        finally:
            model.train(training)
            for hook in hooks:
                hook.remove()
        if _differ(features[0], features[2]).any():
            raise ValueError(
                f"{self.name} gives other features each time for one image, as a model does that "
                "shuffles or masks its patches"
            )
        if features.dim() == 4:
            self.channels_last = not _fits(features.shape[2], features.shape[3], *size)
        elif features.shape in varying and varying[features.shape].any():
            # Until attention has mixed the tokens, only those of patches depend on the image.
            patches = varying[features.shape].nonzero()[:, 0].tolist()
            self.extra = patches[0], features.shape[1] - 1 - patches[-1]
        else:
            raise ValueError(f"the tokens of {self.name} do not stand for places in the image")
        self.width = self._arranged(features, *size).shape[1]

    def _features(self, model: Any, images: Tensor) -> Tensor:
        size = tuple(int(side) for side in images.shape[-2:])
        options = {"interpolate_pos_encoding": True} if self.resizes and size != self.size else {}
        try:
            output = model(pixel_values=images, **options)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each model raises whatever a wrong input happens to trip
            raise ValueError(
                f"{self.name}, which is made for images of shape {[self.channels, *self.size]}, "
                f"cannot take those of {list(images.shape[1:])}: {error}"
            ) from error
        features = getattr(output, "last_hidden_state", None)
        if not isinstance(features, Tensor) or features.dim() not in (3, 4):
            raise ValueError(f"{self.name} gives no map or tokens as its last_hidden_state")
        return features

    def _arranged(self, features: Tensor, height: int, width: int) -> Tensor:
        if features.dim() == 4:
            return features.movedim(-1, 1) if self.channels_last else features
        count = int(features.shape[1]) - sum(self.extra)
        grids = [(rows, count // rows) for rows in range(1, count + 1) if count % rows == 0]
        grid = min(grids, key=lambda g: abs(g[0] * width - g[1] * height), default=None)
        if grid is None or not _fits(*grid, height, width):
            raise ValueError(
                f"the {count} tokens of {self.name} form no grid over {height} × {width} pixels"
            )
        return features.narrow(1, self.extra[0], count).mT.unflatten(-1, grid)

    def __call__(self, model: Any, images: Tensor) -> Tensor:
        height, width = (int(side) for side in images.shape[-2:])
        images = images.expand(-1, -1, height, width)  # so that a trace refuses any other size
        features = self._arranged(self._features(model, images), height, width)
        if self.patch is not None and (height % self.patch[0] or width % self.patch[1]):
            rows, columns = height // self.patch[0], width // self.patch[1]
            if (int(features.shape[-2]), int(features.shape[-1])) == (rows, columns):
                warnings.warn(
                    f"{self.name} does not see the right and bottom edges of images of {height} × "
                    f"{width} pixels; use a multiple of its patch size, {self.patch[0]}",
                    stacklevel=1,
                )
        return features


def _pair(size: Any) -> tuple[int, int] | None:
    """A config's height and width, which may be one number for both."""
    size = (size, size) if isinstance(size, int) else size
    return (size[0], size[1]) if isinstance(size, list | tuple) and len(size) == 2 else None


def _differ(a: Tensor, b: Tensor) -> Tensor:
    """Where they differ by more than the rounding that may vary between the items of a batch."""
    return (a - b).abs() > max(1e-3, 4 * torch.finfo(a.dtype).eps) * a.abs().max()


def _fits(rows: int, columns: int, height: int, width: int) -> bool:
    """Whether square cells could cover the image so, if both sides are rounded the same way."""
    return abs(rows * width - columns * height) < max(height, width)
