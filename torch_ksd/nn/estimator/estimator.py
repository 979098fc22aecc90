"""The estimator that `torch-ksd learn` leaves in a folder."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_ksd._utils import full_precision, identity_like, save_whole, tracked
from torch_ksd.data.vision.augmentation import Augmentation, turn_about_z
from torch_ksd.data.vision.crops import Crop
from torch_ksd.distributions import Density, check_modes
from torch_ksd.nn.calibrate import fit_calibration, warn_if_doubtful
from torch_ksd.nn.estimator.framing import Framing
from torch_ksd.nn.estimator.photographs import (
    Photograph,
    checked_boxes,
    checked_camera,
    read_photograph,
)
from torch_ksd.nn.estimator.predictor import BoxPredictor, TopKBoxPredictor
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.predictors import Predictor, TopKPredictor
from torch_ksd.nn.recipes import ForeignObjectError, describe, rebuild
from torch_ksd.nn.region import Region

FILE, _FORMAT = "estimator.pt", 1
UNCALIBRATED = (
    "this estimator is calibrated on renders alone. On photographs its errors are larger, so its "
    "90% regions may cover far less. Label some 50 photographs, and call estimator.calibrate"
)


class _Shot(NamedTuple):
    """A checked photograph with n boxes."""

    pixels: Tensor
    boxes: Tensor
    K: Tensor
    objects: Tensor


class PoseEstimator(nn.Module):
    """Poses from a photograph and boxes, by the network that `torch-ksd learn` trained.

    Load it by `PoseEstimator.load(folder)`, and call it. `docs/meshes.md` describes the whole way.

    Attributes:
        network: From crops to the loss's raw outputs.
        loss: Its `KSDLoss`, which holds the calibration.
        names: Those of the meshes' files, in the order of `object_id`.
        points: Points on each mesh, `(meshes, n, 3)`, in its own units.
        photographs: How many labelled boxes of photographs calibrated it. At 0, renders did.
    """

    def __init__(
        self, network: nn.Module, loss: KSDLoss, framing: Framing, names: list[str], points: Tensor
    ) -> None:
        super().__init__()
        self.network, self.loss, self.framing = network, loss, framing
        self.names, self.points, self.photographs = names, points, 0
        self.eval().requires_grad_(False)

    @classmethod
    def load(cls, folder: str | Path, network: nn.Module | None = None) -> Self:
        """The estimator in a `folder`. Opening it runs no code from there.

        Args:
            folder: What `torch-ksd learn` or `save` wrote.
            network: If it was trained with a backbone of your own, a new one of that kind.
        """
        path = Path(folder) if Path(folder).is_file() else Path(folder, FILE)
        if not path.is_file():
            raise FileNotFoundError(f"{folder} has no {FILE}; torch-ksd learn writes one")
        try:
            stored = torch.load(path, "cpu", weights_only=True)
            newer = stored["format"] > _FORMAT
        except Exception as error:  # unpickling raises whatever a wrong file happens to trip
            raise ValueError(f"{path} is not a readable estimator: {error!r}") from error
        if newer:
            raise ValueError(f"{path} has format {stored['format']}: upgrade torch_ksd")
        try:
            network, loss = network or rebuild(stored["network"]), rebuild(stored["loss"])
        except ForeignObjectError as error:
            raise ValueError(f"{path} uses {error}: build it again, and pass network=") from None
        estimator = cls(
            network, loss, Framing(*stored["framing"]), stored["names"], stored["points"]
        )
        estimator.load_state_dict(stored["state"])
        return estimator

    def save(self, folder: str | Path) -> None:
        """Write it into a `folder`, as after `calibrate`."""
        framing = self.framing.size, self.framing.centres, self.framing.radii
        stored = {"format": _FORMAT, "framing": framing, "names": self.names, "points": self.points}
        recipes = {"network": describe(self.network), "loss": describe(self.loss)}
        save_whole(torch.save, stored | recipes | {"state": self.state_dict()}, Path(folder, FILE))

    def get_extra_state(self) -> int:
        return self.photographs

    def set_extra_state(self, state: int) -> None:
        self.photographs = state

    def forward(self, image: Photograph, boxes: Any, K: Any, object_id: Any = None) -> Density:
        """A prediction `(n,)` on SE(3): of the mesh's own frame and units, in the camera's frame.

        Args:
            image: A path, a Pillow image, or an array of bytes or of floats from 0 to 1, in the
                order red, green, blue. A file is turned by its EXIF tag. Undistort it first.
            boxes: `(n, 4)`: x, y, width and height in pixels, of the whole object or its visible
                part.
            K: The camera's matrix `(3, 3)`, as for `Camera`.
            object_id: Of several meshes, the number or the name of each box's, or one for all.
        """
        return self._predicted(self._shot(image, boxes, K, object_id), self.loss.temperature)

    def region(
        self, image: Photograph, boxes: Any, K: Any, level: float = 0.9, object_id: Any = None
    ) -> Region:
        """Split-conformal sets that hold the true poses with probability `level`.

        The other arguments are those of a call. It warns unless photographs calibrated it.
        """
        if not self.photographs:
            warnings.warn(UNCALIBRATED, stacklevel=2)
        p = self._predicted(self._shot(image, boxes, K, object_id), 1.0)
        return Region(p, self.loss.calibration, self.loss.symmetries, None, level)

    def calibrate(
        self, images: Sequence[Photograph], boxes: Any, K: Any, poses: Any, object_id: Any = None
    ) -> Self:
        """Fit the temperature and the regions to labelled photographs, in place. 50 will do.

        Args:
            images: The photographs. None may have served for `fine_tune`.
            boxes: For each photograph, its boxes `(n, 4)` or its one box, from the detector in use.
            K: One camera's matrix for all, or one for each photograph.
            poses: For each photograph, the true poses `(n, 4, 4)` or the one pose.
            object_id: For each photograph, as for a call; or one for all.
        """
        outputs, labels = [], []
        for shot, truth in self._labelled(images, boxes, K, poses, object_id):
            cameras = self.framing.cameras(shot.boxes, shot.K)
            outputs.append(self._outputs(shot, cameras))
            labels.append(self.framing.to_network(truth, cameras, shot.objects))
        fit_calibration(
            self.loss, torch.cat(outputs), self._plausible(torch.cat(labels)), None, None
        )
        warn_if_doubtful(self.loss.calibration)
        self.photographs = len(self.loss.calibration.scores)
        return self

    def fine_tune(
        self,
        images: Sequence[Photograph],
        boxes: Any,
        K: Any,
        poses: Any,
        object_id: Any = None,
        steps: int = 200,
    ) -> Self:
        """Train on labelled photographs, in place, for so many `steps`. Then `calibrate` on others.

        The other arguments are those of `calibrate`. The photographs should show all the sides that
        will be seen, since the network slowly forgets the rest.
        """
        examples, framing, augment = [], self.framing, Augmentation()
        for shot, truth in self._labelled(images, boxes, K, poses, object_id):
            # Sixteen turned and shifted crops of each box are kept, and not the photograph.
            rows = torch.arange(len(truth)).repeat(16)
            angles, zooms, shifts = (x.to(truth) for x in augment.draw(len(rows)))
            crop = Crop.around(shot.boxes[rows], shot.K, framing.padding)
            crop, objects = crop.moved(turn_about_z(angles), zooms, shifts), shot.objects[rows]
            cameras = crop.rotation, crop.focal
            inputs = framing.inputs(shot.pixels, shot.K, cameras, objects)
            examples.append((inputs, framing.to_network(truth[rows], cameras, objects)))
        inputs, labels = map(torch.cat, zip(*examples, strict=True))
        self._plausible(labels)
        # The network stays in evaluation mode, so that its batch norms keep the renders'
        # statistics.
        optimizer = torch.optim.Adam(self.network.requires_grad_().parameters(), 3e-4)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
        with torch.enable_grad():
            for _ in tracked(range(steps), "Fine-tuning"):
                rows = torch.randint(len(inputs), (32,))
                self.loss(self.network(inputs[rows]), labels[rows]).backward()
                optimizer.step()
                schedule.step()
                optimizer.zero_grad()
        self.requires_grad_(False)
        self.loss.calibration.fill(self.loss.temperature, *[torch.zeros(0)] * 2)
        self.photographs = 0
        return self

    def predictor(self, k: int | None = None, separation: float = 15.0) -> nn.Module:
        """A module for `export_model`, from `(image, boxes, K[, object_id])` as tensors.

        The image is `(3, H, W)`, from 0 to 1. It gives what `Predictor` does, or with `k` what
        `TopKPredictor` does for this `separation`, in the camera's frame.
        """
        if k is None:
            return BoxPredictor(Predictor(self.network, self.loss), self.framing).eval()
        check_modes(k, separation)
        return TopKBoxPredictor(
            TopKPredictor(self.network, self.loss, k, separation), self.framing
        ).eval()

    def _shot(self, image: Photograph, boxes: Any, K: Any, object_id: Any) -> _Shot:
        pixels = read_photograph(image).to(next(self.network.parameters()))
        K, boxes = checked_camera(K, pixels), checked_boxes(boxes, pixels)
        if object_id is not None:
            given = object_id.tolist() if hasattr(object_id, "tolist") else object_id
            given = given if isinstance(given, list | tuple) else [given] * len(boxes)
            if unknown := [n for n in given if isinstance(n, str) and n not in self.names]:
                raise ValueError(
                    f"no mesh is called {unknown[0]}; there are {', '.join(self.names)}"
                )
            numbers = [self.names.index(n) if isinstance(n, str) else n for n in given]
            object_id = torch.tensor(numbers or torch.zeros(0).long().numpy(), device=pixels.device)
        return _Shot(pixels, boxes, K, self.framing.objects(boxes, object_id))

    def _outputs(self, shot: _Shot, cameras: tuple[Tensor, Tensor]) -> Tensor:
        if len(shot.boxes) == 0:
            return shot.boxes.new_zeros(0, self.loss.out_features or 0)
        with full_precision(shot.pixels):
            inputs = self.framing.inputs(shot.pixels, shot.K, cameras, shot.objects)
        return self.network.eval()(inputs).to(inputs.dtype)

    def _predicted(self, shot: _Shot, temperature: float) -> Density:
        with full_precision(shot.pixels):
            cameras = self.framing.cameras(shot.boxes, shot.K)
            outputs = self.loss.read_outputs(self._outputs(shot, cameras), "the network's output")[
                0
            ]
            scales, left, right = self.framing.way_back(cameras, shot.objects)
            p = self.loss.read_prediction(outputs, None, temperature)
            p = p.restretched(scales, identity_like(scales)[2], float(self.framing.radii.mean()))
            return p.transform(left, right)

    def _labelled(self, images: Any, boxes: Any, K: Any, poses: Any, object_id: Any) -> Any:
        """Each checked photograph with its poses, one at a time."""
        if isinstance(images, str | Path) or len(images) == 0:
            raise ValueError("images must be a list of photographs, and not an empty one")
        count = len(images)
        K = [K] * count if torch.as_tensor(K[0]).numel() in (1, 3) else K
        ids = [object_id] * count if isinstance(object_id, int | str | None) else object_id
        for name, each in [("boxes", boxes), ("K", K), ("poses", poses), ("object_id", ids)]:
            if len(each) != count:
                raise ValueError(
                    f"{name} must have an entry for each of {count} images: {len(each)}"
                )
        for i, (image, own, camera, kind, truth) in enumerate(
            zip(images, boxes, K, ids, poses, strict=True)
        ):
            shot = self._shot(image, own, camera, kind)
            truth = torch.as_tensor(truth).to(shot.pixels)
            if truth.numel() != 16 * len(shot.boxes):
                raise ValueError(f"poses[{i}] must hold a (4, 4) matrix for each of its boxes")
            yield shot, self.loss.head.fields.checked(truth.reshape(-1, 4, 4), f"poses[{i}]")

    @staticmethod
    def _plausible(labels: Tensor) -> Tensor:
        """An object that fills its box has its centre within a radius of where the box implies."""
        if (away := float(labels[:, :3, 3].norm(dim=1).median())) > 0.9:
            raise ValueError(
                f"the poses put the object {away:.3g} radii from its box. They must take the "
                "mesh's coordinates to the camera's (x right, y down), in the mesh's own unit"
            )
        return labels
