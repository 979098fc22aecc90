"""Reading the BOP pose benchmark's ground truth (`scene_gt.json`) and result tables."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_ksd.data.files.arrays import as_tensor, load
from torch_ksd.data.files.rows import Options, Rows, faults_where
from torch_ksd.data.files.tables.cells import number
from torch_ksd.data.files.tables.table import Table
from torch_ksd.data.files.text import DoubtError
from torch_ksd.geometry import SE, make_pose

RESULT_COLUMNS = ["scene_id", "im_id", "obj_id", "score", "R", "t"]


def _rows(values: Tensor, ids: Tensor, unread: dict[int, str], words: str) -> Rows:
    """Build poses from rows `(n, 12)` that hold R, row by row, and then t, with `ids` `(n, 3)`."""
    poses = make_pose(values[:, :9].unflatten(-1, (3, 3)), values[:, 9:])
    faults = faults_where((ids != ids.round()).any(-1), "an id is missing, or not an integer")
    beside = {"ids": ids.nan_to_num().long()}
    return Rows(poses, SE(3), words, faults, format="bop", unread=unread, beside=beside)


def is_scene(content: Any) -> bool:
    """Return whether loaded JSON has the structure of a `scene_gt.json` file."""
    return isinstance(content, dict) and any(
        isinstance(entry, dict) and "cam_R_m2c" in entry
        for entries in content.values()
        if isinstance(entries, list)
        for entry in entries
    )


def is_bare_results(table: Table) -> bool:
    """Return whether a table has no header, but the cells of BOP results: R fifth, and t sixth."""
    sizes = {column: len(entries) for column, entries in table.vectors.items()}
    return table.header is None and table.width in (6, 7) and sizes == {4: 9, 5: 3}


def check_options(options: Options) -> None:
    """Refuse the options that a BOP file would otherwise overrule."""
    if options.order not in (None, "row"):
        raise DoubtError(f'order="{options.order}" contradicts BOP, which lists R row by row')
    if options.columns is not None and sorted(map(str, options.columns)) != ["R", "t"]:
        raise DoubtError("the poses of a BOP file are its R and t, so leave out columns=")


def scene_rows(content: dict[str, Any], path: Path) -> Rows:
    """Return one pose for each object in each image of a `scene_gt.json` file.

    The scene's id is the name of the file's folder, as in the benchmark, or −1 if that is no
    number.
    """
    folder = path.resolve().parent.name
    scene, values, ids, faults = int(folder) if folder.isdecimal() else -1, list[Tensor](), [], {}
    for image, entries in content.items():
        for entry in entries if isinstance(entries, list) else [None]:
            entry = entry if isinstance(entry, dict) else {}
            R, t = (as_tensor(entry.get(name)) for name in ("cam_R_m2c", "cam_t_m2c"))
            labels = [number(str(label)) for label in (scene, image, entry.get("obj_id"))]
            ids.append([math.nan if label is None else label for label in labels])
            if R is None or t is None or (R.numel(), t.numel()) != (9, 3):
                faults[len(values)] = f"an entry of image {image} lacks cam_R_m2c or cam_t_m2c"
                R, t = torch.zeros(9), torch.zeros(3)
            values.append(torch.cat([R.flatten(), t.flatten()]).double())
    rows = _rows(torch.stack(values), values[0].new_tensor(ids), faults, "BOP ground truth")
    rows.lines, rows.counted_as = torch.arange(len(ids)), "item"
    return rows


def split_rows(folder: Path, options: Options) -> Rows:
    """Return the true poses of all the scenes in a `folder`, or of the one scene that it is."""
    check_options(options)
    paths = sorted(folder.glob("scene_gt.json")) or sorted(folder.glob("*/scene_gt.json"))
    if not paths:
        raise IsADirectoryError(
            f"{folder} is a folder, and holds no BOP scenes with a scene_gt.json"
        )
    if options.where:
        raise DoubtError("where= is for tables; name the folder of one scene instead")
    parts, unread = list[Rows](), dict[int, str]()
    for path in paths:
        if not is_scene(content := load(path)):
            raise ValueError(f"{path} holds no poses in BOP's layout")
        start, own = sum(len(part.points) for part in parts), scene_rows(content, path)
        unread |= {start + i: f"{path}: {fault}" for i, fault in (own.faults | own.unread).items()}
        parts.append(own)
    poses, ids = torch.cat([p.points for p in parts]), torch.cat([p.beside["ids"] for p in parts])
    values = torch.cat([poses[:, :3, :3].flatten(1), poses[:, :3, 3]], 1)
    rows = _rows(values, ids.double(), unread, f"BOP ground truth of {len(paths)} scenes")
    rows.lines, rows.counted_as = torch.arange(len(ids)), "item"
    return rows


def result_rows(table: Table) -> Rows:
    """Return the poses, ids and scores of a table of BOP estimates."""
    *plain, rotation, translation = map(table.index, RESULT_COLUMNS)
    labels, faults = table.numbers(plain)
    values = []
    for i, (R, t) in enumerate(zip(table.text(rotation), table.text(translation), strict=True)):
        entries = [[number(cell) for cell in text.split()] for text in (R, t)]
        row = [value for part in entries for value in part if value is not None]
        if [len(part) for part in entries] != [9, 3] or len(row) != 12:
            faults.setdefault(i, "R must hold 9 numbers and t 3, with spaces between them")
            row = [math.nan] * 12
        values.append(row)
    ids, scores = torch.from_numpy(labels).split([3, 1], -1)
    rows = _rows(ids.new_tensor(values), ids, faults, "BOP estimates")
    rows.lines, rows.beside["scores"] = torch.from_numpy(table.lines), scores[:, 0]
    return rows
