"""Directions as geologists and palaeomagnetists report them."""

import math
from typing import Any

import torch
from torch import Tensor

DOWNWARD = ("decinc", "strikedip", "dipdir")  # the formats whose axes are north, east and down


def in_angles(mode: Tensor, form: str) -> dict[str, list[float]]:
    """A unit vector as the two angles of the file's own `form`, in degrees."""
    up = math.degrees(math.asin(max(-1.0, min(1.0, mode[2].item()))))
    around = math.degrees(math.atan2(mode[1], mode[0])) % 360
    pole = around if up >= 0 else around + 180
    name, angles = {
        "decinc": ("declination, inclination", [around, up]),
        "strikedip": ("strike, dip", [(pole + 90) % 360, 90 - abs(up)]),
        "dipdir": ("dip direction, dip", [(pole + 180) % 360, 90 - abs(up)]),
        "colatlon": ("colatitude, longitude", [90 - up, around]),
    }.get(form, ("latitude, longitude", [up, around]))
    return {f"{name} (°)": angles}


def fisher_statistics(x: Tensor) -> dict[str, Any]:
    """The mean direction, and Fisher's (1953) resultant R, precision k and 95% cone α95."""
    n, total = len(x), x.sum(0)
    R = min(total.norm().item(), n * (1 - 1e-15))
    cos = 1 - (n - R) / max(R, 1e-300) * (20 ** (1 / (n - 1)) - 1)
    ((declination, inclination),) = in_angles(
        torch.nn.functional.normalize(total, dim=0), "decinc"
    ).values()
    return {
        "declination": declination, "inclination": inclination, "n": n, "R": R,
        "k": (n - 1) / (n - R), "alpha95": math.degrees(math.acos(max(cos, -1.0))),
    }  # fmt: skip
