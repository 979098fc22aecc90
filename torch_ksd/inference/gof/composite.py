"""The test that some member of a family fits."""

from functools import partial

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import check_choice, full_precision, showing_progress
from torch_ksd.distributions import rebuilt
from torch_ksd.geometry import SphereFields, killing_fields, widths
from torch_ksd.inference.estimation.data import Data, read_data, space_of
from torch_ksd.inference.estimation.equations import MOST_SLOPES
from torch_ksd.inference.estimation.stray_mass import warn_if_misplaced
from torch_ksd.inference.gof.fitted import fit_member, fit_mixture, simulated_values
from torch_ksd.inference.gof.guards import Tested, sample_guards
from torch_ksd.inference.gof.low_rank import description, low_ranks, wants_linear
from torch_ksd.inference.gof.refit import FitEffect, low_rank_forms, refit_changes
from torch_ksd.inference.gof.resampling import (
    Signs,
    check_draws,
    effective_size,
    present_rows,
    spectral_values,
)
from torch_ksd.inference.gof.result import CompositeResult, conclude
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.operators import operator_gram
from torch_ksd.stein.sample import Sample, repeated_rows


def _is_large(family: object, x: Tensor, manifold: geoopt.Manifold | None) -> bool:
    """Whether `family` has a fit in closed form here, but too many fields for the correction."""
    fields = killing_fields(space_of(family, x, manifold))
    if not isinstance(fields, SphereFields) or x.dim() < 2:
        return False
    return fields.field_count(x) * x.shape[-1] > MOST_SLOPES


@torch.no_grad()
def composite_test(
    family: object,
    x: Tensor,
    generator: torch.Generator | None = None,
    *,
    weights: Tensor | None = None,
    log_weights: Tensor | None = None,
    manifold: geoopt.Manifold | None = None,
    kernel: Kernel | None = None,
    components: int = 1,
    null: str = "auto",
    dependent: bool = False,
    flip_probability: float | None = None,
    resamples: int | None = None,
    counts: Tensor | None = None,
    guards: bool = True,
    method: str = "auto",
    progress: bool = False,
) -> CompositeResult:
    """Fit `family` to `x` `(..., n, *point)`, and test that the fitted density holds.

    `family` and `manifold` are as for `mksde`, and the other options as for `gof_test`.

    >>> axes = tk.Bingham(torch.diag(torch.tensor([9.0, 6.0, 0.0]))).sample(300)
    >>> bool(tk.composite_test(tk.VonMisesFisher, axes).pvalue < 0.01)
    True

    Args:
        family: As for `mksde`.
        x: The sample, `(..., n, *point)`.
        generator: The source of random numbers; by default torch's global one.
        weights: Non-negative weights `(..., n)` of the points, such as importance ratios.
        log_weights: The logarithms of the weights, in their place.
        manifold: As for `mksde`.
        kernel: The test's; the fit takes `mksde`'s default. By default a Gaussian whose τ is 4 over
            the sample's mean squared distance: the fit takes up what a wider one would see. For a
            mixture, it is narrowed to suit the components.
        components: If above 1, a mixture is fitted by `ksd_em`, and tested.
        null: `"corrected"` is the wild bootstrap, with each draw refitted to first order.
            `"parametric"` draws samples from the fit and refits each. `"auto"` is the first, or
            the second for a module or a sphere of over 50 dimensions. `"uncorrected"` is Algorithm
            1 of Qu, Fan and Vemuri, which fits by `kernel` too. It ignores the fit, and so rejects
            far too seldom.
        dependent: Whether the points are a time series, in order, as for `gof_test`.
        flip_probability: The bootstrap's rate of sign changes, to set that by hand.
        resamples: By default 999, or 199 for `"parametric"`.
        counts: For binned data, how often each point was seen.
        guards: As for `gof_test`. `"uncorrected"` has none, and a mixture's weights are fitted.
        method: As for `gof_test`, if `null` is `"corrected"`. In linear time, so is the fit.
        progress: Whether to show progress bars.
    """
    check_choice("null", null, ("auto", "corrected", "parametric", "uncorrected"))
    is_module = isinstance(family, nn.Module)
    too_large = null in ("auto", "corrected") and not is_module and _is_large(family, x, manifold)
    if too_large and (null == "corrected" or dependent or flip_probability or components != 1):
        raise ValueError(
            'on a sphere of this size only null="parametric" is possible, which needs independent '
            "points and one component"
        )
    null = ("parametric" if is_module or too_large else "corrected") if null == "auto" else null
    resamples = (199 if null == "parametric" else 999) if resamples is None else resamples
    check_draws(resamples, generator)
    if null != "corrected" and (dependent or flip_probability is not None or components != 1):
        raise ValueError('dependent points and mixtures need null="corrected"')
    if is_module and (manifold is None or null == "corrected"):
        raise ValueError('a module needs manifold=, and null="parametric" or "uncorrected"')
    if isinstance(x, Tensor) and x.shape[:1] == (0,):
        effective_size(x.new_ones(1, 0))  # which says how many points a test needs
    if counts is not None:
        ndim = space_of(family, x, manifold).ndim
        (x, weights), log_weights = repeated_rows(x, ndim, counts, weights, log_weights), None
    data, result_format = read_data(family, x, weights, log_weights, manifold)
    fields = data.fields
    size, rows = effective_size(data.weights), present_rows(data.weights)
    data = Data(fields, data.x[:, rows], shares := data.weights[:, rows])
    if null == "parametric" and (size < 0.9999 * (shares > 0).sum(-1)).any():
        raise ValueError('null="parametric" cannot imitate unequal weights')
    if result_format.batch_shape and (is_module or components != 1):
        raise ValueError("a module or a mixture is tested on one sample at a time, (n, *point)")
    linear = wants_linear(method, shares.shape[1], null == "corrected", 'null="corrected"')
    with full_precision(x), showing_progress(progress):
        width, ranks = widths.COMPOSITE_TEST, None
        if components == 1:
            fitted = fit_member(family, data, kernel if null == "uncorrected" else None, linear)
            if fitted.solution is not None and not fitted.density.has_one_mode:
                warn_if_misplaced(fitted.density, data, result_format.batch_shape)
            density = fitted.density if is_module else rebuilt(fitted.density, *result_format)
        else:
            dtype = result_format.dtype
            fitted, width = fit_mixture(family, data, components, dtype, linear, generator)
            density = fitted.density
        stein = SteinKernel(fields, kernel, width)
        factors = stein.factor_weights(data.x, shares)
        balanced = components == 1  # a mixture's kernel is narrowed instead
        sample = Sample(data.x, fitted.gradient, shares)
        gram = partial(operator_gram, stein, sample, factors, balanced=balanced)
        time: Tensor | float = 1.0
        if null == "parametric":
            values = simulated_values(family, fitted, data, stein, resamples, generator)
            source = "U-statistic, parametric bootstrap"
        elif null == "uncorrected" or fitted.solution is None:
            values = spectral_values(gram().dense()[0], shares, resamples, generator)[0]
            source = "spectrum, not corrected for the fit"
        else:
            series = fields.embed(data.x)
            signs = Signs.for_series(
                series, shares, resamples, dependent, flip_probability, generator
            )
            if linear and (ranks := low_ranks(stein, sample, factors, balanced, method)):
                values = low_rank_forms(*fitted.solution, ranks, signs)
            else:
                columns = signs.matrix(shares.shape[1], shares.device)
                changes = refit_changes(*fitted.solution, kernel, width, balanced, columns)
                values = gram().forms(shares, columns)[0][0] + changes
            source, size = f"{signs.description}, corrected for the fit", size / signs.time
            time = signs.memory
        found = None
        if guards and null != "uncorrected" and fitted.solution is not None:
            tested, effect = Tested(data.x, shares, time), partial(FitEffect, *fitted.solution)
            found = sample_guards(fitted.density, tested, generator, effect, components == 1)
    words = f"first-order KSD{description(ranks)}, {source}"
    result = conclude(values, size, factors, words, result_format, found)
    return CompositeResult(**vars(result), density=density)
