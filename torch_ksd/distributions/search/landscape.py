"""A batch of log-densities as terrain, with points `(B, m, *point)` in float64.

Moves are coefficients of the Killing fields, `(B, m, L)`, so nothing here needs a chart.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_ksd._utils import pick
from torch_ksd.distributions.peaks import finer_steps, slopes_between
from torch_ksd.distributions.sampling.mcmc import Target

_MOST_CLIMBS = 60  # Newton's method takes some five, and more from a far tail or a saddle
_STRIDES = 6  # on the way between two points. A valley that hides a mode from the score is wide.
_DIP = 1.0  # nats. Across a shallower valley the score can weigh the two sides itself.


class Landscape:
    """The densities `p`, spread over the leading axes `batch`, for points like `example`."""

    def __init__(self, p: Target, batch: torch.Size, example: Tensor) -> None:
        self.p, self.fields, self.batch = p, p.fields, batch
        self.point = example.shape[example.dim() - p.fields.point_ndim :]
        self.example = example[(0,) * (example.dim() - len(self.point))].double()
        self.dtype = torch.promote_types(p.chain_dtype, example.dtype)  # in which p is evaluated
        count = self.fields.field_count(self.example)
        self.bounded = (~self.fields.unbounded(self.example)).expand(count).double()

    @cached_property
    def dimension(self) -> int:
        return int(torch.linalg.matrix_rank(self.fields.embedded_fields(self.example), rtol=1e-9))

    def _given(self, x: Tensor) -> Tensor:
        return x.reshape(*self.batch, -1, *self.point).to(self.dtype)

    def heights(self, x: Tensor) -> Tensor:
        """log p at points `(B, ..., *point)`, where NaN counts as outside the support."""
        values = self.p.unnormalized_log_prob(self._given(x)).detach().double()
        return values.nan_to_num(-math.inf, neginf=-math.inf).reshape(x.shape[: -len(self.point)])

    def scores(self, x: Tensor) -> Tensor:
        gradient = self.p.gradient(self._given(x)).detach().double().reshape(x.shape)
        return self.fields.score(x, gradient.nan_to_num(0.0, 0.0, 0.0))

    def moved(self, x: Tensor, moves: Tensor) -> Tensor:
        """Each point after each of its `moves` `(B, m, ..., L)`."""
        x = x.reshape(*x.shape[:2], *[1] * (moves.dim() - 3), *self.point)
        return self.fields.flow(x.expand(*moves.shape[:-1], *self.point), moves)

    def turns(self, moves: Tensor) -> Tensor:
        """The angle of each move, in radians."""
        return (moves * self.bounded).norm(dim=-1) / self.fields.time_per_radian

    def limited(self, moves: Tensor, radians: float) -> Tensor:
        return moves / (self.turns(moves) / radians).clamp_min(1).unsqueeze(-1)

    def climb(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The peak above each point, and its axes `(B, m, d, L)`: moves of one standard deviation.

        Newton's method takes the curvature's size and not its sign, so it leaves a saddle.
        """
        steps = 0.01 * x.new_ones(*x.shape[:2], len(self.bounded))
        lengths, last = x.new_tensor([0, *(4.0**k for k in range(-8, 3))]), self.heights(x)
        for turn in range(_MOST_CLIMBS):
            curvature = slopes_between(self.scores(self.fields.stepped(x, steps)), steps)
            steps = finer_steps(curvature.abs(), steps, self.bounded == 0).clamp(1e-9, 1e9)
            axes = self._axes(x, curvature)
            slopes = (axes @ self.scores(x).unsqueeze(-1)).mT + 0.01  # as a saddle has none
            trials = self.moved(x, self.limited(lengths.unsqueeze(1) * (slopes @ axes), 1.0))
            heights, best = self.heights(trials).max(2)
            x = pick(trials.flatten(0, 1), best.view(-1, 1)).view(x.shape)
            if turn >= 2 and not (heights > last + 1e-3).any():
                break
            last = heights
        return x, self._measured(x, axes)

    def _axes(self, x: Tensor, curvature: Tensor) -> Tensor:
        """The principal axes of Laplace's approximation, with no turn wider than about a radian."""
        tangents = self.fields.embedded_fields(x)
        moving = torch.linalg.eigh(tangents @ tangents.mT)[1][..., -self.dimension :]
        if self.dimension == len(self.bounded):
            moving = torch.eye(self.dimension).to(x).expand_as(moving)
        values, vectors = torch.linalg.eigh(moving.mT @ curvature @ moving)
        axes = (moving @ vectors).mT
        return axes * (values.abs() + self.turns(axes).square() + 1e-18).rsqrt().unsqueeze(-1)

    def _measured(self, x: Tensor, axes: Tensor) -> Tensor:
        """Each axis at the length where log p has fallen by ½, even from a plateau or a cusp."""
        scales = 3 ** torch.arange(-6.0, 7).to(x)
        moves = self.limited(axes.unsqueeze(-2) * scales.unsqueeze(1), 1.2)
        ahead, behind = (self.heights(self.moved(x, sign * moves)) for sign in (1, -1))
        falls = self.heights(x)[..., None, None] - ahead.maximum(behind)
        first = (falls < 0.4).cumprod(-1).sum(-1, keepdim=True).clamp_max(len(scales) - 1)
        shrink = (2 * falls.gather(-1, first)).nan_to_num(9.0).clamp(1, 9).rsqrt()
        return shrink * moves.take_along_dim(first.unsqueeze(-1), -2).squeeze(-2)

    def joined(self, start: Tensor, end: Tensor) -> Tensor:
        """Whether a walk from each `start` to its higher `end` arrives, and crosses no valley."""
        x, goal, floor = start, self.fields.embed(end), self.heights(start) - _DIP
        level = torch.ones_like(floor, dtype=torch.bool)
        for left in range(_STRIDES, 0, -1):
            tangents, gap = self.fields.embedded_fields(x), goal - self.fields.embed(x)
            gram = tangents @ tangents.mT
            gram = gram + torch.diag_embed(1e-9 * gram.diagonal(0, -2, -1) + 1e-12)
            moves = torch.linalg.solve(gram, tangents @ gap.unsqueeze(-1)).squeeze(-1)
            x = self.fields.flow(x, moves / left)
            level &= self.heights(x) >= floor
        gaps = [(goal - self.fields.embed(each)).norm(dim=-1) for each in (x, start)]
        return level & (gaps[0] <= 0.1 * gaps[1] + 1e-9)
