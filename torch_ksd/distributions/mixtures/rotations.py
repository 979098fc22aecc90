"""Components on SO(3). Each is a `StudentFisher` density, held by its mode and its precision.

With (w, v) the quaternion of the turn from the centre to x, the distance is δ = |2 Lᵀv|². That is
linear algebra on four numbers, so nothing is factorised.
"""

import math

import torch
from torch import Tensor

from torch_ksd._utils import cofactors, constant, identity_like, lower_inverse, pick, small_inverse
from torch_ksd.distributions.families.student_fisher import draw_student_quaternions
from torch_ksd.distributions.mixtures.components import (
    Components,
    ComponentSpace,
    bounded_root,
    exact_df,
    with_offset,
)
from torch_ksd.geometry import hat, rotation_forms


def _right_products() -> Tensor:
    """The table `(4, 12)` that takes a quaternion q to q·i, q·j and q·k."""
    w, x, y, z = torch.eye(4, dtype=torch.float32, device="cpu")
    return torch.stack([-x, w, z, -y, -y, -z, w, x, -z, y, -x, w], -1)


def _invariants(roots: Tensor, minors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The symmetric functions of the eigenvalues of L Lᵀ. As sums of squares they cannot cancel."""
    determinant = (roots * minors).sum([-2, -1]) / 3
    return roots.square().sum([-2, -1]), minors.square().sum([-2, -1]), determinant.square()


def _damped_inverse(roots: Tensor) -> Tensor:
    """(L Lᵀ + I)⁻¹ by its adjugate, which holds in float32 however thin the component is."""
    minors = cofactors(roots)
    trace, pairs, determinant = _invariants(roots, minors)
    diagonal = (1 + trace)[..., None, None] * identity_like(roots)
    adjugate = minors @ minors.mT - roots @ roots.mT + diagonal
    return adjugate / (1 + trace + pairs + determinant)[..., None, None]


def triangular_root(diagonal: Tensor, below: Tensor, places: Tensor) -> Tensor:
    """(I + N) diag(`diagonal`), for the strictly lower triangular N that holds `below`."""
    lower = (below @ constant(places, below)).unflatten(-1, [3, 3]) + identity_like(below)
    return lower * diagonal.unsqueeze(-2)


class Rotations(ComponentSpace):
    """Sixteen outputs a component: nine for the mode, and seven for the precision."""

    def __init__(self) -> None:
        super().__init__([3, 3], 3, 16)
        self.bend, self.forms = 0.25, rotation_forms().float()
        self.products = _right_products()
        # `_metric`'s share for the free component, whose labels may be far off, and for the rest.
        self.dampings = (0.1, 0.003)
        # Off-diagonal outputs are scaled down, since a ring's axis must be held to about 0.01.
        self.below = torch.eye(9, dtype=torch.float32, device="cpu")[[3, 6, 7]] / 10

    def vectors(self, points: Tensor) -> Tensor:
        # This is 4 q qᵀ, whose longest row is the best-conditioned multiple of q.
        outer = self._davenport(points.flatten(-2))
        return self._longest_row(outer + identity_like(outer)).squeeze(-2)

    def _davenport(self, entries: Tensor) -> Tensor:
        """For the entries `(..., 9)` of a matrix F, the K `(..., 4, 4)` with qᵀKq = tr FᵀR(q)."""
        return (entries @ constant(self.forms, entries).T).unflatten(-1, [4, 4])

    def _longest_row(self, outer: Tensor) -> Tensor:
        """Of nearly rank-one symmetric matrices, at unit length: `(..., 1, 4)`."""
        best = outer.diagonal(0, -2, -1).argmax(-1, keepdim=True).unsqueeze(-1)
        return self.project(outer.gather(-2, best.expand(list(best.shape[:-1]) + [4])))

    def points(self, vectors: Tensor) -> Tensor:
        return self.embed(vectors).unflatten(-1, [3, 3])

    def embed(self, vectors: Tensor) -> Tensor:
        return (vectors.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2) @ constant(
            self.forms, vectors
        )

    def cosines(self, a: Tensor, b: Tensor) -> Tensor:
        return 2 * (a @ b.mT).square() - 1

    def _axes(self, x: Tensor) -> Tensor:
        """The rows `(..., 3, 4)` that take a quaternion to the vector part of its turn from x."""
        return (x @ constant(self.products, x)).unflatten(-1, [3, 4])

    def frame(self, x: Tensor) -> Tensor:
        return self._axes(x) / 2

    def offsets(self, x: Tensor, centres: Tensor) -> Tensor:
        cos = (x * centres).sum(-1, keepdim=True)
        along = (self._axes(x) * centres.unsqueeze(-2)).sum(-1)
        sin = torch.linalg.vector_norm(along, dim=-1, keepdim=True).clamp_min(1e-12)
        return torch.where(cos < 0, -along, along) * (2 * torch.atan2(sin, cos.abs()) / sin)

    def ball_volume(self, angle: float) -> float:
        return max(angle - math.sin(angle), angle**3 / 20) / math.pi  # the first cancels near 0

    def whiteners(self, centres: Tensor, roots: Tensor) -> Tensor:
        return roots.mT @ self._axes(2 * centres)

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        trace, pairs, determinant = _invariants(roots, cofactors(roots))
        return self.log_volumes_by(trace, pairs, determinant, exact_df(df))

    def log_volumes_by(
        self, trace: Tensor, pairs: Tensor, determinant: Tensor, df: Tensor
    ) -> Tensor:
        """`log_volumes` from the symmetric functions of Λ's eigenvalues, for an `exact_df`."""
        # 1 + δ/ν = qᵀB⁻¹q, where B has the eigenvalue 1 and those of (I + 4Λ/ν)⁻¹.
        rate = 4 / df
        trace, pairs, determinant = rate * trace, rate**2 * pairs, rate**3 * determinant
        b3 = 1 / (1 + trace + pairs + determinant)
        b2, b1 = (3 + trace) * b3, (3 + 2 * trace + pairs) * b3
        moment = self.log_projective_mean([b1, b2, b3], df) - ((df + 1) / 2).log()
        return b3.log() / 2 + moment

    def second_moments(self, x: Tensor, parts: Components) -> Tensor:
        # The precision is carried to x by the Jacobian of the exponential map.
        offsets = self.offsets(x, parts.centres)
        angle = torch.linalg.vector_norm(offsets, dim=-1)[..., None, None].clamp_min(1e-6)
        cross = hat(offsets) / angle
        bent = (1 - angle.cos()) / angle * cross + (1 - angle.sin() / angle) * (cross @ cross)
        # ν/(ν − 2) Λ⁻¹, capped at the 2 rad² that `Predictor` gives a flat density.
        roots = (2 * (parts.df - 2) / parts.df).sqrt()[..., None, None] * parts.roots
        flatness = _damped_inverse(roots + bent @ roots)
        return with_offset(2 * flatness, offsets, flatness)

    def draw(self, parts: Components, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        precisions, axes = torch.linalg.eigh(parts.roots @ parts.roots.mT)
        rates = torch.nn.functional.pad(4 * precisions.clamp_min(0), (1, 0))
        turns = draw_student_quaternions(rates[chosen], parts.df[chosen], generator)
        basis = torch.cat([parts.centres.unsqueeze(1), axes.mT @ self._axes(parts.centres)], 1)
        return (turns.unsqueeze(-1) * basis[chosen]).sum(1)

    def roots_of(self, precisions: Tensor, centres: Tensor) -> Tensor:
        values, axes = torch.linalg.eigh(precisions.detach())
        sizes = values.clamp_min(self.least_precision).sqrt().unsqueeze(-2)
        if not precisions.requires_grad:
            return axes * sizes
        # The eigenvectors of a round component have no derivative, but L Lᵀ has this one.
        return axes * sizes + (precisions - precisions.detach()) @ (axes / (2 * sizes))

    def standardised(self, parts: Components, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.whiteners(parts.centres, parts.roots).flatten(1, 2) @ x.mT
        z = z.unflatten(1, [-1, 3]) * (parts.centres @ x.mT).sign().unsqueeze(2)
        return z, z.square().sum(2)

    def scattered(self, parts: Components, chosen: Tensor, noise: Tensor) -> Tensor:
        # In Cayley's angles the uniform density is itself a Cauchy density, of precision I/4.
        precisions = parts.roots @ parts.roots.mT + identity_like(parts.roots) / 4
        moves = lower_inverse(torch.linalg.cholesky(precisions)) @ self.frame(parts.centres)
        steps = (noise.unsqueeze(-1) * pick(moves, chosen)).sum(2)
        return self.project(pick(parts.centres, chosen) + steps)

    def moved(self, parts: Components, left: Tensor | None, right: Tensor | None) -> Components:
        # A precision is held in the body's frame, which only a move on the right turns.
        points, roots = self.points(parts.centres), parts.roots
        points = points if left is None else left @ points
        if right is not None:
            points, roots = points @ right, right.mT @ roots
        return Components(parts.log_weights, self.vectors(points), roots, parts.df)

    def inverted(self, parts: Components) -> Components:
        points = self.points(parts.centres)
        return Components(
            parts.log_weights, self.vectors(points.mT), points @ parts.roots, parts.df
        )

    def anchors(self, count: int) -> tuple[Tensor, float]:
        """A super-Fibonacci spiral (Alexa, 2022), whose two irrational periods are the paper's."""
        steps = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
        inner, outer = (steps / count).sqrt(), (1 - steps / count).sqrt()
        a, b = (2 * math.pi * steps / period for period in (2**0.5, 1.533751168755204))
        spiral = [inner * a.sin(), inner * a.cos(), outer * b.sin(), outer * b.cos()]
        return torch.stack(spiral, -1), (6 * math.pi / count) ** (1 / 3)

    def read(
        self, entries: Tensor, log_size: Tensor, rest: Tensor, anchors: Tensor
    ) -> tuple[Tensor, Tensor]:
        stretch, below = rest.chunk(2, -1)
        # The shape is learnt more slowly than the size, as it takes more labels to pin down.
        diagonal = bounded_root(log_size.add(stretch, alpha=0.125))
        roots = triangular_root(diagonal, below.clamp(-100, 100), self.below)
        return self._nearest(entries, anchors), roots

    def _nearest(self, matrices: Tensor, anchors: Tensor) -> Tensor:
        """The quaternion of the rotation nearest to each 3 × 3 matrix, by power iteration.

        It is the top eigenvector of Davenport's matrix. For a rotation of unit Frobenius norm the
        other three eigenvalues are −0.58, so with a shift of 0.6 one step all but removes them.
        A matrix of rank one has a ring of nearest rotations, and this finds the one by the anchor.
        """
        davenport = self._davenport(torch.nn.functional.normalize(matrices, dim=-1, eps=1e-6))
        davenport = davenport.add(identity_like(davenport), alpha=0.6)
        start = self.first_guess(davenport[:, 0].detach())
        q, davenport = torch.cat([start, anchors[:, 1:]], 1).view(-1, 1, 4), davenport.flatten(0, 1)
        for _ in range(3):
            q = torch.bmm(q, davenport)
        return self.project(q.view(anchors.shape))

    def first_guess(self, davenport: Tensor) -> Tensor:
        """Where the free component starts, as it has no anchor: a row of a high power."""
        return self._longest_row(torch.linalg.matrix_power(davenport, 8))

    def free_to_turn(self, roots: Tensor, axis: Tensor) -> Tensor:
        # Only a precision that is the same in both directions across the axis ignores the turn.
        axis = axis[:, None, :, None]
        across = identity_like(roots) - axis * axis.mT
        size = torch.linalg.vector_norm(across @ roots, dim=[-2, -1], keepdim=True) / math.sqrt(2)
        return torch.where((axis != 0).any(-2, keepdim=True), size * across, roots)

    def facing(self, centres: Tensor, axis: Tensor) -> Tensor:
        # A centre's copies form a great circle of quaternions, onto which the first is projected.
        across, first = (axis[:, None, :, None] * self._axes(centres)).sum(2), centres[:, :1]
        cos, sin = (centres * first).sum(2, keepdim=True), (across * first).sum(2, keepdim=True)
        nudge = torch.where(cos < 0, -1e-6, 1e-6)  # for a circle that is half a turn away
        return self.project((cos + nudge) * centres + sin * across)

    def _metric(self, roots: Tensor) -> Tensor:
        """W = (Λ + c I)⁻¹, with c = 1 + a share of tr Λ.

        At a label far from the centre, the sharp axes' scores turn into the vague axes' places,
        where the plain (Λ + I)⁻¹ would let them through at full size. That can wreck a backbone.
        """
        share = torch.full(
            [roots.shape[1]], self.dampings[1], dtype=roots.dtype, device=roots.device
        )
        share[:1].fill_(self.dampings[0])
        precision = roots @ roots.mT
        damping = (share * precision.diagonal(0, -2, -1).sum(-1) + 1)[..., None, None]
        damped = precision.addcmul(damping, identity_like(roots))
        return small_inverse(damped)  # which is accurate, as the damping bounds the condition

    def stein_terms(
        self, centres: Tensor, roots: Tensor, x: Tensor, whiten: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # 2v and its three derivatives in the label's turn are all linear in the centre.
        moves = torch.cat([x.unsqueeze(1), self.frame(x)], 1)
        turns = (centres @ self._axes(-2 * moves).flatten(1, 2).mT).unflatten(-1, [4, 3])
        gram = turns @ roots
        gram = gram @ gram.mT
        metric = self._metric(roots.detach()) if whiten else identity_like(roots).expand_as(roots)
        # The first row of the Gram matrix holds δ and −s, and the rest is the curvature of δ/2.
        # The second derivative of v in any turn is −v/4, which gives div Ws its term in δ.
        trace = metric.diagonal(0, -2, -1).sum(-1)
        factors = torch.nn.functional.pad(-metric, [1, 0, 1, 0])
        factors[..., 0, 0] = trace / 4
        score = gram[..., :1, 1:]
        square = ((score @ metric) * score).sum([-2, -1])
        located = (turns[..., :1, :] @ roots.detach()).square().sum([-2, -1])
        return located, square, (factors * gram).flatten(-2).sum(-1)
