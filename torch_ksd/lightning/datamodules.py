"""DataModules for the built-in pose tasks. Batches are `(inputs, labels[, weights])`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, TensorDataset

from torch_ksd import data
from torch_ksd._utils import check_choice
from torch_ksd.data.tasks.keypoints import uniform_rotations
from torch_ksd.geometry import SymmetryTable
from torch_ksd.lightning.splits import SPLITS


class _Rows(TensorDataset):
    """Fetches a batch by one indexing operation, not row by row."""

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        return self[torch.tensor(indices)]


class InMemoryDataModule(pl.LightningDataModule):
    """Builds each split on first use. Prediction runs on the test split."""

    num_workers = 0

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        self.batch_size = batch_size
        self._built: dict[str, tuple[Tensor, ...]] = {}

    def _build(self, split: str) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def tensors(self, split: str) -> tuple[Tensor, ...]:
        """The whole of `"train"`, `"val"` or `"test"`, laid out as a batch is."""
        check_choice("split", split, SPLITS)
        if split not in self._built:
            self._built[split] = self._build(split)
        return self._built[split]

    def _dataset(self, split: str) -> Dataset:
        return _Rows(*self.tensors(split))

    def _loader(self, split: str) -> DataLoader:
        return DataLoader(
            self._dataset(split),
            batch_size=self.batch_size,
            shuffle=split == "train",
            num_workers=self.num_workers,
            collate_fn=self._collate,
        )

    @staticmethod
    def _collate(columns: Sequence[Tensor]) -> Any:
        return tuple(columns)

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        loader, trainer = self._loader("test"), self.trainer
        if trainer is None or not 0 < len(loader.sampler) < trainer.world_size:  # type: ignore[arg-type]
            return loader
        # Lightning fails if a process gets no item. These repeats are left out of what is written.
        sampler = DistributedSampler[int](
            loader.dataset, trainer.world_size, trainer.global_rank, False
        )
        return DataLoader(loader.dataset, sampler=sampler, collate_fn=self._collate)


class _GeneratedDataModule(InMemoryDataModule):
    def __init__(
        self, sizes: tuple[int, int, int], wrong_labels: float, batch_size: int, seed: int
    ) -> None:
        super().__init__(batch_size)
        if min(sizes) < 1:
            raise ValueError(f"train_size, val_size and test_size must be positive, got {sizes}")
        if not 0 <= wrong_labels <= 1:
            raise ValueError(f"wrong_labels is a share between 0 and 1, got {wrong_labels}")
        self.sizes, self.wrong_labels, self.seed = sizes, wrong_labels, seed

    def _generate(self, count: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def _build(self, split: str) -> tuple[Tensor, ...]:
        return self._labelled(split, self.sizes[SPLITS.index(split)])

    def _labelled(self, split: str, count: int) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(len(SPLITS) * self.seed + SPLITS.index(split))
        inputs, labels = self._generate(count, generator)
        if split == "train":
            wrong = round(self.wrong_labels * len(inputs))
            labels[:wrong, :3, :3] = uniform_rotations(wrong, generator)
        return inputs, labels


class KeypointDataModule(_GeneratedDataModule):
    """Rotations from 17 numbers: noisy projections of eight key points, and the noise level.

    Args:
        train_size: The number of generated training items.
        val_size: The number of validation items.
        test_size: The number of test items.
        wrong_labels: The share of training labels that are replaced by random rotations.
        batch_size: The number of items in a batch.
        seed: Fixes the data, whatever the global seed.
    """

    def __init__(
        self,
        train_size: int = 50_000,
        val_size: int = 2_000,
        test_size: int = 5_000,
        wrong_labels: float = 0.0,
        batch_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__((train_size, val_size, test_size), wrong_labels, batch_size, seed)

    def _generate(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return data.keypoints(count, generator)


class PoseKeypointDataModule(KeypointDataModule):
    """Full poses, in millimetres, from noisy perspective views of the key points.

    Args:
        train_size: The number of generated training items.
        val_size: The number of validation items.
        test_size: The number of test items.
        wrong_labels: The share of training labels that are replaced by random rotations.
        batch_size: The number of items in a batch.
        seed: Fixes the data, whatever the global seed.
    """

    def _generate(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return data.pose_keypoints(count, generator)


class DepthDataModule(_GeneratedDataModule):
    """Rotations from occluded, noisy depth images `(1, image_size, image_size)` of one object.

    Args:
        mesh: An OFF, OBJ, PLY or STL file to render in place of a built-in object.
        shape: The built-in object: `"chair"`, or `"table"`, whose symmetry is `"C4"`.
        image_size: The side of the square images, in pixels.
        train_size: The number of generated training items.
        val_size: The number of validation items.
        test_size: The number of test items.
        wrong_labels: The share of training labels that are replaced by random rotations.
        batch_size: The number of items in a batch.
        seed: Fixes the data, whatever the global seed.
    """

    def __init__(
        self,
        mesh: str | Path | None = None,
        shape: str = "chair",
        image_size: int = 24,
        train_size: int = 30_000,
        val_size: int = 2_000,
        test_size: int = 5_000,
        wrong_labels: float = 0.0,
        batch_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__((train_size, val_size, test_size), wrong_labels, batch_size, seed)
        if image_size < 4:
            raise ValueError(f"image_size must be at least 4, got {image_size}")
        self.image_size = image_size
        count = 8 * image_size**2  # enough that the nearest surface leaves few pixels empty
        self.points = (
            data.shape_points(shape, count) if mesh is None else data.mesh_points(mesh, count)
        )

    def _generate(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return data.depth_images(self.points, count, self.image_size, generator)


class SolidsDataModule(_GeneratedDataModule):
    """Rotations from shaded pictures `(1, image_size, image_size)` of symmetric solids.

    Training gets one label a picture, and is told of no symmetry. Validation and test batches are
    dicts that also hold all the `equivalents` of each label, unless a solid is marked.

    Args:
        solids: One name of `torch_ksd.data.solid_images`, or several to mix in equal shares.
        image_size: The side of the square images, in pixels.
        train_size: The number of generated training items.
        val_size: The number of validation items.
        test_size: The number of test items.
        wrong_labels: The share of training labels that are replaced by random rotations.
        batch_size: The number of items in a batch.
        seed: Fixes the data, whatever the global seed.
    """

    def __init__(
        self,
        solids: str | Sequence[str] = "cube",
        image_size: int = 24,
        train_size: int = 30_000,
        val_size: int = 1_000,
        test_size: int = 2_000,
        wrong_labels: float = 0.0,
        batch_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__((train_size, val_size, test_size), wrong_labels, batch_size, seed)
        self.solids = [solids] if isinstance(solids, str) else list(solids)
        if not self.solids:
            raise ValueError("solids is an empty list; name at least one")
        if image_size < 4:
            raise ValueError(f"image_size must be at least 4, got {image_size}")
        self.image_size = image_size
        table = SymmetryTable([data.solid_symmetry(name) for name in self.solids])
        groups = [table.listed(row).float() for row in range(len(self.solids))]
        # Smaller groups are repeated a whole number of times, which changes no metric.
        length = math.lcm(*map(len, groups))
        self._groups = torch.stack([g.repeat(length // len(g), 1, 1) for g in groups])

    def _generate(self, count: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        """The solids take turns, so that any part of a split holds them all."""
        each = math.ceil(count / len(self.solids))
        parts = [data.solid_images(name, each, self.image_size, generator) for name in self.solids]
        return tuple(torch.stack(x, 1).flatten(0, 1)[:count] for x in zip(*parts, strict=True))

    def _build(self, split: str) -> tuple[Tensor, ...]:
        images, labels = super()._build(split)
        if split == "train" or any(name.startswith("marked") for name in self.solids):
            return images, labels
        groups = self._groups[torch.arange(len(labels)) % len(self.solids)]
        return images, labels, labels.unsqueeze(1) @ groups

    @staticmethod
    def _collate(columns: Sequence[Tensor]) -> Any:
        if len(columns) == 2:
            return tuple(columns)
        return dict(zip(("inputs", "target", "equivalents"), columns, strict=True))


class IMUDataModule(InMemoryDataModule):
    """Orientations from 15 inertial readings, as `torch_ksd.data.read_imu` gives them.

    Args:
        root: A folder of recordings in the layout of the BROAD data set, one CSV file a trial.
        train_trials: Each is a file's name, with or without its suffix, or its leading number.
        test_trials: Likewise. Rows are a time series, so whole trials are held out.
        val_fraction: The share at the end of each training trial that is kept for validation.
        moving_only: Whether to leave out the rows at rest.
        batch_size: The number of items in a batch.
    """

    def __init__(
        self,
        root: str | Path,
        train_trials: Sequence[int | str] = (1, 2, 4, 5, 6, 21),
        test_trials: Sequence[int | str] = (3, 7),
        val_fraction: float = 0.1,
        moving_only: bool = True,
        batch_size: int = 128,
    ) -> None:
        super().__init__(batch_size)
        if not Path(root).is_dir():
            raise FileNotFoundError(f"{root}: no such folder of IMU recordings")
        if not 0 < val_fraction < 1:
            raise ValueError(f"val_fraction must lie between 0 and 1, got {val_fraction}")
        self.train_files = [_find_trial(Path(root), trial) for trial in train_trials]
        self.test_files = [_find_trial(Path(root), trial) for trial in test_trials]
        if shared := set(self.train_files) & set(self.test_files):
            raise ValueError(f"{min(shared).name} is both a training and a test trial")
        self.val_fraction, self.moving_only = val_fraction, moving_only

    def _build(self, split: str) -> tuple[Tensor, ...]:
        parts = []
        for path in self.test_files if split == "test" else self.train_files:
            recording = data.read_imu(path, self.moving_only)
            cut = round(len(recording.inputs) * (1 - self.val_fraction))
            rows = {"train": slice(cut), "val": slice(cut, None), "test": slice(None)}[split]
            parts.append([column[rows] for column in recording])
        if not any(weights.any() for _, _, weights in parts):
            raise ValueError(f"the {split} split has no labelled rows")
        return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def _find_trial(root: Path, trial: int | str) -> Path:
    files = sorted(path for path in root.iterdir() if path.suffix.lower() == ".csv")
    name = str(trial)
    found = [path for path in files if name in (path.name, path.stem)] or [
        path for path in files if path.stem.split("_")[0].lstrip("0") == name.lstrip("0")
    ]
    if len(found) != 1:
        raise ValueError(
            f"trial {trial!r} matches {len(found)} files in {root}, which holds: "
            + (", ".join(path.name for path in files) or "no CSV files")
        )
    return found[0]
