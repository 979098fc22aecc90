"""Fitting and testing a sample, with everything that the report and the picture show."""

import argparse
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import spread_over
from torch_ksd.cli.analyze.choice import choose
from torch_ksd.data.files.meaning.conversions import PLANES
from torch_ksd.data.files.validation import Points
from torch_ksd.distributions import Density, Mixture, named_parameters
from torch_ksd.geometry import killing_fields, part_distances
from torch_ksd.inference.estimation.data import parametrize, read_data
from torch_ksd.inference.estimation.fit import reported_values
from torch_ksd.inference.estimation.mksde import mksde
from torch_ksd.inference.gof.composite import composite_test
from torch_ksd.inference.gof.guards import Tested, heights, sample_outliers
from torch_ksd.inference.gof.resampling import FEWEST_POINTS, autocorrelation_time
from torch_ksd.inference.gof.result import CompositeResult, joined_pvalues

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
    """The part `x` of the `subject` that the `family` describes, its fit, and the fit's test."""

    subject: Points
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
    notes: list[str]

    def distances_from_mode(self) -> dict[str, dict[str, Tensor]]:
        """By the name of each distance, those of the data and the model from the heaviest mode."""
        main = self.components[0]
        data, model = (_distances(main.density, x, main.mode) for x in (self.x, self.draws))
        return {name: {"data": data[name], "model": model[name]} for name in data}

    def has_two_polarities(self) -> bool:
        """Whether a single fit covers two opposite clusters, each mostly within 45° of one axis."""
        p, x = self.density, self.x
        if len(self.components) > 1 or p.fields.space != "Sphere" or p.axial:
            return False
        along = x @ torch.linalg.eigh(x.T @ x)[1][:, -1]
        sides = along[along > 0], -along[along < 0]
        return all(len(side) > max(1, len(x) / 100) and side.median() > 0.5**0.5 for side in sides)


def _distances(p: Density, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """`part_distances` on the space of `p`; between axes, that to the nearer end."""
    found = part_distances(p.manifold, x, y)
    return {name: d.minimum(180 - d) if p.axial else d for name, d in found.items()}


def _guarded_on_all_rows(
    test: CompositeResult, p: Density, x: Tensor, draws: Tensor, time: float
) -> CompositeResult:
    """`test`, with an outlier guard that reads all of `x`, and `draws` from any sampler of `p`."""
    tested = Tested(x, x.new_full((1, len(x)), 1 / len(x)), time)
    guards = {name: x.new_ones(1) for name in test.parts.keys() - {"statistic"}}
    guards["outliers"] = sample_outliers(p, tested, draws)
    values = torch.cat([test.statistic.view(1), test.null_distribution]).unsqueeze(0)
    joined = joined_pvalues(values, guards)
    parts = test.parts | {name: joined[name][0] for name in ("statistic", "outliers")}
    method = test.method + "; guarded against outliers" * ("outliers" not in test.parts)
    return replace(test, pvalue=min(parts.values(), key=float), parts=parts, method=method)


def _stray_rows(p: Density, x: Tensor, draws: Tensor) -> Tensor:
    """The indices of the points that lie where `p` has no mass.

    One point in M + 1 is less likely than all of M draws by chance. A Gaussian's share falls e-fold
    with each nat below that, so the margin leaves about a hundredth of a point in the whole sample.
    """
    margin = max(0.0, math.log(100 * len(x) / len(draws)))
    return (heights(p, x) < heights(p, draws).min() - margin).nonzero()[:, 0]


def _is_among(p: Density, mode: Tensor, x: Tensor) -> bool:
    """Whether the data are about as crowded around `mode` as around their own points.

    Crowding is read from the radius that holds a tenth of at most 300 points. At a true mode that
    radius is smaller than at most points, so twice their median is far outside the data.
    """
    some = x[spread_over(torch.arange(len(x)), 300).unique()]
    between = _distances(p, torch.cat([mode[None], some])[:, None], some[None])
    for d in between.values():
        radii = d.kthvalue(2 + len(some) // 10, -1).values
        # Binned data repeat their points, so a radius is at least the step to another point.
        steps = d[1:].masked_fill(d[1:] < 1e-5, math.inf).amin(-1)
        if not radii[0] <= 2 * radii[1:].maximum(steps).median():
            return False
    return True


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


def _is_series(subject: Points, options: argparse.Namespace) -> bool | None:
    """None if the order of the rows means nothing, as when each is repeated by a count."""
    if subject.counts is not None:
        return None
    timed = subject.times is not None or subject.time_fault is not None or subject.format == "kitti"
    return (timed or bool(options.against)) if options.dependent is None else options.dependent


@torch.no_grad()
def study(subject: Points, options: argparse.Namespace) -> Study:
    """Fit the family that the `options` name, or a mixture of its members, and test the fit."""
    x, name, components = subject.points, options.family, options.components
    if len(x) < FEWEST_POINTS:
        raise ValueError(
            f"an analysis needs at least {FEWEST_POINTS} points, and there are {len(x)}"
        )
    if name is None and subject.format in PLANES:
        name = "Bingham"  # since a pole and its opposite are one plane
    family, x, manifold = choose(name, x.double(), subject.manifold)
    generator, notes = torch.Generator().manual_seed(options.seed), []
    dependent = _is_series(subject, options)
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
        test = _guarded_on_all_rows(test, density, x, draws, time)
    stray, among = rows[:0], True
    if test.pvalue.item() <= LEVEL:
        stray = _stray_rows(density, x, draws)
        among = _is_among(parts[0].density, parts[0].mode, x)
    return Study(
        subject, x, family.__name__, density, parts, test, len(some), draws, stray, among, notes
    )
