"""What a mixture needs to know of the space that it lies on.

A point is held as a vector x of D numbers, such as a rotation's unit quaternion. A component has a
centre c and a precision Λ = L Lᵀ, and these give a matrix A for which |A (x − c)|² is the squared
Mahalanobis distance δ near c. The component's density is Student's t,

    p(x) ∝ (1 + δ/ν)^−(ν + d)/2,    where d is the dimension of the space.

Shapes are for B mixtures of N components. Everything but sampling runs in TorchScript and float32.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_ksd._utils import constant, identity_like, log_sum, making_constants, pick


class Components(NamedTuple):
    log_weights: Tensor
    """`(B, N)`."""
    centres: Tensor
    """`(B, N, D)`."""
    roots: Tensor
    """The factors L of the precisions, `(B, N, r, r)`."""
    df: Tensor
    """The degrees of freedom ν, `(B, N)`. A head gives 3 or 7, and a product 15."""


def picked(parts: Components, index: Tensor) -> Components:
    """Of each mixture, the components `index` `(B, k)`."""
    w, c, r, df = [pick(x, index) for x in [parts[0], parts[1], parts[2], parts[3]]]
    return Components(w, c, r, df)


def cast(parts: Components, dtype: torch.dtype) -> Components:
    w, c, r, df = [x.to(dtype) for x in [parts[0], parts[1], parts[2], parts[3]]]
    return Components(w, c, r, df)


def reweighted(parts: Components, log_weights: Tensor) -> Components:
    return Components(log_weights, parts.centres, parts.roots, parts.df)


def joined(mixtures: list[Components]) -> Components:
    """The components of all the `mixtures`, with their weights as they are."""
    return Components(
        torch.cat([parts.log_weights for parts in mixtures], 1),
        torch.cat([parts.centres for parts in mixtures], 1),
        torch.cat([parts.roots for parts in mixtures], 1),
        torch.cat([parts.df for parts in mixtures], 1),
    )


def padded(parts: Components, count: int) -> Components:
    """Filled up to at least `count` components with copies of the first, at no weight."""
    own = parts.df.shape[1]
    if own >= count:
        return parts
    places = torch.arange(count, device=parts.df.device).expand(parts.df.shape[0], -1)
    parts = picked(parts, places * (places < own))
    return reweighted(parts, parts.log_weights.masked_fill(places >= own, -math.inf))


def stacked(batches: Sequence[Components]) -> Components:
    """One batch of all."""
    most = max(parts.df.shape[1] for parts in batches)
    columns = zip(*(padded(parts, most) for parts in batches), strict=True)
    return Components._make(torch.cat(each) if len(each) > 1 else each[0] for each in columns)


class ComponentSpace(nn.Module):
    """Student's t components on one space.

    Args:
        point_shape: The shape of a label.
        dimension: The dimension d of the space.
        width: How many of a network's outputs describe one component, its weight aside.
    """

    def __init__(self, point_shape: list[int], dimension: int, width: int) -> None:
        super().__init__()
        self.point_shape, self.dimension, self.width = point_shape, dimension, width
        self.angles = min(dimension, 3)  # the dimensions that are no translation
        self.length_scale = 1.0
        self.coordinates = dimension  # the number f of a covariance's
        self.scatter_df = 1.0  # the ν at which draws need no rejection
        self.bend = 0.5  # the Hessian of δ/2 falls short of JᵀJ by so many times the angles' δ
        # A free turn keeps this much. A million steps of a tracker cannot add it up to anything.
        self.least_precision = 1e-6
        self.powers, self.coefficients = _projective_polynomials()

    # Points

    def vectors(self, points: Tensor) -> Tensor:
        """Labels `(..., *point)` as vectors `(..., D)`; by default the labels themselves."""
        return points

    def points(self, vectors: Tensor) -> Tensor:
        """The inverse of `vectors`."""
        return vectors

    def cosines(self, a: Tensor, b: Tensor) -> Tensor:
        """The cosine of the angle between each of `a` `(..., n, D)` and of `b` `(..., m, D)`."""
        raise NotImplementedError

    def frame(self, x: Tensor) -> Tensor:
        """How x moves with each coordinate that a covariance is reported in, `(..., f, D)`."""
        raise NotImplementedError

    def offsets(self, x: Tensor, centres: Tensor) -> Tensor:
        """The coordinates `(B, N, f)` of each centre, seen from its own `x` `(B, N, D)`."""
        raise NotImplementedError

    def close(self, centres: Tensor, roots: Tensor, x: Tensor, angle: float) -> Tensor:
        """Whether each component lies within `angle` radians of each of `x`, `(B, N, n)`."""
        return self.cosines(centres, x) > math.cos(angle)

    def project(self, x: Tensor) -> Tensor:
        """The nearest vector that stands for a point."""
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def ball_volume(self, angle: float) -> float:
        """The share of all orientations that lie within `angle` radians of a given one."""
        raise NotImplementedError

    # Components

    def whiteners(self, centres: Tensor, roots: Tensor) -> Tensor:
        """The matrices A, `(..., rows, D)`."""
        raise NotImplementedError

    def log_volumes(self, roots: Tensor, df: Tensor) -> Tensor:
        """The log-integral of a component of height 1 over the orientations, whose volume is 1."""
        raise NotImplementedError

    def log_normalizers(self, roots: Tensor, df: Tensor) -> Tensor:
        """The same over the whole space, which for a pose includes the translation."""
        return self.log_volumes(roots, df)

    def second_moments(self, x: Tensor, parts: Components) -> Tensor:
        """Each component's second moment `(B, N, f, f)` about its own `x` `(B, N, D)`."""
        raise NotImplementedError

    def covariance(self, x: Tensor, parts: Components) -> Tensor:
        """The whole mixture's second moment `(B, f, f)` about `x` `(B, 1, D)`."""
        moments = self.second_moments(x.expand_as(parts.centres), parts)
        return (parts.log_weights.exp()[..., None, None] * moments).sum(1)

    def draw(self, parts: Components, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        """One vector for each index in `chosen` `(n,)`, from components with no batch axis."""
        raise NotImplementedError

    def log_kernels(self, distances: Tensor, df: Tensor) -> Tensor:
        """The unnormalised log-density at squared Mahalanobis `distances`."""
        return (distances / df).log1p() * ((df + self.dimension) / -2)

    def distances(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
        """The squared Mahalanobis distance `(B, N, n)` from each component to each of x."""
        return squared_lengths(self.residuals(whiteners, centres, x))

    def residuals(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
        """A (x − c), `(B, N, rows, n)`."""
        return affine_residuals(whiteners, centres, x)

    def log_densities(self, parts: Components, x: Tensor) -> Tensor:
        """Each component's weighted log-density `(B, N, n)` at vectors x `(B, n, D)`."""
        heights = parts.log_weights - self.log_normalizers(parts.roots, parts.df)
        distances = self.distances(self.whiteners(parts.centres, parts.roots), parts.centres, x)
        return heights.unsqueeze(-1) + self.log_kernels(distances, parts.df.unsqueeze(-1))

    def log_mixture(self, parts: Components, x: Tensor) -> Tensor:
        """The whole mixture's log-density `(B, n)`."""
        return log_sum(self.log_densities(parts, x), 1)

    def log_projective_mean(self, symmetric: list[Tensor], df: Tensor) -> Tensor:
        """The logarithm of the coefficient of t^n in det(I − t B)^(−1/2), for n = (ν − 1)/2.

        One eigenvalue of B is 1, and `symmetric` holds the three elementary symmetric functions of
        the others. This gives the normaliser: for x uniform on the unit sphere of R^D, substituting
        y ∝ B^(−1/2) x shows that

            E (xᵀB⁻¹x)^−(n + D/2) = √det B · E (yᵀBy)^n,

        and the moment on the right is that coefficient times n!/(D/2)_n. Each ν must be an
        `exact_df`.
        """
        logs = torch.stack(symmetric, -1).clamp_min(1e-10).log()  # whose cube is still a float32
        monomials = (logs @ constant(self.powers, df)).clamp_min(-70).exp()  # no slow underflow
        each = monomials @ constant(self.coefficients, df)
        column = (df + 1.5).log2().long() - 1
        return each.gather(-1, column.unsqueeze(-1)).squeeze(-1).log()

    # Products and compositions, in the f coordinates of a covariance

    def stepped(self, x: Tensor, steps: Tensor) -> Tensor:
        """x moved by `steps` `(..., f)`. An angle is Cayley's, so no step passes half a turn."""
        return self.project(x + (steps.unsqueeze(-2) @ self.frame(x)).squeeze(-2))

    def centred(self, centres: Tensor, log_weights: Tensor) -> Tensor:
        """Centres whose translations are taken from the heaviest one's, so that float32 serves."""
        return centres

    def factors(self, roots: Tensor) -> Tensor:
        """The roots as matrices `(..., f, f)`."""
        return roots

    def covariances(self, roots: Tensor) -> Tensor:
        """Λ⁻¹, with no angle's precision below `least_precision`."""
        factors = self.factors(roots)
        return self.damped(factors @ factors.mT, self.least_precision).inverse()

    def damped(self, precisions: Tensor, amount: float) -> Tensor:
        """`precisions` `(..., f, f)`, with `amount` added for each angle."""
        eye = identity_like(precisions)
        return precisions.add(eye[:, :3] @ eye[:3], alpha=amount)

    def roots_of(self, precisions: Tensor, centres: Tensor) -> Tensor:
        """The roots of `precisions` `(..., f, f)`, with no angle's below `least_precision`."""
        raise NotImplementedError

    def standardised(self, parts: Components, x: Tensor) -> tuple[Tensor, Tensor]:
        """Lᵀ times the offset of each x from each centre, `(B, N, f, n)`; and their distances."""
        raise NotImplementedError

    def scattered(self, parts: Components, chosen: Tensor, noise: Tensor) -> Tensor:
        """Draws `(B, n, D)` from the components `chosen` `(B, n)`, with `scatter_df` as their ν.

        `noise` `(n, f)` is drawn from the standard Student distribution with that ν.
        """
        raise NotImplementedError

    def moved(self, parts: Components, left: Tensor | None, right: Tensor | None) -> Components:
        """The components of left · X · right, for motions `(B, 1, ...)` or `(B, N, ...)`."""
        raise NotImplementedError

    def copies(self, parts: Components, right: Tensor, log_shares: Tensor) -> Components:
        """Every component under each of the motions `right` `(B, K, N, N)`, with these shares."""
        count, places = parts.df.shape[1], torch.arange(parts.df.shape[1], device=right.device)
        parts = picked(parts, places.repeat_interleave(right.shape[1]).expand(right.shape[0], -1))
        parts = reweighted(parts, parts.log_weights + log_shares.repeat(1, count))
        return self.moved(parts, None, right.repeat(1, count, 1, 1))

    def advanced(self, parts: Components, step: Tensor) -> Components:
        """The components after a `step` `(B, 1, ...)` in the body's frame."""
        return self.moved(parts, None, step)

    def step_sizes(self, step: Tensor) -> Tensor:
        """The angle in radians and the length of each step, `(..., 2)`."""
        angle = torch.linalg.matrix_norm((step - identity_like(step))[..., :3, :3]) / 8**0.5
        length = step[..., :3, 3:].square().sum([-2, -1]).sqrt()
        return torch.stack([2 * angle.clamp_max(1).asin(), length], -1)

    def inverted(self, parts: Components) -> Components:
        """The components of X⁻¹."""
        raise NotImplementedError

    def widened(self, parts: Components, noise: Tensor, df: Tensor) -> Components:
        """Each component plus an independent Student error, of scale matrix `noise` and this ν.

        The sum's tails are those of whichever is wider, by Satterthwaite's rule.
        """
        own = self.covariances(parts.roots) * _spread_of(parts.df)
        precisions = (own + noise * _spread_of(df)).inverse()
        share = (precisions * own).sum([-2, -1]) / own.shape[-1]
        df = exact_df(1 / (share.square() / parts.df + (1 - share).square() / df))
        roots = self.roots_of(precisions * _spread_of(df), parts.centres)
        return Components(parts.log_weights, parts.centres, roots, df)

    def background(self, parts: Components) -> tuple[Tensor, Tensor]:
        """The centre `(B, 1, D)` and the root of a component that is flat in every angle."""
        roots = math.sqrt(self.least_precision) * identity_like(parts.roots)
        return parts.centres[:, :1], roots.expand_as(parts.roots[:, :1])

    def with_background(self, parts: Components, share: Tensor) -> Components:
        """The mixture with the `background` as its first component, of this `share` `(B,)`."""
        centre, root = self.background(parts)
        share = share.expand(centre.shape[0]).unsqueeze(1)
        flat = Components(share.log(), centre, root, torch.full_like(share, 3))
        return joined([flat, reweighted(parts, parts.log_weights + (-share).log1p())])

    # Reading a network's outputs, and training them

    def anchors(self, count: int) -> tuple[Tensor, float]:
        """`count` evenly spread vectors, and the radius of a ball that holds 1/`count` of all."""
        raise NotImplementedError

    def embed(self, vectors: Tensor) -> Tensor:
        """The entries of the orientation, which a component's first outputs are added to."""
        return vectors

    def read(
        self, entries: Tensor, log_size: Tensor, rest: Tensor, anchors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Centres and roots from outputs `(B, N, ...)`, whose first component is the free one.

        `entries` is the embedded centre, not yet normalised, `log_size` the logarithm of the
        root's overall size, and `rest` what else the space needs.
        """
        raise NotImplementedError

    def free_to_turn(self, roots: Tensor, axis: Tensor) -> Tensor:
        """The roots of components that ignore turns about `axis` `(B, 3)`, where it is not zero."""
        return roots

    def facing(self, centres: Tensor, axis: Tensor) -> Tensor:
        """The centres `(B, N, D)`, each turned about `axis` to lie nearest to the first."""
        return centres

    def stein_terms(
        self, centres: Tensor, roots: Tensor, x: Tensor, whiten: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For the Gaussian-like score s = −∇δ/2 at labels x `(B, D)`: δ, sᵀWs and div Ws.

        Each is `(B, N)`. W is a detached, damped Λ⁻¹, or I without `whiten`. δ is differentiable
        in the centres alone.
        """
        raise NotImplementedError


def squared_lengths(residuals: Tensor) -> Tensor:
    """Of fresh `residuals` `(B, N, rows, n)`. They are the largest tensor, so it is used again."""
    return (residuals.square() if residuals.requires_grad else residuals.square_()).sum(2)


def affine_residuals(whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
    origins = (whiteners * centres.unsqueeze(-2)).sum(-1).flatten(1).unsqueeze(-1)
    residuals = torch.baddbmm(origins, whiteners.flatten(1, 2), x.mT, beta=-1)
    return residuals.unflatten(1, [centres.shape[1], whiteners.shape[2]])


def bounded_root(log_size: Tensor) -> Tensor:
    """The square root of an angle's precision, per radian, from its unconstrained logarithm.

    The floor of 0.2 is flat to within 0.1 nat, but leaves a flat component a gradient by which to
    sharpen. The ceiling of 1,000 is a standard deviation of 0.06°: a network that meets an unusual
    input would otherwise claim any precision at all.
    """
    return 0.2 + 1000 * torch.sigmoid(log_size - 6.9)  # which is 0.2 + exp(log_size) far below it


def _spread_of(df: Tensor) -> Tensor:
    """What a component's Λ⁻¹ counts for, `(..., 1, 1)`, when it is added to another covariance.

    For a large ν that is its variance, ν/(ν − 2). For ν = 3 the variance lies mostly in the far
    tails, and would overstate the width of the sum.
    """
    return (1 + 2 / df)[..., None, None]


def exact_df(df: Tensor) -> Tensor:
    """The nearest of 1, 3, 7 and 15, for which the normaliser is a short polynomial."""
    return 2 ** (df + 1).log2().round().clamp(1, 4) - 1


@cache
@making_constants()
@torch.inference_mode(False)
def _projective_polynomials() -> tuple[Tensor, Tensor]:
    """`log_projective_mean`'s monomials: their powers `(3, m)`, and their coefficients `(m, 4)`.

    They come from the binomial series of (1 − t)^(−1/2) and (1 − e₁t + e₂t² − e₃t³)^(−1/2).
    """
    powers, coefficients = [], []
    for i, j, k in itertools.product(range(8), repeat=3):
        if (degree := i + 2 * j + 3 * k) <= 7:
            orders = math.comb(i + j + k, i) * math.comb(j + k, j)
            own = (-1) ** j * orders * _root_series(i + j + k)
            powers.append([i, j, k])
            coefficients.append([own * _root_series(n - degree) for n in (0, 1, 3, 7)])
    return torch.tensor(powers).double().T, torch.tensor(coefficients, dtype=torch.float64)


def _root_series(n: int) -> float:
    """The coefficient of t^n in (1 − t)^(−1/2)."""
    return math.comb(2 * n, n) / 4**n if n >= 0 else 0.0


def with_offset(covariance: Tensor, offset: Tensor, flatness: Tensor) -> Tensor:
    """A component's second moment about a point from which its centre has this `offset`.

    `flatness` is the covariance as a share of a uniform density's. Where that is 1 the centre means
    nothing, and its square takes the offset away there while it spares every narrow component.
    """
    offset = offset.unsqueeze(-1)
    offset = offset - flatness @ (flatness @ offset)
    return covariance + offset * offset.mT
