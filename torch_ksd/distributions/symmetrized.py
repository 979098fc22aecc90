"""The mean of a density over the symmetries of its object."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import constant, full_precision, on_cpu, pick, require_tensors, uniform_like
from torch_ksd.distributions.batching import flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.derived import Derived
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace
from torch_ksd.distributions.mixtures.rings import (
    MOST_COMPONENTS,
    around_axis,
    thinned,
    twist_precisions,
)
from torch_ksd.distributions.mixtures.sketches import as_mixture, sketch_of, sketched
from torch_ksd.distributions.mixtures.student_mixture import component_space
from torch_ksd.distributions.movable import Movable
from torch_ksd.distributions.peaks import Modes
from torch_ksd.geometry import SymmetryLike, SymmetryTable, motions_of, turns_by

_POINTS_AT_ONCE = 1 << 16  # copies of points, over the whole batch


class Symmetrized(Derived):
    """The mean of p(X S) over the motions S of each item's symmetry.

    Args:
        p: A batch of densities of rotations or poses.
        group: The finite group's motions `(*batch_shape, K, N, N)`.
        shares: 1/K for each of them, or 0 where a smaller group is filled up.
        twist: The generator `(*batch_shape, N, N)` of the turns about a continuous axis, or zeros.
    """

    def __init__(self, p: Density, group: Tensor, shares: Tensor, twist: Tensor) -> None:
        super().__init__(p, p.batch_shape)
        self.group, self.shares, self.twist = group, shares, twist

    def batched_names(self) -> Iterable[str]:
        return ["group", "shares", "twist"]

    def around(self, p: Density) -> "Symmetrized":
        size = p.point_shape[-1]  # type: ignore[index]
        return Symmetrized(
            p, self.group[..., :size, :size], self.shares, self.twist[..., :size, :size]
        )

    @property
    def rotation(self) -> "Symmetrized":
        """On SE(3), the density of the rotation alone."""
        return self.around(self.p.rotation)  # type: ignore[attr-defined]

    @cached_property
    def _steps(self) -> int:
        """How many turns about the axis are summed: one to each standard deviation of the sharpest
        component, at which the trapezoid rule is good to 1e-4."""
        if not self.twist.any():
            return 1
        p, twist = on_cpu((self.p, flat_rows(self.twist, self.batch_shape)))
        space = component_space(self.manifold)
        parts = sketched(p, space, self.batch_shape)
        precisions = twist_precisions(space, parts, twist.double()) * (parts.log_weights > -14)
        return math.ceil(2 * math.pi * float(precisions.max()) ** 0.5) + 16

    def _mean(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The logarithm of the mean of exp(`function`) over the copies of `x`."""
        x, shape = self.by_density(x.to(torch.promote_types(x.dtype, self.dtype)), 2)
        group, shares, twist = (
            flat_rows(t, self.batch_shape).to(x.dtype)
            for t in (self.group, self.shares, self.twist)
        )
        angles = torch.arange(self._steps).to(x) * (2 * math.pi / self._steps)
        with full_precision(x):
            motions = (group.unsqueeze(2) @ turns_by(twist[:, None, None], angles)).flatten(1, 2)
            log_shares = (shares / self._steps).log().repeat_interleave(self._steps, 1).unsqueeze(1)
            means = []
            for block in x.split(max(1, _POINTS_AT_ONCE // max(motions.shape[:2].numel(), 1)), 1):
                points = torch.einsum("bnij,bkjl->bnkil", block, motions)
                values = function(self.unflattened(points.flatten(1, 2)))
                means.append((values.reshape(points.shape[:3]) + log_shares).logsumexp(2))
        return self.by_point(torch.cat(means, 1), shape)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        return self._mean(self.p.unnormalized_log_prob, x)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._mean(self.p.log_prob, self.fields.checked(x, "x"))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        x, group, shares, twist = (
            flat_rows(t, self.batch_shape)
            for t in (self.own_draws(count, generator), self.group, self.shares, self.twist)
        )
        chosen = pick(group, torch.multinomial(shares, count, True, generator=generator))
        turns = turns_by(twist.unsqueeze(1), 2 * math.pi * uniform_like(x[..., 0, 0], generator))
        return x @ motions_of(self.manifold, None).inverse(chosen @ turns)

    @property
    def mode(self) -> Tensor:
        """One of the equivalent modes. Of a density with one mode, it is that one."""
        if self.p.has_one_mode and not self.twist.any():
            return self.p.mode
        return self.modes(1).points.squeeze(len(self.batch_shape))

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        return as_mixture(self).modes(k, separation)

    def whole_covariance(self) -> Tensor:
        space, mixture = component_space(self.manifold), as_mixture(self)
        x = flat_rows(space.vectors(self.mode.detach()), self.batch_shape).unsqueeze(1)
        return self.unflattened(space.covariance(x, mixture.parts))


@sketch_of.register
def _(p: Symmetrized, space: ComponentSpace) -> Components:
    group, shares, twist = (
        flat_rows(t, p.batch_shape).double() for t in (p.group, p.shares, p.twist)
    )
    room = max(MOST_COMPONENTS // shares.shape[1], 8)
    parts = sketched(p.p, space, p.batch_shape)
    parts = around_axis(space, parts, twist, room) if twist.any() else thinned(parts, room)
    return space.copies(parts, motions_of(p.manifold, None).inverse(group), shares.log())


def _symmetrized(p: Any, symmetry: SymmetryLike, object_id: Tensor | None) -> Symmetrized:
    require_tensors(object_id=object_id)
    table = SymmetryTable(symmetry, p.fields.rotation_size())
    eye = torch.eye(p.point_shape[-1], dtype=p.dtype, device=p.device)
    eyes = eye.expand(p.batch_shape.numel(), -1, -1)
    rows = table.rows(eyes, object_id).expand(len(eyes))
    group, log_shares = table.copies(eyes, rows)
    spare = len(eye) - table.twists.shape[-1]
    twist = pad(constant(table.twists, eye), (0, spare, 0, spare))[rows]
    return Symmetrized(p, *map(p.unflattened, (group, log_shares.exp(), twist)))


Movable._wrap_symmetrized = _symmetrized
