"""Finding a table's time stamps, and their unit."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import torch
from torch import Tensor

from torch_ksd.data.files.rows import Source
from torch_ksd.data.files.tables.cells import bare_key, key
from torch_ksd.data.files.text import DoubtError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_SPELLINGS = {
    "ns": "ns|nsecs?|nano ?sec(ond)?s?", "us": "[uµμ]s|[uµμ]secs?|micro(s| ?sec(ond)?s?)",
    "ms": "ms|msecs?|milli(s| ?sec(ond)?s?)", "s": "s|secs?|seconds?", "min": "mins?|minutes?",
    "h": "h|hrs?|hours?", "days": "d|days?",
}  # fmt: skip
_ANY_UNIT = "|".join(_SPELLINGS.values())
_TIME = re.compile(
    rf"(date)?time({_ANY_UNIT})?|(t|.*stamp)([mun]?s|secs?|seconds)?|secs?|seconds|date"
)
_SERIAL_1970, _SERIAL_2100 = 25_569, 73_051  # as spreadsheets count days
_EPOCH = 3e8, 4.2e9  # seconds from 1970 to about 1980, where GPS time begins, and to 2100


class ClockError(ValueError):
    """The time stamps cannot be read. The points still can."""


def clock_columns(names: Sequence[str]) -> list[int]:
    """Return the position of the time, and then that of its nanoseconds if those stand apart.

    A message's own stamp is preferred to the time at which it was recorded, and a bare date comes
    last.
    """
    keys = [bare_key(name) for name in names]
    found = [i for i, name in enumerate(keys) if _TIME.fullmatch(name)]
    found.sort(key=lambda i: ("headerstamp" not in keys[i], keys[i] == "date"))
    if not found:
        return []
    stem = re.sub("(sec|second)s?$", "", keys[found[0]])
    fraction = re.compile(rf"({stem}|(time)?stamp|time)?n(ano)?secs?")
    return found[:1] + [i for i, name in enumerate(keys) if fraction.fullmatch(name)][:1]


def written_seconds(cell: str) -> float:
    """Convert an ISO 8601 time to seconds since 1970, a time of day to those since 0:00, or NaN.

    A time that names no zone is taken to be UTC.
    """
    if found := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d([.,]\d+)?)", cell):
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell))
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def named_unit(name: str) -> str | None:
    """Return the unit that a time column's name ends in, as in `time [ms]` or `stamp_ns`."""
    ending = re.sub(r"^(.*stamp|(date)?time|t)", "", key(name))
    if ending == "s" and re.fullmatch(r"[A-Za-z]+", name):  # a plural
        return None
    found = (unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, ending or key(name)))
    return next(found, None)


def unit_as_date(stamps: Tensor) -> str | None:
    """Return the unit in which the stamps, counted from 1970, are dates of our time, if any."""
    size = stamps[:10_000].nanmedian().item()
    return next(
        (u for u in ("s", "ms", "us", "ns") if _EPOCH[0] < size * SECONDS[u] < _EPOCH[1]), None
    )


def _could_be_serial(days: Tensor) -> bool:
    return bool(_SERIAL_1970 <= days.min() <= days.max() <= _SERIAL_2100)


def _unit_by_size(stamps: Tensor, name: str) -> str:
    """Return days for a spreadsheet's dates, and seconds for fractions or for steps of 1."""
    some = stamps[:10_000]
    size, whole = some.abs().median().item(), bool((some == some.round()).all())
    if _could_be_serial(some):
        if "date" in key(name):
            return "days"
        raise ClockError("could be seconds or a spreadsheet's days; pass time_unit=")
    if size < _EPOCH[0] and (not whole or len(some) < 2 or some.diff().abs().median() <= 1):
        return "s"
    raise ClockError("has no unit; pass time_unit=")


def in_seconds(stamps: Tensor, name: str, unit: str | None, lines: Tensor) -> Tensor:
    """Convert `stamps` `(n,)` to seconds. `lines` numbers them, for the `ClockError`'s message.

    Days that are dates as a spreadsheet counts them are given in seconds since 1970.
    """
    unread = ~stamps.isfinite()
    if unread.all():
        raise ClockError("holds neither numbers nor ISO dates")
    if unread.any():
        raise ClockError(f"cannot be read in line {lines[unread][0]}")
    unit = unit or _unit_by_size(stamps, name)
    if unit == "days" and _could_be_serial(stamps):
        stamps = stamps - _SERIAL_1970
    return stamps * SECONDS[unit] if SECONDS[unit] >= 1 else stamps / round(1 / SECONDS[unit])


def clock_of(source: Source) -> list[int]:
    """`clock_columns` of a table, passing over a message's stamp that was never set."""
    clock = clock_columns(source.names)
    if clock and "headerstamp" in bare_key(source.names[clock[0]]) and not source.peek(clock).any():
        return clock_columns([name * (i not in clock) for i, name in enumerate(source.names)])
    return clock


def _written(source: Source, column: int) -> Tensor:
    cells = [""] * len(source.lines) if source.array is not None else source.table.text(column)
    return torch.tensor(list(map(written_seconds, cells)), dtype=torch.float64)


def _dates(source: Source, column: int, numbers: Tensor) -> Tensor:
    """Return the seconds since 1970 of a column of dates, even if written as 20240331."""
    if numbers.isnan().all() or 1e7 < numbers.nanmedian() < 3e7:
        return in_seconds(_written(source, column), "date", "s", source.lines)
    return in_seconds(numbers, "date", unit_as_date(numbers), source.lines)


def _with_dates(source: Source, stamps: Tensor, in_days: bool) -> Tensor:
    """Return times of day with the dates beside them. `in_days` says if they may be days."""
    keys = list(map(bare_key, source.names))
    if "date" not in keys or not 0 <= stamps.min() <= stamps.max() <= 86_400:
        return stamps
    column = keys.index("date")
    numbers = source.read([], [column])[0][:, 0]
    try:
        dates = _dates(source, column, numbers)
    except ClockError:
        if source.array is None and len(set(source.table.text(column))) == 1:
            return stamps
        raise ClockError("goes with dates that cannot be read") from None
    serial = in_days and stamps.max() < 1 and _could_be_serial(numbers[0])
    return dates - dates % 86_400 + stamps * (86_400 if serial else 1)


def _times(
    source: Source, clock: list[int], stamps: Tensor, unit: str | None, stated: str | None
) -> Tensor:
    name, whole = source.names[clock[0]], stamps[:, 0]
    if len({named_unit(name), stated} - {None}) > 1:
        raise DoubtError(f'time_unit="{stated}" contradicts the name {name}')
    if bare_key(name) == "date" and stated is None:
        return _dates(source, clock[0], whole)
    by_size = (
        None if source.table.format else unit_as_date(whole)
    )  # a simulator's clock starts anywhere
    unit = stated or named_unit(name) or by_size or unit
    if by_hand := bool(whole.isnan().all()):
        whole, unit = _written(source, clock[0]), "s"
    if len(clock) == 2 and (whole == whole.round()).all():
        whole, unit = whole + stamps[:, 1] / 1e9, "s"
    times = _with_dates(source, in_seconds(whole, name, unit, source.lines), unit is None)
    if by_hand and times.max() < 86_400 and (times.diff() < -43_200).any():
        raise ClockError("passes midnight, and has no date")
    return times


def table_times(
    source: Source, clock: list[int], stamps: Tensor, unit: str | None, stated: str | None
) -> tuple[Tensor | None, str | None]:
    """Return the `stamps` of the `clock` columns in seconds, or else why they cannot be read.

    `unit` is the named format's, and `stated` the caller's. Dates that do not rise only label the
    rows, and are no times at all.
    """
    if not clock:
        return None, None
    name = source.names[clock[0]] or "column 0"
    try:
        times = _times(source, clock, stamps, unit, stated)
    except ClockError as error:
        return None, None if bare_key(name) == "date" else f"{name} {error}"
    return None if bare_key(name) == "date" and (times.diff() <= 0).any() else times, None
