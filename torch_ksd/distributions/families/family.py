"""What a family tells the rest of the library. No list of families stands anywhere else."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import is_built_in, uniform_like
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.parametric import Parametric
from torch_ksd.geometry import SO, KillingFields

# What a family derives from its own formula for log p, and so holds for no other formula.
_CLOSED_FORMS = {
    "gradient", "draw", "shuffle_modes", "log_normalizer", "exactly_normalised", "log_prob",
    "precision", "precision_parameter", "_tempered", "tempered", "parametrize", "unimodal",
    "has_one_mode", "sampled_exactly", "_annealed", "_in_dtype", "credible_level", "peak_precision",
    "peak_covariance", "natural_parameters", "_moved", "_inverted",
}  # fmt: skip


@dataclass(frozen=True)
class Parametrization:
    """A family as a map from unconstrained vectors θ to densities, for fitting B samples.

    Only the first two are needed. The fit checks whatever else a user's family claims.

    Attributes:
        density: From θ `(..., B, K)` to a batch of densities.
        start: The θ `(B, K)` at which the fit starts.
        linear: Whether log p is affine in θ. The fit is then one linear solve, and differentiable.
        unimodal: Whether every member has one mode, which allows a wider and less noisy kernel.
        degree: 1 or 2 if the scores are polynomials of that degree in the space's embedding. The
            default fit then takes time linear in the sample.
        gradient: From θ and points `(..., B, n, *point)` to the gradient of log p, for a family in
            which not every θ is a density.
        fields: Killing fields that suit the family better than the space's own.
        fallback: From a mask `(B,)` to the same parametrization, with those samples kept to a
            smaller family that has one mode. It is used where a fit has mass far from a tight
            sample.
    """

    density: Callable[[Tensor], Density]
    start: Tensor
    linear: bool = False
    unimodal: bool = False
    degree: int = 0
    gradient: Callable[[Tensor, Tensor], Tensor] | None = None
    fields: KillingFields | None = None
    fallback: Callable[[Tensor], "Parametrization"] | None = None


class DirectionParametrization(Parametrization):
    """For log p = θ·x on a sphere, whose fit has a closed form that suits any dimension."""


class Family(Parametric):
    """The base of a family of densities that can be fitted, tested, trained and stored by name.

    A subclass lists its `parameters`, passes them to this constructor by name, and defines
    `unnormalized_log_prob`. To be fitted it also defines `parametrize`, and to be trained `head`.
    Its own constructor must keep each argument, unchanged, in an attribute of the same name, as
    this one does for the parameters. `docs/extending.md` has a whole example.

    A subclass of a built-in family inherits all that its parent knows. But if it has a log-density
    of its own, the parent's closed forms and fit would be wrong for it, and give way to the generic
    ones. If it changes how a density is built, `KSDLoss` calls its constructor on the raw outputs.

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        point_shape: The shape of one point, such as `(3, 3)` for rotations.
        **values: The parameters, by name.

    Attributes:
        parameters: For each parameter's name, how many of its last axes belong to one density.
        default_manifold: The space that the family is on, or None if the caller must name one.
        axial: Whether unit vectors x and −x are the same thing, as axes and quaternions are.
    """

    default_manifold: geoopt.Manifold | None = None
    units: dict[str, str] = {}  # of the parameters, for `analyze`; "length" is the file's own unit
    reported: tuple[str, ...] = ()  # scalar properties that `analyze` gives beside the parameters
    simplest = False  # whether `analyze` fits it when no family is named
    alternative_to: type | None = None  # the family after whose rejection `analyze` suggests it
    _make_head: Callable[..., Any]  # which `nn/heads/choice.py` sets, since heads build on families

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_built_in(cls):
            return
        for name in _CLOSED_FORMS:
            owner: Any = next(base for base in cls.__mro__ if name in vars(base))
            formula = getattr(owner, "unnormalized_log_prob", Density.unnormalized_log_prob)
            stale = formula not in (Density.unnormalized_log_prob, cls.unnormalized_log_prob)
            if stale and (
                name != "parametrize" or is_built_in(owner)
            ):  # a user's is checked in use
                setattr(cls, name, inspect.getattr_static(Family, name))

    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """An `axial` family's chains get random signs, so that each sees both of its modes."""
        return x.where(uniform_like(x[..., :1], generator) < 0.5, -x) if self.axial else x

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        """The family's space for points of `shape` `(..., *point)`; `ValueError` if it has none."""
        return cls.default_manifold

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """How to fit float64 samples `x` `(B, n, *point)`, whose `weights` `(B, n)` sum to one."""
        raise TypeError(f"{cls.__name__} cannot be fitted: it defines no `parametrize`")

    @classmethod
    def head(cls, manifold: geoopt.Manifold) -> Any:
        """The `Head` by which `KSDLoss` reads a network's raw outputs as members of the family."""
        return Family._make_head(cls, manifold)


def known_families(base: type[Family] = Family) -> Iterator[type[Family]]:
    """Every family that has been defined so far, by the library or by anyone else, newest first."""
    for family in reversed(base.__subclasses__()):
        yield from known_families(family)
        yield family


def manifold_of(
    family: type[Family], shape: Sequence[int], named: geoopt.Manifold | None
) -> geoopt.Manifold:
    """The space to fit points of `shape` on: the one that was `named`, if it suits the family."""
    own = family.manifold_for(shape)
    if named is None and own is None:
        raise ValueError(f"{family.__name__} needs manifold=")
    if named is not None and own is not None and named.name.split("(")[0] != own.name.split("(")[0]:
        raise ValueError(f"{family.__name__} of these points is on the {own!r}, not {named!r}")
    return own if named is None else named


def frame_manifold(shape: Sequence[int], name: str) -> geoopt.Manifold:
    """SO(N) if `shape` ends in a square matrix, and the Stiefel manifold if in a tall one."""
    if len(shape) < 2 or not 1 <= shape[-1] <= shape[-2] or shape[-2] < 2:
        got = " x ".join(map(str, shape[-2:]))
        raise ValueError(f"{name} must give frames N x r with N >= r, N >= 2; got {got}")
    return SO(int(shape[-1])) if shape[-2] == shape[-1] else geoopt.Stiefel()


class FrameFamily(Family):
    """A family of rotations or of frames, whichever the points' shape says."""

    default_manifold = SO(3)

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        if len(shape) < 3:
            raise ValueError(f"x must hold frames (..., n, N, r), got shape {list(shape)}")
        return frame_manifold(shape, "x")


def as_matrix(theta: Tensor, rows: int) -> Tensor:
    """Vectors `(..., rows · columns)` as matrices, row by row."""
    return theta.unflatten(-1, (rows, -1))


def rough_concentration(cosine: Tensor) -> Tensor:
    """A start for κ from a mean `cosine`: right to a factor of two on the circle, for any κ."""
    return cosine / (1 - cosine.square()).clamp_min(1e-12)


def dimension(fields: KillingFields, x: Tensor) -> int:
    """The dimension of the space of `x` `(B, *point)`, which may have more fields than that."""
    return int(torch.linalg.matrix_rank(fields.embedded_fields(x[0]), rtol=1e-12))


def location_and_scale(
    fields: KillingFields, mean: Tensor, log_scale: Tensor, build: Callable[..., Density]
) -> Parametrization:
    """For `build(mean, scale)`: θ moves `mean` along the fields, and ends in the scale's log."""
    mixes = torch.linalg.svd(fields.embedded_fields(mean), full_matrices=False).U
    mixes = mixes[..., : dimension(fields, mean)]  # the others leave the mean where it is

    def density(theta: Tensor) -> Density:
        move = (mixes * theta[..., None, :-1]).sum(-1)
        return build(fields.flow(mean, move), theta[..., -1].exp())

    start = torch.nn.functional.pad(log_scale.unsqueeze(-1), (mixes.shape[-1], 0))
    return Parametrization(density, start, unimodal=True)


def linear_in_entries(
    build: Callable[..., Density], x: Tensor, shapes: list[Sequence[int]], degree: int
) -> Parametrization:
    """For `build(*parameters)` with a log p that is linear in them: θ is their entries, in order.

    Scores of `degree` 1 give one mode. Those of degree 2 give several.
    """
    sizes = [math.prod(shape) for shape in shapes]

    def density(theta: Tensor) -> Density:
        parts = zip(theta.split(sizes, -1), shapes, strict=True)
        return build(*(part.unflatten(-1, shape) for part, shape in parts))

    return Parametrization(density, x.new_zeros(len(x), sum(sizes)), True, degree == 1, degree)


def gradient_at(model: Parametrization, theta: Tensor, x: Tensor) -> Tensor:
    """The gradient of log p `(..., B, n, *point)` at samples `x`, for θ `(..., B, K)`."""
    x = x.expand(*theta.shape[:-2], *x.shape)
    return model.gradient(theta, x) if model.gradient else model.density(theta).gradient(x)
