"""Searching for a convention or an alignment under which an estimate would fit far better."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_ksd.cli.analyze.inputs import Input
from torch_ksd.data.comparison.errors import (
    FAR,
    ROTATION,
    Comparison,
    fits_better,
    flipped,
    sizes,
    transposed,
    with_rotations,
)
from torch_ksd.data.files.validation import Points
from torch_ksd.geometry import SE, matrix_to_quaternion, quaternion_to_matrix

_FEWEST = 4  # pairs; fewer may agree with some reading by chance
_FEWEST_TO_ALIGN = 12  # pairs, which leave most of their noise to an alignment's ten parameters
_DRIFT = 5  # degrees; aligning a good trajectory by its positions leaves up to two or three
_ALIGNMENTS = {
    "rigid": "The world frames may differ",
    "scale": "The world frames and the scales may differ",
    "body": "The body frames may differ by a constant turn, and the world frames too (NED and ENU)",
    "body-scale": "The scales may differ, and the body frames by a constant turn",
}


class _Change(NamedTuple):
    """A changed `comparison`, what it supposes of the files, and `how` it differs."""

    comparison: Comparison
    cause: str
    how: str


def _inversions(c: Comparison) -> Iterator[_Change]:
    cause = "The poses may run the other way, as world to camera does against camera to world"
    for invert in (None, "file", "truth", "both"):
        if invert != c.invert:
            how = f"with --invert {invert}" if invert else "without --invert"
            yield _Change(replace(c, invert=invert), cause, how)


def _scales(c: Comparison) -> Iterator[_Change]:
    """The power of ten that brings the file's positions to the size of the truth's, if one does."""
    own, true = (found.points[:, :-1, -1].norm(dim=-1).median() for found in c.thinned().files)
    if isinstance(c.space, SE) and own > 0 and true > 0:
        power = math.log10(true / own)
        if abs(power - round(power)) < 0.1:  # the sizes agree to a quarter
            factor, cause = 10.0 ** round(power), "The units of length may differ"
            yield _Change(replace(c, scale=factor), cause, f"with --scale {factor:g}")


def _reordered(R: Tensor, read: str, meant: str) -> Tensor:
    return quaternion_to_matrix(matrix_to_quaternion(R, read), meant)


def _misreadings(file: Input, other: Points) -> Iterator[tuple[Points, str, str]]:
    """The points that a file would hold in other conventions, each with a cause and a change."""
    found = file.found
    if isinstance(found.manifold, SE):
        yield transposed(found), "may list its rotations transposed", "with those alone inverted"
    if "quaternions" in found.description:
        for read, meant in [("wxyz", "xyzw"), ("xyzw", "wxyz")]:
            points = with_rotations(found, partial(_reordered, read=read, meant=meant))
            yield points, "may have w at the other end of its quaternions", f"in the order {meant}"
    for read, meant in [("degrees", "radians"), ("radians", "degrees")]:
        again = file.in_unit(meant) if f" in {read}" in found.description else None
        # Shrinking wild angles always helps, so they must also come out as large as the other's.
        if again and sizes(other)[ROTATION].median() < FAR * sizes(again)[ROTATION].median():
            yield again, f"may have its angles in {meant}", "in that unit"


def _changes(c: Comparison, files: list[Input]) -> Iterator[_Change]:
    """Yield the changes to try, from the simplest on."""
    yield from _inversions(c)
    yield from _scales(c)
    estimate, truth = c.files
    for points, cause, how in _misreadings(files[0], truth):
        yield _Change(replace(c, files=(points, truth)), f"The file {cause}", how)
    for points, cause, how in _misreadings(files[1], estimate):
        yield _Change(replace(c, files=(estimate, points)), f"The truth {cause}", how)
    if c.space.n == 3:
        cause = "The camera axes may be OpenGL's in one file and OpenCV's in the other"
        how = "with y and z reversed, as with --align body"
        yield _Change(replace(c, files=(flipped(estimate), truth)), cause, how)
    if len(c.pairs.truths) >= _FEWEST_TO_ALIGN:
        for align, cause in _ALIGNMENTS.items():
            yield _Change(replace(c, align=align), cause, f"with --align {align}")
        for align in ("rigid", "scale"):
            for inverse, cause, how in _inversions(replace(c, align=align)):
                yield _Change(inverse, cause, f"{how} and --align {align}")


def _best(c: Comparison, files: list[Input]) -> _Change | None:
    """The simplest change that no later one beats by far, if it beats the comparison itself."""
    best, least = None, c.thinned().medians()
    for change in _changes(c, files):
        with suppress(ValueError):  # as not every alignment suits every file
            if fits_better(found := change.comparison.thinned().medians(), least):
                best, least = change, found
    return best


def _is_drift(new: list[float], old: list[float]) -> bool:
    """Whether aligned poses gain only in rotation, and no more than a trajectory may drift."""
    return old[0] < _DRIFT and (len(old) == 1 or old[1] < FAR * new[1])


def _in_words(medians: list[float]) -> str:
    return f"{medians[0]:.3g}°" + "".join(f" and {each:.3g}" for each in medians[1:])


def advice(c: Comparison, files: list[Input]) -> list[str]:
    """A note on a change that would make the errors far smaller, if there is one.

    Noise can hide a convention in the short motions between frames. If those show nothing, the
    poses are tried after a rigid alignment.
    """
    if len(c.pairs.truths) < _FEWEST:
        return []
    trials = {"": replace(c, relative=c.of_motions)}
    if c.of_motions and len(c.pairs.truths) >= _FEWEST_TO_ALIGN:
        align = c.align or "rigid"
        trials[f" with --align {align} alone"] = replace(c, relative=False, align=align)
    for baseline, trial in trials.items():
        with suppress(ValueError):
            if (change := _best(trial, files)) is not None:
                new, old = change.comparison.medians(), trial.medians()
                subject = "motions" if trial.relative else "aligned poses" if baseline else "pairs"
                if fits_better(new, old) and not (baseline and _is_drift(new, old)):
                    return [
                        f"{change.cause}: {change.how}, the median errors of the {subject} would "
                        f"be {_in_words(new)}, and not {_in_words(old)}{baseline}."
                    ]
    return []
