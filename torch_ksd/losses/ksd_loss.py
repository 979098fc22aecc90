"""The training loss."""

import math
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import (
    beyond_autocast,
    check_finite,
    check_weights,
    first_failure,
    flatten_batch,
    full_precision,
    holds,
    pad_right,
    require_tensors,
    safe_divide,
    widen,
)
from torch_ksd.densities.base import Density
from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.kernels import GaussianKernel, Kernel, check_kernel
from torch_ksd.losses._state import hide_aliases
from torch_ksd.losses.heads import make_head
from torch_ksd.losses.heads.base import Family, Head
from torch_ksd.losses.objectives import LabelObjective, SetObjective
from torch_ksd.losses.readout import Readout
from torch_ksd.losses.region import Region
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds.se import SEFields
from torch_ksd.manifolds.so import SOFields
from torch_ksd.manifolds.symmetry import SymmetryLike, SymmetryTable

_FIXED = ("family", "manifold", "kernel", "smoothing", "whiten", "location_weight", "symmetry")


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
        family: A family with a built-in head (`docs/heads.md`), a callable from raw outputs
            `(B, ...)` to a batched `Density`, or a `Head`.
        manifold: The space of the labels; by default the head's usual one, or SO(3).
        kernel: By default a Gaussian: on sets `ksd_squared`'s, and for one label τ = 1. With
            one label an item it is read once, here.
        smoothing: The radius, in radians, of the set that stands in for each label. It bounds
            the smallest spread that can be learnt. None takes sets of labels as they are: each
            item's loss is then `ksd_squared` of its set, and the next two options are unused.
            A `MixtureHead` takes the limit of no smoothing, and averages its loss over a set.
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
        check_kernel(kernel)
        self.kernel = kernel
        # Not submodules: TorchScript cannot hold a manifold, and the head holds the family.
        self.__dict__.update(family=family, manifold=fields.manifold, symmetry=symmetry)
        self.smoothing, self.reduction = smoothing, reduction
        self.whiten, self.location_weight = bool(whiten), float(location_weight)
        self.on_sets = smoothing is None
        if symmetry is not None and not isinstance(fields, SOFields | SEFields):
            raise ValueError(f"symmetry needs labels in SO(n) or SE(n), not in {fields.space}")
        size = fields.n if isinstance(fields, SOFields | SEFields) else 3
        self.symmetries = SymmetryTable(symmetry, size)
        self.readout = Readout(self.head, self.symmetries)
        self.objective = self._choose_objective()
        hide_aliases(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "objective" in self._modules:
            raise AttributeError(f"{name} is fixed once the loss is built; make a new KSDLoss")
        super().__setattr__(name, value)

    @cached_property
    def out_features(self) -> int | None:
        """The width of the network's last layer; None if it depends on the labels' dimension."""
        return self.head.out_features

    @property
    def temperature(self) -> float:
        """What `density` divides the predicted precisions by: 1, until `calibrate` fits it."""
        return self.readout.calibration.temperature

    def _choose_objective(self) -> nn.Module:
        kernel = GaussianKernel() if self.kernel is None else self.kernel
        smoothing, symmetric = self.smoothing or 0.0, self.symmetry is not None
        options = LabelOptions(kernel, smoothing, self.whiten, self.location_weight, symmetric)
        if self.on_sets:
            own = self.head.set_objective(options)
            return SetObjective(self.head, self.kernel) if own is None else own
        if kernel.scales is not None:
            raise ValueError("a kernel's scales apply to sets of labels only, with smoothing=None")
        tuned = self.head.tuned_objective(options)
        return LabelObjective(self.head, options) if tuned is None else tuned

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
            require_tensors(input=input, target=target, weight=weight, object_id=object_id)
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
            items = self.readout(flatten_batch(input, len(batch)), object_id)
            return self.readout.density(items, batch, self.temperature)

    @torch.jit.unused
    def region(self, input: Tensor, level: float = 0.9, object_id: Tensor | None = None) -> Region:
        """Split-conformal sets for raw outputs `(B, ...)`. The loss must come from `calibrate`."""
        require_tensors(input=input, object_id=object_id)
        with full_precision(input):
            batch = input.shape[: input.dim() - self.head.item_ndim(input)]
            check_finite(input, input.dim() - len(batch), "input")
            items = self.readout(flatten_batch(input, len(batch)), object_id)
            return Region(self.readout, items, batch, object_id, level)

    def _forward(
        self, input: Tensor, target: Tensor, weight: Tensor | None, object_id: Tensor | None
    ) -> Tensor:
        batch = self._batch_shape(input, target)
        input, target = widen(input), widen(target)
        item_weight: Tensor | None = None
        set_weight: Tensor | None = None
        if weight is not None:
            item_weight, set_weight = self._split_weight(weight, batch, target, input.dtype)
            ignored = pad_right(item_weight == 0, input.dim())
            input = torch.where(ignored, input.detach().nan_to_num(1.0, 1.0, 1.0), input)
        check_finite(input, input.dim() - len(batch), "input")
        target = self._checked_labels(target, weight, len(batch)).to(input.dtype)
        input = self.head.prepare(flatten_batch(input, len(batch)))
        target = flatten_batch(target, len(batch))
        self._check_sizes(input, target)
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

    def _checked_labels(self, target: Tensor, weight: Tensor | None, batch_ndim: int) -> Tensor:
        if weight is None:
            return self.head.fields.checked(target, "target")
        if weight.dim() > batch_ndim:
            return self.head.fields.checked_sample(target, "target", weight > 0)
        present = pad_right(weight > 0, target.dim() - self.head.fields.point_ndim)
        return self.head.fields.checked(self.head.fields.fill_missing(target, present), "target")

    def _check_sizes(self, input: Tensor, target: Tensor) -> None:
        expected = self.head.point_shape(input)
        if expected is not None:
            found = list(target.shape[target.dim() - len(expected) :])
            if found != expected:
                raise ValueError(
                    f"input describes points of shape {expected}, but those of target have shape "
                    f"{found}"
                )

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
        return (count > 0).to(dtype), flatten_batch(weight, len(batch))

    def _match_symmetry(
        self, input: Tensor, target: Tensor, object_id: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        rows = self.symmetries.rows(input, object_id)
        labels = target if self.on_sets else target.unsqueeze(1)
        n = self.symmetries.rotations.shape[-1]  # a pose's translation is left as it is
        guide = self.head.guide(input.detach())[..., :n, :n]
        labels = labels.clone()
        labels[..., :n, :n] = self.symmetries.nearest(labels[..., :n, :n].clone(), guide, rows)
        return self.readout(input, object_id), labels if self.on_sets else labels.squeeze(1)
