"""The scores that the field makes of errors: recalls, the area under them, and risk by coverage."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import require_tensors, widen
from torch_ksd.distributions import Density
from torch_ksd.geometry import SymmetryLike
from torch_ksd.metrics.base import MeanPoseMetric, read_weight
from torch_ksd.metrics.surface import Meshes, Models, Pairs

_BOP_STEPS = torch.arange(1, 11)  # times 5% of the diameter, or 5 pixels of an image 640 wide


def _checked(errors: Tensor) -> Tensor:
    require_tensors(errors=errors)
    if errors.numel() == 0 or errors.isnan().any():
        raise ValueError("errors must not be empty or NaN; give a missed object an infinite error")
    return widen(errors).flatten()


def average_recall(errors: Tensor, thresholds: Sequence[float] | Tensor) -> Tensor:
    """The share of `errors` that are below a threshold, averaged over the `thresholds`.

    >>> errors = torch.tensor([0.02, 0.12, torch.inf])  # MSSD over the diameter; one was not found
    >>> tk.metrics.average_recall(errors, 0.05 * torch.arange(1, 11))
    tensor(0.6000)

    Those are BOP's thresholds for MSSD. For MSPD they are 5 to 50 pixels of an image 640 wide.
    """
    errors = _checked(errors)
    return (
        (errors.unsqueeze(1) < torch.as_tensor(thresholds).to(errors).flatten()).to(errors).mean()
    )


def recall_auc(errors: Tensor, limit: float) -> Tensor:
    """The exact area under the recall of the `errors`, for thresholds from 0 to `limit`, over that.

    >>> tk.metrics.recall_auc(torch.tensor([0.0, 50, 300]), 100.0)  # ADD-S in mm, up to 10 cm
    tensor(0.5000)
    """
    if not 0 < limit < math.inf:
        raise ValueError(f"limit must be positive, in the errors' unit; got {limit}")
    return (1 - _checked(errors) / limit).relu().mean()


class RiskCoverage(NamedTuple):
    """For each distinct confidence, from the highest down, what accepting all up to it gives."""

    thresholds: Tensor
    coverage: Tensor
    """The share of the items that is accepted."""
    risk: Tensor
    """Their mean loss."""

    @property
    def area(self) -> Tensor:
        """The mean of the risk over the coverage. Less is better."""
        return (self.risk * self.coverage.diff(prepend=self.coverage[:1] * 0)).sum()


def risk_coverage(confidence: Tensor, losses: Tensor) -> RiskCoverage:
    """How the error of the accepted items grows as less confident ones are accepted.

    >>> curve = tk.metrics.risk_coverage(torch.tensor([0.9, 0.2, 0.6]), torch.tensor([0, 1, 0]))
    >>> curve.coverage, curve.risk
    (tensor([0.3333, 0.6667, 1.0000]), tensor([0.0000, 0.0000, 0.3333]))

    Args:
        confidence: Any score for each item, such as `probability_within` gives.
        losses: Each item's error, or whether it failed.
    """
    require_tensors(confidence=confidence, losses=losses)
    if confidence.shape != losses.shape or confidence.isnan().any():
        raise ValueError(f"confidence must have the losses' shape {list(losses.shape)}, and no NaN")
    losses, (ordered, order) = _checked(losses), confidence.flatten().sort(descending=True)
    thresholds, counts = ordered.unique_consecutive(return_counts=True)
    ends = counts.cumsum(0)
    return RiskCoverage(
        thresholds, (ends / len(losses)).to(losses), losses[order].cumsum(0)[ends - 1] / ends
    )


class _SurfaceMetric(MeanPoseMetric):
    higher_is_better = True

    def __init__(
        self, meshes: Meshes, symmetry: SymmetryLike, setting: object, **kwargs: Any
    ) -> None:
        super().__init__(symmetry, **kwargs)
        self.models = Models(meshes)
        self._identify(setting, repr(self.models.meshes))

    def _scored(self, pairs: Pairs, *rest: Tensor) -> Tensor:
        raise NotImplementedError

    def _add(
        self, preds: Any, target: Tensor, weight: Tensor | None, ids: Tensor | None, *rest: Tensor
    ) -> None:
        """`rest` have the items' axes in front."""
        preds = preds.mode if isinstance(preds, Density) else preds
        require_tensors(preds=preds, target=target, weight=weight, object_id=ids)
        weight = read_weight(weight, target.shape[:-2], widen(target))
        if preds.shape != target.shape or (ids is not None and ids.shape != weight.shape):
            raise ValueError(
                f"preds and object_id must have an entry for each of {list(weight.shape)} poses"
            )
        kept = weight > 0
        pairs = Pairs(
            preds[kept],
            target[kept],
            self.models,
            self.symmetries,
            None if ids is None else ids[kept],
        )
        self.accumulate(
            self._scored(pairs, *(x[kept.cpu()] for x in rest)).to(weight), weight[kept]
        )

    def update(
        self,
        preds: Density | Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
    ) -> None:
        self._add(preds, target, weight, object_id)


class ADDAccuracy(_SurfaceMetric):
    """ADD(-S): the share of poses whose ADD, or ADD-S for a symmetric object, is below a limit.

    Args:
        meshes: As for `add_error`.
        threshold: The limit, as a share of the object's diameter.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def __init__(
        self, meshes: Meshes, threshold: float = 0.1, symmetry: SymmetryLike = None, **kwargs: Any
    ) -> None:
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold is a share of the diameter, such as 0.1; got {threshold}")
        super().__init__(meshes, symmetry, threshold, **kwargs)
        self.threshold = threshold

    def _scored(self, pairs: Pairs, *rest: Tensor) -> Tensor:
        return pairs.each(
            lambda i: pairs.add_or_adds(i) < self.threshold * pairs.models[i].diameter
        )


class ADDAUC(_SurfaceMetric):
    """The `recall_auc` of ADD(-S), or of ADD-S for all objects, as reported on YCB-Video.

    Args:
        meshes: As for `add_error`.
        limit: The largest threshold, in the poses' unit. The usual one is 10 cm.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        nearest: Whether to take ADD-S for every object.
    """

    def __init__(
        self,
        meshes: Meshes,
        limit: float,
        symmetry: SymmetryLike = None,
        nearest: bool = False,
        **kwargs: Any,
    ) -> None:
        recall_auc(torch.zeros(1, device="cpu"), limit)  # which checks it
        super().__init__(meshes, symmetry, (limit, nearest), **kwargs)
        self.limit, self.nearest = limit, nearest

    def _scored(self, pairs: Pairs, *rest: Tensor) -> Tensor:
        return (
            1 - pairs.each(pairs.adds if self.nearest else pairs.add_or_adds) / self.limit
        ).relu()


class MSSDRecall(_SurfaceMetric):
    """BOP's average recall of MSSD, at 5 to 50% of the diameter, over the poses that it is given.

    Args:
        meshes: As for `add_error`.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def __init__(self, meshes: Meshes, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(meshes, symmetry, None, **kwargs)

    def _scored(self, pairs: Pairs, *rest: Tensor) -> Tensor:
        return pairs.each(
            lambda i: (20 * pairs.mssd(i) / pairs.models[i].diameter < _BOP_STEPS).double().mean()
        )


class MSPDRecall(_SurfaceMetric):
    """BOP's average recall of MSPD, at 5 to 50 pixels of an image 640 wide.

    Its `update` also needs `K=`, and `width=` in pixels unless that is 640: one for all items, or
    one for each.

    Args:
        meshes: As for `add_error`.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def __init__(self, meshes: Meshes, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(meshes, symmetry, None, **kwargs)

    def update(  # type: ignore[override]
        self,
        preds: Density | Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
        *,
        K: Tensor,
        width: float | Tensor = 640,
    ) -> None:
        require_tensors(K=K, target=target)
        batch, widths = target.shape[:-2], torch.as_tensor(width).cpu()
        self._add(
            preds, target, weight, object_id, K.cpu().expand(*batch, 3, 3), widths.expand(batch)
        )

    def _scored(self, pairs: Pairs, *rest: Tensor) -> Tensor:
        K, widths = rest
        return ((128 * pairs.mspd(K).cpu() / widths).unsqueeze(1) < _BOP_STEPS).float().mean(1)
