"""The adapter that gives a geoopt manifold its Killing fields, and the registry of adapters."""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import first_failure, holds, pad_right, rounding_tolerance, widen


class KillingFields(nn.Module):
    """Vector fields K_1..K_L that span every tangent space and have constant divergence.

    A subclass must define `embed` and `fields`. Everything else has a generic version that it
    may replace by a closed form. Points have shape `(..., *point)`, and a `gradient` is the
    Euclidean gradient of a function in the point's entries, as autograd gives it.
    """

    __jit_ignored_attributes__ = ["manifold"]
    manifold: geoopt.Manifold

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        self.__dict__["manifold"] = manifold  # as a submodule it would break torch.jit.script
        self.point_ndim: int = manifold.ndim
        self.space = repr(manifold).removesuffix(" manifold")

    def embed(self, x: Tensor) -> Tensor:
        """The vector e(x), `(..., D)`, whose distances the kernel sees."""
        raise NotImplementedError("a KillingFields subclass must define embed")

    def fields(self, x: Tensor) -> Tensor:
        """The tangent vectors K_l(x), `(..., L, *point)`."""
        raise NotImplementedError("a KillingFields subclass must define fields")

    def divergence(self, x: Tensor) -> Tensor:
        """div K_l, broadcastable to `(..., L)`: zero except on groups that are not unimodular."""
        return x.new_zeros(1)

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

    def stein_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The parts of the Stein kernel that do not depend on the radial profile φ.

        For `x` `(..., n, *point)` and `y` `(..., m, *point)`, four `(..., n, m)` tensors
        u, c0, c1, c2 with k_p = c0 φ(u) + c1 φ'(u) + c2 φ''(u). With d = e(x) − e(y):

            u = ‖d‖²,    c0 = Σ s_l(x) s_l(y),    c2 = −4 Σ (J_l(x)·d) (J_l(y)·d),
            c1 = 2 Σ [s_l(y) J_l(x)·d − s_l(x) J_l(y)·d − J_l(x)·J_l(y)].
        """
        ex, ey = centred(self.embed(x), self.embed(y))
        sx, sy = self.score(x, x_gradient), self.score(y, y_gradient)
        jx, jy = self.embedded_fields(x), self.embedded_fields(y)
        along_x = (jx @ ex.unsqueeze(-1)).mT - torch.einsum("...nld,...md->...nml", jx, ey)
        along_y = torch.einsum("...mld,...nd->...nml", jy, ex) - (
            (jy @ ey.unsqueeze(-1)).squeeze(-1).unsqueeze(-3)
        )
        mixed = (sy.unsqueeze(-3) * along_x - sx.unsqueeze(-2) * along_y).sum(-1)
        overlap = jx.flatten(-2) @ jy.flatten(-2).mT
        u = difference_products(ex, ey, ex, ey)
        return u, sx @ sy.mT, 2 * (mixed - overlap), -4 * (along_x * along_y).sum(-1)

    def neighbours(self, x: Tensor, step: float) -> Tensor:
        """`x` moved along each field for a time `step`, then −`step`: `(..., 2L, *point)`."""
        tangents = self.fields(x)
        axis = -self.point_ndim - 1
        return self.manifold.expmap(
            x.unsqueeze(axis), step * torch.cat([tangents, -tangents], axis)
        )

    def coordinates(self, x: Tensor) -> Tensor:
        """The matrix `(d, L)` from coefficients of the fields to the coordinates users know."""
        count = self.fields(x).shape[-self.point_ndim - 1]
        return torch.eye(count, dtype=x.dtype, device=x.device)

    def default_tau(self) -> float:
        """The Gaussian kernel's τ when the caller names no kernel."""
        return 1.0

    def shape_problem(self, shape: list[int]) -> str:
        """Why a tensor of this shape cannot hold points, or an empty string."""
        reason = self.manifold._check_shape(shape, "it")[1]
        return "" if reason is None else str(reason)

    def inspect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`x` with its rounding removed, and how far off the manifold each point was, `(...)`."""
        projected = self.manifold.projx(x.detach().nan_to_num(0.0, 0.0, 0.0))
        shift = projected - x.detach()
        return x + shift, shift.flatten(-self.point_ndim).abs().amax(-1)

    def fault(self, x: Tensor, defect: float) -> str:
        """What is wrong with one finite point that `inspect` found too far off."""
        return f"it lies {defect} away"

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

    def checked(self, x: Tensor, name: str, present: Tensor | None = None) -> Tensor:
        """Points ready to compute with, or an error that names the first bad one.

        Where `present` `(...)` is false the point may be anything, NaN included.
        """
        self.check_shape(x, name)
        x = widen(x)
        if present is not None:
            # A usable point stays even if absent, so that the gradient in its weight is right.
            x = self.fill_missing(
                x, present | (self.inspect(x.detach())[1] <= rounding_tolerance())
            )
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


def centred(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of rows less the mean row of `a`, so that close rows do not cancel in products."""
    centre = a.detach().mean(-2, keepdim=True)
    return a - centre, b - centre


def difference_products(ax: Tensor, ay: Tensor, bx: Tensor, by: Tensor) -> Tensor:
    """(ax_i − ay_j)·(bx_i − by_j) for all pairs of rows, `(..., n, m)`, by matrix products."""
    own = (ax * bx).sum(-1).unsqueeze(-1) + (ay * by).sum(-1).unsqueeze(-2)
    return own - ax @ by.mT - bx @ ay.mT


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
