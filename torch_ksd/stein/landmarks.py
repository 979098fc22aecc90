"""Nyström landmarks for the base kernel, chosen until they explain the Stein kernel's trace.

With landmarks Z, k(x, y) ≈ k(x, Z) K_ZZ⁻¹ k(Z, y). What that leaves out is itself a positive
semi-definite kernel, whose Stein kernel can be measured on the diagonal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import uniform_like
from torch_ksd.geometry import squared_distances
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import kernel_matrix, without_diagonal
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import Sample

MOST_LANDMARKS = 4096  # whose factor takes 400 MB; a sample of no more points is summed exactly
_CANDIDATES, _PROBES = 8192, 4096  # to pick landmarks from, and to measure the error on
_BATCH = 96  # pivots a step: enough for fast matrix products, and few enough not to overlap
_LEAST_PIVOT = 1e-11  # relative; a smaller one is rounding


def _draw(masses: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to `masses`, of which there may be more than `multinomial` takes."""
    levels = masses.cumsum(0)
    targets = levels[-1] * uniform_like(levels.new_empty(count), generator)
    return torch.searchsorted(levels, targets, right=True).clamp_max(len(masses) - 1)


class _Nudged(NamedTuple):
    """Points of the sample, each with a random ± mix of the fields."""

    embedded: Tensor
    score: Tensor
    """The score along the mix."""
    along: Tensor
    """The stretched embedding's derivative along the mix."""
    moved: Tensor
    """The embedding a short step along the mix, so that even tied points span derivatives."""


def _nudge(view: View, sample: Sample, reach: Tensor, generator: torch.Generator) -> _Nudged:
    """The sample's points, each moved by up to `reach` in the stretched embedding."""
    fields, x, gradient = view.fields, sample.x.to(reach), sample.gradient.to(reach)
    scores, tangents = view.mixed(fields.score(x, gradient)), view.tangents(x)
    mix = torch.where(uniform_like(scores, generator) < 0.5, -1.0, 1.0).to(x)
    speeds = tangents.norm(dim=-1)  # a turn that barely moves this point must not be made large
    speeds = speeds.maximum(0.1 * speeds.amax(-1, True) * ~fields.unbounded(x))
    step = mix * uniform_like(scores, generator) * reach / speeds / mix.shape[-1] ** 0.5
    step = step if view.balance is None else step @ view.balance.mix.T
    along = (mix.unsqueeze(-1) * tangents).sum(-2)
    return _Nudged(
        fields.embed(x), (mix * scores).sum(-1), along, fields.embed(fields.flow(x, step))
    )


class Landmarks:
    """A randomly pivoted Cholesky factorisation over points near one sample, grown on demand.

    Its columns are the candidates, then probes: the Stein features of other points of the sample.
    `left_out[m]` is the share of the probes' squared norm that the first m landmarks miss. The
    draws use a fixed seed, so results repeat. If the landmarks are to be at `most` so many, the
    candidates and the probes are fewer in proportion.
    """

    @torch.no_grad()
    def __init__(
        self, kernel: Kernel, view: View, sample: Sample, chunk: int, most: int | None = None
    ) -> None:
        self.kernel, self.view, (fields, stretch, _) = kernel, view, view
        self.most = min(most or MOST_LANDMARKS, MOST_LANDMARKS)
        half, probe_count = (
            max(256, count * self.most // MOST_LANDMARKS) for count in (_CANDIDATES // 2, _PROBES)
        )
        self.generator = torch.Generator(stretch.device).manual_seed(0)
        peak, slope, curvature = self.kernel.profile(stretch.new_zeros(()))
        reach = 0.05 * (slope / curvature).abs().sqrt()  # a twentieth of the kernel's width

        def nudged(rows: Tensor) -> _Nudged:
            pieces = (Sample._make(part[some] for part in sample) for some in rows.split(chunk))
            parts = [_nudge(view, piece, reach, self.generator) for piece in pieces]
            return _Nudged._make(map(torch.cat, zip(*parts, strict=True)))

        # Points are also drawn in proportion to w² k_p(x, x), roughly, so that outliers are seen.
        weights = sample.weights.to(stretch)
        typical = nudged(_draw(weights, half, self.generator))
        pieces = zip(sample.x.split(chunk), sample.gradient.split(chunk), strict=True)
        scores = (view.mixed(fields.score(x, g).to(stretch)) for x, g in pieces)
        norms = torch.cat([torch.linalg.vector_norm(part, dim=-1) for part in scores]).square()
        importance = peak * norms - 2 * slope * typical.along.square().sum(-1).mean()
        rows = _draw(weights.square() * importance, half + probe_count, self.generator)
        probes, scale = nudged(rows[:probe_count]), importance[rows[:probe_count]].rsqrt()
        self.candidates = torch.cat([typical.moved, nudged(rows[probe_count:]).moved])
        self.probes, self.centre = probes.embedded, self.candidates.mean(0)
        self.score, self.along = probes.score * scale, probes.along * scale.unsqueeze(-1)
        self.total = (peak * self.score.square() - 2 * slope * self.along.square().sum(-1)).sum()
        self.residual, self.floor = peak.repeat(2 * half), _LEAST_PIVOT * peak
        self.rows = stretch.new_empty(0, 2 * half + probe_count)
        self.points = self.candidates[:0]
        self.left_out = [1.0]

    @property
    def exhausted(self) -> bool:
        return len(self.points) >= self.most or bool(self.residual.max() <= self.floor)

    def seen(self, embedded: Tensor) -> Tensor:
        """Embeddings as the kernel sees them: about the sample's centre, and stretched."""
        return self.view.stretched(embedded - self.centre)

    @torch.no_grad()
    def grow(self, share: float) -> None:
        """Add landmarks until at most `share` is left out, or no more can be added."""
        while self.left_out[-1] > share and not self.exhausted:
            masses = self.residual * (self.residual > self.floor)
            self._add(_draw(masses, _BATCH, self.generator).unique())

    def _add(self, pivots: Tensor) -> None:
        """One block step of the factorisation, on those `pivots` that still add something."""
        count = len(self.points)
        z, known = self.candidates[pivots], self.rows[:count]
        block = kernel_matrix(self.kernel, self.seen(z), self.seen(z))
        kept, root = _greedy_cholesky(block - known[:, pivots].T @ known[:, pivots], self.floor)
        self.residual[pivots] = 0
        if len(kept) == 0:
            return
        pivots, z = pivots[kept], z[kept]
        new = self._columns(z).addmm_(known[:, pivots].T, known, alpha=-1)
        new = torch.linalg.solve_triangular(root, new, upper=False)
        if count + len(new) > len(self.rows):
            self.rows = torch.cat([known, new.new_empty(count // 2 + 4 * _BATCH, new.shape[1])])
        self.rows[count : count + len(new)] = new
        self.points = torch.cat([self.points, z])
        self.residual -= new[:, : len(self.residual)].square().sum(0)
        explained = new[:, len(self.residual) :].square().sum(-1).cumsum(0) / self.total
        self.left_out += (self.left_out[-1] - explained).clamp_min(1e-15).tolist()

    def _columns(self, z: Tensor) -> Tensor:
        """The kernel between landmarks `z` and the candidates, then the probes' Stein features."""
        z, candidates, probes = map(self.seen, (z, self.candidates, self.probes))
        k, slope, _ = self.kernel.profile(squared_distances(z, probes).clamp_min(0))
        outward = (self.along * probes).sum(-1) - z @ self.along.T
        plain = kernel_matrix(self.kernel, z, candidates)
        return torch.cat([plain, self.score * k + 2 * slope * outward], -1)


def kernel_root(kernel: Kernel, z: Tensor, jitter: float = 1e-11) -> Tensor:
    """The Cholesky factor of K_ZZ for landmarks `(..., m, D)`, with a relative `jitter`."""
    gram = kernel(without_diagonal(squared_distances(z, z)).clamp_min(0))
    return torch.linalg.cholesky(gram + jitter * gram.detach().diagonal(0, -2, -1).diag_embed())


def _greedy_cholesky(matrix: Tensor, floor: Tensor) -> tuple[list[int], Tensor]:
    """The pivots that are not nearly spanned by larger ones, and their Cholesky factor."""
    kept, columns = [], []
    least = torch.maximum(floor, 1e-2 * matrix.diagonal().median())
    while (pivot := matrix.diagonal().max(0)).values > least:
        columns.append(matrix[pivot.indices] / pivot.values.sqrt())
        kept.append(int(pivot.indices))
        matrix = torch.addr(matrix, columns[-1], columns[-1], alpha=-1)
    return kept, torch.stack(columns, -1)[kept].tril() if kept else matrix
