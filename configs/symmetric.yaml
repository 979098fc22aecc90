# Depth images of a table, which looks the same after a quarter turn about z.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.ConvNet
      init_args:
        size: 24
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        symmetry: C4
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.DepthDataModule
  init_args:
    shape: table
trainer:
  max_epochs: 20
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: symmetric
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_loss
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
