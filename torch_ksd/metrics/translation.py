"""How well predicted poses place their object, in the labels' unit of length."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import widen
from torch_ksd.distributions import Density, Gaussian
from torch_ksd.geometry import SymmetryLike, SymmetryTable, killing_fields, split_pose
from torch_ksd.metrics.base import (
    LevelsMetric,
    MeanPoseMetric,
    MedianPoseMetric,
    PoseMetric,
    Update,
    read_weight,
)
from torch_ksd.metrics.probabilistic import DRAWS

_FIELDS = killing_fields(geoopt.Euclidean(ndim=1))


def _translations(update: Update, symmetries: SymmetryTable) -> tuple[Tensor, Tensor, Tensor]:
    """The predicted and the true translations `(..., 3)`, and the weights `(...)`.

    A symmetric object's true one is that of the copy whose rotation is nearest to the prediction's.
    """
    preds, target, weight, object_id = update
    poses = preds.mode if isinstance(preds, Density) else preds
    if target.shape[-2:] != (4, 4) or poses.shape != target.shape:
        raise ValueError(
            f"preds and target must be poses (..., 4, 4), got {list(poses.shape)} and "
            f"{list(target.shape)}"
        )
    weight = read_weight(weight, target.shape[:-2], widen(poses))
    if not symmetries.trivial:
        flat, labels = widen(poses).reshape(-1, 4, 4), widen(target).reshape(-1, 1, 4, 4)
        rows = symmetries.rows(flat, object_id)
        target = symmetries.nearest(labels.to(flat), flat, rows).view(target.shape)
    predicted, true = (
        _FIELDS.checked(_FIELDS.fill_missing(split_pose(x)[1], weight > 0), name)
        for x, name in [(poses, "preds"), (target, "target")]
    )
    return predicted, true, weight


class _TranslationError(PoseMetric):
    higher_is_better = False

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        predicted, true, weight = _translations(update, self.symmetries)
        return (predicted - true).norm(dim=-1).flatten(), weight.flatten()


class MeanTranslationError(_TranslationError, MeanPoseMetric):
    """The weighted mean distance between predicted and true translations.

    Args:
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(symmetry, **kwargs)


class MedianTranslationError(_TranslationError, MedianPoseMetric):
    """The weighted median distance between predicted and true translations.

    Args:
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def __init__(self, symmetry: SymmetryLike = None, **kwargs: Any) -> None:
        super().__init__(symmetry, **kwargs)


class TranslationCoverage(LevelsMetric):
    """The share of true translations inside the predicted ellipsoid of each level.

    For a prediction that is not Gaussian, such as a mixture, the ellipsoids have the mean and the
    covariance of its draws, and each holds its level's share of them.

    Args:
        levels: The mass of the regions, such as 0.9, or several such.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        preds = update.preds
        if not isinstance(preds, Density):
            raise TypeError("TranslationCoverage needs densities: pass loss.density(output)")
        _, true, weight = _translations(update, self.symmetries)
        part = getattr(preds, "translation", None)
        if isinstance(part, Gaussian) and not self.symmetries.has_offset:
            level = part.credible_level(true).flatten()
        else:
            level = self._level_among_draws(preds, true.reshape(-1, 1, 3), update.object_id)
        return self.within(level), weight.flatten()

    def _level_among_draws(self, p: Density, true: Tensor, object_id: Tensor | None) -> Tensor:
        """Half of the draws shape the ellipsoids, so that the label is just like the other half."""
        draws = p.sample(2 * DRAWS, torch.Generator(p.device).manual_seed(0))
        draws, modes = draws.reshape(-1, 2 * DRAWS, 4, 4), p.mode.reshape(-1, 4, 4)
        draws = self.symmetries.nearest(draws, modes, self.symmetries.rows(modes, object_id))
        shaping, ranked = split_pose(draws.double())[1].chunk(2, 1)
        mean = shaping.mean(1, keepdim=True)
        ellipsoids = Gaussian(mean[:, 0], (shaping - mean).mT @ (shaping - mean) / DRAWS)
        own = ellipsoids.unnormalized_log_prob(true.double())
        return (ellipsoids.unnormalized_log_prob(ranked) > own).to(true).mean(1)
