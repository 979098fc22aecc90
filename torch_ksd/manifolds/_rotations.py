"""Linear algebra of rotation matrices, with derivatives that stay finite at singular points."""

import torch
from torch import Tensor

from torch_ksd._tensors import identity_like


def skew(a: Tensor) -> Tensor:
    return (a - a.mT) / 2


def hat(v: Tensor) -> Tensor:
    """The matrices `(..., 3, 3)` of the cross product with `v`."""
    x, y, z = v.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, [3, 3])


def determinant(a: Tensor) -> Tensor:
    if a.shape[-1] == 3:  # the triple product is several times faster than an LU factorisation
        x, y, z = a.unbind(-2)
        return (x * torch.linalg.cross(y, z)).sum(-1)
    return torch.linalg.det(a)


def inspect_frames(x: Tensor) -> tuple[Tensor, Tensor]:
    """Nearly orthonormal columns made orthonormal, and max |XᵀX − I| before that.

    The polar factor is X (I + E)^(−1/2) for E = XᵀX − I. The series to E² takes a defect of 0.01
    down to float32 rounding.
    """
    eye = identity_like(x)
    flat = x.reshape(-1, x.shape[-2], x.shape[-1])
    excess = torch.bmm(flat.mT, flat) - eye
    series = torch.bmm(excess, excess).sub(excess, alpha=4 / 3)
    projected = flat.add(torch.bmm(flat, series), alpha=3 / 8).view(x.shape)
    return projected, excess.detach().abs().amax([-2, -1]).view(x.shape[:-2])


def inspect_rotations(x: Tensor) -> tuple[Tensor, Tensor]:
    """As `inspect_frames`, with an infinite defect for reflections."""
    projected, defect = inspect_frames(x)
    return projected, defect.masked_fill(determinant(x.detach()) < 0, float("inf"))


def proper_svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ, V with A = U diag(σ) Vᵀ and det UVᵀ = 1; only the last σ may be negative. Detached."""
    u, sigma, vh = torch.linalg.svd(a.detach())
    last = determinant(u @ vh).sign().unsqueeze(-1)
    signs = torch.cat([torch.ones_like(sigma[..., 1:]), last], -1)
    return u * signs.unsqueeze(-2), sigma * signs, vh.mT


def nearest_rotation(a: Tensor) -> Tensor:
    """The rotation R that maximises tr AᵀR, with right first and second derivatives.

    The SVD's own derivative is infinite at repeated singular values, where R is perfectly smooth.
    So the SVD is detached, and two Newton steps of value zero carry the derivatives. Directions
    in which R is not unique get derivative zero.
    """
    u, sigma, v = proper_svd(a)
    curvature = sigma.unsqueeze(-1) + sigma.unsqueeze(-2)
    rounding = 1e-14 if a.dtype == torch.float64 else 1e-6
    floor = rounding * sigma[..., :1, None].clamp_min(rounding)
    gain = (curvature > floor) * 2 / torch.maximum(curvature, floor)
    local, eye = u.mT @ a @ v, identity_like(a)
    turn = eye
    for _ in range(2):
        step = gain * skew(turn.mT @ local)
        step = step - step.detach()
        turn = turn @ (eye + step + step @ step / 2)
    return u @ turn @ v.mT


def unit_quaternion(matrix: Tensor) -> Tensor:
    """The (w, x, y, z) quaternion with w ≥ 0 of matrices that are known to be rotations."""
    a, b, c, d, e, f, g, h, i = matrix.flatten(-2).unbind(-1)
    # This is 4 q qᵀ. Its row with the largest diagonal entry is the best-conditioned multiple of q.
    entries = [
        1 + a + e + i, h - f, c - g, d - b,
        h - f, 1 + a - e - i, b + d, c + g,
        c - g, b + d, 1 - a + e - i, f + h,
        d - b, c + g, f + h, 1 - a - e + i,
    ]  # fmt: skip
    outer = torch.stack(entries, -1).unflatten(-1, [4, 4])
    best = outer.diagonal(0, -2, -1).argmax(-1)[..., None, None]
    q = outer.gather(-2, best.expand(list(outer.shape[:-2]) + [1, 4])).squeeze(-2)
    q = q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)
    return torch.where(q[..., :1] < 0, -q, q)


def _log_so3(x: Tensor) -> Tensor:
    q = unit_quaternion(x)
    w, v = q[..., :1], q[..., 1:]
    sin2 = v.square().sum(-1, keepdim=True)
    small = sin2 < 1e-4  # the first term that the series drops is then below 1e-17
    sin = torch.where(small, torch.ones_like(sin2), sin2).sqrt()
    series = 1 + sin2 * (1 / 6 + sin2 * (3 / 40 + sin2 * 5 / 112))
    return hat(2 * v * torch.where(small, series, torch.atan2(sin, w) / sin))


def _log_by_roots(x: Tensor) -> Tensor:
    """Halve the angles three times, by √X = nearest_rotation(I + X), then sum a series."""
    eye = identity_like(x)
    x = nearest_rotation(x)
    # I + X vanishes on a plane turned by π. A tiny skew matrix with no special structure picks
    # one of the square roots there, and that root is a better-conditioned choice for a second go.
    ramp = torch.arange(1.0, eye.numel() + 1, dtype=x.dtype, device=x.device).view_as(eye)
    nudge = 2.5e-8 * (torch.linalg.svdvals(eye + x.detach())[..., -1:, None] < 1e-7)
    guess = nearest_rotation(eye + x.detach() + nudge * skew(ramp.square().sin()))
    x = nearest_rotation(eye + x + nudge * skew(guess))
    for _ in range(2):
        x = nearest_rotation(eye + x)
    cayley = torch.linalg.solve(x + eye, x - eye)  # of norm at most tan(π/16)
    series = eye / 21
    for power in range(19, 0, -2):
        series = eye / power + series @ cayley @ cayley
    return 16 * skew(series @ cayley)


def rotation_log(x: Tensor) -> Tensor:
    """A skew logarithm of least norm. At a half turn there are several, and it is one of them."""
    return _log_so3(x) if x.shape[-1] == 3 else _log_by_roots(x.double()).to(x.dtype)
