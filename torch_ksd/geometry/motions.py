"""The rigid motions of a space, and what they do to its points and to a covariance about them.

A covariance is in the coordinates that `Predictor` reports. Leading axes broadcast throughout.
"""

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import block_diagonal, identity_like, require_tensors, small_inverse
from torch_ksd.geometry.adapter.fields import killing_fields
from torch_ksd.geometry.rotations.algebra import hat
from torch_ksd.geometry.spaces.se import SE, make_pose, split_pose
from torch_ksd.geometry.spaces.so import SO
from torch_ksd.geometry.spaces.torus import Torus, wrap


class Motions:
    """Those of a group of rotations, which are its own points. Subclasses serve other spaces."""

    ndim = 2  # the number of a motion's own axes

    def __init__(self, group: geoopt.Manifold) -> None:
        self.group = group

    def checked(self, motion: Tensor, name: str) -> Tensor:
        require_tensors(**{name: motion})
        return killing_fields(self.group).checked(motion, name).as_subclass(Tensor)

    def require_group(self, what: str) -> None:
        """Refuse `what` if the points cannot be multiplied or inverted themselves."""

    def identity(self, like: Tensor) -> Tensor:
        """The motion that moves nothing, for points `like` these."""
        return identity_like(like)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def inverse(self, motion: Tensor) -> Tensor:
        return motion.mT

    def moved(self, x: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return self.product(self.product(left, x), right)

    def moved_covariance(self, x: Tensor, C: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The covariance of left · X · right, if `C` is that of X about `x`."""
        return _congruent(self.group.adjoint(self.inverse(right)), C)

    def inverse_covariance(self, x: Tensor, C: Tensor) -> Tensor:
        """The covariance of X⁻¹."""
        return _congruent(self.group.adjoint(x), C)


class _Poses(Motions):
    """A covariance has the angles in the body's frame, and the translation in the outer one."""

    def inverse(self, motion: Tensor) -> Tensor:
        R, t = split_pose(motion)
        return make_pose(R.mT, -(R * t.unsqueeze(-1)).sum(-2))

    def moved_covariance(self, x: Tensor, C: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return moved_pose_covariance(x, C, left, right)

    def inverse_covariance(self, x: Tensor, C: Tensor) -> Tensor:
        # X⁻¹ is Rᵀ with the translation −Rᵀt, which the inverse's own turn swings about.
        R, shift = split_pose(x)[0], split_pose(self.inverse(x))[1]
        return _swung(C, -_turn_adjoint(R), -R.mT, -shift, identity_like(R), True)


def moved_pose_covariance(x: Tensor, C: Tensor, left: Tensor, right: Tensor) -> Tensor:
    turn, lever = split_pose(right)
    frame = split_pose(left @ x)[0]
    return _swung(C, _turn_adjoint(turn.mT), split_pose(left)[0], lever, frame, False)


def _turn_adjoint(R: Tensor) -> Tensor:
    return R if R.shape[-1] == 3 else torch.ones_like(R[..., :1, :1])


def _swung(
    C: Tensor, turn: Tensor, shift: Tensor, lever: Tensor, frame: Tensor, carried: bool
) -> Tensor:
    """The covariance of `turn` ω and `shift` s + `frame` (ω × `lever`), if C is that of ω and s.

    In space it includes ω × (ω × `lever`)/2, by which an arc leaves its tangent, and ω × `shift` s
    if the turn has `carried` that too. For these the angles' variance is capped at 1 rad².
    """
    eye, planar = identity_like(lever), lever.shape[-1] == 2
    cross = torch.stack([-lever[..., 1:], lever[..., :1]], -2) if planar else -hat(lever)
    lower = pad(frame @ cross, [0, eye.shape[0], turn.shape[-1], 0])
    moved = _congruent(block_diagonal(turn, shift) + lower, C)
    if planar:
        return moved
    cross = -hat(eye) @ shift.unsqueeze(-3) * (0.5 if carried else 0.0)
    outer = eye.unsqueeze(-1) * lever[..., None, None, :]
    arcs = (outer + outer.mT) / 4 - lever[..., None, None] * eye / 2
    forms = pad(arcs, [0, 3, 0, 3]) + pad(cross, [3, 0, 0, 3]) + pad(cross.mT, [0, 3, 3, 0])
    capped = C - C[..., :3] @ small_inverse(C[..., :3, :3] + eye) @ C[..., :3, :]
    forms = forms @ capped.unsqueeze(-3)
    mean = forms.diagonal(0, -2, -1).sum(-1, keepdim=True)
    swing = 2 * forms.flatten(-2) @ forms.mT.flatten(-2).mT + mean * mean.mT
    return moved + pad(_congruent(frame, swing), [3, 0, 3, 0])


class _Directions(Motions):
    """Rotations turn a direction, from the left alone."""

    def require_group(self, what: str) -> None:
        raise ValueError(
            f"{what} has no meaning for a direction, which can only be turned by transform(left=R)."
            " For rotations held as quaternions, train the default head on their matrices"
        )

    def moved(self, x: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return (left @ x.unsqueeze(-1)).squeeze(-1)

    def moved_covariance(self, x: Tensor, C: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return _congruent(left, C)


class _Angles(Motions):
    """Angles add."""

    ndim = 1

    def identity(self, like: Tensor) -> Tensor:
        return like.new_zeros(like.shape[-1])

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return wrap(a + b)

    def inverse(self, motion: Tensor) -> Tensor:
        return -motion

    def moved_covariance(self, x: Tensor, C: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return C

    def inverse_covariance(self, x: Tensor, C: Tensor) -> Tensor:
        return C


def _congruent(A: Tensor, C: Tensor) -> Tensor:
    return A @ C @ A.mT


def motions_of(manifold: geoopt.Manifold, point_shape: torch.Size | None) -> Motions:
    if isinstance(manifold, SE):
        if manifold.n > 3:
            raise ValueError(f"only poses in the plane and in space can be moved: {manifold!r}")
        return _Poses(manifold)
    if isinstance(manifold, SO):
        return Motions(manifold)
    if not isinstance(manifold, geoopt.Sphere | Torus):
        raise ValueError(f"only rotations, poses, directions and angles can be moved: {manifold!r}")
    if point_shape is None:
        raise ValueError(f"to be moved on {manifold!r}, a Density needs its point_shape")
    return _Angles(manifold) if isinstance(manifold, Torus) else _Directions(SO(point_shape[0]))
