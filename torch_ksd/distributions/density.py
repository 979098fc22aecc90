"""A density known up to its normalising constant."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import cast

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import (
    full_precision,
    in_own_dtype,
    is_built_in,
    normalised,
    pad_right,
)
from torch_ksd.distributions.batching import flat_rows, needs_float64
from torch_ksd.distributions.gradients import gradient_of
from torch_ksd.distributions.movable import Movable
from torch_ksd.distributions.peaks import (
    Modes,
    check_modes,
    finer_steps,
    laplace_covariance,
    offsets_from,
    only_mode,
    slopes_between,
)
from torch_ksd.distributions.questions import Questions
from torch_ksd.distributions.sampling.mcmc import MIXED, mcmc
from torch_ksd.distributions.sampling.rejection import NoExactSampler
from torch_ksd.distributions.search.modes import Search
from torch_ksd.geometry import SE, killing_fields

# What builds a family's member from the tensors in which log p is linear, and a member's own.
NaturalParameters = tuple[Callable[..., "Density"], tuple[Tensor, ...]]


class Density(Questions, Movable):
    """An unnormalised density with respect to the invariant measure of a manifold.

    >>> p = tk.Density(tk.SO(3), lambda x: 5 * x[..., 2, 2])  # rotations that keep z near z
    >>> p.sample(10).shape
    torch.Size([10, 3, 3])

    Args:
        manifold: A geoopt manifold with registered Killing fields.
        log_prob: A callable or module from points `(..., n, *point)` to `(..., n)`, made of torch
            operations, that treats each point on its own. Scores come from autograd. A subclass
            overrides `unnormalized_log_prob` instead.
        mode: The most likely point, `(..., *point)`, if known. `KSDLoss` makes use of it.
        precision: Minus the Hessian of `log_prob` at the mode in the basis of the Killing fields,
            `(..., L, L)`, if known.
        point_shape: The shape of one point, for `sample`, if neither manifold nor mode tells it.

    A batch of densities takes one point each, `(*batch_shape, *point)`, or samples
    `(..., *batch_shape, n, *point)`. It is indexed like a tensor of the shape `batch_shape`, and
    joined by `cat` and `stack`. Build a density again when its parameters change.

    Attributes:
        batch_shape: The shape of the batch, which is empty for one density.
        point_shape: That of one point, or None if nothing tells it.
    """

    unimodal = False  # whether chains may start at the mode
    searches = False  # whether `mode` is searched for, as a prediction's is, if none was given
    axial = False  # whether x and −x are the same thing, as for axes and quaternions

    def __init__(
        self,
        manifold: geoopt.Manifold,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        *,
        mode: Tensor | None = None,
        precision: Tensor | None = None,
        point_shape: Sequence[int] | None = None,
    ) -> None:
        overridden = type(self).unnormalized_log_prob is not Density.unnormalized_log_prob
        if not (callable(log_prob) or overridden):
            raise TypeError(
                f"log_prob must be callable, or unnormalized_log_prob defined: {log_prob!r}"
            )
        mode = None if mode is None else torch.as_tensor(mode)
        self.manifold = manifold
        self.fields = killing_fields(manifold)
        self._log_prob, self._mode, self._precision = log_prob, mode, precision
        self.batch_shape = torch.Size()
        self.dtype = torch.get_default_dtype()
        self.device = torch.get_default_device()
        if isinstance(log_prob, torch.nn.Module) and (weights := list(log_prob.parameters())):
            self.dtype, self.device = weights[0].dtype, weights[0].device
        if mode is not None:
            self.fields.check_shape(mode, "mode")
            split = mode.dim() - self.fields.point_ndim
            self.batch_shape, point_shape = mode.shape[:split], mode.shape[split:]
            self.dtype, self.device = mode.dtype, mode.device
        point_shape = self.fields.fixed_shape() if point_shape is None else point_shape
        if point_shape is not None:
            self.fields.check_shape(torch.empty(tuple(point_shape)), "point_shape")
        self.point_shape = None if point_shape is None else torch.Size(point_shape)

    @property
    def mode(self) -> Tensor:
        """The most likely point of each density, `(*batch_shape, *point)`."""
        if self._mode is not None:
            return self._mode
        if not self.searches:
            raise NotImplementedError(f"{self!r} has no known mode; `modes` can search for them")
        return self.modes(1).points.select(len(self.batch_shape), 0)

    @cached_property
    def _search(self) -> Search:
        with full_precision(self.device):
            return Search(self)

    @torch.no_grad()
    def modes(self, k: int, separation: float = 15.0) -> Modes:
        """The `k` heaviest distinct modes. Peaks within `separation` degrees count as one.

        A density with one mode gives it all the mass, and the covariance that `Predictor` would.
        One that is a function with no `mode` is searched, from the highest of 4,096 random points.
        """
        check_modes(k, separation)
        if self.searches or (self._log_prob is not None and self._mode is None):
            found = self._search.modes(k, separation)
            return Modes._make(self.unflattened(part).to(self.device, self.dtype) for part in found)
        if is_built_in(self.unnormalized_log_prob) and not (self.has_one_mode or self._log_prob):
            raise NotImplementedError(f"{self!r} may have several modes, and cannot list them")
        with full_precision(self.device):
            mode = self.mode.detach()
            return only_mode(mode, self.peak_covariance(mode), k)

    def peak_covariance(self, mode: Tensor) -> Tensor:
        frame, unbounded = self.fields.coordinates(mode), self.fields.unbounded(mode)
        return laplace_covariance(self.peak_precision(mode), frame, unbounded)

    @property
    def lists_modes(self) -> bool:
        """Whether it has a `modes` of its own, which may find several."""
        return self.searches or type(self).modes is not Density.modes

    def whole_covariance(self) -> Tensor:
        """The second moment of all its modes about `mode`. 64 cover an icosahedron's."""
        points, masses, covariances = self.modes(64)
        offsets = offsets_from(self.fields, self.mode.unsqueeze(len(self.batch_shape)), points)
        moments = covariances + offsets.unsqueeze(-1) * offsets.unsqueeze(-2)
        return (normalised(masses)[..., None, None] * moments).sum(-3)

    def peak_precision(self, mode: Tensor) -> Tensor:
        """`precision`, or else central differences of the scores, as in `Head.curvature`."""
        if (precision := self.if_known("precision")) is not None:
            return precision
        steps = torch.full_like(self.fields.differentiate(mode, mode), 0.01)
        for _ in range(4):
            points = self.fields.stepped(mode, steps)
            precision = slopes_between(self.fields.score(points, self.gradient(points)), steps)
            steps = finer_steps(precision, steps, self.fields.unbounded(mode))
        return cast(Tensor, precision)

    def if_known(self, name: str) -> Tensor | None:
        """The property `name`, such as `"mode"`, or None if this density does not know it."""
        with suppress(NotImplementedError):
            return getattr(self, name)
        return None

    @property
    def precision(self) -> Tensor:
        """Minus the Hessian of log p at the mode, along the fields: `(*batch_shape, L, L)`."""
        if self._precision is None:
            raise NotImplementedError(f"{self!r} has no known precision")
        return self._precision

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        """log p up to a constant, `(...)`, at points `(..., *point)` that are not checked."""
        return in_own_dtype(cast(Callable[[Tensor], Tensor], self._log_prob), x)

    @property
    def exactly_normalised(self) -> bool:
        """Whether `log_normalizer` is a formula or a quadrature, and not a Monte Carlo estimate."""
        return type(self).log_normalizer not in (Density.log_normalizer, Estimated.log_normalizer)

    @property
    def sampled_exactly(self) -> bool:
        """Whether `sample` is cheap: whether it has a sampler of its own, and needs no chains."""
        return type(self).draw is not Density.draw

    @property
    def has_one_mode(self) -> bool:
        """Whether it is known to have no separate modes, an axis's two signs aside."""
        return self.unimodal

    @property
    def module(self) -> torch.nn.Module:
        """The `log_prob` that was given, if it is a module."""
        if not isinstance(self._log_prob, torch.nn.Module):
            raise TypeError(f"{self!r} was not made from an nn.Module")
        return self._log_prob

    @property
    def log_normalizer(self) -> Tensor:
        """The log-integral of `unnormalized_log_prob`. A compact space has volume 1."""
        raise NotImplementedError(f"{self!r} has no known normalising constant")

    @needs_float64
    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log-density, where `log_normalizer` is known."""
        self.check_shape(x)
        with full_precision(x):
            value = self.unnormalized_log_prob(self.fields.checked(x, "x"))
            return value - self.per_point(self.log_normalizer, value.dim())

    @needs_float64
    def sample(
        self, sample_shape: int | Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Detached draws, exact or by `mcmc`: `(*sample_shape[:-1], *batch_shape, n, *point)`."""
        shape = torch.Size([sample_shape] if isinstance(sample_shape, int) else sample_shape)
        count = max(shape.numel(), 1)
        if self.batch_shape.numel() == 0 and self.point_shape is not None:
            size = *shape[:-1], *self.batch_shape, *shape[-1:], *self.point_shape
            return torch.empty(size, dtype=self.dtype, device=self.device)
        with torch.no_grad(), full_precision(self.device):
            try:
                draws = self.draw(count, generator)
            except NoExactSampler:
                draws = self._draw_by_mcmc(count, generator)
        point = draws.shape[draws.dim() - self.fields.point_ndim :]
        draws = draws.reshape(self.batch_shape.numel(), count, *point)[:, : shape.numel()]
        draws = draws.reshape(*self.batch_shape, *shape, *point).to(self.dtype)
        outer = range(len(shape) - 1)
        return draws.movedim(tuple(len(self.batch_shape) + i for i in outer), tuple(outer))

    @needs_float64
    @torch.no_grad()
    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        """The probability of the points that are more likely than `x`.

        Unless the family has a formula, it is counted among `draws` draws with a fixed seed. The
        default gives a standard error of at most 0.011, and of 0.007 at the level 0.9.
        """
        if draws < 1:
            raise ValueError(f"draws must be at least 1, got {draws}")
        self.check_shape(x)
        with full_precision(x):
            values, shape = self.by_density(self._log_heights(self.fields.checked(x, "x")), 0)
            drawn = flat_rows(self._drawn_heights(draws), self.batch_shape).sort(1).values
        below = torch.searchsorted(drawn.to(values), values.contiguous(), right=True)
        return self.by_point(1 - below / draws, shape).to(torch.promote_types(self.dtype, x.dtype))

    def _log_heights(self, x: Tensor) -> Tensor:
        """At points without their rounding, which a sharp density would magnify."""
        return self.unnormalized_log_prob(self.fields.inspect(x.to(self.chain_dtype))[0])

    def _drawn_heights(self, count: int) -> Tensor:
        return self._log_heights(self.sample(count, self._fixed()))

    def _fixed(self) -> torch.Generator:
        """A generator with a fixed seed, so that numerical answers are the same each time."""
        return torch.Generator(self.device).manual_seed(0)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """A family's exact sampler: `count` points for one density of the batch, then the next."""
        raise NoExactSampler

    def _draw_by_mcmc(self, count: int, generator: torch.Generator | None) -> Tensor:
        if self.searches:  # the chains may then stay in their modes
            starts = self.unflattened(self._search.starts(512, generator))
            return mcmc(self, count, starts.to(self.chain_dtype), generator=generator).points
        result = mcmc(
            self, count, self.mode.double() if self.unimodal else None, generator=generator
        )
        if result.r_hat.max() > MIXED:
            warnings.warn(
                f"the chains for {self!r} stay in different places (r_hat "
                f"{result.r_hat.max():.2f}), so the draws are not independent. Call "
                "torch_ksd.mcmc, with more chains, for the diagnostics",
                stacklevel=3,
            )
        return result.points

    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """`x` under a random symmetry of the density, which lets chains jump between modes."""
        return x

    @property
    def chain_dtype(self) -> torch.dtype:
        """The dtype in which Markov chains run. A user's function may accept only its own."""
        return self.dtype

    def tempered(self, temperature: float) -> "Density":
        """This density with the precision of each of its modes divided by `temperature`.

        Every mode keeps its place and its mass, and the result stays in the family if it can. A
        density that knows nothing of its modes is raised to the power 1/`temperature`.
        """
        if not 0 < temperature < math.inf:
            raise ValueError(f"temperature must be positive and finite, got {temperature}")
        own: Density = self if self._source is None else self._source
        return own._tempered(float(temperature))

    def _tempered(self, temperature: float) -> "Density":
        return Tempered(self, temperature)

    def natural_parameters(self) -> NaturalParameters | None:
        """Those of a family whose products stay within it, since the parameters then add."""
        return None

    def component_of(self, x: Tensor, generator: torch.Generator | None) -> "Density":
        """For one point each, the component that it came from, drawn from its posterior.

        A density that is no mixture is its own one component.
        """
        return self

    @property
    def log_height(self) -> Tensor | float:
        """The unnormalised log-density of the peak, `batch_shape`; 0 if no mode is known."""
        if (mode := self.if_known("mode")) is None:
            return 0.0
        return self.unnormalized_log_prob(mode.unsqueeze(len(self.batch_shape)))[..., 0]

    @property
    def orientation_part(self) -> "Density":
        """The marginal of the rotation, for a density of poses that knows it; otherwise itself."""
        return getattr(self, "rotation", self) if isinstance(self.manifold, SE) else self

    def shortfall_at(self, x: Tensor) -> Tensor:
        """How far the log-density of each point lies below `log_height`."""
        values = self.unnormalized_log_prob(x)
        height = self.log_height
        return (
            height if isinstance(height, float) else self.per_point(height, values.dim())
        ) - values

    def orientation_shortfall(self, x: Tensor) -> Tensor:
        """`shortfall_at` orientations `(B, n, *point)`, each with its best translation."""
        return self.orientation_part.shortfall_at(x)

    def part_memberships(self, x: Tensor) -> Tensor | None:
        """Each point's probability `(..., K)` of coming from each of its named parts, if any."""
        return None

    def warn_if_doubtful(self) -> None:
        """Warn of whatever shows that the network behind these predictions needs attention."""

    def check_shape(self, x: Tensor) -> None:
        """Refuse a tensor whose last axes are not those of this density's points."""
        self.fields.check_shape(x, "x")
        if self.point_shape not in (None, x.shape[x.dim() - self.fields.point_ndim :]):
            raise ValueError(
                f"x has shape {list(x.shape)}, but the density's points have shape "
                f"{list(self.point_shape or ())}"
            )

    def score(self, x: Tensor) -> Tensor:
        """How fast log p grows along each Killing field, K_l log p + div K_l: `(..., L)`."""
        with full_precision(x):
            self.check_shape(x)
            x = self.fields.checked(x, "x")
            gradient = self.gradient(x)
            return self.fields.score(x.to(gradient.dtype), gradient)

    def gradient(self, x: Tensor) -> Tensor:
        """The Euclidean gradient of log p in the entries of `x`, whatever the grad mode."""
        return gradient_of(self.unnormalized_log_prob, x, self.fields.point_ndim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.fields.space}, batch_shape={tuple(self.batch_shape)})"


class Estimated(Density):
    """On a compact space its normaliser is estimated by chains, unless a subclass knows it."""

    @property
    def log_normalizer(self) -> Tensor:
        if not self.fields.compact:
            return super().log_normalizer
        estimate, draws = self._annealed
        # The gradient of log Z is the mean of that of log p over the density's own draws.
        mean = self.unnormalized_log_prob(draws).mean(-1)
        return (estimate + mean - mean.detach()).to(self.dtype)

    @cached_property
    def _annealed(self) -> tuple[Tensor, Tensor]:
        """An estimate of the log-normaliser from 4,096 tempered chains, and their last points."""
        if self.batch_shape.numel() == 0:
            return torch.empty(self.batch_shape, device=self.device), self.sample(1)
        result = mcmc(self, 4096, chains=4096, warmup=1, generator=self._fixed())
        return torch.as_tensor(result.log_normalizer), result.points


class Tempered(Estimated):
    """p^(1/`temperature`), for a density whose family has no such member."""

    def __init__(self, p: Density, temperature: float | Tensor) -> None:
        super().__init__(p.manifold, point_shape=p.point_shape)
        self.p, self.batch_shape = p, p.batch_shape
        self.dtype, self.device, self.unimodal, self.axial = p.dtype, p.device, p.unimodal, p.axial
        given = torch.as_tensor(temperature, dtype=p.dtype, device=p.device)
        self.temperature = given.expand(p.batch_shape)

    mode = property(lambda self: self.p.mode)
    searches = property(lambda self: self.p.searches)
    lists_modes = property(lambda self: self.p.lists_modes)
    chain_dtype = property(lambda self: self.p.chain_dtype)

    def batched_names(self) -> Iterable[str]:
        return ["temperature"]

    @property
    def precision(self) -> Tensor:
        return self.p.precision / self.temperature[..., None, None]

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        if self.p.modes(2, separation).masses[..., 1].any():  # whose masses the power has changed
            return super().modes(k, separation)
        points, masses, covariances = self.p.modes(k, separation)
        return Modes(points, masses, covariances * self.temperature[..., None, None, None])

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        values = self.p.unnormalized_log_prob(x)
        return values / self.per_point(self.temperature.expand(self.batch_shape), values.dim())

    def gradient(self, x: Tensor) -> Tensor:
        gradient, ndim = self.p.gradient(x), self.fields.point_ndim
        temperature = self.per_point(
            self.temperature.expand(self.batch_shape), gradient.dim() - ndim
        )
        return gradient / pad_right(temperature, temperature.dim() + ndim)
