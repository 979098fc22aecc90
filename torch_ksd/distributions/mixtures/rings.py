"""Copying a mixture's components round a symmetry, cutting rings into arcs, and thinning them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import block_diagonal, identity_like, pick
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, joined, picked
from torch_ksd.geometry import hat, turns_by

MOST_COMPONENTS = 512  # eight for each of an icosahedron's modes
_LEAST_RING = -4.0  # the log-weight of the lightest that is cut, so that fifty at most are
_ARCS = 24  # the pieces of a ring. Over 15° it leaves its tangent by under 1% of its radius


def priority_sample(log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` places of each row, and their new weights (Duffield, Lund and Thorup, 2007).

    Heavy ones stay as they are. Light ones are drawn, and stand in for those that are not, so
    that no part of a density loses its mass merely because it is shared among many.
    """
    places = torch.arange(log_weights.shape[1], device=log_weights.device)
    if len(places) <= count:
        return places.expand_as(log_weights), log_weights
    evenly = (places + 1).double() * (5**0.5 - 1) / 2 % 1
    priorities, chosen = (log_weights - evenly.log()).topk(count + 1)
    weights = pick(log_weights, chosen[:, :-1]).maximum(priorities[:, -1:])
    return chosen[:, :-1], weights.log_softmax(1)


def thinned(parts: Components, count: int) -> Components:
    chosen, log_weights = priority_sample(parts.log_weights, count)
    return picked(parts, chosen)._replace(log_weights=log_weights)


def _twist_steps(space: ComponentSpace, parts: Components, twist: Tensor) -> Tensor:
    """The way `(B, N, f, 1)` that each centre moves under a `twist` `(B, n, n)`."""
    turn = twist[:, None, [2, 0, 1], [1, 2, 0], None].expand(-1, parts.df.shape[1], -1, -1)
    if space.dimension == space.angles:
        return turn
    return torch.cat([turn, (space.points(parts.centres) @ twist.unsqueeze(1))[..., :3, 3:]], 2)


def twist_precisions(space: ComponentSpace, parts: Components, twist: Tensor) -> Tensor:
    """Each component's precision `(B, N)` in the angle of a turn about its item's axis."""
    return (parts.roots.mT @ _twist_steps(space, parts, twist)).square().sum([-2, -1])


def around_axis(space: ComponentSpace, parts: Components, twist: Tensor, count: int) -> Components:
    """About `count` arcs, which carry the mixture round an axis. A `twist` of zeros leaves it."""
    parts, step = thinned(parts, max(count // _ARCS, 2)), 2 * math.pi / _ARCS
    way = _twist_steps(space, parts, twist)
    # Arcs whose standard deviation is 0.7 of their spacing sum to a ring that is even to 1%.
    smeared = space.covariances(parts.roots) + (0.7 * step) ** 2 * way * way.mT
    parts = parts._replace(roots=space.roots_of(smeared.inverse(), parts.centres))
    turns = turns_by(twist.unsqueeze(1), step * torch.arange(_ARCS).to(twist))
    return space.copies(parts, turns, torch.zeros_like(turns[..., 0, 0]).log_softmax(1))


def arcs(space: ComponentSpace, parts: Components) -> Components:
    """The mixture with its rings cut into arcs, which are short enough to be treated as straight.

    A ring is a component whose standard deviation is above 30° about one axis, and under a third of
    that about another.
    """
    if space.angles < 3:
        return parts
    turns = parts.roots[..., :3, :3]
    turns = turns @ turns.mT
    trace = turns.diagonal(0, -2, -1).sum(-1)
    # The least eigenvalue, where it is far below the others, is the determinant over their product.
    least = 2 * turns.det() / (trace.square() - turns.square().sum([-2, -1]))
    rings = (least < 4) & (trace > 40) & (parts.log_weights > _LEAST_RING)
    if not rings.any():
        return parts
    whole = parts._replace(log_weights=parts.log_weights.masked_fill(rings, -math.inf))
    weights, chosen = parts.log_weights.masked_fill(~rings, -math.inf).topk(int(rings.sum(1).max()))
    parts = picked(parts, chosen)._replace(log_weights=weights)
    precisions, axes = torch.linalg.eigh(pick(turns, chosen))
    # The ring's own profile, at even steps that reach to 4 standard deviations or right round.
    step = 2 / _ARCS * (4 * precisions[..., :1].clamp_min(1e-6).rsqrt()).clamp_max(math.pi)
    angles = step * (torch.arange(_ARCS).to(step) - (_ARCS - 1) / 2)
    deficits = precisions[..., :1] * (2 * (angles / 2).sin()).square()
    profile = (
        (deficits / parts.df.unsqueeze(2)).log1p() * (parts.df.unsqueeze(2) + 1) / -2
    ).log_softmax(2)
    covariances, axis = space.covariances(parts.roots), axes[..., :1]
    way = covariances[..., :3] @ axis
    way = way / (axis.mT @ way[..., :3, :])
    moves = torch.cat(
        [
            2 * (angles / 2).tan().unsqueeze(3) * way.mT[..., :3],
            angles.sin().unsqueeze(3) * way.mT[..., 3:],
        ],
        3,
    )
    centres = space.stepped(parts.centres.unsqueeze(2), moves)
    # Each is the ring given its angle, and then smeared along it. Its cross-section turns half as
    # far.
    along = pad(axis, (0, 0, 0, way.shape[2] - 3))
    given = space.factors(parts.roots) @ space.factors(parts.roots).mT + 1e8 * along * along.mT
    covariances = given.inverse() + (0.7 * step.unsqueeze(3)) ** 2 * way * way.mT
    half = turns_by(hat(axis.mT), -angles / 2)
    half = block_diagonal(half, identity_like(half)) if way.shape[2] > 3 else half
    roots = space.roots_of((half @ covariances.unsqueeze(2) @ half.mT).inverse(), centres)
    log_weights = parts.log_weights.unsqueeze(2) + profile
    pieces = Components(
        log_weights.flatten(1),
        centres.flatten(1, 2),
        roots.flatten(1, 2),
        parts.df.repeat_interleave(_ARCS, 1),
    )
    parts = joined([whole, pieces])
    return thinned(parts, min(MOST_COMPONENTS, int(parts.log_weights.isfinite().sum(1).max())))
