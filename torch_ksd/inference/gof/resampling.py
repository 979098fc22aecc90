"""Null distributions: random signs, for independent and dependent points, and spectra."""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import first_failure, normal_like, uniform_like

FEWEST_POINTS = 6  # with fewer, no pattern of signs is as rare as one in twenty
CHUNK = 4096  # points whose signs are held at once: 4 MB for the default 999 resamples
_VARIANCE_LOST = 0.03  # of a series' null distribution, by signs that change; it raises the size
_FEWEST_FLIPS = 8  # in a series, on average, or the draws would be too alike to rank a statistic
_FEWEST_INDEPENDENT = 30  # points' worth, below which the autocorrelation itself is a guess


def check_draws(resamples: int, generator: torch.Generator | None) -> None:
    if not isinstance(resamples, Integral) or resamples < 1:
        raise ValueError(f"resamples must be a positive integer, got {resamples!r}")
    if generator is not None and not isinstance(generator, torch.Generator):
        kind = type(generator).__name__
        raise TypeError(
            f"generator must be a torch.Generator, got {kind}; pass other options by name"
        )


def effective_size(weights: Tensor, name: str = "x") -> Tensor:
    """(Σw)²/Σw² of weights that sum to one or to zero, or an error if it is too small."""
    if weights.shape[:-1].numel() == 0:
        raise ValueError(f"{name} is an empty batch")
    size = (weights.sum(-1).square() / weights.square().sum(-1)).nan_to_num()
    ok = size > FEWEST_POINTS - 1e-3
    if not ok.all():
        position, item = first_failure(ok.squeeze(0), name)
        raise ValueError(
            f"a test needs at least {FEWEST_POINTS} points, and {item} has, or its weights are "
            f"worth, only {size.flatten()[position]:.3g}"
        )
    return size


def present_rows(weights: Tensor) -> Tensor | slice:
    """The rows that any sample `(B, n)` gives weight. The others are no steps of a series."""
    used = (weights > 0).any(0)
    return slice(None) if used.all() else used


def _faintest(n: int) -> float:
    """The least autocorrelation that n points tell from none: 3.3 standard errors, or p = 0.001."""
    return min(3.3 / n**0.5, 0.9)


def autocorrelation_time(values: Tensor) -> Tensor:
    """How many steps of each series `(B, n, D)` are worth one independent point, `(B,)`.

    It is Geyer's initial positive sequence, for the slowest of the columns and their squares.
    Those with no clear correlation at lag 1 or 2 count as 1.
    """
    values = values[:, : max(CHUNK, (1 << 20) // values.shape[-1])]
    centred = values - values.mean(1, keepdim=True)
    centred = centred * (centred.std(1, keepdim=True) > 1e-6 * values.abs().amax(1, keepdim=True))
    values, n = torch.cat([centred, centred.square()], -1), values.shape[1]
    spectrum = torch.fft.rfft(values - values.mean(1, keepdim=True), 2 * n, 1).abs().square()
    covariances = torch.fft.irfft(spectrum, 2 * n, 1)[:, : n - n % 2]
    correlations = (covariances / covariances[:, :1]).nan_to_num(0.0)
    pairs = correlations.unflatten(1, (-1, 2)).sum(2)
    times = 2 * (pairs * (pairs > 0).cummin(1).values).sum(1) - 1
    return (
        torch.where(correlations[:, 1:3].amax(1) > _faintest(n), times, 1.0).amax(-1).clamp_min(1)
    )


class Signs(NamedTuple):
    """The wild bootstrap's ±1 processes, which change sign at each step with chance `flip`."""

    resamples: int
    flip: float
    time: Tensor | float
    generator: torch.Generator | None

    @classmethod
    def for_series(
        cls,
        series: Tensor,
        weights: Tensor,
        resamples: int,
        dependent: bool,
        flip_probability: float | None,
        generator: torch.Generator | None,
    ) -> "Signs":
        """Signs that persist for as long as the `series` `(B, n, D)` does, if it is `dependent`."""
        if flip_probability is not None and not 0 < flip_probability <= 0.5:
            raise ValueError(f"flip_probability must be in (0, 0.5], got {flip_probability}")
        if not dependent or flip_probability is not None:
            return cls(resamples, flip_probability or 0.5, 1.0, generator)
        present = [each[own > 0].unsqueeze(0) for each, own in zip(series, weights, strict=True)]
        times = torch.cat([autocorrelation_time(each) for each in present])
        time, n = times.max().item(), min(each.shape[1] for each in present)
        if n / time < _FEWEST_INDEPENDENT:
            warnings.warn(
                f"the series is worth only about {n / time:.0f} independent points, too few for "
                "the p-value to be trusted",
                stacklevel=4,
            )
        time = max(time, (1 + _faintest(n)) / (1 - _faintest(n)))  # which could have gone unseen
        # Each change of sign cuts the covariance across it: a share flip·(τ − 1/τ) of the variance.
        flip = max(_VARIANCE_LOST / (time - 1 / time), _FEWEST_FLIPS / n)
        return cls(resamples, min(flip, 0.5), times, generator)

    @property
    def in_order(self) -> bool:
        """Whether the points are taken as a series."""
        return self.flip < 0.5 or isinstance(self.time, Tensor)

    @property
    def memory(self) -> Tensor | float:
        """The autocorrelation time; for a rate of flips set by hand, about that which it suits."""
        by_hand = not isinstance(self.time, Tensor) and self.flip < 0.5
        return 1 + _VARIANCE_LOST / self.flip if by_hand else self.time

    @property
    def description(self) -> str:
        markov = f" with signs that flip at rate {self.flip:.2g}"
        return "wild bootstrap" + (markov if self.flip < 0.5 else "")

    def chunks(self, n: int, device: torch.device) -> Iterator[Tensor]:
        """`CHUNK` rows at a time of `(n, 1 + resamples)`, whose first column is all ones."""
        last = torch.ones(1, 1, dtype=torch.int8, device=device)
        for start in range(0, n, CHUNK):
            shape = (min(CHUNK, n - start), 1 + self.resamples)
            empty = torch.empty(shape, dtype=torch.float32, device=device)
            signs = 1 - 2 * (uniform_like(empty, self.generator) < self.flip).to(torch.int8)
            signs[:, 0] = 1
            if self.flip < 0.5:
                signs = last * signs.cumprod(0, dtype=torch.int8)
                last = signs[-1:]
            yield signs

    def matrix(self, n: int, device: torch.device) -> Tensor:
        return torch.cat(list(self.chunks(n, device)))


def spectral_values(
    gram: Tensor, weights: Tensor, resamples: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The V-statistic of `gram` `(B, n, n)` followed by draws of Σ λ_j Z_j², and Σ λ_j."""
    weighted = gram * weights.unsqueeze(-1) * weights.unsqueeze(-2)
    eigenvalues = torch.linalg.eigvalsh(weighted).unsqueeze(-1)
    draws = gram.new_zeros(len(gram), resamples)
    for part in eigenvalues.split(max(1, CHUNK // len(gram)), 1):
        noise = normal_like(part.float().expand(-1, -1, resamples), generator)
        draws += (part * noise.square()).sum(1)
    return torch.cat([weighted.sum((1, 2)).unsqueeze(-1), draws], -1), eigenvalues.sum((1, 2))
