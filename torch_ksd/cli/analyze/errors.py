"""The errors of an estimator against ground truth."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd.cli.analyze.alignment import aligned
from torch_ksd.cli.analyze.matching import Pairs
from torch_ksd.data.files.validation import Points
from torch_ksd.geometry import SE, SymmetryLike, SymmetryTable, make_pose, split_pose

_GAP_STEPS = 5  # a step this many times the usual one is a gap in the recording


class Errors(NamedTuple):
    """The errors, as rotations or poses, with a description and notes for the report."""

    points: Tensor
    description: str
    notes: list[str]
    rows: Tensor
    """The index of each error's estimate; for a motion, of the estimate at its end."""
    relative: bool = False


def _relative(a: Tensor, b: Tensor, poses: bool) -> Tensor:
    """Return a⁻¹ b, for batches of poses if `poses` is true, and otherwise of rotations."""
    if not poses:
        return a.mT @ b
    (Ra, ta), (Rb, tb) = split_pose(a), split_pose(b)
    return make_pose(Ra.mT @ Rb, ((tb - ta).unsqueeze(-2) @ Ra).squeeze(-2))


def _nearest_copies(
    x: Tensor, y: Tensor, table: SymmetryTable, truth: Points, at: Tensor
) -> Tensor:
    if table.per_item and truth.ids is None and len(table.ids) > 1:
        raise ValueError("--symmetries lists several objects, but the truth has no object ids")
    ids = table.ids[:1].expand(len(y)) if truth.ids is None else truth.ids[at, 2]
    return table.nearest(y.unsqueeze(1), x, table.rows(y, ids if table.per_item else None))[:, 0]


def _steps(count: int, times: Tensor | None, tracks: Tensor | None) -> tuple[Tensor, Tensor, int]:
    """Return the pairs at the start and end of each motion, and the number of gaps left out.

    A motion stays within one object of one scene, however the file interleaves them.
    """
    track = torch.zeros(count) if tracks is None else tracks.unique(dim=0, return_inverse=True)[1]
    order = track.argsort(stable=True)
    within = track[order].diff() == 0
    first, second = order[:-1][within], order[1:][within]
    if len(first) == 0:
        raise ValueError(
            "no object has two matched rows, so there is no motion; pass --no-relative"
        )
    if times is None:
        return first, second, 0
    steps = times[second] - times[first]
    steady = (steps >= 0) & (steps <= _GAP_STEPS * steps.median())
    if not steady.any():
        raise ValueError("the time stamps run backwards, so there is no motion; pass --no-relative")
    return first[steady], second[steady], int((~steady).sum())


def errors_against(
    estimate: Points,
    truth: Points,
    pairs: Pairs,
    relative: bool | None = None,
    symmetry: SymmetryLike = None,
    align: str | None = None,
) -> Errors:
    """Return the errors of the matched `pairs`.

    With `relative`, they are those of the motions from each frame to the next. That is the default
    for trajectories (matched by time, or in KITTI's format) that are not aligned, since their world
    frames may differ. With a `symmetry`, each estimate is compared with the nearest copy of its
    true value. `align` is as for `aligned`.
    """
    poses = isinstance(estimate.manifold, SE) and isinstance(truth.manifold, SE)
    n, (rows, matches, how, times, tracks) = estimate.manifold.n, pairs
    size = n + poses
    x, y = (p.points[at, :size, :size].double() for p, at in [(estimate, rows), (truth, matches)])
    spare = len(estimate.points) - len(rows), len(truth.points) - len(rows)
    notes = [f"{spare[0]:,} estimates and {spare[1]:,} true values have no partner."] * any(spare)
    if how == "row":
        notes.append("Nothing in both files identifies a row, so check that their rows correspond.")
    if align is not None:
        x, words, found = aligned(x, y, poses, align)
        how, notes = f"{how}, {words}", notes + found
    if relative is None:
        relative = not align and (times is not None or "kitti" in (estimate.format, truth.format))
    if symmetry is not None:
        if relative:
            raise ValueError("--symmetries is for the errors of poses, so pass --no-relative")
        y = _nearest_copies(x, y, SymmetryTable(symmetry, n), truth, matches)
        how += ", to the nearest symmetric copy"
    if not relative:
        errors, words = _relative(y, x, poses), "rotations in the body's frame"
        if poses:
            errors[:, :n, n] = x[:, :n, n] - y[:, :n, n]
            words += ", translations in the reference frame"
        words = f"errors of {len(rows):,} pairs matched by {how}; {words}"
        return Errors(errors, words, notes, rows)
    first, second, gaps = _steps(len(rows), times, tracks)
    if gaps:
        notes.append(f"{gaps:,} motions across gaps in time are left out.")
    true, estimated = (_relative(each[first], each[second], poses) for each in (y, x))
    errors, rows = _relative(true, estimated, poses), rows[second]
    words = f"errors of {len(errors):,} motions from one frame to the next, matched by {how}"
    return Errors(errors, words, notes, rows, relative=True)
