"""The heavy-tailed rotation head."""

import torch
from torch import Tensor, nn

from torch_ksd._tensors import identity_like
from torch_ksd.densities.matrix_fisher import fisher_precision
from torch_ksd.densities.student_fisher import StudentFisher, checked_df, fisher_deficit
from torch_ksd.losses.heads.base import damped_inverse
from torch_ksd.losses.heads.matrix_fisher import MatrixFisherHead
from torch_ksd.losses.stencil import LabelOptions, RotationStencil
from torch_ksd.manifolds._rotations import nearest_rotation
from torch_ksd.manifolds.so import SO, SOFields


class _StudentObjective(nn.Module):
    """The Fisher objective, with its quadratic term and its pull weighted by a detached u.

    The score is u·s, with s the Fisher score and u = (ν + 3)/(ν + deficit). The gradient is then
    Stein's identity for the test function ds, and has mean zero at the truth. The natural test
    function d(u·s) does too, but it vanishes for far labels, so over-confidence goes uncorrected.
    The value is the negative log-likelihood, with Laplace's approximation to the normaliser.
    """

    def __init__(self, options: LabelOptions, df: float) -> None:
        super().__init__()
        self.fields = SOFields(SO(3))
        self.stencil = RotationStencil(self.fields, options.kernel, options.smoothing)
        self.df, self.whiten, self.location_weight = df, options.whiten, options.location_weight

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        mode = nearest_rotation(input)
        fixed, centre = input.detach(), mode.detach()
        damped, log_det = damped_inverse(fisher_precision(fixed, centre), 1.0)
        metric = damped if self.whiten else identity_like(damped)
        deficit = fisher_deficit(fixed, centre, target.detach())
        around = self.fields.neighbours(target, self.stencil.step)
        scores = self.fields.differentiate(around, input.unsqueeze(1))
        u = ((self.df + 3) / (self.df + deficit))[:, None, None]
        partners = u * (self.stencil.quadratic.to(scores) @ scores) + self.stencil.linear.to(scores)
        slope = u * self.fields.location_slope(centre, target.detach(), fixed).unsqueeze(1)
        pull = (slope - slope @ damped).squeeze(1) * self.fields.coefficients(centre, mode - centre)
        total = (scores @ metric * partners).sum([1, 2]) + self.location_weight * pull.sum(-1)
        value = (self.df + 3) / 2 * (deficit / self.df).log1p() + log_det / 2
        return value + (total - total.detach())


class StudentFisherHead(MatrixFisherHead):
    """Nine outputs are the F of `StudentFisher(F, df)`. Pass an instance to choose `df`."""

    def __init__(self, df: float = 4.0) -> None:
        super().__init__(SO(3))
        self.df = checked_df(df)

    @torch.jit.unused
    def density(self, input: Tensor) -> StudentFisher:  # type: ignore[override]
        return StudentFisher(input, self.df)

    def gradient(self, input: Tensor, x: Tensor) -> Tensor:
        F = input.unsqueeze(1)
        deficit = fisher_deficit(F, nearest_rotation(F), x)
        return ((self.df + 3) / (self.df + deficit))[..., None, None] * F

    def precision(self, input: Tensor, mode: Tensor) -> Tensor | None:
        """The inverse of the t distribution's covariance, which is wider than its peak."""
        return (self.df - 2) / self.df * fisher_precision(input, mode)

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return _StudentObjective(options, self.df)
