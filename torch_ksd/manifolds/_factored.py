"""The Stein kernel's terms as inner products of per-point features, where those are few."""

from typing import NamedTuple

import torch
from torch import Tensor

MOST_COLUMNS = 160  # beyond this, evaluating the terms pair by pair is as fast


class Factored(NamedTuple):
    """Features `(B, n, ·)` of a sample that give the terms of `KillingFields.weighted_terms`.

        u = ‖embedded_x − embedded_y‖²,    c0 = scores_x·scores_y,
        c1 = first_x·columns_y + columns_x·first_y,
        c2 = shared_x·columns_y + columns_x·shared_y + second_x·second_columns_y + quadratic · u².

    Only `scores` and `first` depend on the density.
    """

    embedded: Tensor
    scores: Tensor
    first: Tensor
    shared: Tensor
    columns: Tensor
    second: Tensor
    second_columns: Tensor
    quadratic: float = 0.0


def centre(x: Tensor) -> Tensor:
    return x - x.detach().mean(-2, keepdim=True)


def with_ones(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def distance_features(x: Tensor, y: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Rows whose inner products are `scale` times the squared distances."""
    # The scale goes on the data and not on the ones, whose rounding would bias every entry alike.
    left = with_ones(scale * torch.cat([-2 * x, x.square().sum(-1, keepdim=True)], -1))
    return left, torch.cat([with_ones(y), scale * y.square().sum(-1, keepdim=True)], -1)


def isometric_factors(
    embedded: Tensor, scores: Tensor, velocity: Tensor, overlap: float | Tensor, casimir: float
) -> Factored:
    """All but c2, for fields that move the embedding rigidly.

    `velocity` is Σ s_l J_l, and Σ J_l(x)·J_l(y) must be `overlap` − `casimir` · u/2.
    """
    e = centre(embedded)
    lead = 2 * velocity - casimir * e
    first = torch.cat([lead, -(lead * e).sum(-1, keepdim=True) - overlap], -1)
    none = e[..., :0]
    return Factored(e, scores, first, torch.zeros_like(first), with_ones(e), none, none)


def with_radial(factored: Factored, linear: float, quadratic: float = 0.0) -> Factored:
    """Sets c2 to `linear` · u + `quadratic` · u², for the result of `isometric_factors`."""
    e = factored.embedded
    shared = linear * torch.cat([-e, e.square().sum(-1, keepdim=True)], -1)
    return factored._replace(shared=shared, quadratic=quadratic)


def with_second(factored: Factored, second: Tensor, columns: Tensor) -> Factored:
    return factored._replace(
        second=torch.cat([factored.second, second], -1),
        second_columns=torch.cat([factored.second_columns, columns], -1),
    )


def with_distance(factored: Factored, features: Tensor, weight: float) -> Factored:
    """Adds `weight` · ‖features_x − features_y‖² to c2."""
    f = centre(features)
    return with_second(factored, *distance_features(f, f, weight))


def with_twist(factored: Factored, tangents: Tensor) -> Factored | None:
    """Adds c2 = −4 Σ (J_l(x)·(e_y − e_x))², which holds for rotations of the embedding."""
    size = factored.columns.shape[-1]
    if size * (size + 1) // 2 > MOST_COLUMNS:
        return None
    i, j = torch.triu_indices(size, size, device=tangents.device)
    lifted = torch.cat([tangents, -tangents @ factored.embedded.unsqueeze(-1)], -1)
    second = (lifted.mT @ lifted)[..., i, j] * torch.where(i == j, -4, -8)
    return with_second(factored, second, factored.columns[..., i] * factored.columns[..., j])


def weighted(factored: Factored | None, weights: Tensor) -> Factored | None:
    """For an embedding that is √`weights` `(B, 1)` times as large."""
    if factored is None:
        return None
    w = weights.unsqueeze(-1)
    return factored._replace(
        embedded=w.sqrt() * factored.embedded,
        first=w * factored.first,
        second=w.square() * factored.second,
        shared=w.square() * factored.shared,
    )


def joined(parts: list[Factored | None]) -> Factored | None:
    """The features of a product, whose factors must have been asked for no quadratic part."""
    present = [part for part in parts if part is not None]
    if len(present) < len(parts):
        return None
    features = list(zip(*present, strict=True))[:-1]
    return Factored._make([*(torch.cat(column, -1) for column in features), 0.0])
