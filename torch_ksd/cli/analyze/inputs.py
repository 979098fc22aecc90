"""Reading the file and the truth that `analyze` is given."""

import argparse
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from torch_ksd.data.files.arrays import SUFFIXES
from torch_ksd.data.files.points import read_points
from torch_ksd.data.files.validation import Points

_READING = ("format", "columns", "order", "unit", "key", "tolerance", "counts", "time_unit")


class Input(NamedTuple):
    """A file, what was `found` in it, and the arguments of `read_points` that found it."""

    path: Path
    found: Points
    options: dict[str, Any]

    def in_unit(self, unit: str) -> Points | None:
        """The same rows with their angles in this `unit`, unless the file rules that out."""
        options: dict[str, Any] = {**self.options, "unit": unit}
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            found = read_points(self.path, **options)
            return found if found.lines.equal(self.found.lines) else None
        return None


def _as_flags(message: object, path: Path) -> str:
    """A message of `read_points`, with its options spelled as the command's flags."""
    text = str(message).replace(str(path), "\0").replace("skip_invalid=True", "--skip-invalid")
    text = re.sub(rf'\b({"|".join(_READING)})=(?:"(\w+)")?', r"--\1 \2", text)
    return text.replace("--time_unit", "--time-unit").replace("\0", str(path)).strip()


def _read(path: Path, options: dict[str, Any]) -> tuple[Input, list[str]]:
    """The file, and the reader's warnings as notes."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            found = read_points(path, **options)
    except ValueError as error:
        raise ValueError(_as_flags(error, path)) from None
    texts = [_as_flags(each.message, path) for each in caught if each.category is UserWarning]
    notes = [f"{text}." if text.startswith(str(path)) else f"{path}: {text}." for text in texts]
    return Input(path, found, options), notes


def _read_where_possible(path: Path, options: dict[str, Any]) -> tuple[Input, list[str]]:
    """`_read`, less the conditions on columns that the file does not have."""
    where = {} if path.suffix.lower() in SUFFIXES or path.is_dir() else options["where"]
    try:
        return _read(path, options | {"where": where})
    except ValueError as error:
        kept = {k: v for k, v in where.items() if f"has no column {k};" not in str(error)}
        if kept == where:
            raise
    return _read_where_possible(path, options | {"where": kept})


def _read_truth(path: Path, stated: dict[str, Any]) -> tuple[Input, list[str]]:
    """The ground truth, read as it declares itself or else with the file's `stated` options."""
    plain = {name: stated[name] for name in ("tolerance", "where", "skip_invalid")}
    failures = []
    for options in [stated, plain] if stated["columns"] or stated["key"] else [plain, stated]:
        try:
            truth, notes = _read_where_possible(path, options)
            if truth.found.time_fault and stated["time_unit"]:
                return _read(path, truth.options | {"time_unit": stated["time_unit"]})
            return truth, notes
        except ValueError as error:
            failures.append(error)
    raise next((error for error in failures if "--skip-invalid" in str(error)), failures[-1])


def read_inputs(options: argparse.Namespace) -> tuple[list[Input], list[str]]:
    """The file and any truth, with notes on what the reader warned of."""
    where = dict(options.where or [])
    if len(where) < len(options.where or []):
        raise ValueError("--where takes one value for each column")
    stated = {name: getattr(options, name) for name in (*_READING, "skip_invalid")}
    stated["where"] = where
    truth_alone = options.against is not None and options.file.suffix.lower() in SUFFIXES
    file, notes = (_read_where_possible if truth_alone else _read)(options.file, stated)
    if options.against is None:
        return [file], notes
    truth, more = _read_truth(options.against, stated)
    if unused := where.keys() - file.options["where"].keys() - truth.options["where"].keys():
        raise ValueError(f"--where needs a table of text with the column {min(unused)}")
    return [file, truth], notes + more
