"""Compass letters beside angles: the hemisphere of a place, and the side to which a plane dips."""

import math
import re

import torch
from torch import Tensor

from torch_ksd.data.files.conversions import Converted
from torch_ksd.data.files.rows import Source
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
    if source.text is None or column >= source.width or not source.peek([column]).isnan().all():
        return None
    cells = (re.sub(r"ORTH|OUTH|AST|EST|\W", "", cell.upper()) for cell in source.text(column))
    steps = torch.tensor(
        [_POINTS.index(c) if c in _POINTS else math.nan for c in cells], dtype=torch.float64
    )
    return steps * math.pi / 8 if steps.isfinite().double().mean() > 0.5 else None


def _with_hemispheres(
    found: Converted, angles: Tensor, columns: list[int], source: Source
) -> Converted:
    """Unsigned latitudes and longitudes take their sign from their name or from the next column."""
    for own, column, axis, side in zip(angles.T, columns, (2, 1), ("south", "west"), strict=True):
        named = re.search(
            rf"(?i)(°|deg|degrees)[\W_]*{side[0]}\b|{side}|[(\[]{side[0]}[)\]]",
            source.names[column],
        )
        signs = None if named is None else -torch.ones_like(own)
        if (
            named is None
            and not (own < 0).any()
            and (bearings := _bearings(source, column + 1)) is not None
        ):
            along = bearings.cos() if side == "south" else bearings.sin()
            signs = along.round() if (along[along.isfinite()].abs() > 0.99).all() else None
        if signs is not None:
            found.points[:, axis] *= signs
            found = found._replace(description=f"{found.description}, {side} as marked")
    return found


def _with_sides(found: Converted, strikes: Tensor, source: Source, stated: bool) -> Converted:
    """A plane dips to the side that a column of letters gives, or else by the right-hand rule."""
    sides = [b for column in range(source.width) if (b := _bearings(source, column)) is not None]
    if len(sides) > 1:
        raise DoubtError(
            "several columns hold compass letters, so the side of each dip is in doubt"
        )
    if not sides:
        half_turn = math.pi if found.description.endswith("radians") else 180
        if not (stated or (strikes > half_turn).any()):
            raise DoubtError(
                'no strike is above 180: if the right-hand rule holds, pass format="strikedip"'
            )
        return found
    level = found.points[:, :2]  # a lower pole points away from the dip
    towards = -(level * torch.stack([sides[0].cos(), sides[0].sin()], -1)).sum(-1)
    doubtful = (level.norm(dim=-1) > 1e-9) & (found.points[:, 2] > 1e-9) & ~(towards.abs() > 1e-9)
    level *= torch.where(towards < 0, -1.0, 1.0).unsqueeze(-1)
    faults = dict.fromkeys(
        doubtful.nonzero()[:, 0].tolist(), "its letter gives no side of the strike"
    )
    words = found.description.replace("right-hand rule", "side as marked")
    return found._replace(description=words, faults=faults | found.faults)


def with_compass(
    found: Converted, kind: str, angles: Tensor, columns: list[int], source: Source, stated: bool
) -> Converted:
    """Apply any letters to the points of these `angles`. `stated`: the caller named `kind`."""
    if kind == "latlon":
        return _with_hemispheres(found, angles, columns, source)
    return _with_sides(found, angles[:, 0], source, stated) if kind == "strikedip" else found
