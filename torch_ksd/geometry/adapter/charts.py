"""The coordinate fields ∂/∂θ_i of the charts that Xu and Matsuda use, with ∂ log J/∂θ_i.

J is the chart's volume element, so the second is the fields' divergence. Each chart gives the
fields `(..., L, D)` and those divergences `(..., L)`. They are written in the points' entries, so
no angle is computed. All are unbounded at a pole.
"""

from itertools import combinations

import torch
from torch import Tensor

from torch_ksd._utils import first_failure, identity_like, unit
from torch_ksd.geometry.rotations.algebra import hat


def spherical_angles(x: Tensor) -> tuple[Tensor, Tensor]:
    """x = (cos θ_1, sin θ_1 cos θ_2, ...), and J = Π sin^(N−1−i) θ_i."""
    n, eye = x.shape[-1], identity_like(x)
    radii = x[..., 1:].square().flip(-1).cumsum(-1).flip(-1)[..., :-1].sqrt()
    cotangents = x[..., :-2] / radii
    later = torch.ones_like(eye).triu(1)[:-2]
    polar = cotangents.unsqueeze(-1) * later * x.unsqueeze(-2) - radii.unsqueeze(-1) * eye[:-2]
    last = x[..., -2:-1] * eye[-1] - x[..., -1:] * eye[-2]
    powers = torch.arange(n - 2, 0, -1).to(x)
    return (
        torch.cat([polar, last.unsqueeze(-2)], -2),
        torch.nn.functional.pad(powers * cotangents, (0, 1)),
    )


def euler_angles(x: Tensor) -> tuple[Tensor, Tensor]:
    """X = R_z(α) R_y(β) R_z(γ), and J = sin β."""
    up, pole = identity_like(x)[2], x[..., 2]
    sine = pole[..., :2].norm(dim=-1, keepdim=True)
    node = torch.linalg.cross(up.expand_as(pole), pole) / sine
    tangents = torch.stack([hat(up) @ x, hat(node) @ x, x @ hat(up)], -3)
    return tangents.flatten(-2), torch.nn.functional.pad(pole[..., 2:] / sine, (1, 1))


def givens_angles(x: Tensor) -> tuple[Tensor, Tensor]:
    """X = Π_i Π_(j>i) G_ij(θ_ij) I, for plane rotations G, and J = Π cos^(j−i−1) θ_ij."""
    rows, axes = list(x.unbind(-2)), list(identity_like(x.mT).unbind())
    tangents, divergences = [], []
    for i, j in combinations(range(len(rows)), 2):
        if i < x.shape[-1]:  # G_ijᵀ clears the entry (j, i), and `axes` gathers the G so far
            cos, sin = unit(torch.stack([rows[i][..., i], rows[j][..., i]], -1)).split(1, -1)
            for each in (rows, axes):
                each[i], each[j] = cos * each[i] + sin * each[j], cos * each[j] - sin * each[i]
            turn = axes[j].unsqueeze(-1) * axes[i].unsqueeze(-2)
            tangents.append(((turn - turn.mT) @ x).flatten(-2))
            divergences.append((i + 1 - j) * sin / cos if j > i + 1 else 0 * sin)
    return torch.stack(tangents, -2), torch.cat(divergences, -1)


def terms_in_chart(tangents: Tensor, divergence: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """`Geometry.chart_terms` from a chart's two results and the flattened gradient `(..., D)`."""
    ok = divergence.isfinite().all(-1)
    if not ok.all():
        item = first_failure(ok[0] if len(ok) == 1 else ok, "x")[1]
        raise ValueError(f"{item} is at a pole of the chart; chart=False has none")
    return (tangents * gradient.unsqueeze(-2)).sum(-1) + divergence, tangents
