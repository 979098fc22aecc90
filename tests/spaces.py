"""The spaces and kernels of the contract suite. A new one is one line here."""

from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch

import torch_ksd as tk
from tests.helpers import rotations

AFFINE = tk.MatrixGroup([[[1, 0], [0, 0]], [[0, 1], [0, 0]]])
SL2 = tk.MatrixGroup([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])
SPD = geoopt.SymmetricPositiveDefinite()
PRODUCT = geoopt.ProductManifold(
    (geoopt.Sphere(), (2, 3)),
    (tk.SE(2), (3, 3)),
    (geoopt.Euclidean(), 2),
    (tk.Torus(), 2),
    (AFFINE, (2, 2)),
)


class Space(NamedTuple):
    manifold: geoopt.Manifold
    shape: tuple
    isometry: Callable  # of a seed-dependent choice, and of the embedding's distances too
    spoil: Callable | None  # takes a point off the manifold

    @property
    def fields(self):
        return tk.killing_fields(self.manifold)

    def points(self, *batch):
        """Random points, reached by flowing from a fixed one."""
        start = self.fields.placeholder(torch.zeros(self.shape, dtype=torch.float64))
        count = self.fields.differentiate(start, start).shape[-1]
        scale = 2.0 if self.fields.compact else 0.3
        return self.fields.flow(start, scale * torch.randn(*batch, count, dtype=torch.float64))

    def density(self, dtype=torch.float64):
        size = self.fields.embed(self.points()).shape[-1]
        a, b = (torch.randn(2, size, dtype=torch.float64) / size**0.5).to(dtype)
        return quadratic_density(self.manifold, a, b)


def quadratic_density(manifold, a, b):
    embed = tk.killing_fields(manifold).embed
    return tk.Density(manifold, lambda x: embed(x) @ a + (embed(x) @ b) ** 2)


def turn_frames(x):
    return rotations(n=x.shape[-2]) @ x


def turn_vectors(x):
    return x @ rotations(n=x.shape[-1])


def turn_both_sides(x):
    q = rotations(n=x.shape[-1])
    return q @ x @ q.T


def move_poses(x):
    n = x.shape[-1] - 1
    return tk.make_pose(rotations(n=n), torch.randn(n, dtype=torch.float64)) @ x


def shift_columns(x):
    return x + torch.tensor([[0, 1.7], [0, 0]], dtype=torch.float64)


def move_product(x):
    return torch.cat([turn_vectors(x[..., :3]), x[..., 3:15], x[..., 15:19] + 1, x[..., 19:]], -1)


def doubled(x):
    return 2 * x


SPACES = {
    "SO2": Space(tk.SO(2), (2, 2), turn_frames, doubled),
    "SO3": Space(tk.SO(3), (3, 3), turn_both_sides, doubled),
    "SO5": Space(tk.SO(5), (5, 5), turn_both_sides, torch.neg),
    "SE2": Space(tk.SE(2), (3, 3), move_poses, lambda x: x + x.new_tensor([[0], [0], [1]])),
    "SE3": Space(tk.SE(3, length_scale=2.5), (4, 4), move_poses, doubled),
    "circle": Space(geoopt.Sphere(), (2,), turn_vectors, doubled),
    "sphere": Space(geoopt.Sphere(), (7,), turn_vectors, doubled),
    "torus": Space(tk.Torus(), (3,), lambda x: x + torch.randn(3, dtype=torch.float64), None),
    "stiefel": Space(geoopt.Stiefel(), (5, 2), turn_frames, doubled),
    "tall stiefel": Space(geoopt.Stiefel(canonical=False), (17, 2), turn_frames, doubled),
    "grassmann": Space(tk.Grassmann(), (5, 3), turn_frames, doubled),
    "tall grassmann": Space(tk.Grassmann(), (33, 2), turn_frames, doubled),
    "spd": Space(SPD, (3, 3), turn_both_sides, torch.neg),
    "euclidean": Space(geoopt.Euclidean(ndim=1), (4,), lambda x: turn_vectors(x) + 1, None),
    "matrices": Space(geoopt.Euclidean(ndim=2), (3, 2), turn_frames, None),
    "affine": Space(AFFINE, (2, 2), shift_columns, doubled),
    "sl2": Space(SL2, (2, 2), turn_frames, doubled),
    "product": Space(PRODUCT, (23,), move_product, doubled),
}

# Each kernel with its profile written out again.
KERNELS = {
    "gaussian": (tk.GaussianKernel(0.7), lambda u: torch.exp(-0.35 * u)),
    "imq": (tk.IMQKernel(1.5, 0.5), lambda u: (1.5 + u) ** -0.5),
    "matern32": (
        tk.MaternKernel(1.5, 2.0),
        lambda u: (1 + (3 * u).sqrt() / 2) * torch.exp(-(3 * u).sqrt() / 2),
    ),
    "matern52": (
        tk.MaternKernel(2.5, 2.0),
        lambda u: (1 + (5 * u).sqrt() / 2 + 5 * u / 12) * torch.exp(-(5 * u).sqrt() / 2),
    ),
}
