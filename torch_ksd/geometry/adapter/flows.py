"""The first job of an adapter: the geometry of its space.

A Killing field is a vector field whose flow moves the space rigidly: on SO(3), turning every
rotation about one of its own axes. Such a flow keeps volumes, so a derivative along it can be
integrated by parts with no chart and no boundary. That is all that Stein's method needs of a space.

Points have shape `(..., *point)`, and there are L fields. A `gradient` is the Euclidean gradient of
a function in the point's entries, as autograd gives it.
"""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import pad_right


class Geometry(nn.Module):
    """The embedding and the fields, with the scores, flows and distances that follow from them."""

    __jit_ignored_attributes__ = ["manifold"]
    manifold: geoopt.Manifold

    def __init__(self, manifold: geoopt.Manifold, space: str = "", compact: bool = False) -> None:
        super().__init__()
        object.__setattr__(self, "manifold", manifold)  # TorchScript fails on it as a submodule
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

    def field_count(self, x: Tensor) -> int:
        """The number L of fields, for points of the shape of `x`."""
        return self.differentiate(x, x).shape[-1]

    def differentiate(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The derivative K_l f of a function along each field, `(..., L)`, from its gradient."""
        products = self.fields(x) * gradient.unsqueeze(-self.point_ndim - 1)
        return products.flatten(-self.point_ndim).sum(-1)

    def score(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The score s_l = K_l log p + div K_l, `(..., L)`, from the gradient of log p."""
        return self.differentiate(x, gradient) + self.divergence(x)

    @torch.jit.unused
    def embedded_fields(self, x: Tensor) -> Tensor:
        """How fast each field moves the embedding: J_l(x) = K_l e(x), `(..., L, D)`."""
        tangents = self.fields(x)
        points = x.unsqueeze(-self.point_ndim - 1).expand_as(tangents)
        with torch.inference_mode(False):  # where forward-mode derivatives would come out zero
            return torch.func.jvp(self.embed, (points.clone(),), (tangents.clone(),))[1]

    def flow(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Where the field Σ coefficients_l K_l takes `x` in unit time.

        This default takes eight Runge-Kutta steps, which follow a turn of a radian to about 1e-6.
        """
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
        return self.stepped(x, x.new_full([self.field_count(x)], step))

    def stepped(self, x: Tensor, steps: Tensor) -> Tensor:
        """`neighbours`, with a step `(..., L)` for each point and field."""
        moves = torch.diag_embed(steps)
        return self.flow(x.unsqueeze(-self.point_ndim - 1), torch.cat([moves, -moves], -2))

    def location_slope(self, mode: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """How fast −log p(x) grows, `(..., L)`, as p moves rigidly with `mode` along each field."""
        return self.score(x, gradient)

    def coefficients(self, x: Tensor, tangent: Tensor) -> Tensor:
        """The least coefficients `(..., L)` of the fields that give the vector `tangent` at `x`."""
        inverse = torch.linalg.pinv(self.fields(x).flatten(-self.point_ndim), rtol=1e-5)
        return (tangent.flatten(-self.point_ndim).unsqueeze(-2) @ inverse).squeeze(-2)

    def coordinates(self, x: Tensor) -> Tensor:
        """The matrix from the fields' coefficients to what a covariance is reported in."""
        return self.fields(x).flatten(-self.point_ndim).mT

    def unbounded(self, x: Tensor) -> Tensor:
        """Which fields, broadcastable to `(L,)`, are translations, with no natural unit."""
        return torch.zeros(1, dtype=torch.bool, device=x.device)

    def log_peak_volume(self, precisions: Tensor, x: Tensor) -> Tensor:
        """Roughly the log-normaliser `(B,)` of a density that is 1 at its mode `x`, for volume 1.

        `precisions` `(B, L)` are the eigenvalues of its precision there. Each axis counts as a von
        Mises angle, which is right for a flat density. The factor 0.466 is the (8π²)^⅔/(2π)² that
        makes it Laplace's value for a sharp one on SO(3); elsewhere that limit is off by a
        constant.
        """
        return torch.special.i0e(0.466 * self.time_per_radian**2 * precisions).log().sum(-1)

    def rotation_size(self) -> int:
        """The N of the rotation in a point's top-left N × N block, on which symmetries act."""
        raise ValueError(f"symmetry needs labels in SO(n) or SE(n), not in {self.space}")

    def chart_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """`score` and `embedded_fields` for the coordinate fields of a chart; see `charts.py`."""
        raise ValueError(f"chart=True is for spheres, SO(N), Stiefel and tori, not {self.space}")

    def congruence_root(self, x: Tensor, weights: Tensor) -> Tensor | None:
        """Matrices M `(B, 1, N, N)` for which the samples M⁻¹xM⁻ᵀ favour no unit or axis.

        A fit works on those. It is None on every space that has no such isometry.
        """
        return None

    def uniform(
        self, shape: Sequence[int], like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Uniform points of the whole `shape`, with the dtype and device of `like`."""
        raise NotImplementedError(f"{self.space} has no uniform distribution")

    def squared_distance(self, x: Tensor, y: Tensor) -> Tensor:
        """The squared geodesic distance, `(...)`."""
        return self.manifold.dist2(x, y)

    def distance_gradient(self, x: Tensor, y: Tensor) -> Tensor | None:
        """A gradient in `x` of half the squared distance; None leaves it to autograd."""
        return None

    def logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector at `x` that `exponential` takes to `y`."""
        return self.manifold.logmap(x, y)

    def exponential(self, x: Tensor, tangent: Tensor) -> Tensor:
        """The end of the geodesic that leaves `x` with the velocity `tangent`."""
        return self.manifold.expmap(x, tangent)

    def orthonormal(self, x: Tensor, tangent: Tensor) -> Tensor:
        """Tangent vectors as flat ones whose dot products are the metric's."""
        return tangent.flatten(-self.point_ndim)
