"""The minimum kernel Stein discrepancy estimator (MKSDE)."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import first_failure, full_precision, is_built_in, showing_progress, tracked
from torch_ksd.distributions import Density, Parametrization, Uniform, rebuilt
from torch_ksd.inference.estimation.data import Data, parametrize, read_data
from torch_ksd.inference.estimation.energy import fit_energy
from torch_ksd.inference.estimation.equations import Equations, bounded, is_regular, restricted
from torch_ksd.inference.estimation.fit import Fit, IdentificationError, solution_of
from torch_ksd.inference.estimation.polynomial import equations_for
from torch_ksd.inference.estimation.safeguards import check_claims
from torch_ksd.inference.estimation.stray_mass import peaks, warn_if_misplaced
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import ResultFormat
from torch_ksd.stein.statistics import Plan


def mksde(
    family: object,
    x: Tensor,
    weights: Tensor | None = None,
    manifold: geoopt.Manifold | None = None,
    kernel: Kernel | None = None,
    *,
    log_weights: Tensor | None = None,
    method: str = "auto",
    max_steps: int = 200,
    debias: bool = False,
    counts: Tensor | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a family by the minimum kernel Stein discrepancy estimator (MKSDE).

    The fit is the member of `family` with the least squared KSD on the weighted sample. With the
    default kernel of a family whose scores are polynomials, that is also score matching's estimate.

    >>> tk.mksde(tk.MatrixFisher, tk.MatrixFisher(5 * torch.eye(3)).sample(500)).density.F.shape
    torch.Size([3, 3])

    Args:
        family: A subclass of `Family`, an `ExponentialFamily`, or an `nn.Module` from points to
            their log-density, of which a copy is trained. For an exponential family the fit is a
            closed form, differentiable in the points, the weights and the kernel.
        x: Points `(..., n, *point)`; leading axes are separate samples.
        weights: As for `ksd_squared`; importance ratios, for instance.
        manifold: Needed for `RiemannianNormal` and for a module.
        kernel: By default a polynomial one, whitened over the sample, if the family's scores are
            polynomials; else a Gaussian whose width follows the sample's spread.
        log_weights: The logarithms of the weights, in their place.
        method: `"linear"` takes time linear in n, as a polynomial kernel always does. The others
            are one and the same exact sum.
        max_steps: For the families that need iteration.
        debias: Whether to take one more step, which removes the V-statistic's pull towards flat
            densities, of order 1/n. It has no gradient, and a polynomial kernel needs none.
        counts: For binned data, how often each point was seen, `(..., n)`. The fit and its standard
            errors are those of repeated rows.
        progress: Whether to show progress bars.

    Raises:
        IdentificationError: If the points are too few or too alike. A direction of θ that no
            sample could identify, such as Bingham's trace, is set to its least norm instead.
    """
    plan = Plan(method="linear" if Plan(method=method).checked().method == "linear" else "auto")
    data, result_format = read_data(family, x, weights, log_weights, manifold, counts)
    if not isinstance(family, nn.Module):
        with showing_progress(progress):
            fit = fit_family(family, data, kernel, plan, max_steps, result_format, debias)
        equations, theta = solution_of(fit)
        warn_if_misplaced(equations.model.density(theta), data, result_format.batch_shape)
    elif debias:
        raise ValueError("debias is not available for a module")
    elif result_format.batch_shape:
        raise ValueError("a module is fitted to one sample at a time, (n, *point)")
    else:
        with showing_progress(progress):
            density, converged, steps, value = fit_energy(family, data, kernel, plan, max_steps)
        done = torch.tensor(converged)
        fit = Fit(density, data, done, steps, lambda: value, None, result_format, kernel)
    if not fit.converged.all():
        warnings.warn(f"mksde did not converge in {fit.steps} steps; see .converged", stacklevel=2)
    return fit


def fit_family(
    family: Any,
    data: Data,
    kernel: Kernel | None,
    plan: Plan,
    max_steps: int,
    result_format: ResultFormat,
    debias: bool = False,
    model: Parametrization | None = None,
) -> Fit:
    """`mksde` of checked samples, for any family but a module. `model` is its own, if known."""
    model = model or parametrize(family, data)

    def solve(model: Parametrization, done: Tensor) -> tuple[Equations, Tensor, Tensor, int]:
        """The equations, θ, whether it converged, and the steps. What is `done` need not move."""
        equations = equations_for(model, data, kernel, plan)
        if not model.linear:
            return equations, *_gauss_newton(equations, plan, max_steps, result_format, done)
        theta, determined = equations.minimum()
        _check_identified(determined, result_format)
        return equations, theta, determined, 0

    with full_precision(data.x):
        stray = torch.zeros(len(data.x), dtype=torch.bool, device=data.x.device)
        equations, theta, converged, steps = solve(model, stray)
        found = peaks(model.density(theta.detach()), data) if model.fallback else None
        if model.fallback and found is not None and (stray := found.far > found.faintest).any():
            model = model.fallback(stray)
            if not model.linear:
                model = replace(model, start=model.start.where(stray[:, None], theta))
            equations, theta, again, more = solve(model, ~stray)
            converged, steps = again.where(stray, converged), steps + more
        if debias:
            linearised = equations.linearised(theta.detach())
            theta = theta + (linearised.inverse @ linearised.self_pairs.unsqueeze(-1)).squeeze(-1)
        try:
            density = rebuilt(model.density(theta), *result_format)
        except (ValueError, torch.linalg.LinAlgError) as error:
            raise IdentificationError(
                f"the best fit is no density ({error}): the points are too few, or the family does "
                "not suit them"
            ) from None
        if not (is_built_in(family.parametrize) and is_built_in(density.gradient)):
            _check_users_fit(Equations(model, data, None, standardised=False), theta.detach())
    value = partial(equations.statistic, theta, plan)
    fit = Fit(density, data, converged, steps, value, (equations, theta), result_format)
    fit.restricted = stray.view(result_format.batch_shape)
    return fit


def _check_identified(determined: Tensor, result_format: ResultFormat) -> None:
    ok = determined.view(result_format.batch_shape).squeeze()
    if not ok.all():
        raise IdentificationError(
            f"{first_failure(ok, 'x')[1]} does not determine the family's parameters: its points "
            "are too few, or coincide, or lie in too thin a set"
        )


def _check_users_fit(equations: Equations, theta: Tensor) -> None:
    """Refuse a fit that rests on a false claim, or that is stuck where some of θ has no effect."""
    check_claims(equations.model, equations.data.fields, theta, equations.scattered(512)[0])
    free, nearby = (equations.identifiable(t).any(1).sum(-1) for t in (theta, theta + 0.01))
    if (free < nearby).any():
        raise IdentificationError(
            "the fit is stuck where θ has no effect, as zeros may: start elsewhere"
        )


@torch.no_grad()
def _gauss_newton(
    equations: Equations, plan: Plan, max_steps: int, result_format: ResultFormat, done: Tensor
) -> tuple[Tensor, Tensor, int]:
    """The closed form again and again, about the latest θ, damped as Levenberg and Marquardt do."""
    theta = equations.model.start
    value, tolerance = equations.objective(theta, plan)
    damping = torch.full_like(value, 1e-6)
    for steps in tracked(range(max_steps + 1), "Steps"):
        basis, (A, b, _) = equations.identifiable(theta), equations.quadratic(theta)
        curvature, slope = restricted(A, basis), basis.mT @ b.unsqueeze(-1)
        if steps == 0 and not done.any():
            _check_identified(is_regular(curvature), result_format)
        ridge = torch.diag_embed(damping[:, None] * curvature.diagonal(0, 1, 2))
        step = torch.linalg.solve_ex(curvature + ridge, slope)[0].nan_to_num(0.0, 0.0, 0.0)
        done = done | ((step * slope).sum((1, 2)) < tolerance)
        if done.all() or steps == max_steps:
            break
        move = (basis @ step).squeeze(-1) * ~done[:, None]
        trial = theta - bounded(move, theta)
        trial_value, trial_tolerance = equations.objective(trial, plan)
        better = trial_value < value
        theta = torch.where(better[:, None], trial, theta)
        value = torch.where(better, trial_value, value)
        tolerance = torch.where(better, trial_tolerance, tolerance)
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(1e-2))
    return theta, done, steps


def project(
    q: Density,
    family: object,
    count: int = 4096,
    proposal: Density | None = None,
    kernel: Kernel | None = None,
    generator: torch.Generator | None = None,
) -> Fit:
    """The member of `family` that is nearest to the unnormalised density `q`, in KSD.

    It is `mksde` on `count` draws from `proposal`, weighted by their importance ratios. With no
    proposal they are uniform if the space is compact and that leaves a twentieth of them effective,
    and otherwise draws from `q` itself.

    >>> q = tk.Density(tk.SO(3), lambda x: 2 * x[..., 0, 0] ** 3)
    >>> tk.project(q, tk.MatrixFisher, count=500).density
    MatrixFisher(SO(3), batch_shape=())

    Args:
        q: The density to approximate.
        family: As for `mksde`.
        count: The number of draws.
        proposal: The density to draw from.
        kernel: As for `mksde`.
        generator: The source of random numbers; by default torch's global one.
    """
    if q.batch_shape:
        raise ValueError("project takes one density at a time")
    source = proposal
    if source is None and q.fields.compact:
        source = Uniform(q.manifold, q.point_shape, dtype=q.dtype, device=q.device)
    if source is not None:
        x = source.sample(count, generator)
        log_weights = q.unnormalized_log_prob(x) - source.unnormalized_log_prob(x)
        if proposal is not None or log_weights.softmax(0).square().sum() < 20 / count:
            return mksde(family, x, None, q.manifold, kernel, log_weights=log_weights)
    return mksde(family, q.sample(count, generator), None, q.manifold, kernel)
