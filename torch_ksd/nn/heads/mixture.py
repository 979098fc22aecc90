"""The head for ambiguous inputs: one component at each of K fixed anchors, and one free one."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_ksd._utils import (
    check_count,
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
    Rotations,
    StudentMixture,
    component_space,
)
from torch_ksd.geometry import SO
from torch_ksd.nn.heads.built_in import refuse_items
from torch_ksd.nn.heads.decoder import Reading
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.mixture_gradient import RotationGradient
from torch_ksd.nn.heads.mixture_layout import Layout
from torch_ksd.nn.heads.mixture_tables import GivenTable, LearntTable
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
    anchor and learns from all labels. It makes the prediction where there is only one mode, and so
    carries it to poses that training never showed. `docs/ambiguity.md` has the method, and how to
    choose `components`.

    Args:
        components: The number K of anchors: at least five for each mode that an input may have.
        manifold: `SO(3)` by default, `SE(3, length_scale)`, `geoopt.Sphere()` for directions
            `(B, 3)`, or `Torus()` for one angle `(B, 1)`.
        rank: With a number, such as 32, the head holds the network's last layer, and training
            computes only the components that a label reads. `out_features` then no longer grows
            with K. The loss has parameters, which must be optimised and saved with the network's.
    """

    __jit_unused_properties__ = ["manifold"]
    closed_forms = several_modes = True
    averages_sets = True  # the V-statistic of a set would not see the weights of far-apart modes

    def __init__(
        self,
        components: int = 128,
        manifold: geoopt.Manifold | None = None,
        rank: int | None = None,
    ) -> None:
        check_count("components", components)
        check_count("rank", 1 if rank is None else rank)
        super().__init__(SO(3) if manifold is None else manifold)
        self.components, self.rank = components, rank
        self.nearest = min(4, components)  # anchors that learn; a fifth would get 1.5% of a label
        self.scored = min(7, components)  # in the value; the rest add under 0.1 nats once trained
        self.free_share = 0.8  # of one mode, which leaves it the heaviest even on a strange input
        self._lay_out()

    def _lay_out(self) -> None:
        with making_constants():
            self.space = component_space(self.manifold)
            self.layout, self.finder = Layout(self.space, self.components), ModeFinder(self.space)
            plain = not isinstance(self.space, Rotations)
            self.fused = None if plain else RotationGradient(self.layout, 1 + self.nearest)
        shape = self.layout.rows, self.components
        self.table = GivenTable(*shape) if self.rank is None else LearntTable(*shape, self.rank)
        self.out_features = self.table.size
        # An anchor's own map learns from its labels alone, so it gets those of a wider cell.
        self.sharpness = self.layout.sharpness / (1 if self.rank is None else 2)

    def __getstate__(self) -> dict[str, Any]:
        state = without(super().__getstate__(), "space", "layout", "finder", "fused", "table")
        return state | {"learnt": dict(self.table.named_parameters())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A head that 0.2.0 pickled has no fixed share for the free component, and trains as it did.
        super().__setstate__({"rank": None, "free_share": 0.0} | without(state, "learnt"))
        with torch.inference_mode(False):
            self._lay_out()
        for name, parameter in state.get("learnt", {}).items():
            setattr(self.table, name, parameter)

    @property
    def manifold(self) -> geoopt.Manifold:
        return self.fields.manifold

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if list(input.shape[1:]) != [self.table.size]:
            refuse_items(input, f"{self.table.size} numbers an item (criterion.out_features)")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return self.space.point_shape

    def _components(self, input: Tensor, reading: Reading) -> Components:
        return self.layout.components(self.table(input), reading.axis, reading.temperature)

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
        centres, _ = self.layout.read_first(self.table.free(input).unsqueeze(2), None)
        return self.space.points(centres[:, 0])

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
        items, labels = x.shape[0], x.shape[1]
        logits = self.table.logits(input)
        shares, chosen = self._choose(logits.detach(), x)
        gate, logits, raw = self.table.take(input, logits, chosen)
        log_weights = logits.log_softmax(1)
        agreement = self._agreement(log_weights.detach())
        log_weights = log_weights.gather(1, chosen[..., 1:].flatten(1) - 1)
        log_weights = log_weights.view(items, labels, self.scored)

        # To the components, each label is an item of its own.
        raw = raw.reshape(items * labels, 1 + self.scored, self.space.width)
        if axis is not None:
            axis = axis.expand(items, 3).repeat_interleave(labels, 0)
        losses, log_densities = self._terms(
            raw, chosen.flatten(0, 1), x.flatten(0, 1), options, axis
        )
        losses = losses.view(items, labels, 1 + self.nearest)
        log_densities = log_densities.view(items, labels, 1 + self.scored)
        free, odds = log_densities[..., 0], gate.detach()
        anchored = (log_densities[..., 1:] + log_weights.detach()).logsumexp(2)
        value = softplus(odds) - torch.logaddexp(free + odds, anchored)

        # Anchors know only the poses that training showed near them, and can learn those by heart.
        # So where they agree on one mode, the free component takes a fixed share of the labels that
        # it explains to within five nats. The anchors' weights describe the labels that are left.
        one_mode = (5 * agreement - 2).clamp(0, 1.0 if self.free_share > 0 else 0.0)
        lead = free - anchored
        near = (lead + 5).sigmoid()
        taken = (lead + odds).sigmoid().lerp(self.free_share * near, one_mode)
        left = (taken.clamp_max(self.free_share) - 1).unsqueeze(2) * shares
        pieces = (pad(left, [0, self.scored - self.nearest]) * log_weights).sum(2)
        pieces = pieces.addcmul(gate, odds.sigmoid() - taken)

        # Where there are several modes the free component would only disturb the backbone. But with
        # a declared symmetry it picks the labels' copies, so it must learn first.
        own = (agreement / 0.6).clamp_max(1) ** 3 / 2
        own = torch.ones_like(own) if options.symmetric else own
        factors = torch.cat([own.unsqueeze(2).expand(-1, labels, -1), shares], 2)
        pieces = pieces + (factors * losses).sum(2)
        pull = self._pull(raw.detach()[:, 0], x.flatten(0, 1), (one_mode * near).view(-1, 1))
        pulled = raw.flatten(1)[:, : pull.shape[1]].clamp(-1e6, 1e6) * pull
        return with_gradient_of(pieces + pulled.sum(1).view(items, labels), value)

    def _pull(self, raw: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        """The gradient that draws the free component's entries to 16 times the label's.

        The density depends only on their direction. But a network whose outputs stay small keeps
        the bumps of its random start wherever there were no labels, and these outgrow them. The
        pull grows with the predicted precision, and divided by 48 it turns the centre about as hard
        as the likelihood would. It stops growing at a spread of 3°, so that it leaves a sharper
        prediction to the likelihood.
        """
        start = constant(self.layout.embedded, x)[0]
        entries, log_precision = raw[:, : len(start) + 1].clamp(-1e6, 1e6).split(len(start), 1)
        errors = (entries + start) / 16 - self.space.embed(x)
        return errors * (weights * log_precision.clamp_max(6).exp() / 48)

    def _terms(
        self, raw: Tensor, chosen: Tensor, x: Tensor, options: LabelOptions, axis: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The losses `(B, 1 + nearest)` of the components that learn, and all log-densities."""
        trained = 1 + self.nearest
        if self.fused is not None:
            if axis is None and options.whiten:
                slopes, log_densities = self.fused(raw, chosen, x, options.location_weight)
                return (raw[:, :trained] * slopes).sum(2), log_densities
        centres, roots = self.layout.read(raw, chosen, axis)
        df = constant(self.layout.df, x)[chosen]
        losses = self._component_losses(
            centres[:, :trained], roots[:, :trained], df[:, :trained], x, options
        )
        return losses, self._log_densities(centres.detach(), roots.detach(), df, x)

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
        shares = (self.sharpness * cosines[..., : self.nearest]).softmax(2)
        return shares, pad(chosen + 1, [1, 0])

    def _agreement(self, log_weights: Tensor) -> Tensor:
        """The squared length of the anchors' weighted mean, as a share of one anchor's, `(B, 1)`.

        One mode keeps over 0.6, a ring under 0.4, and many modes nothing. It does not depend
        on the label, so scaling a component's loss by it leaves the optimum where it is.
        """
        embedded = constant(self.layout.embedded, log_weights)[1:]
        mean = log_weights.exp() @ embedded
        return mean.square().sum(1, keepdim=True) / embedded[0].square().sum()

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
