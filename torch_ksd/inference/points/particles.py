"""Stein variational gradient descent (Liu and Wang, 2016), along the Killing fields.

Each particle moves by a local mean of the scores, and is pushed off by its neighbours. Every mode
has its own kernel and its own scale of steps, both from the shape of its peak.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import check_count, full_precision, pad_right, pick, tracked
from torch_ksd.distributions import Basins, Density, Landscape, find_basins
from torch_ksd.geometry import widths
from torch_ksd.inference.points.candidates import mode_view
from torch_ksd.inference.points.thinning import stein_thin
from torch_ksd.inference.points.weights import check_size, stein_weights
from torch_ksd.stein.sample import ResultFormat, read_sample, sample_size

_TOLERANCE = 0.01  # of the mean pull on a particle, in standard deviations of its mode


class Particles(NamedTuple):
    """What `stein_points` gives."""

    points: Tensor
    """`(..., count, *point)`."""
    weights: Tensor
    """`(..., count)`, with a sum of 1. They carry the masses of the modes, so do not drop them."""
    converged: Tensor
    """Whether each density's particles came to rest."""


@torch.no_grad()
def stein_points(
    p: Density,
    count: int,
    initial: Tensor | None = None,
    max_steps: int = 500,
    generator: torch.Generator | None = None,
) -> Particles:
    """`count` weighted particles that stand for `p` far better than as many independent draws.

    >>> points, weights, converged = tk.stein_points(tk.MatrixFisher(20 * torch.eye(3)), 16)
    >>> points.shape, bool(converged)
    (torch.Size([16, 3, 3]), True)

    Args:
        p: The density, which need not be normalised, or a batch.
        count: The number of particles, at most 2,048.
        initial: Where they start, `(..., n, *point)`; by default, draws from `p`. If n is not
            `count` they are thinned. A mode is found only if some of them lie on its slopes.
        max_steps: After which the particles are returned as they are, with a warning.
        generator: The source of random numbers; by default torch's global one.
    """
    check_count("count", count)
    check_size(count, "stein_points")
    if not isinstance(p, Density):
        raise TypeError(f"p must be a Density, got {type(p).__name__}: use Density(manifold, p)")
    initial = p.sample(max(4 * count, 512), generator) if initial is None else initial
    n = sample_size(p, initial)
    given = read_sample(p, initial.detach(), None)
    result, x = ResultFormat(given.weights.shape[:-1], given.x.dtype), given.flattened().x.double()
    with full_precision(x):
        land = Landscape(p, result.batch_shape, given.x)
        basins = find_basins(land, x)
        if n != count:
            x = pick(x, stein_thin(p, initial, count).view(-1, count))
        x, converged = _descend(basins, x, max_steps, generator)
    if not converged.all():
        warnings.warn(f"the particles still move after {max_steps} steps", stacklevel=3)
    points = result.apply(land.fields.inspect(x)[0])
    return Particles(points, stein_weights(p, points), converged.view(result.batch_shape))


def _stretches(basins: Basins) -> Tensor:
    """The matrices `(B, C, D, D)` that take the embedding to the units of each mode's kernel."""
    every = torch.arange(basins.real.shape[1]).to(basins.labels).expand_as(basins.real)
    view, _, spread = mode_view(basins, every)
    matrices = view.stretched(
        torch.eye(basins.scale.shape[-1]).to(spread).expand(len(spread), -1, -1)
    )
    return (matrices * pad_right(widths.PARTICLES / spread, 3).sqrt()).unflatten(0, every.shape)


def _descend(
    basins: Basins, x: Tensor, max_steps: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    land, fields, stretches = basins.land, basins.land.fields, _stretches(basins)
    centres, axes = fields.embed(basins.peaks), pick(basins.axes, basins.of(x))
    noise = torch.randn(axes.shape[:3], generator=generator, device=x.device).to(x)
    x = fields.flow(x, 0.05 * (noise.unsqueeze(2) @ axes)[:, :, 0])  # or copies would never part
    last, gains = torch.zeros_like(noise), torch.full_like(noise[..., :1], 0.5)
    converged, heights = torch.zeros_like(basins.real[:, 0]), land.heights(x)
    for step in tracked(range(max_steps), "Particles"):
        modes = basins.of(x)
        stretch, axes = pick(stretches, modes), pick(basins.axes, modes)
        z = ((fields.embed(x) - pick(centres, modes)).unsqueeze(2) @ stretch)[:, :, 0]
        tangents = fields.embedded_fields(x) @ stretch
        logits = torch.cdist(z, z).square() / -2
        k = logits.masked_fill(modes.unsqueeze(1) != modes.unsqueeze(2), -torch.inf).softmax(2)
        pull = k @ (land.scores(x) - (tangents * z.unsqueeze(2)).sum(3))
        pull += ((k @ tangents.flatten(2)).view_as(tangents) * z.unsqueeze(2)).sum(3)
        pull = (axes * pull.unsqueeze(2)).sum(3)
        if step >= 20:  # by when particles that started together have begun to part
            converged |= pull.square().mean((1, 2)).sqrt() < _TOLERANCE
        if converged.all():
            break
        # A particle's steps grow while it keeps its course, and are halved when it turns back.
        kept = (pull * last).sum(2, keepdim=True) >= 0
        gains, last = (gains * torch.where(kept, 1.2, 0.5)).clamp_max(100), pull
        moves = land.limited(((gains * pull).unsqueeze(2) @ axes)[:, :, 0], 0.5)
        moved = fields.flow(x, moves)
        # A fall of many nats at once is an overshoot, or a step out of the support.
        reached = land.heights(moved)
        fell = reached < heights - 2 - land.dimension
        gains = gains.where(~fell.unsqueeze(2), gains / 4)
        stay = fell | converged.unsqueeze(1)
        x, heights = x.where(pad_right(stay, x.dim()), moved), heights.where(stay, reached)
    return x, converged
