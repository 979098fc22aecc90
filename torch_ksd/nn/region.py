"""Split-conformal regions: the labels that score no worse than most held-out labels did.

A label's score is how far its log-density lies below the height of its own prediction's peak. So a
region is a highest-density set that widens with the predicted uncertainty, and needs no normaliser.
The score is taken before tempering: the labels that fit the temperature then have no say in it,
which keeps the guarantee exact.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_ksd._utils import (
    as_sets,
    check_finite,
    full_precision,
    has_float64,
    on_cpu,
    require_tensors,
)
from torch_ksd.distributions import Density, mcmc, symmetric_copies
from torch_ksd.geometry import SymmetryTable, ball_radius
from torch_ksd.nn.calibration import Calibration

# A volume is estimated from draws at four temperatures, each 30 times the last, so that they reach
# the region's edge even if it lies far out in a heavy tail. 512 of each give it to a few percent.
_WIDENINGS, _DRAWS = (1, 30, 900, 27_000), 512


def conformal_scores(p: Density, copies: Tensor) -> Tensor:
    """The score `(B, m)` of each label: that of the likeliest of its `copies`."""
    return p.shortfall_at(copies.flatten(1, 2)).unflatten(1, copies.shape[1:3]).amin(2)


class Region:
    """For each input, a set of poses that holds the true one with probability `level`.

    The probability is over new inputs and the held-out labels, if those are exchangeable. It is an
    average over inputs, and no promise about each one.

    >>> output = 30 * tk.SO(3).random(200, 3, 3)
    >>> labels = tk.MatrixFisher(output).sample()
    >>> region = tk.calibrate(tk.KSDLoss(), output, labels).region(output[:4], level=0.9)
    >>> region.contains(labels[:4]).shape, region.size.shape
    (torch.Size([4]), torch.Size([4]))

    Attributes:
        level: The coverage that was asked for.
    """

    def __init__(
        self,
        p: Density,
        calibration: Calibration,
        symmetries: SymmetryTable,
        object_id: Tensor | None,
        level: float,
        by: Tensor | None = None,
    ) -> None:
        self.level, thresholds = level, calibration.thresholds(level, by, p.batch_shape)
        self._device, self._batch_shape = p.device, p.batch_shape
        p, object_id = (
            p.reshaped([p.batch_shape.numel()]),
            None if object_id is None else object_id.clone(),
        )
        held: tuple[Density, Tensor | None] = (
            (p, object_id) if has_float64(p.device) else on_cpu((p, object_id))
        )
        self._p, self._object_id = held
        self._threshold = thresholds.to(self._p.dtype).to(self._p.device).unsqueeze(1)
        self._symmetries, self._temperature = symmetries, calibration.temperature

    @torch.no_grad()
    def contains(self, labels: Tensor) -> Tensor:
        """Whether each label `(B, *point)`, or each of several `(B, m, *point)`, is in its region.

        A symmetric object's label is inside if one of its copies is.
        """
        require_tensors(labels=labels)
        p, fields = self._p, self._p.fields
        fields.check_shape(labels, "labels")
        check_finite(labels, fields.point_ndim, "labels")
        shape = labels.shape[: labels.dim() - fields.point_ndim]
        labels = as_sets(fields.checked(labels, "labels"), self._batch_shape, shape, "labels")
        labels = labels.to(p.device, p.dtype)
        with full_precision(labels):
            copies = symmetric_copies(p, labels, self._symmetries, self._object_id)[0]
            return (conformal_scores(p, copies) <= self._threshold).reshape(shape).to(self._device)

    @cached_property
    def volume(self) -> Tensor:
        """The share of all orientations that each region holds, `(B,)`, by importance sampling.

        For a pose it is that of the rotation, for a symmetric object that of one copy, and in
        Euclidean space it is the ordinary volume.
        """
        p = self._p
        if self._batch_shape.numel() == 0:
            return torch.zeros(self._batch_shape, dtype=p.dtype, device=self._device)
        with torch.no_grad(), full_precision(p.device):
            # A Gaussian's draws lie about 2.5 nats below its peak, so these lie by the edge.
            nearest = max(self._temperature, float(self._threshold.max()) / 2.5)
            proposals = [p.tempered(nearest * factor).orientation_part for factor in _WIDENINGS]
            proposals = [q.expanded(p.batch_shape, "the region") for q in proposals]
            generator = torch.Generator(p.device).manual_seed(0)
            draws, constants = zip(*(self._draw(q, generator) for q in proposals), strict=True)
            x = torch.cat(draws, 1).double()
            logs = [
                q.unnormalized_log_prob(x) - c for q, c in zip(proposals, constants, strict=True)
            ]
            log_proposal = torch.stack(logs).logsumexp(0) - math.log(len(logs))
            inside = p.orientation_shortfall(x) <= self._threshold
            volume = (-log_proposal).exp().masked_fill(~inside, 0).mean(1)
            volume = volume.clamp_max(1) if proposals[0].fields.compact else volume
            return volume.to(p.dtype).to(self._device).reshape(self._batch_shape)

    def _draw(self, q: Density, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws `(B, n, *point)` from `q`, and its log-normaliser `(B, 1)`."""
        if q.exactly_normalised:
            return q.sample(_DRAWS, generator), q.log_normalizer.unsqueeze(1)
        if not q.fields.compact:
            raise NotImplementedError(
                f"a region's volume needs a normalising constant, and {q!r} has none"
            )
        result = mcmc(q, _DRAWS, generator=generator)
        return result.points, torch.as_tensor(result.log_normalizer).unsqueeze(1)

    @property
    def size(self) -> Tensor:
        """The radius in degrees, `(B,)`, of one ball with the region's `volume`.

        The region itself may be several blobs, or a ring. In Euclidean space the radius is in the
        labels' own unit.
        """
        p = self._p.orientation_part
        shape = torch.Size(p.point_shape or ())
        if p.axial:  # whose region is two opposite caps
            radius = ball_radius(p.manifold, shape, self.volume / 2)
            return 2 * radius if shape == (4,) else radius  # a quaternion turns half as far
        return ball_radius(p.manifold, shape, self.volume)
