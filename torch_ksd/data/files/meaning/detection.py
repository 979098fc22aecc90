"""Detecting a table's format from the caller's options, its header and its numbers."""

import re
import warnings
from itertools import chain
from typing import cast

import torch
from torch import Tensor

from torch_ksd.data.files.meaning.clocks import clock_of, table_times
from torch_ksd.data.files.meaning.compass import mark_hemispheres, mark_sides
from torch_ksd.data.files.meaning.conversions import ANGULAR, convert
from torch_ksd.data.files.meaning.evidence import from_numbers, mostly_unit
from torch_ksd.data.files.rows import Options, Rows, Source, faults_where
from torch_ksd.data.files.tables.cells import names_no_angle, unit_of
from torch_ksd.data.files.tables.formats import NAMED
from torch_ksd.data.files.tables.layouts import Layout, candidates, rivals, translations
from torch_ksd.data.files.text import DoubtError

_W_FIRST = re.compile(r"w\W*q?x\W*q?y\W*q?z|(scalar|real|w)\W*(part\W*)?first", re.IGNORECASE)
_UNIT_IN_WORDS = re.compile(r"(?im)^.*\bangles (are )?(given )?in (deg|rad).*")


def _from_header(source: Source, options: Options) -> Layout | None:
    """Return the one layout that the column names suggest, or None; several raise `DoubtError`.

    Columns named as a position are put before a rotation's, to make a pose. A layout of ten or more
    columns is a 3 × 4 or 4 × 4 matrix, which has its translation already.
    """
    header = [source.names[i] for i in source.chosen]

    def plausible(layout: Layout) -> bool:
        columns = [source.chosen[i] for i in layout.columns]
        if layout.format == "dipdir":  # whose first column may hold compass letters instead
            return not source.peek(columns[:1]).isnan().all()
        return layout.format not in ("vector", "quaternion") or mostly_unit(source.peek(columns))

    tiers = [
        [each for each in tier if options.format in (None, each.format)]
        for tier in candidates(header)
    ]
    likely = [list(filter(plausible, tier)) for tier in tiers]
    # With nothing likely, a quaternion's name is followed, so that its fault is reported.
    found = next(filter(None, [*likely, *(tiers if options.format else tiers[:1])]), [])
    if any(layout.format == "dipdir" for layout in found):  # which is surer than a strike
        found = [layout for layout in found if layout.format != "strikedip"]
    if len(found) > 1:
        names = [name if header.count(name) == 1 else str(i) for i, name in enumerate(header)]
        shown = "; ".join(", ".join(names[i] for i in layout.columns) for layout in found[:3])
        raise DoubtError(f"it holds {len(found)} sets of points ({shown}): choose with columns=")
    if not found:
        return None
    (layout,) = found
    if layout.format in ("quaternion", "euler", "rotvec", "matrix") and len(layout.columns) < 10:
        wanted = options.format is None or options.columns
        shifts = translations(header, layout.columns) if wanted else []
        if len(shifts) > 1:
            raise DoubtError("it holds several positions: choose with columns=")
        if shifts and layout.format == "matrix":
            return Layout("pose", shifts[0] + layout.columns, layout.order)
        return layout._replace(columns=[*(shifts[0] if shifts else []), *layout.columns])
    return layout


def _warn_if_renamed(header: list[str], stated: str) -> None:
    """Warn if the names of all the columns mean other angles than the `stated` format reads."""
    meant = [each.format for each in chain(*candidates(header)) if len(each.columns) == len(header)]
    kinds = set(ANGULAR) - {"angles"}
    if meant and stated not in meant and {stated, meant[0]} <= kinds:
        message = f'format="{stated}" overrules the columns\' names, which mean {meant[0]}'
        warnings.warn(message, stacklevel=2)


def _choose_layout(source: Source, options: Options) -> str | Layout:
    """Return a named format, or a layout whose columns are positions in `source.chosen`."""
    table, chosen = source.table, source.chosen
    named, header = options.format in NAMED, [source.names[i] for i in chosen]
    own = NAMED[table.format].layout_in(source.names) if table.format else None
    if table.format and own and options.format in (None, table.format, own.format):
        if options.columns is None and (options.format != own.format or len(own.columns) == 3):
            return table.format
        if sorted(chosen) == sorted(own.columns):
            return own._replace(columns=[chosen.index(i) for i in own.columns])
    layout = _from_header(source, options._replace(format=None) if named else options)
    whole = options.columns is None or (layout and len(set(layout.columns)) == len(chosen))
    if layout is not None and whole and (not named or layout.order):  # names outrank positions
        return layout
    if options.format is not None and not named:
        _warn_if_renamed(header, options.format)
        return Layout(options.format, list(range(len(chosen))))
    if options.format is not None and NAMED[options.format].layout is not None:
        return options.format
    if options.columns is None and len(chosen) == 1 and names_no_angle(header[0]):
        raise DoubtError(f'{header[0]} is no angle; if it is one, pass format="angles"')
    worded = any(name.strip() and not name.isdecimal() for name in header)
    doubted = worded or bool(_W_FIRST.search(table.titles))
    return from_numbers(source.peek(chosen), table.delimiter in " \t", doubted, options.order)


def _ordering(
    layout: Layout, columns: list[int], options: Options, fixed: bool
) -> tuple[list[int], str | None]:
    """Return the columns and order to read, reconciling `options.order` with the column names.

    With chosen columns, Euler axes are those of the columns in that order. Otherwise the option may
    only restate the names: a quaternion's letters in the file's order, or the same Euler rotations
    about fixed axes. `ZYX` and `xyz` also restate them where they would put yaw about x, as no
    convention does. `phi1 Phi phi2` take any axes, unless a named format has `fixed` them. An
    option that restates the names only with the columns in another order gives a warning, and
    anything else raises `DoubtError`.
    """
    given, named = options.order, layout.order
    if given is None or named is None:
        return columns, given or named
    overruled = f'the columns are read by their names, and not as order="{given}" lists them'
    advice = "leave it out, or mend the names"
    if layout.format == "quaternion":
        in_file, as_chosen = (
            "".join(letter for _, letter in sorted(zip(places[-4:], named, strict=True)))
            for places in (columns, layout.columns)
        )
        if given in (named, in_file, as_chosen):
            if given != as_chosen:
                warnings.warn(overruled, stacklevel=2)
            return columns, named
    elif layout.format == "euler":
        restates, places = given in (named, named[::-1].lower()), sorted(layout.columns[-3:])
        yaw_axis = given[places.index(layout.columns[-3]) :][:1].lower()
        if named == "ZYX" and restates and (options.columns is None or yaw_axis == "x"):
            if options.columns is not None:
                warnings.warn(overruled, stacklevel=2)
            return columns, named
        if options.columns is not None:
            in_turn = dict(zip(layout.columns[-3:], columns[-3:], strict=True))
            return columns[:-3] + [in_turn[i] for i in places], given
        if given == named or (named == "ZXZ" and not fixed):
            return columns, given
        advice = "give it with columns="
    elif given == named:
        return columns, named
    raise DoubtError(f'order="{given}" contradicts the columns\' names; {advice}')


def _unit(names: list[str], given: str | None) -> str | None:
    """Return the angular unit that the column names and the caller agree on, or None."""
    units = {*map(unit_of, names), given} - {None}
    if len(units) > 1:
        raise DoubtError("the header and unit= disagree about degrees and radians")
    return units.pop() if units else None


def _with_translation(values: Tensor, order: str | None) -> Tensor:
    """Rearrange rows of a translation and nine entries of R as the twelve of [R t], in `order`."""
    axis = 1 if order == "column" else 2
    return torch.cat([values[:, 3:].view(-1, 3, 3), values[:, :3].unsqueeze(axis)], axis).flatten(1)


def _resolved(source: Source, options: Options) -> tuple[Layout, list[int], list[int], str | None]:
    """Return the layout, its columns in the table, those of the time, and any named format."""
    chosen, clock = source.chosen, clock_of(source)
    layout, name = _choose_layout(source, options), source.table.format
    if isinstance(layout, str):
        name, entry = layout, NAMED[layout]
        layout = cast(Layout, entry.layout_in(source.names))
        if entry.marker is not None:
            chosen = list(range(len(source.names)))
        elif len(chosen) != (entry.width or max(len(chosen), 8)):
            needed = entry.width or "8 or more"
            raise DoubtError(f'format="{name}" takes {needed} columns, not {len(chosen)}')
        else:  # a format of positions, whose order the caller may change
            layout = layout._replace(order=options.order or layout.order)
            clock = chosen[:1] if entry.time_unit else clock
    columns = [chosen[i] for i in layout.columns]
    labels = " ".join([source.label, *(source.names[i] for i in columns)])
    if layout.format == "quaternion" and (said := re.search("wxyz|xyzw", labels.lower())):
        layout = layout._replace(order=layout.order or said[0])
    return layout, columns, clock, name


def table_rows(source: Source, options: Options) -> Rows:
    """Detect the format of `source`, and convert its rows to points and time stamps."""
    layout, columns, clock, name = _resolved(source, options)
    entry = NAMED.get(name or "")
    columns, order = _ordering(layout, columns, options, entry is not None)
    kind, names = "matrix" if layout.format == "pose" else layout.format, source.names
    said = _UNIT_IN_WORDS.search(source.table.titles)
    in_titles = source.table.unit or (said[0] if said else "")
    stated = [layout.unit or "", in_titles, *(names[i] for i in columns)]
    unit = _unit(stated, options.unit) if kind in ANGULAR else None
    values, unread = source.read(columns, clock)
    values, stamps = values[:, : len(columns)], values[:, len(columns) :]
    values = _with_translation(values, order) if layout.format == "pose" else values
    rows = convert(values, kind, order, unit, options.tolerance)
    if kind == "latlon":
        mark_hemispheres(rows, values, columns, source)
    if kind == "strikedip":
        mark_sides(rows, values[:, 0], source, options.format is not None)
    words, fixed = f"{name} ".upper() * bool(name) + rows.description, entry and entry.layout
    rows.format, rows.lines, rows.unread = name if name and fixed else kind, source.lines, unread
    rows.names = tuple(names[i] for i in dict.fromkeys(columns) if names[i])
    if source.table.header is not None and not fixed:
        words = words.replace(" (wxyz)", "") if layout.order else words
        words += ", from " + ", ".join(rows.names)
        others = [] if options.columns else rivals(names, layout._replace(columns=columns))
        shown = [", ".join(names[i] for i in each) for each in others]
        words += f" (not {'; '.join(shown[:3] + ['...'] * (len(shown) > 3))})" * bool(shown)
    times, rows.time_fault = table_times(
        source, clock, stamps, entry.time_unit if entry else None, options.time_unit
    )
    rows.beside = {} if times is None else {"times": times}
    rows.description = words + f" (no times: {rows.time_fault})" * bool(rows.time_fault)
    if source.counts is not None:
        _add_counts(rows, source, source.counts)
    return rows


def _add_counts(rows: Rows, source: Source, column: int) -> None:
    values, unread = source.read([column], [])
    counts = values[:, 0]
    whole = (counts >= 0) & (counts < 2**53) & (counts == counts.round())
    cause = f"its count in {source.table.name(column)} is no whole number of at least 0"
    rows.unread = faults_where(~whole, cause) | unread | rows.unread
    rows.beside["counts"] = counts.where(whole, 0).long()
