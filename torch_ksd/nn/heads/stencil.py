"""The small set of points that stands in for a single label, and the constants of its V-statistic.

The set is the m = 2L points that lie `smoothing` from the label along each ± field. With scores s_j
there, its V-statistic is V(s) = Σ K_jk s_j·s_k + 2 Σ s_j·g_j + c, where no label changes K, g or c.
For small steps that is a‖s‖² + 2b div s + c, whose optimum is the data's density to the power
γ = b/a. So the loss uses (V(γs) − c)/(2aγ²), whose optimum is the density itself, and which is

    Σ_j s_j·(Σ_k quadratic_jk s_k + linear_j).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import constant
from torch_ksd.geometry import KillingFields
from torch_ksd.stein.kernels import Kernel


class Stencil(NamedTuple):
    """The constants above. A loss holds them in this tuple, where `half()` cannot round them."""

    step: float
    """The time for which the label flows along each field."""
    kernel_values: tuple[float, float, float]
    """K of a point with itself, with one on another field, and with the opposite one."""
    quadratic: Tensor
    """`(m, m)`. If it is empty, both this and `linear` follow from `kernel_values`."""
    linear: Tensor
    """`(m, L)`."""


def flat_stencil(kernel: Kernel, step: float) -> Stencil:
    """For any space: the kernel acts on the fields' coefficients, so K has only three values."""
    itself, adjacent, opposite = kernel(step**2 * torch.tensor([0.0, 2.0, 4.0]).double()).tolist()
    return Stencil(step, (itself, adjacent, opposite), torch.zeros(0), torch.zeros(0))


def rotation_stencil(fields: KillingFields, kernel: Kernel, smoothing: float) -> Stencil:
    """For SO(N): the kernel acts on the rotations, and is the same about every label."""
    step = fields.time_per_radian * smoothing
    points = fields.neighbours(torch.eye(fields.rotation_size(), dtype=torch.float64), step)
    count, embedded = len(points) // 2, fields.embed(points)
    steps = step * torch.cat([torch.eye(count), -torch.eye(count)]).double()
    differences = embedded.unsqueeze(1) - embedded
    k, slope, _ = (part.detach() for part in kernel.profile(differences.square().sum(-1)))
    g = -2 * torch.einsum("jk,kld,jkd->jl", slope, fields.fields(points).flatten(-2), differences)
    return Stencil(step, (0.0, 0.0, 0.0), k / (2 * k.sum()), g * count / (g * steps).sum())


def kernel_total(stencil: Stencil, count: int) -> float:
    """Σ K_jk of a flat stencil on `count` fields."""
    itself, adjacent, opposite = stencil.kernel_values
    return 2 * count * (itself + opposite + (2 * count - 2) * adjacent)


def stencil_terms(stencil: Stencil, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Σ_k quadratic_jk s_k `(B, m, L)` for the `scores` `(B, m, L)`, and `linear` `(m, L)`."""
    if stencil.quadratic.numel() > 0:
        return constant(stencil.quadratic, scores) @ scores, constant(stencil.linear, scores)
    (itself, adjacent, opposite), count = stencil.kernel_values, scores.shape[-1]
    smoothed = adjacent * scores.sum(1, keepdim=True) + (itself - adjacent) * scores
    smoothed = smoothed + (opposite - adjacent) * scores.roll(count, 1)
    linear = torch.eye(count, dtype=scores.dtype, device=scores.device) / (2 * stencil.step)
    return smoothed / (2 * kernel_total(stencil, count)), torch.cat([linear, -linear])
