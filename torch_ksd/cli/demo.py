"""`torch-ksd demo`: learn the pose of a chair and the 24 poses of a cube, and draw them."""

import logging
import warnings
from itertools import count
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_ksd._utils import written_whole
from torch_ksd.lightning.callbacks import Threads
from torch_ksd.lightning.datamodules import DepthDataModule, InMemoryDataModule, SolidsDataModule
from torch_ksd.lightning.pose import PoseModule
from torch_ksd.nn.heads.mixture import MixtureHead
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.networks import ConvNet
from torch_ksd.plots import plot_modes, plot_poses

_PANELS, _MAPS = 12, 2


class _StepBar(Callback):
    """One bar for the whole run, where Lightning's starts again each epoch."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: pl.Trainer, *_: object) -> None:
        self.bar.set_postfix_str(
            f"loss {trainer.callback_metrics['train_loss']:.2f}", refresh=False
        )
        self.bar.update()


def _unused_folder() -> Path:
    names = (Path("torch-ksd-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    return next(name for name in names if not name.exists())


def _train(module: PoseModule, data: InMemoryDataModule, steps: int) -> tuple[pl.Trainer, dict]:
    """The trainer, and the metrics on the test split."""
    batches = data.train_dataloader()
    with tqdm(total=steps, desc="Training with KSDLoss", unit="step", mininterval=0.5) as bar:
        trainer = pl.Trainer(
            accelerator="cpu",
            max_steps=steps,
            callbacks=[Threads(1), _StepBar(bar)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, batches)
    return trainer, dict(trainer.test(module, data, verbose=False)[0])


def _chair(steps: int, folder: Path) -> None:
    print("Rendering occluded depth images of a chair in random orientations ...", flush=True)
    data = DepthDataModule(train_size=min(40_000, 128 * steps), test_size=2_000)
    module = PoseModule(ConvNet())
    trainer, result = _train(module, data, steps)
    print(
        f"On 2,000 new images: mean error {result['test_mean_error']:.1f} degrees, "
        f"median {result['test_median_error']:.1f}; "
        f"coverage of the 90% regions {result['test_coverage_90']:.1%}"
    )
    images, rotations = (column[:_PANELS] for column in data.tensors("test"))
    with torch.no_grad():
        figure = plot_poses(module.loss.density(module(images)), rotations, images)
    with written_whole(folder / "poses.png") as draft:
        figure.savefig(draft, dpi=100)
    trainer.save_checkpoint(folder / "model.ckpt", weights_only=False)
    module.export(folder / "model.pt")
    print(f"Picture:     {folder / 'poses.png'}")
    print(f"Checkpoint:  {folder / 'model.ckpt'}")
    print(f"TorchScript: {folder / 'model.pt'}")


def _cube(steps: int, folder: Path) -> None:
    print("\nRendering a cube, each picture of which fits 24 poses. One is given ...", flush=True)
    data = SolidsDataModule("cube", train_size=min(30_000, 128 * steps), test_size=500)
    head = MixtureHead(128)
    module = PoseModule(ConvNet(out_features=head.layout.size), KSDLoss(head))
    result = _train(module, data, steps)[1]
    print(
        f"On 500 new images, with no symmetry declared: {result['test_recall']:.0%} of the 24 "
        f"poses found; median error {result['test_median_error']:.1f} degrees"
    )
    images, _, equivalents = (column[:_MAPS] for column in data.tensors("test"))
    with torch.no_grad():
        figure = plot_modes(module.loss.density(module(images)), equivalents, images)
    with written_whole(folder / "modes.png") as draft:
        figure.savefig(draft, dpi=100)
    print(f"Picture:     {folder / 'modes.png'}")


def run_demo(max_steps: int, output: Path | None) -> None:
    folder = _unused_folder() if output is None else output
    folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    torch.manual_seed(0)
    _chair(max_steps, folder)
    _cube(max(1, 2 * max_steps // 3), folder)  # whose steps cost more
