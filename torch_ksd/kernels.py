"""Radial kernels k(x, y) = φ(u) of the squared distance u = ‖e(x) − e(y)‖² of the embeddings."""

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd.manifolds.fields import KillingFields, killing_fields


class Kernel(nn.Module):
    """A radial profile. A subclass defines `profile`."""

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ(u), φ'(u) and φ''(u)."""
        raise NotImplementedError("a Kernel subclass must define profile")

    def forward(self, u: Tensor) -> Tensor:
        return self.profile(u)[0]


def _positive(value: float | Tensor, name: str) -> Tensor:
    """A scalar tensor, kept as given if it is one, so that it can be learnt."""
    scalar = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    if scalar.dim() != 0 or not 0 < scalar.item() < torch.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {value}")
    return scalar


class GaussianKernel(Kernel):
    """exp(−τ u / 2). Pass `tau` as a tensor or `nn.Parameter` for a gradient in it."""

    def __init__(self, tau: float | Tensor = 1.0) -> None:
        super().__init__()
        self.tau = _positive(tau, "tau")

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = self.tau.to(u.dtype) / -2
        k = torch.exp(rate * u)
        return k, rate * k, rate * rate * k

    def extra_repr(self) -> str:
        return f"tau={self.tau.item():g}"


class IMQKernel(Kernel):
    """The inverse multiquadric (β + u)^−γ."""

    def __init__(self, beta: float | Tensor = 1.0, gamma: float | Tensor = 0.5) -> None:
        super().__init__()
        self.beta = _positive(beta, "beta")
        self.gamma = _positive(gamma, "gamma")

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # u comes from matrix products, whose rounding can take it below −β when β is tiny.
        base = self.beta.to(u.dtype) + u - u.detach().clamp_max(0)
        gamma = self.gamma.to(u.dtype)
        k = base.pow(-gamma)
        slope = -gamma * k / base
        return k, slope, -(gamma + 1) * slope / base

    def extra_repr(self) -> str:
        return f"beta={self.beta.item():g}, gamma={self.gamma.item():g}"


def resolve_kernel(kernel: Kernel | None, fields: KillingFields) -> Kernel:
    if kernel is None:
        return GaussianKernel(fields.default_tau())
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel such as GaussianKernel(tau=1.0), got {kernel!r}")
    return kernel


_MEDIAN_POINTS = 2048


def median_heuristic(manifold: geoopt.Manifold, x: Tensor) -> float:
    """The τ that is one over the median squared distance between distinct points of `x`.

    Ties are left out. Of a large sample, 2,048 points spread over the whole of it are used, so
    time and memory are bounded. All batch axes are pooled.
    """
    fields = killing_fields(manifold)
    fields.check_shape(x, "x")
    points = x.detach().reshape(-1, *x.shape[x.dim() - fields.point_ndim :])
    if len(points) > _MEDIAN_POINTS:
        # Golden-ratio steps, unlike even ones, cannot fall into step with periodic data.
        steps = torch.arange(_MEDIAN_POINTS, dtype=torch.float64) * (5**0.5 - 1) / 2
        points = points[(steps % 1 * len(points)).long()]
    embedded = fields.embed(fields.checked(points, "the points drawn from x"))
    distances = torch.pdist(embedded)
    rounding = 8 * torch.finfo(embedded.dtype).eps * embedded.norm(dim=-1).mean()
    distinct = distances[distances > rounding]
    if len(distinct) == 0:
        raise ValueError("a bandwidth needs at least two distinct points, and x has none")
    return 1 / distinct.median().item() ** 2
