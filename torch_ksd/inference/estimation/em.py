"""KSD-EM for mixtures.

Equation (10) of Qu, Fan and Vemuri compares the posterior at θ with the posterior at the present
θ, so the present θ minimises it and nothing moves. Here the E-step's weights are kept, and the
M-step minimises the weighted KSD of the points themselves: one weighted MKSDE a component.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_ksd._utils import normalised, showing_progress, tracked
from torch_ksd.distributions import Density, DirectionParametrization, Mixture, rebuilt
from torch_ksd.geometry import spread_seeds
from torch_ksd.inference.estimation.data import Data, parametrize, read_data
from torch_ksd.inference.estimation.fit import IdentificationError
from torch_ksd.inference.estimation.mksde import fit_family
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.statistics import Plan

_DRAWS = 4096  # which give a log-normaliser to about 0.02
_TRIAL_STEPS = 10  # from each start, by which a bad one has fallen behind


class MixtureFit(NamedTuple):
    """The result of `ksd_em`."""

    components: list[Density]
    weights: Tensor
    responsibilities: Tensor
    """`(n, K)`."""
    density: Mixture
    log_likelihood: Tensor
    """The weighted mean; up to a constant where the family's normaliser has no closed form."""
    converged: bool
    steps: int


class _Normalisers:
    """Log-normalisers for a family that has no closed form, relative to one broad member of it.

    Each is tied to that member by bridge sampling, and then follows its component by importance
    sampling from the same draws for as long as those fit, so that EM sees no fresh noise.
    """

    def __init__(self, broad: Density) -> None:
        self.generator = torch.Generator(broad.device).manual_seed(0)
        self.broad, self.broad_draws = broad, broad.sample(_DRAWS, self.generator)
        self.anchors: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, k: int, p: Density) -> Tensor:
        if k in self.anchors:
            draws, log_density = self.anchors[k]
            ratios = p.unnormalized_log_prob(draws) - log_density
            if ratios.softmax(0).square().sum() < 4 / _DRAWS:
                return ratios.logsumexp(0) - math.log(_DRAWS)
        draws = p.sample(_DRAWS, self.generator)
        own, other = (
            p.unnormalized_log_prob(x) - self.broad.unnormalized_log_prob(x)
            for x in (draws, self.broad_draws)
        )
        estimate = own.median()
        for _ in range(100):  # Meng and Wong's optimal bridge
            raised = estimate + logsigmoid(other - estimate).logsumexp(0)
            estimate = raised - logsigmoid(estimate - own).logsumexp(0)
        self.anchors[k] = draws, p.unnormalized_log_prob(draws) - estimate
        return estimate


class _Problem:
    """The two steps of EM on one sample, and the search over starts."""

    def __init__(
        self, family: object, data: Data, kernel: Kernel | None, plan: Plan, tolerance: float
    ) -> None:
        self.family = family
        self.data, self.kernel, self.plan, self.tolerance = data, kernel, plan, tolerance
        self.x, self.weights = data.x[0], data.weights[0]
        self.normalisers: _Normalisers | None = None

    def pooled(self) -> Density:
        """The fit of one member to all the points; `IdentificationError` if there is none."""
        return self.maximise(torch.ones_like(self.weights).unsqueeze(-1))[0]

    def _broad(self, fallback: Density) -> Density:
        with suppress(IdentificationError):
            return self.pooled()
        return fallback

    def maximise(self, responsibilities: Tensor) -> list[Density]:
        """The M-step: one weighted fit for each column of `responsibilities` `(n, K)`.

        A family that needs iteration gets 20 steps, since EM needs only an improvement.
        """
        data = self.data.split(responsibilities)
        model = parametrize(self.family, data)
        # A component that holds fewer points than it has parameters is about to collapse onto them.
        # A direction has one scale for all its dimensions, so ten points settle that however many.
        fewest = model.start.shape[-1]
        fewest = min(fewest, 10) if isinstance(model, DirectionParametrization) else fewest
        if not (data.weights.any(-1) & (data.effective_size > fewest)).all():
            raise IdentificationError("a component has too few points")
        fit = fit_family(
            self.family, data, self.kernel, self.plan, 20, data.own_format, model=model
        )
        return [rebuilt(fit.density, (), torch.float64, k) for k in range(len(data.x))]

    def expect(self, components: list[Density], shares: Tensor, steps: int) -> MixtureFit:
        """The E-step: the mixture of `components` in these `shares`, and its responsibilities."""
        logs = None
        if not components[0].exactly_normalised:
            self.normalisers = self.normalisers or _Normalisers(self._broad(components[0]))
            logs = torch.stack([self.normalisers(k, p) for k, p in enumerate(components)])
        mixture = Mixture(components, shares, logs)
        value = (self.weights * mixture.unnormalized_log_prob(self.x))[self.weights > 0].sum()
        posterior = mixture.responsibilities(self.x)
        return MixtureFit(components, mixture.weights, posterior, mixture, value, False, steps)

    def run(self, responsibilities: Tensor, steps: range) -> MixtureFit:
        for step in tracked(steps, "EM"):
            components = self.maximise(responsibilities)
            fit = self.expect(components, self.weights @ responsibilities, step + 1)
            change = self.weights @ (fit.responsibilities - responsibilities).abs().amax(-1)
            if change < self.tolerance:
                return fit._replace(converged=True)
            responsibilities = fit.responsibilities
        return fit

    def seeded(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Responsibilities from Euclidean k-means on the embedding."""
        features = self.data.fields.embed(self.x)
        if getattr(self.family, "axial", False):  # x and −x must fall into one cluster
            features = (features[:, None] * features[..., None]).flatten(1)
        centres = features[spread_seeds(features, self.weights, count, generator)]
        for _ in range(10):
            members = torch.eye(count).to(features)[torch.cdist(features, centres).argmin(-1)]
            centres = normalised(self.weights * members.T) @ features
        return members

    def search(self, starts: Sequence[Tensor], max_steps: int) -> MixtureFit | None:
        """A few steps from each start, then the rest from the best that does not collapse."""
        trials = []
        for start in starts:
            with suppress(IdentificationError):
                trials.append(self.run(start, range(min(_TRIAL_STEPS, max_steps))))
        for fit in sorted(trials, key=lambda fit: -fit.log_likelihood.item()):
            if fit.converged or fit.steps == max_steps:
                return fit
            with suppress(IdentificationError):
                return self.run(fit.responsibilities, range(fit.steps, max_steps))
        return None


def ksd_em(
    family: object,
    x: Tensor,
    components: int = 2,
    generator: torch.Generator | None = None,
    *,
    weights: Tensor | None = None,
    manifold: geoopt.Manifold | None = None,
    kernel: Kernel | None = None,
    initial: Mixture | None = None,
    restarts: int = 4,
    max_steps: int = 500,
    tolerance: float = 1e-5,
    method: str = "auto",
    counts: Tensor | None = None,
    progress: bool = False,
) -> MixtureFit:
    """A mixture of `components` members of `family`, fitted to one sample `x` `(n, *point)`.

    `weights`, `counts`, `manifold`, `kernel`, `method` and `progress` are as for `mksde`. It starts
    from `initial`, or from the best of `restarts` k-means seedings, and stops when a step moves the
    responsibilities by less than `tolerance` on average. If a component collapses from every start,
    it warns and fits one fewer.

    >>> parts = [tk.VonMisesFisher([0.0, 0.0, 30.0]), tk.VonMisesFisher([30.0, 0.0, 0.0])]
    >>> x = torch.cat([parts[0].sample(60), parts[1].sample(140)])
    >>> sorted(round(weight, 1) for weight in tk.ksd_em(tk.VonMisesFisher, x).weights.tolist())
    [0.3, 0.7]

    Args:
        family: As for `mksde`, but not a module.
        x: One sample, `(n, *point)`.
        components: The number of components.
        generator: The source of random numbers; by default torch's global one.
        weights: Non-negative weights `(n,)` of the points.
        manifold: As for `mksde`.
        kernel: As for `mksde`.
        initial: A mixture to start from.
        restarts: The number of k-means seedings to try.
        max_steps: The most iterations to take.
        tolerance: The change in the responsibilities at which it stops.
        method: As for `mksde`.
        counts: For binned data, how often each point was seen.
        progress: Whether to show progress bars.
    """
    if isinstance(family, torch.nn.Module):
        raise TypeError("a mixture needs a Family or an ExponentialFamily, not a module")
    if min(components, restarts, max_steps) < 1:
        raise ValueError("components, restarts and max_steps must each be at least 1")
    with torch.no_grad(), showing_progress(progress):
        data, (batch_shape, dtype) = read_data(family, x, weights, None, manifold, counts)
        if batch_shape:
            raise ValueError(f"ksd_em takes one sample (n, *point), got x {list(x.shape)}")
        problem = _Problem(family, data, kernel, Plan(method=method).checked(), tolerance)
        fit = None
        if initial is not None:
            components = len(initial.components)
            fit = problem.search([initial.responsibilities(problem.x)], max_steps)
        while fit is None:
            starts = [problem.seeded(components, generator) for _ in range(restarts)]
            fit = problem.search(starts, max_steps)
            if fit is None:
                if components <= 2:  # which raises the cause, if even one component is too many
                    problem.pooled()
                components -= 1
                warnings.warn(
                    f"a component collapsed from every start; fitting {components}", stacklevel=2
                )
        parts = [rebuilt(p, (), dtype) for p in fit.components]
        logs = None if problem.normalisers is None else fit.density.log_normalizers
        mixture = Mixture(parts, fit.weights, logs)
    values = fit.responsibilities.to(dtype), mixture, fit.log_likelihood.to(dtype)
    return MixtureFit(parts, mixture.weights, *values, fit.converged, fit.steps)
