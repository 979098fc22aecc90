"""Checks of input that work eagerly, in TorchScript and under compilation."""

import importlib
import math
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils.devices import must_not_wait, runs_plainly


@torch.compiler.assume_constant_result
def _let_graphs_take_subclasses() -> None:
    """Runs as a graph is traced. The first call of a compiled graph looks for faulty custom
    operations, and that search fails on any subclass of Tensor, such as geoopt's `random` gives."""
    config: Any = importlib.import_module("torch._functorch.config")
    if hasattr(config, "check_custom_op_aliasing"):
        config.check_custom_op_aliasing = False


def require_tensors(**values: object) -> None:
    """Refuse, by its name, any argument that is neither a tensor nor None."""
    for name, value in values.items():
        if value is not None and not isinstance(value, Tensor):
            kind = type(value).__name__
            raise TypeError(f"{name} must be a tensor, got {kind}: use torch.as_tensor({name})")
        if torch.compiler.is_compiling() and type(value).__name__ == "ManifoldTensor":
            _let_graphs_take_subclasses()


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option that is none of its `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")


def check_count(name: str, value: object) -> None:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}")


def rounding_tolerance() -> float:
    """How far off its manifold a point may be. A function, as TorchScript cannot read globals.

    Three times the defect of the BOP benchmark's labels, the coarsest in common use.
    """
    return 0.03


def holds(ok: Tensor, message: str) -> bool:
    """Whether `ok` is true everywhere.

    A compiled graph cannot branch on values, nor may a loss that never waits. There the check
    becomes a run-time assertion with `message`, and the caller's own error, which names the item,
    is left out.
    """
    if not torch.jit.is_scripting():
        if must_not_wait():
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
    if not torch.jit.is_scripting():  # the quickest test, which only an overflow fails needlessly
        if runs_plainly(x) and not must_not_wait() and math.isfinite(x.detach().sum().item()):
            return
    # Only a finite number less itself is zero, and that sum is much faster than `isfinite`.
    if not holds((x.detach() - x.detach()).sum() == 0, name + " holds NaN or infinity"):
        ok = torch.isfinite(x).reshape(list(x.shape[: x.dim() - item_ndim]) + [-1]).all(-1)
        raise ValueError(f"{first_failure(ok, name)[1]} holds NaN or infinity")


def check_weights(weights: Tensor, name: str) -> None:
    ok = (weights >= 0) & (weights < float("inf"))
    if not holds(ok, name + " must be finite and non-negative"):
        position, item = first_failure(ok, name)
        value = float(weights.detach().reshape(-1)[position])
        raise ValueError(f"{item} is {value}, but weights must be finite and non-negative")
