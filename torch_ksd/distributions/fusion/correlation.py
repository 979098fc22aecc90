"""Finding how much views that share their errors must be discounted."""

import warnings
from collections.abc import Sequence
from functools import cache

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torch_ksd._utils import require_tensors
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.product import fuse

_FEW_GROUPS = 30  # with fewer, the fitted width of a fused density varies by over 10%


@torch.no_grad()
def fit_correlation(
    predictions: Sequence[Density | None],
    target: Tensor,
    prior: Density | None = None,
    mask: Tensor | None = None,
) -> float:
    """The `correlation` for `fuse` under which labelled groups of views are likeliest.

    >>> truth = tk.SO(3).random(500, 3, 3)
    >>> view = tk.MatrixFisher(50 * tk.MatrixFisher(50 * truth).sample())
    >>> tk.fit_correlation([view, view, view], truth) > 0.8  # three copies tell no more than one
    True

    Use groups that training did not see, whose views are as far apart as they will be in use.
    Calibrate the single views first: the correlation can only undo what fusing has added.

    Args:
        predictions: As for `fuse`: one for each view, with an item for each group.
        target: Each group's true pose, `(*batch_shape, *point)`.
        prior: As for `fuse`.
        mask: As for `fuse`.
    """
    require_tensors(target=target)

    @cache
    def fused(correlation: float) -> Density:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a group whose views disagree is evidence like any
            return fuse(predictions, correlation, prior, mask)

    shape, views = fused(1.0).batch_shape, sum(p is not None for p in predictions)
    if target.shape[: target.dim() - fused(1.0).fields.point_ndim] != shape or not shape.numel():
        raise ValueError(
            f"target has shape {list(target.shape)}, but must hold one label for each group of "
            f"the batch shape {list(shape)}, and there must be some"
        )
    if views < 2 or (mask is not None and not (mask.sum(0) > 1).any()):
        raise ValueError("a correlation needs groups of two views or more")
    target = fused(1.0).fields.checked(target, "target")

    def correlation_at(discount: float) -> float:
        """The likelihood is near a parabola in the logarithm of the power."""
        return float((views**discount - 1) / (views - 1))

    def loss(discount: float) -> float:
        return -float(fused(correlation_at(discount)).log_prob(target).mean())

    found = minimize_scalar(loss, bounds=(0, 1), options={"xatol": 0.04}).x
    correlation = correlation_at(min([found, round(found)], key=loss))
    if shape.numel() < _FEW_GROUPS:
        warnings.warn(f"the correlation rests on only {shape.numel()} groups", stacklevel=3)
    elif correlation == 1:
        covered = float((fused(1.0).credible_level(target) <= 0.9).float().mean())
        if covered < 0.8:
            warnings.warn(
                f"even at a correlation of 1, 90% regions cover only {covered:.0%} of the labels. "
                "Calibrate the single views by torch_ksd.calibrate, and check their frames",
                stacklevel=3,
            )
    return correlation
