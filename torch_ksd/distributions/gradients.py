"""Differentiating a log-density, under any grad mode, compiler or tracer."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]


def gradient_of(log_p: LogDensity, x: Tensor, ndim: int) -> Tensor:
    """The gradient of `log_p` in the entries of points `x`, which have `ndim` axes each."""
    value = log_p(x)
    x = _one_point_per_value(x, value, ndim)
    if torch.compiler.is_dynamo_compiling():  # which cannot trace torch.autograd.grad
        return torch.func.grad(lambda point: log_p(point).sum())(x)
    if torch.jit.is_tracing():  # which would take the sizes in a backward pass for constants
        return _by_differences(log_p, x, ndim)
    if torch.is_inference_mode_enabled() or torch._C._are_functorch_transforms_active():
        gradient = _by_transform(log_p, x)
    else:
        gradient = _by_autograd(log_p, x, value.requires_grad)
    if gradient is not None:
        return gradient
    if value.dim() > 0 and (value != value[..., :1]).any():
        raise ValueError(
            "log_prob varies with x, but autograd cannot see how: "
            "it must use torch operations, with no detach(), item() or NumPy"
        )
    return torch.zeros_like(x)


def _by_differences(log_p: LogDensity, x: Tensor, ndim: int) -> Tensor:
    """In float64, where a step of 1e-5 leaves an error of about 1e-10."""
    point = [int(size) for size in x.shape[x.dim() - ndim :]]
    steps = 1e-5 * torch.eye(math.prod(point), dtype=torch.float64).view(-1, *point)
    slopes = [(log_p(x.double() + h) - log_p(x.double() - h)) / 2e-5 for h in steps]
    return torch.stack(slopes, -1).unflatten(-1, point).to(x.dtype)


def _by_autograd(log_p: LogDensity, x: Tensor, create_graph: bool) -> Tensor | None:
    with torch.enable_grad():
        point = x if x.requires_grad else x.detach().clone().requires_grad_()
        total = log_p(point).sum()
        if not total.requires_grad:
            return None
        (slope,) = torch.autograd.grad(total, point, create_graph=create_graph, allow_unused=True)
        return slope


def _by_transform(log_p: LogDensity, x: Tensor) -> Tensor | None:
    """Plain autograd works neither on inference-mode tensors nor inside `torch.func`."""

    def total(point: Tensor) -> tuple[Tensor, Tensor]:
        value = log_p(point).sum()
        return value, torch.tensor(value.requires_grad)

    gradient, connected = torch.func.grad(total, has_aux=True)(x)
    return gradient if torch.func.debug_unwrap(connected).all() else None


def _one_point_per_value(x: Tensor, value: Tensor, ndim: int) -> Tensor:
    """Expand points that batched parameters share, or their gradients would be summed."""
    split = x.dim() - ndim
    batch, point = x.shape[:split], x.shape[split:]
    shape = value.shape if isinstance(value, Tensor) else None
    if (
        shape is None
        or len(shape) < split
        or any(a not in (1, b) for a, b in zip(batch[::-1], shape[::-1], strict=False))
    ):
        got = type(value).__name__ if shape is None else list(shape)
        raise ValueError(
            f"log_prob must return a tensor with one value a point, {list(batch)} for x of "
            f"shape {list(x.shape)}; got {got}"
        )
    return x.expand(*shape, *point)
