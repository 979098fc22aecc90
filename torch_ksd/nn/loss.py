"""The training loss."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import (
    autocasts_to_float16,
    beyond_autocast,
    broadcast_items,
    check_choice,
    check_finite,
    check_weights,
    first_failure,
    flatten_batch,
    full_precision,
    holds,
    making_constants,
    must_not_wait,
    never_waiting,
    normalised,
    pad_right,
    require_tensors,
    runs_plainly,
    safe_divide,
    warn_if_rounded,
    widen,
    without,
    without_overflow,
)
from torch_ksd.data.files.arrays import TEXT_SUFFIXES
from torch_ksd.data.files.bop.symmetries import usable_symmetries
from torch_ksd.distributions import Density, MatrixFisher
from torch_ksd.geometry import SymmetryLike, killing_fields
from torch_ksd.nn.calibration import Calibration
from torch_ksd.nn.heads.built_in import refuse_labels
from torch_ksd.nn.heads.choice import make_head
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.single_label import LabelOptions
from torch_ksd.nn.heads.stencil import flat_stencil
from torch_ksd.nn.readout import Readout, symmetry_table
from torch_ksd.nn.region import Region
from torch_ksd.stein.dense import SteinKernel, bilinear, combine, with_exact_diagonal
from torch_ksd.stein.kernels import GaussianKernel, Kernel, check_kernel
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import statistic_of

# A class is a callable too; naming it first stops jsonargparse from wrapping it in a partial.
Trainable = type[Density] | Callable[[Tensor], Density] | Head
_PLAIN = ("family", "smoothing", "whiten", "location_weight")  # the arguments kept in `_given`


def _fixed(name: str, read: Callable[[Any], Any] | None = None) -> Any:
    """An argument of the loss as a read-only property, since its constants are computed once."""
    return property(read or (lambda loss: loss._given[name]), lambda loss, value: _refuse(name))


def _refuse(name: str) -> NoReturn:
    raise AttributeError(f"{name} is fixed once the loss is built; make a new KSDLoss")


class KSDLoss(Readout):
    """Trains a network to predict a density for each input, with no normalising constant.

    >>> loss = tk.KSDLoss()
    >>> output = torch.randn(8, 9, requires_grad=True)  # a network's raw output
    >>> loss(output, torch.eye(3).expand(8, 3, 3)).backward()
    >>> loss.density(output).mode.shape
    torch.Size([8, 3, 3])

    By default the value follows the negative log-likelihood up to a constant, so it may be
    negative, and the gradient is not its derivative. With both `whiten` and `location_weight` off,
    most heads give the Stein objective itself, which does not rank predictions (`docs/loss.md`).
    Outputs that overflow in float16 give NaN and a warning, so that a `GradScaler` skips the step.

    Args:
        family: A family that has a head (`docs/heads.md`), a callable from raw outputs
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
        symmetry: A `Symmetry`, a group's name or its matrices; or a list or a dict of them (None
            for no symmetry), which `object_id` indexes; or the path of a file for
            `read_symmetries`. The copy of each label that is nearest to the prediction is scored.
        reduction: `"mean"` (Σ w ℓ / Σ w), `"sum"` (Σ w ℓ) or `"none"` (w ℓ).
        async_checks: Whether never to wait for the device. Bad input then fails an assertion on the
            device, which does not name the item, and on CUDA ends the process's use of the GPU.
    """

    __constants__ = ["on_sets", "_uses_v_statistic"]  # TorchScript compiles only the loss in use
    __jit_ignored_attributes__ = ["_given"]
    __jit_unused_properties__ = [*_PLAIN, "manifold", "symmetry"]
    options: LabelOptions

    family, smoothing = _fixed("family"), _fixed("smoothing")
    whiten, location_weight = _fixed("whiten"), _fixed("location_weight")
    manifold = _fixed("manifold", lambda loss: loss.head.fields.manifold)
    symmetry = _fixed("symmetry", lambda loss: loss.symmetries.symmetry)

    def __init__(
        self,
        family: Trainable = MatrixFisher,
        manifold: geoopt.Manifold | None = None,
        kernel: Kernel | None = None,
        smoothing: float | None = 0.1,
        whiten: bool = True,
        location_weight: float = 3.0,
        symmetry: SymmetryLike = None,
        reduction: str = "mean",
        async_checks: bool = False,
    ) -> None:
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        if smoothing is not None and not 0 < smoothing <= 1:
            raise ValueError(f"smoothing must be in (0, 1] radians, or None; got {smoothing}")
        if not 0 <= location_weight < math.inf:
            raise ValueError(f"location_weight must be finite and at least 0: {location_weight}")
        check_kernel(kernel)
        if kernel is not None and kernel.scales is not None and smoothing is not None:
            raise ValueError("a kernel's scales apply to sets of labels only, with smoothing=None")
        if isinstance(symmetry, str | Path) and str(symmetry).lower().endswith(TEXT_SUFFIXES):
            symmetry = usable_symmetries(symmetry)
        head = make_head(family, manifold)
        if manifold is not None and killing_fields(manifold).space != head.fields.space:
            raise ValueError(f"the head is on {head.fields.space}, but manifold is {manifold!r}")
        super().__init__(head, symmetry_table(head, symmetry), Calibration())
        self.kernel, self.reduction, self.async_checks = kernel, reduction, bool(async_checks)
        given = family, smoothing, bool(whiten), float(location_weight)
        self._given = dict(zip(_PLAIN, given, strict=True))
        self._compute_options()

    @making_constants()
    def _compute_options(self) -> None:
        self.on_sets = self.smoothing is None
        self._uses_v_statistic = self.on_sets and not self.head.averages_sets
        kernel, smoothing = self.kernel or GaussianKernel(), float(self.smoothing or 0)
        stencil, constants = flat_stencil(kernel, 0.0), {}
        if not self.on_sets:
            stencil = self.head.label_stencil(kernel, smoothing)
            constants = self.head.label_constants(kernel, smoothing)
        switches = self.whiten, self.location_weight, self.symmetry is not None
        self.options = LabelOptions(smoothing, *switches, stencil, constants)

    def __setattr__(self, name: str, value: Any) -> None:
        """These three may be modules, which `nn.Module` would register past any property."""
        if name in ("family", "manifold", "kernel") and "options" in vars(self):
            _refuse(name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return without(super().__getstate__(), "options")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._compute_options()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A calibration may be stored under a predictor's keys, `readout.calibration.*`."""
        for key in [key for key in state if key.startswith(f"{prefix}readout.calibration.")]:
            state[prefix + key.removeprefix(f"{prefix}readout.")] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)

    @cached_property
    def out_features(self) -> int | None:
        """The width of the network's last layer; None if it depends on the labels' dimension."""
        return self.head.out_features

    @property
    def temperature(self) -> float:
        """What `density` divides the predicted precisions by: 1, until `calibrate` fits it."""
        return self.calibration.temperature

    def forward(
        self,
        input: Tensor,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
    ) -> Tensor:
        """The loss of raw outputs `input` `(B, ...)`. B may be several axes.

        Those broadcast, so with `reduction="none"` outputs `(Q, 1, ...)` and labels `(1, G,
        *point)` give the `(Q, G)` costs of a matching. Items of weight 0 take next to no time.

        Args:
            target: Labels `(B, *point)`, or with `smoothing=None` sets `(B, m, *point)`.
            weight: Non-negative, `(B,)` for items or `(B, m)` within sets. A label of weight 0 is
                ignored and may be NaN.
            object_id: Integers `(B,)`, each item's entry in a list or a dict of symmetries.
        """
        if not torch.jit.is_scripting():
            require_tensors(input=input, target=target, weight=weight, object_id=object_id)
            eagerly_async = self.async_checks and not torch.compiler.is_compiling()
            warn_if_rounded(target)
            half = input.dtype == torch.float16 or autocasts_to_float16(input)
            with full_precision(input), never_waiting() if eagerly_async else nullcontext():
                sparse = (
                    None
                    if weight is None
                    else self._of_weighted(input, target, weight, object_id, half)
                )
                return (
                    self._forward(input, target, weight, object_id, half)
                    if sparse is None
                    else sparse
                )
        half = input.dtype == torch.float16
        value = self._forward(
            beyond_autocast(input), beyond_autocast(target), weight, object_id, half
        )
        return value if input.dtype == torch.float64 else value.float()

    @torch.jit.unused
    def density(
        self, input: Tensor, object_id: Tensor | None = None, by: Tensor | None = None
    ) -> Density:
        """The densities that raw outputs `(B, ...)` stand for; `.mode` is the prediction.

        `object_id` is needed only when some of the listed objects have a continuous axis. `by`
        gives each item's group, for a loss that was calibrated by group.
        """
        with full_precision(input):
            # A copy, so that the prediction outlives a buffer that the next batch will fill.
            input, batch = self.read_outputs(input.clone(), None)
            if by is not None:
                p = self.read_prediction(input, object_id, 1.0).reshaped(batch)
                return self.calibration.tempered(p, by)
            return self.read_prediction(input, object_id, self.temperature).reshaped(batch)

    @torch.jit.unused
    def region(
        self,
        input: Tensor,
        level: float = 0.9,
        object_id: Tensor | None = None,
        by: Tensor | None = None,
    ) -> Region:
        """Split-conformal sets for raw outputs `(B, ...)`. The loss must come from `calibrate`."""
        if isinstance(input, Density):
            raise TypeError(
                "a loss's regions hold for its network's raw outputs. For fused or tracked "
                "predictions, fit a torch_ksd.Calibrator to some that have labels"
            )
        require_tensors(input=input, object_id=object_id)
        with full_precision(input):
            input, batch = self.read_outputs(input.detach().clone(), "input")
            p = self.read_prediction(input, object_id, 1.0).reshaped(batch)
            return Region(p, self.calibration, self.symmetries, object_id, level, by)

    @torch.jit.unused
    def _of_weighted(
        self, input: Tensor, target: Tensor, weight: Tensor, object_id: Tensor | None, half: bool
    ) -> Tensor | None:
        """The loss from the items of positive weight alone, if they are few; or else None."""
        if self.on_sets or must_not_wait() or not runs_plainly(input, target, weight):
            return None
        batch = target.shape[: target.dim() - self.head.fields.point_ndim]
        shapes = {
            input.shape[: len(batch)],
            weight.shape,
            batch if object_id is None else object_id.shape,
        }
        if shapes != {batch} or weight.requires_grad or weight.device != input.device:
            return None
        rows = (weight != 0).nonzero(as_tuple=True)
        if not 0 < len(rows[0]) <= weight.numel() // 2:
            return None
        ids = None if object_id is None else object_id.to(input.device)[rows]
        try:
            losses = self._forward(input[rows], target[rows], weight[rows], ids, half)
        except ValueError:  # which the whole batch will raise again, with the item's own index
            return None
        return (
            losses.new_zeros(batch).index_put(rows, losses) if self.reduction == "none" else losses
        )

    def _forward(
        self,
        input: Tensor,
        target: Tensor,
        weight: Tensor | None,
        object_id: Tensor | None,
        may_overflow: bool,
    ) -> Tensor:
        split = target.dim() - self.head.fields.point_ndim
        if split > 1 and not self.on_sets:
            input, target, weight, object_id = broadcast_items(
                input, target, weight, object_id, split
            )
        batch = self._batch_shape(input, target, weight is None)
        input, target = widen(input), widen(target)
        item_weight: Tensor | None = None
        set_weight: Tensor | None = None
        if weight is not None:
            item_weight, set_weight = self._split_weight(weight, batch, target, input.dtype)
            ignored = pad_right(item_weight == 0, input.dim())
            object_id = self.symmetries.usable_ids(object_id, item_weight)
            input = torch.where(ignored, input.detach().nan_to_num(1.0, 1.0, 1.0), input)
        taint: Tensor | None = None
        if may_overflow:
            input, taint = without_overflow(input, len(batch))
        else:
            check_finite(input, input.dim() - len(batch), "input")
        if weight is not None and weight.dim() == len(batch):
            present = pad_right(weight > 0, target.dim() - self.head.fields.point_ndim)
            target, weight = self.head.fields.fill_missing(target, present), None
        target = self.head.fields.checked_sample(target, "target", weight).to(input.dtype)
        input = self.head.prepare(flatten_batch(input, len(batch)))
        target, expected = flatten_batch(target, len(batch)), self.head.point_shape(input)
        if expected is not None and list(target.shape[-len(expected) :]) != expected:
            refuse_labels(target, expected)
        if self.symmetries.trivial and object_id is None and not self.on_sets:
            losses = self.head.label_loss(input, target, self.options)
        else:
            losses = self._matched_losses(input, target, set_weight, object_id)
        losses = losses if len(batch) == 1 else losses.reshape(batch)
        if taint is not None:
            losses = losses + taint
        if item_weight is not None:
            losses = losses * item_weight
        if self.reduction == "none":
            return losses
        if self.reduction == "sum":
            return losses.sum()
        if item_weight is not None:
            return safe_divide(losses.sum(), item_weight.sum())
        return losses.mean() if losses.numel() > 0 else losses.sum()

    def _matched_losses(
        self, input: Tensor, target: Tensor, weight: Tensor | None, object_id: Tensor | None
    ) -> Tensor:
        """The loss `(B,)` of symmetric objects or of sets, within which `weight` counts."""
        if not self.symmetries.trivial or object_id is not None:
            rows = self.symmetries.rows(input, object_id)
            labels = target if self.on_sets else target.unsqueeze(1)
            labels = self.symmetries.nearest(labels, self.head.guide(input.detach()), rows)
            target = labels if self.on_sets else labels.squeeze(1)
        reading = self.reading_of(input, object_id, 1.0)
        if not self.on_sets:
            return self.head.loss_about(input, target, self.options, reading)
        weights = target.new_ones(target.shape[:2]) if weight is None else weight
        if not self._uses_v_statistic:
            losses = self.head.loss_about(input, target, self.options, reading)
            return safe_divide((losses * weights).sum(1), weights.sum(1))
        gradient = self.head.gradient(self.head.adjusted_outputs(input, reading)[0], target)
        if not torch.jit.is_scripting():
            stein = SteinKernel(self.head.fields, self.kernel)
            return statistic_of(stein, Sample(target, gradient, weights))
        return self._scripted_v_statistic(target, gradient, weights)

    def _scripted_v_statistic(self, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        """`statistic_of` for TorchScript, which can hold neither its tiles nor a `SteinKernel`.

        Each strip of rows meets the columns up to its own end, and those before it count twice.
        """
        if self.kernel is None:
            factors = self.head.fields.default_weights(x, weights)
        else:
            scales = self.kernel.factor_weights(self.head.fields.factor_count(x), x)
            factors = self.head.fields.expand_weights(x, scales)
        weights, total = normalised(weights), weights.new_zeros(weights.shape[0])
        for start in range(0, x.shape[1], 128):
            end = start + 128
            terms = self.head.fields.weighted_terms(
                x[:, start:end], gradient[:, start:end], x[:, :end], gradient[:, :end], factors
            )
            terms = with_exact_diagonal(terms, start)
            if self.kernel is None:
                k = torch.exp(terms[0] / -2)
                strip = combine(terms, (k, k / -2, k / 4))
            else:
                strip = combine(terms, self.kernel.profile(terms[0]))
            columns = torch.cat([2 * weights[:, :start], weights[:, start:end]], 1)
            total = total + bilinear(weights[:, start:end], strip, columns)
        return total

    def _batch_shape(self, input: Tensor, target: Tensor, plain: bool) -> list[int]:
        """The leading axes that the outputs and the labels share, or an error."""
        split = target.dim() - self.head.fields.point_ndim
        if self.on_sets or not plain or input.shape[:split] != target.shape[:split] or split < 1:
            self.head.fields.check_shape(target, "target")  # whose error would be the clearest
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
