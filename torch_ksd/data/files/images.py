"""Loading an image with all of its bits.

An image is passed around as a list of Pillow images. One of 8 bits is a single image of mode RGB or
L. Pillow has no mode for colour of more bits, so a deeper one is an image of mode F a channel.
"""

import io
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps
from torch import Tensor

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".ppm", ".pgm", ".gif")

_TAG = ExifTags.Base
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # as Pillow turns 8-bit colour to grey


def open_image(
    path: Path, channels: int, white: float | None = None, upright: bool = True
) -> list[Image.Image]:
    """The image with transparent pixels black, and if `upright`, turned by its EXIF tag.

    With more than 8 bits, the stored value `white` is scaled to 1. By default that is the largest
    that the file allows, up to 65,535, or 1 for floats, and values beyond black and white are
    refused, since viewers disagree on them.
    """
    try:
        raw = path.read_bytes()  # given a path, Pillow scrambles a plain TIFF that is turned
        stored = Image.open(io.BytesIO(raw))
        _check_single(stored)
        # Pillow turns a TIFF as it loads it, and then forgets the tag.
        turned = stored.getexif().get(_TAG.Orientation) if stored.format == "TIFF" else None
        planes = _deep(stored, raw, channels, white) or [_shallow(stored, channels)]
        if stored.format == "TIFF":
            turn = None if upright else {6: 8, 8: 6}.get(turned or 1, turned)
        else:
            turn = stored.getexif().get(_TAG.Orientation) if upright else None
        for plane in planes:
            plane.info.clear()  # or Pillow would read the file's own tags again
            plane.getexif()[_TAG.Orientation] = turn
            ImageOps.exif_transpose(plane, in_place=True)
        return planes
    except Image.UnidentifiedImageError:
        cause = "Pillow does not know its format, or its type of pixel, such as floats in colour"
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        cause = str(error)
    raise ValueError(f"{path} is not a readable image: {cause}")


def as_pixels(planes: Sequence[Image.Image], channels: int) -> Tensor:
    """The result of `open_image` as `(channels, height, width)`, from 0 to 1."""
    values = torch.from_numpy(np.dstack([np.array(plane, dtype=np.float32) for plane in planes]))
    values = values if planes[0].mode == "F" else values / 255
    return values.permute(2, 0, 1).expand(channels, -1, -1)


def _check_single(image: Any) -> None:
    """A phone's JPEG (MPO) and a TIFF may hold previews, which are not further pictures."""
    frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    for frame in range(1, frames):
        image.seek(frame)
        if not getattr(image, "tag_v2", {}).get(_TAG.NewSubfileType, 0) & 1:
            raise ValueError(f"it holds {frames} frames; save the labelled one in a file alone")
    if frames > 1:
        image.seek(0)


def _layout(image: Any) -> str:
    """Pillow's name for how the file packs a pixel, such as `RGB;16B`, before it is loaded."""
    arguments = image.tile[0].args if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _shallow(image: Image.Image, channels: int) -> Image.Image:
    levels = {"L;2": 3, "L;4": 15}.get(_layout(image))
    if levels and image.info.get("transparency", 255) <= levels:
        image.info["transparency"] *= 255 // levels  # Pillow stretches the pixels, but not this
    if image.has_transparency_data:
        black = Image.new("RGBA", image.size, "black")
        image = Image.alpha_composite(black, image.convert("RGBA"))
    return image.convert("RGB" if channels == 3 else "L")


def _deep(image: Any, raw: bytes, channels: int, white: float | None) -> list[Image.Image] | None:
    """The channels, or None if the image is of 8 unsigned bits, which Pillow converts rightly."""
    tags = getattr(image, "tag_v2", {})
    if (found := _stored_values(image, raw)) is None:
        return None
    values, full = np.atleast_3d(found[0]).astype(np.float32), found[1]
    opacity: Any = 1.0
    if values.shape[-1] in (2, 4):
        straight = tags.get(_TAG.ExtraSamples) != (1,)  # else the colours are multiplied already
        values, opacity = values[..., :-1], values[..., -1:] / full if straight else 1.0
    elif "transparency" in image.info:
        opacity = (values != image.info["transparency"]).any(-1, keepdims=True)
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    if white is None and not -1e-3 <= values.min() <= values.max() <= 1.001 * full:
        raise ValueError(
            f"its values run from {values.min():g} to {values.max():g}, not from 0 to {full}; "
            "pass the value that should become 1 as white="
        )
    values /= np.float32(white or full)
    white_is_zero = tags.get(_TAG.PhotometricInterpretation) == 0
    values = (1 - values if white_is_zero else values) * opacity
    if channels < values.shape[-1]:
        values = values @ _LUMA[:, None]
    return [Image.fromarray(plane) for plane in np.moveaxis(values, -1, 0)]


def _stored_values(image: Any, raw: bytes) -> tuple[np.ndarray, int] | None:
    """The file's own numbers `(height, width[, channels])`, and the one that stands for white."""
    tags, layout = getattr(image, "tag_v2", {}), _layout(image)
    bits, signed = tags.get(_TAG.BitsPerSample, [0])[0], 2 in tags.get(_TAG.SampleFormat, [])
    if image.format == "PPM" and image.mode in ("I", "RGB"):
        return _netpbm(image, raw)
    if image.mode[0] in "IF":
        if image.tile and image.tile[0].codec_name == "libtiff" and ";" in layout:
            layout = re.sub(r"B(?=[SF]$)", "N", layout)  # libtiff has swapped the bytes already
        values = _decoded(raw, layout) if bits else np.asarray(image)
        values = values.view(np.uint32) if layout == "I;32N" else values
        return values, 1 if image.mode == "F" else 4095 if bits == 12 else 65535
    if signed:
        return np.asarray(image).view(np.int8), 255
    in_planes = tags.get(_TAG.PlanarConfiguration, 1) != 1
    if (in_planes and (bits > 8 or image.mode == "LA")) or (bits > 8 and image.mode == "CMYK"):
        raise ValueError(f"{bits}-bit channels in planes or in CMYK are not read; save plain RGB")
    if bits <= 8 and not (image.format == "PNG" and layout.endswith(";16B")):
        return None
    if layout == "LA;16B":
        return _decoded(raw, "RGBA").view(">u2"), 65535
    # Pillow keeps each number's high byte. Told the other byte order, it keeps the low one.
    layout = layout.replace("RGBa", "RGBA").replace("N", sys.byteorder[0].upper())
    high, low = (
        _decoded(raw, layout[:-1] + order) for order in ("BL" if layout[-1] == "B" else "LB")
    )
    return 256 * high.astype(np.uint16) + low, 65535


def _decoded(raw: bytes, layout: str) -> np.ndarray:
    """The file's pixels, unpacked as if they had this `layout`."""
    image: Any = Image.open(io.BytesIO(raw))
    image.tile = [
        tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)
        for tile in image.tile
    ]
    return np.asarray(image)


def _netpbm(image: Any, raw: bytes) -> tuple[np.ndarray, int] | None:
    """A PGM or PPM file states its largest value, by which Pillow would rescale the numbers."""
    start, shape = image.tile[0].offset, (image.height, image.width, len(image.getbands()))
    full = int(re.sub(rb"#[^\r\n]*", b"", raw[:start]).split()[-1])
    if full < 256:
        return None
    if raw[:2] in (b"P2", b"P3"):
        values = np.array(re.sub(rb"#[^\r\n]*", b"", raw[start:]).split(), np.float32)
    else:
        values = np.frombuffer(raw, ">u2", (len(raw) - start) // 2, start)
    if len(values) != (count := np.prod(shape)):
        raise ValueError(
            f"it is cut short or holds several frames: {len(values)} values of {count}"
        )
    return values.reshape(shape), full
