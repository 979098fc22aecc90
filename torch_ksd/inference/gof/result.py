"""What a test returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torch_ksd.distributions import Density
from torch_ksd.stein.sample import ResultFormat

_GUARD_SHARE = 0.1  # a gross fault needs little of the level, and the KSD then loses little power
_FAULTS = {"outliers": "outliers", "weights": "wrong weights of modes"}


@dataclass(frozen=True, repr=False, eq=False)
class GofResult:
    """The result of a test. It unpacks as `statistic, pvalue`, as SciPy's results do.

    Attributes:
        statistic: The squared discrepancy, unless several kernel widths were aggregated.
        pvalue: That of the whole test: a multiple of 1/(1 + `resamples`), so never 0.
        null_distribution: Those draws, `(..., resamples)`.
        effective_size: How many independent points of equal weight the tested ones are worth.
        tau: What each factor's squared distance was multiplied by: the default kernel's τ.
        method: The statistic and the source of its null distribution, in words.
        parts: The p-value of each part of the test, after allowing for the others, so that `pvalue`
            is their least. They are `"statistic"`, and the guards `"outliers"` and `"weights"`.
    """

    statistic: Tensor
    pvalue: Tensor
    null_distribution: Tensor
    effective_size: Tensor
    tau: Tensor
    method: str
    parts: dict[str, Tensor] = field(default_factory=dict, kw_only=True)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, dict):
                return f"{{{', '.join(f'{name}: {shown(part)}' for name, part in value.items())}}}"
            if not isinstance(value, Tensor):
                return repr(value)
            return f"{value.item():.4g}" if value.dim() == 0 else f"<shape {list(value.shape)}>"

        hidden = ("null_distribution", "tau", "witness")
        names = [each.name for each in fields(self) if each.name not in hidden]
        entries = ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({entries})"


@dataclass(frozen=True, repr=False, eq=False)
class CompositeResult(GofResult):
    """A `GofResult` with the fitted `density`."""

    density: Density


def tail_shares(values: Tensor) -> Tensor:
    """For each of `values` `(..., R)`, the share of them that reach it, to within rounding."""
    ordered = values.sort(-1).values
    slack = 1e-10 * (ordered[..., -1:] - ordered[..., :1] + values.abs())
    below = torch.searchsorted(ordered.contiguous(), (values - slack).contiguous())
    return (values.shape[-1] - below).to(values) / values.shape[-1]


def _interpolated_pvalue(values: Tensor) -> Tensor:
    """The statistic's p-value `(B,)` before it is rounded up to a multiple of 1/(1 + R).

    Between two null draws it is linear. Beyond the largest it falls exponentially, on the scale of
    their standard deviation. So a statistic that is far out keeps the least p-value that R draws
    allow, even when it shares the level with the guards. A tie counts against it in full.
    """
    statistic, null, count = values[:, 0], values[:, 1:].sort(-1).values, values.shape[1]
    reached = (tail_shares(values)[:, 0] * count).round().long() - 1
    above, below = (
        null.gather(1, (count - k - reached).clamp(0, count - 2)[:, None])[:, 0] for k in (1, 2)
    )
    between = (above - statistic) / (above - below)
    place = torch.where(
        reached == 0, ((below - statistic) / null.std(-1, correction=0)).exp(), between
    )
    unclear = (reached > 0) & ~((place > 1e-6) & (place <= 1))
    return (reached + place.nan_to_num(1.0).masked_fill(unclear, 1)) / count


def joined_pvalues(values: Tensor, guards: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each part's p-value, raised so that the least of them is a valid p-value too.

    Each guard gets `_GUARD_SHARE` of the level and the statistic the rest, by Šidák's rule.
    """
    if not guards:
        return {"statistic": tail_shares(values)[:, 0]}
    parts, count = {"statistic": _interpolated_pvalue(values), **guards}, values.shape[1]
    shares = {"statistic": 1 - _GUARD_SHARE * len(guards)}
    raised = {k: -((-p).log1p() / shares.get(k, _GUARD_SHARE)).expm1() for k, p in parts.items()}
    return {name: (p * count - 1e-9).ceil().clamp(1, count) / count for name, p in raised.items()}


def conclude(
    values: Tensor,
    size: Tensor,
    tau: Tensor,
    method: str,
    result_format: ResultFormat,
    guards: dict[str, Tensor] | None = None,
) -> GofResult:
    """The result of a test, from its statistic followed by its null draws, `(B, 1 + R)`."""
    if values.isnan().any():
        raise ValueError("the statistic is NaN: the scores or the kernel overflow at these points")
    parts = {k: result_format.apply(p) for k, p in joined_pvalues(values, guards or {}).items()}
    statistic, draws, size, tau = map(result_format.apply, [values[:, 0], values[:, 1:], size, tau])
    method += (
        f"; guarded against {' and '.join(map(_FAULTS.__getitem__, guards))}" if guards else ""
    )
    pvalue = torch.stack(list(parts.values())).amin(0)
    return GofResult(statistic, pvalue, draws, size, tau, method, parts=parts)
