"""How well predicted densities describe their labels."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_ksd._utils import is_built_in, pad_right, widen
from torch_ksd.distributions import (
    Density,
    MatrixFisher,
    mcmc,
    orientation_labels,
)
from torch_ksd.geometry import SE, SymmetryLike, inspect_rotations
from torch_ksd.metrics.base import (
    LevelsMetric,
    MeanPoseMetric,
    Update,
    is_rotation_fisher,
    read_batch,
    read_weight,
)

DRAWS = 256  # which make each item's level noisy, but the share of items hardly notices


def _log_prob(p: Density, x: Tensor) -> Tensor:
    """The normalised log-density at `x` `(*batch, K, *point)`, by tempered chains if need be."""
    with suppress(NotImplementedError):
        return p.log_prob(x)
    if not p.fields.compact:
        raise TypeError(f"LogLikelihood needs a normalising constant, and {p!r} has none")
    generator = torch.Generator(p.device).manual_seed(0)
    estimate = mcmc(p, 1, chains=1024, warmup=1, generator=generator).log_normalizer
    return p.unnormalized_log_prob(x) - torch.as_tensor(estimate).unsqueeze(-1)


class _DensityMetric(MeanPoseMetric):
    translation = False  # whether a pose is judged whole

    def of_density(self, p: Density, copies: Tensor, log_shares: Tensor) -> Tensor:
        """The values `(..., B)`, from each label's symmetric copies `(*batch, K, *point)`."""
        raise NotImplementedError

    def _measure_density(self, p: Density, update: Update) -> tuple[Tensor, Tensor]:
        target = orientation_labels(p, update.target, not self.symmetries.trivial)
        point = p.point_shape or target.shape[len(p.batch_shape) :]
        if target.shape != (*p.batch_shape, *point):
            raise ValueError(
                f"target must have shape {[*p.batch_shape, *point]}, one label for each "
                f"prediction; got {list(target.shape)}"
            )
        weight = read_weight(update.weight, p.batch_shape, widen(target))
        labels = p.fields.checked(p.fields.fill_missing(target, weight > 0), "target")
        copies, log_shares = labels.reshape(-1, 1, *point), weight.new_zeros(1)
        if not self.symmetries.trivial or update.object_id is not None:
            copies, log_shares = self.symmetries.listed_copies(copies, update.object_id)
        values = self.of_density(p, copies.view(*p.batch_shape, *copies.shape[1:]), log_shares)
        return values.masked_fill(weight.flatten() == 0, 0), weight.flatten()

    def measure(self, update: Update) -> tuple[Tensor, Tensor]:
        preds, target = update.preds, update.target
        if self.translation:
            if not (isinstance(preds, Density) and isinstance(preds.manifold, SE)):
                raise ValueError("translation=True needs densities of poses, on SE(N)")
            return self._measure_density(preds, update)
        rotation = preds.orientation_part if isinstance(preds, Density) else preds
        if isinstance(rotation, Density) and not is_rotation_fisher(rotation):
            return self._measure_density(rotation, update)
        if (
            isinstance(preds, Tensor)
            and preds.shape == target.shape
            and preds.numel() > 0
            and (inspect_rotations(widen(preds[..., :3, :3]))[1] < 1e-3).all()
        ):
            raise ValueError(
                f"{type(self).__name__} needs densities, but preds holds rotations: pass "
                "loss.density(output), not its mode"
            )
        # A matrix Fisher density is averaged about an axis exactly, and needs no copies along it.
        batch = read_batch(update._replace(preds=rotation), self.symmetries)
        copies = self.symmetries.copies(batch.target, batch.rows)
        return self.of_density(MatrixFisher(batch.matrices), *copies), batch.weight


class Coverage(_DensityMetric, LevelsMetric):
    """The share of labels inside the highest-density region of each level; ideally, the level.

    A symmetric object's label is covered when one of its copies is. The regions come from
    quadrature for matrix Fisher rotations, and otherwise from 256 draws for each item.

    >>> predicted = tk.MatrixFisher(30 * tk.SO(3).random(500, 3, 3))
    >>> bool(0.8 < tk.metrics.Coverage(0.9)(predicted, predicted.sample()) < 1)
    True

    Args:
        levels: The mass of the regions, such as 0.9, or several such.
        symmetry: The objects' symmetries, as for `KSDLoss`.
    """

    def of_density(self, p: Density, copies: Tensor, log_shares: Tensor) -> Tensor:
        best = pad_right(p.unnormalized_log_prob(copies).argmax(-1), copies.dim())
        draws = [DRAWS] * is_built_in(p.credible_level)  # which a user's own need not take
        level = p.credible_level(copies.take_along_dim(best, len(p.batch_shape)), *draws).flatten()
        return self.within(level)


class LogLikelihood(_DensityMetric):
    """The mean normalised log-density of the labels, in nats.

    `volume` is that of SO(3): with 1 a uniform prediction scores 0, and with π², the other
    convention in use, −2.289. A symmetric object's density is averaged over its group. Spheres and
    other compact spaces have the volume 1 too. A density with no known normaliser gets an estimate
    from Markov chains, which takes seconds.

    Args:
        volume: The volume that SO(3) is given.
        symmetry: The objects' symmetries, as for `KSDLoss`.
        translation: Whether a pose's translation counts, in the labels' unit of length. By default
            only its rotation does.
    """

    higher_is_better = True

    def __init__(
        self,
        volume: float = 1.0,
        *,
        symmetry: SymmetryLike = None,
        translation: bool = False,
        **kwargs: Any,
    ) -> None:
        if not 0 < volume < math.inf:
            raise ValueError(f"volume must be positive and finite, got {volume}")
        super().__init__(symmetry, **kwargs)
        self.volume, self.translation = volume, translation
        self._identify(volume, translation)

    def of_density(self, p: Density, copies: Tensor, log_shares: Tensor) -> Tensor:
        values = _log_prob(p, copies).reshape(-1, log_shares.shape[-1])
        return (values + log_shares).logsumexp(-1) - math.log(self.volume)
