"""A sheet of an Excel workbook as a table of text."""

import io
import warnings
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from torch_ksd.data.files.text import check_unpacked_size

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # the container of .xls files, and of those with a password


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", _OLD_EXCEL))


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _sheets(raw: bytes) -> dict[str, str]:
    import openpyxl  # which is slow to load

    check_unpacked_size(raw)
    texts = {}
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # as some programs state them wrongly
            rows = [list(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
            width = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=0)
            if width > 0:
                texts[sheet.title] = "\n".join(
                    "\t".join((row + [""] * width)[:width]) for row in rows
                )
    return texts


def sheet_as_text(raw: bytes, path: Path, name: str | None) -> str:
    """The sheet's rows, one a line, with tabs between the cells and dates in ISO 8601."""
    try:
        sheets = _sheets(raw)
    except Exception as error:  # the reader raises whatever a wrong file happens to trip
        cause = (
            "it is in the old format, or has a password" if raw.startswith(_OLD_EXCEL) else error
        )
        raise ValueError(
            f"{path} is not a text file, but a workbook or an archive that cannot be read as "
            f"Excel's .xlsx ({cause}): save it as .xlsx or CSV"
        ) from None
    if name not in sheets and (name is not None or len(sheets) != 1):
        listed = f"the sheets {', '.join(sheets)}: choose with key=" if sheets else "no cells"
        raise ValueError(f"{path}: the workbook holds {listed}")
    return sheets[name or next(iter(sheets))]
