"""The Stein kernel's terms as inner products of a few features of each point.

`FastPaths.stein_terms` writes the Stein kernel as k_p = c0 φ(u) + c1 φ'(u) + c2 φ''(u). If each
coefficient is an inner product a_x·b_y, then a sum such as Σ_xy c1(x, y) φ'(u_xy) is Σ_x
a_x·(Φ'b)_x, where Φ' is the matrix of the φ'(u_xy). That is one matrix product with a few columns,
in place of arithmetic on every pair. This file builds such features, and `stein/factored.py` sums
with them.

c0 is the inner product of the scores as it stands. For c1 and c2, suppose that the fields move the
embedding rigidly: J_l(x) = A_l e_x + b_l, with A_l skew. Let d = e_x − e_y, and u = ‖d‖².

1. J_l(x)·d − J_l(y)·d = (A_l d)·d = 0, so either point's field may be used with either score.
2. Let v_x = Σ_l s_l(x) J_l(x), the velocity at which the scores move the embedding. By 1, the part
   of c1 with scores in it is −2 (v_x − v_y)·d.
3. On these spaces Σ_l J_l(x)·J_l(y) = a − b u/2. Here a is the fields' total squared speed, and b
   is the constant with Σ_l A_lᵀA_l = b I, known as the Casimir.
4. So c1 = −(w_x − w_y)·d − 2a, with w = 2v − b e. Multiplied out, that is
   [w_x, −w_x·e_x − a]·[e_y, 1], plus the same with x and y swapped. This is `isometric_factors`.
5. By 1 again, c2 = −4 Σ_l (J_l(x)·d)². It is a quadratic form in [e_y, 1], which
   `with_quadratic_c2` writes out. Where it depends on the distance alone, `with_radial_c2` needs
   far fewer features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MOST_COLUMNS = 160  # beyond this many features, evaluating the terms pair by pair is as fast


class Factored(NamedTuple):
    """Features `(B, n, ·)` of samples that give the terms of `FastPaths.weighted_terms`.

        u  = ‖embedded_x − embedded_y‖²
        c0 = scores_x·scores_y
        c1 = c1_rows_x·columns_y + columns_x·c1_rows_y
        c2 = c2_rows_x·columns_y + columns_x·c2_rows_y + extra_rows_x·extra_columns_y + c2_of_u2 u²

    Only `scores` and `c1_rows` depend on the density.
    """

    embedded: Tensor
    scores: Tensor
    c1_rows: Tensor
    c2_rows: Tensor
    columns: Tensor
    extra_rows: Tensor
    extra_columns: Tensor
    c2_of_u2: float = 0.0


def centre(x: Tensor) -> Tensor:
    """Rows `(..., n, D)` less their mean. Differences stay, and products of them cancel less."""
    return x - x.detach().mean(-2, keepdim=True)


def with_ones(x: Tensor) -> Tensor:
    """Rows with a 1 appended, so that an inner product with them can hold a constant term."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def distance_features(x: Tensor, y: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Rows whose inner products are `scale` times the squared distances, ‖x‖² − 2x·y + ‖y‖²."""
    # The scale goes on the data and not on the ones, whose rounding would bias every entry alike.
    left = with_ones(scale * torch.cat([-2 * x, x.square().sum(-1, keepdim=True)], -1))
    return left, torch.cat([with_ones(y), scale * y.square().sum(-1, keepdim=True)], -1)


def isometric_factors(
    embedded: Tensor, scores: Tensor, velocity: Tensor, speed2: float | Tensor, casimir: float
) -> Factored:
    """The features of u, c0 and c1, with c2 left at zero. The last three are v, a and b above."""
    e = centre(embedded)
    w = 2 * velocity - casimir * e
    rows = torch.cat([w, -(w * e).sum(-1, keepdim=True) - speed2], -1)
    return Factored(e, scores, rows, torch.zeros_like(rows), with_ones(e), e[..., :0], e[..., :0])


def with_radial_c2(f: Factored, of_u: float, of_u2: float = 0.0) -> Factored:
    """Sets c2 = `of_u` u + `of_u2` u², by u = [−e_x, ‖e_x‖²]·[e_y, 1] plus the same swapped."""
    rows = of_u * torch.cat([-f.embedded, f.embedded.square().sum(-1, keepdim=True)], -1)
    return f._replace(c2_rows=rows, c2_of_u2=of_u2)


def with_quadratic_c2(f: Factored, tangents: Tensor) -> Factored:
    """Sets c2 = −4 Σ_l (J_l(x)·d)² for `tangents` J `(B, n, L, D)`.

    Each −J_l(x)·d is [J_l(x), −J_l(x)·e_x]·columns_y. The sum of their squares is a symmetric form
    in columns_y, so only its upper triangle is kept, with the entries off the diagonal doubled.
    """
    size = f.columns.shape[-1]
    i, j = torch.triu_indices(size, size, device=tangents.device)
    lifted = torch.cat([tangents, -tangents @ f.embedded.unsqueeze(-1)], -1)
    rows = (lifted.mT @ lifted)[..., i, j] * torch.where(i == j, -4, -8)
    return f._replace(extra_rows=rows, extra_columns=f.columns[..., i] * f.columns[..., j])


def weighted(f: Factored, weights: Tensor) -> Factored:
    """The features for an embedding that is √`weights` `(B, 1)` times as large.

    That multiplies u and c1 by the weight, and c2 by its square.
    """
    w = weights.unsqueeze(-1)
    f = f._replace(embedded=w.sqrt() * f.embedded, c1_rows=w * f.c1_rows)
    return f._replace(c2_rows=w.square() * f.c2_rows, extra_rows=w.square() * f.extra_rows)


def joined(parts: list[Factored | None]) -> Factored | None:
    """The features of a product space, whose terms are the sums of its factors' terms.

    Inner products add when their features are laid side by side. The term in u² does not, so the
    factors must have been asked for features without it.
    """
    present = [part[:-1] for part in parts if part is not None]
    if len(present) < len(parts):
        return None
    return Factored._make([*(torch.cat(each, -1) for each in zip(*present, strict=True)), 0.0])
