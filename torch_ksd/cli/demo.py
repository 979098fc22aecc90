"""`torch-ksd demo`: learn a chair's pose and a cube's 24 poses, and fuse two views of it."""

import logging
import warnings
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import cast

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_ksd._utils import written_whole
from torch_ksd.data import solid_symmetry
from torch_ksd.distributions import fuse
from torch_ksd.lightning.callbacks import Threads
from torch_ksd.lightning.datamodules import DepthDataModule, InMemoryDataModule, SolidsDataModule
from torch_ksd.lightning.pose import PoseModule
from torch_ksd.metrics import angular_error
from torch_ksd.nn.heads.mixture import MixtureHead
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.networks import ConvNet
from torch_ksd.plots import plot_modes, plot_poses

_PANELS, _MAPS, _SCENES = 12, 2, 32


def _unused_folder() -> Path:
    names = (Path("torch-ksd-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    return next(name for name in names if not name.exists())


def _train(module: PoseModule, data: InMemoryDataModule, steps: int) -> tuple[pl.Trainer, dict]:
    """The trainer, and the metrics on the test split."""

    def advance(*_: object) -> None:
        bar.set_postfix_str(f"loss {trainer.callback_metrics['train_loss']:.2f}", refresh=False)
        bar.update()

    batches = data.train_dataloader()
    # One bar for the whole run, where Lightning's starts again each epoch.
    with tqdm(total=steps, desc="Training with KSDLoss", unit="step", mininterval=0.5) as bar:
        trainer = pl.Trainer(
            accelerator="cpu",
            max_steps=steps,
            callbacks=[Threads(1), LambdaCallback(on_train_batch_end=advance)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, batches)
    return trainer, dict(trainer.test(module, data, verbose=False)[0])


@torch.no_grad()
def _draw(
    plot: Callable, module: PoseModule, data: InMemoryDataModule, items: int, path: Path
) -> None:
    """Save a `plot` of the first test `items`, against any equivalents of their labels."""
    images, *_, truth = (column[:items] for column in data.tensors("test"))
    _save(plot(module.loss.density(module(images)), truth, images), path)


def _save(figure: Figure, path: Path) -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=100)
    print(f"Picture:     {path}")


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
    _draw(plot_poses, module, data, _PANELS, folder / "poses.png")
    trainer.save_checkpoint(folder / "model.ckpt", weights_only=False)
    module.export(folder / "model.pt")
    print(f"Checkpoint:  {folder / 'model.ckpt'}")
    print(f"TorchScript: {folder / 'model.pt'}")


def _cube(steps: int, folder: Path) -> None:
    print("\nRendering a cube, each picture of which fits 24 poses. One is given ...", flush=True)
    data = SolidsDataModule("cube", train_size=min(30_000, 128 * steps), test_size=500)
    head = MixtureHead(128)
    module = PoseModule(ConvNet(out_features=cast(int, head.out_features)), KSDLoss(head))
    result = _train(module, data, steps)[1]
    print(
        f"On 500 new images, with no symmetry declared: {result['test_recall']:.0%} of the 24 "
        f"poses found; median error {result['test_median_error']:.1f} degrees"
    )
    _draw(plot_modes, module, data, _MAPS, folder / "modes.png")
    _two_views(module, data, folder / "fused.png")


@torch.no_grad()
def _two_views(module: PoseModule, data: InMemoryDataModule, path: Path) -> None:
    """Any two pictures show one scene, if the second camera is put where their labels imply."""
    images, labels = (column[: 2 * _SCENES] for column in data.tensors("test")[:2])
    p, (truth, other) = module.loss.density(module(images)), labels.chunk(2)
    views = [p[:_SCENES], p[_SCENES:].transform(truth @ other.mT)]
    fused = fuse(views)
    one, both = (angular_error(q, truth, solid_symmetry("cube")).mean() for q in (views[0], fused))
    print(
        f"\nIn {_SCENES} scenes with two cameras: mean error {one:.1f} degrees from one view, "
        f"and {both:.1f} from the product of both"
    )
    shown = [view[:_MAPS] for view in views]
    _save(
        plot_modes(fused[:_MAPS], truth[:_MAPS], symmetry=solid_symmetry("cube"), views=shown), path
    )


def run_demo(max_steps: int, output: Path | None) -> None:
    folder = _unused_folder() if output is None else output
    folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    torch.manual_seed(0)
    _chair(max_steps, folder)
    _cube(max(1, 2 * max_steps // 3), folder)  # whose steps cost more
