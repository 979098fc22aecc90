"""Telling degrees from radians by the range of the angles."""

import math

from torch import Tensor

from torch_ksd.data.files.text import DoubtError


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
    largest = values.abs().flatten().kthvalue(1 + int(0.95 * (values.numel() - 1))).values.item()
    columns = values.view(len(values), -1)
    wide, jumpy = ((each.abs() > 2 * math.pi + slack) for each in (columns, columns.diff(dim=0)))
    unwrapped = not (spherical or jumpy.any() or wide.any(0).sum() > 1)
    if (2 * math.pi + slack if spherical else 20) < largest <= 360 + slack and not unwrapped:
        return "degrees"
    for start in (-math.pi, 0.0):
        inside = start - slack <= low and high <= start + 2 * math.pi + slack
        if inside and _comes_near(values, start) and _comes_near(values, start + 2 * math.pi):
            return "radians"
    if kind == "rotvec" and largest <= 2 * math.pi + slack:  # as they are by definition
        return "radians"
    raise DoubtError(
        f"the angles, from {low:.3g} to {high:.3g}, could be degrees or radians: pass "
        'unit="degrees" or unit="radians"'
    )
