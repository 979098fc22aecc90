"""The Grassmannian of r-dimensional subspaces of R^N."""

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, symmetric, widen
from torch_ksd.geometry.adapter.fields import register_killing_fields
from torch_ksd.geometry.adapter.pairs import (
    Terms,
    cross_blocks,
    difference_products,
    squared_distances,
)
from torch_ksd.geometry.rotations.algebra import nearest_frame, orthonormal_columns
from torch_ksd.geometry.spaces.space import Space
from torch_ksd.geometry.spaces.stiefel import FrameFields, frame_geodesic


class Grassmann(Space):
    """Subspaces, each as any `(..., N, r)` orthonormal basis; tangent vectors have XᵀU = 0.

    `dist` is the norm of the principal angles.
    """

    name = "Grassmann"
    ndim = 2

    def projx(self, x: Tensor) -> Tensor:
        return orthonormal_columns(widen(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x = widen(x)
        return frame_geodesic(x, self.proju(x, widen(u)))[0]

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = widen(x), widen(y)
        y = y @ nearest_frame(y.mT @ x)
        cosines = symmetric(x.mT @ y)
        # θ/sin θ as a series in sin²(θ/2) ≤ 1/2, which is smooth where angles repeat or vanish.
        eye = identity_like(cosines)
        z, series = (eye - cosines) / 2, eye
        for k in range(55 if x.dtype == torch.float64 else 26, 0, -1):  # a term for each bit
            series = eye + k / (k + 0.5) * z @ series
        return (y - x @ cosines) @ series


class GrassmannFields(FrameFields):
    """The fields E_ij X, with the projector XXᵀ as embedding."""

    def embed(self, x: Tensor) -> Tensor:
        return (x @ x.mT).flatten(-2)

    def tangent_part(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient - x @ (x.mT @ gradient)

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        return -self.logarithm(x, y)

    # Fast paths
    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        rows, rank = x.shape[-2], x.shape[-1]
        gx, gy = self.tangent_part(x, x_gradient), self.tangent_part(y, y_gradient)
        blocks = cross_blocks(x, y)
        sines = identity_like(x) - blocks.mT @ blocks  # its eigenvalues are the sin² of the angles
        if rows <= 4 * rank**2 + 16:  # the projectors are small, and their differences exact
            ex, ey = self.embed(x), self.embed(y)
            vx, vy = symmetric(gx @ x.mT).flatten(-2), symmetric(gy @ y.mT).flatten(-2)
            u, mixed = squared_distances(ex, ey), -difference_products(ex, ey, vx, vy)
        else:
            u = 2 * sines.diagonal(0, -2, -1).sum(-1)
            mixed = (blocks * (cross_blocks(gx, y) + cross_blocks(x, gy))).sum([-2, -1])
        speed2, casimir = self.overlap(x)
        overlap = speed2 - casimir * u / 2
        along2 = u - 2 * sines.square().sum([-2, -1])
        return u, self.score_products(x, gx, y, gy), 2 * (mixed - overlap), -4 * along2

    def overlap(self, x: Tensor) -> tuple[float, float]:
        rows, rank = x.shape[-2], x.shape[-1]
        return float(rank * (rows - rank)), float(rows)


register_killing_fields(Grassmann, GrassmannFields)
