"""A heavy-tailed relative of the matrix Fisher family on SO(3)."""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, normal_like, unit, weighted_mean
from torch_ksd.distributions.batching import needs_float64
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.family import (
    FrameFamily,
    Parametrization,
    as_matrix,
    rough_concentration,
)
from torch_ksd.distributions.families.matrix_fisher import MatrixFisher, fisher_precision
from torch_ksd.distributions.integrals.so3 import bingham_energies, log_scaled_normalizer
from torch_ksd.distributions.parametric import square
from torch_ksd.distributions.sampling.rejection import rejection_sample
from torch_ksd.geometry import (
    SO,
    nearest_rotation,
    proper_singular_values,
    proper_svd,
    quaternion_to_matrix,
)


def checked_df(df: float) -> float:
    if not 2 < df < math.inf:
        raise ValueError(f"df must be above 2, for a finite variance, and finite; got {df}")
    return float(df)


def fisher_deficit(F: Tensor, mode: Tensor, x: Tensor) -> Tensor:
    """2 tr Fᵀ(M − X), written as a square so that it keeps its digits near the mode."""
    gap = mode - x
    return (gap @ (mode.mT @ F) * gap).sum([-2, -1])


def draw_student_quaternions(
    rates: Tensor, df: Tensor, generator: torch.Generator | None
) -> Tensor:
    """One q a row of `rates` `(n, 4)`, from (1 + δ/ν)^−(ν+3)/2 with δ = Σ rates_i q_i².

    It is by rejection from the angular Gaussian (1 + δ)⁻², which is closest at δ = 3.
    """

    def propose(slots: Tensor) -> tuple[Tensor, Tensor]:
        own, power = rates[slots], df[slots] + 3
        q = unit(normal_like(own, generator) * (1 + own).rsqrt())
        deficit = (own * q.square()).sum(-1)
        return q, 2 * ((1 + deficit) / 4).log() - power / 2 * ((deficit - 3) / power).log1p()

    return rejection_sample(propose, len(rates), rates.device, generator)


class StudentFisher(FrameFamily):
    """p(X) ∝ (1 + 2 tr Fᵀ(M − X)/ν)^−(ν+3)/2, where M is the mode of `MatrixFisher(F)`.

    Near M the error is Student's t with ν = `df` degrees of freedom. As ν grows it tends to
    `MatrixFisher(F)`.

    >>> tk.StudentFisher(50 * torch.eye(3), df=4).sample(100).shape
    torch.Size([100, 3, 3])

    Args:
        F: Matrices `(..., 3, 3)`, as for `MatrixFisher`.
        df: The degrees of freedom. Fewer give heavier tails.
    """

    parameters = {"F": 2}
    units = {"F": "rad⁻²"}
    precision_parameter = ("F", 1)
    unimodal = True
    alternative_to = MatrixFisher
    F: Tensor

    def __init__(self, F: Tensor, df: float = 4.0) -> None:
        super().__init__(SO(3), (3, 3), F=square(F, "F", 3))
        self.df = checked_df(df)

    @property
    def mode(self) -> Tensor:
        with full_precision(self.F):
            return nearest_rotation(self.F)

    @property
    @needs_float64
    def log_normalizer(self) -> Tensor:
        # The density is the mean of exp(−g tr Fᵀ(M − X)) over g from Gamma((ν + 3)/2, rate ν/2).
        shape = (self.df + 3) / 2
        offsets = torch.linspace(-30, 10, 101).to(self.device, torch.float64) / self.df**0.5
        log_weights = (shape * (offsets - offsets.exp())).log_softmax(0)
        g = (self.df + 3) / self.df * offsets.exp()
        energies = bingham_energies(proper_singular_values(self.F.double())).unsqueeze(-2)
        values = log_scaled_normalizer(g.unsqueeze(-1) * energies) + log_weights
        return values.logsumexp(-1).to(self.dtype)

    def peak_precision(self, mode: Tensor) -> Tensor:
        return (self.df - 2) / self.df * fisher_precision(self.F, mode)  # as in its head

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        return StudentFisher(left @ self.F @ right, self.df)

    def _inverted(self) -> Density:
        return StudentFisher(self.F.mT, self.df)

    def _deficit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x, F = self.broadcast(x, "F")
        return fisher_deficit(F, nearest_rotation(F), x), F

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return (self._deficit(x)[0] / self.df).log1p() * ((self.df + 3) / -2)

    def gradient(self, x: Tensor) -> Tensor:
        deficit, F = self._deficit(x)
        return ((self.df + 3) / (self.df + deficit))[..., None, None] * F

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        u, sigma, v = proper_svd(self.rows(self.F, 1).unsqueeze(1))
        rates = 2 * torch.nn.functional.pad(bingham_energies(sigma[:, 0]), (1, 0))
        rates = rates.repeat_interleave(count, 0)
        q = draw_student_quaternions(rates, torch.full_like(rates[:, 0], self.df), generator)
        return u @ quaternion_to_matrix(q, "wxyz").view(len(u), count, 3, 3) @ v.mT

    @classmethod
    def manifold_for(cls, shape: Sequence[int]) -> geoopt.Manifold | None:
        if tuple(shape[-2:]) != (3, 3):
            raise ValueError(
                f"{cls.__name__} is for rotations (..., 3, 3), got shape {list(shape)}"
            )
        return super().manifold_for(shape)

    @classmethod
    def parametrize(cls, x: Tensor, weights: Tensor, manifold: geoopt.Manifold) -> Parametrization:
        """It starts at an isotropic F about the mean rotation."""
        average = weighted_mean(x, weights)
        mean = nearest_rotation(average)
        size = 3 * rough_concentration((mean * average).sum((1, 2), True) / 3)
        start = (size * mean).flatten(1)
        return Parametrization(lambda theta: cls(as_matrix(theta, 3)), start, unimodal=True)
