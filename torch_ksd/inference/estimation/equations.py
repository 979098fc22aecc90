"""The estimating equations of a fit: the V-statistic as a quadratic in a change of θ.

There are B samples of n points, L fields and K parameters. The scores are s, and the equations say
that the Stein operator, applied to K test functions h, has mean zero over the sample.

With S = ∂s/∂θ, the statistic at θ + δ is δᵀAδ + 2bᵀδ + c, exactly so for an exponential family.
A and b come from the test functions h(x) = Σ_z k(x, z) α_z. For the exact sum the centres z are the
points, and α = w S. For the linear-time one they are landmarks, and α = K_ZZ⁻¹ Σ w_i k(z, x_i) S_i.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import normal_like, symmetric, tracked, weighted_mean
from torch_ksd.distributions import Parametrization, gradient_at
from torch_ksd.geometry import widths, with_ones
from torch_ksd.inference.estimation.data import Data
from torch_ksd.stein.balance import View, balance
from torch_ksd.stein.dense import SteinKernel, stretches
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.landmarks import MOST_LANDMARKS, Landmarks, kernel_root
from torch_ksd.stein.products import kernel_products
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import Plan, statistic_of

_CHUNK_NUMBERS = 1 << 22  # 32 MB in float64, for the largest array of a chunk of points
MOST_SLOPES = 1 << 16  # of ∂s/∂θ at one point, at which 64 points fill a chunk
SINGULAR = 1e-13  # a curvature this far below the largest is a few hundred roundings
_DIFFERENCE = 1e-5  # the cube root of float64's rounding, where a central difference is best


class Quadratic(NamedTuple):
    """The statistic's curvature A `(B, K, K)` and half its slope b `(B, K)`, at one θ."""

    A: Tensor
    b: Tensor
    alpha: Tensor
    """`(B, centres, L, K + 1)`: the coefficients of h, and last those of the Stein witness."""


class Influence(NamedTuple):
    """A chunk of the sample, with Σ_j w_j ∇_θ k_p(x_i, x_j) in two parts `(B, n, K)`."""

    x: Tensor
    weights: Tensor
    h: Tensor
    """`(B, n, L, K)`."""
    stein: Tensor
    """The Stein operator applied to h."""
    misfit: Tensor
    """The part that vanishes if the family holds the truth."""


class Linearisation(NamedTuple):
    """What inference needs of the equations at one θ. It has no gradient."""

    basis: Tensor
    """Of the identifiable directions, `(B, K, K)`."""
    quadratic: Quadratic
    inverse: Tensor
    """A⁻¹ on those directions."""
    chunks: list[Influence]
    self_pairs: Tensor
    """The part of b `(B, K)` that comes of pairing each point with itself, and biases the fit.

    It is Σ w_i² ⟨∂φ_i/∂θ, (I − Π) φ_i⟩, for Stein features φ and the projection Π onto the test
    functions. The U-statistic drops the terms without Π, which overshoots under a wide kernel.
    """


class Equations:
    """The estimating equations of `model` on `data`, under a radial kernel.

    The last three options act only if no `kernel` is named.

    Args:
        linear_time: Whether a large sample's test functions are centred on landmarks.
        most_landmarks: How many of those there may be; by default as many as help.
        width: The Gaussian's τ, as a multiple of the sample's; by default that for a fit.
        standardised: Whether to work where the space's `congruence_root` takes the sample.
        balanced: Whether a thin sample gets the stretch and the mix of `stein/balance.py`.
    """

    def __init__(
        self,
        model: Parametrization,
        data: Data,
        kernel: Kernel | None,
        *,
        linear_time: bool = False,
        most_landmarks: int | None = None,
        width: float | None = None,
        standardised: bool = True,
        balanced: bool = False,
    ) -> None:
        self.given, self.root = (model, data), None
        if standardised and kernel is None:
            self.root = data.fields.congruence_root(data.x, data.weights)
        if self.root is not None:
            inverse = torch.linalg.inv(self.root)
            data = replace(data, x=symmetric(inverse @ data.x @ inverse.mT))
            model = replace(model, gradient=self._standard_gradient)
        self.model, self.data = model, data
        self.fields = data.fields if model.fields is None or kernel is not None else model.fields
        usual = widths.UNIMODAL_FIT if model.unimodal else widths.MULTIMODAL_FIT
        self.stein = SteinKernel(self.fields, kernel, width or usual)
        self.stretch = self._stretch()
        some, shares = data.thinned(4096)  # the centre only keeps rounding down, so it may be rough
        self.centre = weighted_mean(self.fields.embed(some), shares).unsqueeze(1)
        self.balance = None
        if balanced and kernel is None:
            self.balance = balance(self.fields, data.x, data.weights, self.stretch)
        self.most_landmarks = most_landmarks
        self._kept: tuple[Tensor, Linearisation] | None = None
        self.exact = not linear_time or data.x.shape[1] <= MOST_LANDMARKS

    def _stretch(self) -> Tensor:
        x, weights = self.data.x, self.data.weights
        return stretches(self.fields, x, self.stein.factor_weights(x, weights))

    @property
    def view(self) -> View:
        return View(self.fields, self.stretch, self.balance)

    @cached_property
    def centres(self) -> Tensor:
        """The embedded points z `(B, ·, D)` on which the test functions are centred."""
        return self.embed(self.data.x) if self.exact else self._landmarks()

    def standardised_gradient(self, gradient: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A `gradient` function of the caller's points, evaluated at the standardised `x`."""
        if self.root is None:
            return gradient(x)
        return self.root.mT @ gradient(self.root @ x @ self.root.mT) @ self.root

    def _standard_gradient(self, theta: Tensor, x: Tensor) -> Tensor:
        gradient = partial(gradient_at, self.given[0], theta)
        return self.standardised_gradient(gradient, x[(0,) * (theta.dim() - 2)])

    def embed(self, x: Tensor) -> Tensor:
        """The embedding as the kernel sees it: centred, and stretched to the kernel's width."""
        return self.view.stretched(self.fields.embed(x) - self.centre)

    def _landmarks(self) -> Tensor:
        """Any landmarks give a valid kernel, and so a consistent fit. More only bring it nearer."""
        chosen = []
        for x, weights, stretch in zip(self.data.x, self.data.weights, self.stretch, strict=True):
            uniform = Sample(x, x.new_zeros(()).expand_as(x), weights)  # no θ is known yet
            view = View(self.fields, stretch)
            chosen.append(Landmarks(self.stein.kernel, view, uniform, 4096, self.most_landmarks))
            chosen[-1].grow(1e-4)
        count = min(len(landmarks.points) for landmarks in chosen)
        points = torch.stack([each.points[:count] for each in chosen])
        return self.view.stretched(points - self.centre)

    def scores(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scores s `(B, n, L)` at `theta`, and S = ∂s/∂θ `(B, n, L, K)` by differences."""
        steps = torch.ones_like(theta) if self.model.linear else _DIFFERENCE * (1 + theta.abs())
        moves = torch.diag_embed(steps).transpose(0, 1)
        others = [theta + moves] if self.model.linear else [theta + moves, theta - moves]
        scores = self.fields.score(x, gradient_at(self.model, torch.cat([theta[None], *others]), x))
        scores = self.view.mixed(scores)
        ahead, behind = (scores[1:], scores[0]) if self.model.linear else scores[1:].chunk(2)
        slopes = (ahead - behind).movedim(0, -1) / (len(others) * steps[:, None, None])
        return scores[0], slopes

    def chunks(self, columns: int) -> Iterable[tuple[Tensor, Tensor]]:
        """The points and their weights, in pieces that can hold so many `columns` a point."""
        size = max(64, _CHUNK_NUMBERS // (len(self.data.x) * columns))
        pieces = zip(self.data.x.split(size, 1), self.data.weights.split(size, 1), strict=True)
        return tracked(list(pieces), "Fit")

    def quadratic(self, theta: Tensor) -> Quadratic:
        """The statistic about `theta`, from the kernel means μ of S and of the Stein features."""
        parts, mu = [], self.centres.new_zeros(())
        z = self.centres.unsqueeze(-2)
        for x, w in self.chunks(theta.shape[-1] * self.data.x[0, 0].numel()):
            (s, S), e, J = self.scores(theta, x), self.embed(x), self.view.tangents(x)
            plain = w[..., None, None] * torch.cat([S, s.unsqueeze(-1)], -1)
            sloped = w[..., None, None] * torch.cat([J, J @ e.unsqueeze(-1)], -1)
            sums = kernel_products(
                self.stein.kernel, self.centres, e, plain.flatten(2), sloped.flatten(2)
            )
            smoothed, slopes = (part.unflatten(-1, (s.shape[-1], -1)) for part in sums)
            outward = 2 * (slopes[..., -1] - (slopes[..., :-1] * z).sum(-1))
            mu = mu + smoothed + torch.nn.functional.pad(outward.unsqueeze(-1), (S.shape[-1], 0))
            parts += [plain] if self.exact else []
        if self.exact:
            alpha = torch.cat(parts, 1)
            alpha = torch.cat([alpha[..., :-1], mu[..., -1:]], -1)
        else:
            root = kernel_root(self.stein.kernel, self.centres)
            alpha = torch.cholesky_solve(mu.flatten(2), root).view(mu.shape)
        products = alpha[..., :-1].flatten(1, 2).mT @ mu.flatten(1, 2)
        return Quadratic(symmetric(products[..., :-1]), products[..., -1], alpha)

    def minimum(self) -> tuple[Tensor, Tensor]:
        """For a linear model, the best θ `(B, K)`, and whether each sample determines it."""
        start = self.model.start
        basis, (A, b, _) = self.identifiable(start), self.quadratic(start)
        curvature = restricted(A, basis)
        step = basis @ torch.linalg.solve_ex(curvature, basis.mT @ b.unsqueeze(-1))[0]
        return start - step.squeeze(-1), is_regular(curvature)

    def score_change(self, x: Tensor, change: Tensor) -> Tensor:
        """What a `change` in the gradient of log p at `x` does to the scores, `(B, n, L)`."""
        return self.view.mixed(self.fields.differentiate(x, change))

    def response(self, chunk: Influence, change: Tensor) -> Tensor:
        """What it does to the chunk's `stein`, `(B, n, K)`."""
        return (self.score_change(chunk.x, change).unsqueeze(-1) * chunk.h).sum(2)

    def influences(self, theta: Tensor, quadratic: Quadratic) -> Iterator[Influence]:
        """Each point's share in the equations, from which standard errors come."""
        alpha = quadratic.alpha
        sloped = (alpha[..., :-1, None] * with_ones(self.centres)[:, :, None, None]).flatten(2)
        start = 0
        for x, w in self.chunks(sloped.shape[-1]):
            (s, S), e, J = self.scores(theta, x), self.embed(x), self.view.tangents(x)
            h, slopes = kernel_products(
                self.stein.kernel, e, self.centres, alpha.flatten(2), sloped
            )
            h, slopes = h.view(*S.shape[:3], -1), slopes.view(*S.shape, -1)
            witness = alpha[:, start : start + e.shape[1], :, -1] if self.exact else h[..., -1]
            pull = torch.cat([-J, J @ e.unsqueeze(-1)], -1)
            h = h[..., :-1]
            stein = (s.unsqueeze(-1) * h).sum(2) + 2 * torch.einsum("bnlkd,bnld->bnk", slopes, pull)
            yield Influence(x, w, h, stein, (witness.unsqueeze(-1) * S).sum(2))
            start += e.shape[1]

    @torch.no_grad()
    def linearised(self, theta: Tensor) -> Linearisation:
        """It takes a pass over the sample, so the latest is kept for whoever asks next."""
        if self._kept is None or not torch.equal(self._kept[0], theta):
            basis, quadratic = self.identifiable(theta), self.quadratic(theta)
            inverse = torch.linalg.pinv(
                restricted(quadratic.A, basis), rtol=SINGULAR, hermitian=True
            )
            inverse, chunks = basis @ inverse @ basis.mT, list(self.influences(theta, quadratic))
            self_pairs = self.self_pairs(theta, inverse, chunks)
            self._kept = theta.clone(), Linearisation(basis, quadratic, inverse, chunks, self_pairs)
        return self._kept[1]

    def self_pairs(self, theta: Tensor, inverse: Tensor, chunks: list[Influence]) -> Tensor:
        """See `Linearisation.self_pairs`."""
        total, peak = torch.zeros_like(theta), self.stein.kernel(theta.new_zeros(()))
        repeats = self.data.repeats.split([chunk.x.shape[1] for chunk in chunks], 1)
        for (x, w, h, stein, _), count in zip(chunks, repeats, strict=True):
            s, S = self.scores(theta, x)
            rest = peak * s - (h @ (stein @ inverse).unsqueeze(-1)).squeeze(-1)
            total += torch.einsum("bn,bnl,bnlk->bk", w.square() / count, rest, S)
        return total

    def statistic(self, theta: Tensor, plan: Plan) -> Tensor:
        """The V-statistic under the radial kernel."""
        x, weights = self.data.x, self.data.weights
        return statistic_of(self.stein, Sample(x, gradient_at(self.model, theta, x), weights), plan)

    def objective(self, theta: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        """The function `(B,)` that `quadratic` expands, and a gain in it too small to matter."""
        value = self.statistic(theta, plan)
        # Moving by one standard error gains about value/K at the null, or value/n away from it.
        return value, 1e-4 * value / self.data.effective_size

    @torch.no_grad()
    def scattered(self, count: int) -> tuple[Tensor, Tensor]:
        """Points `(B, count, *point)` all around the sample, and their spread along each field.

        They lie about 0.3 along a turn and half a kernel width along a shift from random points.
        """
        x = self.data.x
        generator = torch.Generator(x.device).manual_seed(0)
        base = x[:, torch.randint(x.shape[1], (count,), generator=generator, device=x.device)]
        speeds = (self.stretch.unsqueeze(-2) * self.fields.embedded_fields(base)).norm(dim=-1)
        reach = torch.where(self.fields.unbounded(base), 0.5 / speeds, 0.3)
        return self.fields.flow(base, reach * normal_like(speeds, generator)), reach

    def slopes_around(self, theta: Tensor) -> Tensor:
        """∂s/∂θ at points all around the sample, in units that are alike for all the fields."""
        points, reach = self.scattered(64 + 4 * theta.shape[-1])
        S = self.scores(theta.detach(), points)[1].detach()
        return S * reach.unsqueeze(-1) if self.balance is None else S

    def identifiable(self, theta: Tensor) -> Tensor:
        """Columns `(B, K, K)` that whiten the directions of θ which change the density at all.

        The others are zero. They are told apart on points scattered about the sample, so that what
        the family cannot identify is not confused with what this sample cannot.
        """
        S = self.slopes_around(theta).flatten(1, 2)
        sizes = S.norm(dim=1, keepdim=True)
        sizes = sizes.clamp_min(1e-7 * sizes.amax(-1, keepdim=True) + 1e-150)
        values, vectors = torch.linalg.eigh((S / sizes).mT @ (S / sizes))
        kept = values > 1e-9 * values[:, -1:]
        basis = vectors / sizes.mT
        # Adding a direction that changes nothing is free, so it is used to make θ's norm least.
        idle = torch.linalg.qr(basis * ~kept.unsqueeze(1)).Q * ~kept.unsqueeze(1)
        basis = basis * (kept / values.clamp_min(1e-30).sqrt()).unsqueeze(1)
        return basis - idle @ (idle.mT @ basis)


def is_regular(curvature: Tensor) -> Tensor:
    """Whether each of the matrices `(B, K, K)` is further from singular than rounding takes it."""
    values = torch.linalg.eigvalsh(curvature.detach())
    return values[:, 0] > SINGULAR * values[:, -1]


def restricted(A: Tensor, basis: Tensor) -> Tensor:
    """basisᵀ A basis, with the mean eigenvalue on the diagonal where a column is zero."""
    used = basis.ne(0).any(1)
    inner = basis.mT @ A @ basis
    typical = inner.detach().diagonal(0, 1, 2).sum(-1, True) / used.sum(-1, True).clamp_min(1)
    return inner + torch.diag_embed(~used * (typical + 1e-300))


def bounded(move: Tensor, theta: Tensor) -> Tensor:
    """`move`, shortened until no entry of θ changes by much more than its own size."""
    return move / (move.abs() / (2 + theta.abs())).amax(-1, True).clamp_min(1)
