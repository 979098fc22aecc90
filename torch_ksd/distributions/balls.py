"""A tolerance about a point: how many draws lie within it, and where it would hold the most."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_ksd._utils import pick
from torch_ksd.distributions.batching import flat_rows
from torch_ksd.geometry import (
    SE,
    SO,
    SymmetryLike,
    SymmetryTable,
    Torus,
    part_distances,
    split_pose,
)


class Ball:
    """For each item, the points within a tolerance of a centre, or of one of its copies."""

    def __init__(
        self,
        p: Any,
        centres: Tensor,
        degrees: float | Tensor,
        distance: float | Tensor | None,
        symmetry: SymmetryLike,
        object_id: Tensor | None,
    ) -> None:
        if not isinstance(p.manifold, SO | SE | geoopt.Sphere | Torus):
            raise ValueError(f"points of {p.fields.space} have no angle between them")
        if distance is not None and not isinstance(p.manifold, SE):
            raise ValueError(f"distance is for poses, and this density is on {p.fields.space}")
        self.p, self.centres = p, flat_rows(centres, p.batch_shape)
        self.turns = (
            2 if p.axial and centres.shape[-1] == 4 else 1
        )  # a quaternion turns half as far
        self.degrees = self._tolerance(degrees, "degrees")
        self.distance = self._tolerance(math.inf if distance is None else distance, "distance")
        self.table = SymmetryTable(symmetry, 3 if symmetry is None else p.fields.rotation_size())
        self.entries = self.table.rows(self.centres, object_id).expand(len(self.centres))

    def _tolerance(self, value: float | Tensor, name: str) -> Tensor:
        given, batch = torch.as_tensor(value).to(self.centres.dtype), self.p.batch_shape
        if not (given > 0).all():
            raise ValueError(f"{name} must be positive, got {value}")
        if given.dim() > 0 and given.shape != batch:
            raise ValueError(f"{name} must be one number, or one an item {list(batch)}: {value}")
        return given.to(self.centres.device).expand(batch).reshape(-1, 1)

    def folded(self, x: Tensor, rows: slice) -> Tensor:
        """Each draw's copy that is nearest to its item's centre."""
        centres = self.centres[rows]
        if self.p.axial:
            return x.where((x * centres.unsqueeze(1)).sum(-1, keepdim=True) >= 0, -x)
        return self.table.nearest(x, centres, self.entries[rows])

    def share(self, x: Tensor, rows: slice) -> Tensor:
        """The share of each item's draws `(b, n, *point)` that lie in its ball."""
        pairs = torch.broadcast_tensors(self.folded(x, rows), self.centres[rows, None])
        angles, *shifts = part_distances(self.p.manifold, *pairs).values()
        inside = angles * self.turns <= self.degrees[rows]
        inside = inside & (shifts[0] <= self.distance[rows]) if shifts else inside
        return inside.to(x.dtype).mean(1)

    def fullest(self, p: Any, x: Tensor, rows: slice) -> Tensor:
        """Where the ball would hold the most of the densities `p`, whose draws are `x`.

        Half of the draws guide a search. The other half judge its results, since the fullest of
        many balls owes part of its count to luck. Where they cannot tell, the higher density wins.
        """

        def heights(points: Tensor) -> Tensor:
            return flat_rows(p.unnormalized_log_prob(p.unflattened(points)), p.batch_shape)

        own, (guides, judges) = self.centres[rows, None], self.folded(x, rows).chunk(2, 1)
        seeds = torch.cat([own, guides[:, :127]], 1)
        reach = self._reach(guides, seeds, rows)
        # A ball of twice the size finds the pairs of peaks that one ball could just span.
        starts = [pick(seeds, (reach <= size).sum(2).topk(4).indices) for size in (1, 2)]
        climbed = self._climbed(torch.cat([own, *starts], 1), guides, rows)
        densest = pick(x, heights(x).topk(4).indices)
        found = torch.cat([own, climbed, densest], 1)
        inside = self._reach(judges, found, rows) <= 1
        counts = inside.sum(2)
        noise = (inside != pick(inside, counts.argmax(1, keepdim=True))).sum(2).sqrt()
        beaten = counts.amax(1, keepdim=True) - counts > 1.5 * noise
        return pick(found, heights(found).masked_fill(beaten, -math.inf).argmax(1, keepdim=True))[
            :, 0
        ]

    def _climbed(self, centres: Tensor, x: Tensor, rows: slice) -> Tensor:
        """Each ball is pulled by the draws at its edge, which starts out soft and hardens."""
        for softness in torch.logspace(-0.4, -1.5, 16, device="cpu").tolist():
            reach = self._reach(x, centres, rows).to(x.dtype)
            edge = (1 - reach) / softness
            pulls = (
                (logsigmoid(edge) + logsigmoid(-edge)).softmax(2) * softness / (reach + softness)
            )
            own, drawn = self._entries(centres), self._entries(x)
            moved = own + pulls @ drawn - pulls.sum(2, keepdim=True) * own
            if isinstance(self.p.manifold, Torus):
                centres = torch.atan2(*moved.chunk(2, -1))
            else:
                centres = self.p.manifold.projx(moved.view_as(centres))
        return centres

    def _reach(self, x: Tensor, centres: Tensor, rows: slice) -> Tensor:
        """How many tolerances `(b, m, n)` lie between each of m centres and each draw."""
        if isinstance(self.p.manifold, SE):
            (R, t), (S, u) = split_pose(x), split_pose(centres)
            shifts = torch.cdist(u - u[:, :1], t - u[:, :1]) / self.distance[rows, None]
            return self._reach_of_turns(R, S, rows).maximum(shifts)
        return self._reach_of_turns(x, centres, rows)

    def _reach_of_turns(self, x: Tensor, centres: Tensor, rows: slice) -> Tensor:
        chords = torch.cdist(self._entries(centres).double(), self._entries(x).double())
        longest = 8**0.5 if x.dim() == 4 else 2
        angles = 2 * (chords / longest).clamp_max(1).asin().rad2deg()
        return angles * self.turns / self.degrees[rows, None]

    def _entries(self, x: Tensor) -> Tensor:
        angles = isinstance(self.p.manifold, Torus)
        return torch.cat([x.sin(), x.cos()], -1) if angles else x.flatten(2)
