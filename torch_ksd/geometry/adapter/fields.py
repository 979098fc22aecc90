"""The adapter that gives a geoopt manifold its Killing fields, and the registry of adapters."""

from collections.abc import Callable
from typing import Any, SupportsIndex

import geoopt
from torch import Tensor

from torch_ksd._utils import is_built_in
from torch_ksd.geometry.adapter.checks import PointChecks
from torch_ksd.geometry.adapter.fast_paths import FastPaths
from torch_ksd.geometry.adapter.pairs import Terms


class KillingFields(PointChecks, FastPaths):
    """Vector fields K_1..K_L that span every tangent space and have constant divergence.

    They are the directions in which the library differentiates: on SO(3), the turns about a
    rotation's own three axes. A subclass must define `embed` and `fields`. The rest is optional:

    - `divergence`, if the fields do not keep the measure.
    - `differentiate` and `stein_terms`, if a closed form is cheaper than a sum over the fields.
    - `flow`, if it is known exactly. The default is Runge-Kutta.
    - `logarithm`, `exponential` and `orthonormal`, if geoopt's maps will not do, or the metric is
      not that of the entries.
    - `uniform`, with `compact=True`, for `Uniform` and for tempered chains.
    - `inspect`, `fault`, `shape_problem`, `placeholder` and `embedded_fields`, for better messages
      and for TorchScript.

    Args:
        manifold: The geoopt manifold.
        space: Its name in messages.
        compact: Whether it has a uniform distribution, which `uniform` then draws from.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """The library's own adapters have private names, so they pickle as their manifold."""
        if is_built_in(type(self)) and type(killing_fields(self.manifold)) is type(self):
            return killing_fields, (self.manifold,)
        return super().__reduce_ex__(protocol)


class SeveralFactors(KillingFields):
    """An adapter with several weights in its squared distance, which defines `weighted_terms`."""

    def stein_terms(self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor) -> Terms:
        ones = self.expand_weights(x, x.new_ones(self.factor_count(x)))
        return self.weighted_terms(x, x_gradient, y, y_gradient, ones)


_ADAPTERS: dict[type, Callable[[geoopt.Manifold], KillingFields]] = {}


def register_killing_fields(
    manifold_type: type, adapter: Callable[[geoopt.Manifold], KillingFields]
) -> None:
    """Make `adapter(manifold)` the Killing fields of `manifold_type` and its subclasses.

    >>> class Circle(geoopt.Sphere): ...
    >>> class CircleFields(tk.KillingFields):
    ...     def embed(self, x):
    ...         return x
    ...     def fields(self, x):  # one field, which turns the circle
    ...         return torch.stack([-x[..., 1], x[..., 0]], -1).unsqueeze(-2)
    >>> tk.register_killing_fields(Circle, CircleFields)
    >>> tk.Density(Circle(), lambda x: 3 * x[..., 1]).score(torch.tensor([1.0, 0.0]))
    tensor([3.])
    """
    _ADAPTERS[manifold_type] = adapter


def killing_fields(manifold: geoopt.Manifold) -> KillingFields:
    """The adapter registered for `manifold`.

    >>> tk.killing_fields(tk.SO(3)).fields(torch.eye(3)).shape  # three tangent vectors
    torch.Size([3, 3, 3])
    """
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


def built_in_fields(manifold: geoopt.Manifold) -> KillingFields:
    """The adapter of one of the library's own spaces, even if a subclass has registered another."""
    return _ADAPTERS[next(filter(is_built_in, type(manifold).__mro__))](manifold)
