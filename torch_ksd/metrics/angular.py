"""How far predicted rotations, directions and angles are from their labels, in degrees."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, widen
from torch_ksd.distributions import Density, orientation_labels
from torch_ksd.geometry import (
    SE,
    SO,
    SymmetryLike,
    SymmetryTable,
    Torus,
    killing_fields,
    nearest_rotation,
    part_distances,
    unit_quaternion,
)
from torch_ksd.metrics.base import (
    MeanPoseMetric,
    MedianPoseMetric,
    PoseBatch,
    PoseMetric,
    Update,
    read_batch,
    read_weight,
)


def _rotation_degrees(batch: PoseBatch, symmetries: SymmetryTable) -> Tensor:
    predicted = nearest_rotation(batch.matrices)
    nearest = symmetries.nearest(batch.target.unsqueeze(1), predicted, batch.rows).squeeze(1)
    q = unit_quaternion(predicted.mT @ nearest)  # the arccosine of the trace loses small angles
    return torch.rad2deg(2 * torch.atan2(q[:, 1:].norm(dim=-1), q[:, 0]))


def _other_space(preds: Density | Tensor, target: Tensor) -> tuple[geoopt.Manifold, bool] | None:
    """For labels that are no 3 × 3 rotations or poses: their space, and whether they are axes.

    A density tells both. Of plain tensors, rows of 4 are quaternions, rows of 3 directions, and
    rows of 1 angles.
    """
    if isinstance(preds, Density):
        plain = isinstance(preds.manifold, geoopt.Sphere | Torus)
        turns = isinstance(preds.manifold, SO) and preds.manifold.n != 3
        return (preds.manifold, preds.axial) if plain or turns else None
    if target.shape[-2:] in ((3, 3), (4, 4)) or preds.shape != target.shape:
        return None
    spaces = {(1,): (Torus(), False), (3,): (geoopt.Sphere(), False), (4,): (geoopt.Sphere(), True)}
    return spaces.get(tuple(target.shape[-1:]))  # type: ignore[arg-type]


def _degrees(update: Update, symmetries: SymmetryTable) -> tuple[Tensor, Tensor]:
    """Each item's error and its weight, both in the batch's shape."""
    preds, target, weight, object_id = update
    if isinstance(preds, Density) and isinstance(preds.manifold, SE) and preds.manifold.n != 3:
        preds = preds.orientation_part
        target = orientation_labels(preds, target, False)
    if (other := _other_space(preds, target)) is None:
        batch, shape = read_batch(update, symmetries), target.shape[:-2]
        return _rotation_degrees(batch, symmetries).reshape(shape), batch.weight.reshape(shape)
    (manifold, axial), modes = other, widen(preds.mode if isinstance(preds, Density) else preds)
    fields = killing_fields(manifold)
    if not symmetries.trivial or object_id is not None:
        raise ValueError(f"symmetry needs 3 x 3 rotations or poses, not {fields.space}")
    if modes.shape != target.shape:
        raise ValueError(f"target must have shape {list(modes.shape)}, got {list(target.shape)}")
    weight = read_weight(weight, target.shape[: target.dim() - fields.point_ndim], modes)
    x = fields.checked(fields.fill_missing(modes, weight > 0), "preds")
    y = fields.checked(fields.fill_missing(target, weight > 0), "target").to(x)
    y = y.where((x * y).sum(-1, keepdim=True) >= 0, -y) if axial else y
    (angles,) = part_distances(manifold, x, y).values()
    is_quaternion = axial and x.shape[-1] == 4  # which turns half as far as its rotation
    return (2 * angles if is_quaternion else angles), weight


class _AngularMetric(PoseMetric):
    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        errors, weight = _degrees(update, self.symmetries)
        return errors.flatten(), weight.flatten()


def angular_error(
    preds: Density | Tensor,
    target: Tensor,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
) -> Tensor:
    """The angle in degrees, `(...)`, from each prediction to the nearest copy of its label.

    For unit quaternions it is the rotation's angle, for axes that to the nearer end, and for
    several angles the root of the sum of their squared errors. Pass directions, quaternions and
    angles as `loss.density(output)` where you can, since a plain batch of three directions looks
    like a matrix.

    >>> quarter_turn = torch.tensor([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    >>> tk.metrics.angular_error(quarter_turn, torch.eye(3)).round()
    tensor(90.)
    >>> tk.metrics.angular_error(quarter_turn, torch.eye(3), symmetry="C4").round()
    tensor(0.)

    Args:
        preds: Predicted densities, rotations or poses.
        target: The labels.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        object_id: Each item's entry in a list or a dict of symmetries.
    """
    symmetries = SymmetryTable(symmetry)
    with full_precision(target):
        return _degrees(Update(preds, target, None, object_id), symmetries)[0]


class MeanAngularError(_AngularMetric, MeanPoseMetric):
    """The weighted mean of `angular_error`.

    >>> rotations = tk.SO(3).random(8, 3, 3)
    >>> bool(tk.metrics.MeanAngularError()(rotations, rotations) < 0.01)
    True

    Args:
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    higher_is_better = False

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(symmetry, **kwargs)


class MedianAngularError(_AngularMetric, MedianPoseMetric):
    """The weighted median of `angular_error`; with equal weights, NumPy's median.

    Args:
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """


class AngularAccuracy(_AngularMetric, MeanPoseMetric):
    """The share of errors below a threshold in degrees, or below each of several.

    Args:
        thresholds: An angle in degrees, or several.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    higher_is_better = True

    def __init__(
        self,
        thresholds: float | Sequence[float] = (15.0, 30.0),
        *,
        symmetry: SymmetryLike = None,
        **kwargs: Any,
    ) -> None:
        limits = torch.tensor(thresholds, dtype=torch.float64, device="cpu")
        if not ((limits > 0) & (limits <= 180)).all():
            raise ValueError(f"thresholds are in degrees, above 0 and up to 180; got {thresholds}")
        super().__init__(symmetry, limits.shape, **kwargs)
        self.thresholds = limits
        self._identify(limits.tolist())

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        errors, weight = super().measure(update)
        return errors < self.thresholds.to(errors).unsqueeze(-1), weight
