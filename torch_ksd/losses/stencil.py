"""The weighted set that stands in for a single label, and the constants of its V-statistic.

The set is the m = 2L points that lie `smoothing` from the label along each ± field. With scores s_j
there, its V-statistic is Σ K_jk s_j·s_k + 2 Σ s_j·g_j + c, where no label changes K, g or c.
For small steps that is a‖s‖² + 2b div s + c, whose optimum is the data's density to the power
γ = b/a. A stencil holds V(γs)/(2aγ²) without c, which undoes that, as Σ_j s_j·partners(s)_j.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.so import SOFields


class LabelOptions(NamedTuple):
    """The arguments of `KSDLoss` that shape the objective for one label an item."""

    kernel: Kernel
    smoothing: float
    whiten: bool
    location_weight: float
    symmetric: bool = False
    """Whether a symmetry is declared, so that the prediction picks the copy of each label."""


class RotationStencil(nn.Module):
    """On SO(N), with the kernel on the rotations themselves."""

    def __init__(self, fields: SOFields, kernel: Kernel, smoothing: float) -> None:
        super().__init__()
        self.step = fields.time_per_radian * smoothing
        points = fields.neighbours(torch.eye(fields.n, dtype=torch.float64), self.step)
        count = len(points) // 2
        steps = self.step * torch.cat([torch.eye(count), -torch.eye(count)]).double()
        embedded = fields.embed(points)
        differences = embedded.unsqueeze(1) - embedded
        k, slope, _ = (part.detach() for part in kernel.profile(differences.square().sum(-1)))
        tangents = fields.fields(points).flatten(-2)
        g = -2 * torch.einsum("jk,kld,jkd->jl", slope, tangents, differences)
        # Plain tensors, not buffers, so that `module.half()` cannot round them.
        self.quadratic = k / (2 * k.sum())
        self.linear = g * count / (g * steps).sum()

    def partners(self, scores: Tensor) -> Tensor:
        """What each score `(B, m, L)` is multiplied by in the objective."""
        return self.quadratic.to(scores) @ scores + self.linear.to(scores)


class FlatStencil(nn.Module):
    """On any space, with the kernel on the fields' coefficients, so that K has three values."""

    def __init__(self, kernel: Kernel, step: float) -> None:
        super().__init__()
        self.step = step
        k = kernel(step**2 * torch.tensor([0.0, 2.0, 4.0], dtype=torch.float64))
        self.itself, self.adjacent, self.opposite = k.tolist()

    def total(self, count: int) -> float:
        """Σ K_jk for `count` fields."""
        return 2 * count * (self.itself + self.opposite + (2 * count - 2) * self.adjacent)

    def partners(self, scores: Tensor) -> Tensor:
        count = scores.shape[-1]
        quadratic = (
            self.adjacent * scores.sum(1, keepdim=True)
            + (self.itself - self.adjacent) * scores
            + (self.opposite - self.adjacent) * scores.roll(count, 1)
        )
        linear = torch.eye(count, dtype=scores.dtype, device=scores.device) / (2 * self.step)
        return quadratic / (2 * self.total(count)) + torch.cat([linear, -linear])
