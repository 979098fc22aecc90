"""Faster ways to `inspect_rotations` of 3 × 3 matrices, most of which are exact and need nothing.

A large sample on the CPU, where small matrix products are slow, goes in blocks that stay in cache,
and each operation runs along one entry of them all. A small batch takes the fewest operations.
"""

import numpy as np
import torch
from torch import Tensor

from torch_ksd._utils import must_not_wait, runs_plainly
from torch_ksd.geometry.rotations.algebra import inspect_rotations

_LARGE = 2048  # rotations, below which many small operations cost more than they save
_BLOCK = 65536  # rotations: 4.7 MB in float64, and long enough for torch to use all its threads
_ROUNDINGS = 16  # by which a product of a few exact rotations is off, as a projected one would be


def _few_are_exact(x: Tensor) -> bool:
    """Only rotations and zero equal their own cofactors, and a zero shows in the total norm."""
    rows = torch.cat([x, x], -2)
    cofactors = torch.linalg.cross(rows[..., 1:4, :], rows[..., 2:5, :])
    exact = torch.dist(cofactors, x, torch.inf).item() <= _ROUNDINGS * torch.finfo(x.dtype).eps
    return exact and torch.linalg.vector_norm(x).item() ** 2 > x.numel() / 3 - 1


def _are_exact(block: Tensor) -> bool:
    """Whether, to rounding, the first two rows are orthonormal and the third is their product."""
    a, b, c, d, e, f, g, h, i = block.flatten(1).unbind(1)
    errors = block.new_empty(6, len(block))
    torch.addcmul(g, b, f, value=-1, out=errors[0]).addcmul_(c, e)
    torch.addcmul(h, c, d, value=-1, out=errors[1]).addcmul_(a, f)
    torch.addcmul(i, a, e, value=-1, out=errors[2]).addcmul_(b, d)
    torch.mul(a, d, out=errors[3]).addcmul_(b, e).addcmul_(c, f)
    torch.mul(a, a, out=errors[4]).addcmul_(b, b).addcmul_(c, c).sub_(1)
    torch.mul(d, d, out=errors[5]).addcmul_(e, e).addcmul_(f, f).sub_(1)
    return bool(errors.abs_().max() <= _ROUNDINGS * torch.finfo(block.dtype).eps)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """The products of matrices `(3, 3, m)`."""
    return (a[:, :1] * b[0]).addcmul_(a[:, 1:2], b[1]).addcmul_(a[:, 2:], b[2])


def _project(block: Tensor) -> Tensor:
    """Remove the rounding from `block` in place, as `inspect_frames` does, and give its defects."""
    x = block.permute(1, 2, 0).contiguous()
    excess = _product(x.transpose(0, 1), x)
    excess.diagonal().sub_(1)
    series = _product(excess, excess).sub_(excess, alpha=4 / 3)
    block.copy_(_product(x, series).mul_(3 / 8).add_(x).permute(2, 0, 1))
    determinants = (x[0] * torch.linalg.cross(x[1], x[2], dim=0)).sum(0)
    return excess.abs_().amax((0, 1)).masked_fill_(determinants < 0, torch.inf)


def inspect_quickly(x: Tensor) -> tuple[Tensor, Tensor]:
    """`inspect_rotations`, but that matrices which are exact to rounding are merely copied."""
    if not runs_plainly(x) or x.requires_grad or x.numel() == 0 or must_not_wait():
        return inspect_rotations(x)
    if x.numel() < 9 * _LARGE or x.device.type != "cpu":
        return (x.clone(), x.new_zeros(x.shape[:-2])) if _few_are_exact(x) else inspect_rotations(x)
    # NumPy asks the system for huge pages, and torch does not. That halves the time of the copy.
    dtype = np.float64 if x.dtype == torch.float64 else np.float32
    projected = torch.from_numpy(np.empty(x.shape, dtype)).copy_(x)
    defects = torch.from_numpy(np.zeros(x.shape[:-2], dtype))
    blocks = projected.view(-1, 3, 3).split(_BLOCK), defects.view(-1).split(_BLOCK)
    exact = True  # once a block is not, neither are the rest likely to be
    for block, defect in zip(*blocks, strict=True):
        if not (exact := exact and _are_exact(block)):
            defect[:] = _project(block)
    return projected, defects
