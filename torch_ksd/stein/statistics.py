"""The kernel Stein discrepancy between a density and a sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import (
    check_choice,
    first_failure,
    full_precision,
    holds,
    normalised,
    safe_divide,
)
from torch_ksd.distributions import Density
from torch_ksd.geometry import read_weights
from torch_ksd.stein.dense import SteinKernel, bilinear, pair_mass, without_diagonal
from torch_ksd.stein.gram import check_gram_fits
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.linear import linear_sum
from torch_ksd.stein.operators import check_operator, operator_gram
from torch_ksd.stein.sample import Sample, batch_shape, read_sample, sample_size
from torch_ksd.stein.tiled import tiled_sum
from torch_ksd.stein.tiles import Workers

_MOST_DENSE_PAIRS = 1 << 16  # up to here, setting the tiles up costs more than it saves


class Plan(NamedTuple):
    """Which statistic to compute, and how."""

    statistic: str = "V"
    method: str = "auto"
    tolerance: float = 1e-3
    workers: Workers = Workers()

    def checked(self) -> "Plan":
        check_choice("statistic", self.statistic, ("V", "U"))
        check_choice("method", self.method, ("auto", "dense", "tiled", "linear"))
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {self.tolerance}")
        return self


def stein_gram(
    p: Density, x: Tensor, kernel: Kernel | None = None, order: int = 1, *, chart: bool = False
) -> Tensor:
    """The Stein kernel k_p(x_i, x_j), `(..., n, n)`, of points `(..., n, *point)`.

    Leading axes broadcast against the density's batch. The operator of `order` 1 is s_l + K_l, and
    that of order 2 is Σ_l (s_l + K_l) K_l. With `chart`, the first-order operator takes the
    coordinate fields of spherical, Euler or Givens angles, or of a torus, for the Killing fields.

    >>> p = tk.VonMisesFisher([0.0, 0.0, 5.0])
    >>> tk.stein_gram(p, p.sample(4)).shape
    torch.Size([4, 4])

    Args:
        p: The density.
        x: The sample, `(..., n, *point)`.
        kernel: As for `ksd_squared`.
        order: 1 or 2, for the order of the operator.
        chart: Whether to differentiate along a chart's coordinates.
    """
    check_operator(order, chart, (1, 2))
    n = sample_size(p, x)
    check_gram_fits(batch_shape(p, x, None), n, x)
    with full_precision(x):
        stein, sample = SteinKernel(p.fields, kernel), read_sample(p, x, None)
        if (order == 1 and not chart) or sample.weights.numel() == 0:
            return _gram(stein, sample)
        flat = sample.flattened()
        gram = operator_gram(stein, flat, stein.factor_weights(flat.x, flat.weights), order, chart)
        return gram.dense()[0].view(*sample.weights.shape, n)


def ksd_squared(
    p: Density,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    statistic: str = "V",
    method: str = "auto",
    *,
    log_weights: Tensor | None = None,
    tolerance: float = 1e-3,
    progress: bool = False,
) -> Tensor:
    """The squared KSD between `p` and a weighted sample, `(...)`. Differentiable in everything.

    The KSD is the mean of the Stein kernel over pairs of points. That kernel is built from the
    gradient of log p so that its mean is zero if the points follow p, and positive if they do not.

    >>> p, wrong = tk.MatrixFisher(10 * torch.eye(3)), tk.MatrixFisher(2 * torch.eye(3))
    >>> x = p.sample(500)
    >>> bool(tk.ksd_squared(p, x) < tk.ksd_squared(wrong, x))
    True

    Args:
        p: The density; its batch broadcasts against the leading axes of `x` and the weights.
        x: Points `(..., n, *point)`. One with weight 0 is ignored and may be NaN.
        weights: Non-negative `(..., n)`, normalised by their sum.
        kernel: By default a Gaussian as wide as the space (τ = 1 on SO(3)), or as the sample
            where the space is not compact.
        statistic: `"V"` averages k_p over all pairs and is never negative beyond rounding. `"U"`
            leaves out i = j, is unbiased for equal weights, and may be negative.
        method: `"dense"` forms the Gram matrix. `"tiled"` is as exact, in memory linear in n, and
            `"auto"` picks the faster of the two. `"linear"` takes time linear in n.
        log_weights: Logarithms of the weights, in their place.
        tolerance: For `"linear"`, the estimated error allowed, relative to the V-statistic. If it
            cannot be reached, `ToleranceError` is raised.
        progress: Whether to show a progress bar.
    """
    plan = Plan(statistic, method, tolerance, Workers(progress=progress)).checked()
    return planned_ksd(p, x, weights, log_weights, kernel, plan)


def planned_ksd(
    p: Density,
    x: Tensor,
    weights: Tensor | None,
    log_weights: Tensor | None,
    kernel: Kernel | None,
    plan: Plan,
) -> Tensor:
    """`ksd_squared`, by a checked `plan`."""
    n, needed = sample_size(p, x), 1 if plan.statistic == "V" else 2
    weights = read_weights(weights, log_weights, n, x.device)
    enough = (torch.ones(n, dtype=torch.bool) if weights is None else weights > 0).sum(-1) >= needed
    message = f"the {plan.statistic}-statistic needs at least {needed} point(s) of positive weight"
    if not holds(enough, message):
        raise ValueError(f"{message}, but {first_failure(enough, 'x')[1]} has fewer")
    if plan.method == "dense":
        check_gram_fits(batch_shape(p, x, weights), n, x)
    with full_precision(x):
        sample = read_sample(p, x, None if weights is None else normalised(weights))
        return statistic_of(SteinKernel(p.fields, kernel), sample, plan)


def statistic_of(stein: SteinKernel, sample: Sample, plan: Plan = Plan()) -> Tensor:  # noqa: B008
    """The statistic of a checked sample; 0 where all the weights are."""
    sample = sample._replace(weights=normalised(sample.weights))
    weights, diagonal = sample.weights, plan.statistic == "V"
    method = _exact_method(weights, plan) if plan.method == "auto" else plan.method
    if method == "dense" or weights.numel() == 0:
        gram = _gram(stein, sample)
        total = bilinear(weights, gram if diagonal else without_diagonal(gram), weights)
    else:
        flat = sample.flattened()
        factors = stein.factor_weights(flat.x, flat.weights)
        if method == "tiled":
            total = tiled_sum(stein, flat, factors, diagonal, plan.workers)
        else:
            total = linear_sum(stein, flat, factors, diagonal, plan.tolerance, plan.workers)
        total = total.view(weights.shape[:-1])
    total = total if diagonal else safe_divide(total, pair_mass(weights.to(total)))
    return total.to(weights.dtype)


def _exact_method(weights: Tensor, plan: Plan) -> str:
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return "dense"  # neither can see through the tiles' autograd function
    small = weights.numel() * weights.shape[-1] <= _MOST_DENSE_PAIRS
    return "dense" if small and plan.workers.group is None else "tiled"


def _gram(stein: SteinKernel, sample: Sample) -> Tensor:
    *batch, n = sample.weights.shape
    check_gram_fits(batch, n, sample.x, any(part.requires_grad for part in sample))
    return stein.gram(*sample)
