"""The DataModule of a folder in the BOP benchmark's layout."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from pytorch_lightning.utilities import rank_zero_info
from torch import Tensor

from torch_ksd._utils import check_choice
from torch_ksd.data.files.bop.folder import Instances, Selection, read_split, scenes_in
from torch_ksd.data.files.bop.symmetries import models_info_in, object_entries, symmetry_of
from torch_ksd.data.files.images import as_pixels, open_image
from torch_ksd.data.vision.augmentation import Augmentation, turn_about_z
from torch_ksd.data.vision.crops import Crop
from torch_ksd.lightning.images import ImageDataModule
from torch_ksd.lightning.splits import SPLITS, by_fractions, rows_by_split


def models_info(root: Path) -> Path | None:
    """The data set's `models_info.json`, if it has one. Of several, it is the first by name."""
    paths = [*filter(None, map(models_info_in, sorted(root.glob("models*"))))]
    for other in paths[1:]:
        if _stated_symmetries(other) not in (None, _stated_symmetries(paths[0])):
            warnings.warn(f"{paths[0]} is used, though {other} has other symmetries", stacklevel=2)
    return min(paths, default=None)


def _stated_symmetries(path: Path) -> dict[tuple[int, str], object] | None:
    try:
        entries = object_entries(path).items()
    except ValueError:  # whoever goes on to use the file will say what is wrong with it
        return None
    return {(i, k): v for i, entry in entries for k, v in entry.items() if "symm" in k and v}


def _folder(root: Path, name: str | None, stem: str) -> Path | None:
    """The split's folder: that of this `name`, or else the first whose name begins with `stem`."""
    if name is not None:
        return root / name
    folders = sorted(path for path in root.glob(f"{stem}*") if path.is_dir())
    folders = [path for path in folders if scenes_in(path)] or folders[:1]
    if others := ", ".join(path.name for path in folders[1:]):
        warnings.warn(
            f"{folders[0]} is used, not {others}; choose with {stem}_split=", stacklevel=4
        )
    return min(folders, default=None)


class _Part(NamedTuple):
    """A folder of scenes, and the file in which each lists the images to take, if not all."""

    folder: Path
    listing: str | None = None


class _Rows(dict[str, Tensor]):
    """The rows of each split. Asking for one that could not be read raises its `fault`."""

    fault: Exception | None = None

    def __missing__(self, split: str) -> Tensor:
        raise self.fault if self.fault and split == "test" else KeyError(split)


class BOPDataModule(ImageDataModule):
    """Batches `(crops, labels, weights, object ids)`, one item for each object in each image.

    The labels are as `Crop.to_crop` gives them, in millimetres. `crops.take(rows["test"])` leads
    back to the camera, and `ids` holds each item's scene, image and object id. The boxes are the
    true ones, so a detector's errors are no part of the results. With no `scene_gt_info.json` they
    come from masks or from the objects' models. LINEMOD's older layouts, with `gt.yml`, are read
    too. A test split that is faulty or has no labels is refused only once it is used.

    Args:
        root: The folder that holds `models` and the splits, such as `train_pbr` and `test`.
        train_split: A folder's name; by default the first that begins with `train`. If there is
            none, or if it is `test_split`, the test images are divided among all three uses.
        val_split: By default the last `val_fraction` of the training images, or of each
            object's if that would leave an object out.
        test_split: By default the first folder that begins with `test`.
        objects: The ids to keep; by default all.
        labels: `"poses"` or `"rotations"`.
        box: `"bbox_obj"` for the whole object, or `"bbox_visib"` for its visible part.
        padding: How much wider a crop is than its box.
        min_visibility: Objects of which a smaller share is visible are left out. BOP scores 0.1.
        skip_missing: Whether to leave out, and count in `missing`, listed images that are absent.
        image_size: The side of the square images, in pixels.
        channels: 1 for grey images, or 3 for colour.
        test_fraction: The share of the test images that stays for testing, if they are divided.
        batch_size: The number of items in a batch.
        num_workers: How many processes load images, as in torch's `DataLoader`.
        normalize: This and `augment` are as for `PoseImageDataModule`. Here the augmentation moves
            the virtual camera, so translations stay exact too.
        sensor: Such as `"cam1"` for `scene_gt_cam1.json`, if the scenes have several.
        white: In images of more than 8 bits, the stored value that becomes 1.
    """

    def __init__(
        self,
        root: str | Path,
        train_split: str | None = None,
        val_split: str | None = None,
        test_split: str | None = None,
        objects: Sequence[int] | None = None,
        labels: str = "poses",
        box: str = "bbox_obj",
        padding: float = 1.2,
        min_visibility: float = 0.1,
        skip_missing: bool = False,
        image_size: int = 64,
        channels: int = 3,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        batch_size: int = 64,
        num_workers: int = 0,
        normalize: bool | str = False,
        augment: Augmentation | bool = False,
        sensor: str | None = None,
        white: float | None = None,
    ) -> None:
        super().__init__(batch_size, image_size, channels, num_workers, normalize, augment, white)
        check_choice("labels", labels, ("poses", "rotations"))
        check_choice("box", box, ("bbox_obj", "bbox_visib"))
        if not (0 < padding < 10 and 0 <= min_visibility <= 1):
            raise ValueError("padding must be between 0 and 10, and min_visibility from 0 to 1")
        if self.augment is not None and (self.augment.inverse or self.augment.camera != "opencv"):
            raise ValueError("BOP fixes the labels' frame: leave the augmentation's as it is")
        self.root, self.missing, self.files = Path(root), list[Path](), list[Path]()
        parts = self._parts(train_split, val_split, test_split)
        chosen, info = Selection(objects, box, min_visibility, sensor), models_info(self.root)
        self.rows = rows = _Rows()
        found, places = [], []
        for part in dict.fromkeys(parts):
            first = parts.index(part)
            try:
                own, centres = self._read(part, chosen, info, skip_missing)
            except (ValueError, OSError) as error:
                if SPLITS[first] != "test":
                    raise
                rows.fault = error
                warnings.warn(f"the test split cannot be used: {error}", stacklevel=2)
                continue
            # A part with several uses is divided by whole images, in their order.
            val = val_fraction if first < 1 and parts[1] == part else 0
            test = test_fraction if first < 2 and parts[2] == part else 0
            images = own.ids[:, :2].unique(dim=0, return_inverse=True)[1].numpy()
            places.append(by_fractions(images, val, test, False, 0, own.ids[:, 2]).clamp_min(first))
            found.append((*own, centres))
        self.ids, poses, boxes, K, centres = map(torch.cat, zip(*found, strict=True))
        if absent := set(objects or ()) - set(self.ids[:, 2].tolist()):
            raise ValueError(f"{self.root} has no visible instance of object {min(absent)}")
        rows.update(rows_by_split(torch.cat(places), self.ids[:, 2]))
        if rows.fault:
            del rows["test"]
        self.labels = poses if labels == "poses" else poses[:, :3, :3]
        self.crops = Crop.around(boxes, K, padding, centres)
        sizes = ", ".join(f"{len(own):,} to {split}" for split, own in rows.items())
        rank_zero_info(f"{self.root}: objects {sizes}; {len(self.missing):,} absent images skipped")

    def _parts(self, train: str | None, val: str | None, test: str | None) -> list[_Part]:
        """Where each split comes from."""
        first, last = _folder(self.root, train, "train"), _folder(self.root, test, "test")
        either = first or last or self.root / "data"  # where Linemod_preprocessed has its scenes
        if not (first or last or scenes_in(either)):
            raise FileNotFoundError(f"{self.root} has no folder that begins with train or test")
        training, testing = _Part(either), _Part(last or either)
        if training == testing and any(either.glob("*/train.txt")):
            training, testing = _Part(either, "train.txt"), _Part(either, "test.txt")
        elif first is None:
            warnings.warn(
                f"{self.root} has no training split, so {either.name} is divided", stacklevel=3
            )
        shared = val is None or self.root / val == either
        return [training, training if shared else _Part(self.root / str(val)), testing]

    def _read(
        self, part: _Part, chosen: Selection, info: Path | None, skip: bool
    ) -> tuple[Instances, Tensor]:
        """The instances to use, and their symmetries' centres. It adds to `files` and `missing`."""
        models = info.parent if info else min(self.root.glob("models*/"), default=self.root)
        found, files, absent = read_split(*part, chosen, models)
        if absent and not (skip and files):
            raise FileNotFoundError(
                f"{absent[0]} is listed in the scene's labels but absent ({len(absent):,} such "
                f"images); {'no image is there' if skip else 'skip_missing=True leaves them out'}"
            )
        entries = object_entries(info) if info else {}
        objects, kinds = found.ids[:, 2].unique(return_inverse=True)
        own = [symmetry_of(entries.get(i, {}), f"{info}, object {i}") for i in objects.tolist()]
        self.files += files
        self.missing += absent
        return found, torch.stack([symmetry.centre for symmetry in own])[kinds]

    def widths(self, rows: Tensor) -> Tensor:
        """Those of the whole images, in pixels."""
        found = []
        for row in rows.tolist():
            with Image.open(self.files[row]) as image:
                found.append(image.width)
        return torch.tensor(found)

    def batch(self, rows: Tensor, augment: Augmentation | None = None) -> tuple[Tensor, ...]:
        crops, load = self.crops.take(rows), lru_cache(1)(open_image)  # neighbours share an image
        if augment is not None:
            angles, zooms, shifts = (part.double() for part in augment.draw(len(rows)))
            crops = crops.moved(turn_about_z(angles), zooms, shifts)
        cuts = []
        for i, row in enumerate(rows.tolist()):
            # The intrinsics and the boxes are those of the stored pixels, whatever a tag says.
            planes = load(self.files[row], self.channels, self.white, upright=False)
            cuts.append([crops.take(i).cut(plane, self.image_size) for plane in planes])
        images = self._stacked([as_pixels(cut, self.channels) for cut in cuts])
        images = images if augment is None else augment.recoloured(images)
        labels = crops.to_crop(self.labels[rows]).float()
        return images, labels, torch.ones(len(rows)), self.ids[rows, 2]
