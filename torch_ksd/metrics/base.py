"""What the pose metrics share: reading a batch, and weighted summaries."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torch_ksd._utils import (
    check_finite,
    check_weights,
    full_precision,
    has_float64,
    on_cpu,
    require_tensors,
    widen,
)
from torch_ksd.distributions import Density, MatrixFisher
from torch_ksd.geometry import SO, SOFields, SymmetryLike, SymmetryTable, average_about

_FIELDS = SOFields(SO(3))


class Update(NamedTuple):
    """The arguments of one call to a metric's `update`."""

    preds: Density | Tensor
    target: Tensor
    weight: Tensor | None
    object_id: Tensor | None


class PoseBatch(NamedTuple):
    """Checked predictions and labels `(B, 3, 3)`, with weights and rows of the symmetry table."""

    matrices: Tensor
    target: Tensor
    weight: Tensor
    rows: Tensor


def is_rotation_fisher(p: Density) -> bool:
    """Whether `p` is the matrix Fisher density of its own `F` on SO(3), and no variation of it."""
    own = type(p).unnormalized_log_prob is MatrixFisher.unnormalized_log_prob
    return own and p.point_shape == (3, 3)


def read_weight(weight: Tensor | None, batch: torch.Size, x: Tensor) -> Tensor:
    """Checked weights of the shape `batch`, or ones, in the dtype and on the device of `x`."""
    weight = x.new_ones(batch) if weight is None else weight.to(x)
    if weight.shape != batch:
        raise ValueError(f"weight must have shape {list(batch)}, got {list(weight.shape)}")
    check_weights(weight, "weight")
    return weight


def read_batch(update: Update, symmetries: SymmetryTable) -> PoseBatch:
    """The rotations of predictions and labels in any accepted form, with one batch axis."""
    preds, target, weight, object_id = update
    if isinstance(preds, Density):
        preds = vars(p)["F"] if is_rotation_fisher(p := preds.orientation_part) else preds.mode
    if target.shape[-2:] == (4, 4):
        target = target[..., :3, :3]
        preds = preds[..., :3, :3] if preds.shape[-2:] == (4, 4) else preds
    _FIELDS.check_shape(target, "target")
    batch = target.shape[:-2]
    if preds.shape not in (target.shape, (*batch, 9)):
        raise ValueError(
            f"preds must have shape {list(target.shape)} or {[*batch, 9]}, got {list(preds.shape)}"
        )
    matrices = widen(preds).reshape(target.shape)
    weight = read_weight(weight, batch, matrices)
    matrices = _FIELDS.fill_missing(matrices, weight > 0)
    check_finite(matrices, 2, "preds")
    target = _FIELDS.checked(_FIELDS.fill_missing(target, weight > 0), "target").to(matrices.dtype)
    matrices = matrices.reshape(-1, 3, 3)
    rows = symmetries.rows(matrices, object_id)
    matrices = average_about(matrices, symmetries.axis(matrices, rows))
    return PoseBatch(matrices, target.reshape(-1, 3, 3), weight.reshape(-1), rows)


def _converted(state: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    return fn(state) if state.is_floating_point() else state


class KeepsPrecision(Metric):
    """Follows a module to its device but not to its dtype, as sums in half precision stall."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._device = torch.device("cpu") if self._device.type == "meta" else self._device

    def add_state(self, name: str, default: Any, *args: Any, **kwargs: Any) -> None:
        """Sums start as zeros, whatever default dtype or meta device is set while it is built."""
        if isinstance(default, Tensor):
            if default.is_meta:
                default = torch.zeros(default.shape, dtype=default.dtype, device="cpu")
            default = widen(default) if default.is_floating_point() else default
        super().add_state(name, default, *args, **kwargs)

    @torch.inference_mode(False)
    def reset(self) -> None:
        """Outside inference mode, so that states which `validate` reset can be updated in `fit`."""
        super().reset()

    @torch.inference_mode(False)
    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        if self._dtype_convert:  # by `set_dtype`, the one call that is meant for the states
            return super()._apply(lambda state: _converted(state, fn), exclude_state)
        return super()._apply(lambda state: state.to(fn(state).device), exclude_state)

    def _identify(self, *settings: object) -> None:
        """Put the settings into the state, or a MetricCollection would merge this metric with any
        other whose sums agree with its own on the first batch."""
        known = self._defaults.get("identity", torch.zeros(0))
        digest = hashlib.sha256(repr((known, settings)).encode()).digest()[:8]
        identity = torch.tensor(list(digest), device="cpu")
        largest = partial(torch.amax, dim=0)  # "max" starts threads, and can hang a forked process
        self.add_state("identity", identity.to(self.device), dist_reduce_fx=largest)


class PoseMetric(KeepsPrecision):
    """A summary of one value for each item. A subclass defines `measure` and `accumulate`."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.symmetries = SymmetryTable(symmetry)
        table = self.symmetries
        self._identify(
            type(self).__qualname__,
            table.motions.tolist(),
            table.twists.tolist(),
            table.ids.tolist(),
        )

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        """The values `(..., B)` and the weights `(B,)`."""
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
        require_tensors(target=target, weight=weight, object_id=object_id)
        with torch.no_grad(), full_precision(target):
            update = Update(preds, target, weight, self.symmetries.usable_ids(object_id, weight))
            if has_float64(target.device) or getattr(preds, "_log_prob", None) is not None:
                self.accumulate(*self.measure(update))
            else:  # normalisers and samplers need float64
                self.accumulate(*(part.to(target.device) for part in self.measure(on_cpu(update))))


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


class LevelsMetric(MeanPoseMetric):
    """The share of labels inside the regions of each of the `levels`."""

    def __init__(
        self, levels: float | Sequence[float] = 0.9, *, symmetry: SymmetryLike = None, **kwargs: Any
    ) -> None:
        masses = torch.tensor(levels, dtype=torch.float64, device="cpu")
        if not ((masses > 0) & (masses < 1)).all():
            raise ValueError(f"levels must lie between 0 and 1, as in 0.9; got {levels}")
        super().__init__(symmetry, masses.shape, **kwargs)
        self.levels = masses
        self._identify(masses.tolist())

    def within(self, credible_levels: Tensor) -> Tensor:
        return credible_levels <= self.levels.to(credible_levels).unsqueeze(-1)


class MedianPoseMetric(PoseMetric):
    """The weighted median of errors; NaN until an item of positive weight has been seen."""

    higher_is_better = False
    errors: list[Tensor]
    weights: list[Tensor]

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(symmetry, **kwargs)
        self.add_state("errors", [], dist_reduce_fx="cat")
        self.add_state("weights", [], dist_reduce_fx="cat")

    def accumulate(self, values: Tensor, weight: Tensor) -> None:
        self.errors.append(values)
        self.weights.append(weight.clone())  # as the caller may fill it again

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        """Every process sends float32, even one that has seen no items and so knows no dtype."""
        empty = torch.zeros(0, dtype=torch.float32, device=self.device)
        self.errors = [empty, *(part.float() for part in self.errors)]
        self.weights = [empty, *(part.float() for part in self.weights)]
        super()._sync_dist(*args, **kwargs)

    def compute(self) -> Tensor:
        if len(self.weights) == 0 or not dim_zero_cat(self.weights).any():
            return torch.tensor(torch.nan, device=self.device)
        errors, order = dim_zero_cat(self.errors).sort()
        mass = dim_zero_cat(self.weights)[order].cpu().double().cumsum(0)
        half = mass[-1] / 2
        return (errors[int((mass < half).sum())] + errors[int((mass <= half).sum())]) / 2
