"""Working out from a table's column names which columns hold points, and in what format."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

from torch_ksd.data.files.tables.cells import bare_key, component_key, key, unit_of, words_of


class Layout(NamedTuple):
    """A format, the positions of its columns, and any `order` and `unit` that the names imply."""

    format: str
    columns: list[int]
    order: str | None = None
    unit: str | None = None


_TRANSLATION = re.compile(r"|t|p|prsr|.*(pos|position|trans|translation|loc|location|tvec)")
# A position with a qualifier, as in `position_gt` and `t_cam`, or in `r_A2B` for that of B from A.
_QUALIFIED = re.compile(r"(?i:(.*_)?(pos|positions?|trans|translations?|location)_.*)|t_.+|r_.+2.+")
_ROTATION_VECTOR = re.compile(r".*(rotvec|rotationvector|axisangle|rodrigues)|rv|rvec")
_NAMED = [
    ("euler", "ZYX", ["yaw|heading", "pitch", "roll"]),
    ("euler", "ZXZ", ["phi1", "phi", "phi2"]),
    ("latlon", None, ["lat|latitude", "lon|long|lng|longitude"]),
    ("colatlon", None, ["colat|colatitude", "lon|long|lng|longitude|azimuth"]),
    ("decinc", None, ["dec|decl|declination", "inc|incl|inclination"]),
    ("decinc", None, ["trend", "plunge"]),
    ("dipdir", None, ["dipdir|dipdirection|dipazimuth", "dip|dipangle"]),
    ("strikedip", None, ["strike", "dip|dipangle"]),
    ("angles", None, ["phi", "psi"]),
]
_ASIDES = {"phi", "theta", "psi", "x", "y", "z", "angle", "rhr"}  # as in `Roll | Phi | X`
# Angles with such words in their names are parts of a rotation or a direction, so on no torus.
_PARTS = re.compile(
    r".*(roll|pitch|yaw|euler|plunge|elevation|inclination|latitude|zenith|strike).*|dip.*"
    r"|r?(ot)?[xyz]|(co)?lat|incl?|tilt"
)
_DERIVED = re.compile(r"rate|vel|speed|acc|std|sigma|var|err|diff|delta|/\s*s", re.IGNORECASE)
_SPREADS = {"sd", "std", "stdev", "sigma", "a95", "alpha95", "mad", "accuracy", "uncertainty"}


def _groups(
    keys: Sequence[str], ends: Sequence[str], leading: bool = False
) -> Iterator[tuple[str, list[int]]]:
    """Yield each stem that occurs in `keys` with every one of `ends`, and the columns' positions.

    For example, `qx qy qz` has the stem `q` for the ends `xyz`. With `leading`, the ends come
    before the stem instead.
    """
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for (i, name), end in product(enumerate(keys), ends):
        if name.startswith(end) if leading else name.endswith(end):
            found[name.removeprefix(end) if leading else name.removesuffix(end)][end].append(i)
    for stem, columns in found.items():
        if len(columns) == len(ends):  # a name that stands twice gives two groups, and so a doubt
            picks = {tuple(columns[end][k] for end in ends) for k in (0, -1)}
            yield from ((stem, list(pick)) for pick in sorted(picks))


def _lettered(keys: Sequence[str], letters: str) -> Iterator[tuple[str, list[int]]]:
    """Yield the groups of columns marked by `letters` at either end, such as `px` or `xpos`."""
    yield from _groups(keys, letters)
    yield from (group for group in _groups(keys, letters, leading=True) if group[0])


def _spellings(header: Sequence[str]) -> list[list[str]]:
    """Return the names' keys as they stand, and with their components last.

    A name such as `pos_x_std` stays as it is, so that it does not end as a position's does.
    """
    moved = [(bare_key if _DERIVED.search(name) else component_key)(name) for name in header]
    return [[bare_key(name) for name in header], moved]


def coordinates(header: Sequence[str]) -> set[int]:
    """Return the positions of the columns that are named as the x, y or z of something."""
    return {i for keys in _spellings(header) for _, at in _lettered(keys, "xyz") for i in at}


def _numbered(keys: Sequence[str], count: int) -> Iterator[tuple[str, list[int]]]:
    """Yield the groups of exactly `count` columns numbered from 0 or from 1, such as `q1..q4`."""
    for first in (0, 1):
        for stem, columns in _groups(keys, [str(first + i) for i in range(count)]):
            if (
                not {f"{stem}{first - 1}", f"{stem}{first + count}"} & set(keys)
                and not stem[-1:].isdigit()
            ):
                yield stem, columns


def _matrices(keys: Sequence[str]) -> Iterator[Layout]:
    """Yield the layouts of matrices, named by row and column (`r11..r33`) or in turn (`V1..V9`).

    Only the largest matrix of each stem counts. Numbered entries of a covariance are left out.
    """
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
        groups = _numbered(keys, count)
        yield from (Layout("matrix", columns) for stem, columns in groups if "cov" not in stem)


def _rotations(keys: Sequence[str]) -> Iterator[Layout]:
    """Yield the layouts of quaternions, matrices, rotation vectors and numbered Euler angles."""
    for letters in ("wxyz", "rijk", "wijk"):
        yield from (Layout("quaternion", c, "wxyz") for _, c in _lettered(keys, letters))
    yield from (
        Layout("quaternion", c)
        for stem, c in _numbered(keys, 4)
        if re.search("^q|quat|orientation$|rotation$", stem)
    )
    yield from _matrices(keys)
    for stem, columns in [*_lettered(keys, "xyz"), *_numbered(keys, 3)]:
        if _ROTATION_VECTOR.fullmatch(stem):
            yield Layout("rotvec", columns)
    yield from (Layout("euler", c) for stem, c in _numbered(keys, 3) if "euler" in stem)


def _role_last(words: list[str], role: str) -> str:
    """Return a name as a key that ends in `role`, if that is one of its words."""
    asides = set() if role in _ASIDES else _ASIDES
    return (
        "".join(w for w in words if w != role and w not in asides) + role if role in words else "#"
    )


def _relion(keys: Sequence[str], stem: str) -> list[Layout]:
    """Return the layout of the angles that RELION names after `stem`, if they are all there."""
    groups = _groups(keys, ["rot", "tilt", "psi"])
    return [Layout("euler", columns, "ZYZ", "degrees") for own, columns in groups if own == stem]


def _named(header: Sequence[str], keys: Sequence[str]) -> Iterator[Layout]:
    """Yield the layouts whose angles have names of their own, such as `yaw pitch roll`.

    The names may be qualified, all in the same way, as `Inclination raw` is. Those of plain names
    are preferred, so that `yaw rate` is no rival of `yaw`.
    """
    words = [[] if _DERIVED.search(name) else words_of(name) for name in header]
    for kind, order, spellings in _NAMED:
        if kind == "angles" and "theta" in keys:  # which would make them Euler angles
            continue
        choices = list(product(*(each.split("|") for each in spellings)))
        found = [columns for ends in choices for _, columns in _groups(keys, ends)]
        for ends in [] if found else choices:
            moved = [max(_role_last(own, role) for role in ends) for own in words]
            found += [columns for _, columns in _groups(moved, ends)]
        yield from (Layout(kind, columns, order) for columns in found)


def candidates(header: Sequence[str]) -> Iterator[list[Layout]]:
    """Yield lists of the layouts that the names suggest, from the strongest evidence down."""
    keys, moved = _spellings(header)
    rotations = list(_rotations(keys))
    if moved != keys:
        taken = {i for layout in rotations for i in layout.columns}
        rotations += [layout for layout in _rotations(moved) if taken.isdisjoint(layout.columns)]
    named = [*_relion(keys, "rlnangle"), *_named(header, keys)]
    marked = [i for i, name in enumerate(header) if unit_of(name)]
    marked = [i for i in marked if _SPREADS.isdisjoint(words_of(header[i]))] or marked
    said = {word for i in marked for word in [keys[i], *words_of(header[i])]}
    together = {"theta", "phi"} <= said or {"alpha", "beta", "gamma"} <= said
    marked = [] if together or any(map(_PARTS.fullmatch, said)) else marked
    tensors = _groups(keys, ["xx", "xy", "xz", "yy", "yz", "zz"])
    vectors = [*_lettered(keys, "xyz"), *_numbered(keys, 3)]
    yield [layout for layout in rotations if layout.format != "matrix" or layout.order]
    yield [layout for layout in named if layout.format == "euler"]
    yield rotations + _relion(keys, "rlntomosubtomogram")
    yield named
    yield [Layout("spd", [c[i] for i in (0, 1, 2, 1, 3, 4, 2, 4, 5)]) for _, c in tensors]
    yield [Layout("vector", c) for _, c in vectors] + [Layout("angles", marked)] * bool(marked)


def rivals(header: Sequence[str], chosen: Layout) -> list[list[int]]:
    """Return the columns of the other sets of points that the names suggest.

    Any three coordinates could be vectors, and any angles a torus, so those rival only their like.
    """
    qualified = _named(header, [""] * len(header))
    found = [
        tuple(dict.fromkeys(layout.columns))
        for layout in chain(*candidates(header), qualified)
        if set(layout.columns).isdisjoint(chosen.columns)
        and (layout.format == chosen.format or layout.format not in ("vector", "angles"))
    ]
    return [list(columns) for columns in dict.fromkeys(found)]


def names_translations(name: str, qualified: bool = False) -> bool:
    """Return whether an array's name means positions, as `t`, `trans` and `gt_positions` do.

    With `qualified`, more words may follow.
    """
    if qualified and _QUALIFIED.fullmatch(name) and not _DERIVED.search(name):
        return True
    return any(_TRANSLATION.fullmatch(w or "#") for w in (key(name), key(name).removesuffix("s")))


def translations(header: Sequence[str], used: Sequence[int]) -> list[list[int]]:
    """Return the triples of columns, apart from the rotation's (`used`), named as a position.

    Triples that share the rotation's prefix, as `gt_tx` does with `gt_qw`, are preferred to all
    others.
    """
    own, named = set[tuple[int, ...]](), set[tuple[int, ...]]()
    for keys in _spellings(header):
        prefix = re.sub(r"(q|quat)?[w0-9]*$", "", keys[used[0]])
        keys = [
            "#" if i in used else re.sub(r"(?<=[xyz])[mc]?m$", "", k) for i, k in enumerate(keys)
        ]
        for stem, columns in [*_lettered(keys, "xyz"), *(g for g in _numbered(keys, 3) if g[0])]:
            if prefix and stem in (prefix, f"{prefix}t", f"{prefix}p"):
                own.add(tuple(columns))
            elif _TRANSLATION.fullmatch(stem):
                named.add(tuple(columns))
    return [list(columns) for columns in sorted(own or named)]
