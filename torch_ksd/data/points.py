"""Points on a manifold from the files that people have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torch_ksd._tensors import rounding_tolerance
from torch_ksd.data import arrays, bop
from torch_ksd.data.conversions import WIDTHS, DoubtError, stacked
from torch_ksd.data.detection import FIXED, Source, table_rows
from torch_ksd.data.layouts import candidates
from torch_ksd.data.rows import Options, Rows
from torch_ksd.data.sifting import Points, sifted
from torch_ksd.data.table_files import has_names, read_table
from torch_ksd.data.tables import Column, Table

FORMATS = (*FIXED, "bop", *WIDTHS)


def read_points(
    path: str | Path,
    format: str | None = None,
    columns: Sequence[Column] | None = None,
    *,
    order: str | None = None,
    unit: str | None = None,
    key: str | None = None,
    where: Mapping[Column, object] | None = None,
    skip_invalid: bool = False,
    tolerance: float | None = None,
) -> Points:
    """Read a trajectory, BOP file, table, `.npy`, `.npz`, `.pt` or JSON file of up to 1 GiB.

    What the file leaves in no doubt is detected. Otherwise the error names the option to pass.
    `docs/files.md` lists the formats.

    Args:
        columns: Names, or positions from 0. A translation goes before its rotation.
        order: `"wxyz"` or `"xyzw"` for quaternions, `"row"` or `"column"` for the entries of
            matrices, and SciPy's axes, such as `"ZYX"`, for Euler angles.
        unit: `"degrees"` or `"radians"`.
        key: The array to take from a file that holds several.
        where: Take only the rows of a table whose named columns have these values.
        skip_invalid: Whether to leave out, and count, rows that are missing, unreadable or off the
            manifold. Otherwise they are refused.
        tolerance: How far off the manifold a point may be, and is then projected. By default 0.03;
            for matrices, as little as 0.001 where the other rows show the file to be that precise.
    """
    path = Path(path)
    if format not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    if unit not in (None, "degrees", "radians"):
        raise ValueError(f'unit must be "degrees" or "radians", got {unit!r}')
    if isinstance(columns, str) or (
        columns is not None and not 0 < len(set(columns)) == len(columns)
    ):
        raise ValueError(f"columns must be a list of distinct names or positions, got {columns!r}")
    if tolerance is not None and not 0 < tolerance <= 0.3:
        raise ValueError(f"tolerance must be above 0 and at most 0.3, got {tolerance}")
    options = Options(
        format, columns, order, unit, key, where or {}, tolerance or rounding_tolerance()
    )
    try:
        if path.suffix.lower() in arrays.SUFFIXES:
            rows, dtype = _array_rows(path, options)
        else:
            rows, dtype = _text_rows(path, options), torch.float64
    except DoubtError as error:
        raise ValueError(f"{path}: {error}") from None
    found = sifted(rows, path, skip_invalid, tolerance)
    return replace(found, points=found.points.to(dtype))


def _text_rows(path: Path, options: Options) -> Rows:
    is_result = has_names(bop.RESULT_COLUMNS)

    def is_header(names: list[str]) -> bool:
        return (
            has_names(options.columns)(names)
            if options.columns
            else is_result(names)
            or any(
                layout.format != "angles" or len(layout.columns) > 1 for layout in candidates(names)
            )
        )

    if options.key is not None:
        raise DoubtError("key is for .npz, .pt and .json files; a table takes columns=")
    table = read_table(path, is_header)
    table = table.where(options.where) if options.where else table
    if options.format == "bop" or (
        not (options.format or options.columns) and is_result(table.header or [])
    ):
        return bop.result_rows(table)
    chosen = None if options.columns is None else [table.index(name) for name in options.columns]

    def read(columns: Sequence[int], lenient: Sequence[int]) -> tuple[Tensor, dict[int, str]]:
        values, faults = table.numbers(columns, lenient)
        return torch.from_numpy(values), faults

    def peek(columns: Sequence[int]) -> Tensor:
        return torch.from_numpy(table.head(1000).numbers([], columns)[0])

    lines = torch.from_numpy(table.lines)
    return table_rows(Source(table.header, table.width, chosen, read, peek, lines), options)


def _array_rows(path: Path, options: Options) -> tuple[Rows, torch.dtype]:
    content = arrays.load(path)
    if options.where:
        raise DoubtError("where is for tables of text")
    if bop.is_scene(content) and options.key is None and options.format in (None, "bop"):
        return bop.scene_rows(content, path), torch.float64
    try:
        name, array = arrays.choose_array(content, options.key, path)
    except RecursionError:
        raise DoubtError("it is nested too deeply") from None
    if options.format == "bop" or not 1 <= array.dim() <= 3:
        raise DoubtError(
            f"an array of shape {list(array.shape)} is no sample (n, ...) of that format"
        )
    values, lines = (
        array.double().nan_to_num(torch.nan, torch.nan, torch.nan),
        torch.arange(len(array)),
    )
    if array.dim() == 3:
        if options.columns is not None:
            raise DoubtError("columns is for tables, and this is an array of matrices")
        rows = Rows(
            stacked(values, options.format, options.order), options.format or "matrix", lines
        )
    else:
        values = values.reshape(len(values), -1)
        table = Table(path, None, values.shape[1], "", [], lines.numpy())
        chosen = (
            None if options.columns is None else [table.index(each) for each in options.columns]
        )

        def read(columns: Sequence[int], lenient: Sequence[int]) -> tuple[Tensor, dict[int, str]]:
            return values[:, [*columns, *lenient]], {}

        rows = table_rows(
            Source(None, table.width, chosen, read, lambda at: values[:, at], lines), options
        )
    words = rows.converted.description + f", from {name}" * bool(name)
    converted = rows.converted._replace(description=words)
    return replace(rows, converted=converted, counted_as="item"), array.dtype
