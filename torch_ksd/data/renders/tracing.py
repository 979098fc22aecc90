"""Ray tracing a surface by Embree, into layers that can be lit later."""

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_ksd._utils import require_extra
from torch_ksd.data.files.meshes.surfaces import Surface

_HULL_POINTS = 2048  # at most, which on a sphere misses its outline by under 0.2%


class Tracer:
    """Traces the `surface` in units of its `radius`, about the `centre` of its bounding box.

    Attributes:
        hull: Vertices `(n, 3)` that span its convex hull, in those coordinates.
    """

    def __init__(self, surface: Surface) -> None:
        scenes = require_extra("render", "embreex.rtcore_scene", "rendering a mesh")
        meshes = require_extra("render", "embreex.mesh_construction", "rendering a mesh")
        self.centre, self.radius = surface.ball()
        corners = ((surface.corners - self.centre) / self.radius).astype(np.float32)
        self._scene = scenes.EmbreeScene(robust=True)
        meshes.TriangleMesh(self._scene, corners)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
        self._surface = surface._replace(colours=surface.colours.astype(np.float32))
        points = np.unique(corners.reshape(-1, 3), axis=0)
        if len(points) > 4:
            points = points[ConvexHull(points, qhull_options="QJ").vertices]  # QJ allows a flat one
        self.hull = torch.from_numpy(np.random.default_rng(0).permutation(points)[:_HULL_POINTS])

    def layers(self, pose: Tensor, rays: Tensor) -> Tensor:
        """What `rays` `(height, width, 3)` see of the object at `pose`: `(7, height, width)`.

        The layers are its colour, its normal in the camera's frame, and 1; or zeros for a miss.
        """
        R, t = pose[:3, :3].float(), pose[:3, 3].float()
        ways = torch.nn.functional.normalize(rays.flatten(0, 1).float(), dim=1) @ R
        # Rays start at the bounding sphere, so that float32 serves at any distance.
        starts = -(t @ R) + (t.norm() - 1.01).clamp_min(0) * ways
        hits = self._scene.run(starts.numpy(), ways.numpy(), output=1)
        seen = np.flatnonzero(hits["primID"] >= 0)
        face, u, v = (hits[name][seen] for name in ("primID", "u", "v"))
        shares = np.stack([1 - u - v, u, v], 1)[:, None]
        normals = self._normals[face]  # of which a file's winding may give either sign
        normals *= -np.sign((normals * ways.numpy()[seen]).sum(1, keepdims=True))
        found = np.zeros((len(ways), 7), np.float32)
        found[seen] = np.hstack(
            [self._colours(face, shares), normals @ R.numpy().T, 0 * u[:, None] + 1]
        )
        return torch.from_numpy(found).T.unflatten(1, rays.shape[:2])

    def smooth_layers(self, pose: Tensor, rays: Tensor) -> Tensor:
        """The same at half the size, so that a pixel at an edge is partly covered."""
        return avg_pool2d(self.layers(pose, rays), 2)

    def _colours(self, face: np.ndarray, shares: np.ndarray) -> np.ndarray:
        surface = self._surface
        colours, texture = (shares @ surface.colours[face])[:, 0], surface.texture[face]
        for index in np.unique(texture[texture >= 0]):
            own, image = texture == index, surface.textures[index]
            u, v = (shares[own] @ surface.uv[face[own]])[:, 0].T
            rows, columns = (
                (x % 1 * n).astype(np.int64).clip(0, n - 1)
                for x, n in zip((-v, u), image.shape, strict=False)
            )
            colours[own] *= image[rows, columns]
        return colours
