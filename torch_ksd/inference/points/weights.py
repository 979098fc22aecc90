"""Stein importance weights (Liu and Lee, 2017): those on the simplex that make the KSD least."""

import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_ksd._utils import full_precision, safe_divide, symmetric, tracked
from torch_ksd.distributions import Density
from torch_ksd.geometry import widths
from torch_ksd.inference.points.candidates import candidates
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import sample_size

MOST_POINTS = 2048  # the solver's time grows with the cube, and is then a quarter of a minute
# Shares of the diagonal that are added to it. The default kernel is so wide that with less, a few
# points would take all the weight. One that the caller named gets only what the solver needs.
_RIDGE, _LEAST_RIDGE = 1e-3, 1e-6
_FIRMNESS = 1e3  # of the modes' masses against the KSD, so that they are met to about 1e-6


def check_size(n: int, name: str) -> None:
    if n > MOST_POINTS:
        raise ValueError(
            f"{name} takes at most {MOST_POINTS:,} points, since its time grows with their cube; "
            f"got {n:,}. Pick some first, with stein_thin"
        )


@torch.no_grad()
def stein_weights(
    p: Density, x: Tensor, kernel: Kernel | None = None, correct_modes: bool = True
) -> Tensor:
    """Non-negative weights `(..., n)` that sum to 1, with which the points `x` stand for `p`.

    >>> p = tk.Gaussian(torch.zeros(1), torch.eye(1))
    >>> x = torch.linspace(-3, 5, 30).unsqueeze(1)  # whose mean is 1
    >>> bool((tk.stein_weights(p, x) @ x).abs() < 0.01)
    True

    They correct a biased sample with no knowledge of where it came from, if it reaches all of `p`.
    The limit is 2,048 points.

    Args:
        p: The density, which need not be normalised, or a batch.
        x: The sample, `(..., n, *point)`.
        kernel: By default a Gaussian as wide as a mode.
        correct_modes: As for `stein_thin`.
    """
    n = sample_size(p, x)
    check_size(n, "stein_weights")
    with full_precision(x):
        rows, labels, masses, result = candidates(p, x, kernel, correct_modes, widths.WEIGHTS)
    strips = torch.arange(n, device=x.device).expand(len(labels), -1).split(128, 1)
    grams = symmetric(torch.cat([rows(strip) for strip in strips], 1))
    items = zip(grams.cpu(), labels.cpu(), masses.cpu(), strict=True)
    weights = [
        _solved(*item, _RIDGE if kernel is None else _LEAST_RIDGE)
        for item in tracked([*items], "Weights")
    ]
    return result.apply(torch.stack(weights).to(x.device))


def _solved(gram: Tensor, labels: Tensor, masses: Tensor, ridge: float) -> Tensor:
    """By non-negative least squares, with further rows that hold each mode to its mass."""
    kept = (labels >= 0) & (masses[labels] > 0)
    gram, modes = gram[kept][:, kept], labels[kept]
    members = (modes == torch.arange(len(masses)).unsqueeze(1)).double()
    # Scaling a mode's block changes little, and keeps a sharp mode from drowning a wide one.
    scale = (safe_divide(members @ gram.diagonal(), members.sum(1))).rsqrt()[modes]
    values, vectors = torch.linalg.eigh(scale * gram * scale.unsqueeze(1))
    root = (vectors * (values.clamp_min(0) + ridge).sqrt()).T
    target = torch.cat([torch.zeros_like(values), _FIRMNESS * masses])
    found = nnls(
        torch.cat([root, _FIRMNESS * members]).numpy(), target.numpy(), maxiter=50 * len(modes)
    )
    weights = torch.from_numpy(found[0]).clamp_min(1e-300)
    weights *= (masses / (members @ weights))[modes]
    return torch.zeros_like(labels, dtype=torch.float64).masked_scatter(kept, weights)
