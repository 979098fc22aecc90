"""What the pose metrics share: reading a batch, and a weighted mean."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_ksd._tensors import check_finite, check_weights, full_precision, widen
from torch_ksd.densities.base import Density
from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.manifolds.so import SO, SOFields
from torch_ksd.manifolds.symmetry import SymmetryLike, SymmetryTable, average_about

_FIELDS = SOFields(SO(3))


class PoseBatch(NamedTuple):
    """Checked predictions and labels `(B, 3, 3)`, with weights and rows of the symmetry table."""

    matrices: Tensor
    target: Tensor
    weight: Tensor
    rows: Tensor


def read_batch(
    preds: Density | Tensor,
    target: Tensor,
    weight: Tensor | None,
    object_id: Tensor | None,
    symmetries: SymmetryTable,
) -> PoseBatch:
    if isinstance(preds, Density):
        preds = preds.F if isinstance(preds, MatrixFisher) else preds.mode
    _FIELDS.check_shape(target, "target")
    batch = target.shape[:-2]
    if preds.shape not in (target.shape, (*batch, 9)):
        raise ValueError(
            f"preds must have shape {list(target.shape)} or {[*batch, 9]}, got {list(preds.shape)}"
        )
    matrices = widen(preds).reshape(target.shape)
    weight = matrices.new_ones(batch) if weight is None else weight.to(matrices)
    if weight.shape != batch:
        raise ValueError(f"weight must have shape {list(batch)}, got {list(weight.shape)}")
    check_weights(weight, "weight")
    matrices = _FIELDS.fill_missing(matrices, weight > 0)
    check_finite(matrices, 2, "preds")
    target = _FIELDS.checked(_FIELDS.fill_missing(target, weight > 0), "target").to(matrices.dtype)
    matrices = matrices.reshape(-1, 3, 3)
    rows = symmetries.rows(matrices, object_id)
    matrices = average_about(matrices, symmetries.axis(matrices, rows))
    return PoseBatch(matrices, target.reshape(-1, 3, 3), weight.reshape(-1), rows)


class PoseMetric(Metric):
    """A summary of one value for each item. A subclass defines `values` and `accumulate`."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.symmetries = SymmetryTable(symmetry)

    def values(self, batch: PoseBatch) -> Tensor:
        raise NotImplementedError

    def accumulate(self, values: Tensor, weight: Tensor) -> None:
        raise NotImplementedError

    def update(
        self,
        preds: Density | Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
    ) -> None:
        with torch.no_grad(), full_precision(target):
            batch = read_batch(preds, target, weight, object_id, self.symmetries)
            self.accumulate(self.values(batch), batch.weight)


class MeanPoseMetric(PoseMetric):
    """The weighted mean of the values; NaN until an item of positive weight has been seen."""

    total: Tensor
    mass: Tensor

    def __init__(
        self, symmetry: SymmetryLike = None, shape: tuple[int, ...] = (), **kwargs: Any
    ) -> None:
        super().__init__(symmetry, **kwargs)
        self.add_state("total", torch.zeros(shape), dist_reduce_fx="sum")
        self.add_state("mass", torch.zeros(()), dist_reduce_fx="sum")

    def accumulate(self, values: Tensor, weight: Tensor) -> None:
        self.total += (values * weight).sum(-1)
        self.mass += weight.sum()

    def compute(self) -> Tensor:
        return self.total / self.mass
