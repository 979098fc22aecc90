"""The goodness-of-fit test of one density."""

import torch
from torch import Size, Tensor

from torch_ksd._utils import accumulator, check_choice, full_precision, normalised, showing_progress
from torch_ksd.distributions import Density
from torch_ksd.geometry import read_weights, widths
from torch_ksd.inference.gof.guards import Tested, sample_guards
from torch_ksd.inference.gof.low_rank import Groups, description, low_ranks, wants_linear
from torch_ksd.inference.gof.resampling import (
    Signs,
    check_draws,
    effective_size,
    present_rows,
    spectral_values,
)
from torch_ksd.inference.gof.result import GofResult, conclude
from torch_ksd.inference.gof.width_search import aggregated, sharpness_grid, split_rows
from torch_ksd.stein.dense import SteinKernel, pair_mass, stretches
from torch_ksd.stein.gram import Gram
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.operators import check_operator, operator_gram, plain_gram
from torch_ksd.stein.sample import ResultFormat, Sample, read_sample, repeated_rows, sample_size

_NAMES = ("MMD", "first-order KSD", "second-order KSD")


def read_tested(
    p: Density,
    x: Tensor,
    weights: Tensor | None,
    log_weights: Tensor | None,
    counts: Tensor | None = None,
) -> tuple[Sample, ResultFormat]:
    """The samples with one batch axis in float64, and the format of the caller's results."""
    n = sample_size(p, x)
    if counts is not None:
        x, weights = repeated_rows(x, p.fields.point_ndim, counts, weights, log_weights)
        n, log_weights = sample_size(p, x), None
    effective_size(torch.ones(1, n))
    given = read_weights(weights, log_weights, n, x.device)
    if given is not None:
        effective_size(given := normalised(given))
    with full_precision(x):
        sample = read_sample(p, x.as_subclass(Tensor), given)
    result_format = ResultFormat(sample.weights.shape[:-1], sample.x.dtype)
    x, gradient, shares = (part.to(accumulator(x)) for part in sample.flattened())
    rows = present_rows(shares)
    return Sample(x[:, rows], gradient[:, rows], normalised(shares[:, rows])), result_format


def _gram_of_differences(
    p: Density, stein: SteinKernel, sample: Sample, batch: Size, generator: torch.Generator | None
) -> tuple[Gram, Tensor]:
    """The Gram matrix of order 0, in which each point is set against a draw from `p`, and its τ.

    A bootstrap sign then swaps the point and its draw, so the test is exact.
    """
    x, _, weights = sample
    if p.point_shape is None:
        raise ValueError("order=0 draws from p, so its Density needs a point_shape")
    if p.batch_shape and batch[-len(p.batch_shape) :] != p.batch_shape:
        raise ValueError("for order=0, the batch shape of x must end in that of the density")
    outer = batch[: len(batch) - len(p.batch_shape)]
    draws = p.sample((*outer, x.shape[1]), generator).reshape(x.shape).to(x)
    factors = stein.factor_weights(torch.cat([x, draws], 1), weights.repeat(1, 2))
    stretch = stretches(p.fields, x, factors)
    return plain_gram(stein.kernel, *(stretch * p.fields.embed(y) for y in (x, draws))), factors


@torch.no_grad()
def gof_test(
    p: Density,
    x: Tensor,
    generator: torch.Generator | None = None,
    *,
    weights: Tensor | None = None,
    log_weights: Tensor | None = None,
    kernel: Kernel | None = None,
    width: str = "fixed",
    order: int = 1,
    chart: bool = False,
    statistic: str = "V",
    null: str = "wild",
    dependent: bool = False,
    flip_probability: float | None = None,
    resamples: int = 999,
    counts: Tensor | None = None,
    guards: bool = True,
    method: str = "auto",
    progress: bool = False,
) -> GofResult:
    """Test that `x` was drawn from `p`. If `p` was fitted to `x`, use `composite_test`.

    The statistic is `ksd_squared`. Its distribution if `p` holds is imitated by the wild bootstrap,
    which gives each point a random sign.

    >>> x = tk.MatrixFisher(10 * torch.eye(3)).sample(200)
    >>> bool(tk.gof_test(tk.MatrixFisher(4 * torch.eye(3)), x).pvalue < 0.01)
    True

    Args:
        x: Points `(..., n, *point)`; leading axes are separate tests.
        generator: The source of random numbers; by default torch's global one.
        weights: Importance ratios, not `counts`; or their logarithms as `log_weights`.
        kernel: By default a Gaussian whose τ is 2.5 over the sample's mean squared distance,
            and less in proportion below 100 points.
        width: `"fixed"` takes the kernel as it is. The others try it from twice to an eighth as
            wide: `"split"` picks the most powerful on 30% of the points and tests the rest, and
            `"aggregate"` combines all, with −log of the least p-value as the statistic.
        order: Of the operator, as for `stein_gram`. Order 0 is the MMD against n draws from `p`.
        chart: As for `stein_gram`.
        statistic: `"V"` or `"U"`. They differ by the diagonal, and give one p-value.
        null: `"wild"` needs memory linear in n. `"spectral"` needs the Gram matrix's eigenvalues.
        dependent: Whether the points are a time series, in order. The bootstrap's signs then
            persist, for as long as the series' autocorrelation asks.
        flip_probability: The chance that a sign changes at each step, to set that by hand.
        resamples: The number of draws from the null distribution.
        counts: For binned data, how often each point was seen. The result is that of repeated rows.
        guards: Whether to check too, if `p` has an exact sampler, for far outliers and for wrong
            weights of far-apart modes, which no score can see. False gives the papers' test alone.
        method: `"linear"` takes time linear in n. Its level is the same, and its statistic falls a
            little short of the exact one, which `"tiled"` and `"dense"` give. `"auto"` is linear
            above 4,096 points, unless `width`, `order`, `chart` or `null` is changed.
        progress: Whether to show progress bars.
    """
    check_operator(order, chart, (0, 1, 2))
    check_draws(resamples, generator)
    check_choice("width", width, ("fixed", "split", "aggregate"))
    check_choice("statistic", statistic, ("V", "U"))
    check_choice("null", null, ("wild", "spectral"))
    in_order = dependent or flip_probability is not None
    if null == "spectral" and (in_order or width == "aggregate"):
        raise ValueError('dependent points and width="aggregate" need null="wild"')
    sample, result_format = read_tested(p, x, weights, log_weights, counts)
    plain = (width, order, chart, null) == ("fixed", 1, False, "wild")
    linear = wants_linear(
        method, sample.x.shape[1], plain, "the default width, order, chart and null"
    )
    with full_precision(x), showing_progress(progress):
        stein = SteinKernel(p.fields, kernel, widths.for_test(sample.x.shape[1]))
        shares, ranks = sample.weights, None
        if order == 0:
            gram, factors = _gram_of_differences(
                p, stein, sample, result_format.batch_shape, generator
            )
        else:
            factors = stein.factor_weights(sample.x, shares)
            ranks = low_ranks(stein, sample, factors, True, method) if linear else None
            gram = operator_gram(stein, sample, factors, order, chart, balanced=not ranks)
        grid, series = sharpness_grid(shares), p.fields.embed(sample.x)
        sharpness = shares.new_ones(len(shares), 1)
        if width == "split":
            training, rest = split_rows(shares, in_order, generator)
            trial = gram.subset(training).sharpened(grid)
            sharpness = grid[trial.signal_to_noise(normalised(shares[:, training])).argmax(0)]
            gram, shares = gram.subset(rest), normalised(shares[:, rest])
            series = series[:, rest]
        gram = gram.sharpened(grid if width == "aggregate" else sharpness.T)
        size = effective_size(shares, "the tested part of x")
        signs = Signs.for_series(series, shares, resamples, dependent, flip_probability, generator)
        if null == "spectral":
            values, trace = spectral_values(gram.dense()[0], shares, resamples, generator)
        elif ranks:
            groups = Groups.dealt(shares.shape[1], signs, shares.device)
            columns = groups.columns(signs)
            forms = [each.forms(groups, columns) for each in ranks]
            values, trace = map(torch.stack, zip(*forms, strict=True))
        else:
            values, trace = gram.forms(shares, signs.matrix(shares.shape[1], shares.device))
        if statistic == "U":
            values = (values - trace.unsqueeze(-1)) / pair_mass(shares).unsqueeze(-1)
        if width == "aggregate":
            values, sharpness = aggregated(values, grid)
        points = sample.x.view(*result_format.batch_shape, *sample.x.shape[1:])
        tested = Tested(points, sample.weights, signs.memory)
        found = sample_guards(p, tested, generator) if guards else None
    words = [
        _NAMES[order] + " in a chart" * chart + description(ranks),
        *{"split": ["width chosen on a split"], "aggregate": ["five widths"]}.get(width, []),
        "spectrum" if null == "spectral" else signs.description,
    ]
    values, tau = values.view(len(shares), -1), sharpness * factors
    return conclude(values, size / signs.time, tau, ", ".join(words), result_format, found)
