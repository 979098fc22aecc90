"""Running `torch-ksd analyze`."""

import argparse
import json
import re
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, showing_progress, written_whole
from torch_ksd.cli.analyze.accuracy import accuracy
from torch_ksd.cli.analyze.advice import advice
from torch_ksd.cli.analyze.comparison import Comparison, scaled
from torch_ksd.cli.analyze.faults import absurd_row
from torch_ksd.cli.analyze.inputs import Input, read_inputs
from torch_ksd.cli.analyze.matching import pair_rows
from torch_ksd.cli.analyze.report import as_text, summary
from torch_ksd.cli.analyze.study import Study, study
from torch_ksd.data.files.bop.symmetries import read_symmetries
from torch_ksd.data.files.meaning.conversions import PLANES
from torch_ksd.geometry import SE, SO
from torch_ksd.inference.estimation.fit import IdentificationError
from torch_ksd.stein.sample import repeated_rows

_FEWEST_ERRORS = 9, 18  # as many as the parameters of a rotation's density, and of a pose's


@dataclass
class _Subject:
    """The points to analyse, the line that each comes from, and what the report says of them."""

    x: Tensor
    manifold: geoopt.Manifold
    lines: Tensor
    words: str
    dependent: bool | None
    files: list[Input]
    notes: list[str] = field(default_factory=list)
    errors: dict[str, Any] | None = None


def _comparison(file: Input, truth: Input, options: argparse.Namespace) -> Comparison:
    spaces = file.found.manifold, truth.found.manifold
    if not all(isinstance(space, SO | SE) for space in spaces):
        raise ValueError("--against needs rotations or poses in both files")
    if spaces[0].n != spaces[1].n:
        raise ValueError("the two files' points differ in dimension")
    if options.scale and not all(isinstance(space, SE) for space in spaces):
        raise ValueError("--scale needs poses in both files")
    estimate, columns = scaled(file.found, options.scale or 1), [file.columns(), truth.columns()]
    pairs = pair_rows(
        estimate, truth.found, options.max_gap, columns, options.match, options.time_offset
    )
    symmetry, ids = options.symmetries, truth.found.ids
    if symmetry is not None and not symmetry.isalnum():
        symmetry = read_symmetries(symmetry)
        used = set() if ids is None else set(ids[pairs.truths, 2].tolist())
        if isinstance(symmetry, dict) and (absent := used - symmetry.keys()):
            raise ValueError(
                f"{options.symmetries} has no entry for object {min(absent)}; give each object "
                "one, which is {} if it has no symmetry"
            )
    flags = options.relative, symmetry, options.align, options.invert, options.scale
    return Comparison((file.found, truth.found), pairs, *flags)


def _subject(options: argparse.Namespace) -> _Subject:
    files, notes = read_inputs(options)
    found = files[0].found
    x, manifold, lines = found.points, found.manifold, found.lines
    series = found.times is not None or found.time_fault is not None or found.format == "kitti"
    dependent = (
        (series or options.against is not None) if options.dependent is None else options.dependent
    )
    if found.counts is not None:
        x = repeated_rows(x, x.dim() - 1, found.counts, None, None)[0]
        words = f"{len(x):,} points, counted in {len(found.points):,} rows"
        lines = lines.repeat_interleave(found.counts)
        return _Subject(x, manifold, lines, words, None, files, notes)
    if options.against is None:
        return _Subject(x, manifold, lines, f"{len(x):,} points", dependent, files, notes)
    comparison = _comparison(files[0], files[1], options)
    errors = comparison.errors()
    notes += errors.notes + advice(comparison, errors, files)
    x, words, plain = errors.points, errors.description, accuracy(comparison, errors)
    plain["notes"] = notes
    return _Subject(x, comparison.space, lines[errors.rows], words, dependent, files, notes, plain)


def _studied(subject: _Subject, options: argparse.Namespace) -> Study:
    """The study, or an error that names the row or the fault which made the fit fail."""
    source, name = subject.files[0].found, options.family
    progress = sys.stderr.isatty() if options.progress is None else options.progress
    if name is None and source.format in PLANES:
        name = "Bingham"  # since a pole and its opposite are one plane
    try:
        with warnings.catch_warnings(record=True) as caught, showing_progress(progress):
            warnings.simplefilter("always", UserWarning)
            result = study(
                subject.x,
                subject.manifold,
                name,
                options.components,
                subject.dependent,
                options.seed,
            )
    except (ValueError, torch.linalg.LinAlgError) as error:
        if (row := absurd_row(subject.manifold, subject.x)) is not None:
            raise ValueError(
                f"{options.file}, {source.counted_as} {subject.lines[row]}: this point lies "
                "thousands of times further out than the rest, and no fit can hold both; mend or "
                "remove it"
            ) from None
        if isinstance(error, torch.linalg.LinAlgError):
            raise ValueError(
                "the points are too alike, or their sizes too unlike, for a fit"
            ) from None
        if not isinstance(error, IdentificationError):
            raise
        cause = re.sub(r"^x does", "the sample does", str(error))
        raise ValueError(f"{cause}. Another --family, or fewer --columns, may suit it") from None
    cautions = dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning)
    result.notes = [
        *subject.notes,
        *result.notes,
        *(f"{text[0].upper()}{text[1:]}." for text in cautions),
    ]
    return result


def _without_fit(subject: _Subject, family: str | None) -> str | None:
    """What to say of errors that are all zero, or too few for the default fit."""
    x, size = subject.x, max(1.0, *(f.found.points.abs().max().item() for f in subject.files))
    if ((x - identity_like(x)).abs() <= 1e-12 * size).all():
        return "Every error is zero: the files hold identical points, so there is nothing to fit."
    if family is None and len(x) <= _FEWEST_ERRORS[isinstance(subject.manifold, SE)]:
        return f"{len(x)} errors are too few to fit a density to."
    return None


def _findings(subject: _Subject, options: argparse.Namespace) -> dict[str, Any]:
    """The report of the fit. The plain errors are worth printing even if no default fit exists."""
    verdict = _without_fit(subject, options.family) if subject.errors else None
    try:
        result = None if verdict else _studied(subject, options)
    except ValueError as error:
        if subject.errors is None or options.family is not None:
            raise
        result, verdict = None, f"No density is fitted: {error}."
    if result is None:
        notes = subject.notes + ["With no fit, no picture is drawn."] * bool(options.plot)
        return {"subject": subject.words, "n": len(subject.x), "verdict": verdict, "notes": notes}
    report = summary(result, subject.words, subject.lines, subject.files[0].found)
    if options.plot is not None:
        from torch_ksd.cli.analyze.picture import draw_study  # matplotlib is slow to load

        with written_whole(options.plot) as draft:
            draw_study(result, report).savefig(draft, dpi=110)
    return report


def run(options: argparse.Namespace) -> None:
    subject = _subject(options)
    files = [
        {"path": str(path), "read_as": f.description, "n": len(f.points), "skipped": f.skipped}
        for path, f, _ in subject.files
    ]
    plain = {} if subject.errors is None else {"errors": subject.errors}
    report = {"files": files, **plain, **_findings(subject, options)}
    text = json.dumps(report, indent=2) if options.json else as_text(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
