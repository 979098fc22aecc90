"""The Gram matrices of the Stein operators of orders 0, 1 and 2.

A Stein operator turns any smooth function into one whose mean under p is zero. That of order 1 is
s_l + K_l, and that of order 2 is Σ_l (s_l + K_l) K_l. Order 0 subtracts the function's mean over
draws from p, which gives the maximum mean discrepancy.
"""

from functools import partial

import torch
from torch import Tensor

from torch_ksd._utils import check_choice
from torch_ksd.geometry import KillingFields, Terms, centred, generic_terms, squared_distances
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.gram import Gram, Parts
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import Sample


def check_operator(order: int, chart: bool, orders: tuple[int, ...]) -> None:
    check_choice("order", order, orders)
    if chart and order != 1:
        raise ValueError("chart=True is for order 1; the other operators need no chart")


def operator_gram(
    stein: SteinKernel,
    sample: Sample,
    factors: Tensor,
    order: int = 1,
    chart: bool = False,
    balanced: bool = False,
) -> Gram:
    """The Gram matrices of samples with one batch axis, for the `factors`' weights `(B, ·)`.

    If `balanced`, thin samples get their `balance` under the plain operator of order 1.
    """
    (x, gradient, weights), plain = sample, order == 1 and not chart
    fields, stretch, even = View.of(stein, sample, factors, balanced and plain)
    if plain and even is None:

        def pair(left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
            terms = fields.weighted_terms(left[0], left[1], right[0], right[1], left[2][:, 0])
            return first_order(stein.kernel, terms, sharpness)

        each = factors.unsqueeze(1).expand(*weights.shape, -1)
        return Gram([x, gradient, each], pair, sample.pair_depth)
    e, scores, tangents = parts = embedded_parts(fields, x, gradient, stretch, order, chart)
    if order == 2:
        return Gram(parts, partial(_second_order, stein.kernel), 3 * e.shape[-1])
    if even is not None:
        parts = [(e - e[:, :1]) @ even.stretch, scores @ even.mix, even.tangents(tangents)]
    return Gram(parts, partial(embedded_pair, stein.kernel), 4 * scores.shape[-1])


def first_order(kernel: Kernel, terms: Terms, sharpness: Tensor) -> Tensor:
    """The Stein kernel of these `terms`, with the squared distance multiplied by `sharpness`."""
    u, c0, c1, c2 = terms
    k, slope, curvature = kernel.profile(sharpness * u)
    return c0 * k + sharpness * (c1 * slope + sharpness * c2 * curvature)


def embedded_pair(kernel: Kernel, left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
    """The first-order kernel of parts that begin as those of `embedded_parts` do."""
    return first_order(kernel, generic_terms(*left[:3], *right[:3]), sharpness)


def embedded_parts(
    fields: KillingFields, x: Tensor, gradient: Tensor, stretch: Tensor, order: int, chart: bool
) -> list[Tensor]:
    """Each point's stretched embedding e, its scores, and its embedded fields J.

    For order 2, the operator applied to e takes the place of the scores.
    """
    if chart:
        scores, tangents = fields.chart_terms(x, gradient)
    else:
        scores, tangents = fields.score(x, gradient), fields.embedded_fields(x)
    tangents = stretch.unsqueeze(-2) * tangents
    if order == 2:
        scores = stretch * _laplacian(fields, x) + (scores.unsqueeze(-1) * tangents).sum(-2)
    return [stretch * fields.embed(x), scores, tangents]


def _laplacian(fields: KillingFields, x: Tensor) -> Tensor:
    """The Laplacian of the embedding along the fields, Σ_l K_l K_l e, `(..., D)`."""
    total = x.new_zeros(())
    with torch.inference_mode(False):  # where forward-mode derivatives would come out zero
        x = x.clone()
        for index, tangent in enumerate(fields.fields(x).unbind(-fields.point_ndim - 1)):
            change = torch.func.jvp(fields.embedded_fields, (x,), (tangent.contiguous(),))[1]
            total = total + change[..., index, :]
    return total


def _second_order(kernel: Kernel, left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
    """The Stein kernel of order 2, from the `embedded_parts` e, v and J of both sides.

    On functions of the embedding the operator is v·∇ + tr M∇², with M = Σ_l J_l J_lᵀ.
    So on φ(u) it gives aφ′ + bφ″, and the product rule gives the other side's action on that.
    """
    (ex, vx, jx), (ey, vy, jy) = left, right
    ex, ey = centred(ex, ey)
    d, mx, my = ex.unsqueeze(-2) - ey.unsqueeze(-3), jx.mT @ jx, jy.mT @ jy
    mdx, mdy = d @ mx, (d.transpose(-3, -2) @ my).transpose(-3, -2)
    ax = 2 * ((d * vx.unsqueeze(-2)).sum(-1) + jx.square().sum((-2, -1)).unsqueeze(-1))
    ay = 2 * (jy.square().sum((-2, -1)).unsqueeze(-2) - (d * vy.unsqueeze(-3)).sum(-1))
    bx, by = 4 * (d * mdx).sum(-1), 4 * (d * mdy).sum(-1)
    crossed = (mdy * vx.unsqueeze(-2) - mdx * vy.unsqueeze(-3)).sum(-1)
    coefficients = [
        -2 * vx @ vy.mT,
        ax * ay + 8 * (crossed + mx.flatten(-2) @ my.flatten(-2).mT),
        ax * by + bx * ay + 32 * (mdx * mdy).sum(-1),
        bx * by,
    ]
    u = sharpness * d.square().sum(-1)
    derivatives = [*kernel.profile(u)[1:], *kernel.higher_derivatives(u)]
    terms = enumerate(zip(coefficients, derivatives, strict=True), 1)
    return torch.stack([sharpness**m * c * phi for m, (c, phi) in terms]).sum(0)


def plain_gram(kernel: Kernel, embedded: Tensor, draws: Tensor | None = None) -> Gram:
    """The base kernel. With `draws`, that of the differences k(x_i, ·) − k(draw_i, ·)."""

    def pair(left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
        tiles = [
            (-1) ** (i + j) * kernel(sharpness * squared_distances(a, b).clamp_min(0))
            for i, a in enumerate(left)
            for j, b in enumerate(right)
        ]
        return torch.stack(tiles).sum(0)

    return Gram([embedded] if draws is None else [embedded, draws], pair, 0)
