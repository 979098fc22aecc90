"""Reading and checking a photograph, its boxes and its camera."""

import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_ksd._utils import first_failure
from torch_ksd.data.files.images import as_pixels, open_image
from torch_ksd.data.vision.camera import Camera

Photograph = str | PathLike | Image.Image | np.ndarray | Tensor
_LEAST_BOX = 4  # pixels along the longer side, below which nothing can be seen
_WIDEST, _NARROWEST = 150.0, 0.2  # degrees across an image: a fisheye, and a telescope


def _tensor(value: Any, name: str) -> Tensor:
    try:
        return value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}") from None


def read_photograph(image: Photograph) -> Tensor:
    """The pixels `(3, H, W)` from 0 to 1."""
    if isinstance(image, str | PathLike):
        return as_pixels(open_image(Path(image), 3), 3)
    if isinstance(image, Image.Image):
        image = np.array(image if image.mode[0] in "IF" else image.convert("RGB"))
    x = _tensor(image, "image")
    x = x.unsqueeze(0) if x.dim() == 2 else x
    if x.dim() != 3 or min(x.shape[0], x.shape[2]) not in (1, 3, 4) or x.numel() == 0:
        raise ValueError(
            f"image must be one picture, (height, width, 3) or (3, height, width): {list(x.shape)}"
        )
    x = (x if x.shape[0] < x.shape[2] else x.permute(2, 0, 1))[:3].expand(3, -1, -1)
    x = x.float() / {torch.uint8: 255, torch.uint16: 65535}.get(x.dtype, 1)
    if not -0.01 <= x.min() <= x.max() <= 1.01:
        raise ValueError(
            f"image must hold bytes, or floats from 0 to 1, not {x.min():g} to {x.max():g}"
        )
    return x


def checked_camera(K: Any, pixels: Tensor) -> Tensor:
    K = _tensor(K, "K").to(pixels)
    if K.shape not in ((3, 3), (9,)):
        raise ValueError(f"K must be one camera's matrix (3, 3), got shape {list(K.shape)}")
    K, (height, width) = Camera(K.view(3, 3)).K, pixels.shape[1:]
    (fx, _, cx), (_, fy, cy), _ = K.tolist()
    view = math.degrees(2 * math.atan(width / (2 * fx)))
    if not (_NARROWEST < view < _WIDEST and 0.5 < fx / fy < 2):
        raise ValueError(
            f"K has the focal lengths {fx:g} and {fy:g}, which give an image {width} wide a field "
            f"of view of {view:.3g}°. They must be in pixels, not in millimetres or image widths"
        )
    off = max(abs(cx / width - 0.5), abs(cy / height - 0.5))
    words = (
        f"K puts the principal point at ({cx:g}, {cy:g}), far from the middle of this {width} x "
        f"{height} image. If the image was resized or turned, K must be changed with it"
    )
    if off >= 0.49:
        raise ValueError(words)
    if off > 0.12:  # a real camera's is within a few percent, but a cropped image's may be anywhere
        warnings.warn(words, stacklevel=4)
    return K


def checked_boxes(boxes: Any, pixels: Tensor) -> Tensor:
    boxes = _tensor(boxes, "boxes").to(pixels)
    boxes = boxes.view(-1, 4) if boxes.shape in ((4,), (0,)) else boxes
    if boxes.dim() != 2 or boxes.shape[1] != 4:
        raise ValueError(
            f"boxes must be (n, 4), as x, y, width and height; got {list(boxes.shape)}"
        )
    corner, sizes, limits = boxes[:, :2], boxes[:, 2:], boxes.new_tensor(pixels.shape[:0:-1])
    inside = (((corner + sizes).minimum(limits) - corner.relu()).relu() / sizes).prod(1)
    for ok, cause in [
        (boxes.isfinite().all(1), "is not finite"),
        ((sizes > 0).all(1), "has a width or a height that is not positive"),
        (sizes.amax(1) >= _LEAST_BOX, f"is under {_LEAST_BOX} pixels in size"),
        (inside > 0.1, f"lies off the image of {int(limits[0])} x {int(limits[1])} pixels"),
    ]:
        if not ok.all():
            place, name = first_failure(ok, "boxes")
            raise ValueError(
                f"{name} {cause}: {boxes[place].tolist()} is read as x, y, width and height"
            )
    as_corners = ((sizes > corner) & (corner >= 0)).all() and (sizes <= limits).all()
    if as_corners and (inside < 0.9).any():
        warnings.warn(
            "the boxes look like two corners, but must be x, y, width and height", stacklevel=4
        )
    return boxes
