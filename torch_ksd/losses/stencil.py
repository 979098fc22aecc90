"""The weighted set that stands in for a single label, and the constants of its V-statistic."""

import math

import torch
from torch import Tensor, nn

from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.so import SOFields


class Stencil(nn.Module):
    """The m = 2L points that lie `smoothing` radians from a label along each ± field.

    With scores s_j at those points, their V-statistic is Σ K_jk s_j·s_k + 2 Σ s_j·g_j + c. The
    kernel is invariant, so K, g and c are the same for every label. For small steps it is
    a‖s‖² + 2b div s + c, whose optimum is the data's density to the power γ = b/a. The stencil
    holds V(γs)/(2aγ²) without c, which undoes that: Σ_j s_j·(Σ_k `quadratic`_jk s_k + `linear`_j).
    """

    def __init__(self, fields: SOFields, kernel: Kernel, smoothing: float) -> None:
        super().__init__()
        self.step = math.sqrt(2) * smoothing  # the fields turn at 1/√2 radians per unit of time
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
