"""The Fisher-Bingham family of directions, whose clusters may be oval."""

from dataclasses import replace

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import identity_like, symmetric, unit
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.bingham import draw_bingham, times
from torch_ksd.distributions.families.family import Family, Parametrization, linear_in_entries
from torch_ksd.distributions.families.von_mises_fisher import VonMisesFisher, direction
from torch_ksd.distributions.parametric import parameter, square
from torch_ksd.distributions.sampling.rejection import rejection_sample


class FisherBingham(Family):
    """p(x) ∝ exp(xᵀAx + b·x) on the sphere, for `A` `(..., N, N)` and `b` `(..., N)`.

    Kent's family of oval clusters is the case Ab = 0. `kappa` and `beta` are its two parameters,
    which for any other member are those of the Kent density that best matches its main cluster.
    """

    parameters = {"A": 2, "b": 1}
    units = {"A": "rad⁻²", "b": "rad⁻²", "kappa": "rad⁻²", "beta": "rad⁻²"}
    default_manifold, alternative_to = geoopt.Sphere(), VonMisesFisher
    reported = ("kappa", "beta")
    A: Tensor
    b: Tensor

    def __init__(self, A: Tensor, b: Tensor) -> None:
        b = parameter(b, 1, "b")
        A = symmetric(square(A, "A", b.shape[-1]))
        super().__init__(geoopt.Sphere(), b.shape[-1:], A=A, b=b)

    @property
    @needs_float64
    def mode(self) -> Tensor:
        """x = (λI − A)⁻¹ b/2, with λ above A's spectrum found by bisection. It has no gradient."""
        values, vectors = torch.linalg.eigh(self.A.detach().double())
        half = times(vectors.mT, self.b.detach().double()) / 2
        gaps = values[..., -1:] - values
        low, high = torch.zeros_like(gaps[..., :1]), half.norm(dim=-1, keepdim=True) + 1e-300
        for _ in range(100):
            middle = (low + high) / 2
            long = (half / (gaps + middle)).norm(dim=-1, keepdim=True) > 1
            low, high = torch.where(long, middle, low), torch.where(long, high, middle)
        local = half / (gaps + high.clamp_min(1e-300))
        # The top coordinate comes from the length, as b may have no part along it.
        top = (1 - local[..., :-1].square().sum(-1)).clamp_min(0).sqrt()
        local[..., -1] = top.copysign(half[..., -1])
        return unit(times(vectors, local)).to(self.dtype)

    def _principal_precisions(self) -> Tensor:
        """Minus the second derivatives of log p on great circles through the mode, ascending."""
        mode, A, b = self.mode.detach().double(), self.A.double(), self.b.double()
        pull = ((2 * times(A, mode) + b) * mode).sum(-1, keepdim=True)
        across = torch.linalg.svd(mode.unsqueeze(-2)).Vh[..., 1:, :]
        return (pull - 2 * torch.linalg.eigvalsh(across @ A @ across.mT).flip(-1)).to(self.dtype)

    @property
    @needs_float64
    def kappa(self) -> Tensor:
        """Kent's concentration κ: the mean precision about the mode, in rad⁻².

        With u = 1 − cos(angle from the mode), log p falls as −k u + c u², and c = 0 in Kent's
        family. κ is the slope k − 2cu, averaged over the mode's hemisphere as score matching would.
        The slope k at the mode alone would be far less certain in a fit.
        """
        mode, A, size = self.mode.detach().double(), self.A.double(), self.b.shape[-1]
        along, k = (
            (times(A, mode) * mode).sum(-1, True),
            self._principal_precisions().mean(-1, True),
        )
        c = along - (A.diagonal(0, -2, -1).sum(-1, True) - along) / (size - 1)
        u = torch.logspace(-15, 0, 600, dtype=A.dtype, device=A.device)
        shares = ((c * u - k) * u + (size - 1) / 2 * (u * (2 - u)).log() + u.log()).softmax(-1)
        return (shares * (k - 2 * c * u)).sum(-1).to(self.dtype)

    @property
    @needs_float64
    def beta(self) -> Tensor:
        """Kent's ovalness β: the precisions along the longest and shortest axes are κ ∓ 2β."""
        precisions = self._principal_precisions()
        return (precisions[..., -1] - precisions[..., 0]) / 4

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        x, A, b = self.broadcast(x, "A", "b")
        return ((times(A, x) + b) * x).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x, A, b = self.broadcast(x, "A", "b")
        return 2 * times(A, x) + b

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        # For any c > 0, t = b·x is at most (c + t²/c)/2, which gives a Bingham envelope. It
        # touches where t = c, so c is the mode's t unless that is lost in t's own spread.
        A, b = self.rows(self.A, 1), self.rows(self.b, 1)
        size = b.norm(dim=-1)
        c = (b * self.rows(self.mode, 1)).sum(-1).maximum(size / (1 + size).sqrt()) + 1e-300
        envelope = A + b.unsqueeze(-1) * b.unsqueeze(-2) / (2 * c[:, None, None])

        def propose(slots: Tensor) -> tuple[Tensor, Tensor]:
            owner = slots // count
            x = draw_bingham(envelope, owner, generator)
            return x, -((b[owner] * x).sum(-1) - c[owner]).square() / (2 * c[owner])

        return rejection_sample(propose, len(A) * count, A.device, generator)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """θ is A, then b. The fallback is Kent's family about the sample's mean direction.

        On a tight cluster, adding c μμᵀ to A and −2c μ to b changes log p only by c (1 − μ·x)². The
        points hardly see that, but the antipode rises by 4c. Kent's A has no part along μ.
        """
        n = x.shape[-1]

        def kent(chosen: Tensor) -> Parametrization:
            mean = direction((weights.unsqueeze(-1) * x).sum(1))
            across = identity_like(mean) - mean.unsqueeze(-1) * mean.unsqueeze(-2)

            def density(A: Tensor, b: Tensor) -> Density:
                oval = across @ A @ across
                oval = oval - oval.diagonal(0, -2, -1).sum(-1)[..., None, None] / (n - 1) * across
                return cls(oval.where(chosen[:, None, None], A), b)

            return linear_in_entries(density, x, [(n, n), (n,)], degree=2)

        return replace(linear_in_entries(cls, x, [(n, n), (n,)], degree=2), fallback=kent)
