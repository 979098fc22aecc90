"""Converting rows of numbers in a known format to points, and noting why any row is bad."""

import math
import re
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torch_ksd.data.files.meaning.evidence import guess_unit, share_on
from torch_ksd.data.files.rows import Rows, faults_where
from torch_ksd.data.files.text import DoubtError
from torch_ksd.geometry import SE, SO, Torus, make_pose, quaternion_to_matrix

# How many numbers a row has in each format. A rotation may follow three more, its translation.
WIDTHS: dict[str, tuple[int, ...]] = {
    "quaternion": (4, 7),
    "matrix": (9, 12, 16, 4),
    "euler": (3, 6),
    "rotvec": (3, 6),
    "vector": (),
    "frame": (),
    "spd": (),
    "latlon": (2,),
    "colatlon": (2,),
    "decinc": (2,),
    "strikedip": (2,),
    "dipdir": (2,),
    "angles": (),
}
DIRECTIONS = {
    "latlon": "latitude and longitude",
    "colatlon": "colatitude and longitude",
    "decinc": "declination and inclination",
    "strikedip": "strike and dip (right-hand rule)",
    "dipdir": "dip direction and dip",
}
PLANES = ("strikedip", "dipdir")
ANGULAR = ("euler", "rotvec", "angles", *DIRECTIONS)
_CHUNK = 1 << 14
_NO_VALUE = (-999, -9999, -99999, 999, 9999, 99999)  # as instruments mark a missing angle


def _unflatten(values: Tensor, rows: int, order: str | None) -> Tensor:
    """Reshape entries `(n, rows * columns)`, listed by "row" or by "column", to matrices."""
    if order not in ("row", "column"):
        raise DoubtError(
            'the entries could run by rows or by columns: pass order="row" or order="column"'
        )
    return (
        values.unflatten(-1, (rows, -1)) if order == "row" else values.unflatten(-1, (-1, rows)).mT
    )


def _matrices(values: Tensor, order: str | None) -> Rows:
    """Convert rows of 4 or 9 entries to rotations, and rows of 12 or 16 entries to poses."""
    width = values.shape[-1]
    if width == 16 and order is None:  # where the zeros of the last row tell
        across, down = ((values[:, at] == 0).all(-1).sum() for at in ([12, 13, 14], [3, 7, 11]))
        order = None if across == down else "row" if across > down else "column"
    x = _unflatten(values, {4: 2, 9: 3, 12: 3, 16: 4}[width], order)
    x = make_pose(x[..., :3], x[..., 3]) if width == 12 else x
    return Rows(x, SE(3) if width > 9 else SO(x.shape[-1]), f"matrices, {order} by {order}")


def _rotations(values: Tensor, kind: str, order: str | None, tolerance: float) -> Rows:
    """Convert quaternions, rotation vectors or Euler angles (in radians) to matrices `(n, 3, 3)`.

    Angles are reduced modulo 10⁶, which leaves any plausible value alone but keeps a huge one from
    overflowing.
    """
    if kind == "quaternion":
        if order not in ("wxyz", "xyzw"):
            raise DoubtError(
                'the quaternions could have w first or last: pass order="wxyz" or order="xyzw"'
            )
        lengths = values.norm(dim=-1)
        bad = (lengths - 1).abs() > tolerance
        faults = {
            i: f"the quaternion has length {lengths[i]:.4g}, not 1"
            for i in bad.nonzero()[:, 0].tolist()
        }
        x = quaternion_to_matrix(values.masked_fill(bad.unsqueeze(-1), math.nan), order)
        return Rows(x, SO(3), f"quaternions ({order})", faults)
    angles = values.fmod(1e6)
    if kind == "rotvec":
        angle = angles.norm(dim=-1, keepdim=True)
        q = torch.cat([(angle / 2).cos(), angles / 2 * (angle / math.tau).sinc()], -1)
        return Rows(quaternion_to_matrix(q, "wxyz"), SO(3), "rotation vectors")
    return Rows(_from_euler(angles, str(order)), SO(3), f"Euler angles ({order})")


def _from_euler(angles: Tensor, order: str) -> Tensor:
    """Multiply out the three turns, as SciPy's `from_euler` does but several times faster.

    Turns about fixed axes are those about the moving axes, in the reverse order.
    """
    columns = list(torch.eye(3).to(angles).unsqueeze(-1))
    turns = list(zip(order.lower(), angles.T.contiguous(), strict=True))
    for axis, angle in turns if order.isupper() else turns[::-1]:
        i, j = (("xyz".index(axis) + step) % 3 for step in (1, 2))
        a, b, cos, sin = columns[i], columns[j], angle.cos(), angle.sin()
        columns[i], columns[j] = cos * a + sin * b, cos * b - sin * a
    return torch.stack(torch.broadcast_tensors(*columns)).permute(2, 1, 0)


def _directions(values: Tensor, kind: str) -> Rows:
    """Convert pairs of angles, in radians, to unit vectors `(n, 3)`; a plane, to its lower pole.

    The margins of the range check admit π/2 rounded up to three decimals, and 2π rounded up to two.
    """
    a, b, right = values[:, 0], values[:, 1], math.pi / 2
    around, up = {
        "latlon": (b, a), "colatlon": (b, right - a), "decinc": (a, b),
        "strikedip": (a - right, right - b), "dipdir": (a + 2 * right, right - b),
    }[kind]  # fmt: skip
    azimuth = b if kind.endswith("lon") else a
    bad = (up.abs() > right + 1e-3) | (azimuth.abs() > 2 * math.pi + 1e-2)
    bad |= (up < -1e-3) & (kind in PLANES)
    x = torch.stack([up.cos() * around.cos(), up.cos() * around.sin(), up.sin()], -1)
    cause = f"the {DIRECTIONS[kind].split(' (')[0].replace(' and ', ' or ')} is out of range"
    words = "poles to planes of " * (kind in PLANES) + DIRECTIONS[kind]
    return Rows(x, geoopt.Sphere(), words, faults_where(bad, cause))


def _in_chunks(function: Callable[[Tensor], Rows], values: Tensor) -> Rows:
    """Convert a few rows at a time, so that the temporary arrays stay in the cache."""
    rows = function(values[:_CHUNK])
    first, rows.points = rows.points, rows.points.new_empty(len(values), *rows.points.shape[1:])
    rows.points[:_CHUNK] = first
    for start in range(_CHUNK, len(values), _CHUNK):
        part = function(values[start : start + _CHUNK])
        rows.points[start : start + _CHUNK] = part.points
        rows.faults |= {start + row: cause for row, cause in part.faults.items()}
    return rows


def _from_parts(
    values: Tensor, kind: str, order: str | None, unit: str | None, tolerance: float
) -> Rows:
    """Convert rotations, each after its translation if the rows are wide enough, or directions."""
    translations, values = (values[:, :3], values[:, 3:]) if values.shape[1] > 4 else (None, values)
    values = values.deg2rad() if unit == "degrees" else values
    if kind in DIRECTIONS:
        rows = _directions(values, kind)
    else:
        rows = _rotations(values, kind, order, tolerance)
    rows.description += f" in {unit}" * (kind in ANGULAR)
    rows.exact = True
    if translations is not None:
        add_translations(rows, translations)
    return rows


def convert(
    values: Tensor, kind: str, order: str | None, unit: str | None, tolerance: float
) -> Rows:
    """Convert `values` `(n, width)` in the format `kind` to points.

    The values are float64, and NaN where missing. Raise `DoubtError` if the width does not suit the
    format, or if `order` or `unit` is needed and cannot be inferred. `tolerance` is how far a
    quaternion's length may be from 1.
    """
    width = values.shape[-1]
    side = math.isqrt(width)
    fits = {"vector": width > 1, "frame": width % 3 == 0 and width < 9, "spd": side**2 == width}
    if not fits.get(kind, width in (WIDTHS[kind] or [width])):
        counts = " or ".join(map(str, WIDTHS[kind])) or "another number of"
        raise DoubtError(f'format="{kind}" takes {counts} columns, not {width}: pass columns=')
    if order is not None and kind not in ("quaternion", "matrix", "euler", "frame"):
        raise DoubtError(f'order does not apply to format="{kind}"')
    if kind in ANGULAR:
        angles = values[:, 3:] if kind in ("euler", "rotvec") and width > 4 else values
        if not angles.abs().nan_to_num().max() < 999:
            angles.masked_fill_(torch.isin(angles, angles.new_tensor(_NO_VALUE)), math.nan)
        if kind == "euler":
            _check_axes(order, angles)
        unit = unit or guess_unit(angles, kind, kind in DIRECTIONS)
    if kind in ("quaternion", "euler", "rotvec", *DIRECTIONS):
        return _in_chunks(lambda part: _from_parts(part, kind, order, unit, tolerance), values)
    if kind == "matrix":
        if width == 12:  # the only width whose rows are copied
            return _in_chunks(lambda part: _matrices(part, order), values)
        return _matrices(values, order)
    if kind == "frame":
        return Rows(_unflatten(values, 3, order), geoopt.Stiefel(), f"frames, {order} by {order}")
    if kind == "spd":
        return Rows(
            values.view(-1, side, side), geoopt.SymmetricPositiveDefinite(), "symmetric matrices"
        )
    if kind == "vector":
        return Rows(values, geoopt.Sphere(), "unit vectors")
    return Rows(values.deg2rad() if unit == "degrees" else values, Torus(), f"angles in {unit}")


def _check_axes(order: str | None, angles: Tensor) -> None:
    """Refuse Euler angles with no valid axes, and offer those that the middle angle allows."""
    if (
        order is not None
        and re.fullmatch(r"[xyz]{3}|[XYZ]{3}", order)
        and not re.search(r"(.)\1", order)
    ):
        return
    middle = angles[:, 1].nan_to_num()
    right = 90 if angles.abs().nan_to_num().max() > 2 * math.pi + 0.01 else math.pi / 2 + 0.01
    offers = ['order="ZYX"'] * bool(middle.abs().max() <= right)
    offers += ['order="ZXZ"', 'order="ZYZ"'] * bool(middle.min() >= 0)
    others = ['order="XYZ"']
    raise DoubtError(
        "Euler angles need their axes, as in SciPy: capitals for turns about the moving axes, and "
        f"small letters for fixed ones. Pass, for example, {' or '.join(offers or others)}"
    )


def add_translations(rows: Rows, translations: Tensor) -> None:
    """Turn rows of rotations into poses, with `translations` `(n, 3)`."""
    rows.points, rows.manifold = make_pose(rows.points, translations), SE(3)
    rows.description = f"translations and {rows.description}"


def stacked(x: Tensor, kind: str | None, order: str | None) -> Rows:
    """Interpret an array `(n, rows, columns)` as points of the space that most of them lie on.

    MATLAB's layout `(rows, columns, n)` is recognised for rotations and poses if n is above 4; with
    fewer, the shape does not tell the two layouts apart.
    """
    if order not in (None, "row", "column"):
        raise DoubtError('for an array of matrices, order is "row", or "column" to transpose them')
    if x.shape[:2] in [(3, 3), (3, 4), (4, 4)] and x.shape[2] > 4:  # MATLAB counts along the last
        x = x.permute(2, 0, 1)
    x = x.mT if order == "column" else x
    rows, columns = x.shape[1:]
    if (rows, columns) == (3, 4):
        x, rows = make_pose(x[..., :3], x[..., 3]), 4
    spaces: list[geoopt.Manifold] = []
    if rows > columns > 0 and kind in (None, "frame"):
        spaces = [geoopt.Stiefel()]
    if rows == columns > 1 and kind in (None, "matrix"):
        spaces = [SE(3), SO(4)] if rows == 4 else [SO(rows), *([SE(rows - 1)] if rows > 2 else [])]
    if rows == columns > 1 and kind in (None, "spd"):
        spaces.append(geoopt.SymmetricPositiveDefinite())
    if not spaces:
        raise DoubtError(
            f"matrices of shape {rows} x {columns} are not points of {kind or 'a known space'}"
        )
    return Rows(x, max(spaces, key=lambda space: share_on(space, x)), "matrices")
