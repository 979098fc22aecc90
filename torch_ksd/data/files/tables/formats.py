"""The named formats. Each entry says how a file is known, what its numbers mean, and who says so.

`docs/files.md` lists them from here. To add one, write an entry and a test that builds a file by
its specification.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_ksd.data.files.tables.cells import split, unit_of
from torch_ksd.data.files.tables.finding import find_table, has_names, require_rows
from torch_ksd.data.files.tables.layouts import Layout
from torch_ksd.data.files.tables.lines import Lines, read_lines
from torch_ksd.data.files.tables.table import Table, position
from torch_ksd.data.files.text import DoubtError

_HEAD = 200  # lines that are searched for a format's marks, which leaves room for many phases


# The formats that give a camera's or a body's pose in the world, and not the other way round.
INTO_WORLD = ("tum", "euroc", "kitti", "g2o")


class Format(NamedTuple):
    """A named format.

    Attributes:
        signature: How it is recognised, in words.
        convention: What its numbers mean, in words.
        source: Where that is laid down.
        marker: A regular expression that finds the signature in a file's first lines. A format with
            none has no header, and is recognised by its numbers.
        table: Cuts the file's lines into a table, and names its columns.
        layout: How the points are read, unless their columns' names tell.
        columns: The names of the layout's columns in that table, if it has no fixed positions.
        width: How many columns a format with no header has, if that is fixed.
        time_unit: Of its time stamps. In a format with no header, they are column 0.
        unindexed: Which rows of the table hold no measurement.
    """

    signature: str
    convention: str
    source: str
    marker: str | None = None
    table: Callable[[Path, Lines], Table] | None = None
    layout: Layout | None = None
    columns: str = ""
    width: int | None = None
    time_unit: str | None = None
    unindexed: Callable[[Table], NDArray[np.bool_]] | None = None

    def layout_in(self, header: list[str]) -> Layout | None:
        """The layout, with the positions that its named columns have in this `header`."""
        if self.layout is None or not self.columns:
            return self.layout
        found = {name: position(header, name) for name in self.columns.split()}
        if wrong := [name for name, places in found.items() if len(places) != 1]:
            raise DoubtError(f"its header must name the column {wrong[0]} once")
        return self.layout._replace(columns=[places[0] for places in found.values()])


def _matching(lines: Lines, pattern: str) -> NDArray[np.bool_]:
    return np.fromiter((re.match(pattern, line) is not None for line in lines), bool, len(lines))


def _spaced(path: Path, rows: Lines, names: list[str]) -> Table:
    require_rows(path, rows)
    return Table(path, names, len(names), " ", rows)


def _as_commented(names: str, lines: Lines) -> list[str]:
    """A format's usual `names`, in the order of a comment that lists the pose's columns."""
    usual = names.split()
    pose = [name for name in usual if re.fullmatch("q[wxyz]|t?[xyz]", name)]
    for line in lines.strings(0, _HEAD):
        said = re.findall(r"\b[tp]?(q[wxyz]|[xyz])\b", line.lower()) if line[:1] == "#" else []
        if sorted(said) == sorted(name.removeprefix("t") for name in pose):
            ordered = iter(sorted(pose, key=lambda name: said.index(name.removeprefix("t"))))
            return [next(ordered) if name in pose else name for name in usual]
    return usual


def _posenet(path: Path, lines: Lines) -> Table:
    titles = np.flatnonzero(_matching(lines.take(slice(_HEAD)), r".*\[X Y Z W P Q R]"))
    rows = lines.take(slice(titles[0] + 1 if len(titles) else 0, None))
    names = _as_commented("image x y z qw qx qy qz", lines)
    return _spaced(path, rows.take(rows.with_data()), names)


def _colmap(path: Path, lines: Lines) -> Table:
    """After each image comes a line of its points, in threes. It may be empty or absent."""
    rows = lines.take(lines.with_data())
    names = _as_commented("image_id qw qx qy qz tx ty tz camera_id image", lines)
    threes = (len(line.split()) % 3 == 0 and not re.search("[a-df-zA-DF-Z]", line) for line in rows)
    points = np.fromiter(threes, bool)
    follows = np.diff(rows.numbers, prepend=-1) == 1
    is_points = points & follows & ~np.roll(points, 1)
    return replace(_spaced(path, rows.take(~is_points), names), ends_in_words=True)


def _g2o(path: Path, lines: Lines) -> Table:
    rows = lines.take(_matching(lines, r"\s*VERTEX_SE3:QUAT"))
    return _spaced(path, rows, _as_commented("tag id x y z qx qy qz qw", lines))


def _ctf(path: Path, lines: Lines) -> Table:
    """A map of several slices, which has a column Z, is in degrees or radians by its writer."""
    first = _matching(lines.take(slice(_HEAD)), r"(?i).*\bEuler1\b").argmax()
    table = find_table(path, lines.take(slice(first, None)), has_names(["Euler1"]))
    return table if table.find("Z") else replace(table, unit="degrees")


def _values(table: Table, name: str) -> NDArray[np.float64]:
    """The column of this name as `(n, 1)`, or `(n, 0)` if the table has none."""
    columns = table.find(name)
    return table.numbers([], columns)[0] if columns else np.zeros((len(table.rows), 0))


def _ang(path: Path, lines: Lines) -> Table:
    """Newer writers name the columns in a comment. Some converters write degrees."""
    rows, head = lines.take(lines.with_data()), "\n".join(lines.strings(0, _HEAD))
    names = ["phi1", "Phi", "phi2", "x", "y", "iq", "ci", "phase"]
    listed = re.search(r"(?im)^#\s*column[ _](?:headers|names):?(.*phi1.*)", head)
    if listed:
        said = re.sub(r"(?i)phase[ _](index|id)", "phase", listed[1])
        said = re.sub(r"(?i)confidence[ _]index", "ci", re.sub(r"(?i)image[ _]quality", "iq", said))
        names = [name.strip() for name in said.split("," if "," in said else None)]
    width = len(split(rows[0], " ")) if len(rows) else 0
    table = _spaced(path, rows, names + [f"column {i}" for i in range(len(names), width)])
    if units := re.search(r"(?im)^#\s*column[ _]units:?(.*)", head):
        return replace(table, unit=unit_of(units[1]))
    some = table.subsample(1000)
    beyond = np.hstack([_values(some, name) for name in ("phi1", "phi2")]) > 13  # just over 4π
    return table if beyond.any(-1).mean() > 0.5 else replace(table, unit="radians")


def _ang_unindexed(table: Table) -> NDArray[np.bool_]:
    angles = table.numbers([], [table.index(name) for name in ("phi1", "Phi", "phi2")])[0]
    marked = (abs(angles - 4 * np.pi) < 1e-2).sum(-1)  # in degrees, one such angle is ordinary
    negative = (_values(table, "ci") < 0).any(-1)
    return np.asarray(negative | (marked >= (1 if table.unit == "radians" else 3)))


def _star_loops(path: Path, lines: Lines) -> list[tuple[str, Table]]:
    """Each loop of a STAR file that has rows, with the name of its block.

    Only `#` begins a comment, and a keyword stands alone on its line, so a row may begin with any
    path. Single quotes become double ones, which moves no line within the data.
    """
    quoted = re.compile(rb"(?<!\S)'([^\n]*?)'(?!\S)")
    if b"'" in lines.data:
        data = quoted.sub(lambda found: b'"%s"' % found[1].replace(b'"', b"'"), lines.data)
        lines = replace(lines, data=data)
    lines = lines.take(~_matching(lines, r"\s*(#|$)"))
    marks = np.flatnonzero(_matching(lines, r"(?i)\s*((data|save|stop)_\S*\s*(#|$)|loop_(\s|$))"))
    block, found = "", []
    for start, stop in pairwise([*marks, len(lines)]):
        keyword, *names = lines[start].partition("#")[0].split()
        if keyword.lower() != "loop_":
            block = keyword[5:] if keyword.lower().startswith("data_") else block
            continue
        first = start + 1
        while first < stop and re.fullmatch(r"\s*_\S+(\s+_\S+)*\s*(#.*)?", lines[first]):
            names, first = names + lines[first].partition("#")[0].split(), first + 1
        while stop > first and re.fullmatch(r'\s*_\S+\s+(\S+|".*")\s*', lines[stop - 1]):
            stop -= 1  # single items may follow a loop
        if first < stop:
            rows = lines.take(slice(first, stop))
            found.append((block, _spaced(path, rows, [name[1:] for name in names])))
    return found


def _star(path: Path, lines: Lines, key: str | None) -> Table:
    """The one loop that holds particles' angles, or else the last; `key` names a block."""
    blocks = _star_loops(path, lines)
    if not blocks:
        raise ValueError(f"{path} has no loop_ of rows")
    named = [(name, table) for name, table in blocks if key in (None, name, f"data_{name}")]
    angles = re.compile(r"(?i)\brln(Angle|TomoSubtomogram)Rot\b")
    found = [each for each in named if angles.search(" ".join(each[1].header or []))] or named[-1:]
    if len(found) != 1:
        names = ", ".join(name for name, _ in found or blocks)
        raise ValueError(f"{path} holds the blocks {names}: choose with key=")
    return found[0][1]


def _opensim(path: Path, lines: Lines) -> Table:
    end = int(_matching(lines.take(slice(_HEAD)), r"(?i)\s*endheader").argmax())
    rows, titles = lines.take(slice(end + 1, None)), "\n".join(lines.strings(0, end))
    rows = rows.take(rows.with_data())
    body = rows.take(slice(1, None))
    require_rows(path, body)
    names = rows[0].strip().split("\t" if "\t" in rows[0] else None)
    table = Table(path, names, len(names), "\t" if "\t" in body[0] else " ", body, titles)
    if flag := re.search(r"(?im)^\s*inDegrees\s*=\s*(yes|no)", titles):
        table = replace(table, unit="degrees" if flag[1].lower() == "yes" else "radians")
    quaternions = re.search(r"(?i)DataType\s*=\s*Quaternion", titles)
    return table.with_vectors(["qw", "qx", "qy", "qz"] if quaternions else [])


_POSE = [1, 2, 3, 4, 5, 6, 7]
NAMED = {
    "tum": Format(
        "8 columns between spaces, of which the first is a time in seconds",
        "Time, t, and a quaternion with w last; body to world",
        "TUM RGB-D benchmark, file formats",
        layout=Layout("quaternion", _POSE, "xyzw"), width=8, time_unit="s",
    ),
    "euroc": Format(
        "17 columns, of which the first is a time in nanoseconds",
        "Time, t, and a quaternion with w first; body to world",
        "Burri et al. (2016), the EuRoC data sets",
        layout=Layout("quaternion", _POSE, "wxyz"), time_unit="ns",
    ),
    "kitti": Format(
        "12 columns that form [R t]",
        "That matrix, row by row; camera to world",
        "KITTI odometry development kit",
        layout=Layout("matrix", list(range(12)), "row"), width=12,
    ),
    "bop": Format(
        "`cam_R_m2c` in a JSON file, or the columns `scene_id,im_id,obj_id,score,R,t`",
        "R row by row, and t in millimetres; object to camera",
        "BOP toolkit, data set format",
    ),
    "posenet": Format(
        "The title `[X Y Z W P Q R]` of Cambridge Landmarks and PoseNet lists",
        "Image, the camera's position, and a quaternion with w first, which turns world to camera",
        "Kendall, Grimes and Cipolla (2015)",
        r"\[X Y Z W P Q R]", _posenet, Layout("quaternion", [], "wxyz"), "x y z qw qx qy qz",
    ),
    "colmap": Format(
        "The comment `IMAGE_ID, QW, QX, QY, QZ` of `images.txt`",
        "A quaternion with w first, and t; world to camera. The lines of 2D points are passed over",
        "COLMAP documentation, output format",
        r"(?m)^#\s*IMAGE_ID, QW, QX, QY, QZ, TX", _colmap,
        Layout("quaternion", [], "wxyz"), "tx ty tz qw qx qy qz",
    ),
    "g2o": Format(
        "Lines that begin `VERTEX_SE3:QUAT`",
        "Id, t, and a quaternion with w last; body to world. Other records are passed over",
        "g2o wiki, file format",
        r"(?m)^\s*VERTEX_SE3:QUAT", _g2o, Layout("quaternion", [], "xyzw"), "x y z qx qy qz qw",
    ),
    "ros": Format(
        "The header `%time,field.…` of `rostopic echo -p`",
        "Named columns. The time is the message's own stamp if it has one, in nanoseconds",
        "ROS wiki, rostopic",
        r"(?im)^(?=.*%time).*\bfield\.", time_unit="ns",
    ),
    "ctf": Format(
        "The title `Channel Text File` of an EBSD map",
        "Bunge's angles (ZXZ) in degrees, though a map of several slices may be in radians; "
        "crystal to sample. Rows of phase 0 are unindexed",
        "Oxford Instruments, Channel 5 manual",
        r"\AChannel Text File", _ctf, Layout("euler", [], "ZXZ"), "Euler1 Euler2 Euler3",
        unindexed=lambda table: (_values(table, "Phase") == 0).any(-1),
    ),
    "ang": Format(
        "The comments `TEM_PIXperUM`, `x-star` or `GRID:` of an EBSD map",
        "Bunge's angles (ZXZ) in radians; crystal to sample. Angles of 4π or a negative confidence "
        "index mark a row as unindexed",
        "EDAX, OIM Analysis manual",
        r"(?m)^#\s*(TEM_PIXperUM|x-star|GRID:)", _ang, Layout("euler", [], "ZXZ"),
        "phi1 Phi phi2", unindexed=_ang_unindexed,
    ),
    "star": Format(
        "`data_`, and then `loop_` above a block of names",
        "RELION's rot, tilt and psi (ZYZ) in degrees; particle to reference. `key` chooses among "
        "several blocks of particles",
        "RELION documentation, conventions",
        r"(?ims)^ *data_.*^ *loop_",
    ),
    "opensim": Format(
        "The line `endheader` of a `.sto` file",
        "With `DataType=Quaternion`, a cell is a quaternion, w first. The header gives the unit",
        "OpenSim documentation, storage files",
        r"(?im)^ *endheader", _opensim, time_unit="s",
    ),
}  # fmt: skip


def open_table(
    path: Path,
    is_header: Callable[[list[str]], bool],
    stated: str | None = None,
    key: str | None = None,
    tag: str = "",
) -> tuple[Table, Lines]:
    """Return a file's table, cut as the format whose marker it has says, and all its lines.

    `stated` is the caller's format, and `tag` the first cell of the rows that the caller wants.
    """
    lines, key = read_lines(path, key)
    head = "\n".join(lines.strings(0, _HEAD))
    marked = (name for name, f in NAMED.items() if f.marker and re.search(f.marker, head))
    name = next(marked, "ang" if path.suffix.lower() == ".ang" else None)
    if stated in NAMED and NAMED[stated].marker is not None:
        if name not in (None, stated):
            raise DoubtError(f'it has the marks of {name}, which contradict format="{stated}"')
        name = stated
    if name == "star":
        return replace(_star(path, lines, key), format=name), lines
    if key is not None:
        raise DoubtError("key is for arrays, workbooks and STAR blocks; a table takes columns=")
    if name == "g2o" and tag not in ("", "VERTEX_SE3:QUAT"):  # records of another kind
        lines, name = lines.take([line.split()[:1] == [tag] for line in lines]), None
    cut = NAMED[name].table if name else None
    table = cut(path, lines) if cut else find_table(path, lines, is_header).with_vectors()
    return replace(table, format=name), lines
