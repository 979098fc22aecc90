"""The single-label loss of a matrix Fisher density on SO(3) in closed form, with no SVD.

The matrix Fisher and Bingham heads share it. F is the parameter and R the label. Turning the
world changes nothing, so the work is done in the label's frame, where F is RᵀF and R the identity.

The statistic. The scores around R are linear in RᵀF. In the eigenbasis of the stencil's quadratic
part the statistic is therefore ½ Σ_j z_j·(z_j + t_j), where z is one matrix product of RᵀF.

The metric. Write F = M P, with M the mode and P symmetric, of eigenvalues σ. The precision about
the body's axes is Λ = (tr P · I − P)/2. With s = tr P + 2 and e₂ = Σ_(i<j) σ_i σ_j, Cayley-Hamilton
gives

    W = (Λ + I)⁻¹ = 2 (d I + 2P + P²)/v,    where d = e₂ + 2s and v = s d − det F.

Here P = MᵀF and P² = FᵀF.

The value. The label lies tr P − tr FᵀR below the mode, and the precisions in radians are the three
sums σ_j + σ_k, from which `Geometry.log_peak_volume` gives the normaliser.

The location term. A change in F turns the mode by Λ⁻¹ times its torque, and Λ may be singular. But
the term is damped by I − W, and (I − W) Λ⁻¹ = W, so only W is needed.

M and the invariants of P come from the characteristic polynomial (Markley, 1993). That cancels too
much for float32, so all of this is in float64 where there is one, which costs little on such small
matrices. The time goes into dispatching operations, hence the fused ones, and the gradient that is
written out by hand. Those in place act on unnamed results only. Matrices are held as `(3, 3, B)`,
so that every operation runs along the batch.
"""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import accumulator, constant, runs_plainly
from torch_ksd.geometry import SO, SOFields, hat, proper_svd
from torch_ksd.nn.heads.single_label import LabelOptions, with_gradient_of
from torch_ksd.nn.heads.stencil import rotation_stencil
from torch_ksd.stein.kernels import Kernel


def fisher_constants(kernel: Kernel, smoothing: float) -> dict[str, Tensor]:
    """The closed form's tables. `linear` `(22, 9)` takes RᵀF to z, its torque and its trace."""
    fields, eye = SOFields(SO(3)), torch.eye(3, dtype=torch.float64)
    stencil = rotation_stencil(fields, kernel, smoothing)
    to_axes = math.sqrt(2) * fields.coordinates(eye).T
    unit_matrices = torch.eye(9, dtype=torch.float64).view(9, 1, 3, 3)
    scores = fields.score(fields.neighbours(eye, stencil.step), unit_matrices) @ to_axes
    values, vectors = torch.linalg.eigh(2 * stencil.quadratic)
    roots = values.clamp_min(1e-24).sqrt().unsqueeze(-1)  # rounding can take the least below zero
    to_z, t = roots * vectors.T @ scores, 2 * vectors.T @ stencil.linear @ to_axes / roots
    # From σ_1, σ_2 + σ_3 and σ_2 − σ_3 to the three sums, scaled as in `log_peak_volume`.
    to_sums = 0.466 * eye.new_tensor([[0, 1, 1], [1, 0.5, 0.5], [0, 0.5, -0.5]])
    # From a matrix to its torque about the identity, and to its trace.
    to_torque = torch.cat([-hat(eye).flatten(1), eye.view(1, 9)])
    # The four entries of each entry's minor, taken cyclically, which gives the cofactor its sign.
    shifts = [(-i, -j) for i in (1, 2) for j in (1, 2)]
    minors = torch.stack([torch.arange(9).view(3, 3).roll(shift, (0, 1)) for shift in shifts])
    return {
        "linear": torch.cat([to_z.flatten(1).T, to_torque]),
        "from_z": to_z.flatten(1).contiguous(),
        "t": t.unsqueeze(-1),
        "to_sums": to_sums.unsqueeze(-1),
        "minors": minors.flatten(),
        "eye": eye.unsqueeze(-1),
    }


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum([0, 1])


def _times(a: Tensor, b: Tensor) -> Tensor:
    """The products AB."""
    return (a.unsqueeze(2) * b).sum(1)


def _transposed_times(a: Tensor, b: Tensor) -> Tensor:
    """The products AᵀB."""
    return (a.unsqueeze(2) * b.unsqueeze(1)).sum(0)


def _batch_last(matrices: Tensor) -> Tensor:
    moved = matrices.permute(1, 2, 0)
    return moved.to(accumulator(moved), memory_format=torch.contiguous_format).contiguous()


class _Polar(NamedTuple):
    """What the loss needs of F = M P. The scalars are `(B,)`."""

    mode: Tensor
    trace: Tensor
    d: Tensor
    v: Tensor
    singular: tuple[Tensor, Tensor, Tensor]
    """σ_1, σ_2 + σ_3 and σ_2 − σ_3."""


def _polar(F: Tensor, eye: Tensor, minors: Tensor) -> _Polar:
    a, b, c, e = F.flatten(0, 1).index_select(0, minors).unflatten(0, [4, 3, 3]).unbind(0)
    gram, cofactors = _transposed_times(F, F), torch.addcmul(a * e, b, c, value=-1)
    det, norm2 = _dot(F, cofactors).div_(3.0), _dot(F, F)
    # σ_1² is the largest eigenvalue of FᵀF, by the trigonometric solution of the cubic.
    mean = norm2 / 3.0
    deviator = torch.addcmul(gram, mean, eye, value=-1)
    size = _dot(deviator, deviator).sqrt_().clamp_min_(1e-60)
    unit = deviator / size
    cos_3a = (unit.unsqueeze(2) * unit * unit.unsqueeze(1)).sum([0, 1, 2]).mul_(math.sqrt(6))
    top2 = mean.addcmul(size, cos_3a.clamp(-1, 1).acos_().div_(3.0).cos_(), value=math.sqrt(2 / 3))
    top = top2.sqrt()
    # (σ_2 + σ_3)² vanishes where the mode is not unique, and its floor makes M their average.
    rest = norm2 - top2
    pair = rest.addcdiv(det, top, value=2).maximum(1e-12 * top2).sqrt_()
    trace, gap = pair + top, rest.addcdiv(det, top, value=-2).clamp_min_(0).sqrt_()
    e2 = torch.addcmul(norm2, trace, trace, value=-1).div_(-2.0)
    scaled = torch.addcmul(cofactors * trace, e2 + norm2, F).sub_(_times(F, gram))
    s = trace + 2.0
    d = e2.add(s, alpha=2)
    mode = scaled / (e2 * trace).sub_(det)
    return _Polar(mode, trace, d, (s * d).sub_(det), (top, pair, gap))


def _polar_by_svd(F: Tensor) -> _Polar:
    """The same with no cancellation, and so for float32. It takes far more operations."""
    u, sigma, v = proper_svd(F.permute(2, 0, 1))
    a, b, c = sigma.unbind(1)
    trace, volume = a + b + c, (a + b + 2) * (a + c + 2) * (b + c + 2)
    d = a * (b + c) + b * c + 2 * (trace + 2)
    return _Polar((u @ v.mT).permute(1, 2, 0), trace, d, volume, (a, b + c, b - c))


class _Terms(NamedTuple):
    """The loss in the label's frame. Only `z` has a gradient; the rest is held constant."""

    z: Tensor
    """`(6, 3, B)`."""
    value: Tensor
    metric: Tensor
    """W/2."""
    pull: Tensor
    """Minus the gradient of the location term, before its weight."""


def _linear_parts(F: Tensor, options: LabelOptions) -> list[Tensor]:
    """z, the torque and the trace of F, as `(·, B)`."""
    return torch.mm(constant(options.constants["linear"], F), F.flatten(0, 1)).split([18, 3, 1])


def _terms(F: Tensor, options: LabelOptions) -> _Terms:
    constants, (z, torque, fit) = options.constants, _linear_parts(F, options)
    F, torque, eye = F.detach(), torque.detach().unsqueeze(1), constant(constants["eye"], F)
    if F.dtype == torch.float64:
        M, trace, d, v, singular = _polar(F, eye, constant(constants["minors"], F))
    else:
        M, trace, d, v, singular = _polar_by_svd(F)
    # W/2 is blendᵀF + diagonal in the body's frame, and F blendᵀ + diagonal in the world's.
    blend, diagonal = torch.add(F, M, alpha=2).div_(v), d / v
    metric = (
        torch.addcmul(_transposed_times(blend, F), diagonal, eye) if options.whiten else eye / 2
    )
    # The pull is taken in the world's frame, where an F of rank one still has all of it.
    turn = torch.addcmul((F * (blend * torque).sum(0)).sum(1, keepdim=True), diagonal, torque)
    (top, pair, gap), (a, b, c) = singular, constant(constants["to_sums"], F).unbind(0)
    sums = (a * top).addcmul(b, pair).addcmul(c, gap)
    value = torch.special.i0e(sums).log_().sum(0).add_(trace - fit.detach().squeeze(0))
    return _Terms(z.unflatten(0, [6, 3]), value, metric, torch.linalg.cross(turn, M, dim=0))


def _value_and_gradient(input: Tensor, target: Tensor, options: LabelOptions) -> list[Tensor]:
    """The value `(B,)`, and the gradient `(B, 3, 3)` of the surrogate in `fisher_loss`."""
    R = _batch_last(target)
    z, value, metric, pull = _terms(_transposed_times(R, _batch_last(input)), options)
    in_z = _times(constant(options.constants["t"], R).add(z, alpha=2), metric).flatten(0, 1)
    from_z, weight = constant(options.constants["from_z"], R), options.location_weight
    in_frame = torch.addmm(pull.flatten(0, 1), from_z, in_z, beta=-weight).unflatten(0, [3, 3])
    return [value, _times(R, in_frame).permute(2, 0, 1).to(input.dtype)]


class _ByHand(torch.autograd.Function):
    """`fisher_loss` for labels that need no gradient, with a backward pass of one product."""

    @staticmethod
    def forward(ctx: Any, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        # Inference mode takes a sixth off every operation, but a tensor subclass may fail in it.
        with torch.inference_mode() if type(input) is type(target) is Tensor else nullcontext():
            value, ctx.gradient = _value_and_gradient(input, target, options)
        ctx.save_for_backward(input)
        ctx.rest = target, options
        return value.to(input.dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():  # a second derivative is to follow
            gradient = _value_and_gradient(ctx.saved_tensors[0], *ctx.rest)[1]
        return cotangent.view(-1, 1, 1) * gradient, None, None


def fisher_loss(input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
    """`Head.generic_loss` `(B,)` of parameters F and labels R, both `(B, 3, 3)`."""
    plain = not options.whiten and options.location_weight == 0
    if not torch.jit.is_scripting():
        if not (plain or target.requires_grad) and runs_plainly(input, target):
            return _ByHand.apply(input, target, options)
    F, R = _batch_last(input), _batch_last(target)
    in_frame, t = _transposed_times(R, F), constant(options.constants["t"], F)
    if plain:
        z = _linear_parts(in_frame, options)[0].unflatten(0, [6, 3])
        return (_dot(z, z + t) / 2).to(input.dtype)
    z, value, metric, pull = _terms(in_frame, options)
    location = options.location_weight * _dot(_times(R.detach(), pull), F)
    return with_gradient_of(_dot(_times(z, metric), z + t) - location, value).to(input.dtype)
