"""Boxes and visible shares for a BOP scene that has no `scene_gt_info.json` to state them."""

from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from torch_ksd.data.files import arrays
from torch_ksd.data.files.bop.symmetries import models_info_in, object_entries
from torch_ksd.data.files.images import open_image
from torch_ksd.data.files.meshes import read_mesh
from torch_ksd.data.vision.camera import pixels_of

_HIDDEN = [-1.0] * 4  # BOP's box for an object that cannot be seen


class Boxes:
    """Derives boxes of one `kind`, and keeps `notes` on how, for the user."""

    def __init__(self, kind: str, models: Path) -> None:
        self.kind, self.models, self.notes = kind, models, dict[str, None]()
        self._shapes: dict[int, tuple[np.ndarray | None, str]] = {}

    def derive(
        self,
        image: Path,
        mask: str,
        box: list[float] | None,
        object_id: int,
        pose: Tensor,
        K: list[float],
    ) -> tuple[list[float], float]:
        """An instance's box, and the share of it that is visible.

        The whole object's box is the given `box`, or else that of its mask, of its mesh, of its
        extent in `models_info.json`, or of its visible mask. `mask` is the end of the masks' paths.
        """
        paths = [image.parents[1] / (folder + mask) for folder in ("mask", "mask_visib")]
        whole, seen = (_mask(path) if path.exists() else None for path in paths)
        if seen is None and self.kind == "bbox_visib":
            raise FileNotFoundError(
                f'box="bbox_visib" needs scene_gt_info.json, or masks such as {paths[1]}'
            )
        source = "obj_bb" if box else "masks"
        if box is None and whole is not None:
            box = _around(whole)
        elif box is None:
            if object_id not in self._shapes:
                self._shapes[object_id] = self._shape(object_id)
            points, source = self._shapes[object_id]
            if points is not None:
                box = self._projected(points, pose, K)
            elif seen is not None:
                box, source = _around(seen), "visible masks"
            else:
                raise FileNotFoundError(
                    f"object {object_id} in {image} has no box: there is no scene_gt_info.json, no "
                    f"mask {paths[0]}, and neither its mesh nor its extent in {self.models}"
                )
        if seen is None:
            with Image.open(image) as stored:
                part = np.diff(np.clip([box[:2], np.add(box[:2], box[2:])], 0, stored.size), axis=0)
            self.notes["with no mask_visib, objects that others hide cannot be left out"] = None
        else:
            part = np.array(_around(seen)[2:]).clip(0)
        share = min(part.prod() / (box[2] * box[3] or np.inf), 1.0)
        if seen is not None and whole is not None:
            share = seen.sum() / max(whole.sum(), 1)
        if seen is not None and self.kind == "bbox_visib":
            box, source = _around(seen), "visible masks"
        self.notes[f"boxes are taken from the {source}"] = None
        return box if share > 0 else _HIDDEN, float(share)

    def _shape(self, object_id: int) -> tuple[np.ndarray | None, str]:
        """Points `(n, 3)` whose outline is the object's, and where they come from."""
        from scipy.spatial import ConvexHull  # which is slow to load

        for name in product((f"obj_{object_id:06d}", f"obj_{object_id:02d}"), (".ply", ".obj")):
            if (path := self.models / "".join(name)).exists():
                vertices, faces, _ = read_mesh(path)
                points = vertices[np.unique(faces)] if len(faces) else vertices
                if len(points) > 3:  # the option QJ lets a flat object have a hull
                    points = points[ConvexHull(points, qhull_options="QJ").vertices]
                return points, "meshes"
        info = models_info_in(self.models)
        entry = object_entries(info).get(object_id, {}) if info else {}
        stated = [[entry.get(f"{k}_{x}") for k in ("min", "size")] for x in "xyz"]
        if (extent := arrays.finite_numbers(stated, 6)) is None:
            return None, ""
        corners = np.array(list(product(*extent.view(3, 2).cumsum(1).tolist())))
        return corners, "models' extents, and so are wider than the objects"

    def _projected(self, points: np.ndarray, pose: Tensor, K: list[float]) -> list[float]:
        placed = pose.new_tensor(points) @ pose[:3, :3].T + pose[:3, 3]
        # A box counts from the first pixel's corner.
        pixels = pixels_of(placed, pose.new_tensor(K).view(3, 3)).numpy() + 0.5
        if np.isnan(pixels).any():
            return _HIDDEN
        if np.ptp(pixels, axis=0).max() < 1:
            raise ValueError(
                f"a model in {self.models} would be smaller than a pixel: its unit is not that of "
                "the poses, which in BOP is millimetres"
            )
        return [*pixels.min(0).tolist(), *np.ptp(pixels, axis=0).tolist()]


def _mask(path: Path) -> np.ndarray:
    return np.asarray(open_image(path, 1, upright=False)[0]) > 0


def _around(mask: np.ndarray) -> list[float]:
    if (corners := Image.fromarray(mask).getbbox()) is None:
        return _HIDDEN
    left, top, right, bottom = corners
    return [left, top, right - left, bottom - top]
