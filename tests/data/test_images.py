"""Images that are built byte by byte from their formats' specifications."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

import torch_ksd as tk
from tests.cli.test_cli import _work_in  # noqa: F401
from torch_ksd.data.files.images import as_pixels, open_image
from torch_ksd.lightning import PoseImageDataModule

DEEP = np.random.default_rng(0).integers(1, 4096, (3, 5, 4))  # a 12-bit camera's values


def png(values, bits=16, transparent=()):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    height, width, channels = values.shape
    rows = values.astype(">u2", "C").view(np.uint8).reshape(height, -1, 2)
    rows = np.packbits(np.unpackbits(rows, axis=-1)[..., -bits:].reshape(height, -1), axis=-1)
    head = struct.pack(">2I5B", width, height, bits, [0, 4, 2, 6][channels - 1], 0, 0, 0)
    key = chunk(b"tRNS", np.array(transparent, ">u2").tobytes()) if len(transparent) else b""
    pixels = chunk(b"IDAT", zlib.compress(np.pad(rows, [(0, 0), (1, 0)]).tobytes()))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + key + pixels + chunk(b"IEND", b"")


def tiff(values, kind, packed=False, more=None):
    order, (height, width, channels) = kind[0], values.shape
    body = values.astype(kind).tobytes()
    body = zlib.compress(body) if packed else body
    body += b"\0" * (len(body) % 2)
    tags = {256: width, 257: height, 258: 8 * int(kind[2]), 259: 8 if packed else 1}
    tags |= {262: 1 + (channels > 2), 273: 8, 277: channels, 278: height, 279: len(body)}
    tags |= {339: 1 + "uif".index(kind[1])} | (more or {})
    entries = [struct.pack(order + "HHIHH", tag, 3, 1, tags[tag], 0) for tag in sorted(tags)]
    head = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8 + len(body))
    return head + body + struct.pack(order + "H", len(tags)) + b"".join(entries) + bytes(4)


def pixels(raw, channels=3, **options):
    Path("image").write_bytes(raw)
    return as_pixels(open_image(Path("image"), channels, **options), channels).permute(1, 2, 0)


RGB, GREY, SHARE = DEEP[..., :3], DEEP[..., :1], DEEP[..., 3:] / 65535
FILES = {
    "colour PNG": (png(RGB), RGB),
    "colour PNG with alpha": (png(DEEP), RGB * SHARE),
    "grey PNG with alpha": (png(DEEP[..., [0, 3]]), GREY * SHARE),
    "grey PNG with a key": (png(GREY, 16, GREY[1, 2]), GREY * (GREY[1, 2] != GREY)),
    "colour PNG with a key": (png(RGB, 16, RGB[1, 2]), RGB * (GREY[1, 2] != GREY)),
    "colour TIFF": (tiff(RGB, "<u2"), RGB),
    "packed big-endian colour TIFF": (tiff(RGB, ">u2", True), RGB),
    "TIFF with alpha": (tiff(DEEP, ">u2", more={338: 2}), RGB * SHARE),
    "TIFF with alpha applied": (tiff(DEEP, "<u2", more={338: 1}), RGB),
    "TIFF whose zero is white": (tiff(GREY, "<u2", more={262: 0}), 4095 - GREY),
    "packed big-endian float TIFF": (tiff(GREY, ">f4", True), GREY),
    "packed big-endian signed TIFF": (tiff(-GREY, ">i2", True), -GREY),
    "signed 8-bit TIFF": (tiff(-GREY // 40, "<i1"), -GREY // 40),
    "32-bit TIFF": (tiff(GREY << 20, "<u4"), GREY << 20),
    "PGM": (b"P5 5 3\n# 255\n5000\n" + GREY.astype(">u2").tobytes(), GREY),
    "PPM": (b"P6 5 3 4095\n" + RGB.astype(">u2").tobytes(), RGB),
    "PPM in text": (b"P3 5 3 65535\n" + " ".join(map(str, RGB.flat)).encode(), RGB),
}


@pytest.mark.parametrize("name", FILES)
def test_every_bit_is_kept_and_scaled_once(name):
    raw, expected = FILES[name]
    assert np.allclose(pixels(raw, white=4095), expected / 4095, atol=1e-6)


def test_without_white_the_file_says_what_is_white():
    assert np.allclose(pixels(FILES["PPM"][0]), RGB / 4095)
    assert np.allclose(pixels(png(RGB), 1)[..., 0], RGB @ [0.299, 0.587, 0.114] / 65535)
    levels = GREY % 16
    assert np.allclose(pixels(png(levels, 4, levels[0, 0])), levels * (levels != levels[0, 0]) / 15)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (tiff(RGB, "<u2", more={284: 2}), "16-bit channels in planes"),
        (tiff(RGB, "<f4"), "floats in colour"),
        (tiff(-GREY // 40, "<i1"), "white="),
        (FILES["PPM"][0][:-2], "cut short"),
        (png(RGB)[:-40], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_be_misread_is_refused(raw, message):
    with pytest.raises(ValueError, match=f"image is not a readable image: .*{message}"):
        pixels(raw)


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.png"])
def test_one_of_several_frames_is_not_picked(name):
    first, second = (Image.new("L", (4, 4), level) for level in (0, 200))
    first.save(name, save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="2 frames"):
        open_image(Path(name), 1)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("tag", range(1, 9))
def test_an_image_is_upright_or_as_stored(name, tag):
    stored = Image.fromarray((RGB // 16).astype(np.uint8))
    stored.getexif()[274] = tag
    stored.save(name, exif=stored.getexif())
    assert np.array_equal(open_image(Path(name), 3)[0], ImageOps.exif_transpose(stored))
    assert np.array_equal(open_image(Path(name), 3, upright=False)[0], stored)


def test_cameras_poses_go_with_the_stored_pixels_and_say_which_way_they_turn():
    Path("a.tif").write_bytes(tiff(RGB[:, :3], "<u2", more={274: 3}))
    rows = "".join(f"{i} 0.6 0 0.8 0 1 2 3 1 a.tif\n\n" for i in range(10))
    Path("images.txt").write_text(
        "# IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME\n" + rows
    )
    for upright, expected in [(None, RGB[:, :3]), (True, RGB[::-1, 2::-1])]:
        data = PoseImageDataModule("images.txt", image_size=3, white=4095, upright=upright)
        assert np.allclose(data.tensors("val")[0][0].permute(1, 2, 0), expected / 4095)
    with pytest.warns(UserWarning, match="colmap file need an augmentation with inverse=False"):
        PoseImageDataModule("images.txt", augment=tk.data.Augmentation(9, 0, 0, inverse=True))


@pytest.mark.parametrize("size", [4, 32])
def test_a_crop_of_sixteen_bits_keeps_its_values(size):
    K = torch.tensor([[40.0, 0, 15], [0, 40, 15], [0, 0, 1]])
    crop = tk.data.Crop.around(torch.tensor([9.0, 9, 12, 12]), K)
    assert np.allclose(crop.cut(Image.new("I;16", (30, 30), 3000), size), 3000)
