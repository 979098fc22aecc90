"""The head of vectors and translations."""

import math

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, lower_inverse
from torch_ksd.distributions import Gaussian
from torch_ksd.nn.heads.built_in import BuiltInHead, lower_triangle, refuse_items, triangle_side
from torch_ksd.nn.heads.single_label import LabelOptions, location_term, with_gradient_of


def _size(input: Tensor) -> int:
    """The dimension d for which an item has d(d + 3)/2 outputs, or −1 if there is none."""
    return triangle_side(input.shape[-1] + 1) - 1


def _unpack(input: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the precision's Cholesky factor (I + N) diag(exp asinh d).

    The diagonal grows linearly, as a rotation's concentration does, so it cannot overflow.
    """
    size = _size(input)
    lower = lower_triangle(input[..., size:], size)
    scales = lower.diagonal(0, -2, -1).asinh().exp().unsqueeze(-2)
    return input[..., :size], (identity_like(lower) + lower.tril(-1)) * scales


class GaussianHead(BuiltInHead):
    """d outputs are the mean, in `unit`s, and d(d+1)/2 more the precision's factor."""

    spaces = (geoopt.Euclidean,)

    def __init__(self, family: type, manifold: geoopt.Manifold, unit: float = 1.0) -> None:
        super().__init__(family, manifold)
        if manifold.ndim != 1:
            raise ValueError("the Gaussian head is for vectors: use geoopt.Euclidean(ndim=1)")
        self.unit = unit

    def prepare(self, input: Tensor) -> Tensor:
        if input.dim() != 2 or _size(input) < 1:
            refuse_items(input, "d(d+3)/2 numbers an item for a target (B, d)")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return [_size(input)]

    def density(self, input: Tensor) -> Gaussian:
        mean, root = _unpack(input)
        return self.family(self.unit * mean, precision_root=root / self.unit)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        mean, root = _unpack(input)
        return (mean.unsqueeze(1) - x / self.unit) @ root @ root.mT / self.unit

    def mode(self, input: Tensor) -> Tensor | None:
        return self.unit * input[..., : _size(input)]

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        inverse = lower_inverse(_unpack(input)[1])
        return self.unit**2 * inverse.mT @ inverse

    def tempered(self, input: Tensor, temperature: float) -> Tensor:
        size = _size(input)
        rows, columns = torch.tril_indices(size, size, device=input.device).unbind(0)
        entries = input[..., size:]
        widened = (entries.asinh() - math.log(temperature) / 2).sinh()
        return torch.cat([input[..., :size], torch.where(rows == columns, widened, entries)], -1)

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """`Head.generic_loss` as the smoothing goes to zero, with the metric Λ⁻¹ undamped.

        That is ½ sᵀWs + div Ws, for the score s = −Λ(x − μ). It is linear, so smoothing would only
        put a floor under the spread, and both that floor and the damping would depend on the unit
        of length.
        """
        mean, root = _unpack(input)
        residual, fixed = (target / self.unit - mean).unsqueeze(-1), root.detach()
        white = torch.linalg.solve_triangular(fixed, root, upper=False) if options.whiten else root
        value = (white @ (root.mT @ residual)).square().sum([1, 2]) / 2 - white.square().sum([1, 2])
        if not options.whiten and options.location_weight == 0:
            return value
        z = fixed.mT @ residual.detach()
        surrogate = value - options.location_weight * location_term((fixed @ z).squeeze(-1), mean)
        log_roots = fixed.diagonal(0, -2, -1).log() - math.log(2 * math.pi) / 2
        return with_gradient_of(surrogate, z.square().sum([1, 2]) / 2 - log_roots.sum(-1))
