"""The batch of mixtures that a `MixtureHead` predicts, and that products and trackers give."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils import full_precision, log_sum
from torch_ksd.distributions.batching import flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, stacked
from torch_ksd.distributions.mixtures.directions import Circle, Sphere
from torch_ksd.distributions.mixtures.modes import ModeFinder
from torch_ksd.distributions.mixtures.poses import Poses, rotation_part
from torch_ksd.distributions.mixtures.rotations import Rotations
from torch_ksd.distributions.peaks import Modes, check_modes
from torch_ksd.geometry import SE, SO, Torus

_BLOCK = 1 << 19  # pairs of a component and a point at once: a few megabytes, which stay in cache


def component_space(manifold: geoopt.Manifold) -> ComponentSpace:
    """The kind of component that goes with the labels' manifold."""
    if isinstance(manifold, SO) and manifold.n == 3:
        return Rotations()
    if isinstance(manifold, SE) and manifold.n == 3:
        return Poses(manifold.length_scale)
    if isinstance(manifold, geoopt.Sphere):
        return Sphere()
    if isinstance(manifold, Torus):
        return Circle()
    raise ValueError(
        "mixtures are for SO(3), SE(3), geoopt.Sphere() with directions (B, 3) and Torus() with "
        f"one angle (B, 1); got {manifold!r}"
    )


class StudentMixture(Density):
    """For each input, a mixture of heavy-tailed components, as a `MixtureHead` or `fuse` gives.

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

    def _like(self, parts: Sequence[Tensor], batch_shape: torch.Size | None = None) -> Self:
        shape = self.batch_shape if batch_shape is None else batch_shape
        return type(self)(self.manifold, parts, shape, self.space)

    def can_gather(self) -> bool:
        return True

    def gathered(self, batches: Sequence[Self], rows: Tensor) -> Self:
        parts = stacked([p.parts for p in batches])
        return self._like([part[rows.flatten()] for part in parts], rows.shape)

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
                torch.cat([log_sum(terms, 1) for terms in self._log_terms(parts, x[rows])], 1)
                for rows, parts in self._blocks(x.shape[1])
            ]
        return torch.cat(values)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        self.check_shape(x)
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        vectors, shape = self.by_density(self.space.vectors(x), 1)
        return self.by_point(self._log_density(vectors), shape)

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

    def _drawn_heights(self, count: int) -> Tensor:
        if len(self.parts.df) == 0:
            return super()._drawn_heights(count)
        return self.unflattened(self._log_density(self._draw_vectors(count, self._fixed())))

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
            return Modes._make(map(self.unflattened, (self.space.points(x), masses, covariances)))

    @torch.no_grad()
    def whole_covariance(self) -> Tensor:
        x = flat_rows(self.space.vectors(self.mode), self.batch_shape).unsqueeze(1)
        return self.unflattened(self.space.covariance(x, self.parts))

    def _tempered(self, temperature: float) -> Self:
        return self._like(self.parts._replace(roots=self.parts.roots / temperature**0.5))

    def _moved(self, left: Tensor, right: Tensor) -> Density:
        if isinstance(self.space, Poses):  # whose components are not closed under a move
            return super()._moved(left, right)
        left, right = (flat_rows(m, self.batch_shape).unsqueeze(1) for m in (left, right))
        return self._like(self.space.moved(self.parts, left, right))

    def restretched(self, scales: Tensor, shift: Tensor, length_scale: float) -> Density:
        scales = pad(flat_rows(scales, self.batch_shape), (4, 0), value=1.0).unsqueeze(1)
        centres = (self.parts.centres + pad(shift, (4, 0))) * scales
        parts = self.parts._replace(centres=centres, roots=self.parts.roots / scales[..., 1:, None])
        return StudentMixture(SE(3, length_scale), parts, self.batch_shape)

    def _inverted(self) -> Density:
        if isinstance(self.space, Poses):
            return super()._inverted()
        return self._like(self.space.inverted(self.parts))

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
        return self.unflattened(torch.special.entr(weights).sum(1).exp() / weights.shape[1])

    def warn_if_doubtful(self) -> None:
        """A mode takes up to three components, and they start to merge when few are left idle."""
        if (share := float(self.components_in_use.mean())) > 0.7:
            warnings.warn(
                f"the mixture spreads its weight over {share:.0%} of its components. Either the "
                "network has learnt little, as training is too short, the learning rate too high "
                "or the inputs say little. Or the components are too few for the modes, and are "
                "merging them: then give MixtureHead more",
                stacklevel=3,
            )

    @property
    def rotation(self) -> "StudentMixture":
        """On SE(3), the mixture of the rotation alone."""
        if not isinstance(self.space, Poses):
            raise AttributeError(f"{self!r} is not on SE(3), so it has no rotation part")
        parts = rotation_part(self.parts)
        return StudentMixture(SO(3), parts, self.batch_shape, self.space.rotations)

    @property
    @torch.no_grad()
    def log_height(self) -> Tensor:
        """The log-density at the components' centres, averaged by their weights."""
        heights = self._log_density(self.parts.centres)
        return self.unflattened((self.parts.log_weights.exp() * heights).sum(1))

    def orientation_shortfall(self, x: Tensor) -> Tensor:
        """On SE(3), each component is taken at its own best translation."""
        if not isinstance(self.space, Poses):
            return self.shortfall_at(x)
        marginal, values = self.space.rotations, []
        x = marginal.vectors(x.to(self.dtype))
        for rows, parts in self._blocks(x.shape[1]):
            _, centres, roots, df = rotation_part(parts)
            heights = parts.log_weights - self.space.log_normalizers(parts.roots, df)
            distances = marginal.distances(marginal.whiteners(centres, roots), centres, x[rows])
            kernels = self.space.log_kernels(distances, df.unsqueeze(-1))
            values.append((heights.unsqueeze(-1) + kernels).logsumexp(1))
        return self.log_height.unsqueeze(1) - torch.cat(values)

    @torch.no_grad()
    def component_of(self, x: Tensor, generator: torch.Generator | None) -> "StudentMixture":
        vectors = self.by_density(self.space.vectors(x.to(self.dtype)), 1)[0]
        terms = next(self._log_terms(self.parts, vectors))[..., 0]
        chosen = torch.multinomial(terms.softmax(1), 1, generator=generator)
        rows = torch.arange(len(chosen), device=self.device).unsqueeze(1)
        parts = Components._make(part[rows, chosen] for part in self.parts)
        return self._like(parts._replace(log_weights=torch.zeros_like(parts.log_weights)))
