"""What the DataModules of images share: loaders, and the normalisation that a model adopts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_ksd._utils import check_choice, spread_over
from torch_ksd.data.vision.augmentation import Augmentation
from torch_ksd.lightning.datamodules import InMemoryDataModule
from torch_ksd.nn.normalization import IMAGENET, Normalization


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

    def _set_up_images(
        self,
        size: int,
        channels: int,
        workers: int,
        normalize: bool | str,
        augment: Augmentation | bool,
        white: float | None,
    ) -> None:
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

    def _loader(self, split: str) -> DataLoader:
        batches, shuffle = ImageBatches(self, split), split == "train"
        return DataLoader(
            batches,
            batch_size=self.batch_size,
            shuffle=shuffle,
            num_workers=self.num_workers,
            collate_fn=self._collate,
        )
