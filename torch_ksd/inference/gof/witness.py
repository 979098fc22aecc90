"""The Stein witness, which shows where a model is wrong."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_ksd._utils import full_precision
from torch_ksd.distributions import Density
from torch_ksd.geometry import widths
from torch_ksd.inference.gof.features import Features, Moments
from torch_ksd.inference.gof.one_sample import read_tested
from torch_ksd.stein.kernels import Kernel


class Witness:
    """The witness of one sample against a density, at any locations `(..., *point)`.

    `stein_witness` makes one, and `finite_set_test`'s result holds one. Time is linear in n.
    """

    def __init__(self, features: Features, dtype: torch.dtype) -> None:
        self._features = {1: replace(features, order=1), 2: replace(features, order=2, chart=False)}
        self._dtype, self.manifold = dtype, features.fields.manifold
        self.points = features.sample.x[0, features.sample.weights[0] > 0].to(dtype)

    def field(self, locations: Tensor) -> Tensor:
        """Xu and Matsuda's s_p(v), the mean of (s_l + K_l) k(x, v): `(..., L)`, zero if p holds.

        It points away from an excess of points, and so vanishes at the very centre of one.
        """
        return self._shaped(self._moments(locations, 1)[0].mean, locations)

    def power(self, locations: Tensor) -> Tensor:
        """The criterion that `finite_set_test` maximises, for each location on its own, `(...)`."""
        moments, floor = self._moments(locations, 1)
        return self._shaped(moments.power(floor), locations)

    def excess(self, locations: Tensor) -> Tensor:
        """Positive where the sample peaks above p, and negative where it dips below, `(...)`.

        It is minus the second-order operator's witness, in standard errors for independent points.
        A peak lowers its surroundings a little, since only the shape of p is known.
        """
        moments, floor = self._moments(locations, 2)
        return self._shaped(-moments.mean[:, 0] / (moments.variance + floor).sqrt(), locations)

    @torch.no_grad()
    def _moments(self, locations: Tensor, order: int) -> tuple[Moments, Tensor]:
        features = self._features[order]
        with full_precision(self.points):
            return features.moments(features.read(locations)), features.floor

    def _shaped(self, values: Tensor, locations: Tensor) -> Tensor:
        batch = locations.shape[: locations.dim() - self.points.dim() + 1]
        return values.view((*batch, *values.shape[1:])).to(self._dtype)


@torch.no_grad()
def stein_witness(
    p: Density,
    x: Tensor,
    weights: Tensor | None = None,
    kernel: Kernel | None = None,
    *,
    log_weights: Tensor | None = None,
    counts: Tensor | None = None,
) -> Witness:
    """The `Witness` of `x` `(n, *point)`. The default τ is 8 over its mean squared distance.

    The witness is the function that the sample and `p` disagree about most, so it shows where.

    >>> pole = torch.tensor([0.0, 0.0, 1.0])
    >>> x = tk.VonMisesFisher(30 * pole).sample(300)
    >>> witness = tk.stein_witness(tk.VonMisesFisher(pole), x)
    >>> bool(witness.excess(pole) > 3)  # the sample peaks there, far above the density
    True

    Args:
        p: The density.
        x: One sample, `(n, *point)`.
        weights: Non-negative weights `(..., n)` of the points, such as importance ratios.
        kernel: By default a Gaussian that follows the sample's spread.
        log_weights: The logarithms of the weights, in their place.
        counts: For binned data, how often each point was seen.
    """
    sample, result_format = read_tested(p, x, weights, log_weights, counts)
    return Witness(Features.of(p, sample, kernel, widths.WITNESS), result_format.dtype)
