"""`read_points`, which reads points on a manifold from a file and detects its format."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torch_ksd._utils import rounding_tolerance
from torch_ksd.data.files import arrays
from torch_ksd.data.files.bop.poses import split_rows
from torch_ksd.data.files.meaning.clocks import SECONDS
from torch_ksd.data.files.meaning.conversions import WIDTHS
from torch_ksd.data.files.rows import Options
from torch_ksd.data.files.sources import array_rows, text_rows
from torch_ksd.data.files.tables.formats import NAMED
from torch_ksd.data.files.tables.table import Column
from torch_ksd.data.files.text import DoubtError
from torch_ksd.data.files.validation import Points, validated


def read_points(
    path: str | Path,
    format: str | None = None,
    columns: Sequence[Column] | None = None,
    *,
    order: str | None = None,
    unit: str | None = None,
    key: str | None = None,
    where: Mapping[Column, object] | None = None,
    ignore: Sequence[str] = (),
    skip_invalid: bool = False,
    tolerance: float | None = None,
    counts: Column | None = None,
    time_unit: str | None = None,
) -> Points:
    r"""Read the points of a table, a workbook, an array or a named format, of up to 1 GiB.

    What the file leaves in no doubt is detected. Otherwise the error names the option to pass.
    `docs/files.md` lists the formats. The result holds the `points` `(n, *point)` and their
    `manifold`.

    >>> from pathlib import Path
    >>> _ = Path("rotations.csv").write_text("qw,qx,qy,qz\n1,0,0,0\n0.6,0.8,0,0\n1,NA,0,0")
    >>> found = tk.read_points("rotations.csv", skip_invalid=True)
    >>> found.points.shape, found.format, found.skipped_lines
    (torch.Size([2, 3, 3]), 'quaternion', tensor([4]))

    Args:
        path: The file, or the folder of a BOP split or scene, whose true poses are then read.
        format: Its format, such as `"tum"` or `"euler"`; by default it is detected.
        columns: Names, or positions from 0. A translation goes before its rotation.
        order: `"wxyz"` or `"xyzw"` for quaternions, `"row"` or `"column"` for the entries of
            matrices, and SciPy's axes, such as `"ZYX"`, for Euler angles in the order of `columns`.
        unit: `"degrees"` or `"radians"`.
        key: The array, the sheet or the STAR block to take from a file that holds several.
        where: Take only the rows of a table whose named columns have these values.
        ignore: Names of columns, arrays or fields that are no part of the points, whatever they
            suggest.
        skip_invalid: Whether to leave out, and count, rows that are missing, unreadable or off the
            manifold. Otherwise they are refused.
        tolerance: How far off the manifold a point may be, and is then projected. By default 0.03;
            for matrices, as little as 0.001 where the other rows show the file to be that precise.
            It may be at most 0.3, because the projection is only meant for nearby points.
        counts: For binned data, the table's column that says how often each point was seen.
        time_unit: Of the time stamps: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"`, `"h"` or `"days"`.
    """
    path = Path(path)
    if format not in (None, *NAMED, *WIDTHS):
        raise ValueError(f"format must be one of {', '.join([*NAMED, *WIDTHS])}; got {format!r}")
    if unit not in (None, "degrees", "radians"):
        raise ValueError(f'unit must be "degrees" or "radians", got {unit!r}')
    if time_unit not in (None, *SECONDS):
        raise ValueError(f"time_unit must be one of {', '.join(SECONDS)}; got {time_unit!r}")
    if isinstance(columns, str) or (
        columns is not None and not 0 < len(set(columns)) == len(columns)
    ):
        raise ValueError(f"columns must be a list of distinct names or positions, got {columns!r}")
    if tolerance is not None and not 0 < tolerance <= 0.3:
        raise ValueError(f"tolerance must be above 0 and at most 0.3, got {tolerance}")
    slack = tolerance or rounding_tolerance()
    options = Options(
        format, columns, order, unit, key, where or {}, ignore, slack, counts, time_unit
    )
    try:
        read = array_rows if path.suffix.lower() in arrays.SUFFIXES else text_rows
        rows = (split_rows if path.is_dir() else read)(path, options)
    except DoubtError as error:
        raise ValueError(f"{path}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply") from None
    if counts is not None and "counts" not in rows.beside:
        raise ValueError(f"{path}: counts is for plain tables, not for BOP files or matrices")
    return validated(rows, path, skip_invalid, tolerance)
