"""An estimator in plain tensor operations, which every format of export can hold."""

import torch
from torch import Tensor, nn

from torch_ksd._utils import holds, widen
from torch_ksd.nn.estimator.framing import Framing
from torch_ksd.nn.normalization import in_range


class BoxPredictor(nn.Module):
    """From `(image, boxes, K[, object_id])` to poses `(n, 4, 4)` and covariances `(n, 6, 6)`."""

    def __init__(self, predictor: nn.Module, framing: Framing) -> None:
        super().__init__()
        self.predictor, self.framing = predictor, framing

    def example(self) -> tuple[Tensor, ...]:
        K = torch.tensor([[90.0, 0, 40], [0, 90, 30], [0, 0, 1]])
        arguments = (
            torch.zeros(3, 60, 80),
            torch.tensor([[9.0, 9, 30, 20]] * 2),
            K,
            torch.zeros(2).long(),
        )
        device = next(self.parameters()).device
        return tuple(x.to(device) for x in arguments[: 3 + (len(self.framing.radii) > 1)])

    def _framed(
        self, image: Tensor, boxes: Tensor, K: Tensor, object_id: Tensor | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor], Tensor]:
        """The network's inputs, the crops' cameras and the objects."""
        if image.dim() != 3 or image.shape[0] != 3 or not image.is_floating_point():
            raise ValueError("image must be (3, height, width), in floating-point numbers")
        if boxes.dim() != 2 or boxes.shape[1] != 4 or list(K.shape) != [3, 3]:
            raise ValueError("boxes must be (n, 4), as x, y, width and height, and K (3, 3)")
        image = widen(image)
        boxes, K = boxes.to(image.dtype), K.to(image.dtype)
        x, y, width, height = boxes.unbind(1)
        seen = (x < image.shape[2]) & (y < image.shape[1]) & (x + width > 0) & (y + height > 0)
        centred = (
            (K[0, 2] > 0) & (K[0, 2] < image.shape[2]) & (K[1, 2] > 0) & (K[1, 2] < image.shape[1])
        )
        usable = seen & (width.minimum(height) > 0) & centred & in_range(image)
        problem = "the image must run from 0 to 1, and hold every box and the principal point of K"
        if not holds(usable, problem):
            raise ValueError(problem)
        cameras, objects = self.framing.cameras(boxes, K), self.framing.objects(boxes, object_id)
        inputs = self.framing.inputs(image, K, cameras, objects)
        # ONNX cannot raise errors, so there bad input must give NaN.
        return inputs, (cameras[0].where(usable[:, None, None], torch.nan), cameras[1]), objects

    def forward(
        self, image: Tensor, boxes: Tensor, K: Tensor, object_id: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        inputs, cameras, objects = self._framed(image, boxes, K, object_id)
        poses, covariances = self.predictor(inputs)
        poses, covariances = self.framing.to_camera(
            poses[:, None], covariances[:, None], cameras, objects
        )
        return poses[:, 0], covariances[:, 0]


class TopKBoxPredictor(BoxPredictor):
    """The same with k modes a box: poses, masses and covariances."""

    def forward(  # type: ignore[override]
        self, image: Tensor, boxes: Tensor, K: Tensor, object_id: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        inputs, cameras, objects = self._framed(image, boxes, K, object_id)
        poses, masses, covariances = self.predictor(inputs)
        poses, covariances = self.framing.to_camera(poses, covariances, cameras, objects)
        return poses, masses, covariances
