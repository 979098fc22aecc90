"""Refusing or skipping a file's bad rows, and projecting the rest."""

from dataclasses import dataclass
from pathlib import Path

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import rounding_tolerance
from torch_ksd.data.files.rows import Rows
from torch_ksd.geometry import killing_fields

_CHUNK = 1 << 14  # points checked or projected at once, which bounds the temporary memory


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """What `read_points` found. The tensors have one row a point.

    Attributes:
        points: The points `(n, *point)`, in float64 unless the file holds a narrower array.
        manifold: The space that they lie on.
        skipped_lines: The bad rows that were left out, numbered in the same way as `lines`.
        lines: Each point's line in the file, from 1, or its index in an array or JSON file, from 0.
        format: The format's name, as `read_points` takes it.
        description: How the file was read, in words.
        times: The time stamps `(n,)` in seconds, if the file has any.
        ids: The scene, image and object ids `(n, 3)`, for BOP files.
        scores: The estimates' confidence scores `(n,)`, for BOP result tables.
        counts: The whole numbers `(n,)` in the column that `counts=` named.
        counted_as: What `lines` count: each is a `"line"` or an `"item"`.
        time_fault: Why `times` is None, if the file has time stamps that cannot be read.
        names: The names of the columns or arrays that the points were read from, if they have any.
    """

    points: Tensor
    manifold: geoopt.Manifold
    skipped_lines: Tensor
    lines: Tensor
    format: str
    description: str
    times: Tensor | None = None
    ids: Tensor | None = None
    scores: Tensor | None = None
    counts: Tensor | None = None
    counted_as: str = "line"
    time_fault: str | None = None
    names: tuple[str, ...] = ()

    @property
    def skipped(self) -> int:
        return len(self.skipped_lines)

    def __repr__(self) -> str:
        space = killing_fields(self.manifold).space
        return f"Points({len(self.points)} on {space}, skipped={self.skipped}: {self.description})"


def _tolerance_from_precision(defects: Tensor) -> float:
    """Return a tolerance for matrices that suits how precisely this file's rows are written.

    `defects` `(n,)` are the points' distances from the manifold. A row that is a thousand times
    further off than nine in ten of the others is corrupt rather than rounded. The result is at
    least 0.001, so that a row with a few digits fewer may stand among exact ones, and at most
    `rounding_tolerance()`.
    """
    usual = defects[defects <= rounding_tolerance()]
    typical = usual.kthvalue(int(0.9 * len(usual)) + 1).values.item() if len(usual) > 0 else 1.0
    return min(max(1000 * typical, 1e-3), rounding_tolerance())


def _cause(rows: Rows, row: int, defect: float, tolerance: float) -> str:
    """Return the reason why one row is invalid, for an error message."""
    x, fields = rows.points[row], killing_fields(rows.manifold)
    if fault := (rows.faults | rows.unread).get(row):
        return fault
    if not x.isfinite().all():
        return "a value is missing"
    if defect <= max(rounding_tolerance(), tolerance):
        return f"it is {defect:.2g} off {fields.space}, over this file's tolerance={tolerance:.2g}"
    return f"it is not on {fields.space}: {fields.fault(x, defect)}"


def _advice(rows: Rows, bad: Tensor) -> str:
    """Return the end of an error message: which rows are invalid, and how to skip them."""
    if bad.all():
        return f"No row is valid as {rows.description}"
    places = rows.lines[bad].tolist()
    shown = ", ".join(map(str, places[:6])) + ", ..." * (len(places) > 6)
    return (
        f"Invalid: {len(places):,} of {len(bad):,} {rows.counted_as}s ({shown}); pass "
        "skip_invalid=True to leave them out"
    )


def validated(rows: Rows, path: Path, skip_invalid: bool, tolerance: float | None) -> Points:
    """Refuse or skip the invalid rows, and project the other points onto the manifold.

    The projection of matrices is a truncated series that roughly cubes the defect, so one to four
    rounds take any allowed defect down to float64 rounding.
    """
    x, fields = rows.points, killing_fields(rows.manifold)
    missing = torch.cat([~part.flatten(1).sum(1).mul(0).eq(0) for part in x.split(_CHUNK)])
    defects = x.new_zeros(()).expand(len(x))
    if not rows.exact:
        parts = map(fields.fill_missing, x.split(_CHUNK), (~missing).split(_CHUNK))
        defects = torch.cat([fields.inspect(part)[1] for part in parts])
    if tolerance is None:
        strict = rows.format in ("matrix", "kitti", "frame")
        tolerance = _tolerance_from_precision(defects[~missing]) if strict else rounding_tolerance()
    bad = missing | ~(defects <= tolerance)
    bad[[*rows.faults, *rows.unread]] = True
    if bad.all() or (bad.any() and not skip_invalid):
        row = int(bad.nonzero()[0])
        cause = _cause(rows, row, defects[row].item(), tolerance)
        raise ValueError(
            f"{path}, {rows.counted_as} {rows.lines[row]}: {cause}. {_advice(rows, bad)}"
        )
    kept = ~bad if bad.any() else slice(None)  # a slice makes no copy
    points = x[kept].contiguous()
    if not rows.exact:
        left = defects[kept].max().item()
        for _ in range(1 + (left > 1e-6) + (left > 1e-2) * 2):
            for part in points.split(_CHUNK):
                part.copy_(fields.inspect(part)[0])
    return Points(
        points.to(rows.dtype),
        rows.manifold,
        rows.lines[bad],
        rows.lines[kept],
        rows.format,
        rows.description,
        counted_as=rows.counted_as,
        time_fault=rows.time_fault,
        names=rows.names,
        **{name: column[~bad] for name, column in rows.beside.items()},
    )
