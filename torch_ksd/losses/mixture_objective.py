"""The loss of `MixtureHead`; `docs/loss.md` derives it."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from torch_ksd._tensors import safe_divide
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.mixtures.layout import Layout


class MixtureObjective(nn.Module):
    """Maps outputs and labels `(B, *point)`, or sets of labels `(B, m, *point)`, to `(B,)`.

    A label is shared among its nearest anchors, by weights that do not depend on the network. Each
    of those components, and the free one, gets the heavy-tailed head's Stein gradient. The value is
    the label's negative log-likelihood. A set gets the mean over its labels, because the
    V-statistic of the whole mixture would not see the weights of far-apart modes.
    """

    def __init__(self, layout: Layout, options: LabelOptions) -> None:
        super().__init__()
        self.layout, self.symmetric = layout, options.symmetric
        self.whiten, self.location_weight = options.whiten, options.location_weight
        self.nearest = min(4, layout.count)  # a fifth anchor would get 1.5% of a label
        # The value leaves out all but these, which on trained networks costs under 0.1 nats.
        self.scored = min(7, layout.count)

    def forward(self, input: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        x = self.layout.space.vectors(target.detach())
        if x.dim() == 2:
            return self._losses(input, x.unsqueeze(1))[:, 0]
        if weight is None:
            return self._losses(input, x).mean(1)
        return safe_divide((self._losses(input, x) * weight).sum(1), weight.sum(1))

    def _losses(self, input: Tensor, x: Tensor) -> Tensor:
        """The loss `(B, m)` of each of the labels' vectors `(B, m, D)`."""
        layout = self.layout
        items, labels = x.shape[0], x.shape[1]
        shares, chosen = self._choose(input.detach()[:, 1 : layout.columns], x)
        # One gather takes all that has a gradient, so the backward pass fills one large tensor.
        rows = torch.arange(1, layout.rows, device=input.device) * layout.columns
        first_row = torch.arange(layout.columns, device=input.device).expand(items, -1)
        taken = input.gather(1, torch.cat([first_row, (chosen.unsqueeze(-1) + rows).flatten(1)], 1))
        gate, logits, raw = taken.split([1, layout.count, taken.shape[1] - layout.columns], 1)
        log_weights = logits.log_softmax(1)
        agreement = self._agreement(log_weights.detach())
        log_weights = log_weights.gather(1, chosen[..., 1:].flatten(1) - 1)
        log_weights = log_weights.view(items * labels, self.scored)

        # From here on each label is an item of its own.
        x, chosen, shares = x.flatten(0, 1), chosen.flatten(0, 1), shares.flatten(0, 1)
        raw = raw.reshape(items * labels, 1 + self.scored, layout.rows - 1)
        centres, roots = layout.read(raw, chosen, layout.axis(input).repeat_interleave(labels, 0))
        df, trained = layout.df.to(x)[chosen], 1 + self.nearest
        losses = self.component_losses(centres[:, :trained], roots[:, :trained], df[:, :trained], x)
        pieces = (shares * (losses[:, 1:] - log_weights[:, : self.nearest])).sum(1)
        pieces = pieces.view(items, labels).addcmul(agreement, losses[:, 0].view(items, labels))

        log_densities = self.log_densities(centres.detach(), roots.detach(), df, x)
        anchored = (log_densities[:, 1:] + log_weights.detach()).logsumexp(1)
        both = torch.stack([log_densities[:, 0], anchored], -1).view(items, labels, 2)
        # The gate, which sets the free component's weight, is all that learns from the value.
        value = -(both + logsigmoid(torch.stack([gate, -gate], -1))).logsumexp(-1)
        return value + (pieces - pieces.detach())

    def _choose(self, logits: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each label's shares on its nearest anchors, and the columns of the table to read for it.

        Those are the free one, the nearest anchors, and the heaviest of the rest, whose tail is
        what explains a label that lies far from the prediction.
        """
        cosines = self.layout.space.cosines(x, self.layout.anchors.to(x)[1:])
        cosines, chosen = cosines.topk(max(self.scored - 1, self.nearest))
        if chosen.shape[2] < self.scored:
            rest = logits.unsqueeze(1).expand(-1, x.shape[1], -1).scatter(2, chosen, -math.inf)
            chosen = torch.cat([chosen, rest.argmax(2, keepdim=True)], 2)
        shares = (self.layout.sharpness * cosines[..., : self.nearest]).softmax(2)
        return shares, pad(chosen + 1, [1, 0])

    def _agreement(self, log_weights: Tensor) -> Tensor:
        """How far the anchors' weights point one way, `(B, 1)`: ½ for one mode, near 0 for many.

        It scales the free component's loss, whose gradient on an ambiguous input is only noise
        to the backbone, and cost a marked tetrahedron 1.5 nats. It does not depend on the label,
        so the optimum stays put. With 1 in place of ½, a marked cylinder loses 0.3 nats.
        """
        if self.symmetric:  # it then picks the labels' copies, so it must learn first
            return torch.ones_like(log_weights[:, :1])
        embedded = self.layout.embedded.to(log_weights)[1:]
        length2 = (log_weights.exp() @ embedded).square().sum(1, keepdim=True)
        # One mode keeps over 0.6 of an anchor's squared length, and a ring at most a third.
        return (length2 / (0.6 * embedded[0].square().sum())).clamp_max(1) ** 3 / 2

    def component_losses(self, centres: Tensor, roots: Tensor, df: Tensor, x: Tensor) -> Tensor:
        """Terms `(B, n)` whose gradients have mean zero if the labels follow that component."""
        space = self.layout.space
        distance, square, divergence = space.stein_terms(centres, roots, x, self.whiten)
        trust = (df + space.dimension) / (df + distance.detach())  # which is small for an outlier
        # Only the free component can be half a turn off, so only it needs the location term.
        location = pad(distance[:, :1], [0, distance.shape[1] - 1])
        quadratic = square.add(location, alpha=self.location_weight)
        return divergence.addcmul(trust, quadratic, value=0.5)

    def log_densities(self, centres: Tensor, roots: Tensor, df: Tensor, x: Tensor) -> Tensor:
        """Each component's normalised log-density `(B, n)` at its item's label."""
        space = self.layout.space
        distances = space.distances(space.whiteners(centres, roots), centres, x.unsqueeze(1))
        return space.log_kernels(distances[..., 0], df) - space.log_normalizers(roots, df)
