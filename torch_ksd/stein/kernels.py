"""Radial kernels k(x, y) = φ(u) of the squared distance u = ‖e(x) − e(y)‖² of the embeddings."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import spread_over
from torch_ksd.geometry import killing_fields

Scales = Sequence[float] | Tensor | None


class Kernel(nn.Module):
    """A radial profile. A subclass defines `profile`.

    `scales` gives each factor of the space its own length: u = Σ_f ‖e_f(x) − e_f(y)‖²/scales_f².
    The factors are a product's manifolds, a torus's angles, or a pose's rotation and translation.
    """

    def __init__(self, scales: Scales = None) -> None:
        super().__init__()
        if scales is not None and not isinstance(scales, Tensor):
            scales = torch.tensor(scales, dtype=torch.float64)
        if scales is not None and (
            scales.dim() != 1 or not ((scales > 0) & scales.isfinite()).all()
        ):
            raise ValueError(f"scales must list positive, finite numbers, got {scales.tolist()}")
        self.scales = scales

    def factor_weights(self, count: int, x: Tensor) -> Tensor:
        """1/scales² for a space of `count` factors, in the dtype and on the device of `x`."""
        scales = self.scales
        if scales is None:
            return x.new_ones(count)
        if scales.shape[0] != count:
            raise ValueError(
                f"the kernel has {scales.shape[0]} scales, but the space has {count} factor(s)"
            )
        return scales.to(x).pow(-2)

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ(u), φ'(u) and φ''(u)."""
        raise NotImplementedError("a Kernel subclass must define profile")

    def forward(self, u: Tensor) -> Tensor:
        return self.profile(u)[0]

    def higher_derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """φ‴(u) and φ⁗(u), which only the second-order operator needs."""

        def third(u: Tensor) -> Tensor:
            return torch.func.jvp(lambda u: self.profile(u)[2], (u,), (torch.ones_like(u),))[1]

        with torch.inference_mode(False):  # where forward-mode derivatives would come out zero
            u = u.clone()
            return torch.func.jvp(third, (u,), (torch.ones_like(u),))[:2]


def _positive(value: float | Tensor, name: str) -> Tensor:
    """A scalar tensor, kept as given if it is one, so that it can be learnt."""
    scalar = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    if scalar.dim() != 0 or not 0 < scalar.item() < torch.inf:
        raise ValueError(f"{name} must be one positive, finite number, got {value}")
    return scalar


class GaussianKernel(Kernel):
    """exp(−τ u / 2). Pass `tau` as a tensor or `nn.Parameter` for a gradient in it.

    Args:
        tau: One over the squared width. A small τ gives a wide kernel.
        scales: One length for each factor of the space, as for `Kernel`.
    """

    def __init__(self, tau: float | Tensor = 1.0, scales: Scales = None) -> None:
        super().__init__(scales)
        self.tau = _positive(tau, "tau")

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = self.tau.to(u.dtype) / -2
        k = torch.exp(rate * u)
        return k, rate * k, rate * rate * k

    def higher_derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.tau.to(u.dtype) / -2
        third = rate**3 * torch.exp(rate * u)
        return third, rate * third

    def extra_repr(self) -> str:
        return f"tau={self.tau.item():g}"


class IMQKernel(Kernel):
    """The inverse multiquadric (β + u)^−γ.

    Args:
        beta: The squared width β.
        gamma: The power γ at which the tails fall.
        scales: One length for each factor of the space, as for `Kernel`.
    """

    def __init__(
        self, beta: float | Tensor = 1.0, gamma: float | Tensor = 0.5, scales: Scales = None
    ) -> None:
        super().__init__(scales)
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


class MaternKernel(Kernel):
    """Matérn's kernel of smoothness `nu`, 1.5 or 2.5, in r = √(2νu)/`length`.

    They are (1 + r) e^−r and (1 + r + r²/3) e^−r. Rougher ones have no Stein kernel. With ν = 1.5
    the Stein kernel has a kink where two points meet, and its derivative there is taken as zero.

    Args:
        nu: The smoothness ν.
        length: The width.
        scales: One length for each factor of the space, as for `Kernel`.
    """

    def __init__(
        self, nu: float = 2.5, length: float | Tensor = 1.0, scales: Scales = None
    ) -> None:
        super().__init__(scales)
        if nu not in (1.5, 2.5):
            raise ValueError(
                f"nu must be 1.5 or 2.5, got {nu}; the Stein kernel needs two derivatives, which "
                "the Laplace kernel (0.5) lacks"
            )
        self.nu = float(nu)
        self.length = _positive(length, "length")

    def profile(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = 2 * self.nu / self.length.to(u.dtype).square()
        z = rate * u
        # Where points coincide, z is rounding and √z has no derivative. The terms that are even
        # in r are kept there, which is all that the Stein kernel's smooth part needs.
        coincide = z < (1e-14 if u.dtype == torch.float64 else 1e-7)
        r = z.masked_fill(coincide, 1.0).sqrt()
        decay = torch.exp(-r)
        if self.nu == 1.5:
            k = torch.where(coincide, 1 - z / 2, (1 + r) * decay)
            slope = torch.where(coincide, 1 + z / 2, decay) / -2
            return k, rate * slope, rate * rate * (decay / (4 * r)).masked_fill(coincide, -0.25)
        k = torch.where(coincide, 1 - z / 6, (1 + r + z / 3) * decay)
        slope = torch.where(coincide, 1 - z / 2, (1 + r) * decay) / -6
        return k, rate * slope, rate * rate * decay.masked_fill(coincide, 1.0) / 12

    def higher_derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if self.nu == 1.5:
            raise ValueError("the second-order operator needs four derivatives: use nu=2.5")
        return super().higher_derivatives(u)

    def extra_repr(self) -> str:
        return f"nu={self.nu}, length={self.length.item():g}"


def check_kernel(kernel: Kernel | None) -> None:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel such as GaussianKernel(tau=1.0), got {kernel!r}")


def median_heuristic(manifold: geoopt.Manifold, x: Tensor) -> float:
    """The τ that is one over the median squared distance between distinct points of `x`.

    Ties are left out. Of a large sample, at most 2,048 points spread over the whole of it are
    used, so time and memory are bounded. All batch axes are pooled.

    >>> x = torch.tensor([[0.0], [2.0], [4.0]])  # whose median distance is 2
    >>> tk.median_heuristic(geoopt.Euclidean(ndim=1), x)
    0.25

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        x: Points `(..., *point)`.
    """
    fields = killing_fields(manifold)
    fields.check_shape(x, "x")
    points = x.detach().reshape(-1, *x.shape[x.dim() - fields.point_ndim :])
    count = min(2048, max(64, 2**25 // fields.embed(points[:1]).shape[-1]))  # 128 MB in float32
    chosen = spread_over(points, count)
    if (chosen == chosen[:1]).all():  # nearly all tied: look for the few that are not
        others = (points != chosen[:1]).flatten(1).any(1).nonzero()[:, 0]
        chosen = torch.cat([chosen, points[others[:1]]])
    embedded = fields.embed(fields.checked(chosen, "the points drawn from x"))
    distances = torch.pdist(embedded)
    rounding = 8 * torch.finfo(embedded.dtype).eps * embedded.norm(dim=-1).mean()
    distinct = distances[distances > rounding]
    if len(distinct) == 0:
        raise ValueError("a bandwidth needs at least two distinct points, and x has none")
    return 1 / distinct.median().item() ** 2
