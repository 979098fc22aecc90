"""Reading a text file or an array file into `Rows` of unchecked points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torch_ksd.data.files import arrays
from torch_ksd.data.files.bop import poses as bop
from torch_ksd.data.files.meaning.conversions import add_translations, stacked
from torch_ksd.data.files.meaning.detection import table_rows
from torch_ksd.data.files.rows import Options, Rows, Source, faults_where
from torch_ksd.data.files.tables.cells import is_number, is_numeric, unit_of, vector_in
from torch_ksd.data.files.tables.finding import check_comments, check_one_table, has_names
from torch_ksd.data.files.tables.formats import NAMED, open_table
from torch_ksd.data.files.tables.layouts import candidates
from torch_ksd.data.files.tables.lines import Lines
from torch_ksd.data.files.tables.table import Table
from torch_ksd.data.files.text import DoubtError
from torch_ksd.geometry import killing_fields


def read_columns(path: Path, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return the named columns `(rows, len(names))` and the rows' line numbers `(rows,)`.

    The values are float64, and NaN where missing. A row that cannot be read is an error.
    """
    table, lines = open_table(path, has_names(names))
    check_comments(table, lines)
    values, faults = table.numbers([table.index(name) for name in names])
    if faults:
        raise ValueError(f"{path}, line {table.lines[min(faults)]}: {faults[min(faults)]}")
    return torch.from_numpy(values), torch.from_numpy(table.lines)


def suggests_points(names: list[str]) -> bool:
    """Return whether a line's cells name the columns of points, and so are a header."""
    # A number that names a column is short, as 33 or 3.3 is. Beside a longer one it is data.
    if any((len(name) > 3 and is_number(name)) or vector_in(name) for name in names):
        names = ["" if is_numeric(name) else name for name in names]
    if not any(names):
        return False
    layouts = (layout for tier in candidates(names) for layout in tier)
    return has_names(bop.RESULT_COLUMNS)(names) or any(len(each.columns) > 1 for each in layouts)


def _source(table: Table, options: Options, array: Tensor | None = None, label: str = "") -> Source:
    """Choose the columns that may hold points, and hide the names of those that do not."""
    names, chosen = list(table.header or [""] * table.full_width), list[int]()
    ignored = options.ignore if array is None and not options.columns else ()
    for column in [*table.vectors, *map(table.index, ignored)]:
        names[column] = ""
    for column in map(table.index, options.columns or ()):
        chosen += table.vectors.get(column, [column])
    if not chosen and table.vectors and not suggests_points(names):
        chosen = list(range(table.width, table.full_width))
    counts = None if options.counts is None else table.index(options.counts)
    if counts is not None:
        if counts in chosen:
            raise DoubtError(f"counts={table.name(counts)} is also one of the points' columns")
        names[counts] = ""
    others = [i for i, name in enumerate(names) if i != counts and (name or table.header is None)]
    return Source(table, names, chosen or others, counts, array, label)


def text_rows(path: Path, options: Options) -> Rows:
    """Read a text file or a workbook."""
    is_header = has_names(options.columns) if options.columns else suggests_points
    tag = str(options.where.get(0, options.where.get("0", "")))
    table, everything = open_table(path, is_header, options.format, options.key, tag)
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
    rows = table_rows(_source(table, options), options)
    check_one_table(table, rows.unread, suggests_points)
    if table.format and (unindexed := NAMED[table.format].unindexed):
        rows.unread |= faults_where(torch.from_numpy(unindexed(table)), "the point is unindexed")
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
    unit = unit_of(choice.name)
    table = Table(path, choice.header, values.shape[1], "", Lines.of(b""), unit=unit)
    return table_rows(_source(table, options, values, choice.name), options)


def _finite_or_nan(array: Tensor) -> Tensor:
    return array.double().nan_to_num(torch.nan, torch.nan, torch.nan)


def array_rows(path: Path, options: Options) -> Rows:
    """Read a NumPy, PyTorch or JSON file.

    Unless a format is stated, rotations in SO(3) and an array named as positions become poses.
    """
    content = arrays.without(arrays.load(path), options.ignore)
    if options.where:
        raise DoubtError("where is for tables of text")
    if bop.is_scene(content) and options.key is None and options.format in (None, "bop"):
        bop.check_options(options)
        return bop.scene_rows(content, path)
    choice = arrays.named_columns(content) if options.key is None else None
    choice = choice or arrays.choose_array(content, options.key, path)
    array = choice.array.squeeze(1) if choice.array.dim() == 4 else choice.array
    if options.format == "bop" or not 1 <= array.dim() <= 3 or array.numel() == 0:
        raise DoubtError(
            f"an array of shape {list(array.shape)} is no sample (n, ...) of that format"
        )
    values = _finite_or_nan(array)
    if array.dim() < 3:
        rows = _columns_rows(path, choice, values, options)
    elif options.columns is not None:
        raise DoubtError("columns is for tables, and this is an array of matrices")
    else:
        rows = stacked(values, options.format, options.order)
        rows.format, rows.lines = options.format or "matrix", torch.arange(len(rows.points))
    used, rows.dtype = [choice.name] * bool(choice.name), array.dtype
    if (
        options.format is None
        and not (choice.header and options.columns)
        and choice.shifts
        and killing_fields(rows.manifold).space == "SO(3)"
    ):
        (name, shift), *more = choice.shifts.items()
        if more or len(shift) != len(rows.lines):
            raise DoubtError(
                f"the positions {', '.join(choice.shifts)} do not match the rotations one to one: "
                "take the rotations alone with key="
            )
        add_translations(rows, _finite_or_nan(shift))
        used, rows.dtype = [name, *used], torch.promote_types(rows.dtype, shift.dtype)
    unused = ", ".join([name for name in choice.others if name not in used][:6])
    rows.description += f", from {', '.join(used)}" * bool(used) + f" (not {unused})" * bool(unused)
    rows.counted_as, rows.names = "item", (*used, *rows.names)
    return rows
