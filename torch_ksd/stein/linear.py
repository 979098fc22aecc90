"""The sum in linear time, through a Nyström approximation of the base kernel.

Any positive semi-definite kernel gives a valid discrepancy, and so does the low-rank one that some
landmarks Z span. For that kernel the squared discrepancy is
Σ_l μ_lᵀ K_ZZ⁻¹ μ_l, where μ_l(z) = Σ_i w_i (s_l + K_l) k(x_i, z) takes one pass over the sample.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_ksd._utils import accumulator, lower_inverse
from torch_ksd.geometry import distance_features, with_ones
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.factored import exponent_scale, gaussian_rate, kernel_tile_pairs, tile_dtype
from torch_ksd.stein.landmarks import MOST_LANDMARKS, Landmarks, kernel_root
from torch_ksd.stein.recompute import Learnt, Named, Output, PullBack, TileSum, differentiate
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.tiled import tiled_sum
from torch_ksd.stein.tiles import WHOLE, Tile, Tiling, Workers, banded, thread_bands

MOST_ENTRIES = 8192  # of the fields' embeddings J(x), each of which is a column of the pass


class ToleranceError(ValueError):
    """`method="linear"` cannot reach its tolerance on this sample."""


class _Moments:
    """μ `(L, m)` at m landmarks, and Σ w_i² k_p(x_i, x_i), of one sample with no batch axis.

    As K_l φ(‖e − z‖²) = 2 φ′ J_l·(e − z), μ needs the products of φ with the scores, and of φ′ with
    J·e and with J. Where the fields turn the embedding, J_l(e)·(e − z) = J_l(z)·(e − z), and e and
    1 take the place of those many columns. The sample goes in chunks, and each chunk in strips that
    stay in cache.
    """

    def __init__(self, stein: SteinKernel, landmarks: Landmarks, dtype: torch.dtype) -> None:
        self.fields, self.kernel, self.dtype = stein.fields, stein.kernel, dtype
        self.centre, self.points = landmarks.centre, landmarks.points - landmarks.centre
        self.learnt = Learnt(self.kernel)
        self.rate = None if self.learnt.tensors else gaussian_rate(self.kernel)
        pairs = kernel_tile_pairs(self.points, self.rate)
        self.height = 16 * max(1, pairs // len(self.points) // 16)

    def _strips(self, e: Tensor, z: Tensor, pieces: Named) -> Iterator[tuple[Tensor, ...]]:
        """φ and φ′ `(bands, ·, m)` between strips of the points and the landmarks.

        For a Gaussian kernel it is φ alone, which holds only until the next strip is asked for.
        """
        left, right = distance_features(e, z, exponent_scale(self.rate))
        left, right = left.to(self.dtype).T[None], right.to(self.dtype).T.contiguous()
        reused = None if torch.is_grad_enabled() else left.new_empty(self.height, len(z))
        for strip in left.split(self.height, -1):
            rows = banded(strip, thread_bands(strip)).mT
            out = None if reused is None else reused[: strip.shape[-1]].view(len(rows), -1, len(z))
            u = torch.bmm(rows, right.expand(len(rows), -1, -1), out=out)
            yield (u.exp2_(),) if self.rate else self.learnt.call(pieces, self.kernel.profile, u)

    def _products(
        self, e: Tensor, z: Tensor, plain: Tensor, sloped: Tensor, pieces: Named
    ) -> Tensor:
        """The sums `(·, m)` over the points of `plain` times φ, then of `sloped` times φ′."""
        count, sums = plain.shape[-1], e.new_zeros(())
        strips = torch.cat([plain.T, sloped.T]).to(self.dtype)[None].split(self.height, -1)
        for strip, profile in zip(strips, self._strips(e, z, pieces), strict=True):
            rows = banded(strip, len(profile[0]))
            parts = [rows] if self.rate else [rows[:, :count], rows[:, count:]]
            products = [torch.bmm(part, k) for part, k in zip(parts, profile, strict=False)]
            sums = sums + (products[0] if self.rate else torch.cat(products, 1)).sum(0).to(e)
        return sums

    def _chunk(self, tile: Tile, pieces: Named) -> Named:
        x, gradient, w, stretch = (pieces[k].to(self.points) for k in (*Sample._fields, "stretch"))
        e, z = stretch * (self.fields.embed(x) - self.centre), stretch * self.points
        scores = w.unsqueeze(-1) * self.fields.score(x, gradient)
        count = scores.shape[-1]
        if self.fields.turns_embedding():
            sums = self._products(e, z, scores, w.unsqueeze(-1) * with_ones(e), pieces)
            places = (self.points + self.centre).view(-1, *x.shape[1:])
            tangents = stretch * self.fields.embedded_fields(places)
            outward = torch.einsum("mld,dm->lm", tangents, sums[count:-1] - sums[-1] * z.T)
            speeds = w.square().sum() * tangents[0].square().sum()  # the same at every point
        else:
            tangents = (w.unsqueeze(-1) * stretch).unsqueeze(-2) * self.fields.embedded_fields(x)
            sloped = torch.cat([(tangents * e.unsqueeze(-2)).sum(-1), tangents.flatten(1)], -1)
            sums = self._products(e, z, scores, sloped, pieces)
            towards = (sums[2 * count :].unflatten(0, (count, -1)) * z.T).sum(1)
            outward, speeds = sums[count : 2 * count] - towards, tangents.square().sum()
        peak, slope, _ = self.learnt.call(pieces, self.kernel.profile, e.new_zeros(()))
        mu = sums[:count] + 2 * (self.rate or 1.0) * outward
        return {"mu": mu, "diagonal": peak * scores.square().sum() - 2 * slope * speeds}

    def __call__(self, sample: Sample, stretch: Tensor, chunk: int, workers: Workers) -> Named:
        def shortcut(inputs: Named, wanted: list[str]) -> tuple[Named, PullBack | None]:
            pull_back = partial(self._pull_back, job, inputs) if wanted == ["gradient"] else None
            return job.run(inputs), pull_back

        shape = self.fields.field_count(sample.x[:1]), len(self.points)
        outputs = {"mu": Output(WHOLE, shape), "diagonal": Output(WHOLE, ())}
        axes = dict.fromkeys(Sample._fields, ("rows",))
        tiling = Tiling((1, len(sample.x), 1), (1, chunk, 1))
        job = TileSum(self._chunk, tiling, axes, outputs, workers, shortcut)
        return job({**sample._asdict(), "stretch": stretch, **self.learnt.tensors})

    def _pull_back(self, job: TileSum, inputs: Named, cotangents: Named) -> Named:
        """The gradient in the density, which enters through the scores, and so needs φ alone."""
        stretch, result = inputs["stretch"], torch.zeros_like(inputs["gradient"])
        peak, pulls = self.kernel(stretch.new_zeros(())), cotangents["mu"].to(self.dtype)
        for tile in job.workers.share(job.tiling):
            x, gradient, w = (inputs[name][tile.rows] for name in Sample._fields)
            e = stretch * (self.fields.embed(x.to(stretch)) - self.centre)
            strips = self._strips(e, stretch * self.points, inputs)
            sums = [torch.bmm(pulls.expand(len(k), -1, -1), k.mT) for k, *_ in strips]
            smoothed = torch.cat([part.mT.flatten(0, 1) for part in sums])
            with torch.enable_grad():
                scores = w.unsqueeze(-1) * self.fields.score(x, gradient.requires_grad_())
                total = (scores * (smoothed + cotangents["diagonal"] * peak * scores)).sum()
                result[tile.rows] = differentiate(total, [gradient])[0]
        job.workers.pool(result)
        return {"gradient": result}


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
    """The V-statistic of one sample and its diagonal, with landmarks added until they suffice.

    The first round leaves out half of the tolerance. A later one aims at a third of what the last
    estimate asks for, so that two rounds are nearly always enough.
    """
    first = sample.x[:1].detach()
    entries = stein.fields.field_count(first) * stein.fields.embed(first).shape[-1]
    if entries > MOST_ENTRIES:
        raise ToleranceError(
            f'{stein.fields.space} of this size has too many dimensions for method="linear"; use '
            'method="tiled"'
        )
    chunk, share = min(32768, 2**21 // entries), tolerance / 2  # 16 MB of columns a chunk
    landmarks = Landmarks(stein.kernel, View(stein.fields, stretch.detach()), sample, chunk)
    while True:
        landmarks.grow(share)
        z = stretch * (landmarks.points - landmarks.centre)
        root = kernel_root(stein.kernel, z, 1e-12)
        moments = _Moments(stein, landmarks, _pass_dtype(stein, root, z, tolerance, sample.x.dtype))
        mu, on_diagonal = moments(sample, stretch, chunk, workers).values()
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


@torch.no_grad()
def _pass_dtype(
    stein: SteinKernel, root: Tensor, z: Tensor, tolerance: float, usual: torch.dtype
) -> torch.dtype:
    """The sample's dtype, unless K_ZZ⁻¹ would magnify its rounding to a tenth of the tolerance."""
    noise = (2 * torch.finfo(usual).eps * root[0, 0]).square() * lower_inverse(root).square().sum()
    return tile_dtype(stein.kernel, z, usual) if noise < tolerance / 10 else z.dtype


def _relative_error(gains: Tensor, left_out: list[float], on_diagonal: float) -> float:
    """An estimate of what more landmarks would add, over what these gave.

    For independent points from p that is the left-out share of the diagonal. Ties, dependence and a
    wrong p all add more, by a factor that the last quarter of the landmarks shows.
    """
    start = 3 * len(gains) // 4
    rate = gains[start:].sum().item() / max(left_out[start] - left_out[-1], 1e-15)
    return left_out[-1] * max(rate, on_diagonal) / max(gains.sum().item(), 1e-300)
