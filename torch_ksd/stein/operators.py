"""The Gram matrices of the Stein operators of orders 0, 1 and 2."""

from functools import partial

import torch
from torch import Tensor

from torch_ksd.kernels import Kernel
from torch_ksd.manifolds._pairs import Terms, centred, generic_terms, squared_distances
from torch_ksd.manifolds.charts import chart_fields
from torch_ksd.manifolds.fields import KillingFields
from torch_ksd.manifolds.torus import TorusFields
from torch_ksd.stein.adaptive import stretches
from torch_ksd.stein.balance import balance
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.gram import Gram, Parts
from torch_ksd.stein.sample import Sample


def check_operator(order: int, chart: bool, orders: tuple[int, ...]) -> None:
    if order not in orders:
        raise ValueError(f"order must be one of {orders}, got {order!r}")
    if chart and order != 1:
        raise ValueError("chart=True is for order 1; the other operators need no chart")


def operator_gram(
    stein: SteinKernel, sample: Sample, factors: Tensor, order: int = 1, chart: bool = False
) -> Gram:
    """For samples with one batch axis, and the factors' weights, broadcastable to `(B, ·)`."""
    fields, (x, gradient, weights) = stein.fields, sample
    factors = factors.expand(len(x), -1)
    if order == 1 and (not chart or isinstance(fields, TorusFields)):  # whose chart is its fields

        def pair(left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
            terms = fields.weighted_terms(left[0], left[1], right[0], right[1], left[2][:, 0])
            return first_order(stein.kernel, terms, sharpness)

        depth = x.shape[-1] ** 2 if x.dim() > 3 else 0
        return Gram([x, gradient, factors.unsqueeze(1).expand(*weights.shape, -1)], pair, depth)
    stretch = stretches(fields, x, factors)
    parts = embedded_parts(fields, x, gradient, stretch, order, chart)
    if chart:
        return Gram(parts, partial(embedded_pair, stein.kernel), 4 * parts[1].shape[-1])
    return Gram(parts, partial(_second_order, stein.kernel), 3 * parts[0].shape[-1])


def balanced_gram(stein: SteinKernel, sample: Sample, factors: Tensor) -> Gram:
    """The first-order `operator_gram`; with no kernel named, after `balance`."""
    fields, (x, gradient, weights) = stein.fields, sample
    stretch = stretches(fields, x, factors.expand(len(x), -1))
    even = balance(fields, x, weights, stretch) if stein.automatic else None
    if even is None:
        return operator_gram(stein, sample, factors)
    e, scores, tangents = embedded_parts(fields, x, gradient, stretch, 1, False)
    parts = [(e - e[:, :1]) @ even.stretch, scores @ even.mix, even.tangents(tangents)]
    return Gram(parts, partial(embedded_pair, stein.kernel), 4 * scores.shape[-1])


def first_order(kernel: Kernel, terms: Terms, sharpness: Tensor) -> Tensor:
    u, c0, c1, c2 = terms
    k, slope, curvature = kernel.profile(sharpness * u)
    return c0 * k + sharpness * (c1 * slope + sharpness * c2 * curvature)


def embedded_pair(kernel: Kernel, left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
    """The first-order kernel of parts that begin as those of `embedded_parts` do."""
    return first_order(kernel, generic_terms(*left[:3], *right[:3]), sharpness)


def embedded_parts(
    fields: KillingFields, x: Tensor, gradient: Tensor, stretch: Tensor, order: int, chart: bool
) -> list[Tensor]:
    """The stretched embedding e, then the scores or for order 2 the operator's e, then J."""
    if chart and not isinstance(fields, TorusFields):
        tangents, divergence = chart_fields(fields, x)
        scores = (tangents * fields.embed(gradient).unsqueeze(-2)).sum(-1) + divergence
    else:
        scores, tangents = fields.score(x, gradient), fields.embedded_fields(x)
    tangents = stretch.unsqueeze(-2) * tangents
    if order == 2:
        scores = stretch * _laplacian(fields, x) + (scores.unsqueeze(-1) * tangents).sum(-2)
    return [stretch * fields.embed(x), scores, tangents]


def _laplacian(fields: KillingFields, x: Tensor) -> Tensor:
    """Σ_l K_l K_l e."""
    total = x.new_zeros(())
    with torch.inference_mode(False):  # where forward-mode derivatives would come out zero
        x = x.clone()
        for index, tangent in enumerate(fields.fields(x).unbind(-fields.point_ndim - 1)):
            change = torch.func.jvp(fields.embedded_fields, (x,), (tangent.contiguous(),))[1]
            total = total + change[..., index, :]
    return total


def _second_order(kernel: Kernel, left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
    """On functions of the embedding the operator is v·∇ + tr M∇², with M = Σ_l J_l J_lᵀ.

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


def plain_gram(kernel: Kernel, embedded: Tensor, partners: Tensor | None = None) -> Gram:
    """The base kernel. With `partners`, that of the differences k(x_i, ·) − k(partner_i, ·)."""

    def pair(left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
        tiles = [
            (-1) ** (i + j) * kernel(sharpness * squared_distances(a, b).clamp_min(0))
            for i, a in enumerate(left)
            for j, b in enumerate(right)
        ]
        return torch.stack(tiles).sum(0)

    return Gram([embedded] if partners is None else [embedded, partners], pair, 0)
