"""The Wishart family of positive definite matrices."""

import math

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import normal_like, symmetric, weighted_mean
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.family import Family, Parametrization, as_matrix
from torch_ksd.distributions.parametric import Parameter, parameter, require
from torch_ksd.distributions.sampling.rejection import sample_gamma
from torch_ksd.geometry import killing_fields


class Wishart(Family):
    """p(X) ∝ det(X)^(ν/2) exp(−tr V⁻¹X/2), for `df` ν > N − 1 and `scale` V `(..., N, N)`.

    That is with respect to the affine-invariant volume dX/det(X)^((N+1)/2), in which the mode is
    the mean νV. The distribution is the usual one.
    """

    parameters = {"df": 0, "scale": 2}
    units = {"df": "no unit", "scale": "as the points"}
    unimodal = simplest = True
    default_manifold = geoopt.SymmetricPositiveDefinite()
    df: Tensor
    scale: Tensor

    def __init__(self, df: Parameter, scale: Tensor) -> None:
        manifold = geoopt.SymmetricPositiveDefinite()
        scale = killing_fields(manifold).checked(parameter(scale, 2, "scale"), "scale")
        df = parameter(df, 0, "df")
        require(df > scale.shape[-1] - 1, "df", f"above N - 1 = {scale.shape[-1] - 1}")
        super().__init__(manifold, scale.shape[-2:], df=df, scale=scale)

    @property
    def mode(self) -> Tensor:
        return self.df[..., None, None] * self.scale

    @property
    def log_normalizer(self) -> Tensor:
        n, half = self.point_shape[0], self.df / 2
        return half * (n * math.log(2) + self.scale.logdet()) + torch.mvlgamma(half, n)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, df, scale = self.broadcast(x, "df", "scale")
        return (df * x.logdet() - (torch.linalg.inv(scale) * x).sum((-2, -1))) / 2

    def gradient(self, x: Tensor) -> Tensor:
        x, df, scale = self.broadcast(x, "df", "scale")
        return (df[..., None, None] * torch.linalg.inv(x) - torch.linalg.inv(scale)) / 2

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Bartlett's decomposition."""
        root = self.rows(torch.linalg.cholesky(self.scale.double()), count)
        df = self.rows(self.df, count).unsqueeze(-1) - torch.arange(self.point_shape[0]).to(root)
        diagonal = (2 * sample_gamma(df / 2, generator)).sqrt()
        factor = root @ (normal_like(root, generator).tril(-1) + torch.diag_embed(diagonal))
        x = symmetric(factor @ factor.mT)
        # Nearly singular draws must stay positive definite once they are rounded to the dtype.
        margin = 2 * self.point_shape[0] * torch.finfo(self.dtype).eps
        return x + margin * torch.diag_embed(x.diagonal(0, -2, -1))

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is ν, then V⁻¹ in the frame in which the sample's mean is the identity."""
        n = x.shape[-1]
        frame = torch.linalg.inv(torch.linalg.cholesky(weighted_mean(x, weights)))

        def rate(theta: Tensor) -> Tensor:
            return frame.mT @ symmetric(as_matrix(theta[..., 1:], n)) @ frame

        def gradient(theta: Tensor, x: Tensor) -> Tensor:
            return (
                theta[..., :1, None, None] * torch.linalg.inv(x) - rate(theta).unsqueeze(-3)
            ) / 2

        def density(theta: Tensor) -> Density:
            return cls(theta[..., 0], torch.linalg.inv(rate(theta)))

        start = x.new_zeros(len(x), 1 + n * n)
        return Parametrization(
            density, start, linear=True, unimodal=True, degree=1, gradient=gradient
        )
