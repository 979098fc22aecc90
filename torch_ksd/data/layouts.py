"""Which columns hold the points, and in what form, as far as their names settle it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from torch_ksd.data.cells import bare_key, unit_of


class Layout(NamedTuple):
    """A format, its columns, and their order if the names give it."""

    format: str
    columns: list[int]
    order: str | None = None


_TRANSLATION = re.compile(r"|t|p|prsr|.*(pos|position|trans|translation|loc|location)")
_VECTOR_OF_TURN = re.compile(r".*(rotvec|rotationvector|axisangle|rodrigues)|rv|rvec")
_NAMED = [
    ("euler", "ZYX", ["yaw|heading", "pitch", "roll"]),
    ("euler", "ZXZ", ["phi1", "phi", "phi2"]),
    ("latlon", None, ["lat|latitude", "lon|long|lng|longitude"]),
    ("decinc", None, ["dec|decl|declination", "inc|incl|inclination"]),
    ("angles", None, ["phi", "psi"]),
]
TIME = re.compile(r"t|time|(time)?stamp(ns|us|ms|s)?|time(ns|us|ms|s)|secs?|seconds")


def _groups(
    keys: Sequence[str], ends: Sequence[str], leading: bool = False
) -> Iterator[tuple[str, list[int]]]:
    """Each stem that occurs with every one of `ends` after it, or before it, with its columns."""
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for (i, name), end in product(enumerate(keys), ends):
        if name.startswith(end) if leading else name.endswith(end):
            found[name.removeprefix(end) if leading else name.removesuffix(end)][end].append(i)
    for stem, columns in found.items():
        if len(columns) == len(ends):  # a name that stands twice gives two groups, and so a doubt
            picks = {tuple(columns[end][k] for end in ends) for k in (0, -1)}
            yield from ((stem, list(pick)) for pick in sorted(picks))


def _lettered(keys: Sequence[str], letters: str) -> Iterator[tuple[str, list[int]]]:
    yield from _groups(keys, letters)
    yield from (group for group in _groups(keys, letters, leading=True) if group[0])


def _numbered(keys: Sequence[str], count: int) -> Iterator[tuple[str, list[int]]]:
    for first in (0, 1):
        for stem, columns in _groups(keys, [str(first + i) for i in range(count)]):
            if (
                not {f"{stem}{first - 1}", f"{stem}{first + count}"} & set(keys)
                and not stem[-1:].isdigit()
            ):
                yield stem, columns


def _matrices(keys: Sequence[str]) -> Iterator[Layout]:
    for first in (0, 1):
        stems = set()
        for rows, width in [(4, 4), (3, 4), (3, 3)]:
            ends = [f"{first + i}{first + j}" for i in range(rows) for j in range(width)]
            for stem, columns in _groups(keys, ends):
                if (
                    stem not in stems
                    and (first == 0 or f"{stem}00" not in keys)
                    and f"{stem}1" not in keys
                ):
                    yield Layout("matrix", columns, "row")
                stems.add(stem)
    for count in (9, 12, 16):
        yield from (Layout("matrix", columns) for _, columns in _numbered(keys, count))


def _rotations(keys: Sequence[str]) -> Iterator[Layout]:
    for letters in ("wxyz", "rijk", "wijk"):
        yield from (Layout("quaternion", c, "wxyz") for _, c in _lettered(keys, letters))
    yield from (
        Layout("quaternion", c) for stem, c in _numbered(keys, 4) if re.search("^q|quat", stem)
    )
    yield from _matrices(keys)
    for stem, columns in [*_lettered(keys, "xyz"), *_numbered(keys, 3)]:
        if _VECTOR_OF_TURN.fullmatch(stem):
            yield Layout("rotvec", columns)
    yield from (Layout("euler", c) for stem, c in _numbered(keys, 3) if "euler" in stem)


def _named(keys: Sequence[str]) -> Iterator[Layout]:
    for kind, order, patterns in _NAMED:
        found = [[i for i, name in enumerate(keys) if re.fullmatch(p, name)] for p in patterns]
        if not (kind == "angles" and "theta" in keys):  # which would make them Euler angles
            yield from (Layout(kind, list(pick), order) for pick in product(*found))


def candidates(header: Sequence[str]) -> list[Layout]:
    """The most telling kind of layout that the names suggest. Vectors may not be of unit length."""
    keys = [bare_key(name) for name in header]
    named = list(_named(keys))
    tensors = _groups(keys, ["xx", "xy", "xz", "yy", "yz", "zz"])
    vectors = [*_lettered(keys, "xyz"), *_numbered(keys, 3)]
    marked = [i for i, name in enumerate(header) if unit_of(name)]
    return (
        list(_rotations(keys))
        or [layout for layout in named if layout.format == "euler"]
        or named
        or [Layout("spd", [c[i] for i in (0, 1, 2, 1, 3, 4, 2, 4, 5)]) for _, c in tensors]
        or [Layout("vector", columns) for _, columns in vectors]
        + [Layout("angles", marked)] * bool(marked)
    )


def translations(header: Sequence[str], used: Sequence[int]) -> list[list[int]]:
    """The triples of columns, apart from `used`, that are named as a position."""
    keys = ["#" if i in used else bare_key(name) for i, name in enumerate(header)]
    keys = [re.sub(r"(?<=[xyz])[mc]?m$", "", name) for name in keys]
    triples = [*_lettered(keys, "xyz"), *(group for group in _numbered(keys, 3) if group[0])]
    return [columns for stem, columns in triples if _TRANSLATION.fullmatch(stem)]
