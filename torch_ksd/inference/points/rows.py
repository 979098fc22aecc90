"""Rows of the Stein kernel's matrix, from features that are computed once for each point."""

import torch
from torch import Tensor

from torch_ksd._utils import pick
from torch_ksd.geometry import Factored, Terms, distance_features, terms_of
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import combine
from torch_ksd.stein.kernels import Kernel


class Rows:
    """For B samples of n points. A subclass gives the terms of `FastPaths.stein_terms`."""

    def __init__(self, kernel: Kernel, own: Terms) -> None:
        self.kernel, self.diagonal = kernel, combine(own, kernel.profile(own[0]))

    def terms(self, index: Tensor) -> Terms:
        raise NotImplementedError

    def __call__(self, index: Tensor) -> Tensor:
        """The rows `(B, k, n)` of the points `index` `(B, k)`."""
        terms = self.terms(index)
        return combine(terms, self.kernel.profile(terms[0].clamp_min_(0)))


class FactoredRows(Rows):
    """For a space's plain kernel, whose terms are each one product of a few features."""

    def __init__(self, kernel: Kernel, f: Factored) -> None:
        zero = torch.zeros_like(f.scores[..., 0])
        super().__init__(
            kernel, (zero, f.scores.square().sum(2), 2 * (f.c1_rows * f.columns).sum(2), zero)
        )
        sides = [
            distance_features(f.embedded, f.embedded, 1.0),
            (f.scores, f.scores),
            (torch.cat([f.c1_rows, f.columns], 2), torch.cat([f.columns, f.c1_rows], 2)),
            (
                torch.cat([f.c2_rows, f.columns, f.extra_rows], 2),
                torch.cat([f.columns, f.c2_rows, f.extra_columns], 2),
            ),
        ]
        self.sides, self.c2_of_u2 = [(a, b.mT.contiguous()) for a, b in sides], f.c2_of_u2

    def terms(self, index: Tensor) -> Terms:
        u, c0, c1, c2 = (pick(left, index) @ right for left, right in self.sides)
        return u, c0, c1, c2.addcmul_(u, u, value=self.c2_of_u2) if self.c2_of_u2 else c2


class ViewRows(Rows):
    """For any space, also with its embedding stretched and its fields mixed."""

    def __init__(self, kernel: Kernel, view: View, x: Tensor, scores: Tensor) -> None:
        embedded = view.stretched(view.fields.embed(x))
        e, s, J = embedded - embedded.mean(1, keepdim=True), view.mixed(scores), view.tangents(x)
        zero = torch.zeros_like(s[..., 0])
        super().__init__(kernel, (zero, s.square().sum(2), -2 * J.square().sum((2, 3)), zero))
        own = (J * e.unsqueeze(2)).sum(3)
        # The points come last, so that every product runs along them.
        self.parts = [
            part.movedim(1, -1).contiguous() for part in (e, e.square().sum(2), s, J, own)
        ]

    def terms(self, index: Tensor) -> Terms:
        e, lengths, s, J, own = self.parts
        at, length, score, fields, inner = (pick(part.movedim(-1, 1), index) for part in self.parts)
        u = length.unsqueeze(2) + lengths.unsqueeze(1) - 2 * at @ e
        along_x = inner.unsqueeze(3) - (fields.flatten(1, 2) @ e).unflatten(1, (-1, s.shape[1]))
        along_y = (at.unsqueeze(1) @ J).transpose(1, 2) - own.unsqueeze(1)
        overlap = fields.flatten(2) @ J.flatten(1, 2)
        return terms_of(u, score, s.mT, along_x.mT, along_y.mT, overlap)
