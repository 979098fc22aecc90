"""The von Mises-Fisher and Bingham normalisers, in any dimension and at any concentration."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor


def _by_debye(kappa: np.ndarray, order: float) -> np.ndarray:
    """log[I_ν(κ) e^−κ/κ^ν] by Debye's expansion in 1/r, with r = √(ν² + κ²); its error is 1/r³."""
    r = np.hypot(order, kappa)
    t2 = (order / r) ** 2
    series = (3 - 5 * t2) / (24 * r) + (81 - 462 * t2 + 385 * t2**2) / (1152 * r**2)
    exponent = order**2 / (r + kappa) - order * np.log(order + r)
    return exponent - np.log(2 * np.pi * r) / 2 + np.log1p(series)


def _log_scaled_mean(kappa: np.ndarray, d: int) -> np.ndarray:
    """log[Γ(d/2) (2/κ)^ν I_ν(κ)] − κ, with ν = d/2 − 1.

    SciPy's scaled Bessel function fails beyond κ = 1e9, and underflows where κ is small beside a
    large ν. Debye's expansion holds in both places. Below κ = 1, twelve terms of the series
    suffice.
    """
    order, large = d / 2 - 1, np.maximum(kappa, 1.0)
    scaled = special.ive(order, np.minimum(large, 1e6))
    usable = (large < 1e6) & (scaled > 1e-280)
    bessel = np.log(np.where(usable, scaled, 1)) - order * np.log(large)
    bessel = np.where(usable, bessel, _by_debye(large, order))
    k = np.arange(1, 13)
    terms = np.cumprod(np.minimum(kappa, 1.0)[:, None] ** 2 / (4 * k * (order + k)), -1)
    constant = special.gammaln(d / 2) + order * np.log(2)
    return np.where(kappa < 1, np.log1p(terms.sum(-1)) - kappa, bessel + constant)


def log_sphere_mean(kappa: Tensor, d: int) -> Tensor:
    """log E exp(κ x_1) for x uniform on the unit sphere of R^d, with its first derivative."""
    fixed = kappa.detach().cpu().double().numpy().reshape(-1)
    scaled = _log_scaled_mean(fixed, d)
    result = torch.as_tensor(scaled + fixed).to(kappa).view(kappa.shape)
    if not kappa.requires_grad:
        return result
    slope = torch.as_tensor(fixed / d * np.exp(_log_scaled_mean(fixed, d + 2) - scaled)).to(kappa)
    return result + slope.view(kappa.shape) * (kappa - kappa.detach())


def bingham_saddle(gaps: Tensor, steps: int) -> Tensor:
    """The t `(..., 1)` with Σ 1/(t + gap_i) = 2, by Newton's method from below. One gap is 0."""
    saddle = torch.full_like(gaps[..., :1], 0.5)
    for _ in range(steps):
        inverse = 1 / (saddle + gaps)
        total = inverse.sum(-1, True)
        saddle = saddle + total * (total - 2) / (2 * inverse.square().sum(-1, True))
    return saddle


def log_bingham_mean(eigenvalues: Tensor) -> Tensor:
    """log E exp(Σ a_i x_i²) for x uniform on the unit sphere, from the a_i `(..., N)` in float64.

    It is Γ(N/2) times the inverse Laplace transform, at 1, of Π (t − a_i)^−½. The path of that
    integral is a parabola through the saddle point, which bends left around the a_i. Along it the
    integrand falls like a Gaussian, so 96 midpoints over its first 12 widths give ten digits.
    """
    top = eigenvalues.detach().amax(-1, keepdim=True)
    gaps = top - eigenvalues
    saddle = bingham_saddle(gaps.detach(), 12)
    width = ((saddle + gaps.detach()).pow(-2).sum(-1, True) / 2).rsqrt()
    u = (torch.arange(96).to(top) + 0.5) / 8 * width
    t, slope = saddle + u * (1j - u / (4 * saddle)), 1 + 1j * u / (2 * saddle)
    logs = t - (t.unsqueeze(-1) + gaps.unsqueeze(-2)).log().sum(-1) / 2
    peak = logs.real[..., :1].detach()
    integral = ((logs - peak).exp() * slope).real.sum(-1, True) * width / (8 * math.pi)
    return (top + peak + integral.log()).squeeze(-1) + math.lgamma(eigenvalues.shape[-1] / 2)
