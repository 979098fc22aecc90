"""The head for ambiguous inputs: one component at each of K fixed anchors, and one free one."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_ksd._utils import (
    check_finite,
    constant,
    flatten_batch,
    is_built_in,
    making_constants,
    without,
)
from torch_ksd.distributions import (
    Components,
    Density,
    ModeFinder,
    Modes,
    StudentMixture,
    component_space,
)
from torch_ksd.geometry import SO
from torch_ksd.nn.heads.built_in import refuse_items
from torch_ksd.nn.heads.decoder import Reading
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.mixture_layout import Layout
from torch_ksd.nn.heads.single_label import LabelOptions, with_gradient_of


class MixtureHead(Head):
    """Predicts many modes, or rings, from one label an input and with no symmetry declared.

    >>> criterion = tk.KSDLoss(tk.MixtureHead(128))
    >>> output = torch.zeros(8, criterion.out_features, requires_grad=True)
    >>> criterion(output, torch.eye(3).expand(8, 3, 3)).backward()
    >>> criterion.density(output).modes(5).points.shape
    torch.Size([8, 5, 3, 3])

    Evenly spread anchors split the space. The network gives a weight and a heavy-tailed component
    for each, which learns from the labels near its anchor. One more component is free of any
    anchor and learns from all labels, so it carries the prediction to poses that training never
    showed. `docs/ambiguity.md` has the method, and how to choose `components`.

    Args:
        components: The number K of anchors: at least five for each mode that an input may have.
        manifold: `SO(3)` by default, `SE(3, length_scale)`, `geoopt.Sphere()` for directions
            `(B, 3)`, or `Torus()` for one angle `(B, 1)`.
    """

    __jit_unused_properties__ = ["manifold"]
    closed_forms = several_modes = True
    averages_sets = True  # the V-statistic of a set would not see the weights of far-apart modes

    def __init__(self, components: int = 128, manifold: geoopt.Manifold | None = None) -> None:
        if isinstance(components, bool) or not isinstance(components, int) or components < 1:
            raise ValueError(f"components must be a whole number, at least 1; got {components!r}")
        super().__init__(SO(3) if manifold is None else manifold)
        self.components = components
        self.nearest = min(4, components)  # anchors that learn; a fifth would get 1.5% of a label
        self.scored = min(7, components)  # in the value; the rest add under 0.1 nats once trained
        self._lay_out()

    def _lay_out(self) -> None:
        with making_constants():
            self.space = component_space(self.manifold)
            self.layout, self.finder = Layout(self.space, self.components), ModeFinder(self.space)
        self.out_features = self.layout.size

    def __getstate__(self) -> dict[str, Any]:
        return without(super().__getstate__(), "space", "layout", "finder")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lay_out()

    @property
    def manifold(self) -> geoopt.Manifold:
        return self.fields.manifold

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if list(input.shape[1:]) != [self.layout.size]:
            refuse_items(input, f"{self.layout.size} numbers an item (criterion.out_features)")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return self.space.point_shape

    def _components(self, input: Tensor, reading: Reading) -> Components:
        return self.layout.components(input, reading.axis, reading.temperature)

    def student_components(self, input: Tensor, reading: Reading) -> Components | None:
        return self._components(input, reading)

    def _mixture(self, input: Tensor, reading: Reading) -> StudentMixture:
        check_finite(input, 1, "input")
        parts = self._components(flatten_batch(input, input.dim() - 1), reading)
        return StudentMixture(self.manifold, parts, input.shape[:-1], self.space)

    def decode_outputs(self, input: Tensor, reading: Reading) -> Density:
        own = is_built_in(self.density)  # or else a subclass has its own
        return self._mixture(input, reading) if own else super().decode_outputs(input, reading)

    def top_modes(self, input: Tensor, reading: Reading, k: int, separation: float) -> Modes:
        found: Modes = self.finder(self._components(input.detach(), reading), k, separation)
        return Modes(self.space.points(found.points), found.masses, found.covariances)

    def mode_and_covariance(self, input: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
        parts = self._components(input.detach(), reading)
        found: Modes = self.finder(parts, 1, 15.0)
        return self.space.points(found.points[:, 0]), self.space.covariance(found.points, parts)

    def _split(self, input: Tensor) -> tuple[Tensor, Reading]:
        """The outputs that a caller gave, and how to read them."""
        return input, Reading(None, False, 1.0)

    def density(self, input: Tensor) -> StudentMixture:
        return self._mixture(*self._split(input))

    def modes(self, input: Tensor, k: int, separation: float) -> Modes:
        return self.density(input).modes(k, separation)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        """That of the whole mixture about `mode`, so it is large wherever there are other modes."""
        parts = self.density(input.detach()).parts
        return self.space.covariance(self.space.vectors(mode).unsqueeze(1), parts)

    def guide(self, input: Tensor) -> Tensor:
        """The free component's centre, so that it learns a symmetric object as one head would."""
        return self.space.points(self.layout.read_first(input, 1, None)[0][:, 0])

    def label_loss(self, input: Tensor, target: Tensor, options: LabelOptions) -> Tensor:
        """The loss `(B,)` of labels `(B, *point)`, or `(B, m)` of sets `(B, m, *point)`.

        A label is shared among its nearest anchors, by weights that do not depend on the network.
        Each of those components, and the free one, gets the heavy-tailed head's Stein gradient. The
        value is the label's negative log-likelihood. `docs/loss.md` derives it.
        """
        return self.loss_about(input, target, options, Reading(None, False, 1.0))

    def loss_about(
        self, input: Tensor, target: Tensor, options: LabelOptions, reading: Reading
    ) -> Tensor:
        x = self.space.vectors(target.detach())
        if x.dim() == 2:
            return self._losses(input, x.unsqueeze(1), options, reading.axis)[:, 0]
        return self._losses(input, x, options, reading.axis)

    def _losses(
        self, input: Tensor, x: Tensor, options: LabelOptions, axis: Tensor | None
    ) -> Tensor:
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
        agreement = self._agreement(log_weights.detach(), options.symmetric)
        log_weights = log_weights.gather(1, chosen[..., 1:].flatten(1) - 1)
        log_weights = log_weights.view(items * labels, self.scored)

        # From here on each label is an item of its own.
        x, chosen, shares = x.flatten(0, 1), chosen.flatten(0, 1), shares.flatten(0, 1)
        raw = raw.reshape(items * labels, 1 + self.scored, layout.rows - 1)
        if axis is not None:
            axis = axis.expand(items, 3).repeat_interleave(labels, 0)
        centres, roots = layout.read(raw, chosen, axis)
        df, trained = constant(layout.df, x)[chosen], 1 + self.nearest
        losses = self._component_losses(
            centres[:, :trained], roots[:, :trained], df[:, :trained], x, options
        )
        pieces = (shares * (losses[:, 1:] - log_weights[:, : self.nearest])).sum(1)
        pieces = pieces.view(items, labels).addcmul(agreement, losses[:, 0].view(items, labels))

        log_densities = self._log_densities(centres.detach(), roots.detach(), df, x)
        anchored = (log_densities[:, 1:] + log_weights.detach()).logsumexp(1)
        both = torch.stack([log_densities[:, 0], anchored], -1).view(items, labels, 2)
        # The gate, which sets the free component's weight, is all that learns from the value.
        value = -(both + logsigmoid(torch.stack([gate, -gate], -1))).logsumexp(-1)
        return with_gradient_of(pieces, value)

    def _choose(self, logits: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each label's shares on its nearest anchors, and the columns of the table to read for it.

        Those are the free one, the nearest anchors, and the heaviest of the rest, whose tail is
        what explains a label that lies far from the prediction.
        """
        cosines = self.space.cosines(x, constant(self.layout.anchors, x)[1:])
        cosines, chosen = cosines.topk(max(self.scored - 1, self.nearest))
        if chosen.shape[2] < self.scored:
            rest = logits.unsqueeze(1).expand(-1, x.shape[1], -1).scatter(2, chosen, -math.inf)
            chosen = torch.cat([chosen, rest.argmax(2, keepdim=True)], 2)
        shares = (self.layout.sharpness * cosines[..., : self.nearest]).softmax(2)
        return shares, pad(chosen + 1, [1, 0])

    def _agreement(self, log_weights: Tensor, symmetric: bool) -> Tensor:
        """How far the anchors' weights point one way, `(B, 1)`: ½ for one mode, near 0 for many.

        It scales the free component's loss, whose gradient on an ambiguous input is only noise
        to the backbone, and cost a marked tetrahedron 1.5 nats. It does not depend on the label,
        so the optimum stays put. With 1 in place of ½, a marked cylinder loses 0.3 nats.
        """
        if symmetric:  # it then picks the labels' copies, so it must learn first
            return torch.ones_like(log_weights[:, :1])
        embedded = constant(self.layout.embedded, log_weights)[1:]
        length2 = (log_weights.exp() @ embedded).square().sum(1, keepdim=True)
        # One mode keeps over 0.6 of an anchor's squared length, and a ring at most a third.
        return (length2 / (0.6 * embedded[0].square().sum())).clamp_max(1) ** 3 / 2

    def _component_losses(
        self, centres: Tensor, roots: Tensor, df: Tensor, x: Tensor, options: LabelOptions
    ) -> Tensor:
        """Terms `(B, n)` whose gradients have mean zero if the labels follow that component."""
        distance, square, divergence = self.space.stein_terms(centres, roots, x, options.whiten)
        trust = (df + self.space.dimension) / (df + distance.detach())  # small for an outlier
        # Only the free component can be half a turn off, so only it needs the location term.
        location = pad(distance[:, :1], [0, distance.shape[1] - 1])
        quadratic = square.add(location, alpha=options.location_weight)
        return divergence.addcmul(trust, quadratic, value=0.5)

    def _log_densities(self, centres: Tensor, roots: Tensor, df: Tensor, x: Tensor) -> Tensor:
        """Each component's normalised log-density `(B, n)` at its item's label."""
        distances = self.space.distances(
            self.space.whiteners(centres, roots), centres, x.unsqueeze(1)
        )
        return self.space.log_kernels(distances[..., 0], df) - self.space.log_normalizers(roots, df)
