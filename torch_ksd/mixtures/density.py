"""The batch of mixtures that `KSDLoss(MixtureHead(...)).density` gives."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import geoopt
import torch
from torch import Tensor

from torch_ksd._tensors import full_precision
from torch_ksd.densities.base import Density, needs_float64
from torch_ksd.densities.peaks import Modes, check_modes
from torch_ksd.manifolds.se import SE
from torch_ksd.manifolds.so import SO
from torch_ksd.mixtures.layout import component_space
from torch_ksd.mixtures.modes import ModeFinder
from torch_ksd.mixtures.poses import Poses, rotation_part
from torch_ksd.mixtures.space import Components, ComponentSpace

_BLOCK = 1 << 19  # pairs of a component and a point at once: a few megabytes, which stay in cache


def warn_if_crowded(components_in_use: float) -> None:
    """A mode takes up to three components, and they start to merge when few are left idle."""
    if components_in_use > 0.7:
        warnings.warn(
            f"the mixture spreads its weight over {components_in_use:.0%} of its components, so "
            "it probably has too few for the modes and is merging them. Give MixtureHead more "
            "components. If the share stays, the network has learnt little: training is too short, "
            "the learning rate too high, or the inputs say little",
            stacklevel=2,
        )


class StudentMixture(Density):
    """The prediction of a `MixtureHead`: for each input, a mixture of heavy-tailed components.

    `log_prob` is exactly normalised, with orientations of total volume 1, and `sample` is exact.
    `mode` is the average of the components in the heaviest mode, and has no gradient.
    """

    point_shape: torch.Size

    def __init__(
        self,
        manifold: geoopt.Manifold,
        parts: Sequence[Tensor],
        batch_shape: torch.Size,
        space: ComponentSpace | None = None,
    ) -> None:
        space, parts = space or component_space(manifold), Components._make(parts)
        super().__init__(manifold, point_shape=space.point_shape)
        self.space, self.parts, self.batch_shape = space, parts, batch_shape
        self.dtype, self.device = parts.centres.dtype, parts.centres.device

    def __reduce__(self) -> tuple:
        return StudentMixture, (self.manifold, tuple(self.parts), self.batch_shape)

    def _blocks(self, points: int) -> Iterator[tuple[slice, Components]]:
        """The batch in pieces that are small enough to meet so many `points` each."""
        count, components = self.parts.log_weights.shape
        size = max(1, _BLOCK // (components * max(points, 1)))
        for start in range(0, max(count, 1), size):
            rows = slice(start, start + size)
            yield rows, Components._make(part[rows] for part in self.parts)

    def _batched(self, value: Tensor) -> Tensor:
        return value.reshape((*self.batch_shape, *value.shape[1:]))

    def _log_terms(self, parts: Components, x: Tensor) -> Iterator[Tensor]:
        """Each component's weighted log-density `(B, N, n)` at vectors x, a few points a time."""
        log_weights, centres, roots, df = (part.to(x.dtype) for part in parts)
        heights = (log_weights - self.space.log_normalizers(roots, df)).unsqueeze(-1)
        whiteners = self.space.whiteners(centres, roots)
        for block in x.split(max(1, _BLOCK // centres.shape[1]), 1):
            distances = self.space.distances(whiteners, centres, block)
            yield heights + self.space.log_kernels(distances, df.unsqueeze(-1))

    def _log_density(self, x: Tensor) -> Tensor:
        """At vectors `(B, n, D)`."""
        with full_precision(x):
            values = [
                torch.cat([terms.logsumexp(1) for terms in self._log_terms(parts, x[rows])], 1)
                for rows, parts in self._blocks(x.shape[1])
            ]
        return torch.cat(values)

    def _by_density(self, values: Tensor, tail: int) -> tuple[Tensor, torch.Size]:
        """`values` for points, with `tail` more axes, as `(B, n, ...)`; and the points' shape."""
        split = values.dim() - tail
        if split <= len(self.batch_shape):  # one point for each density
            shape = torch.broadcast_shapes(values.shape[:split], self.batch_shape)
            outer, inner = 1, 1
        else:
            shape = torch.broadcast_shapes(values.shape[:split], (*self.batch_shape, 1))
            outer, inner = shape[: -len(self.batch_shape) - 1].numel(), shape[-1]
        rest = values.shape[split:]
        values = values.expand((*shape, *rest))
        values = values.reshape(outer, self.batch_shape.numel(), inner, *rest)
        return values.transpose(0, 1).flatten(1, 2), shape

    def _by_point(self, values: Tensor, shape: torch.Size) -> Tensor:
        """The inverse of `_by_density`, for one value a point."""
        if len(shape) > len(self.batch_shape):
            outer = shape[: -len(self.batch_shape) - 1].numel()
            values = values.unflatten(1, (outer, shape[-1])).transpose(0, 1)
        return values.reshape(shape)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        vectors, shape = self._by_density(self.space.vectors(x), 1)
        return self._by_point(self._log_density(vectors), shape)

    @property
    def log_normalizer(self) -> Tensor:
        return torch.zeros(self.batch_shape, dtype=self.dtype, device=self.device)

    def _draw_vectors(self, count: int, generator: torch.Generator | None) -> Tensor:
        draws = []
        for _, parts in self._blocks(count // 16):  # a draw takes the memory of some 16 pairs
            chosen = torch.multinomial(parts.log_weights.exp(), count, True, generator=generator)
            first = torch.arange(len(chosen), device=self.device) * parts.df.shape[1]
            used, chosen = (chosen + first.unsqueeze(1)).unique(return_inverse=True)
            flat = Components._make(part.detach().flatten(0, 1)[used].double() for part in parts)
            draws.append(self.space.draw(flat, chosen.flatten(), generator).to(self.dtype))
        return torch.cat(draws).unflatten(0, (len(self.parts.df), count))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.space.points(self._draw_vectors(count, generator))

    @needs_float64
    @torch.no_grad()
    def credible_level(self, x: Tensor, draws: int = 2048) -> Tensor:
        """The probability of the points that are more likely than `x`.

        It is counted among `draws` draws from each mixture, with a fixed seed. The default gives a
        standard error of at most 0.011, and of 0.007 at the level 0.9.
        """
        if draws < 1:
            raise ValueError(f"draws must be at least 1, got {draws}")
        values, shape = self._by_density(self.log_prob(x), 0)
        with full_precision(x):
            vectors = self._draw_vectors(draws, torch.Generator(self.device).manual_seed(0))
        drawn = self._log_density(vectors).sort(1).values.to(values)
        below = torch.searchsorted(drawn, values.contiguous(), right=True)
        return self._by_point(1 - below.to(values) / draws, shape)

    @torch.no_grad()
    def modes(self, k: int, separation: float = 15.0) -> Modes:
        """The `k` heaviest distinct modes. Peaks within `separation` degrees count as one.

        A ring of equally likely poses has no one peak, and comes out as a few arcs.
        """
        check_modes(k, separation)
        finder = ModeFinder(self.space)
        with full_precision(self.parts.centres):
            blocks = self._blocks(min(self.parts.df.shape[1], 128) + k)
            found = [finder(parts, k, separation) for _, parts in blocks]
            x, masses, covariances = (torch.cat(column) for column in zip(*found, strict=True))
            return Modes._make(map(self._batched, (self.space.points(x), masses, covariances)))

    def tempered(self, temperature: float) -> "StudentMixture":
        """Each component is widened, and keeps its weight."""
        parts = self.parts._replace(roots=self.parts.roots / temperature**0.5)
        return StudentMixture(self.manifold, parts, self.batch_shape, self.space)

    @cached_property
    def mode(self) -> Tensor:
        return self.modes(1).points.squeeze(len(self.batch_shape))

    @property
    def components_in_use(self) -> Tensor:
        """The effective share of the anchored components that carry weight, from 1/K to 1.

        It is the exponential of their weights' entropy, over K. Above about 0.7 the modes are too
        many for the components, or else the input says little about the pose.
        """
        weights = self.parts.log_weights[:, 1:].detach().softmax(1)
        return self._batched(torch.special.entr(weights).sum(1).exp() / weights.shape[1])

    @property
    def rotation(self) -> "StudentMixture":
        """On SE(3), the mixture of the rotation alone."""
        if not isinstance(self.space, Poses):
            raise AttributeError(f"{self!r} is not on SE(3), so it has no rotation part")
        parts = rotation_part(self.parts)
        return StudentMixture(SO(3), parts, self.batch_shape, self.space.rotations)

    @property
    @torch.no_grad()
    def _log_height(self) -> Tensor:
        """The log-density at the components' centres, averaged by their weights."""
        heights = self._log_density(self.parts.centres)
        return self._batched((self.parts.log_weights.exp() * heights).sum(1))

    def _log_prob_at_best_translation(self, rotations: Tensor) -> Tensor:
        """On SE(3), at rotations `(B, n, 3, 3)`, with each component at its own translation."""
        marginal, values = self.rotation.space, []
        x = marginal.vectors(rotations.to(self.dtype))
        for rows, parts in self._blocks(x.shape[1]):
            _, centres, roots, df = rotation_part(parts)
            heights = parts.log_weights - self.space.log_normalizers(parts.roots, df)
            distances = marginal.distances(marginal.whiteners(centres, roots), centres, x[rows])
            kernels = self.space.log_kernels(distances, df.unsqueeze(-1))
            values.append((heights.unsqueeze(-1) + kernels).logsumexp(1))
        return torch.cat(values)

    @torch.no_grad()
    def component_of(self, x: Tensor, generator: torch.Generator | None) -> "StudentMixture":
        vectors = self._by_density(self.space.vectors(x.to(self.dtype)), 1)[0]
        terms = next(self._log_terms(self.parts, vectors))[..., 0]
        chosen = torch.multinomial(terms.softmax(1), 1, generator=generator)
        rows = torch.arange(len(chosen), device=self.device).unsqueeze(1)
        parts = Components._make(part[rows, chosen] for part in self.parts)
        parts = parts._replace(log_weights=torch.zeros_like(parts.log_weights))
        return StudentMixture(self.manifold, parts, self.batch_shape, self.space)


def orientation_part(p: Density) -> Density:
    """The marginal of the rotation, for a built-in density of poses; otherwise `p` itself."""
    return getattr(p, "rotation", p) if isinstance(p.manifold, SE) else p


def orientation_labels(p: Density, target: Tensor, symmetric: bool) -> Tensor:
    """The labels for an `orientation_part`: a pose's rotation. Only those take a symmetry."""
    if symmetric and not isinstance(p.manifold, SO | SE):
        raise ValueError(f"symmetry needs rotations or poses, not {p.fields.space}")
    poses = isinstance(p.manifold, SO) and target.shape[-2:] == (p.manifold.n + 1,) * 2
    return target[..., :-1, :-1] if poses else target
