"""What a mixture needs to know of the space that it lies on.

A point is held as a vector x of D numbers, such as a rotation's unit quaternion. A component has a
centre c and a precision Λ = L Lᵀ, and these give a matrix A for which |A (x − c)|² is the squared
Mahalanobis distance δ near c. The component's density is Student's t,

    p(x) ∝ (1 + δ/ν)^−(ν + d)/2,    where d is the dimension of the space.

Shapes are for B mixtures of N components. Everything but sampling runs in TorchScript and float32.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Components(NamedTuple):
    log_weights: Tensor
    """`(B, N)`."""
    centres: Tensor
    """`(B, N, D)`."""
    roots: Tensor
    """The factors L of the precisions, `(B, N, r, r)`."""
    df: Tensor
    """The degrees of freedom ν, `(B, N)`. Each is 3 or 7."""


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
        return self.residuals(whiteners, centres, x).square().sum(2)

    def residuals(self, whiteners: Tensor, centres: Tensor, x: Tensor) -> Tensor:
        """A (x − c), `(B, N, rows, n)`."""
        origins = (whiteners * centres.unsqueeze(-2)).sum(-1).flatten(1).unsqueeze(-1)
        residuals = torch.baddbmm(origins, whiteners.flatten(1, 2), x.mT, beta=-1)
        return residuals.unflatten(1, [centres.shape[1], whiteners.shape[2]])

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


def bounded_root(log_size: Tensor) -> Tensor:
    """The square root of an angle's precision, per radian, from its unconstrained logarithm.

    The floor of 0.2 is flat to within 0.1 nat, but leaves a flat component a gradient by which to
    sharpen. The ceiling of 1,000 is a standard deviation of 0.06°: a network that meets an unusual
    input would otherwise claim any precision at all.
    """
    return 0.2 + 1000 * torch.sigmoid(log_size - 6.9)  # which is 0.2 + exp(log_size) far below it


def log_projective_mean(e1: Tensor, e2: Tensor, e3: Tensor, df: Tensor) -> Tensor:
    """The logarithm of the coefficient of t^((ν − 1)/2) in det(I − t B)^(−1/2), for ν = 3 or 7.

    The e_i are the elementary symmetric functions of B's eigenvalues. This gives the normaliser:
    for x uniform on the unit sphere of R^D, substituting y ∝ B^(−1/2) x shows that

        E (xᵀB⁻¹x)^−(n + D/2) = √det B · E (yᵀBy)^n,

    and the moment on the right is the coefficient of t^n times n!/(D/2)_n, a polynomial in B.
    """
    return torch.where(df == 3, e1 / 2, (5 / 16 * e1 * e1 - 3 / 4 * e2) * e1 + e3 / 2).log()


def with_offset(covariance: Tensor, offset: Tensor, flatness: Tensor) -> Tensor:
    """A component's second moment about a point from which its centre has this `offset`.

    `flatness` is the covariance as a share of a uniform density's. Where that is 1 the centre means
    nothing, and its square takes the offset away there while it spares every narrow component.
    """
    offset = offset.unsqueeze(-1)
    offset = offset - flatness @ (flatness @ offset)
    return covariance + offset * offset.mT
