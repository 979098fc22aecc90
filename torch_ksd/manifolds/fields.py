"""The adapter that gives a geoopt manifold its Killing fields, and the registry of adapters."""

from collections.abc import Callable, Sequence

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import (
    first_failure,
    full_precision,
    holds,
    pad_right,
    rounding_tolerance,
    widen,
)
from torch_ksd.manifolds._factored import Factored
from torch_ksd.manifolds._pairs import Terms, generic_terms, inverse_spread, weigh


class KillingFields(nn.Module):
    """Vector fields K_1..K_L that span every tangent space and have constant divergence.

    A subclass must define `embed` and `fields`. Everything else has a generic version that it
    may replace by a closed form. Points have shape `(..., *point)`, and a `gradient` is the
    Euclidean gradient of a function in the point's entries, as autograd gives it.

    Args:
        manifold: The geoopt manifold.
        space: Its name in messages.
        compact: Whether it has a uniform distribution, which `uniform` then draws from.
    """

    __jit_ignored_attributes__ = ["manifold"]
    manifold: geoopt.Manifold

    def __init__(self, manifold: geoopt.Manifold, space: str = "", compact: bool = False) -> None:
        super().__init__()
        self.__dict__["manifold"] = manifold  # as a submodule it would break torch.jit.script
        self.point_ndim: int = manifold.ndim
        self.space = space or repr(manifold).removesuffix(" manifold")
        self.compact = compact
        self.time_per_radian = 1.0  # how long a field takes to turn a point by one radian

    def embed(self, x: Tensor) -> Tensor:
        """The vector e(x), `(..., D)`, whose distances the kernel sees."""
        raise NotImplementedError("a KillingFields subclass must define embed")

    def fields(self, x: Tensor) -> Tensor:
        """The tangent vectors K_l(x), `(..., L, *point)`."""
        raise NotImplementedError("a KillingFields subclass must define fields")

    def divergence(self, x: Tensor) -> Tensor:
        """div K_l, broadcastable to `(..., L)`: zero except on groups that are not unimodular."""
        return x.new_zeros(1)

    # Scores and the Stein kernel

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        """K_l f, `(..., L)`, from the gradient of f."""
        products = self.fields(x) * gradient.unsqueeze(-self.point_ndim - 1)
        return products.flatten(-self.point_ndim).sum(-1)

    def score(self, x: Tensor, gradient: Tensor) -> Tensor:
        """s_l = K_l log p + div K_l, `(..., L)`, from the gradient of log p."""
        return self.differentiate(x, gradient) + self.divergence(x)

    @torch.jit.unused
    def embedded_fields(self, x: Tensor) -> Tensor:
        """J_l(x) = K_l e(x), `(..., L, D)`."""
        tangents = self.fields(x)
        points = x.unsqueeze(-self.point_ndim - 1).expand_as(tangents)
        with torch.inference_mode(False):  # where forward-mode derivatives would come out zero
            return torch.func.jvp(self.embed, (points.clone(),), (tangents.clone(),))[1]

    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        """The parts of the Stein kernel that do not depend on the radial profile φ.

        For `x` `(..., n, *point)` and `y` `(..., m, *point)`, four `(..., n, m)` tensors
        u, c0, c1, c2 with k_p = c0 φ(u) + c1 φ'(u) + c2 φ''(u). With d = e(x) − e(y):

            u = ‖d‖²,    c0 = Σ s_l(x) s_l(y),    c2 = −4 Σ (J_l(x)·d) (J_l(y)·d),
            c1 = 2 Σ [s_l(y) J_l(x)·d − s_l(x) J_l(y)·d − J_l(x)·J_l(y)].
        """
        sx, sy = self.score(x, x_gradient), self.score(y, y_gradient)
        jx, jy = self.embedded_fields(x), self.embedded_fields(y)
        return generic_terms(self.embed(x), sx, jx, self.embed(y), sy, jy)

    def factor_count(self, x: Tensor) -> int:
        """How many factors the space has, each of which a kernel may scale on its own."""
        return 1

    def spread(self, x: Tensor, weights: Tensor) -> Tensor:
        """One weight a factor, as `weighted_terms` takes them: products repeat some."""
        return weights

    def entry_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """The factors' `weights`, broadcastable to one for each entry of the embedding."""
        return weights

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        """`stein_terms` for u = Σ_f weights_f ‖e_f(x) − e_f(y)‖², `weights` `(..., factors)`."""
        return weigh(self.stein_terms(x, x_gradient, y, y_gradient), weights[..., 0])

    @torch.jit.unused
    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        """`weighted_terms` of a sample `(B, n, *point)` as a few features, for the fastest sum.

        Only a space that is `alone`, and not a factor of another, may use the quadratic part.
        """
        return None

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """Each factor's τ, `(..., factors)`, for a sample with `weights` and no kernel named."""
        return inverse_spread(self.embed(x), weights, x.new_ones(1))

    # Moving along the fields

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Where the field Σ coefficients_l K_l takes `x` in unit time; here by Runge-Kutta."""
        step = pad_right(coefficients, coefficients.dim() + self.point_ndim) / 8
        axis = -self.point_ndim - 1
        for _ in range(8):
            a = (step * self.fields(x)).sum(axis)
            b = (step * self.fields(x + a / 2)).sum(axis)
            c = (step * self.fields(x + b / 2)).sum(axis)
            x = x + (a + 2 * (b + c) + (step * self.fields(x + c)).sum(axis)) / 6
        return x

    def neighbours(self, x: Tensor, step: float) -> Tensor:
        """`x` moved along each field for a time `step`, then −`step`: `(..., 2L, *point)`."""
        count = self.differentiate(x, x).shape[-1]
        steps = step * torch.eye(count, dtype=x.dtype, device=x.device)
        return self.flow(x.unsqueeze(-self.point_ndim - 1), torch.cat([steps, -steps]))

    def location_slope(self, mode: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """How fast −log p(x) grows, `(..., L)`, as p moves rigidly with `mode` along each field."""
        return self.score(x, gradient)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        """The least coefficients `(..., L)` that give `tangent` at `x`."""
        inverse = torch.linalg.pinv(self.fields(x).flatten(-self.point_ndim), rtol=1e-5)
        return (tangent.flatten(-self.point_ndim).unsqueeze(-2) @ inverse).squeeze(-2)

    def coordinates(self, x: Tensor) -> Tensor:
        """The matrix from the fields' coefficients to what a covariance is reported in."""
        return self.fields(x).flatten(-self.point_ndim).mT

    def unbounded(self, x: Tensor) -> Tensor:
        """Which fields, broadcastable to `(L,)`, are translations, with no natural unit."""
        return torch.zeros(1, dtype=torch.bool, device=x.device)

    # Measure and metric

    @torch.jit.unused
    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Uniform points of the whole `shape`, with the dtype and device of `like`."""
        raise NotImplementedError(f"{self.space} has no uniform distribution")

    @torch.jit.unused
    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        """The squared geodesic distance, `(...)`."""
        distance: Tensor = self.manifold.dist2(x, y)
        return distance

    @torch.jit.unused
    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        """A gradient in `x` of half the squared distance; None leaves it to autograd."""
        return None

    @torch.jit.unused
    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector at `x` that `exponential` takes to `y`."""
        tangent: Tensor = self.manifold.logmap(x, y)
        return tangent

    @torch.jit.unused
    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        point: Tensor = self.manifold.expmap(x, tangent)
        return point

    @torch.jit.unused
    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        """Tangent vectors as flat ones whose dot products are the metric's."""
        return tangent.flatten(-self.point_ndim)

    # Checking points

    def fixed_shape(self) -> list[int] | None:
        """The shape of a point, if the manifold has only one."""
        return None

    def shape_problem(self, shape: list[int]) -> str:
        """Why a tensor of this shape cannot hold points, or an empty string."""
        reason = self.manifold._check_shape(shape, "it")[1]
        return "" if reason is None else str(reason)

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` with its rounding removed, and how far off the manifold each point was, `(...)`.

        The distance is NaN or infinite for a point that is not finite.
        """
        projected = self.manifold.projx(x.detach().nan_to_num(0.0, 0.0, 0.0))
        shift = projected - x.detach()
        return x + shift, shift.flatten(-self.point_ndim).abs().amax(-1)

    def fault(self, x: Tensor, defect: float) -> str:
        """What is wrong with one finite point that `inspect` found too far off."""
        return too_far("it is off by", defect)

    def placeholder(self, x: Tensor) -> Tensor:
        """Any valid point, to stand in for the missing ones of `x`."""
        shape = x.shape[x.dim() - self.point_ndim :]
        return self.manifold.origin(*shape, dtype=x.dtype, device=x.device).as_subclass(Tensor)

    def check_shape(self, x: Tensor, name: str) -> None:
        problem = self.shape_problem(list(x.shape))
        if problem != "":
            raise ValueError(
                f"{name} has shape {list(x.shape)}, which does not hold points of {self.space}: "
                + problem
            )

    def fill_missing(self, x: Tensor, present: Tensor) -> Tensor:
        """`x` with a valid point wherever `present` `(...)` is false."""
        present = pad_right(present, present.dim() + self.point_ndim)
        return torch.where(present, x, self.placeholder(x))

    def checked(self, x: Tensor, name: str) -> Tensor:
        """Points ready to compute with, or an error that names the first bad one."""
        self.check_shape(x, name)
        x = widen(x)
        if torch.jit.is_scripting():
            projected, defect = self.inspect(x)
        else:
            with full_precision(x):
                projected, defect = self.inspect(x)
        ok = defect <= rounding_tolerance()
        if not holds(ok, f"{name} holds a point that is not on {self.space}"):
            position, item = first_failure(ok, name)
            point = x.detach().reshape([-1] + list(x.shape[ok.dim() :]))[position]
            if not bool(point.isfinite().all()):
                raise ValueError(f"{item} holds NaN or infinity; give a missing point weight 0")
            cause = self.fault(point, float(defect.detach().reshape(-1)[position]))
            raise ValueError(f"{item} is not on {self.space}: {cause}")
        return projected

    def checked_sample(self, x: Tensor, name: str, present: Tensor) -> Tensor:
        """`checked` for samples in which a point that is not `present` `(..., n)` may be anything.

        An absent point stays if it is usable, so that the gradient in its weight is right.
        Otherwise a present one takes its place, which suits the sample's scale and support.
        """
        usable = present | (self.inspect(widen(x.detach()))[1] <= rounding_tolerance())
        x = self.checked(self.fill_missing(x, usable), name)
        first = pad_right(present.expand_as(usable).int().argmax(-1), x.dim())
        donor = x.gather(usable.dim() - 1, first.expand_as(x))
        return torch.where(pad_right(usable, x.dim()), x, donor)


def too_far(what: str, defect: float) -> str:
    shown = round(defect * 1000) / 1000 if defect < 1e12 else defect  # which may be inf or NaN
    return f"{what} {shown}, and at most {rounding_tolerance()} is taken for rounding"


def finite_defect(x: Tensor, point_ndim: int) -> Tensor:
    """0 for each finite point, and NaN for the others."""
    return (x.detach() - x.detach()).flatten(-point_ndim).sum(-1)


_ADAPTERS: dict[type, Callable[[geoopt.Manifold], KillingFields]] = {}


def register_killing_fields(
    manifold_type: type, adapter: Callable[[geoopt.Manifold], KillingFields]
) -> None:
    """Make `adapter(manifold)` the Killing fields of `manifold_type` and its subclasses."""
    _ADAPTERS[manifold_type] = adapter


def killing_fields(manifold: geoopt.Manifold) -> KillingFields:
    """The adapter registered for `manifold`."""
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"expected a geoopt manifold such as torch_ksd.SO(3), got {manifold!r}")
    for kind in type(manifold).__mro__:
        if kind in _ADAPTERS:
            return _ADAPTERS[kind](manifold)
    name = type(manifold).__name__
    raise TypeError(
        f"no Killing fields are known for {name}. Subclass torch_ksd.KillingFields with `embed` "
        f"and `fields`, then call torch_ksd.register_killing_fields({name}, YourFields)"
    )
