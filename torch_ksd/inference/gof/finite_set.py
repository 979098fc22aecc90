"""The finite-set Stein test (mFSSD) of Xu and Matsuda, in linear time."""

from dataclasses import dataclass, replace
from numbers import Integral

import torch
from torch import Tensor

from torch_ksd._utils import full_precision
from torch_ksd.distributions import Density
from torch_ksd.geometry import widths
from torch_ksd.inference.gof.one_sample import read_tested
from torch_ksd.inference.gof.resampling import Signs, check_draws, effective_size
from torch_ksd.inference.gof.result import GofResult, conclude
from torch_ksd.inference.gof.width_search import sharpness_grid, split_rows
from torch_ksd.inference.gof.witness import Features, Moments, Witness
from torch_ksd.stein.dense import kernel_matrix
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.operators import check_operator
from torch_ksd.stein.sample import Sample

_CANDIDATES = 128  # points of the sample that are tried as starts: as many as one pass scores
_STEPS, _STEP_WIDTHS = 20, 0.1  # so a location can climb two kernel widths from its start


@dataclass(frozen=True, repr=False, eq=False)
class FiniteSetResult(GofResult):
    """A `GofResult` with the `locations`, and the whole sample's `witness` at the same width."""

    locations: Tensor
    witness: Witness


def _power(features: Features, locations: Tensor) -> Tensor:
    """The test's estimated signal over its noise, with all these `locations` together."""
    joined = ((w, f.flatten(1).unsqueeze(1)) for w, f in features.at(locations))
    return Moments.of(joined).power(features.floor)[0]


def _seeds(features: Features, count: int) -> Tensor:
    """The points of the sample that are best on their own, kept a kernel's width apart."""
    candidates = features.some_points(_CANDIDATES)
    scores, chosen = features.moments(candidates).power(features.floor), []
    scores = scores - scores.min() + 1e-9
    embedded = features.stretch * features.fields.embed(candidates)
    near = kernel_matrix(features.kernel, embedded, embedded)
    for _ in range(count):
        chosen.append(scores.argmax())
        scores = scores * (1 - near[chosen[-1]] / near[0, 0])
    return candidates[torch.stack(chosen)]


def _climbed(features: Features, start: Tensor) -> Tensor:
    """The locations after Adam has raised their `_power`, in steps of a share of a kernel width."""
    fields = features.fields
    _, slope, curvature = features.kernel.profile(start.new_zeros(()))
    speeds = (features.stretch * fields.embedded_fields(start)).norm(dim=-1)
    speeds = speeds.maximum(speeds.amax(-1, True) * ~fields.unbounded(start))
    reach = (slope / curvature).abs().sqrt() / speeds
    reach = torch.where(fields.unbounded(start), reach, reach.clamp_max(1))
    move = torch.zeros_like(reach, requires_grad=True)
    optimizer = torch.optim.Adam([move], _STEP_WIDTHS, maximize=True)
    for _ in range(_STEPS):
        with torch.enable_grad():
            value = _power(features, fields.flow(start, reach * move))
            move.grad = torch.autograd.grad(value, move)[0].nan_to_num(0.0, 0.0, 0.0)
        optimizer.step()
    return fields.flow(start, reach * move)


def _optimised(features: Features, count: int, vary_width: bool) -> tuple[Tensor, Tensor]:
    """The locations and τ with the most estimated power on these points."""
    with torch.inference_mode(False), torch.no_grad():
        sample = Sample._make(part.clone() for part in features.sample)
        grid = sharpness_grid(sample.x)[1:] if vary_width else sample.x.new_ones(1)
        trials = [replace(features, sample=sample, tau=c * features.tau) for c in grid]
        starts = [(trial, _seeds(trial, count)) for trial in trials]
        best, start = max(starts, key=lambda pair: _power(*pair).item())
        return _climbed(best, start), best.tau


@torch.no_grad()
def finite_set_test(
    p: Density,
    x: Tensor,
    locations: int | Tensor = 5,
    generator: torch.Generator | None = None,
    *,
    weights: Tensor | None = None,
    log_weights: Tensor | None = None,
    kernel: Kernel | None = None,
    order: int = 1,
    chart: bool = False,
    dependent: bool = False,
    flip_probability: float | None = None,
    resamples: int = 999,
    counts: Tensor | None = None,
) -> FiniteSetResult:
    """Test `p` against one sample `(n, *point)` by the witness at a few places, in linear time.

    The statistic is the mean square of the witness there. The options are those of `gof_test`.

    >>> x = tk.VonMisesFisher([0.0, 0.0, 10.0]).sample(300)
    >>> result = tk.finite_set_test(tk.VonMisesFisher([0.0, 0.0, 1.0]), x, locations=2)
    >>> result.locations.shape, bool(result.pvalue < 0.01)
    (torch.Size([2, 3]), True)

    Args:
        p: The density.
        x: One sample, `(n, *point)`.
        locations: Points `(J, *point)`, or their number. Those are then optimised for power, with
            the width if no kernel is named, on 30% of the sample (8,192 at most). The rest is
            tested.
        generator: The source of random numbers; by default torch's global one.
        weights: Non-negative weights `(..., n)` of the points, such as importance ratios.
        log_weights: The logarithms of the weights, in their place.
        kernel: By default a Gaussian that follows the sample's spread.
        order: With 1, as in the paper, locations settle on the flanks of a bump. With 2 they settle
            on its top.
        chart: As for `stein_gram`.
        dependent: Whether the points are a time series, in order, as for `gof_test`.
        flip_probability: The bootstrap's rate of sign changes, to set that by hand.
        resamples: The number of draws from the null distribution.
        counts: For binned data, how often each point was seen.
    """
    check_operator(order, chart, (1, 2))
    check_draws(resamples, generator)
    if not isinstance(locations, Tensor | Integral):
        raise TypeError(f"locations must be a number or points, got {type(locations).__name__}")
    sample, result_format = read_tested(p, x, weights, log_weights, counts)
    with full_precision(x):
        tested = whole = Features.of(p, sample, kernel, widths.FINITE_SET_TEST, order, chart)
        if not isinstance(locations, Tensor):
            if locations < 1:
                raise ValueError(f"locations must be at least 1, got {locations}")
            in_order = dependent or flip_probability is not None
            training, rest = split_rows(sample.weights, in_order, generator)
            locations, tau = _optimised(whole.subset(training), locations, kernel is None)
            whole = replace(whole, tau=tau)
            tested = whole.subset(rest)
        locations, (points, _, shares) = whole.read(locations), tested.sample
        if len(locations) == 0:
            raise ValueError("locations holds no point")
        series = p.fields.embed(points)
        signs = Signs.for_series(series, shares, resamples, dependent, flip_probability, generator)
        sums, chunks = shares.new_zeros(()), signs.chunks(shares.shape[1], shares.device)
        for (w, f), columns in zip(tested.at(locations), chunks, strict=True):
            sums = sums + (w.unsqueeze(-1) * f.flatten(1)).T @ columns.to(f)
    method = f"finite-set Stein discrepancy at {len(locations)} locations, {signs.description}"
    size = effective_size(shares) / signs.time
    result = conclude(sums.square().mean(0, keepdim=True), size, whole.tau, method, result_format)
    locations, witness = locations.to(result_format.dtype), Witness(whole, result_format.dtype)
    return FiniteSetResult(**vars(result), locations=locations, witness=witness)
