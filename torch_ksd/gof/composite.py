"""The test that some member of a family fits."""

import math
import warnings
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import full_precision, require_tensors
from torch_ksd.densities.base import Density
from torch_ksd.densities.family import rebuilt
from torch_ksd.estimation.em import ksd_em
from torch_ksd.estimation.energy import fit_energy
from torch_ksd.estimation.equations import Equations
from torch_ksd.estimation.fit import IdentificationError, solution_of
from torch_ksd.estimation.mixture_model import mixture_model
from torch_ksd.estimation.mksde import fit_model, read_data
from torch_ksd.estimation.models import NARROW, Data, resolve_family
from torch_ksd.gof.refit import refit_changes
from torch_ksd.gof.resampling import (
    Signs,
    check_choice,
    check_draws,
    effective_size,
    present_rows,
    spectral_values,
)
from torch_ksd.gof.result import CompositeResult, conclude
from torch_ksd.kernels import Kernel
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.stein.adaptive import AdaptiveKernel
from torch_ksd.stein.operators import balanced_gram, operator_gram
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import Plan, statistic_of

_MAX_STEPS, _POINTS_AT_ONCE = 200, 1 << 13
_UNCONVERGED = "a fit did not converge, which makes its statistic too large"


class _Fitted(NamedTuple):
    density: Density
    """In float64 with one batch axis, unless it is a module's or a mixture."""
    gradient: Tensor
    solution: tuple[Equations, Tensor] | None


def _fit(family: object, data: Data, kernel: Kernel | None = None) -> _Fitted:
    """By `mksde`. A narrow radial kernel's bias would read as misfit, so the default loses it."""
    if isinstance(family, nn.Module):
        p = fit_energy(family, data, kernel, Plan(), _MAX_STEPS)[0]
        return _Fitted(p, p.gradient(data.x[0].to(p.dtype))[None].double(), None)
    model = resolve_family(family, data.x, data.fields.manifold)[0](data)
    debias = kernel is None and model.degree == 0 and model.width == NARROW
    fit = fit_model(model, data, kernel, Plan(), _MAX_STEPS, data.x.new_empty(len(data.x)), debias)
    if not fit.converged.all():
        warnings.warn(_UNCONVERGED, stacklevel=2)
    return _Fitted(fit.density, fit.density.gradient(data.x), solution_of(fit))


def _refitted(family: object, data: Data, stein: AdaptiveKernel) -> Tensor:
    """The U-statistic of each sample at its own fit; infinite, to be safe, where there is none."""
    try:
        sample = Sample(data.x, _fit(family, data).gradient, data.weights)
    except IdentificationError:
        if len(data.x) == 1:
            return data.x.new_full([1], math.inf)
        halves = zip(data.x.chunk(2), data.weights.chunk(2), strict=True)
        return torch.cat([_refitted(family, Data(data.fields, *half), stein) for half in halves])
    return statistic_of(stein, sample, Plan("U"))


def _simulated(
    family: object,
    fitted: _Fitted,
    data: Data,
    stein: AdaptiveKernel,
    resamples: int,
    generator: torch.Generator | None,
) -> Tensor:
    rows = []
    for item, n in enumerate((data.weights > 0).sum(-1).tolist()):
        if isinstance(family, nn.Module):
            p, family, size = fitted.density, fitted.density.module, 1
        else:
            p, size = rebuilt(fitted.density, (), torch.float64, item), 1 + _POINTS_AT_ONCE // n
        samples = p.sample((resamples, n), generator).double().split(size)
        sets = (Data(data.fields, x, x.new_full(x.shape[:2], 1 / n)) for x in samples)
        rows.append(torch.cat([_refitted(family, each, stein) for each in sets]))
    observed = statistic_of(stein, Sample(data.x, fitted.gradient, data.weights), Plan("U"))
    return torch.cat([observed.unsqueeze(-1), torch.stack(rows)], -1)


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
) -> CompositeResult:
    """Fit `family` to `x` `(..., n, *point)`, and test that the fitted density holds.

    `family` and `manifold` are as for `mksde`, and the other options as for `gof_test`.

    Args:
        kernel: The test's; the fit takes `mksde`'s default. By default a Gaussian whose τ is 4 over
            the sample's mean squared distance: the fit takes up what a wider one would see. For a
            mixture, it is narrowed to suit the components.
        components: If above 1, a mixture is fitted by `ksd_em`, and tested.
        null: `"corrected"` is the wild bootstrap, with each draw refitted to first order.
            `"parametric"` draws samples from the fit and refits each. `"auto"` is the first, or
            for a module the second. `"uncorrected"` is Algorithm 1 of Qu, Fan and Vemuri, which
            fits by `kernel` too. It ignores the fit, and so rejects far too seldom.
        resamples: By default 999, or 199 for `"parametric"`.
    """
    check_choice("null", null, ("auto", "corrected", "parametric", "uncorrected"))
    is_module = isinstance(family, nn.Module)
    null = ("parametric" if is_module else "corrected") if null == "auto" else null
    resamples = (199 if null == "parametric" else 999) if resamples is None else resamples
    check_draws(resamples, generator)
    if null != "corrected" and (dependent or flip_probability is not None or components != 1):
        raise ValueError('dependent points and mixtures need null="corrected"')
    if is_module and (manifold is None or null == "corrected"):
        raise ValueError('a module needs manifold=, and null="parametric" or "uncorrected"')
    require_tensors(x=x)
    fields = killing_fields(manifold if is_module else resolve_family(family, x, manifold)[1])
    if x.dim() > fields.point_ndim:
        effective_size(torch.ones(1, x.shape[-fields.point_ndim - 1]))
    data, like = read_data(fields, x, weights, log_weights)
    size, rows = effective_size(data.weights), present_rows(data.weights)
    data = Data(fields, data.x[:, rows], shares := data.weights[:, rows])
    if null == "parametric" and (size < 0.9999 * (shares > 0).sum(-1)).any():
        raise ValueError('null="parametric" cannot imitate unequal weights')
    if like.dim() > 0 and (is_module or components != 1):
        raise ValueError("a module or a mixture is tested on one sample at a time, (n, *point)")
    with full_precision(x):
        width = NARROW
        if components == 1:
            fitted = _fit(family, data, kernel if null == "uncorrected" else None)
            density = (
                fitted.density if is_module else rebuilt(fitted.density, like.shape, like.dtype)
            )
        else:
            mixture = ksd_em(
                family,
                data.x[0].to(like.dtype),
                components,
                generator,
                weights=shares[0],
                manifold=manifold,
            )
            if not mixture.converged:
                warnings.warn(_UNCONVERGED, stacklevel=3)
            density, model = mixture.density, mixture_model(family, data, mixture)
            solution, width = (Equations(model, data, None), model.start), model.width
            fitted = _Fitted(density, model.gradient(model.start, data.x), solution)
        stein = AdaptiveKernel(fields, kernel, width)
        factors = stein.factor_weights(data.x, shares).expand(len(shares), -1)
        balanced = components == 1  # a mixture's kernel is narrowed instead
        sample = Sample(data.x, fitted.gradient, shares)
        gram_of = balanced_gram if balanced else operator_gram
        if null == "parametric":
            values = _simulated(family, fitted, data, stein, resamples, generator)
            source = "U-statistic, parametric bootstrap"
        elif null == "uncorrected" or fitted.solution is None:
            gram = gram_of(stein, sample, factors)
            values = spectral_values(gram.dense()[0], shares, resamples, generator)[0]
            source = "spectrum, not corrected for the fit"
        else:
            series = fields.embed(data.x)
            signs = Signs.for_series(
                series, shares, resamples, dependent, flip_probability, generator
            )
            columns = signs.matrix(shares.shape[1], shares.device)
            changes = refit_changes(*fitted.solution, kernel, width, balanced, columns)
            values = gram_of(stein, sample, factors).forms(shares, columns)[0][0] + changes
            source, size = f"{signs.description}, corrected for the fit", size / signs.time
    result = conclude(values, size, factors, f"first-order KSD, {source}", like)
    return CompositeResult(**vars(result), density=density)
