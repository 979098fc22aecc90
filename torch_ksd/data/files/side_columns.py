"""What a file holds beside its points: image names, object ids, groups."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_ksd.data.files import arrays
from torch_ksd.data.files.sources import suggests_points
from torch_ksd.data.files.tables.finding import has_names
from torch_ksd.data.files.tables.formats import open_table
from torch_ksd.data.files.tables.table import Table
from torch_ksd.data.files.validation import Points


class SideColumns:
    """The columns of the file at `path`, at the rows of the points that were `found` in it.

    A table's go by name or position. Those of an array or JSON file are its arrays, or the fields
    of its records, and a dict of records also has the column `key`. A BOP file has its ids.

    Args:
        wanted: Names that the header must hold, which help to find it.
        key: The sheet of a workbook, or the block of a STAR file.
    """

    def __init__(
        self, path: Path | None, found: Points, wanted: Sequence[str] = (), key: str | None = None
    ) -> None:
        self.path, self.found, self._arrays = path, found, dict[str, Any]()
        self.table: Table | None = None
        if path is None or path.is_dir():
            return
        if path.suffix.lower() in arrays.SUFFIXES:
            self._arrays = _columns(arrays.load(path)) if found.ids is None else {}
            return
        is_header = has_names(wanted) if wanted else suggests_points
        table = open_table(path, is_header, found.format, key)[0]
        self.table = table.select(np.isin(table.lines, found.lines.numpy()))

    @property
    def names(self) -> list[str]:
        if self.table is None:  # an entry about the whole file, such as its title, is no column
            count = len(self.found.points) + self.found.skipped
            return [name for name, values in self._arrays.items() if _length(values) == count]
        header = self.table.header or [""] * self.table.width
        return [name or str(i) for i, name in enumerate(header[: self.table.width])]

    def __getitem__(self, name: str) -> np.ndarray:
        found, path = self.found, self.path
        if found.ids is not None and name in (ids := ["scene_id", "im_id", "obj_id"]):
            return found.ids[:, ids.index(name)].numpy()
        if self.table is not None:
            if len(self.table.rows) != len(found.points):
                raise ValueError(f"{path}: the rows that hold {name} are not those of the points")
            return np.array(self.table.text(self.table.index(name)))
        if name not in self._arrays:
            raise ValueError(
                f"{path} has no column {name}; it has {', '.join(self.names) or 'no names'}"
            )
        values, count = np.asarray(self._arrays[name]), len(found.points) + found.skipped
        if values.shape[:1] != (count,):
            raise ValueError(f"{path}: {name} has shape {list(values.shape)}, not {count} rows")
        return (values.astype(str) if values.dtype.kind in "SO" else values)[found.lines.numpy()]


def _length(values: Any) -> int:
    """Return the number of rows of a list or an array, and 0 for anything else."""
    has_rows = isinstance(values, list) or getattr(values, "ndim", 0) > 0
    return len(values) if has_rows else 0


def _columns(content: Any) -> dict[str, Any]:
    if isinstance(content, list) and all(isinstance(row, dict) for row in content):
        return arrays.by_field(content, "")
    if not isinstance(content, dict):
        return {}
    if all(isinstance(row, dict) for row in content.values()):
        return {"key": list(content)} | _columns(list(content.values()))
    nested = (_columns(value) for value in content.values() if isinstance(value, list))
    return {name: value for columns in nested for name, value in columns.items()} | content
