"""Parsing the cells of a table: numbers, vectors, and column names with their units."""

import csv
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "-", "?"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}([\s,.'])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_BRACKETED = re.compile(r"[(\[].*?[)\]]")
_UNITS = {
    "degrees": re.compile(r"(?<![a-z])deg(rees?|s)?(?![a-z])|[°º]"),
    "radians": re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])"),
}
_RATE = re.compile(r"/\s*[smh]|\bs\^?-|per[\W_]*s|[\W_]s\W*$")
_NO_ANGLE = re.compile(
    r"([°º]|(?<![a-z])deg(rees?|s)?)[\W_]*(c|f|k|celsius|centigrade|fahrenheit|kelvin)(?![a-z])|[℃℉]"
    r"|(?<![a-z])(temp|temperature|dew ?point|tmin|tmax|radiation|freedom|brix|proof)(?![a-z])"
    r"|(solar|global|net)[\W_]*rad"
)


def number(cell: str) -> float | None:
    """Parse a cell as a float, with a point or a comma as its decimal mark.

    Return NaN for a missing value such as `NA`, 1 and 0 for true and false, and None for anything
    else that is not a finite number.
    """
    text = cell.strip().lower().replace("\u2212", "-").replace(",", ".").removesuffix("°")
    text = text.replace("d+", "e+").replace("d-", "e-")  # Fortran's exponents
    if _NUMBER.fullmatch(text):
        return float(text) if math.isfinite(float(text)) else None
    return math.nan if text in _MISSING else {"true": 1.0, "false": 0.0}.get(text)


def is_number(cell: str) -> bool:
    value = number(cell)
    return value is not None and not math.isnan(value)


def is_grouped(cell: str) -> bool:
    """Return whether a cell may be one number with marks between its thousands."""
    return _GROUPED.fullmatch(cell.strip()) is not None


def numbers(cells: Sequence[str], text: str) -> NDArray[np.float64]:
    """Parse a column as `number` does, but with infinity for the cells that it would refuse.

    `text` is the cells joined together. It shows at a glance whether NumPy's faster parser is safe
    to use.
    """
    if text.isascii() and "_" not in text:  # where NumPy reads nothing that `number` would refuse
        try:
            plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            return np.array(plain, dtype=np.float64)
        except ValueError:
            pass
    return np.array([math.inf if (value := number(cell)) is None else value for cell in cells])


def _words(name: str) -> str:
    """Return the name in lower case, with camelCase split into words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()


def names_no_angle(name: str) -> bool:
    """Return whether a name is that of something else that is measured in degrees or `rad`."""
    return _NO_ANGLE.search(_words(name)) is not None


def unit_of(name: str) -> str | None:
    """Return "degrees" or "radians" if a column's name states one of them, and otherwise None.

    The unit of a rate, such as rad/s, does not count, nor that of a temperature.
    """
    if names_no_angle(name):
        return None
    name = _words(name)
    found = [unit for unit, pattern in _UNITS.items() if pattern.search(name)]
    return found[0] if len(found) == 1 and not _RATE.search(name) else None


def key(name: str) -> str:
    """Normalise a name for comparison, by dropping its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def bare_key(name: str) -> str:
    """Normalise a name as `key` does, and drop its unit too, as in `yaw_deg` or `x [m]`."""
    bare = _BRACKETED.sub(lambda found: found[0] * found[0][1:-1].isdecimal(), _words(name))
    for pattern in _UNITS.values():
        bare = pattern.sub("", bare)
    return key(bare) or key(name)


def component_key(name: str) -> str:
    """Normalise a name as `bare_key` does, with what follows its component moved to the front.

    So `qw_pred` and `pred_qw` have one key.
    """
    component = r"\b(?:(?:[qtpr]|quat|pos)?[wxyz](?![a-z])|(?:q|r\d)\d\b)"
    found = re.fullmatch(rf"(.*{component})(.*?)( [mc]?m)?", " ".join(words_of(name)))
    return key(found[2] + found[1]) if found else bare_key(name)


def split(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. Each line stands alone, so a stray quote cannot swallow rows."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def vector_in(cell: str) -> list[str]:
    """Return the entries of a cell such as `[1, 0, 0]` that holds three or more, or else none."""
    if (grouped := _GROUPED.fullmatch(cell.strip())) and grouped[3]:  # as 1 783,8 is one number
        return []
    entries = re.split(r"\s*[,;]\s*|\s+", re.sub(r"^~|[][(){}]", " ", cell.strip()).strip())
    return entries if len(entries) > 2 and all(number(e) is not None for e in entries) else []


def is_numeric(cell: str) -> bool:
    """Return whether a cell holds a number or a vector."""
    return is_number(cell) or bool(vector_in(cell))


def words_of(name: str) -> list[str]:
    """Return the words of a column's name, without its unit."""
    bare = _BRACKETED.sub(" ", _words(name))
    for pattern in _UNITS.values():
        bare = pattern.sub(" ", bare)
    return re.findall(r"[^\W_]+", bare)
