"""One step of a Bayes filter whose belief is a mixture. It runs in TorchScript, in float64.

A belief's first component is flat. It stands for a jump, so a track that is lost is found again as
soon as the predictions agree on another place. Each prediction gets a flat part too, which stands
for an outlier, so one wild frame does not take the track with it.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_ksd._utils import identity_like, lower_inverse, pad_right
from torch_ksd.distributions.mixtures.components import (
    Components,
    ComponentSpace,
    cast,
    padded,
    picked,
)
from torch_ksd.distributions.mixtures.products import Multiplier
from torch_ksd.distributions.mixtures.refit import LIGHT_DF, Refitter


class Tracks(NamedTuple):
    """All that B tracks carry from one frame to the next."""

    belief: Components
    memory: Tensor
    """`(B,)`: the correlation of the last prediction's error with that of one made now."""
    unit: Tensor
    """`(B,)`: the length that goes with a radian, where no noise of the translation is given."""
    history: Tensor
    """`(B, 5)`: the last innovation, and two fading sums for its autocorrelation."""


class Noise(NamedTuple):
    """A tracker's settings, for all tracks `(1, ...)` or for each `(B, ...)`."""

    unknown: Tensor
    """`(B, 2)`: the scale of an unknown step, in radians and in length. NaN asks for the `unit`."""
    known: Tensor
    """`(B, 2)`: that of a known step's error."""
    relative: Tensor
    """`(B, 1)`: the share of a known step that is added to it."""
    correlation: Tensor
    """`(B,)`: that of the errors of two consecutive predictions. NaN asks for an estimate."""


def either(first: Tensor, a: Tracks, b: Tracks) -> Tracks:
    """Those of `a` where `first` `(B,)` holds, and elsewhere those of `b`."""
    p, q = padded(a.belief, b.belief.df.shape[1]), padded(b.belief, a.belief.df.shape[1])
    ours, theirs = [[x[0], x[1], x[2], x[3], y[1], y[2], y[3]] for x, y in [(p, a), (q, b)]]
    w, centres, roots, df, memory, unit, history = [
        x.where(pad_right(first, x.dim()), theirs[i]) for i, x in enumerate(ours)
    ]
    return Tracks(Components(w, centres, roots, df), memory, unit, history)


class Filter(nn.Module):
    """Predicts and corrects, with at most `hypotheses` components and this chance of a `jump`."""

    def __init__(self, space: ComponentSpace, hypotheses: int, jump: float) -> None:
        super().__init__()
        self.space, self.jump = space, jump
        self.outliers = 0.01  # about the share of a trained network's gross errors
        # A heavy-tailed component is fitted to its core, and would lag behind a gyroscope's drift.
        self.multiplier, self.refitter = Multiplier(space, hypotheses, 6, LIGHT_DF), Refitter(space)

    def unseen(self, like: Components) -> Tracks:
        """Tracks of which nothing is known, one for each of the mixtures `like`."""
        centres, roots = self.space.background(like)
        if self.space.dimension > 3:  # which has no uniform density, so it takes a very wide one
            centres = nn.functional.pad(centres[..., :4], [0, 3])
            roots = roots.clone()
            roots[..., 3:, 3:] = identity_like(centres[..., 4:]) / (1e4 * self.space.length_scale)
        zeros = torch.zeros_like(like.df[:, :1])
        belief = self.space.with_background(
            Components(zeros, centres, roots, zeros + 3), zeros[:, 0]
        )
        history = zeros.repeat(1, 5)
        return Tracks(belief, zeros[:, 0], zeros[:, 0] + self.space.length_scale, history)

    def foreground(self, belief: Components) -> Components:
        w, centres, roots, df = [x[:, 1:] for x in [belief[0], belief[1], belief[2], belief[3]]]
        return Components(w.log_softmax(1), centres, roots, df)

    def predicted(self, tracks: Tracks, step: Tensor | None, noise: Noise) -> Tracks:
        """The tracks a frame later, after a `step` `(B, ...)` if that is known."""
        parts = self.foreground(tracks.belief)
        if step is None:
            return self.diffused(tracks, parts, None, noise)
        parts = self.space.advanced(parts, step.unsqueeze(1))
        return self.diffused(tracks, parts, self.space.step_sizes(step), noise)

    def diffused(
        self, tracks: Tracks, parts: Components, sizes: Tensor | None, noise: Noise
    ) -> Tracks:
        """`tracks` with the foreground `parts`, widened for a step of `sizes`, if known."""
        given = noise.unknown if sizes is None else noise.known
        scales = torch.where(given.isnan(), given[:, :1] * tracks.unit.unsqueeze(1), given)
        # Errors that persist point the innovations one way. But so does a steady motion that the
        # tracker is not told of, so the correlation can be estimated only where the motion is
        # known.
        estimate = torch.zeros_like(tracks.memory)
        if sizes is not None:
            scales = scales + noise.relative * sizes
            estimate = (tracks.history[:, 3] / (tracks.history[:, 4] + 1e-12)).clamp(0, 0.95)
        variances = scales.square().repeat_interleave(3, 1)[:, None, : self.space.coordinates]
        parts = self.space.widened(parts, variances.diag_embed(), torch.full_like(parts.df, 3))
        share = self.jump + (1 - self.jump) * tracks.belief.log_weights[:, 0].exp()
        belief = self.space.with_background(parts, share.clamp_max(0.999))
        memory = tracks.memory * torch.where(noise.correlation.isnan(), estimate, noise.correlation)
        return Tracks(belief, memory, tracks.unit, tracks.history)

    def corrected(
        self, tracks: Tracks, seen: Components, present: Tensor | None, dtype: torch.dtype
    ) -> Tracks:
        """The tracks after the predictions `seen`, for those that are `present` `(B,)`."""
        # If errors fade as in an autoregression, this is the share of each one's news that is new.
        power = (1 - tracks.memory) / (1 + tracks.memory)
        doubted = self.space.with_background(seen, torch.full_like(power, self.outliers))
        belief, unit = self.multiplied(tracks.belief, doubted, power, dtype), tracks.unit
        if self.space.dimension > 3:  # Steps of a prediction's own spread serve in any unit.
            spreads = lower_inverse(seen.roots[..., 3:, 3:]).square().sum([-2, -1]) / 3
            spread = ((seen.log_weights.exp() * spreads.log()).sum(1) / 2).exp()
            unit = (10 * spread).clamp_min(self.space.length_scale)
        new = Tracks(belief, torch.ones_like(power), unit, self._history(tracks, seen))
        return new if present is None else either(present, new, tracks)

    def _history(self, tracks: Tracks, seen: Components) -> Tensor:
        """The innovation is the turn from the best hypothesis to the prediction's nearest part."""
        leader = picked(tracks.belief, tracks.belief.log_weights.argmax(1, keepdim=True))
        best, sighted = leader.centres, leader.roots[:, 0, :3, :3].abs().amax([1, 2]) > 0.1
        shares = self.space.log_densities(seen, best).softmax(1)
        turn = shares.mT @ self.space.offsets(best.expand_as(seen.centres), seen.centres)
        if self.space.angles == 3:  # In the outer frame it is the same for equivalent poses.
            turn = turn[..., :3] @ self.space.points(best)[:, 0, :3, :3].mT
        turn = nn.functional.pad(turn[:, 0], [0, 3 - turn.shape[2]]) * sighted.unsqueeze(1)
        products = torch.stack([(turn * tracks.history[:, :3]).sum(1), turn.square().sum(1)], 1)
        # Some 200 frames give a standard error of 0.03, and still follow a change of scene.
        return torch.cat([turn, products.add(tracks.history[:, 3:], alpha=0.995)], 1)

    def multiplied(
        self, a: Components, b: Components, power: Tensor, dtype: torch.dtype
    ) -> Components:
        """The belief a · b^`power`. Pairs of a component and a point are computed in `dtype`."""
        parts, lost = self.multiplier([a, b], torch.stack([torch.ones_like(power), power], 1), 128)
        x, log_scatter = self.refitter.patterned(parts, 192, dtype)
        first, second = [self.space.log_mixture(cast(each, dtype), x) for each in [a, b]]
        target = first.double() + power.unsqueeze(1) * second.double()
        return self.space.with_background(self.refitter(parts, x, log_scatter, target, 1)[0], lost)

    def packed(self, tracks: Tracks) -> Tensor:
        """The tracks as one tensor `(B, N, ...)`."""
        w, centres, roots, df = tracks.belief
        own = torch.cat([torch.stack([tracks.memory, tracks.unit], 1), tracks.history], 1)
        columns = [torch.stack([w, df], 2), own.unsqueeze(1).expand(-1, w.shape[1], -1)]
        return torch.cat(columns + [centres, roots.flatten(2)], 2)

    def unpacked(self, state: Tensor, like: Components) -> Tracks:
        sizes = [9, like.centres.shape[2], like.roots.shape[2] * like.roots.shape[3]]
        if state.dim() != 3 or [state.shape[0], state.shape[2]] != [like.df.shape[0], sum(sizes)]:
            raise ValueError("state must be the one that the last call gave, for the same tracks")
        columns, centres, roots = state.double().split(sizes, 2)
        belief = Components(
            columns[..., 0], centres, roots.unflatten(2, like.roots.shape[2:]), columns[..., 1]
        )
        return Tracks(belief, columns[:, 0, 2], columns[:, 0, 3], columns[:, 0, 4:])
