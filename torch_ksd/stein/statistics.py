"""The kernel Stein discrepancy between a density and a sample."""

import torch
from torch import Tensor

from torch_ksd._tensors import (
    check_finite,
    check_weights,
    first_failure,
    full_precision,
    holds,
    pad_right,
    require_tensors,
    widen,
)
from torch_ksd.densities.base import Density
from torch_ksd.kernels import Kernel
from torch_ksd.stein.dense import SteinKernel, weighted_mean


def stein_gram(p: Density, x: Tensor, kernel: Kernel | None = None, order: int = 1) -> Tensor:
    """The Stein kernel k_p(x_i, x_j), `(..., n, n)`, of points `(..., n, *point)`.

    Leading axes broadcast against the density's batch. `order` is that of the Stein operator.
    """
    if order != 1:
        raise ValueError(f"order must be 1, the Killing-field operator; got {order!r}")
    _sample_size(p, x)
    return _gram(p, x, kernel, None)


def ksd_squared(
    p: Density,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    statistic: str = "V",
    method: str = "auto",
    *,
    log_weights: Tensor | None = None,
) -> Tensor:
    """The squared KSD between `p` and a weighted sample, `(...)`. Differentiable in everything.

    Args:
        p: The density; its batch broadcasts against the leading axes of `x` and the weights.
        x: Points `(..., n, *point)`. One with weight 0 is ignored and may be NaN.
        weights: Non-negative `(..., n)`, normalised by their sum.
        kernel: By default a Gaussian as wide as the space (τ = 1 on SO(3)), or as the sample
            where the space is not compact.
        statistic: `"V"` averages k_p over all pairs and is never negative beyond rounding. `"U"`
            leaves out i = j, is unbiased for equal weights, and may be negative.
        method: `"auto"` or `"dense"`; both form the n × n Gram matrix.
        log_weights: Logarithms of the weights, in their place.
    """
    if statistic not in ("V", "U"):
        raise ValueError(f'statistic must be "V" or "U", got {statistic!r}')
    if method not in ("auto", "dense"):
        raise ValueError(f'method must be "auto" or "dense", got {method!r}')
    n = _sample_size(p, x)
    given = _given_weights(weights, log_weights, n, x.device)
    present = torch.ones(n, dtype=torch.bool, device=x.device) if given is None else given > 0
    needed = 1 if statistic == "V" else 2
    enough = present.sum(-1) >= needed
    message = f"the {statistic}-statistic needs at least {needed} point(s) of positive weight"
    if not holds(enough, message):
        raise ValueError(f"{message}, but {first_failure(enough, 'x')[1]} has fewer")
    if given is None:
        gram = _gram(p, x, kernel, None)
        return weighted_mean(gram, gram.new_ones(n), statistic == "V")
    given = given / given.detach().amax(-1, keepdim=True)
    gram = _gram(p, x, kernel, given)
    return weighted_mean(gram, given.to(gram.dtype), statistic == "V")


def _sample_size(p: Density, x: Tensor) -> int:
    if not isinstance(p, Density):
        raise TypeError(f"p must be a Density, got {type(p).__name__}: use Density(manifold, p)")
    require_tensors(x=x)
    p.check_shape(x)
    if x.dim() == p.fields.point_ndim:
        raise ValueError(f"x has shape {list(x.shape)}: one point, not a sample (..., n, *point)")
    return x.shape[-p.fields.point_ndim - 1]


def _given_weights(
    weights: Tensor | None, log_weights: Tensor | None, n: int, device: torch.device
) -> Tensor | None:
    if log_weights is not None:
        if weights is not None:
            raise ValueError("pass weights or log_weights, not both")
        log_weights = torch.as_tensor(log_weights)
        ok = log_weights < torch.inf
        if not holds(ok, "log_weights holds NaN or +inf"):
            raise ValueError(f"{first_failure(ok, 'log_weights')[1]} is NaN or +inf")
        weights = (log_weights - log_weights.detach().amax(-1, keepdim=True).nan_to_num()).exp()
    if weights is None:
        return None
    if isinstance(weights, Kernel):
        raise TypeError("the third argument is weights; pass the kernel as kernel=...")
    weights = torch.as_tensor(weights, device=device)
    if weights.shape[-1:] != (n,):
        raise ValueError(f"weights must have shape (..., {n}), got {list(weights.shape)}")
    check_weights(weights, "weights")
    return widen(weights)


def _gram(p: Density, x: Tensor, kernel: Kernel | None, weights: Tensor | None) -> Tensor:
    stein = SteinKernel(p.fields, kernel)
    split = x.dim() - p.fields.point_ndim - 1
    shapes = [x.shape[:split], p.batch_shape, () if weights is None else weights.shape[:-1]]
    try:
        batch = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            "the batch shapes of x, the density and the weights do not broadcast: "
            + ", ".join(str(list(shape)) for shape in shapes)
        ) from None
    ndim = p.fields.point_ndim
    with full_precision(x):
        x = (
            p.fields.checked(x, "x")
            if weights is None
            else p.fields.checked_sample(x, "x", weights > 0)
        )
        gradient = _gradient(p, x.expand(*batch, *x.shape[-ndim - 1 :]))
        if weights is not None:
            absent = pad_right(weights == 0, weights.dim() + ndim)
            gradient = gradient.masked_fill(absent & ~gradient.isfinite(), 0)
        check_finite(gradient, ndim, "the gradient of log p at x")
        x = x.to(gradient.dtype)
        weights = x.new_ones(1) if weights is None else weights.to(x.dtype)
        gram: Tensor = stein(x, gradient, weights.expand(x.shape[:-ndim]))
        return gram


def _gradient(p: Density, x: Tensor) -> Tensor:
    """`p.gradient` for points whose batch has more axes than the density's, in front of them."""
    own = len(p.batch_shape)
    extra = x.dim() - p.fields.point_ndim - 1 - own
    if own == 0 or extra == 0:
        return p.gradient(x)
    front, behind = tuple(range(extra)), tuple(range(own, own + extra))
    return p.gradient(x.movedim(front, behind)).movedim(behind, front)
