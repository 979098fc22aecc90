"""Train your own backbone on your own tensors with Lightning, then export it."""

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ksd as tk
from torch_ksd.lightning import PoseModule


def loader(count: int, shuffle: bool = False) -> DataLoader:
    inputs, rotations = tk.data.keypoints(count)  # your data goes here
    return DataLoader(TensorDataset(inputs, rotations), batch_size=128, shuffle=shuffle)


def main() -> None:
    pl.seed_everything(0)
    backbone = nn.Sequential(
        nn.Linear(17, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 9)
    )
    module = PoseModule(backbone, tk.KSDLoss(), learning_rate=5e-3)
    trainer = pl.Trainer(
        max_epochs=6, callbacks=[EarlyStopping("val_loss")], default_root_dir="runs/example"
    )
    trainer.fit(module, loader(20_000, shuffle=True), loader(1_000))
    trainer.test(module, loader(2_000))

    module.export("runs/example/model.pt")
    _, covariance = torch.jit.load("runs/example/model.pt")(tk.data.keypoints(1)[0])
    print("standard deviations in degrees:", covariance[0].diagonal().sqrt().rad2deg().tolist())


if __name__ == "__main__":
    main()
