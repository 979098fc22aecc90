"""The kernel Stein discrepancy of a stream of batches."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics.utilities import dim_zero_cat

from torch_ksd._utils import accumulator, full_precision, has_float64
from torch_ksd.distributions import Density
from torch_ksd.geometry import read_weights
from torch_ksd.metrics.base import KeepsPrecision
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import Kernel, check_kernel
from torch_ksd.stein.sample import Sample, read_sample, sample_size
from torch_ksd.stein.statistics import Plan, statistic_of

_MADE = itertools.count()  # tells the metrics apart, since densities cannot be compared


class KSDSquared(KeepsPrecision):
    """`ksd_squared` of all the points seen, with the pairs across batches and across processes.

    It keeps each point and the gradient of log p there, so memory is linear in their number. The
    pairs are summed by `compute`, which gives NaN until there are enough points. Call `update`
    rather than the metric itself, unless each batch's own statistic is wanted too.

    Args:
        p: The density.
        kernel: As for `ksd_squared`.
        statistic: As for `ksd_squared`.
        method: As for `ksd_squared`.
        tolerance: As for `ksd_squared`.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    rows: list[Tensor]
    layout: Tensor

    def __init__(
        self,
        p: Density,
        kernel: Kernel | None = None,
        statistic: str = "V",
        method: str = "auto",
        *,
        tolerance: float = 1e-3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(p, Density) or p.batch_shape:
            raise TypeError(f"p must be one Density, not a batch; got {p!r}")
        check_kernel(kernel)
        self.p, self.plan = p, Plan(statistic, method, tolerance).checked()
        self.stein: Any = nn.Module()  # so that a learnt kernel is "stein.kernel" in a state dict
        self.stein.add_module("kernel", kernel)
        # One flat float64 state, so that a process that has seen no points can still be joined.
        self.add_state("rows", [], dist_reduce_fx="cat")
        # The bytes of a number, then the shape of a point.
        layout = torch.zeros(1 + p.fields.point_ndim, dtype=torch.long)
        self.add_state("layout", layout, dist_reduce_fx="max")
        self._identify(next(_MADE))

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        device = fn(torch.zeros((), device=self.p.device)).device
        if device != self.p.device:
            self.p = self.p.to(device, self.p.dtype if has_float64(device) else torch.float32)
        return super()._apply(fn, exclude_state)

    def update(self, x: Tensor, weights: Tensor | None = None) -> None:
        """Add points `(n, *point)`, with weights on one scale for all batches."""
        n = sample_size(self.p, x)
        weights = read_weights(weights, None, n, x.device)
        if x.dim() != self.p.fields.point_ndim + 1 or (weights is not None and weights.dim() != 1):
            raise ValueError(f"expected points (n, *point) and weights (n,), got x {list(x.shape)}")
        if n > 0 and (weights is None or weights.any()):
            with torch.no_grad(), full_precision(x):
                sample = read_sample(self.p, x.detach(), weights)
            row = torch.cat([part.reshape(n, -1) for part in sample], -1)
            self.rows.append(row.to(accumulator(row)).flatten())
            layout = torch.tensor([row.element_size(), *x.shape[1:]]).to(self.layout.device)
            self.layout = self.layout.maximum(layout)

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        self.rows = [*self.rows, self.layout.new_zeros(0, dtype=accumulator(self.layout))]
        super()._sync_dist(*args, **kwargs)

    def compute(self) -> Tensor:
        width, *shape = self.layout.tolist()
        if width == 0:
            return torch.tensor(torch.nan, device=self.device)
        size = math.prod(shape)
        rows = dim_zero_cat(self.rows).view(-1, 2 * size + 1)
        x, gradient, weights = (rows if width == 8 else rows.float()).split([size, size, 1], -1)
        if self.plan.statistic == "U" and (weights > 0).sum() < 2:
            return weights.new_tensor(torch.nan)
        sample = Sample(x.unflatten(-1, shape), gradient.unflatten(-1, shape), weights[:, 0])
        with torch.no_grad(), full_precision(x):
            return statistic_of(SteinKernel(self.p.fields, self.stein.kernel), sample, self.plan)
