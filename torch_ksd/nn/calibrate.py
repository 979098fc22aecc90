"""Fitting a loss's temperature and conformal scores to held-out labels."""

import copy
import math
import warnings
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torch_ksd._utils import (
    as_sets,
    check_finite,
    check_weights,
    flatten_batch,
    full_precision,
    has_float64,
    on_cpu,
    pad_right,
    require_tensors,
    spread_over,
    widen,
)
from torch_ksd.distributions import Density, symmetric_copies, whitening_metric
from torch_ksd.geometry import SymmetryTable
from torch_ksd.nn.calibration import Calibration, checked_groups
from torch_ksd.nn.heads.built_in import refuse_labels
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.region import conformal_scores

_MOST_TEMPERATURE = 1e6  # which takes an error of 0.06° to a flat density; the least is its inverse
_FEW_LABELS = 30  # with fewer, the coverage of a 90% region varies by more than 5 points


class _HeldOut(NamedTuple):
    """The labelled items: outputs `(B, ...)`, labels `(B, m, *point)`, weights `(B, m)`."""

    output: Tensor
    labels: Tensor
    weights: Tensor
    object_id: Tensor | None
    by: Tensor | None


def calibrate(
    criterion: KSDLoss,
    output: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    object_id: Tensor | None = None,
    by: Tensor | None = None,
) -> KSDLoss:
    """A copy of `criterion` whose densities are tempered, and whose regions hold, on new data.

    >>> output, target = 100 * torch.eye(3).expand(99, 3, 3), torch.eye(3).expand(99, 3, 3)
    >>> calibrated = tk.calibrate(tk.KSDLoss(), output, target)
    >>> calibrated.region(output[:2], 0.9).contains(target[:2])
    tensor([True, True])

    `output` is the trained network's, on labels that training did not see; the arguments are those
    of the loss. The copy's `density` and its `Predictor` divide every precision by its
    `temperature`, and `region` gives split-conformal sets. Its value and gradient as a loss do not
    change. `docs/calibration.md` says what the guarantee assumes.

    Args:
        criterion: The `KSDLoss` that trained the network.
        output: The network's raw outputs `(n, ...)` on held-out inputs.
        target: Their labels, `(n, *point)`.
        weight: Non-negative weights `(n,)`; a label of weight 0 is ignored.
        object_id: Each item's entry in a list or a dict of symmetries.
        by: Integers `(n,)`, such as object ids. Each such group gets a calibration of its own,
            which `region` and `density` use when they are given `by` too. One of under 30 labels
            falls back on the pool's, with a warning. A `Predictor` always takes the pool's.
    """
    if not isinstance(criterion, KSDLoss):
        raise TypeError(f"criterion must be a KSDLoss, got {type(criterion).__name__}")
    require_tensors(output=output, target=target, weight=weight, object_id=object_id)
    # The head is shared, as it may hold the user's own parameters.
    calibrated = copy.deepcopy(criterion, {id(criterion.head): criterion.head})
    fit_calibration(calibrated, output, target, weight, object_id, by).warn_if_doubtful()
    warn_if_doubtful(calibrated.calibration)
    return calibrated


def warn_if_doubtful(calibration: Calibration) -> None:
    """Warn if a calibration rests on few labels, or its temperature ended at one of its limits."""
    temperature, count = calibration.temperature, len(calibration.scores)
    if 0 < count < _FEW_LABELS:
        warnings.warn(
            f"the calibration rests on only {count} labels, so its temperature and the coverage "
            "of its regions are rough. Hold out a few hundred if you can",
            stacklevel=3,
        )
    if abs(math.log(temperature)) < 0.99 * math.log(_MOST_TEMPERATURE):
        return
    cause = "are no likelier under the predictions than by chance, or hold gross outliers"
    if temperature < 1:
        cause = "lie exactly on the predictions, so they were probably not held out"
    warnings.warn(
        f"the temperature ran to its limit, {temperature:.2g}: the labels {cause}", stacklevel=3
    )


@torch.no_grad()
def fit_calibration(
    loss: KSDLoss,
    output: Tensor,
    target: Tensor,
    weight: Tensor | None,
    object_id: Tensor | None,
    by: Tensor | None = None,
) -> Density:
    """`calibrate`, in place and with no warnings. Returns the densities before tempering."""
    if not has_float64(output.device):
        output, target, weight, object_id = on_cpu((output, target, weight, object_id))
    with full_precision(output):
        held = _read(loss, widen(output), target, weight, object_id, by)
        p = loss.read_prediction(held.output, held.object_id, 1.0)
        fill(
            loss.calibration, p, held.labels, held.weights, loss.symmetries, held.object_id, held.by
        )
    return p


def fill(
    calibration: Calibration,
    p: Density,
    labels: Tensor,
    weights: Tensor,
    symmetries: SymmetryTable,
    object_id: Tensor | None,
    by: Tensor | None = None,
) -> None:
    """Fit to predictions `(B,)`, their checked labels `(B, m, *point)` and weights `(B, m)`."""
    copies, log_shares = symmetric_copies(p, labels, symmetries, object_id)
    scores, normalised = conformal_scores(p, copies), p.tempered(2.0).exactly_normalised

    def fitted(own: Density, rows: Tensor | slice) -> tuple[float, Tensor, Tensor]:
        if normalised:
            temperature = _likeliest_temperature(own, copies[rows], log_shares[rows], weights[rows])
        else:
            temperature = _stein_temperature(own, copies[rows], weights[rows])
        return temperature, *_ranked(scores[rows], weights[rows])

    calibration.fill(*fitted(p, slice(None)))
    groups = {} if by is None else {k: (by == k).to(p.device) for k in by.unique().tolist()}
    large = {k: rows for k, rows in groups.items() if rows.sum() >= _FEW_LABELS}
    calibration.groups = {k: fitted(p[rows], rows) for k, rows in large.items()}
    if small := sorted(groups.keys() - large.keys()):
        warnings.warn(
            f"the groups {small} have under {_FEW_LABELS} labels, so they fall back on the pool's "
            "calibration, which may not hold for them",
            stacklevel=4,
        )


def _read(
    loss: KSDLoss,
    output: Tensor,
    target: Tensor,
    weight: Tensor | None,
    ids: Tensor | None,
    by: Tensor | None,
) -> _HeldOut:
    """The arguments of `calibrate`, checked, less the items that have no weight."""
    head, fields = loss.head, loss.head.fields
    fields.check_shape(target, "target")
    batch = shape = target.shape[: target.dim() - fields.point_ndim]
    if loss.on_sets and shape != output.shape[: output.dim() - head.item_ndim(output)]:
        batch = shape[:-1]  # a loss that trains on sets may be calibrated on sets or single labels
    if output.shape[: len(batch)] != batch:
        raise ValueError(
            f"output has shape {list(output.shape)}, which does not start with the batch shape "
            f"{list(batch)} of target {list(target.shape)}"
        )
    weight = output.new_ones(batch) if weight is None else weight.to(output)
    if weight.shape not in (batch, shape):
        raise ValueError(f"weight must have shape {list(batch)}, got {list(weight.shape)}")
    check_weights(weight, "weight")
    shares = pad_right(weight, len(shape)).expand(shape)
    target = fields.checked(fields.fill_missing(target, shares > 0), "target").to(output)
    labels, shares = (as_sets(x, batch, shape, "target") for x in (target, shares))
    kept = (shares > 0).any(1)
    if kept.sum() < 2:
        raise ValueError(f"too few labels to calibrate on: {int(kept.sum())} of positive weight")
    usable = output.masked_fill(~pad_right(kept.view(batch), output.dim()), 0)
    check_finite(usable, output.dim() - len(batch), "output")
    output = head.prepare(flatten_batch(usable, len(batch)))
    if (expected := head.point_shape(output)) not in (None, list(labels.shape[2:])):
        refuse_labels(labels, expected or [])
    if ids is not None:
        loss.symmetries.rows(output, loss.symmetries.usable_ids(ids, kept))  # which checks them
        ids = ids.to(output.device).flatten()[kept]
    # An item counts once, however many labels its set has.
    shares = shares[kept]
    shares = shares / (shares.shape[1] if weight.shape == batch else shares.sum(1, keepdim=True))
    by = None if by is None else checked_groups(by, batch).cpu().flatten()[kept.cpu()]
    return _HeldOut(output[kept], labels[kept], shares, ids, by)


def _likeliest_temperature(
    p: Density, copies: Tensor, log_shares: Tensor, weights: Tensor
) -> float:
    """The temperature under which the labels, averaged over their copies, are most likely."""

    def search(rows: Tensor, low: float, high: float) -> float:
        own, labels, shares, counts = p[rows], copies[rows], log_shares[rows], weights[rows]

        def loss(log_temperature: float) -> float:
            values = own.tempered(math.exp(log_temperature)).log_prob(labels.flatten(1, 2))
            values = values.unflatten(1, labels.shape[1:3])
            each = (values + shares).logsumexp(2).masked_fill(counts == 0, 0)
            return -float((counts * each).cpu().double().sum())

        # A temperature that is 1% off costs under 1e-4 nats.
        return float(minimize_scalar(loss, bounds=(low, high), options={"xatol": 0.01}).x)

    # A hundred items find the neighbourhood, and all are searched further only if they disagree.
    rows, limit = torch.arange(len(copies)), math.log(_MOST_TEMPERATURE)
    rough = search(spread_over(rows, 100), -limit, limit)
    found = search(rows, max(rough - 1, -limit), min(rough + 1, limit))
    return math.exp(found if abs(found - rough) < 0.95 else search(rows, -limit, limit))


def _stein_temperature(p: Density, copies: Tensor, weights: Tensor) -> float:
    """For a family with no normaliser: the T at which the scores s/T satisfy Stein's identity.

    That is E[sᵀWs]/T + E[div Ws] = 0, in the whitening metric W that the loss uses.
    """
    fields, step = p.fields, 0.01  # as in `Head.curvature`
    values = p.unnormalized_log_prob(copies.flatten(1, 2)).unflatten(1, copies.shape[1:3])
    labels = copies.take_along_dim(pad_right(values.argmax(2), copies.dim()), 2).squeeze(2)
    scores = fields.score(labels, p.gradient(labels))
    around = fields.neighbours(labels, step).flatten(1, 2)
    beside = fields.score(around, p.gradient(around))
    ahead, behind = beside.unflatten(1, (labels.shape[1], -1)).chunk(2, 2)
    mode, metric = p.if_known("mode"), torch.eye(scores.shape[-1]).to(scores)
    if mode is not None:
        metric = whitening_metric(p.peak_precision(mode))[0]
    square = (scores @ metric * scores).sum(-1)
    divergence = ((ahead - behind) / (2 * step) * metric.unsqueeze(-3)).sum((-2, -1))
    spread, pull = (float((weights * term)[weights > 0].sum()) for term in (square, -divergence))
    if pull * _MOST_TEMPERATURE <= spread:
        return _MOST_TEMPERATURE
    return max(spread / pull, 1 / _MOST_TEMPERATURE)


def _ranked(scores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The scores in order, and the coverage that each guarantees as a threshold.

    The k-th of n equal labels gives k/(n + 1), as a new label is equally likely to take any rank.
    With weights, the new one is taken to be as heavy as the heaviest.
    """
    scores, weights = scores.cpu().double(), weights.cpu().double()
    total = weights.sum() + weights.sum(1).max()
    scores, order = scores[weights > 0].sort()
    return scores, weights[weights > 0][order].cumsum(0) / total
