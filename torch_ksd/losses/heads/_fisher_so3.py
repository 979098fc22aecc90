"""`LabelObjective` for the matrix Fisher head on SO(3), with no factorisation.

The scores are linear in RᵀF, so the stencil is one matrix product. The polar factors F = M P come
from the characteristic polynomial (Markley, 1993), which cancels too much for float32: everything
here is in float64, at little cost on matrices this small. The time goes into dispatching
operations, hence the fused ones.
"""

import math

import torch
from torch import Tensor, nn

from torch_ksd.losses.stencil import LabelOptions, RotationStencil
from torch_ksd.manifolds._rotations import hat
from torch_ksd.manifolds.so import SO, SOFields


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum([1, 2], keepdim=True)


def _polar(F: Tensor, eye: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """M, and the scalars d and v of (Λ + I)⁻¹ = 2 (d I + 2P + P²)/v, for Λ = (tr P · I − P)/2."""
    gram = torch.bmm(F.mT, F)
    rows = torch.cat([F, F], 1)
    cofactors = torch.linalg.cross(rows.narrow(1, 1, 3), rows.narrow(1, 2, 3))
    det, norm2 = _dot(F, cofactors).div_(3), _dot(F, F)
    # σ_1² is the largest root of a cubic, and σ_2 + σ_3 follows from the invariants.
    mean = norm2 / 3
    deviator = torch.addcmul(gram, mean, eye, value=-1)
    size = _dot(deviator, deviator).sqrt_().clamp_min_(1e-60)
    cosine = _dot(torch.bmm(deviator, deviator), deviator).div_(size.pow(3)).mul_(math.sqrt(6))
    top2 = mean.addcmul_(size, cosine.clamp_(-1, 1).acos_().div_(3).cos_(), value=math.sqrt(2 / 3))
    top = top2.sqrt()
    # Where the mode is not unique σ_2 + σ_3 vanishes, and the floor makes M their average.
    trace = (norm2 - top2).addcdiv_(det, top, value=2).maximum(1e-12 * top2).sqrt_().add_(top)
    pairs = torch.addcmul(norm2, trace, trace, value=-1).div_(-2)  # Σ σ_i σ_j over i < j
    M = cofactors.mul_(trace).addcmul_(pairs + norm2, F).sub_(torch.bmm(F, gram))
    M.div_((pairs * trace).sub_(det))
    shift = trace + 2
    diagonal = pairs.add_(shift, alpha=2)
    return M, diagonal, shift.mul_(diagonal).sub_(det)


class FisherSO3Objective(nn.Module):
    def __init__(self, options: LabelOptions) -> None:
        super().__init__()
        self.whiten, self.location_weight = options.whiten, options.location_weight
        fields = SOFields(SO(3))
        stencil = RotationStencil(fields, options.kernel, options.smoothing)
        self.eye = torch.eye(3, dtype=torch.float64)
        self.cross = hat(self.eye).flatten(1)
        to_axes = math.sqrt(2) * fields.coordinates(self.eye).T
        unit_matrices = torch.eye(9, dtype=torch.float64).view(9, 1, 3, 3)
        scores = fields.score(fields.neighbours(self.eye, stencil.step), unit_matrices) @ to_axes
        # In the eigenbasis of the stencil's quadratic part, the objective is Σ_j z_j·(z_j + t_j).
        values, vectors = torch.linalg.eigh(2 * stencil.quadratic)
        roots = values.clamp_min(1e-24).sqrt().unsqueeze(-1)
        self.to_z = (roots * vectors.T @ scores).flatten(1)
        self.t = 2 * vectors.T @ stencil.linear @ to_axes / roots

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        F, R = input.double(), target.double()
        z = torch.mm(torch.bmm(R.mT, F).view(-1, 9), self.to_z.to(F)).view(-1, 6, 3)
        partners = z + self.t.to(F)
        if not self.whiten and self.location_weight == 0:
            return (_dot(z, partners) / 2).view(-1).to(input.dtype)
        fixed, eye = F.detach(), self.eye.to(F)
        M, diagonal, volume = _polar(fixed, eye)
        blend = torch.add(fixed, M, alpha=2).div_(volume)
        diagonal = diagonal.div_(volume) * eye
        if self.whiten:
            half_metric = torch.bmm(blend.mT, fixed).add_(diagonal)
            value = _dot(torch.bmm(z, half_metric), partners).sub(volume.div_(8).log_(), alpha=0.5)
        else:
            value = _dot(z, partners) / 2
        if self.location_weight != 0:
            # In the world frame, where a rank-one F still has its whole pull.
            cross = self.cross.to(F)
            torque = torch.mm(torch.bmm(R.detach(), fixed.mT).view(-1, 9), cross.T).unsqueeze(1)
            turn = torch.bmm(torque, torch.bmm(fixed, blend.mT).add_(diagonal)).squeeze(1)
            pull = torch.bmm(torch.mm(turn, cross).view(-1, 3, 3), M)
            value = value.sub(_dot(pull, F - fixed), alpha=self.location_weight)
        return value.view(-1).to(input.dtype)
