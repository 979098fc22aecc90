"""Fitting and testing a sample, with everything that the report and the picture show."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.cli.analyze.choice import choose
from torch_ksd.cli.analyze.faults import guarded_on_all_rows, is_among, stray_rows
from torch_ksd.distributions import Density, Mixture, named_parameters
from torch_ksd.geometry import killing_fields
from torch_ksd.inference.estimation.data import parametrize, read_data
from torch_ksd.inference.estimation.fit import reported_values
from torch_ksd.inference.estimation.mksde import mksde
from torch_ksd.inference.gof.composite import composite_test
from torch_ksd.inference.gof.resampling import FEWEST_POINTS, autocorrelation_time
from torch_ksd.inference.gof.result import CompositeResult

LEVEL = 0.05
MOST_IN_SLOW_MIXTURES = 2000  # of a family with no closed-form fit, which EM repeats at every step


class Component(NamedTuple):
    """The one fitted density, or one of a mixture's."""

    weight: float
    weight_error: float
    density: Density
    mode: Tensor
    parameters: dict[str, tuple[Tensor, Tensor]]
    """Each one's value and standard error."""
    restricted: bool


@dataclass
class Study:
    """The points `x` that the `family` describes, its fit, and the test of that fit."""

    x: Tensor
    family: str
    density: Density
    components: list[Component]
    test: CompositeResult
    tested: int
    draws: Tensor
    """From the fitted density."""
    stray: Tensor
    """If the fit is rejected, the indices of the points that lie where it has no mass."""
    mode_among_data: bool
    """False if the fit is rejected and its main mode is far from the data."""
    notes: list[str] = field(default_factory=list)


def _component(
    family: object, x: Tensor, manifold: geoopt.Manifold, shares: Tensor | None, time: float
) -> Component:
    """The fit to one component's `shares`. Each `time` rows count as one independent point."""
    fit = mksde(family, x, shares, manifold, method="linear")
    values, errors = named_parameters(fit.density), fit.standard_errors
    pairs = {name: (value, errors[name]) for name, value in values.items()} | reported_values(fit)
    parameters = {name: (value, error * time**0.5) for name, (value, error) in pairs.items()}
    weight = 1.0 if shares is None else shares.mean().item()
    p: Any = fit.density
    mode = p.numerical_mode() if p.if_known("mode") is None else p.mode
    error = (weight * (1 - weight) * time / len(x)) ** 0.5
    return Component(weight, error, p, mode, parameters, bool(fit.restricted))


@torch.no_grad()
def study(
    x: Tensor,
    manifold: geoopt.Manifold,
    name: str | None,
    components: int,
    dependent: bool | None,
    seed: int,
) -> Study:
    """Fit the family of this `name`, or a mixture of its members, and test the fit.

    `dependent` is None if the order of the rows means nothing, as when each is repeated by a count.
    """
    if len(x) < FEWEST_POINTS:
        raise ValueError(
            f"an analysis needs at least {FEWEST_POINTS} points, and there are {len(x)}"
        )
    family, x, manifold = choose(name, x.double(), manifold)
    generator, notes = torch.Generator().manual_seed(seed), []
    some, rows = x, spread_over(torch.arange(len(x)), MOST_IN_SLOW_MIXTURES).unique()
    if components > 1 and len(rows) < len(x):
        model = parametrize(family, read_data(family, x[rows], None, None, manifold)[0])
        some = x if model.linear and model.degree else x[rows]
    test = composite_test(
        family, some, generator, manifold=manifold, components=components, dependent=bool(dependent)
    )
    time = autocorrelation_time(killing_fields(manifold).embed(x[None, : 1 << 17])).item()
    if dependent and time > 1:
        notes.append(
            f"Successive rows are alike, so standard errors are widened {time**0.5:.1f} times."
        )
    elif time > 2 and dependent is not None:
        notes.append("Successive rows are alike. If they are a time series, pass --dependent.")
    time = time if dependent else 1.0
    if components > 1:
        density: Density = test.density
        shares = cast(Mixture, density).responsibilities(some).T
        thinned = max(1.0, time * len(some) / len(x))
        parts = [_component(family, some, manifold, each, thinned) for each in shares]
        parts.sort(key=lambda part: -part.weight)
        notes.append(
            "Standard errors take the memberships as known: too small where components overlap."
        )
    else:
        parts = [_component(family, x, manifold, None, time)]
        density = parts[0].density
    if any(part.restricted for part in parts):
        notes.append(
            "The cluster is too tight to settle every parameter, so the fit is kept to the part of "
            "the family that has one mode."
        )
    if len(some) < len(x):
        notes.append(
            f"The fit and the test use {len(some):,} of the {len(x):,} points, spread over "
            "the file. All are searched for outliers."
        )
    draws = density.sample(4000, generator)  # 40 of which lie beyond the report's 99% quantile
    if len(some) < len(x) or "outliers" not in test.parts:
        test = guarded_on_all_rows(test, density, x, draws, time)
    stray, among = rows[:0], True
    if test.pvalue.item() <= LEVEL:
        stray = stray_rows(density, x, draws)
        among = is_among(parts[0].density, parts[0].mode, x)
    return Study(x, family.__name__, density, parts, test, len(some), draws, stray, among, notes)
