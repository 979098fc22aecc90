"""Compass letters beside angles: the hemisphere of a place, and the side to which a plane dips."""

import math
import re

import torch
from torch import Tensor

from torch_ksd.data.files.rows import Rows, Source, faults_where
from torch_ksd.data.files.text import DoubtError

_POINTS = [
    "N",
    "NNE",
    "NE",
    "ENE",
    "E",
    "ESE",
    "SE",
    "SSE",
    "S",
    "SSW",
    "SW",
    "WSW",
    "W",
    "WNW",
    "NW",
    "NNW",
]


def _bearings(source: Source, column: int) -> Tensor | None:
    """The angles from north of a column that mostly holds compass letters, with NaN for gaps."""
    if (
        source.array is not None
        or column >= len(source.names)
        or not source.peek([column]).isnan().all()
    ):
        return None
    cells = (
        re.sub(r"ORTH|OUTH|AST|EST|\W", "", cell.upper()) for cell in source.table.text(column)
    )
    steps = torch.tensor(
        [_POINTS.index(c) if c in _POINTS else math.nan for c in cells], dtype=torch.float64
    )
    return steps * math.pi / 8 if steps.isfinite().double().mean() > 0.5 else None


def mark_hemispheres(rows: Rows, angles: Tensor, columns: list[int], source: Source) -> None:
    """Unsigned latitudes and longitudes take their sign from their name or from the next column."""
    for own, column, axis, side in zip(angles.T, columns, (2, 1), ("south", "west"), strict=True):
        mark = rf"(?i)(°|deg|degrees)[\W_]*{side[0]}\b|{side}|[(\[]{side[0]}[)\]]"
        signs = -torch.ones_like(own) if re.search(mark, source.names[column]) else None
        after = column + (2 if column + 1 == source.counts else 1)
        bearings = _bearings(source, after) if signs is None and not (own < 0).any() else None
        if bearings is not None:
            along = bearings.cos() if side == "south" else bearings.sin()
            signs = along.round() if (along[along.isfinite()].abs() > 0.99).all() else None
        if signs is not None:
            rows.points[:, axis] *= signs
            rows.description += f", {side} as marked"


def mark_sides(rows: Rows, strikes: Tensor, source: Source, stated: bool) -> None:
    """A plane dips to the side that a column of letters gives, or else by the right-hand rule.

    `stated` says that the caller named the format, and so vouches for that rule.
    """
    sides = [b for i in range(len(source.names)) if (b := _bearings(source, i)) is not None]
    if len(sides) > 1:
        raise DoubtError(
            "several columns hold compass letters, so the side of each dip is in doubt"
        )
    if not sides:
        half_turn = math.pi if rows.description.endswith("radians") else 180
        if not (stated or (strikes > half_turn).any()):
            raise DoubtError(
                'no strike is above 180: if the right-hand rule holds, pass format="strikedip"'
            )
        return
    level = rows.points[:, :2]  # a lower pole points away from the dip
    towards = -(level * torch.stack([sides[0].cos(), sides[0].sin()], -1)).sum(-1)
    doubtful = (level.norm(dim=-1) > 1e-9) & (rows.points[:, 2] > 1e-9) & ~(towards.abs() > 1e-9)
    level *= torch.where(towards < 0, -1.0, 1.0).unsqueeze(-1)
    rows.faults = faults_where(doubtful, "its letter gives no side of the strike") | rows.faults
    rows.description = rows.description.replace("right-hand rule", "side as marked")
