"""Calibrating predictions that no single network's output stands for, such as fused ones."""

from typing import Self

import torch
from torch import Tensor, nn

from torch_ksd._utils import check_weights, full_precision, has_float64, on_cpu, require_tensors
from torch_ksd.distributions import Density
from torch_ksd.geometry import SymmetryLike, SymmetryTable
from torch_ksd.nn.calibrate import fill, warn_if_doubtful
from torch_ksd.nn.calibration import Calibration, checked_groups
from torch_ksd.nn.region import Region


class Calibrator(nn.Module):
    """What `calibrate` does for a network's outputs, for any predictions: fused, moved or tracked.

    >>> truth = tk.SO(3).random(300, 3, 3)
    >>> view = tk.MatrixFisher(50 * tk.MatrixFisher(50 * truth).sample())
    >>> fused = tk.fuse([view, view])  # which counts the same error twice
    >>> calibrator = tk.Calibrator().fit(fused, truth)
    >>> round(calibrator.temperature), calibrator.region(fused[:4], 0.9).size.shape
    (2, torch.Size([4]))

    Its regions hold for predictions that are made as those were that it was fitted to: from as
    many views, as far apart. The state dict holds the fit.

    Args:
        symmetry: As for `KSDLoss`. A label is in a region if one of its copies is.
    """

    def __init__(self, symmetry: SymmetryLike = None) -> None:
        super().__init__()
        self.symmetries, self.calibration = SymmetryTable(symmetry), Calibration()

    @property
    def temperature(self) -> float:
        """What `density` divides the precisions by: 1, until it is fitted."""
        return self.calibration.temperature

    @torch.no_grad()
    def fit(
        self,
        prediction: Density,
        target: Tensor,
        weight: Tensor | None = None,
        object_id: Tensor | None = None,
        by: Tensor | None = None,
    ) -> Self:
        """Fit the temperature and the regions to held-out labels.

        Args:
            prediction: A batch of predictions.
            target: Their labels, `(*batch_shape, *point)`.
            weight: Non-negative weights, `batch_shape`; a label of weight 0 is ignored.
            object_id: Each item's entry in a list or a dict of symmetries.
            by: Each item's group, as for `calibrate`: its object, or its number of views.
        """
        require_tensors(target=target, weight=weight, object_id=object_id)
        p, batch = self._checked(prediction), prediction.batch_shape
        p.check_shape(target)
        weight = torch.ones(batch, device=p.device) if weight is None else weight
        if target.shape[: target.dim() - p.fields.point_ndim] != batch or weight.shape != batch:
            raise ValueError(
                f"target and weight must have an entry for each of the {list(batch)} predictions, "
                f"but have shapes {list(target.shape)} and {list(weight.shape)}"
            )
        check_weights(weight, "weight")
        if (count := int((kept := weight > 0).sum())) < 2:
            raise ValueError(f"too few labels to calibrate on: {count} of positive weight")
        target = p.fields.checked(p.fields.fill_missing(target, kept), "target").to(
            p.device, p.dtype
        )
        held = p[kept], target[kept][:, None], weight[kept][:, None].to(target)
        ids = None if object_id is None else object_id.reshape(batch)[kept]
        by = None if by is None else checked_groups(by, batch).cpu()[kept.cpu()]
        if not has_float64(p.device):
            held, ids = on_cpu((held, ids))
        with full_precision(held[1]):
            fill(self.calibration, *held, self.symmetries, ids, by)
        warn_if_doubtful(self.calibration)
        return self

    def density(self, prediction: Density, by: Tensor | None = None) -> Density:
        """The `prediction`, tempered. `by` gives each item's group, if it was fitted by group."""
        return self.calibration.tempered(self._checked(prediction), by)

    def region(
        self,
        prediction: Density,
        level: float = 0.9,
        object_id: Tensor | None = None,
        by: Tensor | None = None,
    ) -> Region:
        """Split-conformal sets that hold the truth with probability `level`.

        Args:
            prediction: As it was given to `fit`, and not yet tempered.
            level: The coverage.
            object_id: Each item's entry in a list or a dict of symmetries.
            by: Each item's group, if it was fitted by group.
        """
        if not self.calibration.is_fitted():
            raise ValueError("regions need a fitted Calibrator: call fit(prediction, target)")
        return Region(
            self._checked(prediction), self.calibration, self.symmetries, object_id, level, by
        )

    def _checked(self, prediction: Density) -> Density:
        if not isinstance(prediction, Density):
            raise TypeError(
                f"expected a prediction, got {type(prediction).__name__}. For a network's raw "
                "outputs, use torch_ksd.calibrate"
            )
        if not self.symmetries.trivial:
            prediction.fields.rotation_size()  # which refuses a space with no rotations
        return prediction
