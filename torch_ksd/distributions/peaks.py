"""The modes of a density as a record, and the covariance of one peak from its curvature."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import check_count, check_finite, eigh, pick
from torch_ksd.geometry import KillingFields, part_distances, rounding_of


class Modes(NamedTuple):
    """The k heaviest modes of each density, heaviest first.

    A mode is a piece of the density, so that draws bear out its mass and its covariance. Where
    there are fewer than k, the first fills the spare places, with mass 0.
    """

    points: Tensor
    """`(..., k, *point)`."""
    masses: Tensor
    """`(..., k)`: the probability of each. What all modes leave over is a far wider background."""
    covariances: Tensor
    """`(..., k, f, f)`: the spread of each about its point, in the coordinates of `Predictor`."""


def check_modes(k: int, separation: float) -> None:
    check_count("k", k)
    if not 0 < separation <= 180:
        raise ValueError(f"separation is in degrees, above 0 and up to 180; got {separation}")


def only_mode(mode: Tensor, covariance: Tensor, k: int) -> Modes:
    """The `Modes` of densities that have one."""
    axis = covariance.dim() - 2
    first = torch.eye(1, k, dtype=mode.dtype, device=mode.device)[0]
    masses = torch.ones_like(covariance[..., 0, :1]) * first
    return Modes(torch.stack([mode] * k, axis), masses, torch.stack([covariance] * k, axis))


def whitening_metric(precision: Tensor, damping: float = 1.0) -> tuple[Tensor, Tensor]:
    """W = (Λ + `damping` · I)⁻¹ `(B, L, L)`, and the eigenvalues `(B, L)` of Λ.

    A precision of 1 is a spread of about a radian, so the default keeps a flat density's W from
    growing beyond the space. Eigenvalues of Λ that are negative, or mere rounding, are taken as
    zero.
    """
    check_finite(precision, 2, "the predicted precision")
    values, vectors = eigh(precision)
    values = values * (values > rounding_of(values[..., -1:].abs()))
    return vectors / (values + damping).unsqueeze(-2) @ vectors.mT, values


def laplace_covariance(precision: Tensor, frame: Tensor, unbounded: Tensor) -> Tensor:
    """The inverse of `precision` in the coordinates `frame`, kept finite where p is flat.

    The damping caps an angle's variance at 2 rad², which is about that of a uniform rotation. The
    `unbounded` fields, which are translations, have no such cap, and so are all but undamped.
    """
    own = precision.diagonal(0, -2, -1).clamp_min(1e-24)
    scale = torch.where(unbounded, 1e-6 * own, 0.25).rsqrt().unsqueeze(-1)
    frame = frame * scale.mT
    return frame @ whitening_metric(scale * precision * scale.mT)[0] @ frame.mT


def finer_steps(precision: Tensor, steps: Tensor, unbounded: Tensor) -> Tensor:
    """The next steps for central differences: a tenth of the spread that `steps` have found."""
    spread = precision.diagonal(0, -2, -1).clamp_min(1e-24).rsqrt()
    return (spread / 10).minimum(torch.where(unbounded, 1e3 * steps, 0.01))


def slopes_between(scores: Tensor, steps: Tensor) -> Tensor:
    """Minus the Hessian of log p `(..., L, L)`, from the `scores` at a point's `stepped` copies."""
    ahead, behind = scores.detach().chunk(2, -2)
    slopes = (behind - ahead) / (2 * steps.unsqueeze(-1))
    return (slopes + slopes.mT) / 2


def offsets_from(fields: KillingFields, x: Tensor, y: Tensor) -> Tensor:
    """Where `y` lies as seen from `x`, in the coordinates of a covariance."""
    x, y = torch.broadcast_tensors(x, y)
    turns = fields.coefficients(x, fields.logarithm(x, y))
    return (fields.coordinates(x) @ turns.unsqueeze(-1)).squeeze(-1)


def merged(fields: KillingFields, pieces: Modes, k: int, separation: float) -> Modes:
    """The `k` heaviest modes of a density that is the sum of these `pieces`, `(B, M, ...)`.

    The heaviest piece that is left takes in those within `separation` degrees of it, whose lengths
    must also agree to within three standard deviations.
    """
    order = pieces.masses.argsort(dim=1, descending=True, stable=True)
    x, masses, covariances = (pick(t, order) for t in pieces)
    own, other = torch.broadcast_tensors(x.unsqueeze(2), x.unsqueeze(1))
    offsets = offsets_from(fields, own, other)  # (B, own, other, f)
    variances = covariances.diagonal(0, -2, -1)
    close = torch.ones_like(offsets[..., 0], dtype=torch.bool)
    for name, distances in part_distances(fields.manifold, own, other).items():
        if name.endswith("degrees"):
            close &= distances < separation
        else:
            first = -x.shape[-1] + 1 if name == "translation" else 0
            close &= (offsets.square() <= 9 * variances.unsqueeze(1))[..., first:].all(-1)
    shares, left = torch.zeros_like(close, dtype=masses.dtype), masses.clone()
    for i in range(masses.shape[1]):
        shares[:, i] = left * close[:, i] * (left[:, i, None] > 0)
        left -= shares[:, i]
    totals = torch.nn.functional.pad(shares.sum(2), (0, k)).sort(dim=1, descending=True)
    masses = totals.values[:, :k]
    chosen = totals.indices[:, :k].where(masses > 0, totals.indices[:, :1])
    moments = covariances.unsqueeze(1) + offsets.unsqueeze(-1) * offsets.unsqueeze(-2)
    moments = (shares[..., None, None] * moments).sum(2) / shares.sum(2)[..., None, None]
    return Modes(pick(x, chosen), masses, pick(moments, chosen))
