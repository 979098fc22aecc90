"""Fitting an estimate's world frame, and its body frame, to those of the truth."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, symmetric
from torch_ksd.geometry import (
    hat,
    make_pose,
    nearest_rotation,
    proper_svd,
    rotation_log,
    split_pose,
)

_STEPS = 20  # of Newton's method at most, which mostly stops after three or four
_GAIN = 1e-4  # a step that takes a smaller share off the variances ends the search
_EXACT = 1e-12  # a smaller relative variance is rounding, and must not become an infinite weight


def _axial(a: Tensor) -> Tensor:
    """The vector v for which a − aᵀ is the cross product with v."""
    return (a - a.T)[[2, 0, 1], [1, 2, 0]]


def _curvature(a: Tensor) -> Tensor:
    """How fast tr(Qᵀ a) falls as the rotation Q leaves the identity about each axis."""
    return a.trace() * identity_like(a) - symmetric(a)


def _axis_in_words(axis: Tensor) -> str:
    return f"({', '.join(f'{round(entry, 3) + 0:g}' for entry in axis.tolist())})"


def _turn_in_words(turn: Tensor) -> str:
    vector = _axial(rotation_log(turn)) / 2
    angle = vector.norm().rad2deg()
    return f"{angle:.2f}°" + f" about {_axis_in_words(vector / vector.norm())}" * bool(angle > 5e-3)


class _Frames(NamedTuple):
    """A turn of the `world` frame, with the best turn of the `body` frame and scale for it.

    `cost` is the log of the product of the variances that are left in rotations and in positions,
    so that neither needs a weight from the user. Its slope in the world's turn is along `slope`.
    `signal` is its curvature: for each axis, the variance of the motion over that of the noise.
    """

    world: Tensor
    body: Tensor
    scale: float
    cost: float
    slope: Tensor
    signal: Tensor


def _scale(turned: Tensor, target: Tensor) -> float:
    return float((turned * target).sum() / turned.square().sum())


def _moment(fitted: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance of true and `fitted` positions over the variance left, and that variance."""
    noise = (fitted - target).square().mean() + _EXACT * target.square().mean()
    return target.T @ fitted / len(target) / noise, noise


def _frames(
    world: Tensor, R: Tensor, S: Tensor, own: Tensor, target: Tensor, scaled: bool
) -> _Frames:
    """Judge a `world` turn on the rotations R and true ones S, and on the centred positions.

    The curvature comes from products of estimate and truth, in which their noise averages out.
    """
    u, _, v = proper_svd(((world @ R).mT @ S).sum(0))
    body = u @ v.T
    fitted, turned = world @ R @ body, own @ world.T
    scale = _scale(turned, target) if scaled else 1.0
    noise = (fitted - S).square().sum((1, 2)).mean() / 6 + _EXACT
    # The body's turn takes up whatever a turn of the world does to all rotations alike.
    varying = ((S - S.mean(0)) @ fitted.mT).mean(0)
    signal = symmetric(varying) / noise
    slope, cost = _axial((S @ fitted.mT).mean(0)) / 2 / noise, noise.log()
    if target.any() and own.any():
        moment, noise = _moment(scale * turned, target)
        signal += _curvature(moment)
        slope += _axial(moment)
        cost += noise.log()
    return _Frames(world, body, scale, float(cost), slope, signal)


def _step(frames: _Frames) -> Tensor:
    """Newton's turn, kept downhill where the cost curves the wrong way, and within a radian.

    It leaves out any axis whose signal is under a thousandth of the noise.
    """
    sizes, axes = torch.linalg.eigh(frames.signal)
    along = (frames.slope @ axes / sizes.abs()).where(sizes.abs() > 1e-3, 0)
    return hat(axes @ along.clamp(-1, 1)).matrix_exp()


def _both_frames(R: Tensor, S: Tensor, own: Tensor, target: Tensor, scaled: bool) -> _Frames:
    """The most likely A and B in S = A R B, where A also turns the positions.

    tr(Sᵀ A R B) is bilinear in the entries of A and B, so a leading singular vector is near ±A. The
    search starts there, at the turn of the positions, and with the body frame left alone.
    """
    linear = torch.linalg.svd(torch.einsum("nac,nbd->abcd", S, R).reshape(9, 9))[0][:, 0].view(3, 3)
    found = []
    for start in ((S @ R.mT).sum(0), target.T @ own, linear, -linear):
        best = _frames(nearest_rotation(start), R, S, own, target, scaled)
        for _ in range(_STEPS):
            tried = _frames(_step(best) @ best.world, R, S, own, target, scaled)
            if not tried.cost < best.cost - _GAIN:
                break
            best = tried
        found.append(best)
    # Of fits that are within a few percent, the first is taken, as it turns the body the least.
    return next(each for each in found if each.cost < min(f.cost for f in found) + 0.05)


def _open_turns(signal: Tensor, motion: str, result: str) -> list[str]:
    """A note on the axes about which the `motion` is no larger than the noise, if there are any."""
    sizes, axes = torch.linalg.eigh(signal)
    weak = sizes < max(1.0, 1e-9 * float(sizes[-1]))  # below that share, a size is rounding
    if not weak.any():
        return []
    about = f"the truth's axis {_axis_in_words(axes[:, 0])}" if weak.sum() == 1 else "some axes"
    return [f"The {motion} cannot determine the alignment about {about}: {result}."]


def aligned(x: Tensor, y: Tensor, poses: bool, how: str) -> tuple[Tensor, str, list[str]]:
    """Return the estimates `x` in the frames of `y`, the alignment's name, and notes on it.

    `"rigid"` and `"scale"` fit the positions by least squares (Umeyama, 1991), and turn rotations
    alone by the mean of their differences. `"body"` and `"body-scale"` fit y = A x B for a turn B.
    """
    scaled, body = how.endswith("scale"), how.startswith("body")
    if scaled and not poses:
        raise ValueError(f"--align {how} needs poses in both files")
    nowhere = x.new_zeros(x.shape[:2])
    (R, t), (S, true) = (split_pose(each) if poses else (each, nowhere) for each in (x, y))
    own, target, spatial = t - t.mean(0), true - true.mean(0), R.shape[-1] == 3
    if body and not spatial:
        raise ValueError(f"--align {how} is for three dimensions")
    if scaled and not (own.any() and target.any()):
        raise ValueError("the positions do not change, which leaves the alignment's scale open")
    if body:
        world, turn, scale, _, _, signal = _both_frames(R, S, own, target, scaled)
        R, words = R @ turn, "aligned in world and body frames"
        notes = [
            f"The alignment is truth = A · estimate · B, where A turns the world frame by "
            f"{_turn_in_words(world)}, and B the body frame by {_turn_in_words(turn)}."
        ]
        notes += _open_turns(signal, "motion", "other pairs of A and B give the same errors")
    elif poses:
        spreads = torch.linalg.svdvals(target.T @ own)
        if not spreads[-2] > 1e-6 * spreads[0]:
            raise ValueError(
                "the positions lie on a line, which leaves the alignment's turn about it open; "
                "--align body uses the rotations too"
            )
        world, words = nearest_rotation(target.T @ own), "aligned rigidly"
        turned = own @ world.T
        scale = _scale(turned, target) if scaled else 1.0
        signal = _curvature(_moment(turned * _scale(turned, target), target)[0])
        result = "the errors of rotation may be far too large. --align body uses the rotations too"
        notes = _open_turns(signal, "positions", result) if spatial else []
    else:
        return nearest_rotation((S @ R.mT).sum(0)) @ R, "aligned by a rotation", []
    if scaled:
        words = f"{words.removesuffix(' rigidly')} with the scale {scale:.6g}"
    moved = make_pose(world @ R, scale * own @ world.T + true.mean(0)) if poses else world @ R
    return moved, words, notes
