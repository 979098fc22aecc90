"""Finding the delimiter, the header and the rows of a text file."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, product
from pathlib import Path

import numpy as np

from torch_ksd.data.files.tables.cells import (
    bare_key,
    is_number,
    is_numeric,
    number,
    split,
    unit_of,
    vector_in,
)
from torch_ksd.data.files.tables.lines import Lines, holds_data
from torch_ksd.data.files.tables.table import Column, Table, position

_DELIMITERS = "\t;|, "
_ONLY_DIGITS = re.compile(r"[-+\d\s.,;|eE]*\d[-+\d\s.,;|eE]*")
_W_FIRST = re.compile(r"w[\W_]+(q[\W_]?)?x\b", re.IGNORECASE)
_HEADER_WITHIN = 100  # lines searched for a header: room for a long preamble, at a bounded cost


def _names(line: str, delimiter: str) -> list[str]:
    """Split a line into column names, without a leading comment mark.

    The placeholder `Unnamed: 0` that pandas writes becomes an empty name.
    """
    line = re.sub(r"^\s*(#+|%+|//)(?=\s*[^\s,;|])", "", line) if line[:2] != "#\t" else line
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return [re.sub(r"^Unnamed: \d+$", "", name.strip()) for name in split(line, delimiter)]


def _likeliest_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that leaves the largest share of cells as numbers.

    It must split at least half of the lines. If none does, there is one column, and a semicolon is
    returned so that decimal commas stay whole.
    """

    def share(delimiter: str) -> float:
        rows = [split(line, delimiter) for line in lines]
        # Beside spaces, a comma at a cell's end is a delimiter and not a decimal mark.
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        several = len(cells) > len(rows) and delimiter != " "
        numeric = [
            (is_number(c) and c[-1] != ",") or (several and bool(vector_in(c))) for c in cells
        ]
        return sum(numeric) / max(len(cells), 1)

    present = [
        d for d in _DELIMITERS if 2 * sum(len(split(line, d)) > 1 for line in lines) >= len(lines)
    ]
    return max(present, key=share, default=";")


def _by_structure(lines: list[str], path: Path) -> tuple[int, str, list[str] | None]:
    """Find where the numbers begin, and return that line's index, the delimiter and any header.

    It gets three times as many lines as may precede a header, and takes the later half of those
    with data as typical, so that titles do not sway the choice of delimiter. The header is the
    nearest line above the numbers that has their width, holds no number and names most columns.
    """
    body = [(i, line) for i, line in enumerate(lines) if holds_data(line)]
    if not body:
        raise ValueError(f"{path} is empty")
    typical = [line for _, line in body[len(body) // 2 :]]
    delimiter = _likeliest_delimiter(typical)
    if delimiter == "," and not _ONLY_DIGITS.fullmatch(body[0][1]) and is_number(body[-1][1]):
        delimiter = "," if any("," in line for _, line in body if not is_number(line)) else ";"
    widths = Counter(len(split(line, delimiter)) for line in typical)
    cut = [split(line, delimiter) for _, line in body]
    counts = [sum(map(is_numeric, cells)) for cells in cut]
    if max(counts) == 0:
        raise ValueError(f"{path} holds no rows of numbers")
    for (start, line), count in zip(body, counts, strict=True):
        cells = [cell.strip() for cell in split(line, delimiter)]
        labels = [cell for cell in cells if cell]
        counting = labels == list(map(str, range(len(labels))))  # the header that pandas writes
        if counting and (len(labels) > 2 or all("." in row for i, row in body if i > start)):
            return start + 1, delimiter, cells
        numeric = len(cells) in widths and any(number(cell) is not None for cell in labels)
        if numeric or 2 * count > max(counts) or _ONLY_DIGITS.fullmatch(line):
            break
    for index in reversed(range(start)):
        names = _names(lines[index], delimiter)
        names = [""] * _has_row_names(typical, delimiter, len(names)) + names
        if (
            len(names) in widths
            and not any(map(is_number, names))
            and 2 * sum(map(bool, names)) > len(names) - (names[:1] == [""])
        ):
            return index + 1, delimiter, names
    return start, delimiter, None


def _has_row_names(rows: list[str], delimiter: str, width: int) -> bool:
    """Return whether each row starts with a quoted name that the header lacks, as R writes them."""
    cells = [split(row, delimiter) for row in rows]
    return bool(rows) and all(
        row.startswith('"') and len(each) == width + 1 and each[-1].strip()
        for row, each in zip(rows, cells, strict=True)
    )


def _filled(cells: list[str]) -> int:
    """Return the number of cells, less the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _mark_is_no_column(names: list[str], rows: list[list[str]]) -> bool:
    """Return whether a header's first cell is a comment mark, and the rows have no cell for it."""
    short = sum(len(row) < len(names) and _filled(row) == _filled(names) - 1 for row in rows)
    full = any(_filled(row) == _filled(names) for row in rows)
    return names[0] in ("#", "%", "//") and 2 * short > len(rows) and not full


def _by_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]] | None:
    """Find the first line whose names satisfy `is_header`, or return None.

    The result is the index of the line after it, the delimiter and the names. The next 20 rows
    serve to confirm the width and the delimiter, so that a few ragged ones do no harm.
    """
    for (index, line), delimiter in product(enumerate(lines[:_HEADER_WITHIN]), _DELIMITERS):
        names = _names(line, delimiter)
        if not ((delimiter in line or delimiter == " ") and is_header(names)):
            continue
        following = list(islice(filter(holds_data, islice(lines, index + 1, None)), 20))
        if all(map(is_number, names)) and not all("." in row for row in following):
            continue  # a row of whole numbers among others, which only look like names
        if _mark_is_no_column(names, [split(row, delimiter) for row in following]):
            return index + 1, delimiter, names[1:]
        if _has_row_names(following, delimiter, len(names)):
            return index + 1, delimiter, ["", *names]
        for found in (delimiter, _likeliest_delimiter(following)):  # a comment may use another
            if any(len(split(row, found)) in (len(names), _filled(names)) for row in following):
                return index + 1, found, names
        # A comment of another width is prose, unless it warns that TUM's order does not hold.
        delimited = any(delimiter in row for row in following)
        if (holds_data(line) and delimited) or _W_FIRST.search(line):
            return index + 1, delimiter, names
    return None


def _is_second_header(cells: list[str], header: list[str]) -> bool:
    """Return whether a row below the header holds units or more names, and so no data."""
    known = any(
        unit_of(cell) or re.fullmatch(r"\[.*]|\(?([mc]?m|[mnuµ]?s)\)?", cell) for cell in cells
    )
    worded = 2 * sum(number(cell) is None and not vector_in(cell) for cell in cells) > len(cells)
    # A number however it is spelt, a spreadsheet's error or an image's name marks a row of data.
    data = re.compile(r"^#|^\W*\d[\d.,]|\.(png|jpe?g|tiff?|bmp)$", re.IGNORECASE)
    digits = any(is_number(cell) or data.search(cell) for cell in cells)
    return len(cells) == len(header) and (known or (worded and len(cells) > 2)) and not digits


def _with_groups(header: list[str], above: list[str], delimiter: str) -> list[str]:
    """Tell repeated names apart by the rows `above`, where a group's name may stand only once."""
    for line in reversed(above[-4:]):
        groups, named = _names(line, delimiter), list(filter(None, header))
        if len(set(named)) == len(named) or len(groups) != len(header):
            break
        for i in range(1, len(groups)):
            groups[i] = groups[i] or groups[i - 1]
        header = [
            name and f"{group} {name}".strip() for group, name in zip(groups, header, strict=True)
        ]
    return header


def _data_lines(lines: Lines, delimiter: str) -> Lines:
    """Return the lines that hold data.

    If the first column holds names, one such as `#7` is a name and does not start a comment.
    """
    kept = lines.with_data()
    if not (kept.any() and is_number(split(lines[int(kept.argmax())], delimiter)[0])):
        numbered = re.compile(rf"#\d+\w*{re.escape(delimiter)}")
        kept[[i for i in np.flatnonzero(~kept).tolist() if numbered.match(lines[i])]] = True
    count = int(kept.sum())
    return lines.take(slice(count) if kept[:count].all() else kept)  # a slice makes no copy


def _looks_like_data(line: str, delimiter: str) -> bool:
    cells = [cell for cell in split(line, delimiter) if cell.strip()]
    count = sum(map(is_number, cells))
    return holds_data(line) and count > 2 and 2 * count > len(cells)


def require_rows(path: Path, rows: Lines) -> None:
    if len(rows) == 0:
        raise ValueError(f"{path} has a header but no rows")


def find_table(path: Path, lines: Lines, is_header: Callable[[list[str]], bool]) -> Table:
    """Find the delimiter, the header and the rows among the `lines` of a file.

    The header is the first line whose names satisfy `is_header`, or else the one above the first
    numbers. Titles, empty rows and comments (`#`, `%`, `//`) are passed over, and a row of units or
    of groups is merged into the header. With no header, the width is the commonest among the first
    999 rows, a limit that only saves time.
    """
    head = lines.strings(0, 3 * _HEADER_WITHIN)
    start, delimiter, header = _by_header(head, is_header) or _by_structure(head, path)
    numeric = [i for i, line in enumerate(head[:start]) if _looks_like_data(line, delimiter)]
    numeric = [i for i in numeric if _names(head[i], delimiter) != header]
    if numeric and header is None:
        start = numeric[0]
    for i in numeric if header is not None else ():
        if _ONLY_DIGITS.fullmatch(head[i]) or len(split(head[i], delimiter)) == len(header or []):
            raise ValueError(
                f"{path}, line {lines.numbers[i]}: a row of numbers stands above the header"
            )
    rows = _data_lines(lines.take(slice(start, None)), delimiter)
    if header is not None:
        above = _names(head[start - 2], delimiter) if start > 1 else []
        grouped = len(above) == len(header) and header[0] == ""
        if len(rows) > 0 and _is_second_header(second := _names(rows[0], delimiter), header):
            header, rows = _with_second_row(header, second), rows.take(slice(1, None))
        header = _with_groups(header, list(filter(str.strip, head[: start - 1])), delimiter)
        # Below two rows of names, pandas writes that of its index on a row of its own.
        if (
            grouped
            and len(rows) > 0
            and re.fullmatch(rf"[A-Za-z_ ]+{re.escape(delimiter)}+", rows[0])
        ):
            header, rows = [split(rows[0], delimiter)[0], *header[1:]], rows.take(slice(1, None))
    require_rows(path, rows)
    widths = Counter(
        len(split(row.rstrip(delimiter + " "), delimiter)) for row in rows.strings(0, 999)
    )
    width = max(widths, key=lambda width: (widths[width], width)) if header is None else len(header)
    return Table(path, header, width, delimiter, rows, "\n".join(head[:start]))


def check_comments(table: Table, lines: Lines) -> None:
    """Warn of the comments among a file's `lines` that would be full rows of its `table`.

    Nothing tells a row that was put aside from one whose name begins with a comment mark. A comment
    among the rows that gives the header's names in another order is an error.
    """

    def numeric(cells: list[str]) -> list[bool]:
        return list(map(is_numeric, cells))

    comments, delimiter = lines.take(~lines.with_data()), table.delimiter
    comments = comments.take(
        (comments.ends > comments.starts) & ~np.isin(comments.numbers, table.lines)
    )
    rows = [split(row, delimiter) for row in table.subsample(20).rows]
    kinds, found = [numeric(row) for row in rows], []
    header = [bare_key(name) for name in (table.header or [])[: table.width]]
    for place, line in zip(comments.numbers.tolist(), comments, strict=True):
        cells = _names(line, delimiter)
        # A mark that touches the first cell may be part of a name, whatever that column holds.
        named = re.match(r'[\s"]*(#|%|//)\S', line) and numeric(split(line, delimiter))[1:]
        full = numeric(cells) in kinds or any(named == kind[1:] for kind in kinds)
        if full and any(numeric(cells)) and cells != table.header:
            found.append(place)
        elif place > table.lines[0] and len(cells) == len(header):
            names = list(map(bare_key, cells))
            if names != header and sorted(names) == sorted(header):
                raise _second_table(table, place)
    if found:
        warnings.warn(
            f"{table.path}, line {found[0]}: a full row is left out as a comment ({len(found):,} "
            "in all); if it is data, remove its comment mark",
            stacklevel=4,
        )


def check_one_table(
    table: Table, bad: Iterable[int], is_header: Callable[[list[str]], bool]
) -> None:
    """Refuse a table if one of its `bad` rows heads other columns, which no skipping would mend."""
    header = [bare_key(name) for name in (table.header or [])[: table.width]]
    for row in bad:
        names = _names(table.rows[row], table.delimiter)
        if not any(map(is_number, names)) and len(set(names)) > 1:
            keys = list(map(bare_key, names))
            same = len(keys) == len(header) and all(map(str.endswith, header, keys))
            if not same and is_header(names):
                raise _second_table(table, table.lines[row])


def _second_table(table: Table, line: int) -> ValueError:
    return ValueError(
        f"{table.path}, line {line}: a second table begins, with other columns; save each in a "
        "file of its own"
    )


def _with_second_row(header: list[str], second: list[str]) -> list[str]:
    """Add the names of a second row to repeated ones, and otherwise as remarks in brackets."""
    named = list(filter(None, header))
    form = "{} {}" if len(set(named)) < len(named) else "{} [{}]"
    return [form.format(a, b.strip("[]()")) for a, b in zip(header, second, strict=True)]


def has_names(columns: Sequence[Column]) -> Callable[[list[str]], bool]:
    """Return a function that tells whether a header holds all of `columns`."""
    return lambda header: all(position(header, str(name)) for name in columns)
