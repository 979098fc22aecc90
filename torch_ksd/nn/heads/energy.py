"""The loss of an energy model: a density that is only a function, with no known mode.

A score sees each mode's shape but not its height. So the label must also stand out among rivals
from all over the space, which is ranking noise-contrastive estimation (Ma and Collins, 2018).
"""

import math

import torch
from torch import Tensor

from torch_ksd.distributions import Density
from torch_ksd.nn.heads.single_label import LabelOptions, smoothed_statistic, with_gradient_of

_RIVALS = 255  # of each label. A mode 6° wide on SO(3) then meets one for every few labels.
_TURN = 2.0  # radians along each field, after two of which a point is as good as uniform


def energy_loss(p: Density, target: Tensor, scores: Tensor, options: LabelOptions) -> Tensor:
    """`(B,)`, from the `scores` about each label. No precision is known, so the batch's whitens."""
    metric = torch.diag(1 / (1 + scores.detach().square().mean((0, 1)))) if options.whiten else None
    statistic = smoothed_statistic(scores, options.stencil, metric)
    if options.location_weight == 0:
        return statistic
    points = torch.cat([target.unsqueeze(1), _rivals(p, target.detach(), scores.shape[-1])], 1)
    ranks = -p.unnormalized_log_prob(points).log_softmax(1)[:, 0]
    value = ranks.detach() - math.log(1 + _RIVALS)  # which is 0 for a flat density
    return with_gradient_of(statistic + options.location_weight * ranks, value)


def _rivals(p: Density, labels: Tensor, count: int) -> Tensor:
    """Random moves from a point that is itself a random move from the label.

    A move is as likely as its reverse, so only the density can tell the label from its rivals.
    """
    fields = p.fields
    sizes = labels.new_full([count], _TURN * fields.time_per_radian)
    if not fields.compact:  # a shift is as long as the batch's labels are apart
        spread = fields.coefficients(labels, labels - labels.mean(0)).square().mean(0).sqrt()
        sizes = sizes.where(~fields.unbounded(labels), spread.where(spread > 0, 1.0))
    moves = sizes * torch.randn(len(labels), 1 + _RIVALS, count).to(labels)
    centres = fields.flow(labels, moves[:, 0]).unsqueeze(1)
    return fields.flow(centres.expand(-1, _RIVALS, *labels.shape[1:]), moves[:, 1:])
