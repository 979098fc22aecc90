"""A user's own labelled files, and the DataModule of feature columns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.validation import Points
from torch_ksd.lightning.datamodules import InMemoryDataModule
from torch_ksd.lightning.points import read_announced
from torch_ksd.lightning.splits import by_fractions, by_names, rows_by_split


class LabelFile(NamedTuple):
    path: Path
    found: Points
    sheet: str | None

    def column(self, name: str) -> np.ndarray:
        return SideColumns(self.path, self.found, [name], self.sheet)[name]

    def place(self, row: int) -> str:
        """Where the `row`th label stands, for a message."""
        return f"{self.path}, {self.found.counted_as} {self.found.lines[row]}"

    def integers(self, name: str) -> Tensor:
        cells = [str(cell).removesuffix(".0") for cell in self.column(name)]
        if bad := [i for i, cell in enumerate(cells) if not cell.isdecimal()]:
            raise ValueError(
                f"{self.place(bad[0])}: {name} is {cells[bad[0]]!r}, not a whole number"
            )
        return torch.tensor([int(cell) for cell in cells])


class LabelledFiles(InMemoryDataModule):
    """Reads the labels of one file or three, and divides them. Subclasses read the inputs."""

    def _read(
        self,
        paths: Sequence[str | Path | None],
        inputs: Sequence[str],
        options: dict[str, Any] | None,
        fractions: tuple[float, float, bool, int],
        columns: tuple[str | None, str | None, str | None],
    ) -> list[LabelFile]:
        """Set `labels`, `object_ids` and `rows`, and give the files in the order of the labels.

        Args:
            paths: Of each split; those that are None are taken from the first.
            inputs: The columns that hold the network's inputs, and so no labels.
            fractions: The arguments of `by_fractions`.
            columns: Those of the object id, the group and the split.
        """
        object_column, group_column, split_column = columns
        if split_column is not None and (group_column is not None or any(paths[1:])):
            raise ValueError("split_column goes with none of group_column, val_path and test_path")
        if paths[0] and Path(paths[0]).resolve() in [Path(p).resolve() for p in paths[1:] if p]:
            raise ValueError(
                f"{paths[0]} is both the training file and a held-out one, so the scores would be "
                "those of training rows. Leave out val_path and test_path to split it"
            )
        options = {"ignore": [*inputs, *filter(None, columns)], **(options or {})}
        given = {
            i: LabelFile(Path(p), read_announced(p, options), options.get("key"))
            for i, p in enumerate(paths)
            if p
        }
        files = list(given.values())
        if len({(type(f.found.manifold), f.found.points.shape[1:]) for f in files}) > 1:
            raise ValueError(f"the files hold different kinds of label: {[f.found for f in files]}")
        self.labels = torch.cat([file.found.points.float() for file in files])
        self.manifold, self.object_ids = files[0].found.manifold, None
        if object_column is not None:
            self.object_ids = torch.cat([file.integers(object_column) for file in files])
        if split_column is not None:
            first = by_names(files[0].column(split_column), split_column)
        else:
            rows = np.arange(len(files[0].found.points))
            groups = rows if group_column is None else files[0].column(group_column)
            val, test = (0.0 if paths[i + 1] else fractions[i] for i in (0, 1))
            objects = None if self.object_ids is None else self.object_ids[: len(rows)]
            first = by_fractions(groups, val, test, *fractions[2:], objects)
        rest = [torch.full((len(f.found.points),), i) for i, f in given.items() if i > 0]
        self.rows = rows_by_split(torch.cat([first, *rest]), self.object_ids)
        return files

    def _labelled(self, inputs: Tensor, labels: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
        """A batch: with object ids, `(inputs, labels, weights of 1, object ids)`."""
        if self.object_ids is None:
            return inputs, labels
        return inputs, labels, torch.ones(len(rows)), self.object_ids[rows]


class PoseTableDataModule(LabelledFiles):
    """Batches `(features, labels)` from a table. The features are taken as they are, unscaled.

    Args:
        path: The table.
        features: The names of the network's input columns.
        options: For `read_points`, which finds the labels.
        test_fraction: The share of the items that is held out for testing.
        shuffle: Whether the splits are random, by `seed`. Otherwise they follow one another, which
            keeps a time series from leaking into its test split.
        batch_size: The number of items in a batch.
        object_column: Holds each row's `object_id`, which then follows a weight of 1 in a batch.
            Where the fractions would leave an object out of a split, they apply to each object.
        group_column: Rows that agree in it, as those of one video do, go into the same split. The
            fractions are then of the groups.
        split_column: Holds `train`, `val` or `test`, in place of the fractions.
        val_path: A file of its own for validation, in place of `val_fraction`; so too `test_path`.
    """

    def __init__(
        self,
        path: str | Path,
        features: Sequence[str],
        options: dict[str, Any] | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        shuffle: bool = False,
        batch_size: int = 128,
        seed: int = 0,
        object_column: str | None = None,
        group_column: str | None = None,
        split_column: str | None = None,
        val_path: str | Path | None = None,
        test_path: str | Path | None = None,
    ) -> None:
        super().__init__(batch_size)
        if isinstance(features, str) or not features:
            raise ValueError(f"features must be a list of column names, got {features!r}")
        fractions = val_fraction, test_fraction, shuffle, seed
        columns = object_column, group_column, split_column
        files = self._read([path, val_path, test_path], features, options, fractions, columns)
        self.inputs = torch.cat([_features(file, features) for file in files])

    def _build(self, split: str) -> tuple[Tensor, ...]:
        rows = self.rows[split]
        return self._labelled(self.inputs[rows], self.labels[rows], rows)


def _features(file: LabelFile, names: Sequence[str]) -> Tensor:
    columns, faults = SideColumns(file.path, file.found, names, file.sheet), dict[int, str]()
    if columns.table is None:
        values = np.column_stack([columns[name].astype(float) for name in names])
    else:
        values, faults = columns.table.numbers([columns.table.index(name) for name in names])
    inputs = torch.from_numpy(values).float()
    if bad := (~inputs.isfinite()).any(-1).nonzero()[:, 0].tolist():
        cause = faults.get(bad[0], "a feature is missing")
        raise ValueError(f"{file.place(bad[0])}: {cause} (faulty rows: {len(bad)})")
    return inputs
