"""The sum in linear time, through a Nyström approximation of the base kernel.

Any positive semi-definite kernel gives a valid discrepancy. With landmarks Z it is
Σ_l μ_lᵀ K_ZZ⁻¹ μ_l, where μ_l(z) = Σ_i w_i (s_l + K_l) k(x_i, z) takes one pass over the sample.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_ksd.manifolds._factored import distance_features
from torch_ksd.manifolds._pairs import squared_distances
from torch_ksd.stein.blocks import (
    Block,
    BlockSum,
    Outputs,
    Workers,
    accumulator,
    differentiate,
)
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.factored import exponent_scale, tile_dtype
from torch_ksd.stein.landmarks import MOST_LANDMARKS, Landmarks
from torch_ksd.stein.products import Profile
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.tiled import tile_pairs, tiled_sum

_MOST_ENTRIES = 8192  # of the fields' embeddings J(x), each of which is a column of the pass


class ToleranceError(ValueError):
    """`method="linear"` cannot reach its tolerance on this sample."""


class _Moments:
    """μ `(L, m)` and Σ w_i² k_p(x_i, x_i) of one sample, as a sum over chunks of it."""

    def __init__(self, stein: SteinKernel, landmarks: Landmarks, dtype: torch.dtype) -> None:
        self.fields, self.profile, self.dtype = stein.fields, Profile(stein.kernel), dtype
        self.centre, self.points = landmarks.centre, landmarks.points - landmarks.centre
        self.learnt, self.rate = self.profile.learnt, self.profile.rate
        self.height = tile_pairs(self.points) // len(self.points)

    def _tiles(self, e: Tensor, z: Tensor, tensors: Outputs) -> Iterator[tuple[Tensor, ...]]:
        """φ and φ′ between strips of the points and the landmarks; φ alone if it is Gaussian."""
        left, right = (
            part.to(self.dtype) for part in distance_features(e, z, exponent_scale(self.rate))
        )
        for strip in left.split(self.height):
            u = strip @ right.T
            yield (u.exp2_(),) if self.rate else self.profile.at(u, tensors)

    def chunk(self, block: Block, *pieces: Tensor) -> Outputs:
        gradient, x, w, stretch = (piece.to(self.points) for piece in pieces[:4])
        e, z = stretch * (self.fields.embed(x) - self.centre), stretch * self.points
        w = w.unsqueeze(-1)
        scores = w * self.fields.score(x, gradient)
        tangents = (w * stretch).unsqueeze(-2) * self.fields.embedded_fields(x)
        count = scores.shape[-1]
        columns = torch.cat([scores, (tangents * e.unsqueeze(-2)).sum(-1), tangents.flatten(1)], -1)
        sums = e.new_zeros(())
        strips = columns.to(self.dtype).split(self.height)
        for strip, tile in zip(strips, self._tiles(e, z, pieces[4:]), strict=True):
            if self.rate:
                sums = sums + (strip.T @ tile[0]).to(e)
            else:
                parts = [strip.T[:count] @ tile[0], strip.T[count:] @ tile[1]]
                sums = sums + torch.cat(parts).to(e)
        towards = (sums[2 * count :].unflatten(0, (count, -1)) * z.T).sum(1)
        outward = sums[count : 2 * count] - towards
        peak, slope, _ = self.profile.at(e.new_zeros(()), pieces[4:])
        diagonal = peak * scores.square().sum() - 2 * slope * tangents.square().sum()
        return [sums[:count] + 2 * (self.rate or 1.0) * outward, diagonal]

    def __call__(self, sample: Sample, stretch: Tensor, chunk: int, workers: Workers) -> Outputs:
        def shortcut(
            inputs: Outputs, wanted: bool
        ) -> tuple[Outputs, Callable[[Outputs], Tensor] | None]:
            return job.run(inputs), partial(self._pull_back, job, inputs) if wanted else None

        count = self.fields.score(sample.x[:1], sample.gradient[:1]).shape[-1]
        job = BlockSum(
            self.chunk,
            [(slice(start, start + chunk),) for start in range(0, len(sample.x), chunk)],
            [(0, (0,)), (1, (0,)), (2, (0,)), *((i, ()) for i in range(3, 4 + len(self.learnt)))],
            [(0, ()), (1, ())],
            [(count, len(self.points)), ()],
            workers,
            shortcut,
        )
        return job(sample.gradient, sample.x, sample.weights, stretch, *self.learnt.values())

    def _pull_back(self, job: BlockSum, inputs: Outputs, cotangents: Outputs) -> Tensor:
        """The gradient in the density, which needs φ alone."""
        stretch, result = inputs[3], torch.zeros_like(inputs[0])
        peak, pulls = self.profile(stretch.new_zeros(()))[0], cotangents[0].T.to(self.dtype)
        for block in job.workers.share(job.blocks):
            gradient, x, w = (tensor[block] for tensor in inputs[:3])
            e = stretch * (self.fields.embed(x.to(stretch)) - self.centre)
            smoothed = torch.cat(
                [tile[0] @ pulls for tile in self._tiles(e, stretch * self.points, ())]
            )
            with torch.enable_grad():
                scores = w.unsqueeze(-1) * self.fields.score(x, gradient.requires_grad_())
                total = (scores * (smoothed + cotangents[1] * peak * scores)).sum()
                result[block] = differentiate(total, [gradient])[0]
        job.workers.pool(result)
        return result


def linear_sum(
    stein: SteinKernel,
    sample: Sample,
    factors: Tensor,
    diagonal: bool,
    tolerance: float,
    workers: Workers,
) -> Tensor:
    """`tiled_sum`, to within `tolerance` times the sum with the diagonal."""
    if sample.weights.shape[1] <= MOST_LANDMARKS:  # where the exact sum is also the cheaper one
        return tiled_sum(stein, sample, factors, diagonal, workers)
    totals = []
    for *parts, own_factors in zip(*sample, factors, strict=True):  # each needs its own landmarks
        item = Sample(*parts)
        stretch = stein.fields.entry_weights(item.x, own_factors.to(accumulator(factors))).sqrt()
        total, on_diagonal = _approximate(stein, item, stretch, tolerance, workers)
        totals.append(total if diagonal else total - on_diagonal)
    return torch.stack(totals)


def _approximate(
    stein: SteinKernel, sample: Sample, stretch: Tensor, tolerance: float, workers: Workers
) -> tuple[Tensor, Tensor]:
    first = sample.x[:1].detach()
    entries = stein.fields.score(first, first).shape[-1] * stein.fields.embed(first).shape[-1]
    if entries > _MOST_ENTRIES:
        raise ToleranceError(
            f'{stein.fields.space} of this size has too many dimensions for method="linear"; use '
            'method="tiled"'
        )
    chunk, share = min(8192, 2**21 // entries), tolerance / 2
    with torch.no_grad():
        landmarks = Landmarks(stein, sample, stretch.detach(), chunk)
    while True:
        with torch.no_grad():
            landmarks.grow(share)
        z = stretch * (landmarks.points - landmarks.centre)
        gram = stein.kernel(squared_distances(z, z).fill_diagonal_(0).clamp_min(0))
        root = torch.linalg.cholesky(gram + 1e-12 * gram.detach().diagonal().diag())
        moments = _Moments(stein, landmarks, _pass_dtype(stein, root, z, tolerance, sample.x.dtype))
        mu, on_diagonal = moments(sample, stretch, chunk, workers)
        gains = torch.linalg.solve_triangular(root, mu.T, upper=False).square().sum(-1)
        total = gains.sum() + landmarks.left_out[-1] * on_diagonal
        error = _relative_error(gains.detach(), landmarks.left_out, on_diagonal.item())
        if error <= tolerance:
            return total, on_diagonal
        if landmarks.exhausted:
            raise ToleranceError(
                f'method="linear" reached an estimated relative error of {error:.1e} with '
                f"{len(z)} landmarks, short of the tolerance {tolerance:g}. Raise tolerance, widen "
                'the kernel, or use method="tiled"'
            )
        share = landmarks.left_out[-1] * tolerance / error / 3


def _pass_dtype(
    stein: SteinKernel, root: Tensor, z: Tensor, tolerance: float, usual: torch.dtype
) -> torch.dtype:
    """The sample's dtype, unless K_ZZ⁻¹ would magnify its rounding to a tenth of the tolerance."""
    with torch.no_grad():
        inverse = torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
        noise = (2 * torch.finfo(usual).eps * root[0, 0]).square() * inverse.square().sum()
        return tile_dtype(stein.kernel, z, usual) if noise < tolerance / 10 else z.dtype


def _relative_error(gains: Tensor, left_out: list[float], on_diagonal: float) -> float:
    """An estimate of what more landmarks would add, over what these gave.

    For independent points from p that is the left-out share of the diagonal. Ties, dependence and a
    wrong p all add more, by a factor that the last quarter of the landmarks shows.
    """
    start = 3 * len(gains) // 4
    rate = gains[start:].sum().item() / max(left_out[start] - left_out[-1], 1e-15)
    return left_out[-1] * max(rate, on_diagonal) / max(gains.sum().item(), 1e-300)
