"""The third job of an adapter, which is optional: faster ways to results that are defined here.

The Stein kernel of a density p and a radial kernel φ is

    k_p(x, y) = Σ_l (s_l(x) + K_l^x) (s_l(y) + K_l^y) φ(‖e(x) − e(y)‖²),

where K_l^x differentiates in x. Its mean over x is zero if x follows p, whatever y is. The defaults
here evaluate it field by field. A space may replace them by closed forms, which the contract suite
tests against that definition.

A space may have several factors, such as the rotation and the translation of a pose. Each has a
weight of its own in the squared distance: u = Σ_f weights_f ‖e_f(x) − e_f(y)‖².
"""

import torch
from torch import Tensor

from torch_ksd.geometry.adapter.dynamics import Dynamics
from torch_ksd.geometry.adapter.factored import Factored
from torch_ksd.geometry.adapter.flows import Geometry
from torch_ksd.geometry.adapter.pairs import Terms, generic_terms, weigh
from torch_ksd.geometry.widths import tau_of_sample


class FastPaths(Geometry):
    """The terms of the Stein kernel, the weights of the factors, and the motion for MCMC."""

    def turns_embedding(self) -> bool:
        """Whether the embedding is the flattened point, and each field a skew linear map of it."""
        return False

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

    def weighted_terms(
        self, x: Tensor, x_gradient: Tensor, y: Tensor, y_gradient: Tensor, weights: Tensor
    ) -> Terms:
        """`stein_terms` with the factors' `weights` `(..., factors)` in the squared distance."""
        return weigh(self.stein_terms(x, x_gradient, y, y_gradient), weights[..., 0])

    def factored_terms(
        self, x: Tensor, gradient: Tensor, weights: Tensor, alone: bool
    ) -> Factored | None:
        """`weighted_terms` of samples `(B, n, *point)` as a few features a point, if there are any.

        `factored.py` derives them. `alone` says that the space is not a factor of another, in
        which case its u is the whole squared distance, and the features may use u².
        """
        return None

    def factor_count(self, x: Tensor) -> int:
        """How many `scales` a kernel takes on this space."""
        return 1

    def expand_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """One weight for each factor, from one for each scale. They differ only in a product."""
        return weights

    def entry_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """The factors' `weights`, broadcastable to one for each entry of the embedding."""
        return weights

    def default_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """Each factor's τ, `(..., factors)`, for a sample with `weights` and no kernel named."""
        return tau_of_sample(self.embed(x), weights, x.new_ones(1))

    def dynamics(self, point_shape: torch.Size) -> Dynamics:
        """The free motion of Hamiltonian Monte Carlo, for points of this shape."""
        return Dynamics(self)
