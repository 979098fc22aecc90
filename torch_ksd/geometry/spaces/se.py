"""The group SE(N) of rigid motions, with shifts along the body's axes or along the world's."""

import math

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import block_diagonal, identity_like, matrix_exp, normal_like, widen
from torch_ksd.geometry.adapter.checks import finite_defect
from torch_ksd.geometry.adapter.factored import Factored, centre, joined, weighted
from torch_ksd.geometry.adapter.fields import SeveralFactors, register_killing_fields
from torch_ksd.geometry.adapter.pairs import Terms, add_terms, terms_of, weigh
from torch_ksd.geometry.rotations.algebra import skew_matrix
from torch_ksd.geometry.spaces.euclidean import EuclideanFields
from torch_ksd.geometry.spaces.lie_group import Group
from torch_ksd.geometry.spaces.so import SO, SOFields
from torch_ksd.geometry.widths import tau_of_sample


def split_pose(x: Tensor) -> tuple[Tensor, Tensor]:
    """The rotation and translation blocks of poses, or of tangent vectors or gradients."""
    return x[..., :-1, :-1], x[..., :-1, -1]


def join_blocks(rotation: Tensor, translation: Tensor) -> Tensor:
    """The inverse of `split_pose`, with a last row of zeros."""
    n = rotation.shape[-1]
    return pad(rotation, [0, 1, 0, 1]) + pad(translation.unsqueeze(-1), [n, 0, 0, 1])


def make_pose(rotation: Tensor, translation: Tensor) -> Tensor:
    """Poses `(..., N+1, N+1)` from rotations `(..., N, N)` and translations `(..., N)`.

    >>> tk.make_pose(torch.eye(2), torch.tensor([4.0, 5.0]))
    tensor([[1., 0., 4.],
            [0., 1., 5.],
            [0., 0., 1.]])

    Args:
        rotation: Rotation matrices.
        translation: Vectors, whose batch broadcasts against the rotations'.
    """
    n = rotation.shape[-1]
    if list(rotation.shape[-2:]) != [n, n] or list(translation.shape[-1:]) != [n]:
        raise ValueError(
            "a pose needs a rotation (..., N, N) and a translation (..., N), got "
            f"{list(rotation.shape)} and {list(translation.shape)}"
        )
    return join_blocks(rotation, translation) + pad(rotation.new_ones(1, 1), [n, 0, n, 0])


def _scale_shift(u: Tensor, factor: float) -> Tensor:
    """Tangent vectors with their translation block multiplied by `factor`."""
    spin, shift = split_pose(u)
    return join_blocks(spin, factor * shift)


class SE(Group):
    """Rigid motions of Rⁿ as `(..., n+1, n+1)` matrices [[R, t], [0, 1]].

    The metric is ‖dR‖² + ‖dt‖²/`length_scale`², which is left-invariant. `expmap` and `logmap` are
    its geodesics, straight in t, and not the group's screw motions. `random` draws t from a normal
    distribution whose standard deviation is `length_scale`.

    Args:
        n: The dimension of the space that is moved.
        length_scale: The length that counts as one unit; about the spread of your translations.
    """

    name = "SE"
    ndim = 2

    def __init__(self, n: int = 3, length_scale: float = 1.0) -> None:
        super().__init__()
        if not 0 < length_scale < math.inf:
            raise ValueError(f"length_scale must be positive and finite, got {length_scale}")
        self.rotations = SO(n)
        self.n, self.length_scale = n, float(length_scale)

    def extra_repr(self) -> str:
        return str(self.n)

    def inverse(self, x: Tensor) -> Tensor:
        """The poses that undo `x`."""
        rotation, translation = split_pose(self._checked(x, "x"))
        return make_pose(rotation.mT, -(rotation * translation.unsqueeze(-1)).sum(-2))

    def projx(self, x: Tensor) -> Tensor:
        rotation, translation = split_pose(widen(x))
        return make_pose(self.rotations.projx(rotation), translation)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return _scale_shift(self.proju(x, u), self.length_scale**2)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        column_weights = u.new_tensor([1.0] * self.n + [self.length_scale**-2])
        return super().inner(x, u * column_weights, u if v is None else v, keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        (rotation, translation), (spin, shift) = split_pose(widen(x)), split_pose(u)
        return make_pose(self.rotations.expmap(rotation, spin), translation + shift)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        (rx, tx), (ry, ty) = split_pose(widen(x)), split_pose(y)
        return join_blocks(self.rotations.logmap(rx, ry), ty - tx)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        spin, shift = split_pose(v)
        return join_blocks(self.rotations.transp(split_pose(x)[0], split_pose(y)[0], spin), shift)

    def _draw(self, empty: Tensor, generator: torch.Generator | None) -> Tensor:
        rotation, translation = split_pose(empty)
        rotation = self.rotations._draw(rotation, generator)
        return make_pose(rotation, self.length_scale * normal_like(translation, generator))


class SEFields(SeveralFactors):
    """Left-invariant fields: turns X E_ij, then shifts by the length scale along the body's axes.

    The embedding is the entries, with t in length scales. The factors are R and t.
    """

    def __init__(self, manifold: SE) -> None:
        super().__init__(manifold)
        self.n, self.length_scale = manifold.n, manifold.length_scale
        self.rotations = SOFields(manifold.rotations)
        self.time_per_radian = math.sqrt(2)

    def embed(self, x: Tensor) -> Tensor:
        rotation, translation = split_pose(x)
        return make_pose(rotation, translation / self.length_scale).flatten(-2)

    def algebra(self, coefficients: Tensor) -> Tensor:
        """The element `(..., N+1, N+1)` of the Lie algebra with these coefficients `(..., L)`."""
        spin, shift = coefficients[..., : -self.n], coefficients[..., -self.n :]
        return join_blocks(skew_matrix(spin, self.n), self.length_scale * shift)

    def fields(self, x: Tensor) -> Tensor:
        count = self.n * (self.n + 1) // 2
        return x.unsqueeze(-3) @ self.algebra(torch.eye(count, dtype=x.dtype, device=x.device))

    def _shift_scores(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The derivatives `(..., N)` along the shifts: the gradient in t, in the body's frame."""
        return self.length_scale * (gradient[..., :-1, -1:] * x[..., :-1, :-1]).sum(-2)

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        spin = self.rotations.differentiate(split_pose(x)[0], split_pose(gradient)[0])
        return torch.cat([spin, self._shift_scores(x, gradient)], -1)

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        rotation, translation = split_pose(x @ matrix_exp(self.algebra(coefficients)))
        return make_pose(rotation, translation)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        return self.differentiate(x, _scale_shift(tangent, self.length_scale**-2))

    def coordinates(self, x: Tensor) -> Tensor:
        """The rotation's angles in the body frame, then the translation in the world frame."""
        rotation = split_pose(x)[0]
        return block_diagonal(self.rotations.coordinates(rotation), self.length_scale * rotation)

    def unbounded(self, x: Tensor) -> Tensor:
        return torch.arange(-self.n * (self.n - 1) // 2, self.n, device=x.device) >= 0

    def rotation_size(self) -> int:
        return self.n

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        return -_scale_shift(self.logarithm(x, y), self.length_scale**-2)

    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        return _scale_shift(tangent, 1 / self.length_scale).flatten(-2)

    # Checks of points
    def fixed_shape(self) -> list[int] | None:
        return [self.n + 1, self.n + 1]

    def shape_problem(self, shape: list[int]) -> str:
        if shape[-2:] == [self.n + 1, self.n + 1]:
            return ""
        return f"expected (..., {self.n + 1}, {self.n + 1}), as torch_ksd.make_pose(R, t) gives"

    def _row_defect(self, x: Tensor) -> Tensor:
        return (x[..., -1, :] - identity_like(x)[-1]).detach().abs().amax(-1)

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rotation, translation = split_pose(x)
        rotation, defect = self.rotations.inspect(rotation)
        defect = defect.maximum(self._row_defect(x)) + finite_defect(translation, 1)
        return make_pose(rotation, translation), defect

    def fault(self, x: Tensor, defect: float) -> str:
        if float(self._row_defect(x)) >= defect:
            return "its last row is not (0, ..., 0, 1); is it transposed?"
        return "in its rotation block, " + self.rotations.fault(x, defect)

    def placeholder(self, x: Tensor) -> Tensor:
        return identity_like(x)

    # Fast paths
    def factor_count(self, x: Tensor) -> int:
        return 2

    def entry_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        return weights[[0] * self.n + [1]].repeat(self.n + 1)

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        """The turns leave t alone and the shifts leave R alone, so their terms add.

        The shifts' J_l is column l of R, so their Σ_l J_l(x)·J_l(y) is tr R_xᵀR_y = N − u_R/2.
        """
        (rx, tx), (ry, ty) = split_pose(x), split_pose(y)
        turns = self.rotations.stein_terms(
            rx, split_pose(x_gradient)[0], ry, split_pose(y_gradient)[0]
        )
        sx, sy = self._shift_scores(x, x_gradient), self._shift_scores(y, y_gradient)
        d = (tx.unsqueeze(-2) - ty.unsqueeze(-3)) / self.length_scale
        along_x = torch.einsum("...nmi,...nil->...nml", d, rx)
        along_y = torch.einsum("...nmi,...mil->...nml", d, ry)
        shifts = terms_of(d.square().sum(-1), sx, sy, along_x, along_y, self.n - turns[0] / 2)
        return add_terms(weigh(turns, weights[..., 0]), weigh(shifts, weights[..., 1]))

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        """The rotation's features, beside those of the shifts.

        The shifts follow the body, so they are no rigid motion of t, and `factored.py`'s shortcut
        does not apply. But with d = t_x − t_y and a = Rᵀt, the vectors of all the J_l·d are

            J(x)·d = a_x − R_xᵀt_y    and    J(y)·d = R_yᵀt_x − a_y.

        Putting those into the definitions of c1 and c2, with ⟨·,·⟩ the sum of entrywise products:

            c1 = 2 s_x·a_y − ⟨2 t_x s_xᵀ + R_x, R_y⟩, plus the same with x and y swapped,
            c2/4 = a_x·a_y − ⟨t_x a_xᵀ, R_y⟩ − ⟨R_x, t_y a_yᵀ⟩ + Σ_ijl (t_j R_il)_x (t_i R_jl)_y.
        """
        R, t = split_pose(x)
        turns = self.rotations.factored_terms(R, split_pose(gradient)[0], weights[:, :1], False)
        t, s = centre(t) / self.length_scale, self._shift_scores(x, gradient)
        a, entries = (t.unsqueeze(-1) * R).sum(-2), R.flatten(-2)
        t_s, t_a = ((t.unsqueeze(-1) * v.unsqueeze(-2)).flatten(-2) for v in (s, a))
        t_R = t[..., None, None] * R.unsqueeze(-3)
        c1_rows, columns = torch.cat([2 * s, -2 * t_s - entries], -1), torch.cat([a, entries], -1)
        extra_rows = 4 * torch.cat([a, -t_a, -entries, t_R.transpose(-3, -2).flatten(-3)], -1)
        extra = extra_rows, torch.cat([a, entries, t_a, t_R.flatten(-3)], -1)
        shifts = Factored(t, s, c1_rows, torch.zeros_like(c1_rows), columns, *extra)
        return joined([turns, weighted(shifts, weights[:, 1:])])

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        rotation, translation = split_pose(x)
        shifts = tau_of_sample(translation / self.length_scale, weights, x.new_ones(1))
        turns = self.rotations.default_weights(rotation, weights)
        return torch.cat([turns.expand_as(shifts), shifts], -1)


class WorldSEFields(SEFields):
    """The fields of SO(N) × Rᴺ, for independent rotations and translations.

    Shifts along the body's axes point every way when the rotations are spread out, so a wide kernel
    averages their scores away.
    """

    def __init__(self, manifold: SE) -> None:
        super().__init__(manifold)
        self.shifts = EuclideanFields(geoopt.Euclidean(ndim=1))

    def fields(self, x: Tensor) -> Tensor:
        body = super().fields(x)
        world = super().fields(identity_like(x))[-self.n :].expand_as(body[..., -self.n :, :, :])
        return torch.cat([body[..., : -self.n, :, :], world], -3)

    def _shift_scores(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.length_scale * split_pose(gradient + torch.zeros_like(x))[1]

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        R, t = split_pose(x)
        spin, shift = coefficients[..., : -self.n], coefficients[..., -self.n :]
        return make_pose(self.rotations.flow(R, spin), t + self.length_scale * shift)

    # Fast paths
    def _parts(self, x: Tensor, gradient: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The rotation with its gradient, and the translation with its own, in length scales."""
        (R, t), (spin, shift) = split_pose(x), split_pose(gradient)
        return [R, spin], [t / self.length_scale, shift * self.length_scale]

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        (rx, tx), (ry, ty) = self._parts(x, x_gradient), self._parts(y, y_gradient)
        turns = self.rotations.weighted_terms(rx[0], rx[1], ry[0], ry[1], weights[..., :1])
        shifts = self.shifts.weighted_terms(tx[0], tx[1], ty[0], ty[1], weights[..., 1:])
        return add_terms(turns, shifts)

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        (R, spin), (t, shift) = self._parts(x, gradient)
        turns = self.rotations.factored_terms(R, spin, weights[:, :1], False)
        return joined([turns, self.shifts.factored_terms(t, shift, weights[:, 1:], False)])


register_killing_fields(SE, SEFields)
