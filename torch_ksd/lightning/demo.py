"""`torch-ksd demo`: train on rendered depth images, then report, draw and export."""

import logging
import warnings
from itertools import count
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_ksd.lightning.datamodules import DepthDataModule
from torch_ksd.lightning.pose import PoseModule
from torch_ksd.networks import ConvNet
from torch_ksd.plots import plot_poses

_PANELS = 12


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


def run_demo(max_steps: int, output: Path | None) -> None:
    folder = _unused_folder() if output is None else output
    folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    torch.manual_seed(0)
    print("Rendering occluded depth images of a chair in random orientations ...", flush=True)
    data = DepthDataModule(train_size=min(40_000, 128 * max_steps), test_size=2_000)
    module, batches = PoseModule(ConvNet()), data.train_dataloader()
    with tqdm(total=max_steps, desc="Training with KSDLoss", unit="step", mininterval=0.5) as bar:
        trainer = pl.Trainer(
            accelerator="cpu",
            max_steps=max_steps,
            callbacks=[_StepBar(bar)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, batches)
    (result,) = trainer.test(module, data, verbose=False)
    print(
        f"On 2,000 new images: mean error {result['test_mean_error']:.1f} degrees, "
        f"median {result['test_median_error']:.1f}; "
        f"coverage of the 90% regions {result['test_coverage_90']:.1%}"
    )
    images, rotations = (column[:_PANELS] for column in data.tensors("test"))
    with torch.no_grad():
        figure = plot_poses(module.loss.density(module(images)), rotations, images)
    figure.savefig(folder / "poses.png", dpi=100)
    trainer.save_checkpoint(folder / "model.ckpt", weights_only=False)
    module.export(folder / "model.pt")
    print(f"Picture:     {folder / 'poses.png'}")
    print(f"Checkpoint:  {folder / 'model.ckpt'}")
    print(f"TorchScript: {folder / 'model.pt'}")
