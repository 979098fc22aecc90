"""Sums over pairs of points that the closed-form Stein kernels share."""

import torch
from torch import Tensor

Terms = tuple[Tensor, Tensor, Tensor, Tensor]  # u, c0, c1 and c2 of `FastPaths.stein_terms`


def centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of rows less the mean row of `a`, so that close rows do not cancel in products."""
    centre = a.detach().mean(-2, keepdim=True)
    return a - centre, b - centre


def difference_products(ax: Tensor, ay: Tensor, bx: Tensor, by: Tensor) -> Tensor:
    """(ax_i − ay_j)·(bx_i − by_j) for all pairs of rows, `(..., n, m)`, by matrix products."""
    ax, ay = centred(ax, ay)
    bx, by = centred(bx, by)
    own = (ax * bx).sum(-1).unsqueeze(-1) + (ay * by).sum(-1).unsqueeze(-2)
    return own - ax @ by.mT - bx @ ay.mT


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """‖x_i − y_j‖² for all pairs of rows, `(..., n, m)`. Rounding may take it below zero."""
    x, y = centred(x, y)
    return x.square().sum(-1).unsqueeze(-1) + y.square().sum(-1).unsqueeze(-2) - 2 * x @ y.mT


def cross_blocks(x: Tensor, y: Tensor) -> Tensor:
    """X_iᵀ Y_j for all pairs of matrices, `(..., n, m, r, r)`."""
    return torch.einsum("...nia,...mib->...nmab", x, y)


def generic_terms(ex: Tensor, sx: Tensor, jx: Tensor, ey: Tensor, sy: Tensor, jy: Tensor) -> Terms:
    """`FastPaths.stein_terms` from each side's embeddings e, scores s and embedded fields J."""
    ex, ey = centred(ex, ey)
    along_x, along_y = along_fields(ex, jx, ey), -along_fields(ey, jy, ex).transpose(-3, -2)
    overlap = jx.flatten(-2) @ jy.flatten(-2).mT
    return terms_of(squared_distances(ex, ey), sx, sy, along_x, along_y, overlap)


def terms_of(
    u: Tensor, sx: Tensor, sy: Tensor, along_x: Tensor, along_y: Tensor, overlap: Tensor
) -> Terms:
    """The terms from each side's scores and J_l·d `(..., n, m, L)`, and Σ J_l(x)·J_l(y)."""
    mixed = (sy.unsqueeze(-3) * along_x - sx.unsqueeze(-2) * along_y).sum(-1)
    return u, sx @ sy.mT, 2 * (mixed - overlap), -4 * (along_x * along_y).sum(-1)


def along_fields(ex: Tensor, jx: Tensor, ey: Tensor) -> Tensor:
    """J_l(x_i)·(e(x_i) − e(y_j)), `(..., n, m, L)`."""
    return (jx @ ex.unsqueeze(-1)).mT - torch.einsum("...nld,...md->...nml", jx, ey)


def weigh(terms: Terms, weight: Tensor) -> Terms:
    """The terms for an embedding that is √`weight` times as large; `weight` is `(...)`."""
    u, c0, c1, c2 = terms
    weight = weight[..., None, None]
    return weight * u, c0, weight * c1, weight * (weight * c2)


def add_terms(a: Terms, b: Terms) -> Terms:
    """The terms of two factors, each of whose fields leaves the other's embedding alone."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]
