"""The equations under the default kernel of the families whose scores are polynomials.

The kernel is k(x, y) = Φ(x)ᵀ C⁻¹ Φ(y), for the monomials Φ of the embedding up to the scores'
degree, and their second moments C over the sample. A radial kernel weighs each direction by its
spread, so on a thin sample, or one with far-apart modes, the noise of the broad directions drowns
the narrow ones. This one weighs all alike. Its test functions are S = ∂s/∂θ itself, so the
minimiser is also that of score matching.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_ksd._utils import identity_like, symmetric
from torch_ksd.distributions import DirectionParametrization, Parametrization, gradient_at
from torch_ksd.geometry import with_ones
from torch_ksd.inference.estimation.data import Data
from torch_ksd.inference.estimation.directions import DirectionEquations
from torch_ksd.inference.estimation.equations import MOST_SLOPES, Equations, Influence, Quadratic
from torch_ksd.inference.estimation.moments import weighted_moments
from torch_ksd.stein.balance import Balance
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.statistics import Plan


def _products(a: Tensor, b: Tensor) -> Tensor:
    """The products a_i b_j for i ≤ j, along the last axis."""
    i, j = torch.triu_indices(a.shape[-1], a.shape[-1], device=a.device)
    return a[..., i] * b[..., j]


class PolynomialEquations(Equations):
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

    def _stretch(self) -> Tensor:
        """This kernel has no width. Only a length needs a unit, which is the sample's spread."""
        x = self.data.x
        return x.new_ones(len(x), 1, 1) if self.fields.compact else super()._stretch().detach()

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

        mean, inner = weighted_moments(self.data, features, self.regress.shape[1] - 1)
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

    def self_pairs(self, theta: Tensor, inverse: Tensor, chunks: list[Influence]) -> Tensor:
        return torch.zeros_like(theta)  # the test functions do not depend on the sample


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
