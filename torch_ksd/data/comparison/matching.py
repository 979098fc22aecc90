"""Pairing an estimator's rows with those of the ground truth."""

import math
import re
from collections import defaultdict
from pathlib import PurePosixPath
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.tables.cells import is_number, key, number
from torch_ksd.data.files.validation import Points

# What a column may identify, and the names that it goes by.
_ROLES = {
    "scene": r"(scene|sequence|video|trial|session|subject)(id|name)?|seqid",
    "object": r"(obj|object|instance|track|body|joint)(id|name)?",
    "name": r"(rln)?(image|img|im|file|frame)(file|name|path|filename|filepath)"
    r"|image|img|file|name|path|key",
    "id": r"(image|img|im|frame|sample|item|row|pose|vertex)(id|idx|index|no|number)"
    r"|id|frame|index|idx",
}


class Pairs(NamedTuple):
    """The indices of the estimates and of their true values, and how they were matched."""

    estimates: Tensor
    truths: Tensor
    how: str
    times: Tensor | None
    tracks: Tensor
    """Each pair's scene and object as numbers, `(n, 2)`; 0 where the file does not say."""


def _by_time(estimate: Tensor, truth: Tensor, max_gap: float) -> tuple[Tensor, Tensor]:
    """Return the indices of the matched estimates and true values, in order of time.

    Two time stamps match if each is the other's nearest and they are within `max_gap` seconds.
    """

    def nearest(times: Tensor, others: Tensor) -> Tensor:
        """Return, for each of `times`, the index of the nearest of `others`."""
        ordered, order = others.sort(stable=True)
        return order[torch.searchsorted((ordered[1:] + ordered[:-1]) / 2, times.contiguous())]

    rows, closest = estimate.argsort(stable=True), nearest(estimate, truth)
    mutual = nearest(truth, estimate)[closest[rows]] == rows
    rows = rows[mutual & ((truth[closest] - estimate)[rows].abs() <= max_gap)]
    if len(rows) == 0:
        raise ValueError(
            f"no time stamps are within --max-gap {max_gap:g} s of each other: the file's run from "
            f"{estimate.min():.3f} to {estimate.max():.3f}, the truth's from {truth.min():.3f} to "
            f"{truth.max():.3f}. --time-offset is added to the file's"
        )
    return rows, closest[rows]


def _by_ids(estimate: Points, truth: Points, scale: float) -> tuple[Tensor, Tensor]:
    """Return the indices of the estimates and true poses that match by their BOP ids.

    From the best score down, each estimate takes the nearest instance of its object in its image
    that is not yet taken. A missing score becomes −1e300, so that it comes last.
    """
    ids, true_ids = cast(Tensor, estimate.ids), cast(Tensor, truth.ids)
    scenes = ids[:, 0].unique()
    if not torch.isin(true_ids[:, 0], scenes).any():
        if min(true_ids[0, 0], ids[0, 0]) >= 0:  # or else a folder does not name its scene
            raise ValueError(
                f"the estimates are of scene {ids[0, 0]}, but the truth of scene {true_ids[0, 0]}"
            )
        if len(scenes) > 1:
            raise ValueError(
                "the estimates cover several scenes: choose one, as in --where scene_id=2"
            )
        ids, true_ids = ids[:, 1:], true_ids[:, 1:]
    free, pairs = defaultdict(list), []
    for row, own in enumerate(true_ids.tolist()):
        free[tuple(own)].append(row)
    scores = torch.zeros(len(ids)) if estimate.scores is None else estimate.scores
    for row in scores.nan_to_num(-math.inf).argsort(descending=True, stable=True).tolist():
        own = ids[row].tolist()
        if options := free[tuple(own)]:
            gaps = (truth.points[options, :3, 3] - scale * estimate.points[row, :3, 3]).norm(dim=-1)
            pairs.append((*own, row, options.pop(int(gaps.argmin()))))
    if not pairs:
        raise ValueError("no estimate has the image and object ids of a true pose")
    matched = torch.tensor(sorted(pairs))  # image by image
    return matched[:, -2], matched[:, -1]


def _by_rows(estimate: Points, truth: Points) -> tuple[Tensor, Tensor]:
    """Return the indices of the points that stand in the same row of the two files.

    Skipped rows are counted, so that one bad row does not shift all the later pairs.
    """
    kept = [
        torch.isin(torch.cat([each.lines, each.skipped_lines]).sort().values, each.lines)
        for each in (estimate, truth)
    ]
    if len(kept[0]) != len(kept[1]):
        raise ValueError(
            f"with no time stamps or ids the files are matched row by row, but have "
            f"{len(kept[0]):,} and {len(kept[1]):,} rows"
        )
    both = kept[0] & kept[1]
    return kept[0].cumsum(0)[both] - 1, kept[1].cumsum(0)[both] - 1


def identifiers(columns: SideColumns) -> dict[str, str]:
    """Return the name of the column that has each role. With no header, words are names."""
    found = {
        role: name
        for name in reversed(columns.names)
        for role, pattern in _ROLES.items()
        if re.fullmatch(pattern, key(name))
    }
    table = columns.table
    if table is not None and table.header is None:
        first = table.select(slice(1))
        words = [i for i in range(table.width) if number(first.text(i)[0]) is None]
        found |= {"name": str(words[0])} if words else {}
    return found


def _identifying_columns(files: list[SideColumns], timed: bool) -> list[tuple[str, str]]:
    """Return the names of the columns that have the same role in the two files.

    With neither those nor times, a column of both will do in which each row of the truth has a word
    of its own.
    """
    own, true = map(identifiers, files)
    roles = [role for role in _ROLES if role in own and role in true]
    if "name" in roles or timed:  # a running number may differ from file to file
        roles = [role for role in roles if role != "id"]
    table = files[1].table
    if roles or timed or table is None or table.header is None:
        return [(own[role], true[role]) for role in roles]
    for i, name in enumerate(table.header[: table.width]):
        if files[0].names.count(name) == 1 and number(table.select(slice(1)).text(i)[0]) is None:
            cells = files[1][name].tolist()
            if len(set(cells)) == len(cells) and not set(cells).isdisjoint(files[0][name].tolist()):
                return [(name, name)]
    return []


def _keys(files: list[SideColumns], names: list[tuple[str, str]]) -> list[list[tuple]]:
    """Return each row's values in the named columns, spelled alike in the two files.

    Paths that never agree are compared by their last part, without its suffix.
    """
    columns = []
    for pair in names:
        both = [
            [
                number(cell) if is_number(cell) and len(cell) < 16 else cell.replace("\\", "/")
                for cell in map(str, file[name])
            ]
            for file, name in zip(files, pair, strict=True)
        ]
        if set(both[0]).isdisjoint(both[1]):
            both = [[PurePosixPath(str(cell)).stem for cell in cells] for cells in both]
        columns.append(both)
    return [list(zip(*(both[i] for both in columns), strict=True)) for i in (0, 1)]


def _by_keys(own: list[tuple], true: list[tuple], words: str) -> tuple[Tensor, Tensor]:
    """Return the indices of the rows whose keys agree, in the estimates' order."""
    if own == true:
        return torch.arange(len(own)), torch.arange(len(own))
    places, advice = {each: i for i, each in enumerate(true)}, "; --match row pairs them in order"
    if len(places) < len(true) or len(set(own)) < len(own):
        raise ValueError(
            f"the files disagree in {words}, which does not identify a row either{advice}"
        )
    if len(own) == len(true) and all(isinstance(each[-1], float) for each in own + true):
        shifts = np.unique([a[-1] - b[-1] for a, b in zip(own, true, strict=True)])
        if len(shifts) == 1 and abs(shifts[0]) == 1:
            raise ValueError(f"{words} counts from a different start in the two files{advice}")
    rows = [i for i, each in enumerate(own) if each in places]
    if not rows:
        raise ValueError(f"no {words} of the file stands in the truth{advice}")
    return torch.tensor(rows), torch.tensor([places[own[i]] for i in rows])


def _by_time_within(
    keys: list[list[tuple]], times: list[Tensor], max_gap: float
) -> tuple[Tensor, Tensor]:
    """`_by_time` within each group of rows whose keys agree."""
    groups: dict[tuple, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, own in enumerate(keys):
        for row, each in enumerate(own):
            groups[each][side].append(row)
    found = []
    for rows, others in (map(torch.tensor, pair) for pair in groups.values() if all(pair)):
        a, b = _by_time(times[0][rows], times[1][others], max_gap)
        found.append(torch.stack([rows[a], others[b]]))
    if not found:
        raise ValueError("the files share no scene or object; --match time goes by the time alone")
    return torch.cat(found, 1)[0], torch.cat(found, 1)[1]


def _tracks(columns: SideColumns) -> Tensor:
    """Number the scene and the object of each row from 0, as `(n, 2)`."""
    found, named = columns.found, identifiers(columns)
    tracks = np.zeros((len(found.points), 2), np.int64)
    for i, role in enumerate(["scene", "object"]):
        if found.ids is not None or role in named:
            values = columns[named[role]] if found.ids is None else found.ids[:, 2 * i].numpy()
            tracks[:, i] = np.unique(values, return_inverse=True)[1]
    return torch.from_numpy(tracks)


def pair_rows(
    files: list[SideColumns],
    match: str | None,
    max_gap: float,
    time_offset: float,
    scale: float | None,
) -> Pairs:
    """Pair by the first that both files have of BOP's ids, names, times and other ids, or by row.

    `match` is None, `"row"`, `"time"`, or the names of columns with commas between them.
    """
    estimate, truth = (file.found for file in files)

    def pairs(rows: Tensor, matches: Tensor, how: str, times: list[Tensor] | None = None) -> Pairs:
        own, true = _tracks(files[0])[rows], _tracks(files[1])[matches]
        stamps = times[0][rows] if times else None
        return Pairs(rows, matches, how, stamps, own.where(own.any(0), true))

    if match == "row":
        return pairs(*_by_rows(estimate, truth), "row")
    if match is None and estimate.ids is not None and truth.ids is not None:
        return pairs(*_by_ids(estimate, truth, scale or 1), "BOP ids, best score first")
    times = None
    if estimate.times is not None and truth.times is not None:
        times = [estimate.times + time_offset, truth.times]
    if match is None:
        names = _identifying_columns(files, bool(times))
    else:
        names = [] if match == "time" else [(name, name) for name in match.split(",")]
    own, true = _keys(files, names) if names else [[()] * len(f.points) for f in (estimate, truth)]
    words, unique = " and ".join(name for name, _ in names), names and len(set(true)) == len(true)
    if times and not unique:
        how = "time stamp" + f" within {words}" * bool(names)
        return pairs(*_by_time_within([own, true], times, max_gap), how, times)
    unreadable = estimate.time_fault and truth.time_fault and not unique
    if time_offset or match == "time" or unreadable:
        cause = estimate.time_fault or truth.time_fault or "a file has none"
        raise ValueError(
            f"the time stamps cannot be used: {cause}. --match row pairs the rows in order"
        )
    if names and (unique or own != true):
        return pairs(*_by_keys(own, true, words), words, times)
    return pairs(*_by_rows(estimate, truth), "row")
