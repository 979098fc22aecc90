"""One sampler for any density: parallel Hamiltonian chains, tempered where the space is compact."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_ksd._utils import full_precision, pad_right, rounding_tolerance, uniform_like
from torch_ksd.geometry import KillingFields

MIXED = 1.2  # the largest R̂ that passes, as Brooks and Gelman suggest
_MOST_LEAPS = 12  # leapfrog steps a transition, which bounds its cost while the step is still tiny
_PILOT_SWEEPS = 24  # enough to see a correlation that lasts up to 12 sweeps
_SUMMARIES = 16  # coordinates that the diagnostics watch, which bounds their memory


class MCMCResult(NamedTuple):
    """Draws, with diagnostics for each density of the batch.

    The diagnostics are the worst over log p, some coordinates of the embedding and their squares.
    """

    points: Tensor
    """`(*batch, count, *point)`, thinned until draws are close to independent."""
    acceptance: Tensor
    """The mean acceptance probability after warm-up; about 0.8 when all is well."""
    r_hat: Tensor
    """Gelman and Rubin's statistic. Above 1.2, chains stay in different places."""
    effective_size: Tensor
    """How many independent draws `points` is worth, from the spread of the chains' means."""
    log_normalizer: Tensor | None
    """With tempering, an estimate of the log-integral over the space, whose volume is 1."""


class Target(Protocol):
    """What the chains need of a `Density`, which documents each of these."""

    fields: KillingFields
    batch_shape: torch.Size
    device: torch.device

    @property
    def point_shape(self) -> torch.Size | None: ...
    @property
    def chain_dtype(self) -> torch.dtype: ...
    def if_known(self, name: str) -> Tensor | None: ...
    def check_shape(self, x: Tensor) -> None: ...
    def unnormalized_log_prob(self, x: Tensor) -> Tensor: ...
    def gradient(self, x: Tensor) -> Tensor: ...
    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor: ...


class Chains:
    """Parallel chains `(*batch, chains, *point)` that target p^β, with one step size a density."""

    def __init__(self, p: Target, x: Tensor, generator: torch.Generator | None) -> None:
        self.p, self.generator = p, generator
        self.dynamics = p.fields.dynamics(x.shape[x.dim() - p.fields.point_ndim :])
        self.move_to(x)
        self.step = torch.full_like(self.value[..., :1], 0.5)
        self.beta = torch.ones_like(self.step)

    def move_to(self, x: Tensor) -> None:
        self.x, self.value, self.gradient = x, self.p.unnormalized_log_prob(x), self.p.gradient(x)

    def _tempered(self, gradient: Tensor) -> Tensor:
        return pad_right(self.beta, gradient.dim()) * gradient.nan_to_num(0.0, 0.0, 0.0)

    def adapt(self) -> None:
        """One transition that also tunes the mass, and the step towards an acceptance of 0.8.

        A step that is nearly always accepted may be far too small, so it then grows faster.
        """
        self.dynamics.fit(self.x, self._tempered(self.gradient))
        acceptance = self.sweep().unsqueeze(-1)
        growth = torch.where(acceptance > 0.97, 2.5, (2 * (acceptance - 0.8)).exp())
        self.step = (self.step * growth).clamp_max(1.0)

    def sweep(self) -> Tensor:
        """One transition of every chain. Returns each density's mean acceptance probability.

        A trajectory lasts about 1.5, a quarter of the period of a whitened Gaussian, after which
        the point has forgotten its start. Steps are jittered so that no period can be locked onto.
        """
        dynamics, x = self.dynamics, self.x
        step = (self.step * (0.5 + uniform_like(self.value, self.generator))).unsqueeze(-1)
        momentum = dynamics.momentum(x, self.generator)
        log_ratio = momentum.square().sum(-1) / 2
        force = dynamics.force(x, self._tempered(self.gradient))
        for _ in range(min(_MOST_LEAPS, math.ceil(1.5 / self.step.min().item()))):
            momentum = (momentum + step / 2 * force).nan_to_num(0.0).clamp(-1e6, 1e6)
            x, momentum, log_jacobian = dynamics.drift(x, momentum, step)
            x, defect = self.p.fields.inspect(x)
            diverged = ~(defect <= rounding_tolerance())
            x = torch.where(pad_right(diverged, x.dim()), self.x, x)
            log_ratio = (log_ratio + log_jacobian).masked_fill(diverged, -math.inf)
            gradient = self.p.gradient(x)
            force = dynamics.force(x, self._tempered(gradient))
            momentum = momentum + step / 2 * force
        value = self.p.unnormalized_log_prob(x)
        log_ratio = log_ratio + self.beta * (value - self.value) - momentum.square().sum(-1) / 2
        probability = log_ratio.clamp_max(0).exp().nan_to_num(0.0)
        accepted = uniform_like(probability, self.generator) < probability
        self.value = torch.where(accepted, value, self.value)
        self.x = torch.where(pad_right(accepted, x.dim()), x, self.x)
        self.gradient = torch.where(pad_right(accepted, x.dim()), gradient, self.gradient)
        if (mirrored := self.p.shuffle_modes(self.x, self.generator)) is not self.x:
            self.move_to(mirrored)
        return probability.mean(-1)


def mcmc(
    p: Target,
    count: int,
    initial: Tensor | None = None,
    *,
    chains: int = 512,
    warmup: int = 40,
    generator: torch.Generator | None = None,
) -> MCMCResult:
    """Draw `count` points from each density of `p`, with no gradient.

    >>> p = tk.Density(tk.Torus(), lambda x: 3 * x[..., 0].cos(), point_shape=(1,))
    >>> result = tk.mcmc(p, 100)
    >>> result.points.shape, bool(result.r_hat < 1.2)
    (torch.Size([100, 1]), True)

    Args:
        count: The number of draws from each density.
        initial: Starting points, `(*batch, *point)` or `(*batch, chains, *point)`. Without them,
            chains on a compact space start uniform and are tempered towards `p` with resampling,
            which gives separated modes their right weights. Elsewhere they start at `p.mode`.
        chains: How many run side by side. The error of the modes' weights falls with it.
        warmup: How many transitions tune the step and the mass, and are discarded.
        generator: The source of random numbers; by default torch's global one.
    """
    if count < 1 or chains < 8 or warmup < 1:
        raise ValueError(f"need count >= 1, chains >= 8, warmup >= 1; got {count, chains, warmup}")
    tempered = initial is None and p.fields.compact
    with torch.no_grad():
        x = _start(p, initial, chains, generator)
        with full_precision(x):
            state = Chains(p, x, generator)
            finite = state.value.isfinite()
            if not (finite.any(-1).all() if tempered else finite.all()):
                raise ValueError(
                    "log p is not finite at the starting points; pass others as initial"
                )
            log_normalizer = _temper(state) if tempered else None
            for _ in range(warmup):
                state.adapt()
            return _collect(state, count, log_normalizer)


def _start(
    p: Target, initial: Tensor | None, chains: int, generator: torch.Generator | None
) -> Tensor:
    """The chains' first points, `(*batch, chains, *point)`."""
    if initial is None and p.fields.compact:
        if p.point_shape is None:
            raise ValueError(
                "the shape of a point is unknown: give Density a point_shape or a mode"
            )
        shape = (*p.batch_shape, chains, *p.point_shape)
        return p.fields.uniform(
            shape, torch.empty((), dtype=p.chain_dtype, device=p.device), generator
        )
    initial = p.if_known("mode") if initial is None else initial
    if initial is None:
        raise ValueError(
            f"{p.fields.space} has no uniform distribution to start from: pass initial points to "
            "mcmc, or give Density a mode"
        )
    initial = torch.as_tensor(initial)
    p.check_shape(initial)
    x = p.fields.checked(initial.detach().as_subclass(Tensor), "initial")
    point = x.shape[x.dim() - p.fields.point_ndim :]
    if x.dim() - len(point) > len(p.batch_shape):
        if x.shape[-len(point) - 1] < 8:
            raise ValueError("initial must hold one point a density, or at least 8 chains")
        return x
    return x.unsqueeze(-len(point) - 1).expand(*p.batch_shape, chains, *point).contiguous()


def _temper(state: Chains) -> Tensor:
    """Sequential Monte Carlo from β = 0 to 1. Returns the estimate of the log-normaliser."""
    state.beta = torch.zeros_like(state.beta)
    log_normalizer, chains = torch.zeros_like(state.beta), state.value.shape[-1]
    fractions = torch.logspace(-12, 0, 193).to(state.value)  # of the way left; 16 a decade
    while (state.beta < 1).any():
        value = state.value.nan_to_num(-math.inf, neginf=-math.inf)
        # The largest step that keeps 80% of the effective sample size that the smallest keeps.
        steps = (1 - state.beta) * fractions
        trials = (steps.unsqueeze(-1) * value.unsqueeze(-2)).nan_to_num(-math.inf).softmax(-1)
        size = 1 / trials.square().sum(-1)
        choice = (size >= 0.8 * size[..., :1]).sum(-1, keepdim=True).clamp_min(1) - 1
        step = steps.gather(-1, choice)
        log_weights = (step * value).nan_to_num(-math.inf)
        log_normalizer += log_weights.logsumexp(-1, keepdim=True) - math.log(chains)
        state.beta = torch.where(choice == len(fractions) - 1, 1.0, state.beta + step)
        comb = (torch.arange(chains).to(step) + uniform_like(step, state.generator)) / chains
        parents = torch.searchsorted(log_weights.softmax(-1).cumsum(-1), comb).clamp_max(chains - 1)
        index = pad_right(parents, state.x.dim()).expand_as(state.x)
        state.move_to(state.x.gather(parents.dim() - 1, index))
        for _ in range(2):
            state.adapt()
    return log_normalizer.squeeze(-1)


def _summarise(state: Chains) -> Tensor:
    """What the diagnostics watch: log p and some coordinates, `(*batch, chains, K)`."""
    embedded = state.p.fields.embed(state.x)
    columns = embedded[..., :: math.ceil(embedded.shape[-1] / _SUMMARIES)]
    return torch.cat([state.value.unsqueeze(-1), columns], -1)


def _standardise(trace: Tensor) -> Tensor:
    """A trace `(time, *batch, chains, K)` with unit variance, and its squares; constants are 0."""
    spread, mean = torch.std_mean(trace, (0, -2), keepdim=True)
    varies = spread > 64 * torch.finfo(trace.dtype).eps * mean.abs()
    standard = torch.where(varies, (trace - mean) / spread, 0.0)
    return torch.cat([standard, standard.square()], -1)


def _pilot(state: Chains, stride: int) -> tuple[Tensor, Tensor, int]:
    """The acceptance rate, R̂, and the thinning, from a trace that keeps one sweep in `stride`."""
    acceptance, summaries = [], []
    for _ in range(_PILOT_SWEEPS):
        acceptance += [state.sweep() for _ in range(stride)]
        summaries.append(_summarise(state))
    trace = _standardise(torch.stack(summaries))
    within, between = trace.var(0).mean(-2), trace.mean(0).var(-2)
    r_hat = (1 - 1 / _PILOT_SWEEPS + between / within).nan_to_num(1.0, math.inf).sqrt().amax(-1)
    # Thin by twice the lag at which the variogram nears its level: a correlation of about 0.02.
    lags = range(1, _PILOT_SWEEPS // 2 + 1)
    variogram = [(trace[lag:] - trace[:-lag]).square().mean((0, -2)) for lag in lags]
    lag = next(lag for lag in lags if (variogram[lag - 1] >= 0.85 * variogram[-1]).all())
    return torch.stack(acceptance).mean(0), r_hat, 2 * lag * stride


def _collect(state: Chains, count: int, log_normalizer: Tensor | None) -> MCMCResult:
    """Measure the thinning on a pilot run, then draw from the chains at that spacing."""
    chains, axis = state.value.shape[-1], state.value.dim() - 1
    acceptance, r_hat, thin = _pilot(state, 1)
    if ((r_hat > MIXED) & (r_hat < 3)).any():  # slow, as opposed to held apart by a barrier
        acceptance, r_hat, thin = _pilot(state, 6)
    points, summaries = [state.x], [_summarise(state)]
    while len(points) * chains < count:
        for _ in range(thin):
            state.sweep()
        points.append(state.x)
        summaries.append(_summarise(state))
    kept = _standardise(torch.stack(summaries))
    worth = (kept.var((0, -2)) / kept.mean(0).var(-2)).nan_to_num(math.inf).amin(-1)
    size = (chains * worth).clamp_max(count)
    # Resampling leaves relatives next to each other, so a part of the chains is taken at random.
    order = torch.randperm(chains, device=state.x.device, generator=state.generator)
    drawn = torch.cat([x.index_select(axis, order) for x in points], axis).narrow(axis, 0, count)
    return MCMCResult(drawn, acceptance, r_hat, size, log_normalizer)
