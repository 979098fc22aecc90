"""Stein thinning (Riabiz et al., 2022): picking points one at a time, to make their KSD least."""

import math

import torch
from torch import Tensor

from torch_ksd._utils import check_count, full_precision, tracked
from torch_ksd.distributions import Density
from torch_ksd.geometry import widths
from torch_ksd.inference.points.candidates import candidates
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import sample_size

_SWEEPS = 2  # in which each pick is made again, given all the others. A third gains little.


@torch.no_grad()
def stein_thin(
    p: Density, x: Tensor, count: int, kernel: Kernel | None = None, correct_modes: bool = True
) -> Tensor:
    """The indices `(..., count)` of the points of `x` that, at equal weight, best stand for `p`.

    >>> p = tk.MatrixFisher(20 * torch.eye(3))
    >>> x = tk.MatrixFisher(10 * torch.eye(3)).sample(500)  # which is too wide
    >>> x[tk.stein_thin(p, x, 16)].shape
    torch.Size([16, 3, 3])

    The sample may come from anywhere, such as a chain with its burn-in, but must reach every mode.
    A point may be picked more than once. Time and memory are linear in the size of the sample.

    Args:
        p: The density, which need not be normalised, or a batch.
        x: The sample, `(..., n, *point)`.
        count: How many to pick.
        kernel: By default a Gaussian as wide as a mode, with each pick reconsidered twice. With a
            kernel of your own the picks are the published, greedy ones.
        correct_modes: Whether to use the density's values too. They give far-apart modes their
            right shares, and leave out points where there is no mass. A score sees neither.
    """
    check_count("count", count)
    sample_size(p, x)
    with full_precision(x):
        rows, labels, masses, result = candidates(p, x, kernel, correct_modes, widths.THINNING)
    # What each point would add to the squared KSD, times count²/2.
    costs, picks, owed = rows.diagonal / 2, [], torch.zeros_like(masses)

    def best(mode: Tensor) -> Tensor:
        allowed = costs.masked_fill(labels != mode, math.inf) if correct_modes else costs
        index = allowed.argmin(1, keepdim=True)
        costs.add_(rows(index)[:, 0])
        return index

    for _ in tracked(range(count), "Thinning"):
        mode = owed.add_(masses).masked_fill(masses == 0, -math.inf).argmax(1, keepdim=True)
        owed.scatter_add_(1, mode, -torch.ones_like(owed))
        picks.append(best(mode))
    for place in [*range(count)] * (_SWEEPS if kernel is None else 0):
        costs.sub_(rows(picks[place])[:, 0])
        picks[place] = best(labels.gather(1, picks[place]))
    return torch.cat(picks, 1).view(*result.batch_shape, count)
