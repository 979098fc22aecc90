"""The training loss."""

import math

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import (
    beyond_autocast,
    check_finite,
    check_weights,
    first_failure,
    full_precision,
    holds,
    pad_right,
    safe_divide,
    widen,
)
from torch_ksd.densities.base import Density
from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.kernels import Kernel, resolve_kernel
from torch_ksd.losses._state import hide_aliases
from torch_ksd.losses.fisher_so3 import FisherSO3Objective
from torch_ksd.losses.heads import Family, Head, MatrixFisherHead, make_head
from torch_ksd.losses.objectives import LabelObjective, SetObjective
from torch_ksd.losses.readout import Readout
from torch_ksd.losses.stencil import Stencil
from torch_ksd.manifolds.so import SOFields
from torch_ksd.manifolds.symmetry import SymmetryLike, SymmetryTable


class KSDLoss(nn.Module):
    """Trains a network to predict a density for each input, with no normalising constant.

    >>> loss = KSDLoss()
    >>> output = torch.randn(8, 9, requires_grad=True)  # a network's raw output
    >>> loss(output, torch.eye(3).expand(8, 3, 3)).backward()
    >>> loss.density(output).mode.shape
    torch.Size([8, 3, 3])

    The value follows the negative log-likelihood up to a constant, so it may be negative. With
    `whiten` or `location_weight`, the gradient is not the derivative of the value.

    Args:
        family: `MatrixFisher`, a callable from raw outputs `(B, ...)` to a batched `Density`, or
            a `Head`.
        manifold: The space of the labels; SO(3) by default.
        kernel: By default a Gaussian as wide as the space. With one label an item it is read
            once, here.
        smoothing: The radius, in radians, of the set that stands in for each label. It bounds
            the smallest spread that can be learnt. None takes sets of labels as they are: each
            item's loss is then `ksd_squared` of its set, and the next two options are unused.
        whiten: Whether to scale the fields by the predicted precision, so that confident items
            do not drown the others.
        location_weight: The weight of the likelihood's gradient in the location, which pulls
            back predictions that are half a turn off. It is not part of the KSD.
        symmetry: A `Symmetry`, a group's name or its matrices; or a list of them (None for no
            symmetry), which `object_id` indexes. The copy of each label that is nearest to the
            prediction is scored.
        reduction: `"mean"` (Σ w ℓ / Σ w), `"sum"` (Σ w ℓ) or `"none"` (w ℓ).
    """

    __jit_ignored_attributes__ = ["family", "manifold", "symmetry"]
    family: Family | Head
    manifold: geoopt.Manifold
    symmetry: SymmetryLike

    def __init__(
        self,
        family: Family | Head = MatrixFisher,
        manifold: geoopt.Manifold | None = None,
        kernel: Kernel | None = None,
        smoothing: float | None = 0.1,
        whiten: bool = True,
        location_weight: float = 3.0,
        symmetry: SymmetryLike = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f'reduction must be "mean", "sum" or "none", got {reduction!r}')
        if smoothing is not None and not 0 < smoothing <= 1:
            raise ValueError(f"smoothing must be in (0, 1] radians, or None; got {smoothing}")
        if not 0 <= location_weight < math.inf:
            raise ValueError(f"location_weight must be finite and at least 0: {location_weight}")
        self.head = make_head(family, manifold)
        fields = self.head.fields
        self.kernel = resolve_kernel(kernel, fields)
        # Not submodules: TorchScript cannot hold a manifold, and the head holds the family.
        self.__dict__.update(family=family, manifold=fields.manifold, symmetry=symmetry)
        self.smoothing, self.reduction = smoothing, reduction
        self.whiten, self.location_weight = bool(whiten), float(location_weight)
        self.on_sets = smoothing is None
        if symmetry is not None and not isinstance(fields, SOFields):
            raise ValueError(f"symmetry needs labels in SO(n), not in {fields.space}")
        self.symmetries = SymmetryTable(symmetry, fields.n if isinstance(fields, SOFields) else 3)
        self.readout = Readout(self.head, self.symmetries)
        self.objective = self._choose_objective()
        hide_aliases(self)

    def _choose_objective(self) -> nn.Module:
        fields = self.head.fields
        if self.smoothing is None:
            return SetObjective(self.head, self.kernel)
        if not isinstance(fields, SOFields):
            raise ValueError(
                f"one label an item is supported on SO(n); on {fields.space}, pass sets of labels "
                "with smoothing=None"
            )
        stencil = Stencil(fields, self.kernel, self.smoothing)
        if type(self.head) is MatrixFisherHead and fields.n == 3:
            return FisherSO3Objective(fields, stencil, self.whiten, self.location_weight)
        return LabelObjective(self.head, stencil, self.whiten, self.location_weight)

    def forward(
        self,
        input: Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
    ) -> Tensor:
        """The loss of raw outputs `input` `(B, ...)`. B may be several axes.

        Args:
            target: Labels `(B, *point)`, or with `smoothing=None` sets `(B, m, *point)`.
            weight: Non-negative, `(B,)` for items or `(B, m)` within sets. A label of weight 0 is
                ignored and may be NaN.
            object_id: Integers `(B,)`, each item's entry in a list of symmetries.
        """
        if not torch.jit.is_scripting():
            with full_precision(input):
                return self._forward(input, target, weight, object_id)
        value = self._forward(beyond_autocast(input), beyond_autocast(target), weight, object_id)
        return value if input.dtype == torch.float64 else value.float()

    @torch.jit.unused
    def density(self, input: Tensor, object_id: Tensor | None = None) -> Density:
        """The densities that raw outputs `(B, ...)` stand for; `.mode` is the prediction.

        `object_id` is needed only when some of the listed objects have a continuous axis.
        """
        with full_precision(input):
            batch = input.shape[: input.dim() - self.head.item_ndim(input)]
            items = self.readout(_flatten_batch(input, len(batch)), object_id)
            return self.head.density(items.reshape(*batch, *items.shape[1:]))

    def _forward(
        self, input: Tensor, target: Tensor, weight: Tensor | None, object_id: Tensor | None
    ) -> Tensor:
        batch = self._batch_shape(input, target)
        input, target = widen(input), widen(target)
        item_weight: Tensor | None = None
        set_weight: Tensor | None = None
        if weight is not None:
            item_weight, set_weight = self._split_weight(weight, batch, target, input.dtype)
            input = input.masked_fill(pad_right(item_weight == 0, input.dim()), 0.0)
            present = pad_right(weight > 0, target.dim() - self.head.fields.point_ndim)
            target = self.head.fields.fill_missing(target, present)
        check_finite(input, input.dim() - len(batch), "input")
        target = self.head.fields.checked(target, "target").to(input.dtype)
        input = self.head.prepare(_flatten_batch(input, len(batch)))
        target = _flatten_batch(target, len(batch))
        if not self.symmetries.trivial or object_id is not None:
            input, target = self._match_symmetry(input, target, object_id)
        losses = self.objective(input, target, set_weight).reshape(batch)
        if item_weight is not None:
            losses = losses * item_weight
        if self.reduction == "none":
            return losses
        if self.reduction == "sum":
            return losses.sum()
        if item_weight is not None:
            return safe_divide(losses.sum(), item_weight.sum())
        return losses.mean() if losses.numel() > 0 else losses.sum()

    def _batch_shape(self, input: Tensor, target: Tensor) -> list[int]:
        self.head.fields.check_shape(target, "target")
        split = target.dim() - self.head.fields.point_ndim
        if self.on_sets:
            if split < 2 or target.shape[split - 1] < 2:
                raise ValueError(
                    "with smoothing=None, target must hold sets (B, m, *point) of m >= 2 labels, "
                    f"got {list(target.shape)}. The V-statistic of one label is least for the "
                    "uniform density, so one label an item needs smoothing"
                )
            split -= 1
        batch = list(target.shape[:split])
        if list(input.shape[:split]) != batch:
            hint = "" if self.on_sets or split < 2 else ". Sets of labels need smoothing=None"
            raise ValueError(
                f"input has shape {list(input.shape)}, which does not start with the batch shape "
                f"{batch} of target {list(target.shape)}{hint}"
            )
        return batch

    def _split_weight(
        self, weight: Tensor, batch: list[int], target: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor | None]:
        """The weights of the items `(B,)`, and those within sets, flattened, if given."""
        labels = list(target.shape[: target.dim() - self.head.fields.point_ndim])
        if list(weight.shape) != batch and list(weight.shape) != labels:
            expected = f"{labels} or {batch}" if self.on_sets else f"{batch}"
            raise ValueError(f"weight must have shape {expected}, got {list(weight.shape)}")
        weight = weight.to(dtype)
        check_weights(weight, "weight")
        if weight.dim() == len(batch):
            return weight, None
        count = (weight > 0).sum(-1)
        if not holds(count != 1, "a set has only one label of positive weight"):
            raise ValueError(
                first_failure(count != 1, "weight")[1] + " leaves only one label in its set, "
                "whose V-statistic is least for the uniform density"
            )
        return (count > 0).to(dtype), _flatten_batch(weight, len(batch))

    def _match_symmetry(
        self, input: Tensor, target: Tensor, object_id: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        rows = self.symmetries.rows(input, object_id)
        labels = target if self.on_sets else target.unsqueeze(1)
        labels = self.symmetries.nearest(labels, self.head.guide(input.detach()), rows)
        return self.readout(input, object_id), labels if self.on_sets else labels.squeeze(1)


def _flatten_batch(x: Tensor, ndim: int) -> Tensor:
    return x.unsqueeze(0) if ndim == 0 else x.flatten(0, ndim - 1)
