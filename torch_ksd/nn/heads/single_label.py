"""The loss for one label an input, as the steps of `docs/loss.md`. `Head.generic_loss` joins them.

Step 3 is `whitening_metric`. B is the batch,
 L the number of fields, and m = 2L the number of points that stand in for a label.
"""

from typing import NamedTuple

from torch import Tensor

from torch_ksd.nn.heads.stencil import Stencil, stencil_terms


class LabelOptions(NamedTuple):
    """The arguments of `KSDLoss` that shape this loss, with what is computed from them once."""

    smoothing: float
    whiten: bool
    location_weight: float
    symmetric: bool
    """Whether a symmetry is declared, so that the prediction picks the copy of each label."""
    stencil: Stencil
    constants: dict[str, Tensor]
    """Whatever else a head's closed form needs; see `Head.label_constants`."""


def smoothed_statistic(
    scores: Tensor, stencil: Stencil, metric: Tensor | None = None, trust: Tensor | None = None
) -> Tensor:
    """Steps 1 and 2: the untempered V-statistic `(B,)` of the `scores` `(B, m, L)` about a label.

    Products of scores are taken in the `metric` `(B, L, L)`, if there is one. `trust` `(B, 1, 1)`
    weighs the quadratic part, which is how a heavy-tailed head discounts a far label.
    """
    quadratic, linear = stencil_terms(stencil, scores)
    multipliers = (quadratic if trust is None else trust * quadratic) + linear
    return ((scores if metric is None else scores @ metric) * multipliers).sum([-2, -1])


def location_term(slope: Tensor, location: Tensor) -> Tensor:
    """Step 4: zeros `(...)`, whose gradient in `location` `(..., k)` is the detached `slope`.

    Each head passes the slope of −log p(label), damped by I − W, in its own form of the location.
    """
    return (slope * (location - location.detach())).sum(-1)


def with_gradient_of(surrogate: Tensor, value: Tensor) -> Tensor:
    """Step 5: `value`, with the gradient of `surrogate` added to its own."""
    return value + (surrogate - surrogate.detach())
