"""The plain sizes of an estimator's errors, which no fitted model enters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_ksd.data.comparison.errors import METRES, ROTATION, Comparison, length_unit, sizes
from torch_ksd.data.files.validation import Points

# The thresholds that are usual for cameras and for objects, in degrees and in metres.
_DEGREES = 1, 2, 5, 10, 15, 30
_LENGTHS = 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 5
_TOGETHER = (2, 0.02), (5, 0.05), (10, 0.1)
_STATISTICS: dict[str, Callable[[Any], Any]] = {
    "median": np.median,
    "mean": np.mean,
    "rms": lambda values: np.sqrt(np.mean(values**2)),
    "largest": np.max,
}


def _statistics(errors: Points, unit: str | None) -> dict[str, Any]:
    """The statistics of each part of the errors, and the shares under the thresholds.

    Lengths of no known unit get the thresholds for metres, unless most are beyond all of those.
    They then get the ones for millimetres.
    """
    parts = {name: part.numpy() for name, part in sizes(errors).items()}
    lengths, found = parts.get("translation"), dict[str, Any](n=len(errors.points))
    large = lengths is not None and np.median(lengths) > _LENGTHS[-1]
    metre = 1 / METRES[unit or ("mm" if large else "m")]
    for name, each in parts.items():
        limits = _DEGREES if name == ROTATION else [metre * limit for limit in _LENGTHS]
        found[name] = {label: float(statistic(each)) for label, statistic in _STATISTICS.items()}
        found[name]["share_under"] = {
            f"{limit:g}": float((each < limit).mean()) for limit in limits
        }
    if lengths is not None:
        found["share_under_both"] = {
            f"{a}, {metre * b:g}": float(((parts[ROTATION] < a) & (lengths < metre * b)).mean())
            for a, b in _TOGETHER
        }
    return found


def accuracy(c: Comparison, errors: Points) -> dict[str, Any]:
    """The plain errors of the poses, and first those of the motions if `errors` are such."""
    unit = length_unit(c.files[1]) or (None if c.scale or c.align else length_unit(c.files[0]))
    found = {"motions": _statistics(errors, unit)} if c.of_motions else {}
    poses = c.pose_errors() if c.of_motions else errors
    return {**found, "poses": _statistics(poses, unit), "length_unit": unit, "aligned": c.align}


def _shares(name: str, shares: dict[str, float], form: str) -> str:
    listed = (f"{form.format(*limit.split(', '))}: {share:.1%}" for limit, share in shares.items())
    return f"  {name} under {', '.join(listed)}"


def accuracy_lines(report: dict[str, Any]) -> list[str]:
    """What `accuracy` found, as lines of text."""
    unit, lines = report["length_unit"], []
    titles = {"motions": "Errors of motions", "poses": "Errors against the truth"}
    if "motions" in report and not report["aligned"]:
        titles["poses"] = "Errors if the world frames are the same"
    for kind, found in ((kind, report[kind]) for kind in titles if kind in report):
        parts = {ROTATION: ROTATION, "translation": f"translation, {unit or 'length'}"}
        lines += ["", f"{titles[kind]:<40}" + "".join(f"{label:>11}" for label in _STATISTICS)]
        for name in (name for name in parts if name in found):
            values = "".join(f"{found[name][label]:>#11.4g}" for label in _STATISTICS)
            lines.append(f"  {parts[name]:<38}{values}")
        lines.append(_shares("rotation", found[ROTATION]["share_under"], "{}°"))
        if "translation" in found:
            lines.append(_shares("translation", found["translation"]["share_under"], "{}"))
            lines.append(_shares("both", found["share_under_both"], "{}° and {}"))
    return lines
