"""An estimate and its truth, brought into one direction, one set of camera axes and one unit."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, spread_over
from torch_ksd.cli.analyze.errors import Errors, errors_against
from torch_ksd.cli.analyze.matching import Pairs
from torch_ksd.data.files.validation import Points
from torch_ksd.data.vision.camera import Camera
from torch_ksd.geometry import SE, SO, SymmetryLike, make_pose, part_distances, split_pose

METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
FAR = 3  # times smaller errors, which another reading of correctly read files does not give by luck
_CLEARLY = 1.5  # times smaller, which is more than two medians of one quantity differ by chance
_TRIAL_PAIRS = 500  # on which readings are tried; their medians are then good to a few percent


def with_rotations(found: Points, change: Callable[[Tensor], Tensor]) -> Points:
    """The points with a `change` made to their rotations alone."""
    x, n = found.points.clone(), found.manifold.n
    x[:, :n, :n] = change(found.points[:, :n, :n])
    return replace(found, points=x)


def scaled(found: Points, factor: float) -> Points:
    if factor == 1:
        return found
    R, t = split_pose(found.points.double())
    return replace(found, points=make_pose(R, factor * t))


def inverted(found: Points) -> Points:
    if not isinstance(found.manifold, SE):
        return transposed(found)
    R, t = split_pose(found.points.double())
    return replace(found, points=make_pose(R.mT, -(t.unsqueeze(-2) @ R).squeeze(-2)))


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
_BY_FORMAT = dict.fromkeys(["tum", "euroc", "kitti", "g2o"], _FORWARD)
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

    @property
    def space(self) -> SO | SE:
        """That of the errors, which are poses only if both files hold poses."""
        poses = all(isinstance(found.manifold, SE) for found in self.files)
        return (SE if poses else SO)(self.files[0].manifold.n)

    @property
    def one_scene(self) -> bool:
        return self.pairs.tracks is None or len(self.pairs.tracks[:, 0].unique()) == 1

    def thinned(self) -> "Comparison":
        """The comparison of a few pairs alone, which is quick however long the files are."""
        at = spread_over(torch.arange(len(self.pairs.truths)), _TRIAL_PAIRS)
        estimate, truth = (
            replace(f, points=f.points[rows[at]], ids=None if f.ids is None else f.ids[rows[at]])
            for f, rows in zip(self.files, self.pairs[:2], strict=True)
        )
        times, tracks = (None if each is None else each[at] for each in self.pairs[3:])
        pairs = Pairs(torch.arange(len(at)), torch.arange(len(at)), self.pairs.how, times, tracks)
        return replace(self, files=(estimate, truth), pairs=pairs)

    def medians(self, errors: Errors) -> list[float]:
        """The median errors of rotation and of any translation, as 0 where they are rounding."""
        sizes = part_distances(self.space, errors.points, identity_like(errors.points)).values()
        medians = [float(np.median(part.numpy())) for part in sizes]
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
                    new, old = (trial.medians(trial._errors(each)) for each in (other, best))
                    best = other if fits_better(new, old, _CLEARLY) else best
            if best != first:
                break
        return best

    def _errors(self, readings: tuple[_Reading, ...]) -> Errors:
        if self.align and not self.one_scene:
            raise ValueError("--align fits one world frame, so choose one scene with --where")
        estimate, truth = (
            reading.convert(inverted(found) if self.invert in (role, "both") else found)
            for found, reading, role in zip(self.files, readings, ("file", "truth"), strict=True)
        )
        own, true = map(length_unit, self.files)
        factor, notes = self.scale or 1.0, []
        if own and true and own != true and not self.scale and isinstance(self.space, SE):
            factor = METRES[own] / METRES[true]
            notes.append(f"The file's lengths are converted from {own} to the truth's {true}.")
        errors = errors_against(
            scaled(estimate, factor), truth, self.pairs, self.relative, self.symmetry, self.align
        )
        return errors._replace(notes=errors.notes + notes)

    def pose_errors(self) -> Errors:
        """The errors of the poses themselves, even if `errors` gives those of motions."""
        return replace(self, relative=False)._errors(self._readings)

    def errors(self) -> Errors:
        """The errors, with a note on the direction in which each file is taken."""
        errors, taken = self._errors(self._readings), []
        if self._readings == (_STORED, _STORED) and not self.invert:
            return errors
        for role, found, reading in zip(("file", "truth"), self.files, self._readings, strict=True):
            flag = "inverted by --invert, and then " * (self.invert in (role, "both"))
            doubted = reading is not _STORED and _stated(found) is _STORED and not self.invert
            taken.append(f"{flag}taken {reading.words}" + " (its format does not say)" * doubted)
        note = f"The file is {taken[0]}. The truth is {taken[1]}."
        note = f"Both files are {taken[0]}." if taken[0] == taken[1] else note
        if isinstance(self.space, SE) and {_BACKWARD, _MIXED} & set(self._readings):
            note += " Errors of position are those of the camera centres."
        return errors._replace(notes=[*errors.notes, note])
