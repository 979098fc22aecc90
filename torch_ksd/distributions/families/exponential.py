"""An exponential family from the user's own sufficient statistic."""

from collections.abc import Callable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import in_own_dtype
from torch_ksd.distributions.families.family import Parametrization
from torch_ksd.distributions.parametric import Parametric, parameter
from torch_ksd.geometry import killing_fields


class ExponentialFamily:
    """The densities p(x) ∝ exp(θ·ζ(x) + η(x)). Call it with θ `(..., K)` for a `Density`.

    >>> family = tk.ExponentialFamily(geoopt.Sphere(), lambda x: x**3, point_shape=(3,))
    >>> family(torch.tensor([2.0, 0.0, 1.0])).theta
    tensor([2., 0., 1.])

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        zeta: From points `(..., *point)` to `(..., K)`, in torch operations.
        eta: From points to `(...)`; zero by default.
        point_shape: The shape of one point, if the manifold has several.
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        zeta: Callable[[Tensor], Tensor],
        eta: Callable[[Tensor], Tensor] | None = None,
        point_shape: Sequence[int] | None = None,
    ) -> None:
        if not callable(zeta) or not (eta is None or callable(eta)):
            raise TypeError("zeta must be callable, and eta callable or None")
        self.manifold, self.zeta, self.eta = manifold, zeta, eta
        fields = killing_fields(manifold)
        self.point_shape = fields.fixed_shape() if point_shape is None else point_shape

    @property
    def default_manifold(self) -> geoopt.Manifold:
        return self.manifold

    def __call__(self, theta: Tensor) -> "ExponentialDensity":
        return ExponentialDensity(self, theta)

    def parametrize(self, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """As `Family.parametrize`: θ is its own parameter, and starts at zero."""
        size = in_own_dtype(self.zeta, x[:, :1]).shape[-1]
        return Parametrization(self, x.new_zeros(len(x), size), linear=True)


class ExponentialDensity(Parametric):
    """The member `theta` of `family`."""

    parameters = {"theta": 1}
    theta: Tensor

    def __init__(self, family: ExponentialFamily, theta: Tensor) -> None:
        super().__init__(family.manifold, family.point_shape, theta=parameter(theta, 1, "theta"))
        self.family = family

    def __reduce__(self) -> tuple:
        return self.family, (self.theta,)

    @property
    def chain_dtype(self) -> torch.dtype:
        return self.dtype  # the user's functions may hold tensors of θ's dtype

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, theta = self.broadcast(x, "theta")
        statistic = in_own_dtype(self.family.zeta, x)
        batch = x.shape[: x.dim() - self.fields.point_ndim]
        if statistic.shape != (*batch, theta.shape[-1]):
            raise ValueError(
                f"zeta must map x {list(x.shape)} to {[*batch, theta.shape[-1]]} to match theta, "
                f"but gave {list(statistic.shape)}"
            )
        value = (theta * statistic).sum(-1)
        if self.family.eta is None:
            return value
        offset = in_own_dtype(self.family.eta, x)
        if offset.shape != batch:
            raise ValueError(
                f"eta must give one value a point, {list(batch)}: {list(offset.shape)}"
            )
        return value + offset
