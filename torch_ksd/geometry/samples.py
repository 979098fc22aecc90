"""Checks of a sample of points, and of its weights."""

import torch
from torch import Tensor, nn

from torch_ksd._utils import check_weights, first_failure, holds, normalised, require_tensors, widen
from torch_ksd.geometry.adapter.fields import KillingFields


def point_count(fields: KillingFields, x: Tensor, name: str) -> int:
    if x.dim() == fields.point_ndim:
        raise ValueError(f"{name} {list(x.shape)} is one point, not a sample (..., n, *point)")
    return x.shape[-fields.point_ndim - 1]


def checked_points(
    fields: KillingFields,
    x: Tensor,
    weights: Tensor | None,
    log_weights: Tensor | None = None,
    name: str = "x",
) -> tuple[Tensor, Tensor]:
    """Checked points `(..., n, *point)`, and weights `(..., n)` on the caller's scale."""
    require_tensors(**{name: x})
    fields.check_shape(x, name)
    given = read_weights(weights, log_weights, point_count(fields, x, name), x.device)
    x = x.as_subclass(Tensor)
    if given is not None and given.numel() > 0 and given.min() > 0:  # so no point is missing
        axes = x.dim() - fields.point_ndim
        batch = torch.broadcast_shapes(x.shape[:axes], given.shape)
        x = fields.checked(x, name).expand(*batch, *x.shape[axes:])
    else:
        x = fields.checked_sample(x, name, given)
    return x, (x.new_ones(1) if given is None else given).expand(x.shape[: -fields.point_ndim])


def one_sample(fields: KillingFields, x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Detached points `(n, *point)`, and weights that sum to one."""
    x, weights = checked_points(fields, x.detach(), weights)
    if weights.dim() != 1 or not weights.any():
        raise ValueError(f"expected one sample (n, *point) with some weight, got {list(x.shape)}")
    return x, normalised(weights.detach()).to(x)


def require_weight(weights: Tensor) -> None:
    """Refuse a sample whose `weights` `(..., n)` are all zero."""
    ok = (weights > 0).any(-1)
    if not ok.all():
        raise ValueError(f"{first_failure(ok, 'x')[1]} needs at least 1 point of positive weight")


def read_weights(
    weights: Tensor | None, log_weights: Tensor | None, n: int, device: torch.device
) -> Tensor | None:
    """Checked weights `(..., n)` from whichever of the two is given; None if neither is."""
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
    if isinstance(weights, nn.Module):
        raise TypeError("the third argument is weights; pass the kernel as kernel=...")
    weights = torch.as_tensor(weights, device=device)
    if weights.shape[-1:] != (n,):
        raise ValueError(f"weights must have shape (..., {n}), got {list(weights.shape)}")
    check_weights(weights, "weights")
    return widen(weights)
