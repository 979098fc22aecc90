"""The SYMSOL I benchmark as a task."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils import check_choice
from torch_ksd.data.tasks.symsol import NAMES, symsol_images, symsol_rotations
from torch_ksd.lightning.datamodules import SolidsDataModule

_SEEDS = {"train": 0, "test": 1, "val": 2}  # the benchmark's; it has no validation set itself


def _quarter_turned(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each quarter of a shuffled batch, with the camera turned by one more quarter turn."""
    turn = labels.new_tensor([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    images = torch.cat([part.rot90(k, (2, 3)) for k, part in enumerate(images.tensor_split(4))])
    parts = enumerate(labels.tensor_split(4))
    return images, torch.cat([turn.matrix_power(k) @ part for k, part in parts])


class SymsolDataModule(SolidsDataModule):
    """One solid of SYMSOL I, from `torch_ksd.data.symsol_images`, with the benchmark's rotations.

    Training gets one label a picture, and is told of no symmetry. Validation and test batches are
    dicts that also hold all the `equivalents` of each label.

    Args:
        solid: `"cone"`, `"cube"`, `"cylinder"`, `"icosahedron"` or `"tetrahedron"`.
        image_size: The side of the square images, in pixels.
        quarter_turns: Whether training also turns each picture about the camera's axis, and its
            label with it. That holds for any object, and resamples nothing.
        train_size: The number of training items.
        val_size: The number of validation items.
        test_size: The number of test items.
        batch_size: The number of items in a batch.
    """

    def __init__(
        self,
        solid: str = "cube",
        image_size: int = 16,
        quarter_turns: bool = True,
        train_size: int = 45_000,
        val_size: int = 500,
        test_size: int = 5_000,
        batch_size: int = 512,
    ) -> None:
        check_choice("solid", solid, NAMES)
        super().__init__(solid, image_size, train_size, val_size, test_size, batch_size=batch_size)
        self.quarter_turns = quarter_turns

    def _labelled(self, split: str, count: int) -> tuple[Tensor, ...]:
        labels = symsol_rotations(count, _SEEDS[split])
        return symsol_images(self.solids[0], labels, self.image_size), labels

    def _collate(self, columns: Sequence[Tensor]) -> Any:  # type: ignore[override]
        if len(columns) == 2 and self.quarter_turns:  # which only a training batch has
            return _quarter_turned(*columns)
        return super()._collate(columns)
