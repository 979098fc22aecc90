"""What the library must know of a device, and how its constants get there."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map
from torch.utils.weak import WeakIdKeyDictionary

_COPIES = WeakIdKeyDictionary()  # for each constant, its copies by device and dtype
_NEVER_WAIT = ContextVar("never_wait", default=False)


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, and on other accelerators it may be missing or silently rounded."""
    return device.type == "cpu" or device.type == "cuda"


def constant(value: Tensor, x: Tensor) -> Tensor:
    """A `value` that never changes, on the device of `x`, and in its dtype if it is floating.

    It is uploaded once. Constants are plain tensors and not buffers, so that `module.half()` cannot
    round them, and so that a loss need not be moved to the device at all.
    """
    dtype = x.dtype if value.is_floating_point() else value.dtype
    if not torch.jit.is_scripting():
        if not torch.compiler.is_compiling() and value.device != x.device:
            copies = _COPIES.setdefault(value, {})
            if (x.device, dtype) not in copies:
                with torch.inference_mode(False):  # or a later training step could not use it
                    copies[x.device, dtype] = value.to(dtype).to(x.device)
            return copies[x.device, dtype]
    return value.to(x.device, dtype)


@contextmanager
def making_constants() -> Iterator[None]:
    """Puts aside a default device and a half-precision default dtype, as `init_module` sets."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.promote_types(dtype, torch.float32))
    try:
        with torch.device("cpu"):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def never_waiting() -> Iterator[None]:
    """Within it, checks and factorisations read no value back from the device."""
    token = _NEVER_WAIT.set(True)
    try:
        yield
    finally:
        _NEVER_WAIT.reset(token)


def must_not_wait() -> bool:
    """A compiled graph never reads a value back, and its compiler cannot read the variable."""
    return torch.compiler.is_compiling() or _NEVER_WAIT.get()


def runs_plainly(*tensors: Tensor) -> bool:
    """Whether nothing is tracing these tensors or carrying forward derivatives through them.

    Only then may code branch on their values, or use an autograd function of its own.
    """
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    duals = any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)
    return not (duals or torch.jit.is_tracing())


def is_exporting_onnx() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def on_cpu(values: Any) -> Any:
    """Every tensor and density in a nest of tuples, lists and dicts, moved to the CPU."""
    return tree_map(lambda value: value.to("cpu") if hasattr(value, "to") else value, values)
