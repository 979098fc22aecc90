"""What the DataModules of images share, and the one for a user's own with a file of labels."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import geoopt
import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset

from torch_ksd._utils import check_choice, spread_over
from torch_ksd.data.files.images import SUFFIXES, as_pixels, open_image
from torch_ksd.data.files.tables.formats import INTO_WORLD
from torch_ksd.data.vision.augmentation import Augmentation
from torch_ksd.geometry import SE, SO
from torch_ksd.lightning.datamodules import InMemoryDataModule
from torch_ksd.lightning.labelled import LabelFile, LabelledFiles
from torch_ksd.nn.normalization import IMAGENET, Normalization

_MOST_KEPT = 1 << 27  # numbers: images that fit in 512 MiB are decoded once
# Whether each format's poses go from the camera's frame, rather than to it. The tools that write
# these formats measure on the stored pixels, whatever an EXIF tag says.
_TO_WORLD = {"bop": False, "colmap": False}
_TO_WORLD |= dict.fromkeys([*INTO_WORLD, "nerf"], True)


class ImageBatches(Dataset):
    """One split of a DataModule, which is read a batch at a time."""

    def __init__(self, owner: "ImageDataModule", split: str) -> None:
        self.owner, self.rows = owner, owner.rows[split]
        self.augment = owner.augment if split == "train" else None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(column[0] for column in self.__getitems__([index]))

    def __getitems__(self, indices: Sequence[int]) -> tuple[Tensor, ...]:
        images, *rest = self.owner.batch(self.rows[list(indices)], self.augment)
        # Brightened pixels clip, as on a sensor. With `white`, values beyond 1 may be data.
        clips = self.augment is not None and self.owner.white is None
        return images.clamp(0, 1) if clips else images, *rest


class ImageDataModule(InMemoryDataModule):
    """A subclass sets `rows`, the indices in each split, and defines `batch`.

    Its loaders give images from 0 to 1. A `PoseModule` takes over the `normalization` as it starts
    to train, and then applies it itself, also once it is exported. For any other LightningModule it
    is applied here.
    """

    rows: dict[str, Tensor]
    white: float | None = None

    def __init__(
        self,
        batch_size: int,
        size: int,
        channels: int,
        workers: int,
        normalize: bool | str,
        augment: Augmentation | bool,
        white: float | None,
    ) -> None:
        super().__init__(batch_size)
        if white is not None and not 0 < white < torch.inf:
            raise ValueError(f"white must be positive, got {white}")
        if channels not in (1, 3) or size < 1:
            raise ValueError(
                f"channels must be 1 or 3, and image_size positive; got {channels} and {size}"
            )
        check_choice("normalize", normalize, (False, True, "imagenet"))
        if normalize == "imagenet" and channels != 3:
            raise ValueError('normalize="imagenet" needs three channels')
        self.image_size, self.channels, self.num_workers = size, channels, workers
        self.normalize, self.white = normalize, white
        self.augment = Augmentation() if augment is True else augment or None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}  # which a loader's worker has no use for

    def batch(self, rows: Tensor, augment: Augmentation | None = None) -> tuple[Tensor, ...]:
        """The images and labels of these `rows`, laid out as a batch is."""
        raise NotImplementedError

    @cached_property
    def normalization(self) -> Normalization:
        """The module that normalises images. Its mean and spread are of 500 training images."""
        if self.normalize is not True:
            return Normalization().fill(*IMAGENET) if self.normalize else Normalization()
        parts = (self.batch(rows)[0] for rows in spread_over(self.rows["train"], 500).split(50))
        spreads, means = zip(*(torch.var_mean(part, (2, 3)) for part in parts), strict=True)
        variance = torch.cat(spreads).nan_to_num().mean(0) + torch.cat(means).var(0, correction=0)
        return Normalization().fill(torch.cat(means).mean(0), variance.sqrt().clamp_min(1e-3))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is None or hasattr(self.trainer.lightning_module, "input_normalization"):
            return batch
        return type(batch)([self.normalization(batch[0]), *batch[1:]])

    def _build(self, split: str) -> tuple[Tensor, ...]:
        return self.batch(self.rows[split])

    def _stacked(self, images: Sequence[Tensor]) -> Tensor:
        empty = torch.empty(0, self.channels, self.image_size, self.image_size)
        return torch.stack(list(images)) if images else empty

    def _dataset(self, split: str) -> Dataset:
        return ImageBatches(self, split)


class PoseImageDataModule(ImageDataModule, LabelledFiles):
    """Batches `(images, labels)`, from any file that `read_points` takes.

    Images are `(channels, image_size, image_size)` with values from 0 to 1. They are padded, not
    stretched, since stretching would change the apparent rotation.

    Args:
        path: The file of labels.
        image_column: A column, field or array of paths, or an array of 8-bit pixels. With None, the
            images in `root` go with the labels in the order of their names' numbers.
        root: The folder that the paths start from; by default that of the labels.
        image_size: The side of the square images, in pixels.
        channels: 1 for grey images, or 3 for colour.
        options: For `read_points`, which finds the labels.
        val_fraction: The share of the items that is held out for validation.
        test_fraction: The share of the items that is held out for testing.
        shuffle: Whether the splits are random. Otherwise they follow one another.
        batch_size: The number of items in a batch.
        num_workers: How many processes load images, as in torch's `DataLoader`.
        seed: Fixes the splits, if they are shuffled.
        object_column: Holds each row's `object_id`.
        group_column: Rows that agree in it, as those of one video do, go into the same split.
        split_column: Holds `train`, `val` or `test`, in place of the fractions.
        val_path: A file of labels for validation, in place of `val_fraction`.
        test_path: A file of labels for testing, in place of `test_fraction`.
        normalize: True for the training images' own mean and spread, or `"imagenet"`. A
            `PoseModule` keeps that with its weights, so its exported model too takes images from 0
            to 1.
        augment: An `Augmentation` of the training images, or True for the default one.
        white: In images of more than 8 bits, the stored value that becomes 1.
        upright: Whether images are turned by their EXIF tags. By default they are, unless the
            labels are cameras' poses, such as COLMAP's, which are of the pixels as stored.
    """

    def __init__(
        self,
        path: str | Path,
        image_column: str | None = "image",
        root: str | Path | None = None,
        image_size: int = 64,
        channels: int = 3,
        options: dict[str, Any] | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        shuffle: bool = False,
        batch_size: int = 128,
        num_workers: int = 0,
        seed: int = 0,
        object_column: str | None = None,
        group_column: str | None = None,
        split_column: str | None = None,
        val_path: str | Path | None = None,
        test_path: str | Path | None = None,
        normalize: bool | str = False,
        augment: Augmentation | bool = False,
        white: float | None = None,
        upright: bool | None = None,
    ) -> None:
        super().__init__(batch_size, image_size, channels, num_workers, normalize, augment, white)
        inputs = [] if image_column is None else [image_column]
        fractions = val_fraction, test_fraction, shuffle, seed
        columns = object_column, group_column, split_column
        labelled = self._read([path, val_path, test_path], inputs, options, fractions, columns)
        self.files = [image for file in labelled for image in _images_of(file, image_column, root)]
        found = labelled[0].found
        kind = "nerf" if "transform_matrix" in found.description else found.format
        self.upright = kind not in (*_TO_WORLD, "posenet") if upright is None else upright
        turns = self.augment if self.augment is not None and self.augment.turn else None
        if turns and _TO_WORLD.get(kind, turns.inverse) != turns.inverse:
            warnings.warn(
                f"the poses of a {kind} file need an augmentation with inverse={_TO_WORLD[kind]}, "
                "or else they are turned on the wrong side",
                stacklevel=2,
            )
        turnable = isinstance(self.manifold, SO | SE | geoopt.Sphere | geoopt.Stiefel)
        spatial = self.labels.shape[1] == 3 + isinstance(self.manifold, SE)
        if turns and not (turnable and spatial):
            raise ValueError(
                "only rotations, poses, frames and directions in space can be turned with their "
                "image: set the augmentation's turn to 0"
            )

    def _image(self, row: int) -> Tensor:
        source = self.files[row]
        if isinstance(source, Path):
            planes = open_image(source, self.channels, self.white, self.upright)
        else:
            planes = [Image.fromarray(source).convert("RGB" if self.channels == 3 else "L")]
        shape, bilinear = (self.image_size,) * 2, Image.Resampling.BILINEAR
        return as_pixels([ImageOps.pad(plane, shape, bilinear) for plane in planes], self.channels)

    @cached_property
    def _kept(self) -> dict[int, Tensor]:
        return {}

    def batch(self, rows: Tensor, augment: Augmentation | None = None) -> tuple[Tensor, ...]:
        small = len(self.files) * self.channels * self.image_size**2 <= _MOST_KEPT
        kept = self._kept if small else {}
        kept.update({row: self._image(row) for row in rows.tolist() if row not in kept})
        pair = self._stacked([kept[row] for row in rows.tolist()]), self.labels[rows]
        return self._labelled(*(pair if augment is None else augment(*pair)), rows)


def _images_of(file: LabelFile, column: str | None, root: str | Path | None) -> list[Any]:
    """The path of each label's image, or its pixels."""
    folder = Path(root or file.path.parent)
    if column is None:
        return _by_order(file, folder)
    cells = file.column(column)
    if cells.dtype.kind != "U":
        if cells.dtype != np.uint8 or cells.shape[3:] not in ((), (3,)) or cells.ndim < 3:
            raise ValueError(
                f"{file.path}: {column} must hold paths, or 8-bit pixels (n, height, width[, 3]); "
                f"got {cells.dtype} of shape {list(cells.shape)}"
            )
        return list(cells)
    paths = [folder / name.replace("\\", "/") for name in cells]
    if bad := [i for i, path in enumerate(paths) if not path.is_file()]:
        raise FileNotFoundError(
            f"{file.place(bad[0])}: no image {paths[bad[0]]} (faulty rows: {len(bad)}). "
            f"The paths are those of image_column={column!r}, and start from root={str(folder)!r}"
        )
    return paths


def _by_order(file: LabelFile, folder: Path) -> list[Path]:
    def natural(path: Path) -> list[Any]:
        return [
            int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path.name))
        ]

    paths = sorted(
        (p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."),
        key=natural,
    )
    lines = torch.cat([file.found.lines, file.found.skipped_lines]).sort().values
    if len(paths) != len(lines):
        raise ValueError(f"{folder} holds {len(paths)} images, but {file.path} {len(lines)} labels")
    return [paths[i] for i in torch.searchsorted(lines, file.found.lines).tolist()]
