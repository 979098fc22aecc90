"""Precision rules and input checks that work eagerly, in TorchScript and under compilation."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def require_tensors(**values: object) -> None:
    for name, value in values.items():
        if value is not None and not isinstance(value, Tensor):
            kind = type(value).__name__
            raise TypeError(f"{name} must be a tensor, got {kind}: use torch.as_tensor({name})")


def in_own_dtype(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A user's `function` of `x`, in the other precision if its own tensors refuse that of `x`."""
    try:
        return function(x)
    except RuntimeError as error:
        if "double" not in str(error).lower():
            raise
    return function(x.float() if x.dtype == torch.float64 else x.double()).to(x.dtype)


def rounding_tolerance() -> float:
    """How far off its manifold a point may be. A function, as TorchScript cannot read globals.

    Three times the defect of the BOP benchmark's labels, the coarsest in common use.
    """
    return 0.03


def widen(x: Tensor) -> Tensor:
    """`x` in float32, unless it is float64: half precision is too coarse to compute in."""
    return x if x.dtype == torch.float64 else x.float()


def full_precision(x: Tensor) -> AbstractContextManager[object]:
    """A context that suspends autocast on the device of `x`."""
    kind = x.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def beyond_autocast(x: Tensor) -> Tensor:
    """`x` in float64 while autocast is on: TorchScript cannot suspend it, but it spares float64."""
    # Found by trying, because torch.is_autocast_enabled crashes TorchScript's autocast pass.
    probe = torch.zeros(1, 1, dtype=torch.float32, device=x.device)
    return x if torch.mm(probe, probe).dtype == torch.float32 else x.double()


def identity_like(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def pad_right(x: Tensor, ndim: int) -> Tensor:
    """Append axes of size one until `x` has `ndim` of them."""
    return x.reshape(list(x.shape) + [1] * (ndim - x.dim()))


def holds(ok: Tensor, message: str) -> bool:
    """Whether `ok` is true everywhere.

    A compiled graph cannot branch on values. There the check becomes a run-time assertion with
    `message`, and the caller's own error, which names the item, is left out.
    """
    if not torch.jit.is_scripting():
        if torch.compiler.is_compiling():
            torch._assert_async(ok.all(), message)
            return True
        batched = torch.func.debug_unwrap(ok)
        if batched.dim() > ok.dim():  # under vmap
            if not batched.all():
                raise ValueError(message)
            return True
    return bool(ok.all())


def first_failure(ok: Tensor, name: str) -> tuple[int, str]:
    """The flat position of the first false entry of `ok`, and its label, such as `target[3]`."""
    position = int(torch.nonzero(~ok.reshape(-1))[0, 0])
    index: list[int] = torch.nonzero(~ok)[0].tolist()
    return position, name if ok.dim() == 0 else f"{name}{index}"


def check_finite(x: Tensor, item_ndim: int, name: str) -> None:
    """Refuse NaN and infinity, naming the item; an item spans the last `item_ndim` axes."""
    if x.numel() == 0:
        return
    # The extremes carry any NaN, and finding them is much faster than `isfinite` on all of x.
    size = torch.maximum(x.detach().amax(), -x.detach().amin())
    if not holds(size < float("inf"), name + " holds NaN or infinity"):
        ok = torch.isfinite(x).reshape(list(x.shape[: x.dim() - item_ndim]) + [-1]).all(-1)
        raise ValueError(f"{first_failure(ok, name)[1]} holds NaN or infinity")


def check_weights(weights: Tensor, name: str) -> None:
    ok = (weights >= 0) & (weights < float("inf"))
    if not holds(ok, name + " must be finite and non-negative"):
        position, item = first_failure(ok, name)
        value = float(weights.detach().reshape(-1)[position])
        raise ValueError(f"{item} is {value}, but weights must be finite and non-negative")


def safe_divide(numerator: Tensor, total: Tensor) -> Tensor:
    """`numerator / total`, where a total of zero leaves the (zero) numerator as it is."""
    return numerator / torch.where(total > 0, total, torch.ones_like(total))


def normal_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)


def uniform_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(x.shape, dtype=x.dtype, device=x.device, generator=generator)


def unit(x: Tensor) -> Tensor:
    return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def symmetric(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def matrix_exp(a: Tensor) -> Tensor:
    return torch.linalg.matrix_exp(a.contiguous())  # which refuses some strides


def flatten_batch(x: Tensor, ndim: int) -> Tensor:
    """`x` with its first `ndim` axes made one."""
    return x.unsqueeze(0) if ndim == 0 else x.flatten(0, ndim - 1)


def as_sets(x: Tensor, batch: torch.Size, shape: torch.Size, name: str) -> Tensor:
    """`x` `(*shape, ...)` as `(B, m, ...)`; `shape` is `batch`, or that and a set's size."""
    if batch not in (shape, shape[:-1]):
        raise ValueError(
            f"{name} has shape {list(x.shape)}, but must hold one label, or one set of labels, for "
            f"each item of the batch shape {list(batch)}"
        )
    return x.reshape(batch.numel(), shape[len(batch) :].numel(), *x.shape[len(shape) :])


def spread_over(points: Tensor, count: int) -> Tensor:
    """At most `count` points. Golden-ratio steps cannot fall into step with periodic data."""
    if len(points) <= count:
        return points
    steps = torch.arange(count, dtype=torch.float64) * (5**0.5 - 1) / 2
    return points[(steps % 1 * len(points)).long()]
