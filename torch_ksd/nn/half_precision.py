"""What a loss must do about outputs and labels in half precision."""

import warnings

import torch
from torch import Tensor

from torch_ksd._utils import must_not_wait, runs_plainly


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
