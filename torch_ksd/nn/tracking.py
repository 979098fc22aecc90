"""A network, its head and a tracker's step as one module, whose state the caller holds."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_ksd._utils import constant, identity_like, widen, without
from torch_ksd.distributions import (
    GAUSSIAN_DF,
    Components,
    ModeFinder,
    Noise,
    Tracker,
    component_space,
)
from torch_ksd.geometry import SO, killing_fields
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.predictors import _Predicts


class TrackingPredictor(_Predicts):
    """One step of a `Tracker` on a network's inputs, for export to TorchScript.

    >>> loss = tk.KSDLoss(tk.MixtureHead(16))
    >>> network = tk.networks.MLP(17, out_features=loss.out_features)
    >>> tk.export_model(tk.TrackingPredictor(network, loss, tk.Tracker()), "tracker.pt")
    >>> step, state = torch.jit.load("tracker.pt"), None
    >>> for x in torch.randn(3, 5, 17):  # three frames of five objects
    ...     rotation, covariance, state = step(x, state)
    >>> rotation.shape
    torch.Size([5, 3, 3])

    It gives the belief's mode and covariance, as `Predictor` does, and the state for the next call.
    If the loss was told of a finite symmetry, the predictions are first `symmetrized`.

    Args:
        backbone: The trained network, from inputs to the loss's raw outputs.
        loss: The loss that it was trained with, or its calibrated copy.
        tracker: Whose settings are copied. Its own tracks are not used.
        output_key: Where the raw output is, if the backbone returns a mapping of several tensors.
    """

    def __init__(
        self, backbone: nn.Module, loss: KSDLoss, tracker: Tracker, output_key: str | None = None
    ) -> None:
        super().__init__(backbone, loss, output_key)
        if loss.symmetries.has_axis:
            raise ValueError(
                "a loss that was told of a continuous axis can be tracked only by "
                "tracker.update(p.symmetrized(...)). To export, declare no axis"
            )
        self.settings = tracker.get_extra_state()
        self._build()

    def _build(self) -> None:
        tracker, manifold = Tracker(**self.settings), self.readout.head.fields.manifold
        space = component_space(manifold)
        self.filter, self.finder = tracker.filter_on(space), ModeFinder(space)
        self.noise, self.temperature = (
            list(tracker.noise(torch.device("cpu"))),
            float(tracker.temperature),
        )
        self.steps = killing_fields(SO(3) if space.dimension == 2 else manifold)
        self.step_shape = [3, 3] if space.dimension == 2 else space.point_shape
        self.df = float(getattr(self.readout.head, "df", GAUSSIAN_DF))

    def __getstate__(self) -> dict[str, Any]:
        return without(super().__getstate__(), "filter", "finder", "noise", "steps")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def forward(
        self,
        x: Tensor,
        state: Tensor | None = None,
        motion: Tensor | None = None,
        mask: Tensor | None = None,
        object_id: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mode, the covariance and the new state, for one frame's inputs `x` `(B, ...)`.

        Args:
            state: What the last call gave, or None to start.
            motion: The known steps `(B, ...)` since the last frame, as for `Tracker.update`.
            mask: Booleans `(B,)`, false for the tracks that this frame does not show.
            object_id: Each item's entry in a list or a dict of symmetries.
        """
        output = widen(self._raw(self.backbone(x)).detach())
        seen = self._seen(output.double(), object_id)
        count = seen.df.shape[0]
        if motion is not None:
            if list(motion.shape) != [count] + self.step_shape:
                raise ValueError(f"motion must have shape {[count] + self.step_shape}")
            motion = self.steps.checked(motion, "motion").detach().double()
        if mask is not None and (mask.dtype != torch.bool or list(mask.shape) != [count]):
            raise ValueError(f"mask must hold {count} booleans")
        unknown, known, relative, correlation = [constant(each, seen.df) for each in self.noise]
        tracks = self.filter.unseen(seen) if state is None else self.filter.unpacked(state, seen)
        tracks = self.filter.predicted(tracks, motion, Noise(unknown, known, relative, correlation))
        tracks = self.filter.corrected(tracks, seen, mask, torch.float64)
        w, centres, roots, df = tracks.belief
        belief = Components(w, centres, roots / self.temperature**0.5, df)
        mode = self.finder(belief, 1, 15.0).points
        covariance = self.filter.space.covariance(mode, belief).to(output.dtype)
        return (
            self.filter.space.points(mode[:, 0]).to(output.dtype),
            covariance,
            self.filter.packed(tracks),
        )

    def _seen(self, output: Tensor, object_id: Tensor | None) -> Components:
        """The predictions as components, with a copy for each rotation of a symmetry."""
        input, _ = self.readout.read_outputs(output, "the backbone's output")
        reading = self.readout.reading_of(input, object_id, self.readout.calibration.temperature)
        parts = self.readout.head.student_components(input, reading)
        if parts is None:
            points, masses, covariances = self.readout.head.top_modes(input, reading, 1, 15.0)
            if list(points.shape[2:]) != self.filter.space.point_shape:
                raise ValueError(
                    f"only points of shape {self.filter.space.point_shape} are tracked"
                )
            centres, df = self.filter.space.vectors(points), torch.full_like(masses, self.df)
            precisions = torch.linalg.pinv(covariances, hermitian=True)
            scale = self.df / (self.df - 2)  # by which the covariance exceeds Λ⁻¹
            parts = Components(
                masses.log(), centres, self.filter.space.roots_of(scale * precisions, centres), df
            )
        if self.readout.symmetries.trivial:
            return parts
        rows = self.readout.symmetries.rows(input, object_id).expand(input.shape[0])
        eye = identity_like(self.filter.space.points(parts.centres[:, 0]))
        group, log_shares = self.readout.symmetries.copies(eye.expand(input.shape[0], -1, -1), rows)
        return self.filter.space.copies(parts, group, log_shares)
