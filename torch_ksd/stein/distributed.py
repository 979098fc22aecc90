"""The discrepancy of a sample that is spread across the processes of `torch.distributed`."""

import torch
from torch import Tensor
from torch import distributed as dist

from torch_ksd._utils import from_all_processes, widen
from torch_ksd.distributions import Density
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import sample_size
from torch_ksd.stein.statistics import Plan, planned_ksd
from torch_ksd.stein.tiles import Workers


def distributed_ksd_squared(
    p: Density,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    statistic: str = "V",
    method: str = "auto",
    *,
    log_weights: Tensor | None = None,
    tolerance: float = 1e-3,
    group: dist.ProcessGroup | None = None,
) -> Tensor:
    """`ksd_squared` of every process's `x` together, with the pairs shared out among them.

    Every process of `group` must call it with the same density and kernel, and must take the same
    derivatives. Shards may differ in size, and be empty. Each process gets the whole value, the
    whole gradient in the density and the kernel, and the gradient in its own points and weights.
    Each holds all the points, so memory is linear in their total. With no process group, this is
    `ksd_squared`.

    >>> p = tk.VonMisesFisher([0.0, 0.0, 5.0])
    >>> shard = p.sample(100)  # each process passes its own points
    >>> tk.distributed_ksd_squared(p, shard).shape
    torch.Size([])

    Args:
        p: The density.
        x: This process's shard of the sample, `(n, *point)`.
        weights: The weights of this shard's points.
        kernel: As for `ksd_squared`.
        statistic: As for `ksd_squared`.
        method: As for `ksd_squared`.
        log_weights: The logarithms of the weights, in their place.
        tolerance: As for `ksd_squared`.
        group: The process group; by default the world.
    """
    if group is None and dist.is_available() and dist.is_initialized():
        group = dist.group.WORLD
    plan = Plan(statistic, method, tolerance, Workers(group)).checked()
    if group is not None:
        _agree(p, x, {"weights": weights, "log_weights": log_weights}, group)
        x = _gathered(widen(x), -p.fields.point_ndim - 1, group)
        weights, log_weights = (
            None if w is None else _gathered(widen(torch.as_tensor(w, device=x.device)), -1, group)
            for w in (weights, log_weights)
        )
    return planned_ksd(p, x, weights, log_weights, kernel, plan)


def _agree(
    p: Density, x: Tensor, named: dict[str, Tensor | None], group: dist.ProcessGroup
) -> None:
    """Raise on every process if one has a bad shard; alone, it would leave the others waiting."""
    fault, layout = "", []
    try:
        n, axis = sample_size(p, x), x.dim() - p.fields.point_ndim - 1
        layout = [str(x.dtype), *x.shape[:axis], "n", *x.shape[axis + 1 :]]
        for name, given in named.items():
            if given is not None:
                given = torch.as_tensor(given)
                if given.shape[-1:] != (n,) or all(v is not None for v in named.values()):
                    raise ValueError(f"pass weights or log_weights, of shape (..., {n})")
                layout += [name, str(given.dtype), *given.shape[:-1]]
    except (TypeError, ValueError) as error:
        fault = str(error)
    reports = from_all_processes((fault, layout), group)
    for rank, (fault, _) in enumerate(reports):
        if fault:
            raise ValueError(f"on rank {rank}: {fault}")
    if any(other != layout for _, other in reports):
        raise ValueError(f"the shards must differ only in n, but are {[r[1] for r in reports]}")


def _gathered(shard: Tensor, axis: int, group: dist.ProcessGroup) -> Tensor:
    """All the shards in rank order, differentiable in this one if any process's is."""
    shard = shard.movedim(axis, 0)
    reports = from_all_processes((len(shard), shard.requires_grad), group)
    padded = shard.new_zeros(max(reports)[0], *shard.shape[1:])
    padded[: len(shard)] = shard.detach()
    parts = [torch.empty_like(padded) for _ in reports]
    dist.all_gather(parts, padded, group)
    parts = [part[:size] for part, (size, _) in zip(parts, reports, strict=True)]
    if shard.requires_grad:
        parts[group.rank()] = shard
    elif any(tracked for _, tracked in reports):  # its share of the backward pass is still needed
        parts[group.rank()].requires_grad_()
    return torch.cat(parts).movedim(0, axis)
