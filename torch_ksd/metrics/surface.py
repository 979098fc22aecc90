"""The errors by which the BOP benchmark judges poses: how far an object's own points are moved.

The poses are used as they are given, and not projected onto SE(3), so that the figures are those
of the benchmark's own tools even for labels that are rounded.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import ConvexHull, KDTree
from torch import Tensor

from torch_ksd._utils import check_finite, require_tensors, widen
from torch_ksd.data.files.meshes import read_mesh
from torch_ksd.data.vision.camera import Camera, pixels_of
from torch_ksd.distributions import Density
from torch_ksd.geometry import SE, SymmetryLike, SymmetryTable, killing_fields

Mesh = Tensor | str | Path
Meshes = Mesh | Mapping[int, Mesh]
_AXIS_STEPS = 315  # BOP's, at which no point moves by over 1% of the diameter
_AT_ONCE = 1 << 20  # points, over all the copies of a pose


class Model:
    """One object's vertices `(n, 3)`, in float64."""

    def __init__(self, mesh: Mesh) -> None:
        if isinstance(mesh, str | Path):
            vertices = read_mesh(Path(mesh)).vertices
            mesh = torch.from_numpy(vertices[np.isfinite(vertices).all(1)])
        self.points = torch.as_tensor(mesh).detach().cpu().double()
        if self.points.dim() != 2 or self.points.shape[1] != 3 or len(self.points) == 0:
            raise ValueError(
                f"a mesh must be a file, or its vertices (n, 3): {list(self.points.shape)}"
            )
        check_finite(self.points, 1, "mesh")

    @cached_property
    def hull(self) -> Tensor:
        """The vertices of its convex hull, at which any largest distance is found."""
        few = len(self.points) < 5
        return (
            self.points
            if few
            else self.points[ConvexHull(self.points, qhull_options="QJ").vertices]
        )

    @cached_property
    def diameter(self) -> float:
        return max(float(torch.cdist(block, self.hull).max()) for block in self.hull.split(1024))


class Models:
    """One model for all items, or one for each object id. Each is read when it is first needed."""

    def __init__(self, meshes: "Meshes | Models") -> None:
        if isinstance(meshes, str | Path) and Path(meshes).is_dir():
            found = {p.stem[4:]: p for p in sorted(Path(meshes).glob("obj_*.ply"))}
            if not (files := {int(name): p for name, p in found.items() if name.isdecimal()}):
                raise FileNotFoundError(f"{meshes} holds no mesh that is named like obj_000001.ply")
            meshes = files
        self.meshes: Any = meshes.meshes if isinstance(meshes, Models) else meshes
        self._read: dict[int | None, Model] = meshes._read if isinstance(meshes, Models) else {}

    def __getitem__(self, object_id: int | None) -> Model:
        mesh, key = self.meshes, None
        if isinstance(mesh, Mapping):
            if object_id not in mesh:
                raise ValueError(
                    f"object_id must be one of the meshes' {sorted(mesh)}: {object_id}"
                )
            mesh, key = mesh[object_id], object_id
        if key not in self._read:
            self._read[key] = Model(mesh)
        return self._read[key]


class Pairs:
    """Checked estimates and true poses, each with its model and its symmetry."""

    def __init__(
        self,
        preds: Density | Tensor,
        target: Tensor,
        meshes: Meshes | Models,
        symmetries: SymmetryTable,
        object_id: Tensor | None,
    ) -> None:
        preds = preds.mode if isinstance(preds, Density) else preds
        require_tensors(preds=preds, target=target, object_id=object_id)
        if target.shape[-2:] != (4, 4) or preds.shape != target.shape:
            raise ValueError(
                f"preds and target must be poses (..., 4, 4), got {list(preds.shape)} and "
                f"{list(target.shape)}"
            )
        for name, x in (("preds", preds), ("target", target)):
            killing_fields(SE(3)).checked(x, name)
        self.shape, self.like = target.shape[:-2], widen(preds)
        self.preds, self.target = (
            x.detach().cpu().double().reshape(-1, 4, 4) for x in (preds, target)
        )
        if object_id is not None and object_id.shape != self.shape:
            raise ValueError(
                f"object_id must have shape {list(self.shape)}: {list(object_id.shape)}"
            )
        ids, models = None if object_id is None else object_id.cpu().flatten(), Models(meshes)
        self.models = [
            models[i] for i in ([None] * len(self.preds) if ids is None else ids.tolist())
        ]
        rows = symmetries.rows(self.preds, ids if symmetries.per_item else None)
        self.symmetries, self.rows = symmetries, rows.expand(len(self.preds)).tolist()

    def each(self, error: Callable[[int], float | Tensor]) -> Tensor:
        values = torch.tensor(
            [float(error(i)) for i in range(len(self.preds))], dtype=torch.float64
        )
        return values.view(self.shape).to(self.like.dtype).to(self.like.device)

    def copies(self, i: int) -> Tensor:
        """All the poses `(K, 4, 4)` that are equivalent to item i's true one."""
        return self.target[i] @ self.symmetries.listed(self.rows[i], 4, _AXIS_STEPS)

    def add(self, i: int) -> Tensor:
        return _placed(self.preds[i] - self.target[i], self.models[i].points).norm(dim=1).mean()

    def adds(self, i: int) -> float:
        estimated, true = (_placed(x[i], self.models[i].points) for x in (self.preds, self.target))
        return float(KDTree(estimated.numpy()).query(true.numpy())[0].mean())

    def add_or_adds(self, i: int) -> float | Tensor:
        return self.add(i) if len(self.copies(i)) == 1 else self.adds(i)

    def mssd(self, i: int) -> Tensor:
        return _least_largest(self.copies(i), self.preds[i], self.models[i].hull, lambda x: x)

    def mspd(self, K: Tensor) -> Tensor:
        K = Camera(K).K.cpu().double()
        if K.shape[:-2] not in ((), self.shape):
            raise ValueError(f"K must be (3, 3), or one for each of {list(self.shape)} poses")
        K = K.expand(*self.shape, 3, 3).reshape(-1, 3, 3)
        return self.each(
            lambda i: _least_largest(
                self.copies(i), self.preds[i], self.models[i].points, partial(pixels_of, K=K[i])
            )
        )


def _placed(poses: Tensor, points: Tensor) -> Tensor:
    return points @ poses[..., :3, :3].mT + poses[..., None, :3, 3]


def _least_largest(
    copies: Tensor, estimate: Tensor, points: Tensor, seen: Callable[[Tensor], Tensor]
) -> Tensor:
    """The least, over the copies, of the largest distance. Behind a camera it is infinite."""
    own, blocks = seen(_placed(estimate, points)), copies.split(max(_AT_ONCE // len(points), 1))
    gaps = [(seen(_placed(block, points)) - own).norm(dim=2).amax(1) for block in blocks]
    return torch.cat(gaps).nan_to_num(math.inf, math.inf).min()


def add_error(
    preds: Density | Tensor, target: Tensor, meshes: Meshes, object_id: Tensor | None = None
) -> Tensor:
    """ADD: the mean distance `(...)` between each vertex in the estimated and in the true pose.

    >>> points, truth = torch.randn(50, 3), torch.eye(4)
    >>> tk.metrics.add_error(tk.make_pose(torch.eye(3), torch.tensor([3.0, 4, 0])), truth, points)
    tensor(5.)

    Args:
        preds: Poses `(..., 4, 4)` from the object's frame to the camera's, or predictions of them.
        target: The true poses.
        meshes: The vertices `(n, 3)`, or a mesh file, in the poses' unit. Or a dict of them by
            object id, or a BOP folder of models.
        object_id: Each item's id, `(...)`.
    """
    pairs = Pairs(preds, target, meshes, SymmetryTable(None), object_id)
    return pairs.each(pairs.add)


def adds_error(
    preds: Density | Tensor, target: Tensor, meshes: Meshes, object_id: Tensor | None = None
) -> Tensor:
    """ADD-S, or ADI: the mean distance from each true vertex to the nearest estimated one.

    >>> bar = torch.tensor([[1.0, 0, 0], [-1, 0, 0]])
    >>> turned = torch.diag(torch.tensor([-1.0, -1, 1, 1]))
    >>> tk.metrics.adds_error(turned, torch.eye(4), bar)
    tensor(0.)

    `preds`, `target`, `meshes` and `object_id` are as for `add_error`.
    """
    pairs = Pairs(preds, target, meshes, SymmetryTable(None), object_id)
    return pairs.each(pairs.adds)


def mssd_error(
    preds: Density | Tensor,
    target: Tensor,
    meshes: Meshes,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
) -> Tensor:
    """MSSD: the largest distance that a vertex is off, for the best copy under the `symmetry`.

    >>> bar = torch.tensor([[1.0, 0, 0], [-1, 0, 0]])
    >>> turned = torch.diag(torch.tensor([-1.0, -1, 1, 1]))
    >>> [round(float(tk.metrics.mssd_error(turned, torch.eye(4), bar, s)), 3) for s in (None, "C2")]
    [2.0, 0.0]

    `preds`, `target`, `meshes` and `object_id` are as for `add_error`, and `symmetry` as for
    `KSDLoss`. A continuous axis is taken in BOP's 315 steps.
    """
    pairs = Pairs(preds, target, meshes, SymmetryTable(symmetry), object_id)
    return pairs.each(pairs.mssd)


def mspd_error(
    preds: Density | Tensor,
    target: Tensor,
    meshes: Meshes,
    K: Tensor,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
) -> Tensor:
    """MSPD: the same in pixels, for a camera `K` `(3, 3)` or `(..., 3, 3)`.

    >>> K, truth = torch.diag(torch.tensor([500.0, 500, 1])), torch.eye(4)
    >>> moved = tk.make_pose(torch.eye(3), torch.tensor([1.0, 0, 0]))
    >>> tk.metrics.mspd_error(moved, truth, torch.tensor([[0.0, 0, 100]]), K)
    tensor(5.)

    `preds`, `target`, `meshes`, `symmetry` and `object_id` are as for `mssd_error`. An object that
    reaches behind the camera has an infinite error.
    """
    return Pairs(preds, target, meshes, SymmetryTable(symmetry), object_id).mspd(K)
