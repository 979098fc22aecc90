"""Reading a text file or an array file into `Rows` of unchecked points."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.files import arrays, bop
from torch_ksd.data.files.cells import is_number, unit_of, vector_in
from torch_ksd.data.files.conversions import stacked, with_shifts
from torch_ksd.data.files.detection import table_rows
from torch_ksd.data.files.formats import NAMED, recognised, star_table
from torch_ksd.data.files.layouts import candidates
from torch_ksd.data.files.lines import Lines, read_lines
from torch_ksd.data.files.rows import Options, Rows, Source
from torch_ksd.data.files.table_files import check_comments, check_one_table, find_table, has_names
from torch_ksd.data.files.tables import Table
from torch_ksd.data.files.text import DoubtError
from torch_ksd.geometry import killing_fields

_W_FIRST = re.compile(r"w\W*q?x\W*q?y\W*q?z|(scalar|real|w)\W*(part\W*)?first", re.IGNORECASE)
_UNIT_IN_WORDS = re.compile(r"(?im)^.*\bangles (are )?(given )?in (deg|rad).*")


def _chosen(table: Table, options: Options) -> list[int] | None:
    """Return the positions of the columns that the caller named, or of their vectors' entries."""
    if options.columns is None:
        return None
    return [i for at in map(table.index, options.columns) for i in table.vectors.get(at, [at])]


def open_table(
    path: Path, is_header: Callable[[list[str]], bool], options: Options | None = None
) -> tuple[Table, str | None, Lines]:
    """Return a file's table, the named format whose marker it has, and all its lines."""
    stated, where, key = (
        (options.format, options.where, options.key) if options else (None, {}, None)
    )
    lines, key = read_lines(path, key)
    name = recognised(lines) or ("ang" if path.suffix.lower() == ".ang" else None)
    if stated in NAMED and NAMED[stated].marker is not None:
        if name not in (None, stated):
            raise DoubtError(f'it has the marks of {name}, which contradict format="{stated}"')
        name = stated
    if name == "star":
        return star_table(path, lines, key), name, lines
    if key is not None:
        raise DoubtError("key is for arrays, workbooks and STAR blocks; a table takes columns=")
    tag = str(where.get(0, where.get("0", "")))
    if name == "g2o" and tag not in ("", "VERTEX_SE3:QUAT"):  # records of another kind
        lines, name = lines.take([line.split()[:1] == [tag] for line in lines]), None
    cut = NAMED[name].table if name else None
    table = cut(path, lines) if cut else find_table(path, lines, is_header).with_vectors()
    return table, name, lines


def read_columns(path: Path, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return the named columns `(rows, len(names))` and the rows' line numbers `(rows,)`.

    The values are float64, and NaN where missing. A row that cannot be read is an error.
    """
    table, _, lines = open_table(path, has_names(names))
    check_comments(table, lines)
    values, faults = table.numbers([table.index(name) for name in names])
    if faults:
        raise ValueError(f"{path}, line {table.lines[min(faults)]}: {faults[min(faults)]}")
    return torch.from_numpy(values), torch.from_numpy(table.lines)


def _rows_of(source: Source, table: Table, options: Options) -> Rows:
    """The rows of a table. Its column of counts, if one is named, is kept out of the points."""
    if options.counts is None:
        return table_rows(source, options)
    column = table.index(options.counts)
    if column in (source.chosen or []):
        raise DoubtError(f"counts={table.name(column)} is also one of the points' columns")
    others = [i for i in range(source.width) if i != column]
    points = source._replace(
        header=source.header and [source.header[i] for i in others],
        width=len(others),
        chosen=source.chosen and [others.index(i) for i in source.chosen],
        read=lambda at, lenient: source.read([others[i] for i in at], [others[i] for i in lenient]),
        peek=lambda at: source.peek([others[i] for i in at]),
        text=source.text and (lambda at: table.text(others[at])),
    )
    rows, (values, faults) = table_rows(points, options), source.read([column], [])
    counts = values[:, 0]
    whole = (counts >= 0) & (counts < 2**53) & (counts == counts.round())
    cause = f"its count in {table.name(column)} is no whole number of at least 0"
    faults = dict.fromkeys((~whole).nonzero()[:, 0].tolist(), cause) | faults | rows.faults
    return replace(rows, counts=counts.where(whole, 0).long(), faults=faults)


def suggests_points(names: list[str]) -> bool:
    """Return whether a line's cells name the columns of points, and so are a header."""
    # A number that names a column is short, as 33 or 3.3 is. Beside a longer one it is data.
    if any((len(name) > 3 and is_number(name)) or vector_in(name) for name in names):
        names = ["" if is_number(name) or vector_in(name) else name for name in names]
    if not any(names):
        return False
    layouts = (layout for tier in candidates(names) for layout in tier)
    return has_names(bop.RESULT_COLUMNS)(names) or any(len(each.columns) > 1 for each in layouts)


def text_rows(path: Path, options: Options, ignore: Sequence[str]) -> Rows:
    """Read a text file or a workbook, hiding the columns named in `ignore` from detection.

    For speed, detection looks at no more than 1,000 rows, spread over the file.
    """
    is_header = has_names(options.columns) if options.columns else suggests_points
    table, named, everything = open_table(path, is_header, options)
    check_comments(table, everything)
    stated = options.format or options.columns
    if bop.is_bare_results(table) and (options.format == "bop" or not stated):
        table = replace(table, header=[*bop.RESULT_COLUMNS, "time"][: table.width], vectors={})
    table = table.where(options.where) if options.where else table
    if options.format == "bop" or (
        not stated and has_names(bop.RESULT_COLUMNS)(table.header or [])
    ):
        bop.check_options(options)
        return bop.result_rows(replace(table, vectors={}))

    def read(columns: Sequence[int], lenient: Sequence[int]) -> tuple[Tensor, dict[int, str]]:
        values, faults = table.numbers(columns, lenient)
        return torch.from_numpy(values), faults

    def peek(columns: Sequence[int]) -> Tensor:
        return torch.from_numpy(table.subsample(1000).numbers([], columns)[0])

    hidden = {*table.vectors, *([] if options.columns else map(table.index, ignore))}
    header = table.header and ["" if i in hidden else name for i, name in enumerate(table.header)]
    chosen = _chosen(table, options)
    if chosen is None and table.vectors and not (header and suggests_points(header)):
        chosen = list(range(table.width, table.full_width))
    lines, spaced = torch.from_numpy(table.lines), table.delimiter in " \t"
    doubted = _W_FIRST.search(table.titles) is not None
    source = Source(
        header, table.full_width, chosen, read, peek, lines, table.text, named, spaced, doubted
    )
    said = _UNIT_IN_WORDS.search(table.titles)
    source = source._replace(unit=table.unit or (unit_of(said[0]) if said else None))
    rows = _rows_of(source, table, options)
    check_one_table(table, rows.faults, suggests_points)
    if named is not None and (unindexed := NAMED[named].unindexed) is not None:
        faults = dict.fromkeys(np.flatnonzero(unindexed(table)).tolist(), "the point is unindexed")
        rows = replace(rows, faults=rows.faults | faults)
    return rows


def _columns_rows(path: Path, choice: arrays.Choice, values: Tensor, options: Options) -> Rows:
    """Read an array `(n, width)` as a table, with the same detection as for text.

    A flat array is one column, unless the options ask for several: then it is one row.
    """
    several = options.format not in (None, "angles") or any(
        str(column) != "0" for column in options.columns or []
    )
    values = (
        values.view(1, -1) if values.dim() == 1 and several else values.reshape(len(values), -1)
    )

    def read(columns: Sequence[int], lenient: Sequence[int]) -> tuple[Tensor, dict[int, str]]:
        return values[:, [*columns, *lenient]], {}

    lines, width, header = torch.arange(len(values)), values.shape[1], choice.header
    table = Table(path, header, width, "", Lines.of(b""))
    source = Source(header, width, _chosen(table, options), read, lambda at: values[:, at], lines)
    return _rows_of(source._replace(unit=unit_of(choice.name), label=choice.name), table, options)


def array_rows(path: Path, options: Options, ignore: Sequence[str]) -> tuple[Rows, torch.dtype]:
    """Read a NumPy, PyTorch or JSON file, and return its rows and the dtype for its points.

    Unless a format is stated, rotations in SO(3) and an array named as positions become poses.
    """
    content = arrays.without(arrays.load(path), ignore)
    if options.where:
        raise DoubtError("where is for tables of text")
    if bop.is_scene(content) and options.key is None and options.format in (None, "bop"):
        bop.check_options(options)
        return bop.scene_rows(content, path), torch.float64
    choice = arrays.named_columns(content) if options.key is None else None
    choice = choice or arrays.choose_array(content, options.key, path)
    array = choice.array.squeeze(1) if choice.array.dim() == 4 else choice.array
    if options.format == "bop" or not 1 <= array.dim() <= 3 or array.numel() == 0:
        raise DoubtError(
            f"an array of shape {list(array.shape)} is no sample (n, ...) of that format"
        )
    values = array.double().nan_to_num(torch.nan, torch.nan, torch.nan)
    if array.dim() < 3:
        rows = _columns_rows(path, choice, values, options)
    elif options.columns is not None:
        raise DoubtError("columns is for tables, and this is an array of matrices")
    else:
        converted = stacked(values, options.format, options.order)
        rows = Rows(converted, options.format or "matrix", torch.arange(len(converted.points)))
    converted, used, dtype = rows.converted, [choice.name] * bool(choice.name), array.dtype
    if (
        options.format is None
        and not (choice.header and options.columns)
        and choice.shifts
        and killing_fields(converted.manifold).space == "SO(3)"
    ):
        (name, shift), *more = choice.shifts.items()
        if more or len(shift) != len(rows.lines):
            raise DoubtError(
                f"the positions {', '.join(choice.shifts)} do not match the rotations one to one: "
                "take the rotations alone with key="
            )
        converted = with_shifts(
            converted, shift.double().nan_to_num(torch.nan, torch.nan, torch.nan)
        )
        used, dtype = [name, *used], torch.promote_types(dtype, shift.dtype)
    unused = ", ".join([name for name in choice.others if name not in used][:6])
    words = converted.description + f", from {', '.join(used)}" * bool(used)
    words += f" (not {unused})" * bool(unused)
    converted, names = converted._replace(description=words), (*used, *rows.names)
    return replace(rows, converted=converted, counted_as="item", names=names), dtype
