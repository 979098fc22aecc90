"""The equations under the default kernel of the families whose scores are polynomials.

The kernel is k(x, y) = Φ(x)ᵀ C⁻¹ Φ(y), for the monomials Φ of the embedding up to the scores'
degree, and their second moments C over the sample. A radial kernel weighs each direction by its
spread, so on a thin sample, or one with far-apart modes, the noise of the broad directions drowns
the narrow ones. This one weighs all alike. Its test functions are S = ∂s/∂θ itself, so the
minimiser is also that of score matching. A fit reads its sample only through its moments.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, symmetric, tracked
from torch_ksd.distributions import DirectionParametrization, Parametrization, gradient_at
from torch_ksd.geometry import with_ones
from torch_ksd.inference.estimation.data import Data
from torch_ksd.inference.estimation.equations import (
    MOST_SLOPES,
    SINGULAR,
    Equations,
    Influence,
    Quadratic,
)
from torch_ksd.stein.balance import Balance
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.statistics import Plan

_BLOCK_NUMBERS = 1 << 18  # 2 MB in float64, so that a block's features stay in cache
_STRIP = 1024  # rows: a batch of such products uses every thread, and one long thin one does not


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right for `(B, n, F)`."""
    batch, n, size = left.shape
    if n % _STRIP or size > 64:
        return left.mT @ right
    left, right = (side.reshape(batch, -1, _STRIP, size) for side in (left, right))
    return (left.mT @ right).sum(1)


def _weighted_moments(
    data: Data, features: Callable[[Tensor, slice], Tensor], size: int
) -> tuple[Tensor, Tensor]:
    """The means `(B, size)` and the second moments `(B, size, size)` of some features.

    `features` takes some of the points, `(b, m, *point)`, and the slice of the batch that they are
    from. It should be about zero at the sample's centre, or a tight sample's variances cancel.
    """
    batch, n = data.weights.shape
    rows = min(n, _STRIP * max(1, _BLOCK_NUMBERS // (size * _STRIP)))
    items = max(1, _BLOCK_NUMBERS // (size * rows))
    means, seconds = [], []
    for first in range(0, batch, items):
        some, mean, second = slice(first, first + items), data.x.new_zeros(()), data.x.new_zeros(())
        blocks = zip(data.x[some].split(rows, 1), data.weights[some].split(rows, 1), strict=True)
        for x, w in tracked(list(blocks), "Moments"):
            values = features(x, some)
            mean = mean + (w.contiguous().unsqueeze(1) @ values).squeeze(1)
            if data.even:
                second = second + _gram(values, values) / n
            else:
                second = second + _gram(w.unsqueeze(-1) * values, values)
        means.append(mean)
        seconds.append(second)
    return torch.cat(means), torch.cat(seconds)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """The products a_i b_j for i ≤ j, along the last axis."""
    i, j = torch.triu_indices(a.shape[-1], a.shape[-1], device=a.device)
    return a[..., i] * b[..., j]


class _ScoreMatching(Equations):
    """What all the equations under this kernel share."""

    def _stretch(self) -> Tensor:
        """This kernel has no width. Only a length needs a unit, which is the sample's spread."""
        x = self.data.x
        return x.new_ones(len(x), 1, 1) if self.fields.compact else super()._stretch().detach()

    def self_pairs(self, theta: Tensor, inverse: Tensor, chunks: list[Influence]) -> Tensor:
        return torch.zeros_like(theta)  # the test functions do not depend on the sample


class PolynomialEquations(_ScoreMatching):
    """The equations of score matching, for a model whose `degree` is 1 or 2.

    They need the derivatives of the scores along the fields. For those, each score is written as
    a polynomial in the embedding, by regression on the monomials Φ. The regression is on
    points all around the sample, which no thin sample can make ill-conditioned.
    """

    def __init__(self, model: Parametrization, data: Data) -> None:
        super().__init__(model, data, None)
        count, size = self._slopes(data.x[:, :1]).shape[-2:]
        self.columns = count * (size + model.start.shape[-1])
        self.probes, reach = self.scattered(32 + size)
        if self.fields.unbounded(data.x).any():  # whose unit must not weigh against the turns'
            self.balance = Balance(identity_like(self.centre)[None], torch.diag_embed(reach[:, 0]))
        self.reach = reach.unsqueeze(-1) if self.balance is None else 1.0
        self._latest: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        design = self._monomials(self.probes)
        sizes = design.norm(dim=1, keepdim=True)
        sizes = sizes.maximum(1e-9 * sizes.amax(-1, keepdim=True))
        self.regress = torch.linalg.pinv(design / sizes, rtol=1e-10) / sizes.mT

    def _monomials(self, x: Tensor) -> Tensor:
        """Φ, `(B, n, F)`."""
        e = with_ones(self.embed(x))
        return e if self.model.degree == 1 else _products(e, e)

    def _slopes(self, x: Tensor) -> Tensor:
        """K_l Φ, `(B, n, L, F)`."""
        slopes = torch.nn.functional.pad(self.view.tangents(x), (0, 1))
        if self.model.degree == 1:
            return slopes
        e = with_ones(self.embed(x)).unsqueeze(-2)
        return _products(slopes, e) + _products(e, slopes)

    def _coefficients(self, at_probes: Tensor) -> Tensor:
        return torch.einsum("bfn,bnlk->bflk", self.regress, at_probes)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """All that the equations need of the sample: E ΦΦᵀ `(B, F, F)` and E K_l Φ `(B, F, L)`.

        K_l Φ is itself a polynomial of the same degree, so its mean follows from that of Φ. The
        last monomial is 1, which puts that mean in the last row of the second moments.
        """

        def features(x: Tensor, items: slice) -> Tensor:
            e = self.fields.embed(x) - self.centre[items]
            e = e if self.fields.compact else self.stretch[items] * e
            return e if self.model.degree == 1 else _products(*[with_ones(e)] * 2)[..., :-1]

        mean, inner = _weighted_moments(self.data, features, self.regress.shape[1] - 1)
        second = torch.cat(
            [torch.cat([inner, mean.unsqueeze(-1)], -1), with_ones(mean)[:, None]], 1
        )
        slopes = self._coefficients(self._slopes(self.probes))
        return second, torch.einsum("bg,bglf->bfl", second[:, -1], slopes)

    def _at_probes(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """`scores` at the probes. They are kept, since `identifiable` asks at the same θ."""
        if self._latest is None or self._latest[0] is not theta:
            self._latest = theta, self.scores(theta, self.probes)
        return self._latest[1]

    def slopes_around(self, theta: Tensor) -> Tensor:
        return self._at_probes(theta)[1].detach() * self.reach

    def quadratic(self, theta: Tensor) -> Quadratic:
        (s, S), (second, slopes) = self._at_probes(theta), self._moments
        both = self._coefficients(torch.cat([S, s.unsqueeze(-1)], -1))
        alpha, smoothed = both[..., :-1], (second @ both.flatten(2)).view(both.shape)
        products = alpha.flatten(1, 2).mT @ smoothed.flatten(1, 2)
        b = products[..., -1] + (slopes.unsqueeze(-1) * alpha).sum((1, 2))
        return Quadratic(symmetric(products[..., :-1]), b, alpha)

    def objective(self, theta: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        """The objective of score matching: the statistic, less a part that no θ changes."""
        scores = self.fields.score(self.probes, gradient_at(self.model, theta, self.probes))
        sigma, (second, slopes) = self.regress @ self.view.mixed(scores), self._moments
        value = (sigma * (second @ sigma + 2 * slopes)).sum((1, 2))
        return value, 1e-5 * value.abs() / self.data.effective_size

    def influences(self, theta: Tensor, quadratic: Quadratic) -> Iterator[Influence]:
        for x, w in self.chunks(self.columns):
            s, S = self.scores(theta, x)
            divergence = torch.einsum("bnlf,bflk->bnk", self._slopes(x), quadratic.alpha)
            stein = (s.unsqueeze(-1) * S).sum(2) + divergence
            yield Influence(x, w, S, stein, quadratic.b.unsqueeze(1))


def _across(x: Tensor, gradient: Tensor) -> Tensor:
    return gradient - x * (x * gradient).sum(-1, keepdim=True)


class DirectionEquations(_ScoreMatching):
    """Those of log p = θ·x on the sphere of Rᴺ, at a cost of N² a point.

    They are `PolynomialEquations`, summed over the N(N − 1)/2 fields by hand. For any two
    gradients, Σ_l (K_l·g)(K_l·h) = gᵀPh/2, where P = I − xxᵀ projects onto the tangent space. So
    the curvature is A = E P/2, and the Stein operator on the test functions is (Pθ − (N − 1) x)/2.
    """

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """The sample's mean m `(B, N, 1)` and covariance C `(B, N, N)`."""
        size = self.centre.shape[-1]
        shift, second = _weighted_moments(self.data, lambda x, some: x - self.centre[some], size)
        shift = shift.unsqueeze(-1)
        return self.centre.mT + shift, second.baddbmm(shift, shift.mT, alpha=-1)

    def minimum(self) -> tuple[Tensor, Tensor]:
        """θ = (N − 1) (I − C − mmᵀ)⁻¹ m, which is (N − 1) v/(1 − m·v) for v = (I − C)⁻¹ m.

        On a tight sample 1 − m·v cancels. It equals tr C − v·Cm, since ‖m‖² + tr C = 1.
        """
        mean, covariance = self._moments
        root, failed = torch.linalg.cholesky_ex(identity_like(covariance) - covariance)
        v = torch.cholesky_solve(mean, root)
        gap = covariance.diagonal(0, 1, 2).sum(-1) - (v * (covariance @ mean)).sum((1, 2))
        least = torch.minimum(gap, root.diagonal(0, 1, 2).amin(-1).square())
        theta = (mean.shape[1] - 1) * v.squeeze(-1) / gap.unsqueeze(-1)
        return theta, (failed == 0) & (least > SINGULAR)

    def identifiable(self, theta: Tensor) -> Tensor:
        return identity_like(theta).expand(len(theta), -1, -1)

    def quadratic(self, theta: Tensor) -> Quadratic:
        mean, covariance = self._moments
        A = (identity_like(covariance) - covariance - mean @ mean.mT) / 2
        b = A @ theta.unsqueeze(-1) - (mean.shape[1] - 1) / 2 * mean
        return Quadratic(A, b.squeeze(-1), theta.new_zeros(()))

    def influences(self, theta: Tensor, quadratic: Quadratic) -> Iterator[Influence]:
        """As ever, but that h is left out: `response` does without it."""
        for x, w in self.chunks(theta.shape[-1]):
            stein = (_across(x, theta.unsqueeze(1)) - (x.shape[-1] - 1) * x) / 2
            yield Influence(x, w, x.new_zeros(()), stein, quadratic.b.unsqueeze(1))

    def response(self, chunk: Influence, change: Tensor) -> Tensor:
        return _across(chunk.x, change) / 2


def equations_for(
    model: Parametrization, data: Data, kernel: Kernel | None, plan: Plan
) -> Equations:
    """The equations that a fit solves: the polynomial ones by default, where they apply.

    `Equations.objective` knows no balance, so only a closed form, which needs no objective, gets
    one.
    """
    if kernel is None and isinstance(model, DirectionParametrization):
        return DirectionEquations(model, data, None)
    if data.fields.field_count(data.x[0, :1]) * model.start.shape[-1] > MOST_SLOPES:
        raise ValueError(
            f"{data.fields.space} of this size has too many fields and parameters for this fit; "
            "write the family as an nn.Module, whose fit does not hold them all at once"
        )
    if kernel is None and model.degree in (1, 2):
        return PolynomialEquations(model, data)
    return Equations(
        model, data, kernel, linear_time=plan.method == "linear", balanced=model.linear
    )
