"""Running `torch-ksd analyze`."""

import argparse
import json
import re
import sys
import warnings
from dataclasses import replace
from typing import Any

import torch

from torch_ksd._utils import identity_like, showing_progress, written_whole
from torch_ksd.cli.analyze.accuracy import accuracy
from torch_ksd.cli.analyze.advice import advice
from torch_ksd.cli.analyze.inputs import Input, read_inputs
from torch_ksd.cli.analyze.report import as_text, summary
from torch_ksd.cli.analyze.study import Study, study
from torch_ksd.data.comparison.errors import Comparison
from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.validation import Points
from torch_ksd.geometry import SE, killing_fields
from torch_ksd.inference.estimation.fit import IdentificationError
from torch_ksd.stein.sample import repeated_rows

_FEWEST_ERRORS = 9, 18  # as many as the parameters of a rotation's density, and of a pose's


def comparison_of(files: list[Input], options: argparse.Namespace) -> Comparison:
    columns = [SideColumns(path, found, key=read.get("key")) for path, found, read in files]
    names = "match", "max_gap", "time_offset", "relative", "align", "invert", "scale"
    return Comparison.of(
        columns, options.symmetries, **{name: getattr(options, name) for name in names}
    )


def _sample(found: Points) -> Points:
    """The file's points, each as often as it was counted, under their name in the report."""
    if found.counts is None:
        return replace(found, description=f"{len(found.points):,} points")
    x = repeated_rows(found.points, found.points.dim() - 1, found.counts, None, None)[0]
    words = f"{len(x):,} points, counted in {len(found.points):,} rows"
    return replace(
        found, points=x, lines=found.lines.repeat_interleave(found.counts), description=words
    )


def _absurd_row(subject: Points) -> int | None:
    """The furthest point, if it is thousands of times as far from the median as nine in ten are."""
    x = subject.points.flatten(1).double()
    if killing_fields(subject.manifold).compact or len(x) < 2:
        return None
    gaps = (x - x.median(0).values).abs().amax(1)
    usual = gaps.kthvalue(int(0.9 * len(gaps))).values
    return int(gaps.argmax()) if gaps.max() > 2000 * usual > 0 else None


def _studied(subject: Points, options: argparse.Namespace) -> Study:
    """The study, or an error that names the row or the fault which made the fit fail."""
    progress = sys.stderr.isatty() if options.progress is None else options.progress
    try:
        with warnings.catch_warnings(record=True) as caught, showing_progress(progress):
            warnings.simplefilter("always", UserWarning)
            result = study(subject, options)
    except (ValueError, torch.linalg.LinAlgError) as error:
        if (row := _absurd_row(subject)) is not None:
            raise ValueError(
                f"{options.file}, {subject.counted_as} {subject.lines[row]}: this point lies "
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
    result.notes += (f"{text[0].upper()}{text[1:]}." for text in cautions)
    return result


def _without_fit(errors: Points, files: list[Input], family: str | None) -> str | None:
    """What to say of errors that are all zero, or too few for the default fit."""
    x, size = errors.points, max(1.0, *(f.found.points.abs().max().item() for f in files))
    if ((x - identity_like(x)).abs() <= 1e-12 * size).all():
        return "Every error is zero: the files hold identical points, so there is nothing to fit."
    if family is None and len(x) <= _FEWEST_ERRORS[isinstance(errors.manifold, SE)]:
        return f"{len(x)} errors are too few to fit a density to."
    return None


def _findings(result: Study, options: argparse.Namespace) -> dict[str, Any]:
    """The report of a study. Its picture is saved if one is asked for."""
    report = summary(result)
    if options.plot is not None:
        from torch_ksd.cli.analyze.picture import draw_study  # matplotlib is slow to load

        with written_whole(options.plot) as draft:
            draw_study(result, report).savefig(draft, dpi=110)
    return report


def _against(files: list[Input], notes: list[str], options: argparse.Namespace) -> dict[str, Any]:
    """The report of the errors, whose plain sizes are worth printing even if no default fit exists.

    What it finds out before the fit is added to `notes`.
    """
    comparison = comparison_of(files, options)
    errors, more = comparison.errors()
    notes += more + advice(comparison, files)
    report: dict[str, Any] = {"errors": accuracy(comparison, errors) | {"notes": notes}}
    if (verdict := _without_fit(errors, files, options.family)) is None:
        try:
            result = _studied(errors, options)
        except ValueError as error:
            if options.family is not None:
                raise
            verdict = f"No density is fitted: {error}."
        else:
            return report | _findings(result, options)
    report |= {"subject": errors.description, "n": len(errors.points), "verdict": verdict}
    return report | {"notes": ["With no fit, no picture is drawn."] * bool(options.plot)}


def run(options: argparse.Namespace) -> None:
    files, notes = read_inputs(options)
    if options.against is None:
        findings = _findings(_studied(_sample(files[0].found), options), options)
    else:
        findings = _against(files, notes, options)
    listed = [
        {"path": str(path), "read_as": f.description, "n": len(f.points), "skipped": f.skipped}
        for path, f, _ in files
    ]
    report = {"files": listed, **findings, "notes": notes + findings["notes"]}
    text = json.dumps(report, indent=2) if options.json else as_text(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
