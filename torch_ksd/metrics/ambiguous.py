"""How well a prediction with several modes matches the poses that an input could have.

The equivalent poses of an item come from a `symmetry`, or are given as a set: `target` is then
`(B, m, *point)`, and a `weight` of shape `(B, m)` marks the padding of a short set by zeros.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import as_sets, pad_right
from torch_ksd.distributions import (
    ComponentSpace,
    Density,
    check_modes,
    component_space,
    orientation_labels,
)
from torch_ksd.geometry import SymmetryLike
from torch_ksd.metrics.base import MeanPoseMetric, Update, read_weight

_BLOCK = 1 << 21  # pairs of points compared at once


class _Equivalents(NamedTuple):
    """Predictions, and their equivalent labels as vectors `(B, m, D)` of which some are padding."""

    p: Density
    space: ComponentSpace
    labels: Tensor
    present: Tensor
    weight: Tensor

    def vectors(self, points: Tensor) -> Tensor:
        """Points `(*batch, n, *point)` as `(B, n, D)`."""
        vectors = self.space.vectors(points.to(self.labels))
        return vectors.reshape(len(self.labels), *vectors.shape[-2:])

    def draws(self, count: int) -> Tensor:
        # With a generator of its own, evaluation repeats and leaves training's randomness alone.
        return self.vectors(self.p.sample(count, torch.Generator(self.p.device).manual_seed(0)))

    def blocks(self, x: Tensor) -> zip:
        """`x`, the labels and their marks, a few items at a time."""
        size = max(1, _BLOCK // (max(x.shape[1], self.labels.shape[1]) * self.labels.shape[1]))
        return zip(x.split(size), self.labels.split(size), self.present.split(size), strict=True)

    def degrees_to_nearest(self, x: Tensor) -> Tensor:
        """From each of the vectors `x` `(B, n, D)` to the nearest label of its item."""
        cosines = [
            self.space.cosines(block, labels).masked_fill_(~present.unsqueeze(1), -1).amax(2)
            for block, labels, present in self.blocks(x)
        ]
        return torch.cat(cosines).clamp(-1, 1).acos().rad2deg()


class _EquivalentsMetric(MeanPoseMetric):
    def _read(self, update: Update) -> _Equivalents:
        preds, target, weight, ids = update
        if not isinstance(preds, Density):
            raise TypeError(f"{type(self).__name__} needs densities: pass loss.density(output)")
        preds, symmetric = preds.orientation_part, not self.symmetries.trivial or ids is not None
        target = orientation_labels(preds, target, symmetric)
        space, fields, batch = component_space(preds.manifold), preds.fields, preds.batch_shape
        if preds.axial or list(preds.point_shape or ()) != space.point_shape:
            raise ValueError(
                f"{type(self).__name__} takes rotation matrices, poses, directions (B, 3) or one "
                f"angle (B, 1), and not axes, quaternions or other shapes; got {preds!r}"
            )
        preds.check_shape(target)
        shape = target.shape[: target.dim() - fields.point_ndim]
        as_sets(target, batch, shape, "target")  # which refuses any other shape
        per_label = weight is not None and weight.dim() > len(batch)
        empty = torch.empty((), dtype=preds.dtype, device=preds.device)
        weight = read_weight(weight, shape if per_label else batch, empty)
        present = pad_right(weight > 0, len(shape)).expand(shape)
        labels = fields.checked(fields.fill_missing(target, present), "target").to(weight)
        labels, present = (as_sets(x, batch, shape, "target") for x in (labels, present))
        weight = present.any(1).to(weight) if per_label else weight.flatten()
        if symmetric:
            labels, log_shares = self.symmetries.listed_copies(labels, ids)
            present = present.repeat_interleave(labels.shape[1] // present.shape[1], 1)
            present = present & (log_shares > -math.inf)
        return _Equivalents(preds, space, space.vectors(labels), present, weight)

    def of_equivalents(self, items: _Equivalents) -> Tensor:
        raise NotImplementedError

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        items = self._read(update)
        return self.of_equivalents(items), items.weight


def _checked_threshold(threshold: float) -> float:
    if not 0 < threshold <= 180:
        raise ValueError(f"threshold is in degrees, above 0 and up to 180; got {threshold}")
    return float(threshold)


class TopKAccuracy(_EquivalentsMetric):
    """The share of items with one of their `k` heaviest modes within `threshold` degrees.

    Args:
        k: How many modes count.
        threshold: In degrees.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    higher_is_better = True

    def __init__(
        self, k: int = 5, threshold: float = 15.0, *, symmetry: SymmetryLike = None, **kwargs: Any
    ) -> None:
        super().__init__(symmetry, **kwargs)
        check_modes(k, 15.0)
        self.k, self.threshold = k, _checked_threshold(threshold)
        self._identify(k, threshold)

    def of_equivalents(self, items: _Equivalents) -> Tensor:
        points = items.p.modes(self.k).points
        return items.degrees_to_nearest(items.vectors(points)).amin(1) < self.threshold


class Spread(_EquivalentsMetric):
    """The mean angle in degrees from a draw of the prediction to the nearest equivalent pose.

    It is small when all the mass lies on right answers, even if on only one of them.

    Args:
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    higher_is_better = False

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(symmetry, **kwargs)

    def of_equivalents(self, items: _Equivalents) -> Tensor:
        return items.degrees_to_nearest(items.draws(128)).mean(1)  # to a tenth, item by item


class Recall(_EquivalentsMetric):
    """The share of the equivalent poses that the prediction has found.

    A pose is found if the mass within `threshold` degrees of it is at least a quarter of what an
    even spread over the equivalent poses would put there.

    Args:
        threshold: In degrees.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    higher_is_better = True

    def __init__(
        self, threshold: float = 15.0, *, symmetry: SymmetryLike = None, **kwargs: Any
    ) -> None:
        super().__init__(symmetry, **kwargs)
        self.threshold = _checked_threshold(threshold)
        self._identify(threshold)

    def of_equivalents(self, items: _Equivalents) -> Tensor:
        least, recalls = math.cos(math.radians(self.threshold)), []
        # Each of an icosahedron's 60 poses expects 17 of these, and needs 5 to count as found.
        for draws, labels, present in items.blocks(items.draws(1024)):
            shares = present / present.sum(1, keepdim=True).clamp_min(1)
            predicted = (items.space.cosines(labels, draws) >= least).float().mean(2)
            even = ((items.space.cosines(labels, labels) >= least) * shares.unsqueeze(1)).sum(2)
            recalls.append((shares * (predicted >= even / 4)).sum(1))
        return torch.cat(recalls)


class ComponentsInUse(MeanPoseMetric):
    """The mean of a mixture's `components_in_use`. Above 0.7, the head needs more components."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        if (shares := getattr(update.preds, "components_in_use", None)) is None:
            raise TypeError("ComponentsInUse needs the density of a MixtureHead")
        return shares.flatten(), read_weight(update.weight, shares.shape, shares).flatten()
