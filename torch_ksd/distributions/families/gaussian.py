"""The Gaussian family of vectors and translations."""

import math

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import accumulator, full_precision, normal_like, symmetric, weighted_mean
from torch_ksd.distributions.density import Density, NaturalParameters
from torch_ksd.distributions.families.family import Family, Parametrization, as_matrix
from torch_ksd.distributions.parametric import parameter, square
from torch_ksd.geometry import killing_fields


class Gaussian(Family):
    """The normal distribution with `mean` `(..., d)` and one of three matrices `(..., d, d)`.

    They are the `covariance`, the `precision`, or `precision_root`, the precision's lower Cholesky
    factor.

    >>> tk.Gaussian(torch.zeros(2), torch.eye(2)).score(torch.tensor([1.0, -2.0]))
    tensor([-1.,  2.])
    """

    parameters = {"mean": 1, "precision_root": 2}
    units = {"mean": "length", "covariance": "length²"}
    precision_parameter = ("precision_root", 0.5)
    unimodal = True
    default_manifold = geoopt.Euclidean(ndim=1)
    mean: Tensor
    precision_root: Tensor

    def __init__(
        self,
        mean: Tensor,
        covariance: Tensor | None = None,
        *,
        precision: Tensor | None = None,
        precision_root: Tensor | None = None,
    ) -> None:
        mean = parameter(mean, 1, "mean")
        given = {"covariance": covariance, "precision": precision, "precision_root": precision_root}
        names = [name for name, matrix in given.items() if matrix is not None]
        if len(names) != 1:
            raise ValueError(f"give exactly one of {', '.join(given)}")
        root = square(given[names[0]], names[0], mean.shape[-1])
        if precision_root is None:
            with full_precision(root):
                matrix = killing_fields(geoopt.SymmetricPositiveDefinite()).checked(root, names[0])
                if covariance is not None:
                    matrix = torch.cholesky_inverse(torch.linalg.cholesky(matrix.double()))
                root = torch.linalg.cholesky(matrix).to(root.dtype)
        elif root.triu(1).any() or not (root.diagonal(0, -2, -1) > 0).all():
            raise ValueError("precision_root must be lower triangular, with a positive diagonal")
        super().__init__(geoopt.Euclidean(ndim=1), mean.shape[-1:], mean=mean, precision_root=root)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def precision(self) -> Tensor:
        with full_precision(self.mean):
            return self.precision_root @ self.precision_root.mT

    @property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(self.precision_root)

    def peak_covariance(self, mode: Tensor) -> Tensor:
        return self.covariance

    @property
    def log_normalizer(self) -> Tensor:
        log_roots = self.precision_root.diagonal(0, -2, -1).log()
        return (math.log(2 * math.pi) / 2 - log_roots).sum(-1)

    def _standardised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x, mean, root = self.broadcast(x, "mean", "precision_root")
        return torch.einsum("...i,...ij->...j", x - mean, root), root

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self._standardised(x)[0].square().sum(-1) / -2

    def gradient(self, x: Tensor) -> Tensor:
        z, root = self._standardised(x)
        return -torch.einsum("...ij,...j->...i", root, z)

    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        """It has a formula, and needs no `draws`."""
        energy = -self.unnormalized_log_prob(x).detach()
        return torch.special.gammainc(energy.new_tensor(self.point_shape[0] / 2), energy)

    def natural_parameters(self) -> NaturalParameters:
        """In float64, since a far-off mean would lose the digits that its spread needs."""
        root, mean = (x.to(accumulator(x)) for x in (self.precision_root, self.mean))
        return _of_natural, (root @ (root.mT @ mean.unsqueeze(-1)), root @ root.mT)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        mean, root = self.rows(self.mean, 1).unsqueeze(1), self.rows(self.precision_root, 1)
        noise = normal_like(mean.expand(-1, count, -1), generator)
        return mean + torch.linalg.solve_triangular(root, noise, upper=False, left=False)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ holds the natural parameters Λμ and Λ, of the standardised points."""
        d, centre = x.shape[-1], weighted_mean(x, weights)
        spread = weighted_mean((x - centre.unsqueeze(1)).square(), weights).sqrt()
        scale = 1 / spread.masked_fill(spread == 0, 1)

        def unpack(theta: Tensor) -> tuple[Tensor, Tensor]:
            precision = symmetric(as_matrix(theta[..., d:], d)) * scale.unsqueeze(-1)
            return theta[..., :d] * scale, precision * scale.unsqueeze(-2)

        def gradient(theta: Tensor, x: Tensor) -> Tensor:
            shift, precision = unpack(theta)
            return shift.unsqueeze(-2) - (x - centre.unsqueeze(1)) @ precision

        def density(theta: Tensor) -> Density:
            shift, precision = unpack(theta)
            return cls(centre + torch.linalg.solve(precision, shift), precision=precision)

        start = x.new_zeros(len(x), d + d * d)
        return Parametrization(
            density, start, linear=True, unimodal=True, degree=1, gradient=gradient
        )


def _of_natural(shift: Tensor, precision: Tensor) -> Gaussian:
    """From Λμ `(..., d, 1)` and Λ."""
    root, failed = torch.linalg.cholesky_ex(precision)
    if failed.any():
        raise ValueError("the product has no mean: the prior is sharper than the predictions")
    return Gaussian(torch.cholesky_solve(shift, root).squeeze(-1), precision_root=root)
