"""Factorisations of small matrices, with a way that needs only products and sines.

ONNX has no SVD, eigenvalues or triangular solve, MPS has no eigenvalues, and on CUDA the first two
wait for the device. In those places Jacobi's method stands in for LAPACK. It has no gradient.
"""

from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils.devices import has_float64, is_exporting_onnx, must_not_wait
from torch_ksd._utils.tensors import identity_like


def _needs_plain_operations(a: Tensor) -> bool:
    if torch.compiler.is_compiling():
        return is_exporting_onnx()
    return a.device.type != "cpu" and (must_not_wait() or not has_float64(a.device))


def svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, descending σ and V of square matrices, detached."""
    if not torch.jit.is_scripting():
        if _needs_plain_operations(a):
            return jacobi_svd(a.detach())
    u, sigma, vh = torch.linalg.svd(a.detach())
    return u, sigma, vh.mT


def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and the eigenvectors of symmetric matrices, detached."""
    if not torch.jit.is_scripting():
        if _needs_plain_operations(a):
            return jacobi_eigh(a.detach())
    values, vectors = torch.linalg.eigh(a.detach())
    return values, vectors


def lower_inverse(root: Tensor) -> Tensor:
    """The inverses of lower triangular matrices."""
    eye = identity_like(root)
    if not torch.jit.is_scripting():
        if is_exporting_onnx():
            rows: list[Tensor] = []
            for i in range(root.shape[-1]):
                known = sum(root[..., i, j, None] * row for j, row in enumerate(rows))
                rows.append((eye[i] - known) / root[..., i, i, None])
            return torch.stack(rows, -2)
    return torch.linalg.solve_triangular(root, eye, upper=False)


def cofactors(a: Tensor) -> Tensor:
    """Those of 3 × 3 matrices: the inverse's transpose times the determinant."""
    return torch.linalg.cross(a.roll(-1, -2), a.roll(1, -2))


def small_inverse(a: Tensor) -> Tensor:
    """The inverses of well-conditioned 3 × 3 matrices, in operations that ONNX has."""
    minors = cofactors(a)
    return minors.mT / (minors[..., :1, :] * a[..., :1, :]).sum(-1, keepdim=True)


def jacobi_svd(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    u, diagonal, v = _diagonalise(a, symmetric=False)
    u = u * torch.where(diagonal < 0, -1.0, 1.0).unsqueeze(-2)
    order = _sorting(-diagonal.abs())
    return u @ order, (diagonal.abs().unsqueeze(-2) @ order).squeeze(-2), v @ order


def jacobi_eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    vectors, values, _ = _diagonalise(a, symmetric=True)
    order = _sorting(values)
    return (values.unsqueeze(-2) @ order).squeeze(-2), vectors @ order


def _sorting(values: Tensor) -> Tensor:
    """The permutation matrices that sort columns by `values`, and keep ties in their order."""
    places = torch.arange(values.shape[-1], device=values.device)
    own, other = values.unsqueeze(-1), values.unsqueeze(-2)
    before = (other < own) | ((other == own) & (places < places.unsqueeze(-1)))
    return (before.sum(-1, keepdim=True) == places).to(values.dtype)


def _diagonalise(a: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Rotations U and V, and d, with A = U diag(d) Vᵀ, by Kogbetliantz's two-sided sweeps.

    In round r each index i is paired with (r − i) mod n, so n rounds meet every pair. Each pair's
    2 × 2 block is the sum of a scaled rotation and a scaled reflection, whose two angles give the
    turns that make it diagonal. Convergence is quadratic: a test checks the counts.
    """
    n, eye = a.shape[-1], identity_like(a)
    sweeps = {1: 0, 2: 1, 3: 4, 4: 5}.get(n, 2 * n.bit_length() + 1)
    sweeps += (1 if n < 5 else 3) * (a.dtype == torch.float64)
    rounding = torch.finfo(a.dtype).eps * a.abs().amax((-2, -1), keepdim=True) / 4
    index = torch.arange(n, device=a.device)
    sums, above = (index.unsqueeze(-1) + index) % n, index.unsqueeze(-1) < index

    def angle(y: Tensor, x: Tensor) -> Tensor:
        return torch.where(y.abs() > rounding, (y / x).atan(), 0.0)

    def step(r: Tensor, a: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        pairs, d = ((sums == r % n) & above).to(a.dtype), (a * eye).sum(-1, keepdim=True)
        # Entry (i, j) of these holds the angle of the pair i < j, and all the rest are zero.
        mirror = angle((a + a.mT) * pairs, d - d.mT)
        spin = 0.0 if symmetric else angle((a.mT - a) * pairs, d + d.mT)
        left = _turn((mirror + spin) / 2, eye)
        right = left if symmetric else _turn((mirror - spin) / 2, eye)
        return r + 1, left.mT @ a @ right, u @ left, v @ right

    state: Any = index.new_zeros(()), a.contiguous(), *(eye.expand_as(a).contiguous() for _ in "uv")
    if torch.compiler.is_compiling() and n > 1:  # as a loop the graph is ten times smaller
        state = torch.while_loop(lambda r, *_: r < n * sweeps, step, state)
    else:
        for _ in range(n * sweeps):
            state = step(*state)
    return state[2], (state[1] * eye).sum(-1), state[3]


def _turn(angles: Tensor, eye: Tensor) -> Tensor:
    """The rotation by the angle at (i, j) in the plane of each pair i < j. The pairs are apart."""
    skew = angles.mT - angles
    return skew.sin() + eye * skew.sum(-1, keepdim=True).cos()
