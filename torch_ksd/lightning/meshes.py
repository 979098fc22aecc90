"""Training on renders of meshes, and leaving an estimator behind."""

import copy
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torch_ksd._utils import showing_progress, spread_over, written_whole
from torch_ksd.data.files.images import SUFFIXES, as_pixels, open_image
from torch_ksd.data.files.meshes.surfaces import read_surface
from torch_ksd.data.renders.scenes import Randomization, Scenes
from torch_ksd.data.renders.tracing import Tracer
from torch_ksd.data.renders.views import traced_views, up_vector
from torch_ksd.lightning.datamodules import InMemoryDataModule
from torch_ksd.lightning.pose import PoseModule
from torch_ksd.metrics import angular_error
from torch_ksd.nn.estimator.estimator import UNCALIBRATED, PoseEstimator
from torch_ksd.nn.estimator.framing import Framing, network_inputs, network_labels

_MOST_BACKGROUNDS, _BACKGROUND_SIDE = 2000, 128  # which take 100 MB


def _backgrounds(folder: Path) -> Tensor:
    """The middle square of the folder's images, in bytes."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES)
    if not paths:
        raise FileNotFoundError(f"{folder} holds no images to use as backgrounds")
    rows = spread_over(torch.arange(len(paths)), _MOST_BACKGROUNDS).tolist()
    side = (_BACKGROUND_SIDE,) * 2
    fitted = ([ImageOps.fit(plane, side) for plane in open_image(paths[i], 3)] for i in rows)
    return torch.stack([(255 * as_pixels(planes, 3).clamp(0, 1)).byte() for planes in fitted])


class _Stream(IterableDataset):
    """Endless batches. Each process, worker and resumed run has a seed of its own."""

    def __init__(self, scenes: Scenes, batch_size: int, place: tuple[int, ...]) -> None:
        self.scenes, self.batch_size, self.place = scenes, batch_size, place

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        worker = getattr(torch.utils.data.get_worker_info(), "id", 0)
        seed = np.random.SeedSequence([*self.place, worker]).generate_state(1)[0]
        generator = torch.Generator().manual_seed(int(seed))
        while True:
            yield _batch(self.scenes, self.batch_size, generator)


def _batch(scenes: Scenes, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    pictures, poses, objects = scenes(count, generator)
    return network_inputs(pictures, objects, len(scenes.coloured)), network_labels(poses)


class MeshDataModule(InMemoryDataModule):
    """Endless batches `(crops, poses)` of rendered meshes. It needs the extra `render`.

    A fixed stock of views is traced once, and each step gives some of them a new box, light,
    background and occluder. So memory does not grow, and the trainer needs `max_steps` or
    `max_time`. A crop has three channels, and with several meshes one more for each. The labels
    suit `SE(3, 0.3)`, and `EstimatorWriter` leads from them back to the camera.

    Args:
        meshes: A PLY, OBJ, STL, OFF or GLB file, or several that share the network.
        up: The meshes' axis that points up, such as `"+z"`, if they stand on a table. They are then
            seen from above, or from up to 10° below. By default all rotations are learnt.
        colour: Whether to use the meshes' own colours. A mesh that is one grey all over has none,
            and gets random ones.
        backgrounds: A folder of photographs that do not show the objects.
        randomization: What is drawn afresh for each picture.
        image_size: The side of a crop, in pixels.
        views: The stock of each mesh. 1,500 are some 4° apart, and take 65 MB.
        val_size: The number of crops for validation, and for testing, which are of other views.
        batch_size: The number of items in a batch.
        num_workers: How many other processes make the batches.
        seed: That of the views and the pictures.
    """

    def __init__(
        self,
        meshes: str | Path | Sequence[str | Path],
        up: str | None = None,
        colour: bool = True,
        backgrounds: str | Path | None = None,
        randomization: Randomization | None = None,
        image_size: int = 32,
        views: int = 1500,
        val_size: int = 500,
        batch_size: int = 128,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size)
        paths = [Path(each) for each in ([meshes] if isinstance(meshes, str | Path) else meshes)]
        if min(len(paths), views, val_size, batch_size, image_size - 15) < 1:
            raise ValueError(
                "there must be a mesh, sizes must be positive, and image_size at least 16"
            )
        self.up, self.randomization = up, randomization or Randomization()
        self.image_size, self.views, self.val_size = image_size, views, val_size
        self.workers, self.seed = num_workers, seed
        self._up = None if up is None else up_vector(up)
        self._surfaces = [read_surface(path, colour) for path in paths]
        stems = [path.stem for path in paths]
        self.names = stems if len(set(stems)) == len(stems) else list(map(str, paths))
        self._backgrounds = None if backgrounds is None else _backgrounds(Path(backgrounds))
        self._scenes: dict[bool, Scenes] = {}

    def setup(self, stage: str) -> None:
        if getattr(getattr(self.trainer, "lightning_module", None), "meshes", None) is not None:
            raise ValueError(
                "these labels are not in the meshes' unit, so give PoseModule no meshes"
            )

    def scenes(self, training: bool) -> Scenes:
        """The maker of the training pictures, or that of the held-out ones."""
        if training not in self._scenes:
            count = self.views if training else max(self.views // 8, 1)
            generator = torch.Generator().manual_seed(2 * self.seed + training)
            tracers = [Tracer(surface) for surface in self._surfaces]
            with showing_progress(getattr(self.trainer, "progress_bar_callback", None) is not None):
                # A view is finer than a crop, since it is sampled again for each.
                views = traced_views(tracers, count, self.image_size * 5 // 4, self._up, generator)
            coloured = torch.tensor([surface.is_coloured for surface in self._surfaces])
            self._scenes[training] = Scenes(
                views, coloured, self._up, self._backgrounds, self.image_size, self.randomization
            )
        return self._scenes[training]

    def _build(self, split: str) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(self.seed + len(split))
        batches = [
            _batch(self.scenes(split == "train"), 64, generator)
            for _ in range(0, self.val_size, 64)
        ]
        return tuple(torch.cat(column)[: self.val_size] for column in zip(*batches, strict=True))

    def train_dataloader(self) -> DataLoader:
        trainer = self.trainer
        place = (0, 0) if trainer is None else (trainer.global_rank, trainer.global_step)
        stream = _Stream(self.scenes(True), self.batch_size, (self.seed, *place))
        return DataLoader(stream, batch_size=None, num_workers=self.workers)

    def estimator(self, module: PoseModule) -> PoseEstimator:
        """The estimator of a `module` that was trained on this data, with its weights copied."""
        if module.loss.head.fields.space != "SE(3)" or module.loss.symmetry is not None:
            raise ValueError("an estimator needs a head on SE(3), and a loss with no symmetry")
        centres, radii = zip(*(surface.ball() for surface in self._surfaces), strict=True)
        framing = Framing(self.image_size, torch.tensor(np.array(centres)), torch.tensor(radii))
        points = torch.from_numpy(np.stack([surface.points(1000) for surface in self._surfaces]))
        network, loss = copy.deepcopy((module.backbone, module.loss))
        return PoseEstimator(network, loss, framing, self.names, points.float())


class EstimatorWriter(pl.Callback):
    """Writes what `PoseEstimator.load` reads, after training a `PoseModule` on a `MeshDataModule`.

    Beside `estimator.pt` it leaves `report.json`, and from the start `renders.png`, a sheet of
    training pictures.

    Args:
        folder: Where they go.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not isinstance(trainer.datamodule, MeshDataModule) or not isinstance(
            pl_module, PoseModule
        ):
            raise ValueError("EstimatorWriter needs a PoseModule and a MeshDataModule")
        trainer.datamodule.estimator(pl_module)  # which refuses a wrong loss early
        pictures = trainer.datamodule.scenes(True)(72, torch.Generator().manual_seed(0))[0]
        sheet = pictures.unflatten(0, (6, 12)).permute(0, 3, 1, 4, 2).flatten(0, 1).flatten(1, 2)
        image = Image.fromarray((255 * sheet).byte().numpy())
        if trainer.is_global_zero:
            with written_whole(self.folder / "renders.png") as draft:
                ImageOps.scale(image, 3, Image.Resampling.NEAREST).save(draft)

    @torch.no_grad()
    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        data = trainer.datamodule
        estimator = data.estimator(pl_module)
        estimator.save(self.folder)
        inputs, labels = (x.to(pl_module.device) for x in data.tensors("test"))
        p = estimator.loss.density(estimator.network(inputs.to(pl_module.dtype)))
        points, masses, _ = p.modes(64)
        errors = angular_error(points, labels[:, None].expand_as(points))
        likely = errors.masked_fill(masses < masses[:, :1] / 10, torch.inf).amin(1)
        shifts = (points[:, 0] - labels)[:, :3, 3].norm(dim=1)
        figures = {
            "median_error_degrees": errors[:, 0].median(),
            "median_error_of_nearest_likely_mode_degrees": likely.median(),
            "median_position_error_radii": shifts.median(),
            "log_likelihood": p.log_prob(labels).mean(),
            "coverage_90": (p.credible_level(labels, 256) <= 0.9).float().mean(),
        }
        report = {
            "meshes": data.names,
            "up": data.up,
            "steps": trainer.global_step,
            "on_new_renders": {name: round(float(value), 3) for name, value in figures.items()},
            "note": f"{UNCALIBRATED[0].upper()}{UNCALIBRATED[1:]}.",
        }
        with written_whole(self.folder / "report.json") as draft:
            draft.write_text(json.dumps(report, indent=2) + "\n", "utf-8")
