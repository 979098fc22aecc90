"""Train `configs/se3.yaml` as it is, and again with the likelihood in place of `KSDLoss`.

python examples/benchmarks/se3_losses.py [--quick]
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from baselines import FisherLikelihood
from pytorch_lightning.cli import LightningCLI
from torch import Tensor

from torch_ksd.lightning import PoseModule

CONFIG = Path(__file__).resolve().parents[2] / "configs/se3.yaml"
COLUMNS = {
    "mean_error": "Mean error (°)",
    "median_error": "Median (°)",
    "mean_translation_error": "Mean error (mm)",
    "median_translation_error": "Median (mm)",
    "coverage_90": "90% regions cover: rotation",
    "translation_coverage_90": "Translation",
}


class LikelihoodModule(PoseModule):
    """The same head, trained by its normalised likelihood."""

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, poses = batch
        p = self.loss.density(self(inputs))
        rotation = FisherLikelihood()(p.rotation.F, poses[:, :3, :3])
        return rotation - p.translation.log_prob(poses[:, :3, 3]).mean()


def run(seed: int, likelihood: bool, quick: bool) -> list[float]:
    arguments = [f"--config={CONFIG}", f"--seed_everything={seed}", "--trainer.logger=false"]
    arguments += ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
    arguments += ["--trainer.callbacks=[]", "--trainer.enable_checkpointing=false"]
    arguments += ["--data.train_size=128", "--data.test_size=64", "--trainer.max_epochs=1"] * quick
    cli = LightningCLI(
        pl.LightningModule,
        pl.LightningDataModule,
        subclass_mode_model=True,
        subclass_mode_data=True,
        save_config_callback=None,
        args=arguments,
        run=False,
    )
    module = cli.model
    if likelihood:
        module = LikelihoodModule(module.backbone, module.loss, module.learning_rate)
    cli.trainer.fit(module, cli.datamodule)
    (result,) = cli.trainer.test(module, cli.datamodule, verbose=False)
    return [result[f"test_{name}"] for name in COLUMNS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    del sys.argv[1:]  # or LightningCLI warns of them
    means = {
        name: np.mean(
            [run(seed, name == "likelihood", quick) for seed in range(1 if quick else 3)], 0
        )
        for name in ("likelihood", "KSDLoss")
    }
    print("| Loss | " + " | ".join(COLUMNS.values()) + " |\n" + "|---" * 7 + "|")
    for name, row in means.items():
        cells = [f"{value:.2f}" for value in row[:4]] + [f"{value:.1%}" for value in row[4:]]
        print(f"| {name} | " + " | ".join(cells) + " |")
    ratios = means["KSDLoss"][:4] / means["likelihood"][:4]
    print("| ratio | " + " | ".join(f"{ratio:.3f}" for ratio in ratios) + " | | |")


if __name__ == "__main__":
    main()
