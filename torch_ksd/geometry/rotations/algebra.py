"""Linear algebra of rotation matrices, with derivatives that stay finite at singular points."""

import math

import torch
from torch import Tensor

from torch_ksd._utils import accumulator, eigh, identity_like, runs_plainly, svd, unit, widen


def skew(a: Tensor) -> Tensor:
    """The antisymmetric part of square matrices."""
    return (a - a.mT) / 2


def skew_coordinates(a: Tensor) -> Tensor:
    """⟨A, E_ij⟩ for i < j, `(..., L)`, where E_ij = (e_i e_jᵀ − e_j e_iᵀ)/√2."""
    n = a.shape[-1]
    i, j = torch.triu_indices(n, n, 1, device=a.device).unbind(0)
    return (a - a.mT).flatten(-2).index_select(-1, i * n + j) / math.sqrt(2)


def skew_matrix(coordinates: Tensor, n: int) -> Tensor:
    """Σ coordinates_ij E_ij, `(..., n, n)`."""
    i, j = torch.triu_indices(n, n, 1, device=coordinates.device).unbind(0)
    flat = coordinates.new_zeros(list(coordinates.shape[:-1]) + [n * n])
    upper = flat.index_add(-1, i * n + j, coordinates).unflatten(-1, [n, n])
    return (upper - upper.mT) / math.sqrt(2)


def skew_basis(n: int, x: Tensor) -> Tensor:
    """The E_ij, `(L, n, n)`, in the dtype and on the device of `x`."""
    return skew_matrix(torch.eye(n * (n - 1) // 2, dtype=x.dtype, device=x.device), n)


def hat(v: Tensor) -> Tensor:
    """The matrices `(..., 3, 3)` of the cross product with `v`."""
    x, y, z = v.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, [3, 3])


def determinant(a: Tensor) -> Tensor:
    if a.shape[-1] == 3:  # the triple product is several times faster than an LU factorisation
        x, y, z = a.unbind(-2)
        return (x * torch.linalg.cross(y, z)).sum(-1)
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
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


def proper_signs(q: Tensor) -> Tensor:
    """Signs `(..., 1, N)` that make orthogonal `q` a rotation: ones, but for the last column."""
    last = determinant(q).sign()[..., None, None]
    return torch.cat([torch.ones_like(q[..., :1, 1:]), last], -1)


def proper_svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ, V with A = U diag(σ) Vᵀ and det UVᵀ = 1; only the last σ may be negative. Detached."""
    u, sigma, v = svd(a)
    signs = proper_signs(u @ v.mT)
    return u * signs, sigma * signs.squeeze(-2), v


def proper_singular_values(a: Tensor) -> Tensor:
    """The σ of `proper_svd`, with a first derivative that holds where they repeat."""
    u, _, v = proper_svd(a)
    return (u * (a @ v)).sum(-2)


def _inverse_above_rounding(curvature: Tensor, scale: Tensor) -> Tensor:
    """1/`curvature`, or 0 where that is within some tens of roundings of zero at this `scale`."""
    rounding = 1e-14 if scale.dtype == torch.float64 else 1e-6
    floor = rounding * scale[..., None, None].clamp_min(rounding)
    return (curvature > floor) / torch.maximum(curvature, floor)


def _turned(rotation: Tensor, step: Tensor) -> Tensor:
    """`rotation` itself, with the derivatives of `rotation @ exp(step)`."""
    step = step - step.detach()
    return rotation + rotation @ (step + step @ step / 2)


def nearest_rotation(a: Tensor) -> Tensor:
    """The rotation R that maximises tr AᵀR, with right first and second derivatives.

    The SVD's own derivative is infinite at repeated singular values, where R is perfectly smooth.
    So the SVD is detached, and two Newton steps of value zero carry the derivatives. Directions
    in which R is not unique get derivative zero.

    >>> tk.nearest_rotation(torch.tensor([[0.0, -3.0], [2.0, 0.0]])).round().int().tolist()
    [[0, -1], [1, 0]]

    Args:
        a: Square matrices, `(..., N, N)`.
    """
    if a.dim() < 2 or a.shape[-1] != a.shape[-2]:
        raise ValueError(f"expected square matrices (..., N, N), got shape {list(a.shape)}")
    a = widen(a)
    u, sigma, v = proper_svd(a)
    gain = 2 * _inverse_above_rounding(sigma.unsqueeze(-1) + sigma.unsqueeze(-2), sigma[..., 0])
    local, turn = u.mT @ a @ v, identity_like(a)
    for _ in range(2):
        turn = _turned(turn, gain * skew(turn.mT @ local))
    return u @ turn @ v.mT


def settled_rotation(a: Tensor, nearest: Tensor) -> Tensor:
    """`nearest`, the result of `nearest_rotation(a)`; but where many rotations tie, a fixed one.

    An SVD picks among them by its rounding, so two runtimes would disagree. This picks the one that
    is nearest to a fixed matrix of no special structure, and the identity for a matrix of zeros.
    """
    u, sigma, v = proper_svd(a)
    n, noise = a.shape[-1], rounding_of(sigma[..., :1])
    last_two = torch.arange(n, device=a.device) >= n - 2
    tied = (sigma.abs() <= noise) | (last_two & (sigma[..., -2:].sum(-1, keepdim=True) <= noise))
    free, eye = tied.to(a.dtype).unsqueeze(-2), identity_like(a)
    fixed = eye + irregular(eye) * (sigma[..., :1, None] > 0)
    chosen = (u * (1 - free)) @ v.mT + (u * free) @ u.mT @ fixed @ (v * free) @ v.mT / (2 * n)
    u, _, v = proper_svd(chosen)
    return torch.where(free.sum(-1, keepdim=True) > 1, u @ v.mT, nearest)


def rounding_of(size: Tensor) -> Tensor:
    """What a factorisation cannot tell from zero, in a matrix of this `size`."""
    return size * (4e-15 if size.dtype == torch.float64 else 1e-6)


def irregular(x: Tensor) -> Tensor:
    """Fixed numbers between −1 and 1 with no pattern, in the shape of the constant `x`."""
    ramp = torch.arange(1.0, x.numel() + 1, dtype=x.dtype, device=x.device).view_as(x)
    return ramp.square().sin()


def nearest_frame(a: Tensor) -> Tensor:
    """The orthonormal columns X that maximise tr AᵀX, with `nearest_rotation`'s derivatives."""
    rows, columns = a.shape[-2], a.shape[-1]
    if rows > columns:  # the spare columns take up the sign of the determinant
        return nearest_rotation(torch.nn.functional.pad(a, [0, rows - columns]))[..., :columns]
    u, _, v = svd(a)  # whose determinants cannot underflow, as that of `a` may
    signs = proper_signs(u @ v.mT)
    return nearest_rotation(a * signs) * signs


def orthonormal_columns(a: Tensor) -> Tensor:
    """Gram-Schmidt on the columns, which takes Gaussian matrices to uniform frames."""
    if a.is_cpu and not a.requires_grad and runs_plainly(a):
        # The same as `qr` less its `triu`, which starts threads and so can hang a forked process.
        r, scales = torch.geqrf(a)
        q = torch.linalg.householder_product(r[..., : scales.shape[-1]], scales)
    else:
        q, r = torch.linalg.qr(a)
    return torch.where(r.diagonal(0, -2, -1).unsqueeze(-2) < 0, -q, q)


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
    q = unit(q)
    return torch.where(q[..., :1] < 0, -q, q)


def angle_over_sine(sin2: Tensor, cos: Tensor) -> Tensor:
    """θ/sin θ from sin²θ and cos θ ≥ 0, smooth at θ = 0."""
    small = sin2 < 1e-4  # the first term that the series drops is then below 1e-17
    sin = sin2.masked_fill(small, 1.0).sqrt()
    series = 1 + sin2 * (1 / 6 + sin2 * (3 / 40 + sin2 * 5 / 112))
    return torch.where(small, series, torch.atan2(sin, cos) / sin)


def _log_so3(x: Tensor) -> Tensor:
    """Through the quaternion, which stays accurate at no turn and at a half turn alike."""
    q = unit_quaternion(x)
    w, v = q[..., :1], q[..., 1:]
    return hat(2 * v * angle_over_sine(v.square().sum(-1, keepdim=True), w))


def _log_by_roots(x: Tensor) -> Tensor:
    """Halve the angles three times, by √X = nearest_rotation(I + X), then sum a series."""
    eye = identity_like(x)
    x = nearest_rotation(x)
    # I + X vanishes on a plane turned by π. A tiny skew matrix with no special structure picks
    # one of the square roots there, and that root is a better-conditioned choice for a second go.
    nudge = 2.5e-8 * (torch.linalg.svdvals(eye + x.detach())[..., -1:, None] < 1e-7)
    guess = nearest_rotation(eye + x.detach() + nudge * skew(irregular(eye)))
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
    return _log_so3(x) if x.shape[-1] == 3 else _log_by_roots(x.to(accumulator(x))).to(x.dtype)


def eigenbasis(a: Tensor) -> tuple[Tensor, Tensor]:
    """Detached ascending eigenvalues of a symmetric matrix, and its differentiable eigenvectors.

    As in `nearest_rotation`, turns between eigenvectors of equal value get derivative zero.
    """
    values, vectors = eigh(a)
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    gain = _inverse_above_rounding(gaps.abs(), values.abs().amax(-1)) * gaps.sign()
    local, turn = vectors.mT @ a @ vectors, identity_like(a)
    for _ in range(2):
        turn = _turned(turn, skew(gain * (turn.mT @ local @ turn)))
    return values, vectors @ turn
