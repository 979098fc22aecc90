"""Small operations on tensors that the whole library uses."""

from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from torch.nn.functional import pad


def identity_like(x: Tensor) -> Tensor:
    """The identity matrix of the size of the last axis of `x`, in its dtype and on its device."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def block_diagonal(a: Tensor, b: Tensor) -> Tensor:
    """Batches of matrices, with `a` at the top left and `b` at the bottom right."""
    return pad(a, [0, b.shape[-1], 0, b.shape[-2]]) + pad(b, [a.shape[-1], 0, a.shape[-2], 0])


def pad_right(x: Tensor, ndim: int) -> Tensor:
    """Append axes of size one until `x` has `ndim` of them."""
    return x.reshape(list(x.shape) + [1] * (ndim - x.dim()))


def pick(x: Tensor, index: Tensor) -> Tensor:
    """For each item of `x` `(B, n, ...)`, its entries `index` `(B, k)`."""
    return x.gather(1, pad_right(index, x.dim()).expand([-1, -1] + list(x.shape[2:])))


def safe_divide(numerator: Tensor, total: Tensor) -> Tensor:
    """`numerator / total`, where a total of zero leaves the (zero) numerator as it is."""
    return numerator / torch.where(total > 0, total, torch.ones_like(total))


def normal_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)


def uniform_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.rand(x.shape, dtype=x.dtype, device=x.device, generator=generator)


def unit(x: Tensor) -> Tensor:
    """The vectors along the last axis, scaled to length one."""
    return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def symmetric(a: Tensor) -> Tensor:
    """The symmetric part of square matrices."""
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


def spread_rows(n: int, count: int) -> Tensor:
    """`count` of n > `count` rows, in golden-ratio steps, which no periodic data fall in with."""
    steps = torch.arange(count, dtype=torch.float64) * (5**0.5 - 1) / 2
    return (steps % 1 * n).long()


def spread_over(points: Tensor, count: int) -> Tensor:
    """At most `count` of the points, evenly spread over their order."""
    return points if len(points) <= count else points[spread_rows(len(points), count)]


def normalised(weights: Tensor) -> Tensor:
    """Weights that sum to one along the last axis, or zeros. No scale of theirs can overflow."""
    weights = safe_divide(weights, weights.detach().amax(-1, keepdim=True))
    return safe_divide(weights, weights.sum(-1, keepdim=True))


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The detached mean of `values` `(B, n, ...)` under `weights` `(B, n)` that sum to one."""
    flat = values.detach().reshape(*values.shape[:2], -1)
    return (weights.detach().to(flat).contiguous().unsqueeze(1) @ flat).view(-1, *values.shape[2:])


def from_all_processes(value: Any, group: dist.ProcessGroup | None = None) -> list[Any]:
    """Each process's `value`, in the order of their ranks; only this one's if there is no group."""
    if not (dist.is_available() and dist.is_initialized()):
        return [value]
    values = [value] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def log_sum(terms: Tensor, dim: int) -> Tensor:
    """`logsumexp`, if a term is finite, without the underflows that make it ten times slower."""
    top = terms.detach().amax(dim, keepdim=True)
    return (terms - top).clamp_min_(-60).exp_().sum(dim).log() + top.squeeze(dim)


def broadcast_items(
    input: Tensor, target: Tensor, weight: Tensor | None, ids: Tensor | None, ndim: int
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """A loss's arguments with their first `ndim` axes broadcast, if they can be."""
    batch: list[int] = []
    for axis in range(min(ndim, input.dim() - 1)):
        a, b = input.shape[axis], target.shape[axis]
        if a == b or a == 1 or b == 1:
            batch.append(b if a == 1 else a)
    if len(batch) < ndim or list(input.shape[:ndim]) == list(target.shape[:ndim]):
        return input, target, weight, ids
    if weight is not None and weight.dim() == ndim:
        weight = weight.expand(batch)
    if ids is not None and ids.dim() == ndim:
        ids = ids.expand(batch)
    input = input.expand(batch + list(input.shape[ndim:]))
    return input, target.expand(batch + list(target.shape[ndim:])), weight, ids
