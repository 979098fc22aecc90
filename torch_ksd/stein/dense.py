"""The Stein kernel in plain operations: the reference that the faster paths are tested against.

`geometry/adapter/fast_paths.py` defines it. The functions here also run in TorchScript.
"""

import torch
from torch import Tensor

from torch_ksd._utils import symmetric
from torch_ksd.geometry import (
    KillingFields,
    Terms,
    entry_variances,
    squared_distances,
    tau_of_variances,
)
from torch_ksd.stein.kernels import GaussianKernel, Kernel, check_kernel

_UNIT_GAUSSIAN = GaussianKernel()  # the default profile; its width is in the factors' weights


class SteinKernel:
    """k_p on checked points `(..., n, *point)`, given the gradient of log p at them.

    With no `kernel` it is a Gaussian. Its τ in each factor of the space is then `width` over the
    sample's mean squared distance, or with no `width` the space's default; see `widths.py`.
    """

    def __init__(
        self, fields: KillingFields, kernel: Kernel | None, width: float | None = None
    ) -> None:
        check_kernel(kernel)
        self.fields, self.width, self.automatic = fields, width, kernel is None
        self.kernel = _UNIT_GAUSSIAN if kernel is None else kernel

    def factor_weights(self, x: Tensor, weights: Tensor) -> Tensor:
        """What each factor's squared distance is multiplied by, `(..., factors)`, for samples."""
        fields = self.fields
        if not self.automatic:
            found = fields.expand_weights(x, self.kernel.factor_weights(fields.factor_count(x), x))
        elif self.width is None:
            found = fields.default_weights(x, weights)
        else:
            count = fields.default_weights(x[:, :1], weights[:, :1]).shape[-1]
            masks = [fields.entry_weights(x[0], row) for row in torch.eye(count).to(x)]
            variances, ones = entry_variances(fields.embed(x), weights), x.new_ones(1)
            found = self.width * torch.cat(
                [tau_of_variances(m * variances, ones) for m in masks], -1
            )
        return found.expand(*weights.shape[:-1], -1)

    def __call__(
        self, x: Tensor, gx: Tensor, y: Tensor, gy: Tensor, factors: Tensor, offset: int | None
    ) -> Tensor:
        """k_p(x_i, y_j), `(..., n, m)`. With an `offset`, x_i is the very point y_(i + offset)."""
        terms = self.fields.weighted_terms(x, gx, y, gy, factors)
        terms = terms if offset is None else with_exact_diagonal(terms, offset)
        return combine(terms, self.kernel.profile(terms[0]))

    def gram(self, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        """The matrix `(..., n, n)`, 128 rows at a time, as some spaces hold a matrix a pair."""
        factors, axis = self.factor_weights(x, weights), -self.fields.point_ndim - 1
        pieces = zip(x.split(128, axis), gradient.split(128, axis), strict=True)
        strips = [self(*rows, x, gradient, factors, 128 * i) for i, rows in enumerate(pieces)]
        return symmetric(torch.cat(strips, -2))


def with_exact_diagonal(terms: Terms, offset: int) -> Terms:
    """Sets u and c2 to zero where row i meets column i + `offset`, which is the same point.

    Rounding leaves them slightly off zero there, and a narrow kernel would magnify that.
    """
    u, c0, c1, c2 = terms
    rows = torch.arange(offset, offset + u.shape[-2], device=u.device).unsqueeze(-1)
    same = rows == torch.arange(u.shape[-1], device=u.device)
    return u.masked_fill(same, 0.0), c0, c1, c2.masked_fill(same, 0.0)


def combine(terms: Terms, profile: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    """The Stein kernel c0 φ + c1 φ′ + c2 φ″, from its terms and the radial `profile` at their u."""
    return terms[1] * profile[0] + terms[2] * profile[1] + terms[3] * profile[2]


def stretches(fields: KillingFields, x: Tensor, factors: Tensor) -> Tensor:
    """The `factors`' weights `(B, ·)` as multipliers `(B, 1, D or 1)` of the embedding."""
    return torch.stack([fields.entry_weights(x[0], row) for row in factors.sqrt()]).unsqueeze(1)


def kernel_matrix(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """The base kernel between all the rows of two sets of embedded points."""
    return kernel(squared_distances(a, b).clamp_min(0))


def bilinear(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    """Σ left_i matrix_ij right_j over the last axes."""
    return ((matrix * right.unsqueeze(-2)).sum(-1) * left).sum(-1)


def without_diagonal(matrix: Tensor) -> Tensor:
    diagonal = torch.eye(matrix.shape[-1], dtype=torch.bool, device=matrix.device)
    return matrix.masked_fill(diagonal, 0)


def pair_mass(weights: Tensor) -> Tensor:
    """Σ w_i w_j over i ≠ j. Written as 1 − Σ w², it would cancel when one weight dominates."""
    return 2 * (weights[..., 1:] * weights[..., :-1].cumsum(-1)).sum(-1)
