"""Every default kernel width in the library, with its reason.

The default kernel is the Gaussian exp(−τ u/2) of the squared distance u, so a small τ is a wide
kernel. A wide kernel compares only the coarse features of a sample, such as its centre, and does so
with little noise. A narrow one also sees the shape, but needs more points.

`ksd_squared` and the loss take τ from the space where it is compact (`tau_of_space`), and from the
sample where it is not (`tau_of_sample`). Fits and tests always follow the sample, and the constants
below are what they multiply `tau_of_sample` by.
"""

import torch
from torch import Tensor

from torch_ksd._utils import safe_divide

UNIMODAL_FIT = 0.15  # nearly linear in the embedding, which is best for a family with one mode
MULTIMODAL_FIT = 4.0  # narrower, because symmetric modes cancel a linear kernel out
COMPOSITE_TEST = 4.0  # the fit has already taken up the misfit that a wider kernel would see
FINITE_SET_TEST = 1.0  # only the widest that is tried: the test narrows it by `SHARPNESS`
WITNESS = 8.0  # a third as wide as two points are apart, so that it shows where the misfit lies
THINNING = 1.0  # under a wider kernel, equal weights buy the right mean with too small a spread
WEIGHTS = 0.25  # free weights can match the low moments exactly, and those are what it then sees
PARTICLES = 0.4  # under a narrower one they crowd together, the more so in more dimensions
SHARPNESS = (0.25, 1.0, 4.0, 16.0, 64.0)  # times a test's τ: from twice to an eighth as wide
CALIBRATION_TEST = (1 / 16, 0.5, 4.0)  # over the number of fields, for residuals of unit variance


def for_test(n: int) -> float:
    """The multiple of `tau_of_sample` for a test of `n` points.

    At 1 the mean score drowns the rest, and a wrong shape about the right centre goes unseen. At 4
    a wrong centre is seen half as often. A small sample can show little but a wrong centre.
    """
    return 2.5 * min(1.0, n / 100)


def tau_of_space(variance: float) -> float:
    """τ for a compact space whose uniform points have embeddings of this total `variance`.

    It is the papers' τ = 1 up to SO(3), whose variance is 3. In a larger space it falls, so that
    two uniform points are as many kernel widths apart as they are on SO(3).
    """
    return min(1.0, 3 / variance) if variance > 0 else 1.0


def share_of_product(factors: int) -> float:
    """What each factor's τ is multiplied by in a product, whose squared distances add up.

    Two factors keep their own τ, as the rotation and the translation of a pose do.
    """
    return min(1.0, 2 / factors)


def entry_variances(embedded: Tensor, weights: Tensor) -> Tensor:
    """The variance `(..., D)` of each entry of weighted samples `(..., n, D)`."""
    weights = safe_divide(weights, weights.sum(-1, keepdim=True)).unsqueeze(-1)
    heaviest = weights.argmax(-2, keepdim=True).expand_as(embedded[..., :1, :])
    shifted = embedded - embedded.gather(-2, heaviest)  # exactly zero for coincident points
    shifted = shifted - (weights * shifted).sum(-2, keepdim=True)
    return (weights * shifted.square()).sum(-2)


def tau_of_variances(variances: Tensor, fallback: Tensor) -> Tensor:
    """One over the mean squared distance `(..., 1)` within samples of these `entry_variances`.

    This makes the kernel independent of the unit of length. `fallback` stands in for that distance
    where all the points coincide.
    """
    spread = 2 * variances.sum(-1, keepdim=True)
    return 1 / torch.where(spread > 0, spread, fallback)


def tau_of_sample(embedded: Tensor, weights: Tensor, fallback: Tensor) -> Tensor:
    """`tau_of_variances` of weighted samples `(..., n, D)`."""
    return tau_of_variances(entry_variances(embedded, weights), fallback)
