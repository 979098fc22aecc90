"""The module that `fit_errors` returns."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_ksd._utils import (
    check_finite,
    flatten_batch,
    full_precision,
    identity_like,
    require_tensors,
    save_whole,
    widen,
)
from torch_ksd.distributions import (
    Components,
    Density,
    ModeFinder,
    StudentMixture,
    cast,
    component_space,
)
from torch_ksd.geometry import (
    SE,
    SO,
    SymmetryLike,
    SymmetryTable,
    killing_fields,
    make_pose,
    moved_pose_covariance,
)
from torch_ksd.nn.calibration import Calibration
from torch_ksd.nn.errors.committee import Committee
from torch_ksd.nn.errors.description import Description, ray_frames
from torch_ksd.nn.recipes import describe, rebuild
from torch_ksd.nn.region import Region

_FORMAT = 1


def feature_rows(features: Any, batch: torch.Size, like: Tensor) -> Tensor:
    """Checked features `(*batch, m)`, or `batch` for one, as `(n, m)`."""
    if features is None:
        return like.new_zeros(batch.numel(), 0)
    features = torch.as_tensor(features).to(like)
    features = features.unsqueeze(-1) if features.shape == batch else features
    if features.shape[:-1] != batch:
        raise ValueError(
            f"features must have a row for each of {list(batch)} estimates: {list(features.shape)}"
        )
    check_finite(features, 1, "features")
    return flatten_batch(features, len(batch))


class ErrorModel(nn.Module):
    """What `fit_errors` gives: from an estimator's answers to densities of the true poses.

    Called, or exported by `export_model`, it takes `(estimates, features, object_id)` with one
    batch axis and gives the five heaviest modes, as `TopKPredictor` does. Those leave out symmetric
    copies.

    Attributes:
        log_likelihood: The mean over the pairs that it was fitted to, each while it was held out.
    """

    def __init__(
        self, description: Description, committee: Committee, symmetry: SymmetryLike
    ) -> None:
        super().__init__()
        self.description, self.committee, self.finder = (
            description,
            committee,
            ModeFinder(committee.space),
        )
        self.symmetries, self.calibration = SymmetryTable(symmetry), Calibration()
        self.poses, self.log_likelihood = committee.space.dimension == 6, 0.0
        self.fields = killing_fields(SE(3) if self.poses else SO(3))
        self.feature_count = description.ranges.shape[1] - 4 * self.poses

    def density(
        self, estimates: Tensor, features: Any = None, object_id: Tensor | None = None
    ) -> Density:
        """Predictions of the true poses, which can be fused and tracked like any other.

        Args:
            estimates: Rotations `(..., 3, 3)` or poses `(..., 4, 4)`, as for fitting.
            features: `(..., m)`, if it was fitted with such.
            object_id: `(...)`, likewise. An id that it never saw gets the errors of all, and a
                warning.
        """
        p = self._density(estimates, features, object_id).tempered(self.calibration.temperature)
        return p.symmetrized(
            self.symmetries.symmetry, object_id if self.symmetries.per_item else None
        )

    def region(
        self,
        estimates: Tensor,
        features: Any = None,
        object_id: Tensor | None = None,
        level: float = 0.9,
    ) -> Region:
        """Sets that hold the true poses with probability `level`. The rest is as for `density`."""
        if isinstance(object_id, float):
            raise TypeError(f"the third argument is object_id; write level={object_id}")
        p, ids = (
            self._density(estimates, features, object_id),
            object_id if self.symmetries.per_item else None,
        )
        return Region(p, self.calibration, self.symmetries, ids, level)

    def _density(self, estimates: Tensor, features: Any, object_id: Tensor | None) -> Density:
        require_tensors(estimates=estimates, object_id=object_id)
        self.fields.check_shape(estimates, "estimates")
        batch, estimates = estimates.shape[:-2], widen(estimates)
        if object_id is not None and object_id.shape != batch:
            raise ValueError(
                f"object_id must have shape {list(batch)}, got {list(object_id.shape)}"
            )
        ids = None if object_id is None else object_id.flatten()
        with full_precision(estimates):
            rows = feature_rows(features, batch, estimates)
            estimates, parts = self._read(flatten_batch(estimates, len(batch)), rows, ids)
            if ids is not None and (
                new := set(ids.tolist()) - set(self.description.objects.tolist())
            ):
                warnings.warn(
                    f"the objects {sorted(new)} were not fitted, so get the pool's errors",
                    stacklevel=3,
                )
            return self.placed(estimates, parts).reshaped(batch)

    @torch.jit.unused
    def placed(self, estimates: Tensor, parts: Components) -> Density:
        """The density of the truth, from estimates `(n, ...)` and mixtures of their errors."""
        space, shape = self.committee.space, estimates.shape[:1]
        if not self.poses:
            return StudentMixture(SO(3), space.moved(parts, estimates[:, None], None), shape, space)
        parts, frames = self._along_rays(estimates, parts)
        return StudentMixture(SE(3, self.description.length_scale()), parts, shape).transform(
            frames
        )

    def _read(
        self, estimates: Tensor, features: Tensor | None, object_id: Tensor | None
    ) -> tuple[Tensor, Components]:
        """The checked estimates, and the mixtures of their errors."""
        estimates = self.fields.checked(estimates, "estimates")
        if estimates.dim() != 3:
            raise ValueError("estimates must have one batch axis")
        features = estimates[:, 0, :0] if features is None else features.to(estimates.dtype)
        features = features.unsqueeze(1) if features.dim() == 1 else features
        if features.shape[1] != self.feature_count:
            raise ValueError(
                f"it was fitted with {self.feature_count} features, but got {features.shape[1]}"
            )
        check_finite(features, 1, "features")
        if (object_id is None) != (self.description.objects.shape[0] == 0):
            raise ValueError("object_id must be given if, and only if, it was given for fitting")
        parts = self.committee.pooled(self.description.inputs(estimates, features, object_id))
        return estimates, cast(parts, estimates.dtype)

    def _along_rays(self, estimates: Tensor, parts: Components) -> tuple[Components, Tensor]:
        """The true poses in frames at the estimates that look along their rays; and those."""
        R, t = estimates[:, :3, :3], estimates[:, :3, 3]
        frames, units = ray_frames(t), self.description.units(t).unsqueeze(1)
        errors = self.committee.space.points(parts.centres)
        poses = make_pose(
            (frames.mT @ R).unsqueeze(1) @ errors[..., :3, :3], units * errors[..., :3, 3]
        )
        roots = parts.roots / pad(units.expand(-1, -1, 3), [3, 0], value=1.0).unsqueeze(3)
        return Components(
            parts.log_weights, self.committee.space.vectors(poses), roots, parts.df
        ), make_pose(frames, t)

    def forward(
        self, estimates: Tensor, features: Tensor | None = None, object_id: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        estimates, parts = self._read(widen(estimates), features, object_id)
        left = estimates
        if self.poses:
            parts, left = self._along_rays(estimates, parts)
        roots = parts.roots / self.calibration.temperature**0.5
        x, masses, covariances = self.finder(
            Components(parts[0], parts[1], roots, parts[3]), 5, 15.0
        )
        x, left = self.committee.space.points(x), left.unsqueeze(1)
        if self.poses:
            covariances = moved_pose_covariance(x, covariances, left, identity_like(x))
        return left @ x, masses, covariances

    @torch.jit.unused
    def example(self) -> Any:
        """Arguments for export."""
        estimates = torch.eye(3 + self.poses).expand(2, -1, -1)
        features = torch.zeros(2, self.feature_count) if self.feature_count else None
        return (
            estimates,
            features,
            self.description.objects[[0, 0]] if len(self.description.objects) else None,
        )

    def __reduce__(self) -> tuple:
        return _restored, (self._stored(),)

    def _stored(self) -> dict[str, Any]:
        own = self.description
        return {
            "format": _FORMAT,
            "poses": self.poses,
            "description": [own.ranges, own.law, own.objects],
            "shape": self.committee.shape,
            "symmetry": describe(self.symmetries.symmetry),
            "log_likelihood": self.log_likelihood,
            "state": self.state_dict(),
        }

    def save(self, path: str | Path) -> None:
        """Write it to a file, which `load` reads."""
        save_whole(torch.save, self._stored(), Path(path))

    @classmethod
    def load(cls, path: str | Path) -> "ErrorModel":
        """The model that `save` wrote to a `path`. Opening it runs no code from there."""
        try:
            stored = torch.load(path, "cpu", weights_only=True)
            stored["shape"]
        except OSError:
            raise
        except Exception as error:  # unpickling raises whatever a wrong file happens to trip
            raise ValueError(f"{path} is not a saved ErrorModel: {error!r}") from error
        return _restored(stored)


def _restored(stored: dict[str, Any]) -> ErrorModel:
    if stored["format"] > _FORMAT:
        raise ValueError(f"the error model has format {stored['format']}: upgrade torch_ksd")
    committee = Committee(component_space(SE(3) if stored["poses"] else SO(3)), stored["shape"])
    model = ErrorModel(Description(*stored["description"]), committee, rebuild(stored["symmetry"]))
    model.load_state_dict(stored["state"], assign=True)
    model.log_likelihood = stored["log_likelihood"]
    return model.requires_grad_(False)
