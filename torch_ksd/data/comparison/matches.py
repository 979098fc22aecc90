"""`match_poses`, which pairs the rows of two files as `torch-ksd analyze --against` does."""

import re
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torch_ksd._utils import check_choice
from torch_ksd.data.comparison.errors import Comparison
from torch_ksd.data.files.points import read_points
from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.validation import Points


@dataclass(frozen=True)
class Matches:
    """The n pairs of an estimate and its true value, in the truth's unit.

    Attributes:
        estimates: Rotations `(n, 3, 3)` or poses `(n, 4, 4)`, in float64.
        truth: Likewise.
        rows: Each estimate's index among the points of its file.
        true_rows: The same for the truth.
        ids: The scene, image and object ids `(n, 3)`, if either file is BOP's.
        scores: The estimates' scores `(n,)`, for a BOP result table.
        notes: What was assumed, and how many rows have no partner.
    """

    estimates: Tensor
    truth: Tensor
    rows: Tensor
    true_rows: Tensor
    ids: Tensor | None
    scores: Tensor | None
    notes: list[str]


def matches_of(comparison: Comparison) -> Matches:
    (file, truth), (x, y, rows, true_rows, words, _) = comparison.files, comparison.matched()
    ids = (
        file.ids[rows]
        if file.ids is not None
        else None
        if truth.ids is None
        else truth.ids[true_rows]
    )
    scores = None if file.scores is None else file.scores[rows]
    notes = [f"{len(rows):,} {words.partition(';')[0]}.", *comparison.errors()[1]]
    return Matches(x, y, rows, true_rows, ids, scores, notes)


def match_poses(
    estimates: str | Path | Points,
    truth: str | Path | Points,
    *,
    match: str | None = None,
    max_gap: float = 0.02,
    time_offset: float = 0.0,
    relative: bool = False,
    align: str | None = None,
    scale: float | None = None,
) -> Matches:
    r"""Pair an estimator's rotations or poses with the true ones.

    >>> from pathlib import Path
    >>> _ = Path("found.csv").write_text("name,qw,qx,qy,qz\nb,1,0,0,0\na,0,1,0,0\nc,1,0,0,0")
    >>> _ = Path("true.csv").write_text("name,qw,qx,qy,qz\na,0,1,0,0\nb,1,0,0,0")
    >>> tk.match_poses("found.csv", "true.csv").true_rows
    tensor([1, 0])

    Rows are paired by the first that both files have of BOP's ids, names, times and other ids, and
    else in order. With BOP's ids, each estimate from the best score down takes the nearest instance
    that is still free. Where a format states the direction of its poses or their unit, that is
    used.

    Args:
        estimates: A file, or what `read_points` found in one, if that needed options. Names and
            other columns can be matched only from a path.
        truth: Likewise, or the folder of a BOP split, such as `lmo/test`.
        match: `"row"`, `"time"`, or the columns that identify a row, with commas between them.
        max_gap: The most seconds between two matched time stamps.
        time_offset: Seconds that are added to the estimates' stamps.
        relative: Whether to pair the motions from each frame to the next, as for odometry.
        align: `"rigid"`, `"scale"`, `"body"` or `"body-scale"`, to fit the estimates' world frame,
            and also its scale or the body's frame, to the truth's.
        scale: A factor for the estimates' lengths.
    """
    check_choice("align", align, (None, "rigid", "scale", "body", "body-scale"))
    if scale is not None and not 0 < scale < torch.inf:
        raise ValueError(f"scale must be a positive number, got {scale}")
    columns = [
        SideColumns(None, each)
        if isinstance(each, Points)
        else SideColumns(Path(each), read_points(each))
        for each in (estimates, truth)
    ]
    flags = {"relative": relative, "align": align, "scale": scale}
    try:
        return matches_of(Comparison.of(columns, None, match, max_gap, time_offset, **flags))
    except ValueError as error:  # whose words are those of the command
        text = (
            str(error).replace("--no-relative", "relative=False").replace("--against", "matching")
        )
        raise ValueError(
            re.sub(r"--([a-z-]+)", lambda m: m[1].replace("-", "_") + "=", text)
        ) from None
