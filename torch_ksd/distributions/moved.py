"""Any density, seen in another frame or inverted."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils import full_precision, identity_like
from torch_ksd.distributions.batching import Batched, flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.derived import Rearranged
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace
from torch_ksd.distributions.mixtures.rings import arcs
from torch_ksd.distributions.mixtures.sketches import sketch_of, sketched
from torch_ksd.distributions.movable import Movable
from torch_ksd.distributions.peaks import Modes
from torch_ksd.geometry import SE, Motions, make_pose, motions_of, split_pose


class Moved(Rearranged):
    """The density of `left` · X · `right`, or with X⁻¹ if `inverted`, for X from `p`."""

    def __init__(
        self,
        p: Density,
        left: Tensor | None = None,
        right: Tensor | None = None,
        inverted: bool = False,
    ) -> None:
        motions = motions_of(p.manifold, p.point_shape)
        if left is None or right is None:
            like = torch.empty(p.point_shape or (), dtype=p.dtype, device=p.device)
            identity = motions.identity(like)
            left = right = identity.expand(*p.batch_shape, *identity.shape)
        super().__init__(p, left.shape[: left.dim() - motions.ndim])
        self.left, self.right, self.inverted = left, right, inverted

    lists_modes = property(lambda self: self.p.lists_modes)

    @property
    def motions(self) -> Motions:
        return motions_of(self.manifold, self.point_shape)

    def batched_names(self) -> Iterable[str]:
        return ["left", "right"]

    def alike(self, other: Batched) -> Batched:
        bare = isinstance(other, Density) and type(other) is type(self.p)
        return Moved(other) if bare else other  # type: ignore[arg-type]

    def around(self, p: Density) -> "Moved":
        return Moved(p, self.left, self.right, self.inverted)

    def _sides(self, x: Tensor) -> tuple[Tensor, ...]:
        """`x` and the two motions, in shapes and a dtype that combine."""
        x, ndim = x.to(torch.promote_types(x.dtype, self.dtype)), x.dim() - self.fields.point_ndim
        return x, *(self.per_point(side.to(x.dtype), ndim) for side in (self.left, self.right))

    def forth(self, x: Tensor) -> Tensor:
        motions, (x, left, right) = self.motions, self._sides(x)
        with full_precision(x):
            return motions.moved(motions.inverse(x) if self.inverted else x, left, right)

    def back(self, x: Tensor) -> Tensor:
        motions, (x, left, right) = self.motions, self._sides(x)
        with full_precision(x):
            x = motions.moved(x, motions.inverse(left), motions.inverse(right))
            return motions.inverse(x) if self.inverted else x

    def pivot(self) -> Tensor | None:
        if self.inverted or not isinstance(self.manifold, SE) or not self.right[..., :-1, -1].any():
            return None
        R, t = split_pose(self.motions.inverse(self.right.detach()))
        return make_pose(identity_like(R), t)

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        product = self.motions.product
        return Moved(self.p, product(left, self.left), product(self.right, right), self.inverted)

    def _inverted(self) -> Density:
        inverse = self.motions.inverse
        return Moved(self.p, inverse(self.right), inverse(self.left), not self.inverted)

    @property
    def mode(self) -> Tensor:
        return self.forth(self.p.mode)

    def _carried(self, x: Tensor, covariances: Tensor) -> Tensor:
        motions, (x, left, right) = self.motions, self._sides(x)
        with full_precision(x):
            if self.inverted:
                x, covariances = motions.inverse(x), motions.inverse_covariance(x, covariances)
            return motions.moved_covariance(x, covariances, left, right)

    @torch.no_grad()
    def modes(self, k: int, separation: float = 15.0) -> Modes:
        found = self.p.modes(k, separation)
        own = len(self.p.batch_shape)
        x, masses, covariances = (t.expand(*self.batch_shape, *t.shape[own:]) for t in found)
        return Modes(self.forth(x), masses, self._carried(x, covariances))

    @torch.no_grad()
    def whole_covariance(self) -> Tensor:
        carried = self._carried(self.p.mode, self.p.whole_covariance())
        return carried.expand(*self.batch_shape, -1, -1)

    def _of_rotations(self) -> "Moved":
        """The same map, for the rotations of poses."""
        left, right = (side[..., :-1, :-1] for side in (self.left, self.right))
        return Moved(self.p.rotation, left, right, self.inverted)  # type: ignore[attr-defined]

    @property
    def rotation(self) -> Any:
        """On SE(3), the density of the rotation alone."""
        own = self._of_rotations()
        return (own.p.inverse() if self.inverted else own.p).transform(own.left, own.right)

    def orientation_shortfall(self, x: Tensor) -> Tensor:
        marginal = isinstance(self.manifold, SE) and x.shape[-1] == self.manifold.n
        return self.p.orientation_shortfall((self._of_rotations() if marginal else self).back(x))


@sketch_of.register
def _(p: Moved, space: ComponentSpace) -> Components:
    parts = sketched(p.p, space, p.batch_shape)
    left, right = (flat_rows(m, p.batch_shape).unsqueeze(1).double() for m in (p.left, p.right))
    if isinstance(p.manifold, SE) and (p.inverted or right[..., :3, 3].any()):
        parts = arcs(space, parts)
    return space.moved(space.inverted(parts) if p.inverted else parts, left, right)


Movable._wrap_moved = Moved
