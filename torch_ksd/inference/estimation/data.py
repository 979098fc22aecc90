"""The samples of a fit, and asking a family how it is to be fitted to them."""

from dataclasses import dataclass, replace
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import (
    check_finite,
    flatten_batch,
    is_built_in,
    normalised,
    require_tensors,
    spread_rows,
    widen,
)
from torch_ksd.distributions import ExponentialFamily, Family, Parametrization, manifold_of
from torch_ksd.geometry import (
    KillingFields,
    checked_points,
    killing_fields,
    read_weights,
    require_weight,
)
from torch_ksd.inference.estimation.safeguards import rescaled
from torch_ksd.stein.sample import ResultFormat, read_counts


@dataclass(frozen=True)
class Data:
    """Checked float64 samples `x` `(B, n, *point)`, with `weights` `(B, n)` that sum to one.

    A row of binned data stands for `counts` points, which share its weight.
    """

    fields: KillingFields
    x: Tensor
    weights: Tensor
    counts: Tensor | None = None

    @property
    def repeats(self) -> Tensor:
        """`counts`, or ones."""
        return self.x.new_ones(()).expand_as(self.weights) if self.counts is None else self.counts

    @property
    def even(self) -> bool:
        """Whether the weights are one number repeated, which spares a large sample some passes."""
        return self.weights.stride(-1) == 0 and self.counts is None

    @property
    def effective_size(self) -> Tensor:
        """(Σw)²/Σw² over the points, `(B,)`."""
        if self.even:
            return self.x.new_full(self.x.shape[:1], self.x.shape[1])
        return 1 / (self.weights.detach().square() / self.repeats).sum(-1)

    def thinned(self, count: int) -> tuple[Tensor, Tensor]:
        """At most `count` detached rows and their weights; all, if the weights are uneven."""
        x, weights, n = self.x.detach(), self.weights.detach(), self.x.shape[1]
        if n <= count or not (self.even or (weights.amax(-1) * n < 2).all()):
            return x, weights
        rows = spread_rows(n, count)
        return x[:, rows], normalised(weights[:, rows])

    def split(self, responsibilities: Tensor) -> "Data":
        """The one sample as K, weighted by the columns of `responsibilities` `(n, K)`."""
        weights = normalised(self.weights * responsibilities.T)
        x = self.x.expand(len(weights), *self.x.shape[1:])
        return Data(self.fields, x, weights, self.repeats.expand_as(weights))

    @property
    def own_format(self) -> ResultFormat:
        """For results that stay inside the library: one batch axis, in float64."""
        return ResultFormat(self.x.shape[:1], self.x.dtype)


def space_of(family: Any, x: Tensor, manifold: geoopt.Manifold | None) -> geoopt.Manifold:
    """The space on which a caller's `family` is fitted to `x`, or an error if it is no family."""
    require_tensors(x=x)
    if isinstance(family, ExponentialFamily):
        return family.manifold
    if isinstance(family, type) and issubclass(family, Family):
        return manifold_of(family, x.shape, manifold)
    if not isinstance(family, torch.nn.Module):
        raise TypeError(
            "family must be an ExponentialFamily, an nn.Module or a subclass of torch_ksd.Family "
            f"such as MatrixFisher; got {family!r}"
        )
    if manifold is None:
        raise ValueError("a module needs manifold=")
    return manifold


def read_data(
    family: Any,
    x: Tensor,
    weights: Tensor | None,
    log_weights: Tensor | None,
    manifold: geoopt.Manifold | None,
    counts: Tensor | None = None,
) -> tuple[Data, ResultFormat]:
    """A caller's samples on the space that suits `family`, and the format for the results."""
    fields = killing_fields(space_of(family, x, manifold))
    if counts is not None and x.dim() > fields.point_ndim:
        n = x.shape[-fields.point_ndim - 1]
        counts = read_counts(counts, n, x.device)
        given = read_weights(weights, log_weights, n, x.device)
        weights, log_weights = counts if given is None else counts * given, None
    even = weights is None and log_weights is None
    points, weights = checked_points(fields, x.double(), weights, log_weights)
    require_weight(weights[..., :1] if even else weights)
    batch, n = weights.shape[:-1], weights.shape[-1]
    shares = points.new_full((), 1 / n).expand_as(weights) if even else normalised(weights.double())
    points, shares = (flatten_batch(t, len(batch)) for t in (points, shares))
    if counts is not None:
        counts = flatten_batch(counts.clamp_min(1).expand_as(weights), len(batch))
    return Data(fields, points, shares, counts), ResultFormat(batch, widen(x.new_empty(0)).dtype)


def parametrize(family: Any, data: Data) -> Parametrization:
    """The family's `Parametrization` for these samples, with its start in their dtype."""
    model = family.parametrize(data.x, data.weights, data.fields.manifold)
    if not isinstance(model, Parametrization) or model.start.shape[:-1] != data.x.shape[:1]:
        raise TypeError(
            f"parametrize must return a Parametrization whose start has the shape ({len(data.x)}, "
            f"K), with a row for each sample of x {list(data.x.shape)}"
        )
    check_finite(model.start, 1, "the Parametrization's start")
    model = replace(model, start=model.start.to(data.x))
    return model if model.linear or is_built_in(family.parametrize) else rescaled(model, data.x)
