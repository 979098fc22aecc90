"""Which dtype to compute in, and what to do about outputs and labels in half precision."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torch_ksd._utils.devices import has_float64, must_not_wait, runs_plainly


def in_own_dtype(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A user's `function` of `x`, in the other precision if its own tensors refuse that of `x`."""
    try:
        return function(x)
    except RuntimeError as error:
        if "double" not in str(error).lower():
            raise
    return function(x.float() if x.dtype == torch.float64 else x.double()).to(x.dtype)


def widen(x: Tensor) -> Tensor:
    """`x` in float32, unless it is float64: half precision is too coarse to compute in."""
    return x if x.dtype == torch.float64 or x.dtype == torch.float32 else x.float()


def full_precision(x: Tensor | torch.device) -> AbstractContextManager[object]:
    """A context that suspends autocast on a device, or on that of a tensor."""
    kind = (x.device if isinstance(x, Tensor) else x).type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def beyond_autocast(x: Tensor) -> Tensor:
    """`x` in float64 while autocast is on: TorchScript cannot suspend it, but it spares float64."""
    # Found by trying, because torch.is_autocast_enabled crashes TorchScript's autocast pass.
    probe = torch.zeros(1, 1, dtype=torch.float32, device=x.device)
    return x if torch.mm(probe, probe).dtype == torch.float32 else x.double()


def accumulator(x: Tensor) -> torch.dtype:
    """The dtype for long sums on the device of `x`: float64, unless the device has none.

    If the density is right, the statistic is n times smaller than its terms, which cancel.
    """
    return torch.float64 if has_float64(x.device) else torch.float32


def autocasts_to_float16(x: Tensor) -> bool:
    kind = x.device.type
    enabled = kind != "meta" and torch.is_autocast_enabled(kind)
    return enabled and torch.get_autocast_dtype(kind) == torch.float16


def warn_if_rounded(target: Tensor) -> None:
    if target.dtype in (torch.float16, torch.bfloat16) and not torch.compiler.is_compiling():
        warnings.warn(
            f"target is in {target.dtype}, which has rounded the labels to two or three digits. "
            "Keep them in float32. A Trainer of true half precision rounds whole batches, unless "
            "the module is a PoseModule",
            stacklevel=2,
        )


def without_overflow(input: Tensor, batch_ndim: int) -> tuple[Tensor, Tensor]:
    """Finite outputs, and a term for each item's loss that is NaN if it overflowed and else zero.

    An overflow is ordinary in float16, and must not end the run. The term's gradient is NaN too,
    which is what makes a `GradScaler` skip the step.
    """
    nothing = input.detach() - input.detach()
    if not torch.jit.is_scripting():
        if runs_plainly(input) and not must_not_wait() and nothing.isnan().any():
            warnings.warn(
                "the network's float16 outputs hold NaN or infinity, so this loss is NaN. A "
                "GradScaler skips such a step; without one, use bfloat16 or float32",
                stacklevel=2,
            )
    taint = (input * nothing).unsqueeze(-1).flatten(batch_ndim).sum(-1)
    return torch.where(nothing == 0, input, 1.0), taint
