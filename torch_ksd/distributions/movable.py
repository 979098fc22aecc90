"""Moving a density into another frame, inverting it, and making it symmetric."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils import full_precision
from torch_ksd.distributions.batching import Batched, common_batch
from torch_ksd.geometry import SymmetryLike, motions_of


class Movable(Batched):
    """The part of `Density` that does so. Every result is exact, and gradients pass through.

    A family that is closed under a move overrides `_moved` and `_inverted`. Any other density is
    wrapped, by the classes that `moved.py` and `symmetrized.py` put here, as they build on this
    one.
    """

    _wrap_moved: Callable[..., Any]
    _wrap_symmetrized: Callable[..., Any]

    def transform(self: Any, left: Tensor | None = None, right: Tensor | None = None) -> Any:
        """The density of `left` · X · `right`, if X has this one.

        If X takes an object's coordinates to a camera's, `left` is the camera's pose in the new
        frame, and `right` is the pose of a part, such as a handle, in the object's frame. Angles
        add, and a direction is turned by a rotation matrix `left`.

        Args:
            left: One point of the space, or a batch of them that broadcasts against `batch_shape`.
            right: Likewise.
        """
        motions = motions_of(self.manifold, self.point_shape)
        if right is not None:
            motions.require_group("right")
        named = ("left", left), ("right", right)
        given = {name: motions.checked(m, name) for name, m in named if m is not None}
        if not given:
            return self
        dtype = self.dtype
        for motion in given.values():
            dtype = torch.promote_types(dtype, motion.dtype)
        identity = motions.identity(torch.empty(self.point_shape, dtype=dtype, device=self.device))
        shapes = {name: m.shape[: m.dim() - motions.ndim] for name, m in given.items()}
        batch = common_batch({"the density": self.batch_shape} | shapes)
        for name, motion in given.items():
            if motion.shape[len(shapes[name]) :] != identity.shape:
                raise ValueError(f"{name} must end in {list(identity.shape)}: {list(motion.shape)}")
        sides = (given.get(name, identity).to(identity) for name in ("left", "right"))
        p = self if dtype == self.dtype else self.to(dtype)
        p = p.expanded(batch, "the motions") if p.batch_shape or p.can_gather() else p
        with full_precision(self.device):
            return p._moved(*(side.expand(*batch, *identity.shape).clone() for side in sides))

    def inverse(self: Any) -> Any:
        """The density of X⁻¹: that of the camera in the object's frame, for example."""
        motions_of(self.manifold, self.point_shape).require_group("an inverse")
        with full_precision(self.device):
            return self._inverted()

    def symmetrized(self: Any, symmetry: SymmetryLike, object_id: Tensor | None = None) -> Any:
        """The mean of this density over a symmetry, in which equivalent poses are equally likely.

        A loss that is told of a symmetry learns only one copy of each pose, and two views need not
        pick the same. So their predictions must pass through here before they are fused or tracked.

        Args:
            symmetry: As for `KSDLoss`, whose own is `criterion.symmetry`.
            object_id: Each item's entry in a list or a dict of symmetries.
        """
        return self if symmetry is None else Movable._wrap_symmetrized(self, symmetry, object_id)

    def _moved(self, left: Tensor, right: Tensor) -> Any:
        """For checked motions that have the result's batch shape."""
        return Movable._wrap_moved(self, left, right)

    def pivot(self) -> Tensor | None:
        """The shifts on the right that lead to where a moved pose's components were, if any."""
        return None

    def restretched(self, scales: Tensor, shift: Tensor, length_scale: float) -> Any:
        """The density of poses whose translation t has become `scales` * (t + `shift`).

        `scales` is `(*batch_shape, 3)`, and the result's space has this `length_scale`.
        """
        raise ValueError(f"expected a MixtureHead on SE(3), or RotationTranslation; got {self!r}")

    def _inverted(self) -> Any:
        return Movable._wrap_moved(self, inverted=True)
