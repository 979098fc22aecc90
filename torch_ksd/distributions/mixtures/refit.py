"""Fitting a mixture to a density that can be evaluated, from a start that is already near it.

Points are scattered about the components, and EM then runs on them with importance weights. Plain
EM would need a hundred points for each component. Here each one's moments are taken twice on the
same points, weighted for the target and for the mixture itself, and it moves by their difference.
The points' own luck cancels, so about ten are enough, and a mixture that is right stays as it is.
"""

from collections.abc import Callable
from functools import cache

import torch
from scipy import stats
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd._utils import constant, identity_like, log_sum, making_constants, pick
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, cast

# Products have lighter tails than a head's components. With this ν a Gaussian is matched to 0.01
# nats in three dimensions and 0.04 in six, and whatever is heavier is shared among components.
LIGHT_DF = 15.0
# A round removes about nine tenths of the divergence that it finds, so this leaves some 0.02 nats.
TOLERANCE = 0.2
_MOST_POINTS = 2048
_ROUNDS = [(384, 1), (768, 3), (1024, 3)] + [
    (_MOST_POINTS, 3)
] * 5  # the points and the steps of each

LogTarget = Callable[[Tensor, Tensor], Tensor]


class Refitter(nn.Module):
    """The two halves of a round: scattering points, and fitting to the target's values there."""

    def __init__(self, space: ComponentSpace) -> None:
        super().__init__()
        self.space = space
        shape = space.coordinates, space.dimension, space.scatter_df
        self.noise, self.shells = _noise(*shape), _shells(*shape)

    def scattered(self, parts: Components, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Vectors `(B, n, D)` about mixtures in float64, and their own log-density.

        Each mixture has `count`, or six a component. Any more, for the batch's sake, do not count.
        """
        # Light components get more than their share of points, as their weights may be far too low.
        ends = (0.6 * parts.log_weights).softmax(1).cumsum(1)
        own = (6 * parts.log_weights.isfinite().sum(1, keepdim=True)).clamp(count, len(self.noise))
        noise = constant(self.noise, ends)[: int(own.max())]
        places = (torch.arange(len(noise), dtype=ends.dtype, device=ends.device) + 0.5) / own
        chosen = torch.searchsorted(ends, places.frac()).clamp_max(ends.shape[1] - 1)
        return self._placed(parts, chosen, noise, places < 1, dtype)

    def patterned(self, parts: Components, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """As `scattered`, with one pattern of points about every component.

        That fits less well. But it errs alike on equivalent modes, whose weights would otherwise
        drift apart over many rounds, until only one was left.
        """
        used, size = parts.log_weights.isfinite(), 2 * self.space.coordinates
        own = size * (count / (size * used.sum(1, keepdim=True))).ceil().clamp(2, 32).long()
        places = torch.arange(int(own.max()) * used.shape[1], device=used.device)
        chosen, ranks = (places % used.shape[1]).expand(len(used), -1), places // used.shape[1]
        noise = constant(self.shells, parts.df)[ranks]
        return self._placed(parts, chosen, noise, pick(used, chosen) & (ranks < own), dtype)

    def _placed(
        self, parts: Components, chosen: Tensor, noise: Tensor, wanted: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        counts = torch.zeros_like(parts.df).scatter_add(1, chosen, wanted.to(parts.df.dtype))
        # The scatter has Cauchy's tails, and so is narrowed to put its bulk on the components'.
        df = torch.full_like(counts, self.space.scatter_df)
        scatter = Components(counts.log(), parts.centres, 1.3 * parts.roots, df)
        x = self.space.scattered(scatter, chosen, noise).to(dtype)
        return x, self.space.log_mixture(cast(scatter, dtype), x) + 1e4 * ~wanted

    def forward(
        self, parts: Components, x: Tensor, log_scatter: Tensor, log_target: Tensor, steps: int
    ) -> tuple[Components, Tensor]:
        """The mixtures after `steps` of EM, and their divergence `(B,)` from the target before."""
        wanted = (log_target - log_scatter).log_softmax(1).to(x.dtype)
        parts, had = self._step(parts, x, log_scatter, wanted)
        for _ in range(steps - 1):
            parts = self._step(parts, x, log_scatter, wanted)[0]
        return parts, (wanted.exp() * (wanted - had).clamp_min(-100)).sum(1).double()

    def _step(
        self, parts: Components, x: Tensor, log_scatter: Tensor, wanted: Tensor
    ) -> tuple[Components, Tensor]:
        """`wanted` `(B, n)` holds the points' log-weights under the target; it gives their own."""
        z, distances = self.space.standardised(cast(parts, x.dtype), x)
        heights = parts.log_weights - self.space.log_normalizers(parts.roots, parts.df)
        df = parts.df.to(x.dtype).unsqueeze(2)
        terms = heights.to(x.dtype).unsqueeze(2) + self.space.log_kernels(distances, df)
        total = log_sum(terms, 1)
        had = (total - log_scatter).log_softmax(1)

        # The axis of length two is for the target and for the mixture. The floors avoid denormals.
        shares = (terms - total.unsqueeze(1)).clamp_min(-25).exp()
        both = torch.stack([wanted, had], 1).clamp_min(-18).exp()
        masses = shares @ both.mT
        points = (masses.square() / (shares.square() @ both.square().mT)).amin(2)  # in effect
        points = points.double() * (masses.amin(2) > 1e-9)
        z = pad(z, [0, 0, 1, 0], value=1.0)
        trusted = z * (shares * (df + self.space.dimension) / (df + distances)).unsqueeze(2)
        sums = (trusted.unsqueeze(2) * both[:, None, :, None]).flatten(2, 3) @ z.mT
        sums = sums.unflatten(2, [2, -1]).double() * (points.unsqueeze(2) / masses)[..., None, None]
        # Two imagined points that agree with the component keep it in place if it has few real
        # ones.
        sums = sums + 2 * identity_like(sums)
        # The factor's first column holds the mean, and the rest is the factor of the covariance.
        target, own = torch.linalg.cholesky(sums / sums[..., :1, :1]).unbind(2)
        factors = self.space.factors(parts.roots)
        shift = torch.linalg.solve(factors.mT, (target - own)[..., 1:, :1])[..., 0]
        change = torch.linalg.solve_triangular(
            target[..., 1:, 1:], own[..., 1:, 1:], upper=False, left=False
        )
        centres, factors = self.space.stepped(parts.centres, shift), factors @ change.mT
        masses = masses.double() + 0.02 * parts.log_weights.exp().unsqueeze(2) + 1e-9
        log_weights = (parts.log_weights + (masses[..., 0] / masses[..., 1]).log()).log_softmax(1)
        roots = self.space.roots_of(factors @ factors.mT, centres)
        return Components(log_weights, centres, roots, parts.df), had


@torch.no_grad()
def refitted(
    space: ComponentSpace,
    parts: Components,
    items: Tensor,
    log_target: LogTarget,
    dtype: torch.dtype,
) -> tuple[Components, Tensor]:
    """The fitted mixtures, and the divergence `(B,)` that each had before its last round.

    Each mixture gets rounds until that is under `TOLERANCE`, whatever the others need.

    Args:
        space: The kind of component.
        parts: The start, in float64.
        items: Their rows `(B,)` in the batch of `log_target`.
        log_target: From rows `(b,)` and vectors `(b, n, D)` to log-densities.
        dtype: In which all pairs of a component and a point are computed.
    """
    refitter, rows = Refitter(space), torch.arange(len(parts.df), device=parts.df.device)
    parts, gaps = Components._make(part.clone() for part in parts), parts.df.new_zeros(len(rows))
    for count, steps in _ROUNDS:
        own = Components._make(part[rows] for part in parts)
        x, log_scatter = refitter.scattered(own, count, dtype)
        steps = max(steps, space.dimension // 3)  # as a pose has thrice the parameters to fit
        own, gap = refitter(own, x, log_scatter, log_target(items[rows], x), steps)
        for whole, part in zip((*parts, gaps), (*own, gap), strict=True):
            whole[rows] = part
        rows = rows[gap > TOLERANCE]
        if len(rows) == 0:
            break
    return parts, gaps


def with_gradient(
    space: ComponentSpace, parts: Components, log_target: Callable[[Tensor], Tensor]
) -> Components:
    """Fitted mixtures as they are, with the derivative of their fit as the target changes.

    EM runs on a target that has the mixtures' own values and the true target's gradient. So it
    moves nothing, and each step brings the derivative nearer to that of the best fit.
    """
    refitter = Refitter(space)
    x, log_scatter = refitter.scattered(parts, _MOST_POINTS, torch.float64)
    values = log_target(x)
    change = (values - values.detach()).nan_to_num()
    return refitter(parts, x, log_scatter, space.log_mixture(parts, x) + change, 8)[0]


@cache
@making_constants()
@torch.inference_mode(False)
def _noise(width: int, dimension: int, df: float) -> Tensor:
    """Standard Student vectors from a Sobol sequence, so that any run of them is evenly spread."""
    sobol = torch.quasirandom.SobolEngine(1 + width, True, 0)
    uniform = sobol.draw(_MOST_POINTS, dtype=torch.float64)
    ways = torch.nn.functional.normalize(torch.special.ndtri(uniform[:, 1:]), dim=1)
    return ways * _radii(uniform[:, :1], dimension, df)


@cache
@making_constants()
@torch.inference_mode(False)
def _shells(width: int, dimension: int, df: float) -> Tensor:
    """The same in 32 shells, each with both ends of `width` axes, which average a cubic exactly."""
    shares = (0.3 + torch.arange(32).double() * (5**0.5 - 1) / 2) % 1
    generator = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(32, width, width, generator=generator).double()).Q
    return (_radii(shares, dimension, df)[:, None, None] * torch.cat([axes, -axes], 1)).flatten(
        0, 1
    )


def _radii(shares: Tensor, dimension: int, df: float) -> Tensor:
    return torch.tensor(dimension * stats.f.ppf(shares.numpy(), dimension, df)).sqrt()
