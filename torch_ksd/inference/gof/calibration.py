"""The test that predicted densities are calibrated, from one label for each.

Each label is moved into its prediction's own standard frame: z = Λ^½ c, where Λ is the precision at
the mode and c the label's offset from the mode along the fields. With the fields scaled by Λ^−½,
all items look alike, and one kernel on z compares them. Λ and the mode do not depend on the label,
so Stein's identity holds item by item, however rough they are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import (
    accumulator,
    check_finite,
    full_precision,
    normalised,
    require_tensors,
    symmetric,
    uniform_like,
    widen,
)
from torch_ksd.distributions import Density, symmetric_copies
from torch_ksd.geometry import (
    SE,
    KillingFields,
    SymmetryLike,
    SymmetryTable,
    WorldSEFields,
    read_weights,
    widths,
)
from torch_ksd.inference.gof.guards import LabelEvidence, label_evidence, label_guards
from torch_ksd.inference.gof.resampling import Signs, check_draws, effective_size
from torch_ksd.inference.gof.result import GofResult, conclude
from torch_ksd.inference.gof.width_search import aggregated
from torch_ksd.stein.gram import Gram, Parts
from torch_ksd.stein.kernels import IMQKernel
from torch_ksd.stein.operators import embedded_pair
from torch_ksd.stein.sample import ResultFormat


class Residuals(NamedTuple):
    """What the test needs of n items, so that batches can be gathered."""

    standard: Tensor
    scores: Tensor
    tangents: Tensor
    confidence: Tensor
    """The mean logarithm of Λ's eigenvalues."""
    weights: Tensor
    evidence: LabelEvidence


def _frame(p: Density, fields: KillingFields, mode: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Λ, by central differences. A turn has at least 1."""
    step = 0.01  # as in `Head.curvature`
    points = fields.neighbours(mode, step)
    ahead, behind = fields.score(points, p.gradient(points)).to(accumulator(mode)).chunk(2, 1)
    precision = symmetric(behind - ahead).nan_to_num(0.0, 0.0, 0.0) / (2 * step)
    bounded = ~fields.unbounded(mode).expand(precision.shape[-1])
    values, vectors = torch.linalg.eigh(precision + bounded.to(precision).diag())
    least = vectors.square().mT @ bounded.to(values) + 1e-14 * values.abs().amax(-1, True)
    return values.maximum(least).clamp_min(1e-30), vectors


def representatives(
    p: Density,
    labels: Tensor,
    symmetry: SymmetryLike,
    object_id: Tensor | None,
    generator: torch.Generator | None,
    weights: Tensor | None = None,
) -> Tensor:
    """Each label's copy nearest to the prediction, turned at random about a continuous axis."""
    if symmetry is None:
        return labels
    symmetries = SymmetryTable(symmetry, p.fields.rotation_size())
    object_id = symmetries.usable_ids(object_id, weights)
    rows, labels = symmetries.rows(labels, object_id), labels.unsqueeze(1)
    if not p.has_one_mode:  # so that other modes may lie nearer to other copies
        copies, log_shares = symmetric_copies(p, labels, symmetries, object_id)
        chances = (p.unnormalized_log_prob(copies[:, 0]) + log_shares[:, 0]).softmax(1)
        chosen = torch.multinomial(chances, 1, generator=generator)
        labels = copies[:, 0].take_along_dim(chosen[..., None, None], 1)
    else:
        labels = symmetries.nearest(labels, p.mode.to(labels), rows)
    if symmetries.has_axis:
        angles = 2 * math.pi * uniform_like(labels[..., :1, :1], generator)
        labels = symmetries.turned(labels, angles, rows)
    return labels.squeeze(1)


@torch.no_grad()
def residuals(
    p: Density,
    target: Tensor,
    weights: Tensor | None,
    symmetry: SymmetryLike,
    object_id: Tensor | None,
    generator: torch.Generator | None,
    guards: bool = True,
) -> Residuals:
    """Each label that has weight, in the standard frame of its own prediction."""
    if not isinstance(p, Density):
        raise TypeError(
            f"p must be a Density, such as loss.density(output); got {type(p).__name__}"
        )
    require_tensors(target=target)
    # In the body's frame, a label's own turn would mix a translation's sharp and vague axes.
    fields = WorldSEFields(p.manifold) if isinstance(p.manifold, SE) else p.fields
    p.check_shape(target)
    if (mode := p.if_known("mode")) is None:
        raise ValueError("the test needs each density's mode: pass mode= to Density")
    if len(p.batch_shape) != 1 or target.shape != mode.shape:
        raise ValueError(
            f"expected a batch of n densities and one label each, (n, *point); got the batch shape "
            f"{list(p.batch_shape)} and target {list(target.shape)}"
        )
    given = read_weights(weights, None, len(target), target.device)
    shares = (mode.new_ones(1) if given is None else given).expand(len(target))
    with full_precision(target):
        labels = fields.checked(fields.fill_missing(widen(target), shares > 0), "target").to(mode)
        labels = representatives(p, labels, symmetry, object_id, generator, shares)
        evidence = label_evidence(p, mode, labels, generator, guards)
        # A label that came from a mixture came from the component drawn for it, exactly.
        p = p.component_of(labels, generator)
        mode = p.mode
        (values, vectors), present = _frame(p, fields, mode), shares > 0
        gradient = p.gradient(labels.unsqueeze(1))[:, 0]
        labels, mode, gradient = (t.to(values)[present] for t in (labels, mode, gradient))
        values, vectors = values[present], vectors[present]
        check_finite(gradient, fields.point_ndim, "the gradient of log p at the labels in use")
        root, inverse = (vectors * values.unsqueeze(1) ** k @ vectors.mT for k in (0.5, -0.5))
        chart = torch.linalg.pinv(fields.embedded_fields(mode), rtol=1e-5) @ root
        return Residuals(
            ((fields.embed(labels) - fields.embed(mode)).unsqueeze(1) @ chart)[:, 0],
            (fields.score(labels, gradient).unsqueeze(1) @ inverse)[:, 0],
            inverse @ fields.embedded_fields(labels) @ chart,
            values.log().mean(-1),
            shares[present].to(values),
            LabelEvidence._make(part[present] for part in evidence),
        )


def judge_residuals(
    items: Residuals,
    dtype: torch.dtype,
    generator: torch.Generator | None,
    dependent: bool = False,
    flip_probability: float | None = None,
    resamples: int = 999,
) -> GofResult:
    """`calibration_test` of residuals, which may have been gathered from several batches."""
    *parts, weights = (part.unsqueeze(0) for part in items[:-1])
    effective_size((weights > 0).double(), "target")
    weights, kernel = normalised(weights), IMQKernel()  # whose tails reach the outliers
    size = effective_size(weights, "target")
    parts[3] = parts[3] / parts[3].std().clamp_min(0.1)

    def pair(left: Parts, right: Parts, sharpness: Tensor) -> Tensor:
        # Like predictions are compared most, so that faults of opposite signs do not cancel.
        alike = torch.exp((left[3].unsqueeze(-1) - right[3].unsqueeze(-2)).square() / -4)
        return alike * embedded_pair(kernel, left, right, sharpness)

    count = parts[0].shape[-1]
    grid = weights.new_tensor(widths.CALIBRATION_TEST).unsqueeze(-1) / count
    signs = Signs.for_series(
        torch.cat(parts[:2], -1), weights, resamples, dependent, flip_probability, generator
    )
    columns = signs.matrix(weights.shape[1], weights.device)
    values = Gram(parts, pair, 4 * count).sharpened(grid).forms(weights, columns)[0]
    values, best = aggregated(values, grid)
    method = f"conditional KSD of standardised labels, three widths, {signs.description}"
    guards = label_guards(items.evidence, weights, signs.memory)
    return conclude(
        values, size / signs.time, best, method, ResultFormat(torch.Size(), dtype), guards
    )


def calibration_test(
    p: Density,
    target: Tensor,
    generator: torch.Generator | None = None,
    *,
    weights: Tensor | None = None,
    symmetry: SymmetryLike = None,
    object_id: Tensor | None = None,
    dependent: bool = False,
    flip_probability: float | None = None,
    resamples: int = 999,
    guards: bool = True,
) -> GofResult:
    """Test that each held-out label of `target` `(n, *point)` was drawn from its own density.

    `p` is a batch of n densities with modes, such as `KSDLoss.density` gives. No normaliser is
    used. A label of weight 0 may be NaN. `symmetry` and `object_id` are as for `KSDLoss`, and the
    other options as for `gof_test`; the frames of a video are `dependent`. A mixture's label is
    judged by the component that it came from, so the KSD sees each mode's place and shape. The
    `guards` see the modes' weights, and labels that lie where their prediction has no mass.

    >>> F = 20 * torch.eye(3).expand(300, 3, 3)
    >>> labels = tk.MatrixFisher(F).sample()
    >>> bool(tk.calibration_test(tk.MatrixFisher(4 * F), labels).pvalue < 0.01)  # over-confident
    True

    Args:
        p: The n predicted densities.
        target: Their labels, `(n, *point)`.
        generator: The source of random numbers; by default torch's global one.
        weights: Non-negative weights `(n,)` of the labels.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        object_id: Each item's entry in a list or a dict of symmetries.
        dependent: Whether the points are a time series, in order, as for `gof_test`.
        flip_probability: The bootstrap's rate of sign changes, to set that by hand.
        resamples: The number of draws from the null distribution.
        guards: As for `gof_test`.
    """
    check_draws(resamples, generator)
    items = residuals(p, target, weights, symmetry, object_id, generator, guards)
    with full_precision(target):
        dtype = widen(target[:0]).dtype
        return judge_residuals(items, dtype, generator, dependent, flip_probability, resamples)
