"""`LabelObjective` for the matrix Fisher head on SO(3), with no factorisation.

The scores are linear in RᵀF, so the stencil is one matrix product. The polar factors F = M P come
from the characteristic polynomial (Markley, 1993), which cancels too much for float32: everything
here is in float64, at little cost on matrices this small.
"""

import math

import torch
from torch import Tensor, nn

from torch_ksd.losses.stencil import Stencil
from torch_ksd.manifolds._rotations import hat
from torch_ksd.manifolds.so import SOFields


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum([1, 2], keepdim=True)


def _polar(F: Tensor, eye: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """M, and the scalars of W = (Λ + I)⁻¹ = (d I + 2P + P²)/v, for Λ = (tr P · I − P)/2."""
    gram = torch.bmm(F.mT, F)
    cofactors = torch.linalg.cross(F.roll(2, 1), F.roll(1, 1))
    det = _dot(F, cofactors) / 3
    norm2 = _dot(F, F)
    # σ_1² is the largest root of a cubic, and σ_2 + σ_3 follows from the invariants.
    deviator = torch.addcmul(gram, norm2, eye, value=-1 / 3)
    radius = (_dot(deviator, deviator) / 6).sqrt().clamp_min(1e-60)
    cosine = _dot(torch.bmm(deviator, deviator), deviator) / (6 * radius.pow(3))
    top2 = torch.addcmul(norm2 / 3, radius, (cosine.clamp(-1, 1).acos() / 3).cos(), value=2)
    top = top2.sqrt()
    # Where the mode is not unique σ_2 + σ_3 vanishes, and the floor makes M their average.
    rest = torch.addcdiv(norm2 - top2, det, top, value=2).maximum(1e-12 * top2).sqrt()
    trace = top + rest
    pairs = (trace.square() - norm2) / 2
    M = (pairs + norm2) * F + trace * cofactors - torch.bmm(F, gram)
    M = M / (pairs * trace - det)
    shift = trace + 2
    diagonal = torch.add(pairs, shift, alpha=2)
    return M, diagonal, (shift * diagonal - det) / 2


class FisherSO3Objective(nn.Module):
    def __init__(
        self, fields: SOFields, stencil: Stencil, whiten: bool, location_weight: float
    ) -> None:
        super().__init__()
        self.whiten = whiten
        self.location_weight = location_weight
        self.eye = torch.eye(3, dtype=torch.float64)
        self.cross = hat(self.eye).flatten(1)
        to_axes = math.sqrt(2) * fields.coordinates(self.eye).T
        points = fields.neighbours(self.eye, stencil.step)
        unit_matrices = torch.eye(9, dtype=torch.float64).view(9, 1, 3, 3)
        scores = fields.score(points, unit_matrices) @ to_axes
        self.to_scores = scores.flatten(1)
        self.to_partners = (stencil.quadratic @ scores).flatten(1)
        self.linear = (stencil.linear @ to_axes).flatten()

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        F, R = input.double(), target.double()
        local = torch.bmm(R.mT, F).view(-1, 9)
        scores = torch.mm(local, self.to_scores.to(F)).view(-1, 6, 3)
        partners = torch.addmm(self.linear.to(F), local, self.to_partners.to(F)).view(-1, 6, 3)
        if not self.whiten and self.location_weight == 0:
            return _dot(scores, partners).view(-1).to(input.dtype)
        fixed = F.detach()
        eye = self.eye.to(F)
        M, diagonal, volume = _polar(fixed, eye)
        blend, diagonal = torch.add(fixed, M, alpha=2) / volume, diagonal / volume
        if self.whiten:
            W = torch.baddbmm(diagonal * eye, blend.mT, fixed)
            value = _dot(torch.bmm(scores, W), partners) - (volume / 4).log() / 2
        else:
            value = _dot(scores, partners)
        if self.location_weight != 0:
            # In the world frame, where a rank-one F still has its whole pull.
            cross = self.cross.to(F)
            torque = torch.bmm(R.detach(), fixed.mT).view(-1, 9) @ cross.T
            turn = torch.bmm(torque.unsqueeze(1), torch.baddbmm(diagonal * eye, fixed, blend.mT))
            pull = torch.bmm((turn.view(-1, 3) @ cross).view(-1, 3, 3), M)
            value = torch.add(value, _dot(pull, F - fixed), alpha=-self.location_weight / 2)
        return value.view(-1).to(input.dtype)
