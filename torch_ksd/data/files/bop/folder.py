"""Listing the object instances of a data set in BOP's layout, and writing its result table."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import written_whole
from torch_ksd.data.files import arrays
from torch_ksd.data.files.bop.boxes import Boxes
from torch_ksd.data.files.bop.poses import scene_rows
from torch_ksd.data.files.images import SUFFIXES
from torch_ksd.data.files.text import decode, read_bytes
from torch_ksd.data.files.validation import validated

# It stands in for the entry of an object that is not chosen, whose faults then stop nothing.
_UNUSED = {"obj_id": 0, "cam_R_m2c": [1, 0, 0, 0, 1, 0, 0, 0, 1], "cam_t_m2c": [0, 0, 0]}


class Instances(NamedTuple):
    """One row for each object in each image."""

    ids: Tensor
    """Of the scene, the image and the object, `(n, 3)`."""
    poses: Tensor
    boxes: Tensor
    """x, y, width and height in pixels."""
    K: Tensor


class Selection(NamedTuple):
    """Which instances to read, by the arguments of `BOPDataModule`."""

    objects: Collection[int] | None
    box: str
    min_visibility: float
    sensor: str | None


def scenes_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.name.isdecimal() and path.is_dir())


def read_split(
    folder: Path, listing: str | None, chosen: Selection, models: Path
) -> tuple[Instances, list[Path], list[Path]]:
    """The chosen instances in the scenes of `folder`, their images, and the absent images.

    Args:
        listing: The file, such as `train.txt`, in which each scene lists the images to take.
        models: The folder of the objects' meshes, which may be needed for their boxes.
    """
    if not (scenes := scenes_in(folder)):
        raise FileNotFoundError(f"{folder} holds no scenes, which are folders such as 000001")
    if others := {path.parent for path in folder.glob("*/*gt*.*")} - set(scenes):
        warnings.warn(f"{min(others)} is left out, as a scene's name is a number", stacklevel=1)
    boxes, files, absent = Boxes(chosen.box, models), list[Path](), list[Path]()
    parts = [_read_scene(_Scene(path, chosen.sensor), listing, chosen, boxes) for path in scenes]
    for _, present, missing in parts:
        files += present
        absent += missing
    if not files and not absent:
        raise ValueError(f"{folder} has no object with an image, enough visibility and a chosen id")
    if boxes.notes:
        warnings.warn(f"{folder} lacks scene_gt_info.json: {'; '.join(boxes.notes)}", stacklevel=1)
    columns = zip(*(part for part, _, _ in parts if part is not None), strict=True)
    return Instances._make(map(torch.cat, columns)), files, absent


class _Scene:
    """One sensor's files in a scene, under BOP's names or the older ones of SIXD and LINEMOD."""

    def __init__(self, folder: Path, sensor: str | None) -> None:
        known = {p.stem.removeprefix("scene_camera") for p in folder.glob("scene_camera*.json")}
        known = {suffix for suffix in known if suffix[:1] in ("", "_")} or {""}
        # A scene with no sensors' names, as the rendered ones often are, serves any sensor.
        fitting = known & ({""} if sensor is None or known == {""} else {f"_{sensor}"})
        if not fitting and (sensor is not None or len(known) > 1):
            names = ", ".join(sorted(suffix[1:] for suffix in known if suffix))
            raise ValueError(f"{folder} has the sensors {names}: choose one with sensor=")
        self.folder, self.suffix = folder, min(fitting or known)
        self.truth, self.cameras = self._file("scene_gt", "gt"), self._file("scene_camera", "info")
        self.info = self._file("scene_gt_info", "scene_gt_info")
        kinds = [self.suffix[1:] or "rgb", f"gray{self.suffix}", f"rgb{self.suffix}"]
        self.images = {
            int(path.stem): path
            for kind in kinds  # the later one wins
            for path in sorted((folder / kind).glob("*"))
            if path.stem.isdecimal() and path.suffix.lower() in SUFFIXES
        }

    def _file(self, name: str, older: str) -> Path:
        names = f"{name}{self.suffix}.json", f"{name}.yml", f"{older}.yml"
        return next(filter(Path.exists, map(self.folder.joinpath, names)), self.folder / names[0])

    def image(self, image: int) -> Path:
        """Where the image is, or would be."""
        return self.images.get(image) or self.folder / f"rgb{self.suffix}/{image:06d}.png"


def _read_scene(
    scene: _Scene, listing: str | None, chosen: Selection, boxes: Boxes
) -> tuple[Instances | None, list[Path], list[Path]]:
    if not scene.truth.exists():
        raise FileNotFoundError(
            f"{scene.folder} has no labels, which would be in {scene.truth.name}. If they are "
            "withheld, name a folder that has them, such as val, as test_split"
        )
    truth = _by_image(scene.truth)
    taken = truth.keys() if listing is None else _listed(scene.folder / listing, truth)
    if bad := [image for image, entries in truth.items() if not isinstance(entries, list)]:
        raise ValueError(f"{scene.truth}: image {bad[0]} must hold a list of objects")
    places = [(image, place) for image, entries in truth.items() for place in range(len(entries))]
    used = [i in taken and _is_chosen(truth[i][place], chosen.objects) for i, place in places]
    if not any(used):
        return None, [], []
    for (image, place), use in zip(places, used, strict=True):
        truth[image][place] = truth[image][place] if use else _UNUSED
    content = {str(image): entries for image, entries in truth.items()}
    found = validated(scene_rows(content, scene.truth), scene.truth, False, None)
    ids = torch.as_tensor(found.ids).clone()
    ids[:, 0] = int(scene.folder.name)  # the folder may be a link to one of another name
    cameras, info = _by_image(scene.cameras), _by_image(scene.info) if scene.info.exists() else None
    rows, numbers, absent = [], [], set()
    for row in torch.tensor(used).nonzero()[:, 0].tolist():
        (image, place), box = places[row], None
        if info is not None:
            box = _numbers(info, [image, place, chosen.box], 4, scene.info)
            (visibility,) = _numbers(info, [image, place, "visib_fract"], 1, scene.info)
            if len(info[image]) != len(truth[image]):
                raise ValueError(
                    f"{scene.info} and {scene.truth.name} list different objects in image {image}"
                )
        K = _numbers(cameras, [image, "cam_K"], 9, scene.cameras)
        if K[6:] != [0, 0, 1] or K[0] * K[4] <= K[1] * K[3]:
            raise ValueError(f"{scene.cameras}: cam_K of image {image} is no camera matrix")
        if box is None and image in scene.images:
            stated = "obj_bb" in truth[image][place]
            whole = _numbers(truth, [image, place, "obj_bb"], 4, scene.truth) if stated else None
            mask = f"{scene.suffix}/{image:06d}_{place:06d}.png"
            box, visibility = boxes.derive(
                scene.images[image], mask, whole, int(ids[row, 2]), found.points[row], K
            )
        if box is not None and (visibility < chosen.min_visibility or min(box[2:]) <= 0):
            continue
        if box is None or image not in scene.images:
            absent.add(scene.image(image))
        else:
            rows.append(row)
            numbers.append(box + K)
    sides, matrices = torch.tensor(numbers, dtype=torch.float64).view(-1, 13).split([4, 9], -1)
    kept = Instances(ids[rows], found.points[rows], sides, matrices.reshape(-1, 3, 3))
    return kept, [scene.image(places[row][0]) for row in rows], sorted(absent)


def _is_chosen(entry: Any, objects: Collection[int] | None) -> bool:
    """An entry with no readable id may be of a chosen object, so it is kept, to be refused."""
    name = str(entry.get("obj_id") if isinstance(entry, dict) else None).removesuffix(".0")
    return objects is None or not name.isdecimal() or int(name) in objects


def _listed(path: Path, truth: dict[int, Any]) -> set[int]:
    names = decode(read_bytes(path), path).split()
    if bad := [name for name in names if not (name.isdecimal() and int(name) in truth)]:
        raise ValueError(f"{path} lists {bad[0]!r}, which is not the id of a labelled image")
    return set(map(int, names))


def _by_image(path: Path) -> dict[int, Any]:
    content = arrays.load(path)
    numbered = isinstance(content, dict) and all(key.isdecimal() for key in content)
    if not numbered or len(set(map(int, content))) < len(content):
        raise ValueError(f"{path} must hold one entry for each image id")
    return {int(key): entry for key, entry in content.items()}


def _numbers(content: Any, keys: list[Any], count: int, path: Path) -> list[float]:
    try:
        for key in keys:
            content = content[key]
    except (LookupError, TypeError):
        content = None
    if (values := arrays.finite_numbers([content], count)) is None:
        raise ValueError(
            f"{path}: {keys[-1]} of image {keys[0]} is missing, or not {count} numbers"
        )
    return values.tolist()


def write_results(path: Path, ids: Tensor, poses: Tensor, scores: Tensor) -> None:
    """BOP's table of estimates. Its last column, the time for an image, is −1 for unknown."""
    lines = ["scene_id,im_id,obj_id,score,R,t,time"]
    for own, pose, score in zip(ids.tolist(), poses, scores.tolist(), strict=True):
        R, t = (
            " ".join(f"{v:.9g}" for v in x.flatten().tolist()) for x in (pose[:3, :3], pose[:3, 3])
        )
        lines.append(",".join([*map(str, own), f"{score:.6g}", R, t, "-1"]))
    with written_whole(path) as draft:
        draft.write_text("\n".join(lines) + "\n")
