"""The questions that a decision asks of a density. Its own draws answer them, whatever it is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils import full_precision, require_tensors
from torch_ksd.distributions.balls import Ball
from torch_ksd.distributions.batching import Batched, flat_rows, needs_float64
from torch_ksd.geometry import SymmetryLike

_DRAWS_AT_ONCE = 1 << 18  # over all the items of a block, which is about 10 MB of poses


class Questions(Batched):
    """The part of `Density` that gives probabilities of success, the best pose and the entropy.

    The draws have a fixed seed, so the same call gives the same answer. It has no gradient.
    """

    @needs_float64
    def probability_within(
        self: Any,
        degrees: float | Tensor,
        of: Tensor | None = None,
        distance: float | Tensor | None = None,
        symmetry: SymmetryLike = None,
        object_id: Tensor | None = None,
        draws: int = 8192,
    ) -> Tensor:
        """The probability that the truth lies within a tolerance of a point, `batch_shape`.

        Args:
            degrees: The tolerance of the angle: one number, or one for each item.
            of: The point, one for all items or one for each. By default it is the `mode`.
            distance: For a pose, the tolerance of the translation, in the labels' unit. Both
                tolerances must then hold.
            symmetry: As for `KSDLoss`. Any equivalent copy of the point counts.
            object_id: Each item's entry in a list or a dict of symmetries.
            draws: How many draws are counted. The default gives a standard error of at most 0.006,
                and of 0.001 at a probability of 0.99.
        """
        require_tensors(of=of)
        if of is not None:
            self.check_shape(of)
        of = self.mode if of is None else self.fields.checked(of, "of")
        batch = of.shape[: of.dim() - self.fields.point_ndim]
        p = self.expanded(batch, "of")
        of = of.detach().to(p.device, p.dtype).expand(*p.batch_shape, *of.shape[len(batch) :])
        ball = Ball(p, of, degrees, distance, symmetry, object_id)

        return _answers(p, draws, lambda _, x, rows: ball.share(x, rows))

    @needs_float64
    def best(
        self: Any,
        degrees: float | Tensor,
        distance: float | Tensor | None = None,
        symmetry: SymmetryLike = None,
        object_id: Tensor | None = None,
        draws: int = 4096,
    ) -> Tensor:
        """The point `(*batch_shape, *point)` that makes `probability_within` largest.

        It is the `mode` of a density that has one. Otherwise a tight tolerance picks the sharpest
        peak, a loose one the heaviest, and the point may lie between two. The arguments are those
        of `probability_within`.
        """
        ball = Ball(self, self.mode.detach(), degrees, distance, symmetry, object_id)
        if self.has_one_mode:
            return self.mode.detach()
        return _answers(self, draws, ball.fullest)

    @needs_float64
    def entropy(self: Any, draws: int = 8192) -> Tensor:
        """Minus the mean of `log_prob` over its own `draws`, in nats: `batch_shape`.

        The uniform density of a compact space has 0, and all others have less. The default gives a
        standard error of about 0.02.
        """

        def mean(p: Any, x: Tensor, rows: slice) -> Tensor:
            return -flat_rows(p.log_prob(p.unflattened(x)), p.batch_shape).mean(1)

        return _answers(self, draws, mean)


@torch.no_grad()
def _answers(p: Any, draws: int, answer: Callable[[Any, Tensor, slice], Tensor]) -> Tensor:
    """`answer(densities, their draws (b, n, *point), their rows)`, a block of rows at a time."""
    if draws < 32:
        raise ValueError(f"draws must be at least 32, got {draws}")
    count, size = p.batch_shape.numel(), max(1, _DRAWS_AT_ONCE // draws)
    blocks = [(p, slice(None))]
    if count > size and (p._source or p).can_gather():
        flat = p.reshaped([count])
        blocks = [(flat[i : i + size], slice(i, i + size)) for i in range(0, count, size)]
    with full_precision(p.device):
        found = [
            answer(q, flat_rows(q.sample(draws, q._fixed()), q.batch_shape), rows)
            for q, rows in blocks
        ]
    return p.unflattened(torch.cat(found))
