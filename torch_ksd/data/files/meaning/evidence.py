"""What the numbers of a table show of its format and unit, when no names do. The rest is asked."""

import math
from contextlib import suppress

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import rounding_tolerance
from torch_ksd.data.files.tables.layouts import Layout
from torch_ksd.data.files.text import DoubtError
from torch_ksd.geometry import SO, killing_fields


def share_on(manifold: geoopt.Manifold, x: Tensor) -> float:
    """Return the share of the finite points of `x` that are on `manifold`, to within rounding.

    For speed, it looks at no more than 1,000 evenly spaced points.
    """
    x = x[:: 1 + len(x) // 1000]
    x = x[x.isfinite().flatten(1).all(-1)]
    if len(x) == 0:
        return 0.0
    return (killing_fields(manifold).inspect(x)[1] <= rounding_tolerance()).double().mean().item()


def mostly_unit(values: Tensor) -> bool:
    """Return whether more than half of the rows have unit length, so that some may be bad."""
    return share_on(geoopt.Sphere(), values) > 0.5


def _mostly_rotations(values: Tensor, columns: list[int]) -> bool:
    return share_on(SO(3), values[:, columns].view(-1, 3, 3)) > 0.5


def _stamped_poses(values: Tensor, spaced: bool, doubted: bool, order: str | None) -> str | Layout:
    """Tell TUM (8 columns) from EuRoC (17), which order their quaternions differently.

    Stamps above 10¹⁵ are nanoseconds, which pass 10¹⁸ when counted from 1970. Only 80% of the steps
    need go forward, so that a few rows may be out of order. A count of frames is no time, and
    commas are not TUM's. Such a table is still TUM if it starts at the identity with w last, as an
    estimate does, while a start at the identity with w first speaks against any table.
    """
    stamps = values[:, 0][values[:, 0].isfinite()]
    timed = 2 * len(stamps) > len(values) and (stamps.diff() >= 0).sum() >= 0.8 * (len(stamps) - 1)
    nanoseconds = bool(timed and stamps.median() > 1e15)
    if nanoseconds and (values.shape[1] == 17 or order is not None):
        return "euroc"
    first, last = (bool(values[0, i].abs() > 0.9999) for i in (4, 7))
    clock = timed and not nanoseconds and (stamps.median() > 3e8 or (stamps % 1 != 0).any())
    signed = order is not None or (not doubted and (last or (spaced and clock and not first)))
    if values.shape[1] == 8 and timed and not nanoseconds and signed:
        return "tum"
    return Layout("quaternion", [1, 2, 3, 4, 5, 6, 7])


def _possible(values: Tensor) -> list[str]:
    """Return the formats of angles that the ranges of two or three columns allow."""
    if values.shape[1] == 3:
        return ["euler", "rotvec", "angles"]
    low, high = (values.nanquantile(share, 0) for share in (0.02, 0.98))
    within, positive = (torch.maximum(-low, high) <= 90).tolist(), (low >= 0).tolist()
    planes = within[1] and all(positive)
    allowed = {
        "latlon": within[0], "colatlon": positive[0] and high[0] <= 180, "decinc": within[1],
        "strikedip": planes, "dipdir": planes, "angles": True,
    }  # fmt: skip
    return [name for name, possible in allowed.items() if possible]


def _is_one_point(row: Tensor) -> bool:
    """Return whether the numbers `(1, width)` are those of one rotation or pose."""
    with suppress(DoubtError):
        return row.shape[1] in (4, 7, 9, 12, 16) and bool(from_numbers(row, False, False, None))
    return False


def from_numbers(values: Tensor, spaced: bool, doubted: bool, order: str | None) -> str | Layout:
    """Return a named format or a layout, or raise `DoubtError` with the possible choices.

    Three columns are refused if over 90% of their triples of rows form rotations, because the rows
    of such matrices would otherwise pass for unit vectors.

    Args:
        spaced: Whether spaces or tabs divide the columns.
        doubted: Whether a header or a title speaks against TUM's order.
        order: The caller's.
    """
    width, everything = values.shape[-1], list(range(values.shape[-1]))
    if width in (8, 17) and mostly_unit(values[:, 4:8]):
        return _stamped_poses(values, spaced, doubted, order)
    if width in (4, 7) and mostly_unit(values[:, -4:]):
        return Layout("quaternion", everything)
    if width == 3 and len(values) % 3 == 0 and share_on(SO(3), values.view(-1, 3, 3)) > 0.9:
        raise DoubtError(
            'these may be 3 x 3 matrices: put each on one line, or pass format="vector"'
        )
    if width == 1 and _is_one_point(values.T):
        raise DoubtError(
            f"its {len(values)} numbers seem to be one point: put them in one row, or pass "
            'format="angles"'
        )
    if width == 1 or mostly_unit(values):
        return Layout("angles" if width == 1 else "vector", everything)
    upper_left = [0, 1, 2, 4, 5, 6, 8, 9, 10]
    if width == 12 and _mostly_rotations(values, upper_left):
        return "kitti"
    if width in (9, 16) and _mostly_rotations(values, everything if width == 9 else upper_left):
        return Layout("matrix", everything)
    if width == 12 and order == "column" and _mostly_rotations(values, everything[:9]):
        return Layout("matrix", everything)
    if len(values) <= 16 < width * 2 and mostly_unit(values.T):
        raise DoubtError("each column, and not each row, seems to be a point: transpose the array")
    choices = f"({', '.join(_possible(values))})" if width in (2, 3) else "and columns="
    doubt = f"nothing tells what its {width} columns hold"
    if width in (4, 7, 8, 17):
        length = values[:, :8][:, -4:].norm(dim=-1).nanmedian()
        doubt += f" (where a quaternion would stand, the length is {length:.3g}, not 1)"
    raise DoubtError(f"{doubt}: pass format= {choices}")


def _comes_near(values: Tensor, end: float) -> bool:
    """Return whether three or more values lie within 0.05π of `end`, and one within 0.1.

    Asking for three keeps a stray value from deciding. 0.1 is less than π − 3, so angles in degrees
    that stay within ±3 do not pass for radians that reach ±π.
    """
    gaps = (values - end).abs()
    return int((gaps < 0.05 * math.pi).sum()) >= 3 and gaps.min().item() < 0.1


def guess_unit(angles: Tensor, kind: str, spherical: bool) -> str:
    """Infer "degrees" or "radians" from the range of `angles` `(n, width)`, or raise `DoubtError`.

    The angles are degrees if the 95th percentile of their sizes, which ignores a few outliers, is
    at most 360 and too large for radians: above 2π for `spherical` ones, and above 20 (about three
    turns) for other angles, which need not be wrapped. A single angle that grows smoothly past a
    turn is not taken for degrees, as it may be unwrapped radians.

    The angles are radians if they fill one turn, up to both its ends and not beyond, or are
    rotation vectors no longer than 2π. Small angles could be either. The slack of 0.01 allows for
    limits that were rounded to two decimals.
    """
    values = angles[:: 1 + len(angles) // 200_000]  # which is evidence enough, and saves time
    values = values[values.isfinite().all(-1)]
    values = values.norm(dim=-1) if kind == "rotvec" else values
    if values.numel() == 0:
        return "radians"
    low, high, slack = values.min().item(), values.max().item(), 0.01
    turn = math.tau + slack
    largest = values.abs().flatten().kthvalue(1 + int(0.95 * (values.numel() - 1))).values.item()
    columns = values.view(len(values), -1)
    wide, jumpy = ((each.abs() > turn) for each in (columns, columns.diff(dim=0)))
    unwrapped = not (spherical or jumpy.any() or wide.any(0).sum() > 1)
    if (turn if spherical else 20) < largest <= 360 + slack and not unwrapped:
        return "degrees"
    for start in (-math.pi, 0.0):
        inside = start - slack <= low and high <= start + turn
        if inside and _comes_near(values, start) and _comes_near(values, start + math.tau):
            return "radians"
    if kind == "rotvec" and largest <= turn:  # as they are by definition
        return "radians"
    raise DoubtError(
        f"the angles, from {low:.3g} to {high:.3g}, could be degrees or radians: pass "
        'unit="degrees" or unit="radians"'
    )
