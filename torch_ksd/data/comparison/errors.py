"""An estimate's errors, once it has the direction, the camera axes and the unit of its truth."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, spread_over
from torch_ksd.data.comparison.alignment import aligned
from torch_ksd.data.comparison.matching import Pairs, pair_rows
from torch_ksd.data.files.bop.symmetries import read_symmetries
from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.tables.formats import INTO_WORLD
from torch_ksd.data.files.validation import Points
from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import (
    SE,
    SO,
    SymmetryLike,
    SymmetryTable,
    part_distances,
)

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
FAR = 3  # times smaller errors, which another reading of correctly read files does not give by luck
_CLEARLY = 1.5  # times smaller, which is more than two medians of one quantity differ by chance
_TRIAL_PAIRS = 500  # on which readings are tried; their medians are then good to a few percent
_GAP_STEPS = 5  # a step this many times the usual one is a gap in the recording
_ROLES = "file", "truth"
ROTATION = "rotation, degrees"


def with_rotations(found: Points, change: Callable[[Tensor], Tensor]) -> Points:
    """The points with a `change` made to their rotations alone."""
    x, n = found.points.clone(), found.manifold.n
    x[:, :n, :n] = change(found.points[:, :n, :n])
    return replace(found, points=x)


def sizes(found: Points) -> dict[str, Tensor]:
    """The angle of each point's rotation, and the length of any translation."""
    return part_distances(found.manifold, found.points, identity_like(found.points))


def inverted(found: Points) -> Points:
    return replace(found, points=found.manifold.inverse(found.points.double()))


def transposed(found: Points) -> Points:
    return with_rotations(found, lambda R: R.mT)


def flipped(found: Points) -> Points:
    """Cameras with y and z reversed, which takes OpenGL's axes to OpenCV's and back."""
    return with_rotations(found, Camera.convert_opengl)


class _Reading(NamedTuple):
    """What a file's poses mean, and how they become camera to world with OpenCV's axes."""

    words: str
    convert: Callable[[Points], Points] = lambda found: found


_STORED = _Reading("as it stands")
_FORWARD = _Reading("as camera to world (or body to world)")
_BACKWARD = _Reading("as world to camera, and inverted", inverted)
_OBJECT = _Reading("as object to camera")
_MIXED = _Reading(
    "as camera centres with world-to-camera rotations, which are inverted", transposed
)
_OPENGL = _Reading("as camera to world, with OpenGL's camera axes turned into OpenCV's", flipped)
_BY_FORMAT = dict.fromkeys(INTO_WORLD, _FORWARD)
_BY_FORMAT |= {"colmap": _BACKWARD, "posenet": _MIXED, "bop": _OBJECT}
_BY_NAME = {
    r"c2w|cam(era)?_?(2|to)_?world": _FORWARD,
    r"w2c|world_?(2|to)_?cam": _BACKWARD,
    r"frames\.transform_matrix": _OPENGL,  # as in NeRF's transforms.json
}


def _stated(found: Points) -> _Reading:
    """The reading that the file's format, or the name of its array or columns, lays down."""
    names = " ".join(found.names) if found.manifold.n == 3 else ""
    named = (each for name, each in _BY_NAME.items() if re.search(name, names, re.IGNORECASE))
    return _BY_FORMAT.get(found.format) or next(named, _STORED)


def _possible(own: _Reading, other: _Reading) -> list[_Reading]:
    """The readings that a file may have beside the `other`, with the likeliest first.

    An estimate in no format tends to follow its truth. Not every file in the style of PoseNet or
    NeRF keeps their rotations, and a BOP object that stands still is a camera's world.
    """
    if own is _STORED and other in (_BACKWARD, _MIXED):
        return list(dict.fromkeys([other, _FORWARD, _BACKWARD]))
    if own is _OPENGL:
        return [_FORWARD] if other in (_OPENGL, _STORED) else [_OPENGL, _FORWARD]
    if own is _OBJECT and other not in (_OBJECT, _STORED):
        return [_OBJECT, _BACKWARD] if other is _FORWARD else [_BACKWARD, _OBJECT]
    return [_MIXED, _FORWARD] if own is _MIXED else [own]


def length_unit(found: Points) -> str | None:
    """The unit of the positions, if the format is BOP or their name ends in one."""
    named = re.search(r"[\W_]([mc]?m)[)\]]?$", found.names[0]) if found.names else None
    return "mm" if found.format == "bop" else named[1] if named else None


def fits_better(new: list[float], old: list[float], times: float = FAR) -> bool:
    """Whether median errors are so many `times` smaller, in rotation or in translation alone."""
    close = new[0] <= _CLEARLY * old[0]
    return times * new[0] < old[0] or (close and len(new) > 1 and times * new[1] < old[1])


def _relative(a: Tensor, b: Tensor, n: int) -> Tensor:
    """Return a⁻¹ b, for rotations or poses in `n` dimensions.

    Positions are subtracted first, so that no digits are lost far from the origin.
    """
    x = b.clone()
    x[:, :n, n:] -= a[:, :n, n:]
    x[:, :n] = a[:, :n, :n].mT @ x[:, :n]
    return x


def _steps(times: Tensor | None, tracks: Tensor) -> tuple[Tensor, Tensor, int]:
    """Return the pairs at the start and end of each motion, and the number of gaps left out.

    A motion stays within one object of one scene, however the file interleaves them.
    """
    track = tracks.unique(dim=0, return_inverse=True)[1]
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


class Matched(NamedTuple):
    estimates: Tensor
    truth: Tensor
    rows: Tensor
    true_rows: Tensor
    words: str
    notes: list[str]


@dataclass(frozen=True)
class Comparison:
    """The estimate and the truth as read, their pairs of rows, and the command's flags."""

    files: tuple[Points, Points]
    pairs: Pairs
    relative: bool | None = None
    symmetry: SymmetryLike = None
    align: str | None = None
    invert: str | None = None
    scale: float | None = None

    @classmethod
    def of(
        cls,
        columns: list[SideColumns],
        symmetry: SymmetryLike,
        match: str | None,
        max_gap: float,
        time_offset: float,
        **flags: Any,
    ) -> "Comparison":
        """That of two files, whose rows are first paired. `symmetry` may be a file's path."""
        files = columns[0].found, columns[1].found
        spaces = [found.manifold for found in files]
        if not all(isinstance(space, SO | SE) for space in spaces):
            raise ValueError("--against needs rotations or poses in both files")
        if spaces[0].n != spaces[1].n:
            raise ValueError("the two files' points differ in dimension")
        if flags.get("scale") and not all(isinstance(space, SE) for space in spaces):
            raise ValueError("--scale needs poses in both files")
        pairs, ids = (
            pair_rows(columns, match, max_gap, time_offset, flags.get("scale")),
            files[1].ids,
        )
        if isinstance(path := symmetry, str | Path) and not str(path).isalnum():
            symmetry = read_symmetries(path)
            used = set() if ids is None else set(ids[pairs.truths, 2].tolist())
            if isinstance(symmetry, dict) and (absent := used - symmetry.keys()):
                raise ValueError(
                    f"{path} has no entry for object {min(absent)}; give each object one, which is "
                    "{} if it has no symmetry"
                )
        return cls(files, pairs, symmetry=symmetry, **flags)

    @property
    def space(self) -> SO | SE:
        """That of the errors, which are poses only if both files hold poses."""
        poses = all(isinstance(found.manifold, SE) for found in self.files)
        return (SE if poses else SO)(self.files[0].manifold.n)

    @property
    def of_motions(self) -> bool:
        """Whether the errors are those of the motions from each frame to the next.

        That is the default for trajectories (matched by time, or in KITTI's format) that are not
        aligned, since their world frames may differ.
        """
        timed = self.pairs.times is not None or any(f.format == "kitti" for f in self.files)
        return (timed and not self.align) if self.relative is None else self.relative

    def thinned(self) -> "Comparison":
        """The comparison of a few pairs alone, which is quick however long the files are."""
        at = spread_over(torch.arange(len(self.pairs.truths)), _TRIAL_PAIRS)
        estimate, truth = (
            replace(f, points=f.points[rows[at]], ids=None if f.ids is None else f.ids[rows[at]])
            for f, rows in zip(self.files, self.pairs[:2], strict=True)
        )
        rows, (how, times, tracks) = torch.arange(len(at)), self.pairs[2:]
        pairs = Pairs(rows, rows, how, None if times is None else times[at], tracks[at])
        return replace(self, files=(estimate, truth), pairs=pairs)

    def medians(self, readings: tuple[_Reading, ...] = ()) -> list[float]:
        """The median errors of rotation and of any translation, as 0 where they are rounding."""
        errors = self._errors(readings or self._readings)[0]
        medians = [float(np.median(part.numpy())) for part in sizes(errors).values()]
        extent = float(self.files[1].points.abs().median(0).values.max())
        floors = 1e-4, 1e-7 * extent  # about what float32 leaves, in degrees and in length
        return [each * (each > floor) for each, floor in zip(medians, floors, strict=False)]

    @cached_property
    def _readings(self) -> tuple[_Reading, ...]:
        """The likeliest readings of the two files, unless others clearly fit better.

        They are also tried with the world frames aligned, which could otherwise hide the answer.
        Poses with a symmetry are those of objects, whatever their format.
        """
        if self.symmetry is not None:
            return _STORED, _STORED
        own, true = map(_stated, self.files)
        if self.invert:  # by which the user has settled what no format does
            own, true = (_FORWARD if each is _STORED else each for each in (own, true))
        best, *others = product(_possible(own, true), _possible(true, own))
        few, first = self.thinned(), best
        for trial in [few, replace(few, align=few.align or "rigid")] if others else []:
            with suppress(ValueError):
                for other in others:
                    new, old = trial.medians(other), trial.medians(best)
                    best = other if fits_better(new, old, _CLEARLY) else best
            if best != first:
                break
        return best

    def _nearest_copies(self, x: Tensor, y: Tensor) -> Tensor:
        """Of each true value in `y`, the symmetric copy that is nearest to its estimate in `x`."""
        if self.of_motions:
            raise ValueError("--symmetries is for the errors of poses, so pass --no-relative")
        table, ids = SymmetryTable(self.symmetry, self.space.n), self.files[1].ids
        if table.per_item and ids is None and len(table.ids) > 1:
            raise ValueError("--symmetries lists several objects, but the truth has no object ids")
        ids = table.ids[:1].expand(len(y)) if ids is None else ids[self.pairs.truths, 2]
        return table.nearest(y[:, None], x, table.rows(y, ids if table.per_item else None))[:, 0]

    def _read(self, side: int, found: Points, readings: tuple[_Reading, ...]) -> Tensor:
        found = inverted(found) if self.invert in (_ROLES[side], "both") else found
        size = self.space.n + isinstance(self.space, SE)
        return readings[side].convert(found).points[:, :size, :size].double()

    def _factor(self) -> float:
        """From the unit that the file states to the truth's, unless a `scale` is given."""
        own, true = map(length_unit, self.files)
        stated = isinstance(self.space, SE) and not self.scale
        return METRES[own] / METRES[true] if own and true and stated else 1

    def converted(self, found: Points, readings: tuple[_Reading, ...] = ()) -> Tensor:
        """The points of a file like that of the estimates, in the truth's direction and unit."""
        x = self._read(0, found, readings or self._readings).clone()
        x[:, : self.space.n, self.space.n :] *= self.scale or self._factor()
        return x

    def matched(self, readings: tuple[_Reading, ...] = ()) -> Matched:
        """The estimates and their true values in one frame and unit; or else their motions."""
        readings = readings or self._readings
        rows, matches, how, times, tracks = self.pairs
        if self.align and len(tracks[:, 0].unique()) > 1:
            raise ValueError("--align fits one world frame, so choose one scene with --where")
        n, poses = self.space.n, isinstance(self.space, SE)
        x, y = (
            self.converted(self.files[0], readings)[rows],
            self._read(1, self.files[1], readings)[matches],
        )
        spare = [len(found.points) - len(rows) for found in self.files]
        notes = [f"{spare[0]:,} estimates and {spare[1]:,} true values have no partner."] * any(
            spare
        )
        if how == "row":
            notes.append(
                "Nothing in both files identifies a row, so check that their rows correspond."
            )
        if self.align:
            x, words, found = aligned(x, y, poses, self.align)
            how, notes = f"{how}, {words}", notes + found
        if self.symmetry is not None:
            y, how = self._nearest_copies(x, y), f"{how}, to the nearest symmetric copy"
        if self.of_motions:
            first, second, gaps = _steps(times, tracks)
            if gaps:
                notes.append(f"{gaps:,} motions across gaps in time are left out.")
            x, y = (_relative(each[first], each[second], n) for each in (x, y))
            rows, matches = rows[second], matches[second]
            words = f"motions from one frame to the next, matched by {how}"
        else:
            words = f"pairs matched by {how}; rotations in the body's frame"
            words += ", translations in the reference frame" * poses
        if self._factor() != 1:
            own, true = map(length_unit, self.files)
            notes.append(f"The file's lengths are converted from {own} to the truth's {true}.")
        return Matched(x, y, rows, matches, words, notes)

    def _errors(self, readings: tuple[_Reading, ...]) -> tuple[Points, list[str]]:
        x, y, rows, _, words, notes = self.matched(readings)
        errors, n = _relative(y, x, self.space.n), self.space.n
        if not self.of_motions:
            errors[:, :n, n:] = (x - y)[:, :n, n:]
        file, words = self.files[0], f"errors of {len(rows):,} {words}"
        file = replace(file, manifold=self.space, lines=file.lines[rows], description=words)
        return replace(file, points=errors), notes

    def pose_errors(self) -> Points:
        """The errors of the poses themselves, even if `errors` gives those of motions."""
        return replace(self, relative=False)._errors(self._readings)[0]

    def errors(self) -> tuple[Points, list[str]]:
        """The errors, and notes on them, such as on the direction in which each file is taken.

        An error has the line of its estimate; for a motion, of the estimate at its end.
        """
        (errors, notes), taken = self._errors(self._readings), []
        if self._readings == (_STORED, _STORED) and not self.invert:
            return errors, notes
        for role, found, reading in zip(_ROLES, self.files, self._readings, strict=True):
            flag = "inverted by --invert, and then " * (self.invert in (role, "both"))
            doubted = reading is not _STORED and _stated(found) is _STORED and not self.invert
            taken.append(f"{flag}taken {reading.words}" + " (its format does not say)" * doubted)
        note = f"The file is {taken[0]}. The truth is {taken[1]}."
        note = f"Both files are {taken[0]}." if taken[0] == taken[1] else note
        if isinstance(self.space, SE) and {_BACKWARD, _MIXED} & set(self._readings):
            note += " Errors of position are those of the camera centres."
        return errors, [*notes, note]
