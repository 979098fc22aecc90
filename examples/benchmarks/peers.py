"""The V-statistic as other tools compute it, each written to be as fast as that tool allows.

Every space is given as features: with u = ‖e_x − e_y‖² and k = exp(−u/2), the Stein kernel is
k · (s_x·s_y + a_x·b_y + b_x·a_y + c_0 + c_1 u + c_2 u²). Only s and a need a gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_ksd as tk


class Features(NamedTuple):
    e: Tensor
    s: Tensor
    a: Tensor
    b: Tensor
    c: tuple[float, float, float]
    frames: Tensor | None = None  # of poses, whose translations add a term of their own


def _rigid(e: Tensor, s: Tensor, velocity: Tensor, c: tuple[float, float, float]) -> Features:
    a = torch.cat([-velocity, (velocity * e).sum(-1, keepdim=True)], -1)
    return Features(e, s, a, torch.cat([e, torch.ones_like(e[:, :1])], -1), c)


def features(p: tk.Density, x: Tensor) -> Features:
    s, e = p.fields.score(x, p.gradient(x)), p.fields.embed(x)
    if p.fields.space == "Euclidean":
        return _rigid(e, s, s, (e.shape[-1], -1.0, 0.0))
    if p.fields.space == "SE(3)":
        R, t = x[:, :3, :3], x[:, :3, 3]
        turns = features(p.rotation, R)
        lever = (t[:, :, None] * s[:, None, 3:]).flatten(1)
        a = torch.cat([turns.a[:, :9] + lever, turns.a[:, 9:], -s[:, 3:]], -1)
        b = torch.cat([turns.b, (t[:, :, None] * R).sum(1)], -1)
        return Features(turns.e, s, a, b, (6.0, -2.0, 0.125), x[:, :3])
    velocity = (s.unsqueeze(1) @ p.fields.fields(x).flatten(2)).squeeze(1)
    return _rigid(e, s, velocity, (3.0, -1.5, 0.125) if e.shape[-1] == 9 else (1.0, -1.0, 0.125))


def dense_autograd(p: tk.Density, x: Tensor) -> Tensor:
    """One Gram matrix from matrix products, differentiated by autograd."""
    f = features(p, x)

    def squared_distances(e: Tensor) -> Tensor:
        norms = e.square().sum(-1)
        return torch.addmm(norms[:, None] + norms, e, e.T, alpha=-2)

    u = squared_distances(f.e)
    constant = f.c[0] + u * (f.c[1] + f.c[2] * u)
    if f.frames is not None:
        R, t, a = f.frames[..., :3], f.frames[..., 3], f.b[:, 10:]
        seen = a[:, None] - torch.einsum("nil,mi->nml", R, t)
        constant += (seen * seen.transpose(0, 1)).sum(-1)
        u += squared_distances(t)
    left, right = torch.cat([f.s, 2 * f.a], -1), torch.cat([f.s, f.b], -1)
    return (torch.exp(-u / 2) * torch.addmm(constant, left, right.T)).mean()


def keops(p: tk.Density, x: Tensor) -> Tensor:
    """One symbolic reduction, which PyKeOps compiles, and differentiates by another."""
    from pykeops.torch import Vi, Vj

    f = features(p, x)

    def i(rows: Tensor) -> Vi:
        return Vi(rows.contiguous())

    def j(rows: Tensor) -> Vj:
        return Vj(rows.contiguous())

    u = i(f.e).sqdist(j(f.e))
    constant = f.c[0] + u * (f.c[1] + f.c[2] * u)
    if f.frames is not None:
        turn, t = f.frames[..., :3].mT.flatten(1), f.frames[..., 3]
        d = i(t) - j(t)
        constant, u = constant - (i(turn).matvecmult(d) | j(turn).matvecmult(d)), u + d.sqnorm2()
    # Each side's scores have the same gradient, so one is detached and a single reduction gives it.
    right = torch.cat([f.s, f.b], -1)
    left = torch.cat([2 * f.s - f.s.detach(), 2 * f.a], -1)
    gram = (-u / 2).exp() * ((i(left) | j(right.detach())) + constant)
    return gram.sum(1, backend="CPU").sum() / len(x) ** 2


def stein_thinning(p: tk.Density, x: Tensor) -> Tensor:
    """The value alone, on R^d, with the IMQ kernel: the package has no gradient and no Gaussian."""
    from stein_thinning.kernel import vfk0_imq
    from stein_thinning.stein import ksd

    points, scores, eye = x.numpy(), p.gradient(x).detach().numpy(), np.eye(x.shape[1], dtype="f")
    values = ksd(lambda i, j: vfk0_imq(points[i], points[j], scores[i], scores[j], eye), len(x))
    return torch.tensor(values[-1] ** 2)


Method = Callable[[tk.Density, Tensor], Tensor]
